"""Arrays handed in as objects. Those that lie in a file are described by it, so that workers reopen it.

An object's values are what indexing it gives: no attribute is applied that its own library would not apply.
"""

import json
import mmap
import os
import sys
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.catalog import is_anndata
from dask_sketchy.storage.formats.cf import PACKING, auxiliary_names
from dask_sketchy.storage.formats.held import Flushed, HeldSource
from dask_sketchy.storage.formats.location import LocalPath, Location
from dask_sketchy.storage.formats.netcdf_objects import attributes_of, netcdf_source
from dask_sketchy.storage.formats.raw import RawSource
from dask_sketchy.storage.formats.sparse.objects import anndata_source, group_source
from dask_sketchy.storage.formats.zipped import ZipFolder
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.sparse import sparse_source
from dask_sketchy.text import printable

GROUPS = [("h5py", "Group"), ("zarr", "Group"), ("xarray", "Dataset"), ("netCDF4", "Dataset")]
NO_MARKS = ("nan", "[nan]", "AAAAAAAA+H8=")
"""NaN as a fill value, as xarray, h5py and Zarr spell it. It needs no decoding."""


def object_source(array: Any, dataset: str | None = None) -> Source:
    if _is(array, "anndata", "AnnData"):
        return anndata_source(array, dataset, object_source)
    if _is(array, "anndata.abc", "CSRDataset") or _is(array, "anndata.abc", "CSCDataset"):
        array = array.group
    stored_group = _is(array, "h5py", "Group") or _is(array, "zarr", "Group")
    if stored_group and dataset is None:
        group = array["X"] if is_anndata(array.attrs, array) and "X" in array else array
        if sparse := group_source(group, object_source):
            return sparse
    if any(_is(array, *kind) for kind in GROUPS):
        return object_source(_member(array, dataset))
    if dataset is not None:
        raise ValueError(f"dataset={dataset!r} chooses an array in a file, but the source is an array; leave it out.")
    if _is(array, "xarray", "DataArray"):
        from dask_sketchy.storage.formats.labelled import labelled_source

        return _noting_packing(labelled_source(array), array.attrs)
    if sparse := sparse_source(array):
        return sparse
    if _is(array, "dask.array", "Array"):
        return DaskSource(array)
    if _is(array, "h5py", "Dataset"):
        return _noting_packing(_hdf5(array), array.attrs)
    if _is(array, "zarr", "Array"):
        return _noting_packing(_zarr(array), array.attrs)
    if _is(array, "netCDF4", "Variable"):
        return netcdf_source(array)
    return _mapped(array) or _in_memory(array)


def _is(thing: Any, module: str, kind: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(thing, getattr(sys.modules.get(module), kind, ()))


def _member(group: Any, dataset: str | None) -> Any:
    members = group.variables if _is(group, "netCDF4", "Dataset") else group
    names = list(members.keys())
    if dataset is None and len(plausible := _plausible(members)) == 1:
        return plausible[0]
    if dataset is None or dataset not in members:
        raise ValueError(
            f"Choose an array of the {type(group).__name__} with dataset= (got {dataset!r}). "
            f"It holds: {printable(', '.join(map(str, names[:50]))) or 'nothing'}."
        )
    return members[dataset]


def _plausible(members: Any) -> list[Any]:
    """The arrays that could be the matrix. As in a file, text, dates, bounds and quality flags are passed over."""
    arrays = {name: array for name in members if hasattr(array := members.get(name), "ndim")}
    described = members.variables if _is(members, "xarray", "Dataset") else arrays  # with its coordinates
    auxiliary = auxiliary_names({str(name): _text_attributes(array) for name, array in described.items()})
    matrices = {name: array for name, array in arrays.items() if array.ndim >= 2}
    numeric = {name: array for name, array in matrices.items() if getattr(array.dtype, "kind", "O") in "biufc"}
    return [array for name, array in numeric.items() if name not in auxiliary] or [*(numeric or matrices).values()]


def _text_attributes(array: Any) -> dict[str, str]:
    if _is(array, "h5py", "Dataset"):
        from dask_sketchy.storage.formats import hdf5_file

        found = hdf5_file.attributes_of(array)
    elif _is(array, "netCDF4", "Variable"):
        found = attributes_of(array)
    else:  # xarray moves some attributes to `encoding` as it decodes them
        found = {**getattr(array, "encoding", {}), **array.attrs}
    return {name: value for name, value in found.items() if isinstance(value, str)}


def _noting_packing(source: Source, attributes: Mapping[str, Any]) -> Source:
    found = [name for name in PACKING if name in attributes and str(attributes[name]) not in NO_MARKS]
    if found:
        source.remarks = (
            f"{printable(source.name)} has {' and '.join(found)}, but an array object is read as it is. "
            "Pass the path of its file to have its values decoded.",
        )
    return source


def _hdf5(dataset: Any) -> Source:
    from dask_sketchy.storage.formats.hdf5 import dimension_names
    from dask_sketchy.storage.formats.hdf5_source import hdf5_source

    if not dataset.id.valid:
        raise ValueError("The HDF5 dataset belongs to a file that is closed; keep it open, or pass its path.")
    file, source = dataset.file, HeldSource(dataset, "the HDF5 dataset", dataset.chunks)
    writing = file.mode != "r"
    # From version 3 of the superblock, a file that is being written is marked so, and no one else can open it.
    shareable = not file.swmr_mode and not (writing and file.id.get_create_plist().get_version()[0] >= 3)
    if file.driver == "sec2" and shareable and dataset.name and _is_open_as(file.filename, file.id.get_vfd_handle()):
        if writing:
            file.flush()
        location, key = LocalPath.of(file.filename), file[dataset.ref].name
        reopened = hdf5_source(location, f"{location.name}:{key[1:]}", key, dataset, ours=writing)
        reopened.dims = dimension_names(dataset)
        return Flushed(reopened, partial(_flush, file)) if writing else reopened
    source.dims = dimension_names(dataset)
    return source


def _flush(file: Any) -> None:
    if file:  # it is false once it is closed
        file.flush()


def _is_open_as(path: str, descriptor: int) -> bool:
    """Whether the path still leads to the open file: it may be relative, or the file moved or replaced."""
    return Path(path).is_file() and os.path.samestat(Path(path).stat(), os.fstat(descriptor))


def _zarr(array: Any) -> Source:
    from zarr.buffer import default_buffer_prototype

    from dask_sketchy.storage.formats.zarr import Node, dimension_names
    from dask_sketchy.storage.formats.zarr_chunks import refuse_pickle
    from dask_sketchy.storage.formats.zarr_source import ZarrSource

    files = array.metadata.to_buffer_dict(default_buffer_prototype())
    metadata = json.loads((files.get("zarr.json") or files[".zarray"]).to_bytes())
    refuse_pickle("The Zarr array", metadata)
    source: Source
    if location := _store_location(array.store):
        name = f"{location.name}:{array.path}" if array.path else location.name
        source = ZarrSource(location, name, array.path, metadata)
    else:
        source = HeldSource(array, "the Zarr array", array.chunks)
    source.dims = dimension_names(Node(metadata, dict(array.attrs)))
    return source


def _store_location(store: Any) -> Location | None:
    """Where a store lies. A subclass or a wrapper may do anything on a read, so it is never bypassed."""
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    if type(store) is LocalStore:
        return LocalPath.of(store.root)
    if type(store) is ZipStore and store.read_only and zipfile.is_zipfile(store.path):
        return ZipFolder(LocalPath.of(store.path), strip_top=False)
    if type(store) is FsspecStore and {"http", "s3", "gs", "abfs"} & set(np.ravel(store.fs.protocol)):
        from dask_sketchy.storage.formats.urls import Url

        options = {name: value for name, value in store.fs.storage_options.items() if name != "asynchronous"}
        return Url(store.fs.unstrip_protocol(store.path), options)
    return None


def _mapped(array: Any) -> Source | None:
    """A memory map, or a view of one, as the bytes of its file."""
    whole = array
    while isinstance(whole, np.ndarray) and not isinstance(whole.base, mmap.mmap):
        whole = whole.base
    if not isinstance(whole, np.memmap) or whole.mode == "c" or np.ma.isMaskedArray(array):
        return None
    if not whole.filename or not Path(whole.filename).is_file() or min(array.strides, default=0) <= 0:
        return None
    whole.flush()
    offset = whole.offset + array.ctypes.data - whole.ctypes.data
    path = os.fspath(whole.filename)
    return RawSource(LocalPath.of(path), path, array.shape, array.dtype, offset, array.strides)


def _with_masks(array: Any) -> np.ndarray:
    """`numpy.asanyarray` drops the masks of a list's items, and of any array that it reads as a sequence."""
    if isinstance(array, list | tuple) and _holds_masks(array):
        return np.ma.stack([_with_masks(item) for item in array])
    if hasattr(array, "shape") and hasattr(array, "__getitem__") and not hasattr(array, "__array__"):
        return np.asanyarray(array[:])
    return np.asanyarray(array)


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(_holds_masks(i) for i in items if isinstance(i, list | tuple))


def _in_memory(array: Any) -> Source:
    values = _with_masks(array)
    if values.dtype == object and values.ndim == 0:
        raise TypeError(
            f"The source is a {type(array).__name__}; give a path, a URL, a list of them, or a NumPy, Dask, "
            "SciPy, Zarr, h5py or xarray array, or an AnnData object."
        )
    return MemorySource(values)

"""Arrays handed in as objects. Those that lie in a file are described by it, so that workers reopen it."""

import mmap
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.catalog import sparse_refusal
from dask_sketchy.storage.formats.hdf5 import Hdf5Source
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.raw import RawSource
from dask_sketchy.storage.formats.zarr import ZarrSource
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Source


def object_source(array: Any) -> Source:
    if _is(array, "scipy.sparse", "sparray") or _is(array, "scipy.sparse", "spmatrix"):
        raise sparse_refusal(f"The {type(array).__name__}")
    if _is(array, "dask.array", "Array"):
        return DaskSource(array)
    if _is(array, "h5py", "Dataset"):
        if array.file.driver == "sec2" and array.file.mode == "r":
            location = LocalPath.of(array.file.filename)
            return Hdf5Source(location, f"{location.name}:{array.name[1:]}", array)
        return _held(array, "the HDF5 dataset")
    if _is(array, "zarr", "Array"):
        if type(array.store).__name__ == "LocalStore":
            location = LocalPath.of(array.store.root / array.path)
            return ZarrSource(location, location.name, "")
        return _held(array, "the Zarr array")
    return _mapped(array) or MemorySource(np.asanyarray(array))


def _is(thing: Any, module: str, kind: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(thing, getattr(sys.modules.get(module), kind, ()))


def _held(array: Any, name: str) -> Source:
    source = MemorySource(array, name)
    source.chunks = array.chunks
    return source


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

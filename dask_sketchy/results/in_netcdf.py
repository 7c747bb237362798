"""Named arrays and attributes as a netCDF-4 file.

Types that netCDF lacks are stored as xarray and netCDF4 store them, so that both read them back.
"""

import errno
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import h5py
import numpy as np

from dask_sketchy.errors import require
from dask_sketchy.results import lazy
from dask_sketchy.results.chunked import Chunked
from dask_sketchy.results.saved import SavedArray
from dask_sketchy.storage.netcdf_lock import netcdf_lock
from dask_sketchy.storage.source import Box, Coordinate


def library() -> ModuleType:
    return require("netCDF4", "formats", "A result in netCDF")


def write(
    path: Path, arrays: Mapping[str, Chunked], attrs: dict[str, Any], staged: Mapping[str, Callable[[Box], np.ndarray]]
) -> None:
    """The arrays in `staged` are read from there, a chunk at a time. The others are NumPy arrays."""
    try:
        with netcdf_lock(), library().Dataset(path, "w", format="NETCDF4") as file:
            file.setncatts(attrs)
            for name, array in arrays.items():
                shape = array.values.shape
                model = np.empty((0,) * len(shape), array.values.dtype) if name in staged else array.values
                encoded = _encoded(Coordinate(array.dims, model, array.attrs))
                letters = encoded.values.shape[len(shape) :]
                for dim, length in zip(encoded.dims, shape + letters, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, length)
                # Only chunks can have checksums, and a scalar cannot be chunked.
                layout = {"chunksizes": array.chunks + letters, "fletcher32": True} if encoded.dims else {}
                kind, fill = _netcdf_type(file, encoded.values.dtype), array.nan_is_missing and np.nan
                stored = _raw(file.createVariable(name, kind, encoded.dims, fill_value=fill, **layout))
                stored.setncatts(encoded.attrs)
                if name in staged:
                    for _, box in lazy.boxes(shape, array.chunks):
                        stored[box or ...] = _encoded(Coordinate(array.dims, staged[name](box))).values
                elif encoded.values.size:
                    stored[...] = encoded.values
    except RuntimeError as error:
        if "HDF error" not in str(error):
            raise
        os.truncate(path, 0)  # netCDF could not close the file, so removing it would not give its space back
        raise OSError(errno.ENOSPC, "netCDF failed to write, most likely for want of space") from error


def opened(path: Path) -> "File | None":
    """A description of the file, or None if it is not netCDF-4."""
    with _opened(path) as file:
        if file is None:
            return None
        arrays = {name: _described(path.absolute(), variable) for name, variable in file.variables.items()}
        return File(_attributes(file), arrays, {*file.variables, *file.groups})


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if not path.is_file() or not h5py.is_hdf5(path):
        yield None
        return
    with netcdf_lock():
        try:
            file = library().Dataset(path.absolute())
        except PermissionError:
            raise
        except (OSError, RuntimeError, AttributeError):  # netCDF4 raises the last for an attribute that it cannot read
            yield None
            return
        with file:
            yield file


@dataclass(frozen=True)
class File:
    attrs: dict[str, Any]
    arrays: dict[str, "Array"]
    members: set[str]

    def array(self, name: str) -> "Array":
        if name not in self.arrays:
            raise ValueError(f"{name} is lost")
        return self.arrays[name]


@dataclass(frozen=True)
class Array(SavedArray):
    path: Path

    def read(self, box: Box) -> np.ndarray:
        with _opened(self.path) as file:
            if file is None or self.name not in file.variables:
                raise ValueError(f"{self.name} is lost")
            try:
                values = np.asarray(_raw(file.variables[self.name])[(*box, ...)])
            except (OSError, RuntimeError) as error:
                raise ValueError(f"a chunk of {self.name} is corrupt") from error
        if self.dtype.kind == "O":
            values = np.asarray(np.strings.decode(values.view(f"S{values.shape[-1]}")[..., 0], "utf-8"))
        return values.view(self.dtype) if self.dtype.kind == "c" else values.astype(self.dtype, copy=False)

    def current_attrs(self) -> dict[str, Any] | None:
        with _opened(self.path) as file:
            return None if file is None else _attributes(file)


def _described(path: Path, variable: Any) -> Array:
    """The array as it was before `_encoded`."""
    attrs, dtype, count = _attributes(variable), np.dtype(variable.dtype), len(variable.dimensions)
    if attrs.pop("_Encoding", None):
        dtype, count = np.dtype(object), count - 1
    elif dtype.names == ("r", "i"):
        dtype = np.dtype(f"c{dtype.itemsize}")
    elif attrs.pop("dtype", None) == "bool":
        dtype = np.dtype(bool)
    chunks = variable.chunking() if isinstance(variable.chunking(), list) else variable.shape
    dims, shape = variable.dimensions[:count], variable.shape[:count]
    return Array(variable.name, dims, shape, tuple(chunks[:count]), dtype, attrs, path)


def _netcdf_type(file: Any, dtype: np.dtype) -> Any:
    if dtype.names is None:
        return dtype
    name = f"__complex{8 * dtype.itemsize}"
    return file.cmptypes.get(name) or file.createCompoundType(dtype, name)


def _encoded(array: Coordinate) -> Coordinate:
    values = array.values
    if values.dtype.kind in "OSTU":  # as characters, since netCDF's strings can have no checksum
        words = np.array([str(word).encode() for word in values.flat], bytes)
        letters = words.view("S1").reshape(*values.shape, words.itemsize)
        # No name from a source starts with two underscores; see `Labels`.
        return Coordinate((*array.dims, f"__string{words.itemsize}"), letters, array.attrs | {"_Encoding": "utf-8"})
    if values.dtype.kind == "b":
        return Coordinate(array.dims, values.astype("i1"), array.attrs | {"dtype": "bool"})
    if values.dtype.kind == "c":  # netCDF4's `auto_complex` would also take any axis named "ri" for such a pair
        pairs = np.dtype([("r", values.real.dtype), ("i", values.real.dtype)])
        return Coordinate(array.dims, np.ascontiguousarray(values).view(pairs), array.attrs)
    size = min(max(values.itemsize, 4), 8) if values.dtype.kind == "f" else values.itemsize
    kind = f"{values.dtype.kind}{size}"  # the view drops an explicit byte order, as Zarr gives, of which netCDF4 warns
    return Coordinate(array.dims, values.astype(kind, copy=False).view(kind), array.attrs)


def _raw(variable: Any) -> Any:
    """The variable, with netCDF4's own masking and joining of characters turned off."""
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def _attributes(node: Any) -> dict[str, Any]:
    """As plain Python values; none at all if they are damaged."""
    try:
        return {name: np.asarray(node.getncattr(name)).tolist() for name in node.ncattrs()}
    except (AttributeError, KeyError, RuntimeError):
        return {}

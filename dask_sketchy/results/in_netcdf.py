"""Named arrays and attributes as a netCDF-4 file.

Types that netCDF lacks are stored as xarray and netCDF4 store them, so that both read them back.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import h5py
import numpy as np

from dask_sketchy.errors import require
from dask_sketchy.results.dataset import Chunker
from dask_sketchy.storage.netcdf_lock import netcdf_lock
from dask_sketchy.storage.source import Coordinate


def library() -> ModuleType:
    return require("netCDF4", "formats", "A result in netCDF")


def write(path: Path, arrays: dict[str, Coordinate], attrs: dict[str, Any], chunks: Chunker) -> None:
    try:
        with netcdf_lock(), library().Dataset(path, "w", format="NETCDF4") as file:
            file.setncatts(attrs)
            encoded = {name: _encoded(array) for name, array in arrays.items()}
            lengths = {
                dim: n for array in encoded.values() for dim, n in zip(array.dims, array.values.shape, strict=True)
            }
            for dim, length in lengths.items():
                file.createDimension(dim, length)
            for name, array in encoded.items():
                # Only chunks can have checksums, and a scalar cannot be chunked.
                layout = {"chunksizes": chunks(array.values.shape), "fletcher32": True} if array.dims else {}
                kind = _netcdf_type(file, array.values.dtype)
                stored = _raw(file.createVariable(name, kind, array.dims, fill_value=False, **layout))
                stored.setncatts(array.attrs)
                if array.values.size:
                    stored[...] = array.values
    except RuntimeError as error:
        if "HDF error" not in str(error):
            raise
        raise OSError(errno.ENOSPC, "netCDF failed to write, most likely for want of space") from error


@contextmanager
def opened(path: Path) -> Iterator["_File | None"]:
    """The file, or None if it is not netCDF-4."""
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
            yield _File(file)


class _File:
    def __init__(self, file: Any) -> None:
        self.file, self.attrs = file, _attributes(file)

    def members(self) -> set[str]:
        return {*self.file.variables, *self.file.groups}

    def axes(self, name: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        if (stored := self.file.variables.get(name)) is None:
            raise ValueError(f"{name} is lost")
        count = len(stored.dimensions) - (stored.dtype == "S1")
        return stored.dimensions[:count], stored.shape[:count]

    def read(self, name: str) -> Coordinate:
        dims, stored = self.axes(name)[0], _raw(self.file.variables[name])
        try:
            values = np.asarray(stored[...])
        except (OSError, RuntimeError) as error:
            raise ValueError(f"a chunk of {name} is corrupt") from error
        return _decoded(Coordinate(dims, values, _attributes(stored)))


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


def _decoded(array: Coordinate) -> Coordinate:
    values, attrs = array.values, dict(array.attrs)
    if attrs.pop("_Encoding", None):
        values = np.asarray(np.strings.decode(values.view(f"S{values.shape[-1]}")[..., 0], "utf-8"))
    elif values.dtype.names == ("r", "i"):
        values = values.view(f"c{values.itemsize}")
    elif attrs.pop("dtype", None) == "bool":
        values = values.astype(bool)
    return Coordinate(array.dims, values, attrs)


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

"""Variables of the netCDF4 library, decoded as their file would be."""

from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.detect import open_catalog
from dask_sketchy.storage.formats.held import Flushed, open_modes
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.netcdf_lock import netcdf_lock
from dask_sketchy.storage.source import Box, Coordinate, Reader, Source


def netcdf_source(variable: Any) -> Source:
    """Read the variable from its file if other processes can open that, and otherwise through the netCDF4 library."""
    file = _file_of(variable)
    modes = open_modes(file.filepath())  # none, for a dataset in memory or on a server
    writing = bool(modes - {"r"})
    if not modes or (writing and file.disk_format != "NETCDF3"):  # HDF5 locks a file that it writes
        return _Decoded(variable)
    _flush(file)
    source = open_catalog(LocalPath.of(file.filepath())).source(f"{variable.group().path}/{variable.name}")
    return Flushed(source, partial(_flush, file)) if writing else source


def attributes_of(variable: Any) -> dict[str, Any]:
    """The attributes that are numbers or text."""
    found: dict[str, Any] = {}
    for name in variable.ncattrs():
        with suppress(AttributeError, KeyError):  # a type that netCDF4 cannot read
            value = variable.getncattr(name)
            if isinstance(value, str | bytes):
                found[name] = cf.text(value)
            elif np.asarray(value).dtype.kind in "iuf":
                found[name] = np.asarray(value)
    return found


class _Stored(Source):
    """A variable's values before any decoding."""

    def __init__(self, variable: Any) -> None:
        chunks = variable.chunking()
        self.variable, self.name, self.shape = variable, f"the netCDF variable {variable.name!r}", variable.shape
        self.dtype = np.dtype(object) if variable.dtype is str else variable.dtype.newbyteorder("=")
        self.chunks, self.dims = tuple(chunks) if isinstance(chunks, list) else None, variable.dimensions

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        variable = self.variable
        with netcdf_lock():
            _file_of(variable)  # once a file is closed, the library gives its number to another
            mask, scale, text = variable.mask, variable.scale, variable.chartostring
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
            try:
                return np.asarray(variable[box], self.dtype)
            finally:
                variable.set_auto_mask(mask)
                variable.set_auto_scale(scale)
                variable.set_auto_chartostring(text)


class _Decoded(MemorySource):
    """A variable's decoded values. Being a `MemorySource`, it is read in this process and never pickled."""

    def __init__(self, variable: Any) -> None:
        self.array, self.decoded = variable, (decoded := _variable(variable))
        self.name, self.shape, self.dtype, self.chunks = decoded.name, decoded.shape, decoded.dtype, decoded.chunks
        self.dims, self.units = decoded.dims, decoded.units

    def open(self) -> AbstractContextManager[Reader]:
        return self.decoded.open()

    def coordinates(self) -> dict[str, Coordinate]:
        return self.decoded.coordinates()

    def notes(self) -> list[str]:
        return self.decoded.notes()


def _variable(variable: Any) -> Source:
    return cf.Variable(_Stored(variable), attributes_of(variable), partial(_neighbour, variable.group()), netcdf=True)


def _neighbour(group: Any, name: str) -> Source | None:
    if name in group.variables:
        return _variable(group.variables[name])
    return None if group.parent is None else _neighbour(group.parent, name)


def _file_of(variable: Any) -> Any:
    file = variable.group()
    while file.parent is not None:
        file = file.parent
    if not file.isopen():
        raise ValueError("The netCDF variable belongs to a file that is closed; keep it open, or pass its path.")
    return file


def _flush(file: Any) -> None:
    with netcdf_lock():
        if file.isopen():
            file.sync()

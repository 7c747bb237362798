"""xarray's DataArrays, with their dimensions, units and coordinates. A lazy one stays lazy."""

import pickle
from typing import Any

import cloudpickle
import dask.array
import numpy as np
import xarray

from dask_sketchy.storage.formats.cf import LABELLING
from dask_sketchy.storage.formats.held import HeldSource, open_modes
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.storage.sparse import sparse_source

BLOCK_BYTES = 2**24


def labelled_source(array: xarray.DataArray) -> Source:
    name = "the DataArray" if array.name is None else f"the DataArray {array.name!r}"
    source = _values(array, name)
    source.dims = tuple(map(str, array.dims))
    source.units = _labels(array.attrs).get("units")
    encoded = {str(name): _encoded(coordinate.variable) for name, coordinate in array.coords.items()}
    source.labels = {name: coordinate for name, coordinate in encoded.items() if coordinate}
    return source


def _values(array: xarray.DataArray, name: str) -> Source:
    if sparse := sparse_source(array.variable._data, name):
        return sparse
    if array.chunks is not None:
        return DaskSource(array.data, name)
    if array.variable._in_memory or not array.size or array.dtype.kind not in "biufc":
        return MemorySource(array.values, name)
    chunks = _chunks(array)
    if _can_be_reopened(array):
        return DaskSource(array.variable.chunk(chunks).data, name)
    return HeldSource(array.variable, name, tuple(chunks.values()))


def _can_be_reopened(array: xarray.DataArray) -> bool:
    """Whether a worker could read what xarray reads on demand: not from a file that is being written."""
    if isinstance(path := array.encoding.get("source"), str) and open_modes(path) - {"r"}:
        return False
    try:
        cloudpickle.dumps(array.variable)
    except (NotImplementedError, TypeError, pickle.PicklingError):  # it holds an open file, and not a path
        return False
    return True


def _chunks(array: xarray.DataArray) -> dict[Any, Any]:
    """Blocks for an array that xarray reads on demand: whole chunks of its file, a few megabytes at a time."""
    stored = array.encoding.get("preferred_chunks", {})
    last = array.dims[-1]
    previous = [min(stored.get(dim, size if dim == last else 1), size) for dim, size in array.sizes.items()]
    chunks = dask.array.core.normalize_chunks("auto", array.shape, BLOCK_BYTES, array.dtype, tuple(previous))
    return dict(zip(array.dims, chunks, strict=True))


def _encoded(variable: xarray.Variable) -> Coordinate | None:
    """A coordinate as numbers or strings; None for any other. A stacked axis keeps the coordinates of its levels."""
    plain = xarray.Variable(variable.dims, variable.values, _labels(variable.attrs))
    try:
        encoded = xarray.conventions.encode_cf_variable(plain)
    except (KeyError, NotImplementedError, TypeError, ValueError):
        return None
    values = encoded.values
    if values.dtype.kind in "OST" and all(isinstance(value, str | bytes) for value in values.flat):
        values = np.array(values.tolist(), str)
    if values.dtype.kind not in "biufU":
        return None
    return Coordinate(tuple(map(str, variable.dims)), values, _labels(encoded.attrs))


def _labels(attributes: dict[Any, Any]) -> dict[str, Any]:
    return {name: attributes[name] for name in LABELLING if isinstance(attributes.get(name), str)}

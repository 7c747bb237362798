"""xarray's DataArrays, with their dimensions, units and coordinates. A lazy one stays lazy."""

from typing import Any

import dask.array
import numpy as np
import xarray

from dask_sketchy.storage.formats.cf import LABELLING
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Coordinate, Source

BLOCK_BYTES = 2**24


def labelled_source(array: xarray.DataArray) -> Source:
    name = "the DataArray" if array.name is None else f"the DataArray {array.name!r}"
    if array.chunks is None and not array.variable._in_memory and array.size and array.dtype.kind in "biufc":
        array = array.copy(deep=False, data=array.variable.chunk(_chunks(array)).data)
    source = MemorySource(array.values, name) if array.chunks is None else DaskSource(array.data, name)
    source.dims = tuple(map(str, array.dims))
    source.units = _labels(array.attrs).get("units")
    encoded = {str(name): _encoded(coordinate.variable) for name, coordinate in array.coords.items()}
    source.labels = {name: coordinate for name, coordinate in encoded.items() if coordinate}
    return source


def _chunks(array: xarray.DataArray) -> dict[Any, Any]:
    """Blocks for an array that xarray reads on demand: whole chunks of its file, a few megabytes at a time."""
    stored = array.encoding.get("preferred_chunks", {})
    last = array.dims[-1]
    previous = [min(stored.get(dim, size if dim == last else 1), size) for dim, size in array.sizes.items()]
    chunks = dask.array.core.normalize_chunks("auto", array.shape, BLOCK_BYTES, array.dtype, tuple(previous))
    return dict(zip(array.dims, chunks, strict=True))


def _encoded(variable: xarray.Variable) -> Coordinate | None:
    """A coordinate as numbers or strings; None for any other, such as the tuples of a MultiIndex."""
    plain = xarray.Variable(variable.dims, variable.values, _labels(variable.attrs))
    encoded = xarray.conventions.encode_cf_variable(plain)
    values = encoded.values
    if values.dtype.kind in "OST" and all(isinstance(value, str | bytes) for value in values.flat):
        values = np.array(values.tolist(), str)
    if values.dtype.kind not in "biufU":
        return None
    return Coordinate(tuple(map(str, variable.dims)), values, _labels(encoded.attrs))


def _labels(attributes: dict[Any, Any]) -> dict[str, Any]:
    return {name: attributes[name] for name in LABELLING if isinstance(attributes.get(name), str)}

"""Scores or a reconstruction with their labels, and the form in which the user is given them."""

from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from dask_sketchy.errors import require
from dask_sketchy.results.dataset import as_variable
from dask_sketchy.storage.source import Coordinate


@dataclass(frozen=True)
class Labelled:
    """`values` is a NumPy array, or a Dask array with regular chunks. `named` is false if `dims` are made up."""

    name: str
    values: Any
    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    named: bool
    attrs: dict[str, str] = field(default_factory=dict)


def for_user(arrays: list[Labelled]) -> Any:
    """A Dataset for several; a DataArray for one that has labels, if xarray is installed; or else the bare array."""
    if len(arrays) == 1 and not (arrays[0].named and find_spec("xarray")):
        return arrays[0].values
    xr = require("xarray", "formats", "Returning several datasets")
    each = [
        xr.DataArray(a.values, {name: as_variable(name, c) for name, c in a.coords.items()}, a.dims, a.name, a.attrs)
        for a in arrays
    ]
    return each[0] if len(each) == 1 else xr.Dataset({array.name: array for array in each})

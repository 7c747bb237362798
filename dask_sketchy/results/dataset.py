"""A result as named arrays and flat attributes: what is saved, and what xarray is given."""

import json
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.errors import require
from dask_sketchy.storage.source import Coordinate

if TYPE_CHECKING:
    import xarray

    from dask_sketchy.results.result import Result

PER_COLUMN = ("mean", "scale", "weights")
_LONG_NAMES = {
    "U": "left singular vectors",
    "s": "singular values",
    "Vt": "right singular vectors",
    "mean": "mean of each column",
    "scale": "standard deviation of each column",
    "weights": "weight of each column",
}


def variables(result: "Result") -> dict[str, Coordinate]:
    """The result's arrays, in the shapes of the source's axes."""
    labels = result._labels
    rows, cols = labels.dims_of(labels.rows), labels.dims_of(labels.cols)
    dims = {"U": (*rows, "component"), "s": ("component",), "Vt": ("component", *cols)}
    lengths = dict(zip(labels.dims, labels.shape, strict=True), component=result.rank)
    # xarray would take anything "since" a date for a time.
    units = {"units": labels.units} if labels.units and " since " not in labels.units else {}
    return {
        name: Coordinate(
            along,
            values.reshape([lengths[dim] for dim in along]),
            {"long_name": _LONG_NAMES[name]} | (units if name in ("mean", "scale") else {}),
        )
        for name, along in (dims | dict.fromkeys(PER_COLUMN, cols)).items()
        if (values := getattr(result, name)) is not None
    }


def coordinates(result: "Result") -> dict[str, Coordinate]:
    return {"component": Coordinate(("component",), np.arange(result.rank))} | result._labels.coords


def attributes(result: "Result") -> dict[str, Any]:
    """Strings and numbers only, so that netCDF can hold them too."""
    return {
        "source": result._labels.name,
        "method": result.method,
        "seed": result.seed if result.seed < 2**63 else str(result.seed),
        "settings": json.dumps(result.settings),
        "error": float(result.error),
        "error_is_exact": int(result.error_is_exact),
        "norm": float(result.norm),
        "rows_present": result._rows_present,
        "chunks_read": int(result.reads.chunks),
        "total_chunks": int(result.reads.total_chunks),
        "bytes_read": int(result.reads.bytes),
    }


def to_xarray(result: "Result") -> "xarray.Dataset":
    xr = require("xarray", "formats", "to_xarray")
    arrays = {name: (array.dims, array.values, array.attrs) for name, array in variables(result).items()}
    coords = {name: decoded(coord) for name, coord in coordinates(result).items()}
    return xr.Dataset(arrays, coords, attributes(result))


def decoded(coord: Coordinate) -> "xarray.Variable":
    """With times as dates, unless their units are beyond xarray, as "months since" is."""
    xr = require("xarray", "formats", "Decoding times")
    encoded = xr.Variable(coord.dims, coord.values, coord.attrs)
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            return xr.decode_cf(xr.Dataset({"encoded": encoded}))["encoded"].variable.load()
    except (ValueError, OverflowError, ImportError):
        return encoded

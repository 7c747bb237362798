"""A result as named arrays and flat attributes: what is saved in any container, and what xarray is given.

docs/result-format.md describes the format. Every release must open what earlier ones wrote.
"""

import json
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.errors import require
from dask_sketchy.results.labels import OWN_NAMES, Labels
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.version import __version__

if TYPE_CHECKING:
    import xarray

    from dask_sketchy.results.result import Result

FORMAT = "dask-sketchy result"
FORMAT_VERSION = 1
PER_COLUMN = ("mean", "scale", "weights")
_LONG_NAMES = {
    "U": "left singular vectors",
    "s": "singular values",
    "Vt": "right singular vectors",
    "mean": "mean of each column",
    "scale": "standard deviation of each column",
    "weights": "weight of each column",
}

Chunker = Callable[[tuple[int, ...]], tuple[int, ...]]
"""Gives the shape of the chunks in which to save an array of some shape."""


class Saved(Protocol):
    """An open Zarr group or netCDF file. Its methods raise `ValueError` for an array that is lost or damaged."""

    attrs: dict[str, Any]

    def members(self) -> set[str]:
        """The name of everything in it, whoever put it there."""

    def axes(self, name: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """An array's dimensions and shape."""

    def read(self, name: str) -> Coordinate: ...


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


def contents(result: "Result") -> tuple[dict[str, Coordinate], dict[str, Any]]:
    """The arrays and the attributes to save. `fields` turns them back."""
    labels = result._labels
    reads = Coordinate(("chunk_row", "chunk_column"), result.reads.map, {"long_name": "times each chunk was read"})
    arrays = variables(result) | coordinates(result) | {"reads": reads}
    layout = {"shape": labels.shape, "dims": labels.dims, "rows": labels.rows, "units": labels.units}
    auxiliary = " ".join(name for name in labels.coords if name not in labels.dims)
    return arrays, {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"dask-sketchy {__version__}",
        **attributes(result),
        "layout": json.dumps(layout | {"arrays": sorted(arrays)}),
        **({"coordinates": auxiliary} if auxiliary else {}),
    }


def array_names(saved: Saved) -> list[str]:
    """The arrays that were saved as the result."""
    return json.loads(saved.attrs["layout"])["arrays"]


def fields(saved: Saved) -> dict[str, Any]:
    """The arguments of the `Result` that was saved."""
    attrs, names = saved.attrs, array_names(saved)
    layout = json.loads(attrs["layout"])
    shape, rows, dims = (tuple(layout[name]) for name in ("shape", "rows", "dims"))
    (rank,) = saved.axes("s")[1]
    lengths = dict(zip(dims, shape, strict=True), component=rank)
    for name in names:
        along, stored = saved.axes(name)
        if name != "reads" and stored != (expected := tuple(map(lengths.get, along))):
            raise ValueError(f"{name} has shape {stored}, not {expected}")
    found = {name: saved.read(name) for name in names}
    own = {name: found.pop(name).values for name in OWN_NAMES if name in found}
    return {
        "U": own["U"].reshape(-1, rank) if "U" in own else None,
        "s": own["s"],
        "Vt": own["Vt"].reshape(rank, -1) if "Vt" in own else None,
        "error": float(attrs["error"]),
        "error_is_exact": bool(attrs["error_is_exact"]),
        "norm": float(attrs["norm"]),
        "reads": Reads(int(attrs["chunks_read"]), int(attrs["total_chunks"]), int(attrs["bytes_read"]), own["reads"]),
        "seed": int(attrs["seed"]),
        "method": attrs["method"],
        "settings": json.loads(attrs["settings"]),
        "_labels": Labels(attrs["source"], shape, rows, dims, found, layout["units"]),
        "_rows_present": int(attrs["rows_present"]),
        **{name: own[name].ravel() for name in PER_COLUMN if name in own},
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

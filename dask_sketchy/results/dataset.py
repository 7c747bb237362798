"""A result as named arrays and flat attributes: what is saved in any container, and what xarray is given.

docs/result-format.md describes the format. Every release must open what earlier ones wrote.
"""

import json
from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.errors import require
from dask_sketchy.results.labels import ALONG_COLUMNS, NAMES_IN_VERSION_1, OWN_NAMES, Labels
from dask_sketchy.storage.axes import decoded
from dask_sketchy.storage.source import Coordinate, Part
from dask_sketchy.version import __version__

if TYPE_CHECKING:
    import xarray

    from dask_sketchy.results.result import Result

FORMAT = "dask-sketchy result"
FORMAT_VERSION = 2
PER_COLUMN = ALONG_COLUMNS[1:]
PER_COMPONENT = ("s", "value_errors", "vector_errors")
_LONG_NAMES = {
    "U": "left singular vectors",
    "s": "singular values",
    "Vt": "right singular vectors",
    "mean": "mean of each column",
    "scale": "standard deviation of each column",
    "weights": "weight of each column",
    "clipped_mean": "mean of each column after scaling and clipping",
    "gap_means": "mean that filled the gaps of each column",
    "row_weights": "weight of each row",
    "value_errors": "estimated relative error of each singular value",
    "vector_errors": "estimated sine of the angle between each vector and the true one",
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
    """The result's arrays, in the shapes of the source's axes. Each dataset has its own along the columns."""
    labels, rank, held = result._labels, result.rank, vars(result) | {"gap_means": result._gap_means}
    rows, height = labels.dims_of(labels.rows), labels.shape_of(labels.rows)
    layouts = {"U": ((*rows, "component"), (*height, rank)), "row_weights": (rows, height)}
    layouts |= dict.fromkeys(PER_COMPONENT, (("component",), (rank,)))
    found = {
        name: Coordinate(dims, values.reshape(shape), {"long_name": _LONG_NAMES[name]})
        for name, (dims, shape) in layouts.items()
        if (values := held.get(name)) is not None
    }
    for name, part in product(ALONG_COLUMNS, labels.parts):
        if (values := held.get(name)) is not None:
            # xarray would take anything "since" a date for a time.
            has_units = name in ("mean", "scale") and part.units and " since " not in part.units
            found[_array_of(name, part)] = Coordinate(
                ("component", *part.dims) if name == "Vt" else part.dims,
                values[..., part.columns].reshape(values.shape[:-1] + part.shape),
                {"long_name": _LONG_NAMES[name]} | ({"units": part.units} if has_units else {}),
            )
    return found


def coordinates(result: "Result") -> dict[str, Coordinate]:
    labels = result._labels
    of_parts = {name: coord for part in labels.datasets for name, coord in part.coords.items()}
    return {"component": Coordinate(("component",), np.arange(result.rank))} | labels.coords | of_parts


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
        **({} if result.converged is None else {"converged": int(result.converged)}),
        **({} if result.filled is None else {"filled": float(result.filled)}),
    }


def contents(result: "Result") -> tuple[dict[str, Coordinate], dict[str, Any]]:
    """The arrays and the attributes to save. `fields` turns them back."""
    labels = result._labels
    reads = Coordinate(("chunk_row", "chunk_column"), result.reads.map, {"long_name": "times each chunk was read"})
    arrays = variables(result) | coordinates(result) | {"reads": reads}
    layout = {"shape": labels.shape, "dims": labels.dims, "rows": labels.rows, "units": labels.units}
    datasets = [
        {"name": part.name, "dims": part.dims, "shape": part.shape, "units": part.units, "coords": list(part.coords)}
        for part in labels.datasets
    ]
    auxiliary = " ".join(name for name, coord in coordinates(result).items() if coord.dims != (name,))
    return arrays, {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"dask-sketchy {__version__}",
        **attributes(result),
        "layout": json.dumps(layout | {"datasets": datasets, "arrays": sorted(arrays)}),
        **({"coordinates": auxiliary} if auxiliary else {}),
    }


def array_names(saved: Saved) -> list[str]:
    """The arrays that were saved as the result."""
    return json.loads(saved.attrs["layout"])["arrays"]


def fields(saved: Saved) -> dict[str, Any]:
    """The arguments of the `Result` that was saved."""
    attrs, names = saved.attrs, array_names(saved)
    layout, first_version = json.loads(attrs["layout"]), attrs["format_version"] == 1
    shape, rows, dims = (tuple(layout[name]) for name in ("shape", "rows", "dims"))
    described = [] if first_version else layout["datasets"]
    (rank,) = saved.axes("s")[1]
    lengths = dict(zip(dims, shape, strict=True), component=rank)
    lengths |= {dim: n for part in described for dim, n in zip(part["dims"], part["shape"], strict=True)}
    for name in names:
        along, stored = saved.axes(name)
        if name != "reads" and stored != (expected := tuple(map(lengths.get, along))):
            raise ValueError(f"{name} has shape {stored}, not {expected}")
    found = {name: saved.read(name) for name in names}
    # In version 1, an array with one of the later names is a coordinate of the source.
    own = {
        name: found.pop(name).values for name in (NAMES_IN_VERSION_1 if first_version else OWN_NAMES) if name in found
    }
    parts = _parts(described, found)
    for name in ALONG_COLUMNS if parts else ():
        if any(_array_of(name, part) in found for part in parts):
            pieces = [found.pop(_array_of(name, part)).values for part in parts]
            own[name] = np.hstack([piece.reshape(rank, -1) if name == "Vt" else piece.ravel() for piece in pieces])
    if parts and parts[-1].columns.stop != shape[-1]:
        raise ValueError(f"its datasets have {parts[-1].columns.stop} columns, not {shape[-1]}")
    of_parts = {name for part in parts for name in part.coords}
    coords = {name: coord for name, coord in found.items() if name not in of_parts}
    labels = Labels(attrs["source"], shape, rows, dims, coords, layout["units"], parts)
    return {
        "U": own["U"].reshape(-1, rank) if "U" in own else None,
        "s": own["s"],
        "Vt": own["Vt"].reshape(rank, -1) if "Vt" in own else None,
        "error": float(attrs["error"]),
        "error_is_exact": bool(attrs["error_is_exact"]),
        "converged": bool(attrs["converged"]) if "converged" in attrs else None,
        "filled": float(attrs["filled"]) if "filled" in attrs else None,
        "norm": float(attrs["norm"]),
        "reads": Reads(int(attrs["chunks_read"]), int(attrs["total_chunks"]), int(attrs["bytes_read"]), own["reads"]),
        "seed": int(attrs["seed"]),
        "method": attrs["method"],
        "settings": json.loads(attrs["settings"]),
        "_labels": labels.clear_of_own_names() if first_version else labels,
        "_gap_means": own.pop("gap_means").ravel() if "gap_means" in own else None,
        "_rows_present": int(attrs["rows_present"]),
        **{name: own[name].ravel() for name in (*PER_COLUMN, *PER_COMPONENT, "row_weights") if name in own},
    }


def _array_of(name: str, part: Part) -> str:
    return f"{name}_{part.name}" if part.name else name


def _parts(described: list[dict[str, Any]], arrays: dict[str, Coordinate]) -> tuple[Part, ...]:
    parts: list[Part] = []
    for part in described:
        start, coords = parts[-1].columns.stop if parts else 0, {name: arrays[name] for name in part["coords"]}
        parts.append(Part(part["name"], start, tuple(part["dims"]), tuple(part["shape"]), coords, part["units"]))
    return tuple(parts)


def to_xarray(result: "Result") -> "xarray.Dataset":
    xr = require("xarray", "formats", "to_xarray")
    arrays = {name: (array.dims, array.values, array.attrs) for name, array in variables(result).items()}
    coords = {name: decoded(coord) for name, coord in coordinates(result).items()}
    return xr.Dataset(arrays, coords, attributes(result))

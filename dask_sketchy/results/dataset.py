"""A result as named arrays and flat attributes: what is saved in any container, and what xarray is given.

docs/result-format.md describes the format. Every release must open what earlier ones wrote.
"""

import json
import math
import uuid
from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.errors import require
from dask_sketchy.results import lazy
from dask_sketchy.results.chunked import Chunked
from dask_sketchy.results.labels import ALONG_COLUMNS, NAMES_IN_VERSION_1, OWN_NAMES, Labels
from dask_sketchy.results.lazy import Shape
from dask_sketchy.results.saved import Saved, SavedArray
from dask_sketchy.storage.axes import counts_time, decoded
from dask_sketchy.storage.formats.location import digest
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

_MOST_LABELS_READ = 2**16
"""A lazy load reads the long side's coordinates up to this size, and leaves larger ones until they are used."""


Deferrer = Callable[[str, SavedArray, Shape, slice | None], Any]
"""Makes a Dask array of a saved one, given its name, its chunks and any axes that are to be flattened into one."""


def variables(result: "Result") -> dict[str, Coordinate]:
    """The result's arrays, in the shapes of the source's axes. Each dataset has its own along the columns."""
    labels, rank, held = result._labels, result.rank, vars(result) | {"gap_means": result._gap_means}
    rows, height = labels.dims_of(labels.rows), labels.shape_of(labels.rows)
    layouts = {"U": ((*rows, "component"), height), "row_weights": (rows, height)}
    layouts |= dict.fromkeys(PER_COMPONENT, (("component",), (rank,)))
    found = {
        name: Coordinate(dims, lazy.folded(values, 0, shape), {"long_name": _LONG_NAMES[name]})
        for name, (dims, shape) in layouts.items()
        if (values := held.get(name)) is not None
    }
    for name, part in product(ALONG_COLUMNS, labels.parts):
        if (values := held.get(name)) is not None:
            # xarray would take anything "since" a date for a time.
            has_units = name in ("mean", "scale") and part.units and " since " not in part.units
            found[_array_of(name, part)] = Coordinate(
                ("component", *part.dims) if name == "Vt" else part.dims,
                lazy.folded(values[..., part.columns], values.ndim - 1, part.shape),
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
        **({"chunks_restored": int(result.reads.restored)} if result.reads.restored else {}),
        **({} if result.converged is None else {"converged": int(result.converged)}),
        **({} if result.filled is None else {"filled": float(result.filled)}),
    }


def contents(result: "Result") -> tuple[dict[str, Chunked], dict[str, Any]]:
    """The arrays and the attributes to save. `fields` turns them back."""
    labels = result._labels
    reads = Coordinate(("chunk_row", "chunk_column"), result.reads.map, {"long_name": "times each chunk was read"})
    # Singular vectors hardly compress, and trying would take longer than writing them.
    arrays = {name: Chunked.in_bands(array, compressed=False) for name, array in variables(result).items()}
    arrays |= {name: Chunked.in_bands(array) for name, array in (coordinates(result) | {"reads": reads}).items()}
    layout = {"shape": labels.shape, "dims": labels.dims, "rows": labels.rows, "units": labels.units}
    datasets = [
        {"name": part.name, "dims": part.dims, "shape": part.shape, "units": part.units, "coords": list(part.coords)}
        for part in labels.datasets
    ]
    auxiliary = " ".join(name for name, coord in coordinates(result).items() if coord.dims != (name,))
    columns = result._columns_present if lazy.is_lazy(result._along_columns) else result._count_columns()
    return arrays, {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"dask-sketchy {__version__}",
        "id": uuid.uuid4().hex,
        **attributes(result),
        **({} if columns is None else {"columns_present": columns}),
        "layout": json.dumps(layout | {"datasets": datasets, "arrays": sorted(arrays)}),
        **({"coordinates": auxiliary} if auxiliary else {}),
    }


def array_names(attrs: dict[str, Any]) -> list[str]:
    """The arrays that were saved as the result with these attributes."""
    return json.loads(attrs["layout"])["arrays"]


def identity(attrs: dict[str, Any]) -> str:
    """What tells one saved result from another. Earlier releases saved no `id`, so all their attributes serve."""
    return digest([attrs.get("id") or sorted(attrs.items())])[:32]


def fields(saved: Saved, defer: Deferrer | None = None) -> dict[str, Any]:
    """The arguments of the `Result` that was saved. With `defer`, the long side's arrays are left unread."""
    attrs, arrays = saved.attrs, {name: saved.array(name) for name in array_names(saved.attrs)}
    layout, first_version = json.loads(attrs["layout"]), attrs["format_version"] == 1
    shape, rows, dims = (tuple(layout[name]) for name in ("shape", "rows", "dims"))
    described = [] if first_version else layout["datasets"]
    (rank,) = arrays["s"].shape
    lengths = dict(zip(dims, shape, strict=True), component=rank)
    lengths |= {dim: n for part in described for dim, n in zip(part["dims"], part["shape"], strict=True)}
    for name, array in arrays.items():
        if name != "reads" and array.shape != (expected := tuple(map(lengths.get, array.dims))):
            raise ValueError(f"{name} has shape {array.shape}, not {expected}")
    is_tall = math.prod(shape[axis] for axis in rows) ** 2 >= math.prod(shape)
    along_rows = {dims[axis] for axis in rows}
    long_dims = along_rows if is_tall else set(lengths) - along_rows - {"component"}
    long_names = ("U", "row_weights") if is_tall else ALONG_COLUMNS

    def take(name: str, saved_as: str) -> Any:
        """One of the result's own arrays, with the axes of its side flattened."""
        array, side = arrays.pop(saved_as), {"U": slice(0, -1), "Vt": slice(1, None)}.get(name, slice(None))
        if defer and name in long_names:
            return defer(saved_as, array, _bands(array, side), side)
        return _whole(array).reshape({"U": (-1, rank), "Vt": (rank, -1), "reads": array.shape}.get(name, -1))

    def coordinate(name: str, array: SavedArray) -> Coordinate:
        if defer and long_dims & set(array.dims) and math.prod(array.shape) > _MOST_LABELS_READ:
            return lazy.LazyCoordinate(array.dims, defer(name, array, array.chunks, None), array.attrs)
        return Coordinate(array.dims, _whole(array), array.attrs)

    # In version 1, an array with one of the later names is a coordinate of the source.
    own = {name: take(name, name) for name in (NAMES_IN_VERSION_1 if first_version else OWN_NAMES) if name in arrays}
    for name in ALONG_COLUMNS:
        pieces = [f"{name}_{part['name']}" for part in described]
        if any(piece in arrays for piece in pieces):
            own[name] = np.concatenate([take(name, piece) for piece in pieces], axis=-1)
    found = {name: coordinate(name, array) for name, array in arrays.items()}
    parts = _parts(described, found)
    if parts and parts[-1].columns.stop != shape[-1]:
        raise ValueError(f"its datasets have {parts[-1].columns.stop} columns, not {shape[-1]}")
    of_parts = {name for part in parts for name in part.coords}
    coords = {name: coord for name, coord in found.items() if name not in of_parts}
    labels = Labels(attrs["source"], shape, rows, dims, coords, layout["units"], parts)
    return {
        "U": own.get("U"),
        "s": own["s"],
        "Vt": own.get("Vt"),
        "error": float(attrs["error"]),
        "error_is_exact": bool(attrs["error_is_exact"]),
        "converged": bool(attrs["converged"]) if "converged" in attrs else None,
        "filled": float(attrs["filled"]) if "filled" in attrs else None,
        "norm": float(attrs["norm"]),
        "reads": Reads(
            int(attrs["chunks_read"]),
            int(attrs["total_chunks"]),
            int(attrs["bytes_read"]),
            own["reads"],
            int(attrs.get("chunks_restored", 0)),
        ),
        "seed": int(attrs["seed"]),
        "method": attrs["method"],
        "settings": json.loads(attrs["settings"]),
        "_labels": labels.clear_of_own_names() if first_version else labels,
        "_gap_means": own.pop("gap_means", None),
        "_rows_present": int(attrs["rows_present"]),
        "_columns_present": int(attrs["columns_present"]) if "columns_present" in attrs else None,
        **{name: own[name] for name in (*PER_COLUMN, *PER_COMPONENT, "row_weights") if name in own},
    }


def _whole(array: SavedArray) -> np.ndarray:
    return lazy.as_text(array.read(tuple(slice(0, length) for length in array.shape)))


def _bands(array: SavedArray, side: slice) -> Shape:
    """Chunks that have every component for some adjacent lines. Those that this release saves are such already."""
    chunks = list(array.shape)
    across = math.prod(array.shape) // math.prod(array.shape[side])
    chunks[side] = lazy.band_shape(array.shape[side], math.prod(array.chunks) // across)
    return tuple(chunks)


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
    coords = {name: as_variable(name, coord) for name, coord in coordinates(result).items()}
    return xr.Dataset(arrays, coords, attributes(result))


def as_variable(name: str, coord: Coordinate) -> "xarray.Variable":
    """A coordinate for xarray. One that is unread stays so, unless it is an index or has times to decode."""
    if lazy.is_lazy(values := lazy.unread(coord)) and coord.dims != (name,) and not counts_time(coord):
        return require("xarray", "formats", "Labelling arrays").Variable(coord.dims, values, coord.attrs)
    return decoded(coord)

"""Checking the weights that a user gives, and laying them along the matrix's rows or columns."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.errors import require
from dask_sketchy.solvers.matching import goes_by_position, positions, side_of, spread
from dask_sketchy.storage.axes import Axes, same
from dask_sketchy.storage.formats.boxes import read_all
from dask_sketchy.storage.formats.objects import object_source
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import plain
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.text import printable

ROWS, COLUMNS = 0, 1
_ARGUMENTS, _LINES = ("row_weights", "weights"), ("row", "column")
_LABELLED = (("xarray", "DataArray"), ("xarray", "Variable"), ("netCDF4", "Variable"))


@dataclass(frozen=True)
class Weights:
    """One weight for each row and one for each column, or None. A weight that was missing (NaN) is 0 here."""

    rows: np.ndarray | None
    cols: np.ndarray | None
    missing: tuple[np.ndarray, ...]
    """The numbers of the rows, and of the columns, whose weight was missing."""

    @classmethod
    def asked(cls, matrix: Matrix, weights: Any = None, row_weights: Any = None) -> "Weights":
        """Check the two arguments of `svd`. "coslat" weights the side that has the latitudes, which may be the rows."""
        sides: list[np.ndarray | None] = [None, None]
        for side, given in enumerate((row_weights, weights)):
            if given is not None:
                named = isinstance(given, str)
                where, values = _coslat(given, matrix, side) if named else (side, _laid_along(given, matrix, side))
                sides[where] = values if sides[where] is None else values * sides[where]
        rows, cols = (None if values is None else np.nan_to_num(values) for values in sides)
        return cls(rows, cols, tuple(np.flatnonzero([] if values is None else np.isnan(values)) for values in sides))

    def refuse_missing(self, presence: Presence) -> None:
        """A weight may be missing only where the data is, which is known once the data has been read."""
        for line, missing, present in zip(_LINES, self.missing, (presence.rows, presence.cols), strict=True):
            if len(wrong := missing[present[missing]]):
                raise ValueError(
                    f"The weight of {line} {wrong[0]} is missing (NaN or masked), but the data there is not; that "
                    f"holds for {len(wrong)} of the {line}s. Give each a weight, or 0 to leave it out."
                )


def _laid_along(weights: Any, matrix: Matrix, side: int) -> np.ndarray:
    """One weight for each line of a side. Labelled weights are matched by label, and others broadcast as in NumPy."""
    argument, line, each = _ARGUMENTS[side], _LINES[side], _axes_of(matrix, side)
    values, given = _values_and_labels(weights, each[0], argument)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{argument} has type {values.dtype}; give real numbers.")
    if given is not None:
        _refuse_other_side(given, matrix, side)
    is_flat = values.shape == (matrix.shape[side],)
    if not is_flat or (given is not None and not all(goes_by_position(given, axes) for axes in each)):
        try:
            values = np.concatenate([_on(axes, values, given).ravel() for axes in each])
        except ValueError as error:
            if given is not None and each[0].dims:
                raise ValueError(f"{error} Give weights with the data's labels, or a NumPy array.") from None
            raise ValueError(
                f"{argument} has shape {values.shape}; give one for each of the {matrix.shape[side]} {line}s, "
                f"or an array that broadcasts to their axes, {' and '.join(str(axes.shape) for axes in each)}."
            ) from None
    values = values.astype(np.float64)
    if (wrong := np.isinf(values) | np.isnan(values).all()).any():
        raise ValueError(f"{argument} is not finite at {line} {wrong.argmax()}; use 0 to leave one out.")
    return values


def _axes_of(matrix: Matrix, side: int) -> list[Axes]:
    """The row axes, or each dataset's column axes."""
    if side == COLUMNS and matrix.source.datasets():
        return [side_of(part) for part in matrix.parts]
    return [side_of(Axes.named(matrix.source, matrix.rows.axes), (matrix.rows, matrix.cols)[side].axes)]


def _on(axes: Axes, values: np.ndarray, given: Axes | None) -> np.ndarray:
    by_position = given is None or not axes.dims or (goes_by_position(given, axes) and values.size == 1)
    if given is None or by_position:
        return np.broadcast_to(values, axes.shape)
    return values.ravel()[positions(given, axes, broadcast=True)]


def _values_and_labels(weights: Any, wanted: Axes, argument: str) -> tuple[np.ndarray, Axes | None]:
    is_series = hasattr(weights, "to_xarray")
    if not _is_labelled(weights) or (is_series and not wanted.coords):
        return plain(np.ma.asanyarray(weights)), None
    if is_series and len(wanted.shape) == weights.index.nlevels == 1 and weights.index.name not in wanted.coords:
        weights = weights.rename_axis(wanted.dims)
    if not isinstance(weights, Source) and not hasattr(weights, "dimensions"):
        weights = require("xarray", "formats", "Matching weights by their labels").DataArray(weights)
    source = weights if isinstance(weights, Source) else object_source(weights)
    labels = side_of(Axes.of(source), name=argument)
    return plain(read_all(source)), replace(labels, dims=source.dims) if source.dims else None


def _refuse_other_side(given: Axes, matrix: Matrix, side: int) -> None:
    others = {dim for axes in _axes_of(matrix, 1 - side) for dim in axes.dims or ()}
    for dim, length in zip(given.dims or (), given.shape, strict=True):
        if length > 1 and dim in others and not re.fullmatch(r"dim_\d+", dim):  # xarray makes up such names
            raise ValueError(
                f"{given.name} varies along {dim!r}, which is an axis of the {_LINES[1 - side]}s of {matrix.name}; "
                f"give such weights as {_ARGUMENTS[1 - side]}."
            )


def _is_labelled(weights: Any) -> bool:
    """Whether the weights have labels. A pandas Series does, unless its index is the default 0, 1, 2, ..."""
    if (pandas := sys.modules.get("pandas")) and isinstance(weights, pandas.Series):
        return not isinstance(weights.index, pandas.RangeIndex)
    kinds = (getattr(sys.modules.get(module), name, ()) for module, name in _LABELLED)
    return isinstance(weights, (Source, *kinds))


def _coslat(name: str, matrix: Matrix, side: int) -> tuple[int, np.ndarray]:
    """The side that has the latitudes, and √cos(latitude) for each of its lines."""
    if name != "coslat" or side == ROWS:
        known = "give an array" if side == ROWS else 'use "coslat", "poisson" or an array'
        raise ValueError(f"{_ARGUMENTS[side]}={name!r} is not known; {known}.")
    whole = Axes.named(matrix.source, matrix.rows.axes)
    rows, sides, values = whole.along(matrix.rows.axes), set(), []
    for part in matrix.parts:
        found, latitude = _latitude(part.name or matrix.name, {**whole.coords, **part.coords})
        where = COLUMNS if set(latitude.dims) <= set(part.dims) else ROWS
        sides.add(where)
        axes = Axes(found, part.shape, part.dims) if where == COLUMNS else rows
        if len(sides) > 1 or not set(latitude.dims) <= set(axes.dims or ()):
            raise ValueError(
                f"The latitude {found!r} of {matrix.name} varies along both its rows and its columns. "
                f"Choose `rows` so that {printable(latitude.dims)} are on one side."
            )
        root = Coordinate(latitude.dims, _root_cosine(latitude, found, matrix))
        values.append(np.broadcast_to(spread(root, axes).values, axes.shape).ravel())
    return (ROWS, values[0]) if ROWS in sides else (COLUMNS, np.concatenate(values))


def _root_cosine(latitude: Coordinate, found: str, matrix: Matrix) -> np.ndarray:
    radians = latitude.values.astype(np.float64)
    if not latitude.attrs.get("units", "").lower().startswith("rad"):
        radians = np.deg2rad(radians)
    if (np.abs(radians) > np.pi / 2 * (1 + 1e-6)).any():
        raise ValueError(
            f'weights="coslat" takes {found!r} of {matrix.name} for the latitude, but it has values beyond the poles. '
            "Correct it or its units, or give the weights as an array."
        )
    return np.asarray(np.sqrt(np.maximum(np.cos(radians), 0)))


def _latitude(source: str, coords: Mapping[str, Coordinate]) -> tuple[str, Coordinate]:
    """The coordinate that is most surely the latitude. What its CF attributes say counts before its name."""

    def sureness(name: str) -> tuple[bool, ...]:
        attrs = coords[name].attrs
        stated = attrs.get("standard_name") == "latitude" or re.fullmatch(
            r"degrees?[_ ]?n(orth)?", attrs.get("units", ""), re.IGNORECASE
        )
        named = re.fullmatch(r"(nav_|geo|[xtuv])?lat(itude)?s?(_\w+)?", name, re.IGNORECASE)
        likely = bool(stated or named) and coords[name].values.dtype.kind in "iuf"
        return likely, bool(coords[name].dims), bool(stated), coords[name].dims == (name,)

    best = max(map(sureness, coords), default=(False,))
    if not best[0]:
        raise ValueError(
            f'weights="coslat" needs a latitude, but {printable(source)} has no coordinate with that name or '
            "standard_name, or with units of degrees_north. Its coordinates are: "
            f"{printable(', '.join(coords)) or 'none'}. Give the weights as an array."
        )
    first, *others = (name for name in coords if sureness(name) == best)
    if rivals := [name for name in others if not same(coords[name], coords[first])]:
        raise ValueError(
            f"Both {first!r} and {rivals[0]!r} could be the latitude of {printable(source)}; "
            "give the weights as an array."
        )
    return first, coords[first]

"""Checking the weights that a user gives, and laying them along the matrix's rows or columns."""

import math
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.errors import require
from dask_sketchy.results.labels import Labels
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
        """From `svd`'s two arguments. "coslat" goes to the side that has the latitudes, which may be the rows."""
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


def checked_weights(weights: Any, matrix: Matrix) -> np.ndarray:
    """One weight for each column, from as many, from an array that broadcasts to the column axes, or by name."""
    if (values := Weights.asked(matrix, weights).cols) is None:
        raise ValueError(f"The latitudes of {matrix.name} lie along its rows, so they cannot weight its columns.")
    return values


def checked_row_weights(row_weights: Any, matrix: Matrix) -> np.ndarray | None:
    """One weight for each row, by the same rules."""
    return Weights.asked(matrix, None, row_weights).rows


def _laid_along(weights: Any, matrix: Matrix, side: int) -> np.ndarray:
    """Labelled weights go by their labels, and others broadcast as in NumPy. Missing ones are NaN."""
    argument, line = _ARGUMENTS[side], _LINES[side]
    shape = (matrix.rows, matrix.cols)[side].shape
    values, index = _values_and_places(weights, matrix, side)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{argument} has type {values.dtype}; give real numbers.")
    if index is not None:
        values = values.ravel()[index]
    try:
        values = values if values.shape == (math.prod(shape),) else np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {values.shape}; give one for each of the {math.prod(shape)} {line}s, "
            f"or an array that broadcasts to their axes, {shape}."
        ) from None
    values = values.astype(np.float64).ravel()
    if (wrong := np.isinf(values) | np.isnan(values).all()).any():
        raise ValueError(f"{argument} is not finite at {line} {wrong.argmax()}; use 0 to leave one out.")
    return values


def _values_and_places(weights: Any, matrix: Matrix, side: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The weights' values and, if labels decide it, which of them each line has."""
    if not _is_labelled(weights):
        return plain(np.ma.asanyarray(weights)), None
    labels, argument = Labels.of(matrix), _ARGUMENTS[side]
    both = labels.rows, labels.cols
    wanted, other = (side_of(labels, both[which]) for which in (side, 1 - side))
    if hasattr(weights, "to_xarray"):  # a pandas Series
        if not wanted.coords:
            return np.asarray(weights), None
        if len(wanted.shape) == weights.index.nlevels == 1 and weights.index.name not in wanted.coords:
            weights = weights.rename_axis(wanted.dims)
    if not isinstance(weights, Source) and not hasattr(weights, "dimensions"):
        weights = require("xarray", "formats", "Matching weights by their labels").DataArray(weights)
    source = weights if isinstance(weights, Source) else object_source(weights)
    values = plain(read_all(source))
    coords = {name: coord for name, coord in source.coordinates().items() if coord.dims}
    given = Axes(argument, source.shape, source.dims, coords)
    long = {dim for dim, length in zip(source.dims or (), source.shape, strict=False) if length > 1}
    if stray := sorted(dim for dim in long & set(other.dims or ()) if not re.fullmatch(r"dim_\d+", dim)):
        raise ValueError(
            f"{argument} varies along {stray[0]!r}, which is an axis of the {_LINES[1 - side]}s of {matrix.name}; "
            f"give such weights as {_ARGUMENTS[1 - side]}."
        )
    if goes_by_position(given, wanted) and (not wanted.dims or values.size in (1, math.prod(wanted.shape))):
        return values, None
    try:
        return values, positions(given, wanted, broadcast=True)
    except ValueError as error:
        raise ValueError(f"{error} Give weights with the data's labels, or a NumPy array to go by position.") from None


def _is_labelled(weights: Any) -> bool:
    """The index of a pandas Series counts as labels only if it is more than a count."""
    if (pandas := sys.modules.get("pandas")) and isinstance(weights, pandas.Series):
        return not isinstance(weights.index, pandas.RangeIndex)
    kinds = (getattr(sys.modules.get(module), name, ()) for module, name in _LABELLED)
    return isinstance(weights, (Source, *kinds))


def _coslat(name: str, matrix: Matrix, side: int) -> tuple[int, np.ndarray]:
    """The side that has the latitudes, and √cos(latitude) for each of its lines."""
    if name != "coslat" or side == ROWS:
        known = "give an array" if side == ROWS else 'use "coslat", "poisson" or an array'
        raise ValueError(f"{_ARGUMENTS[side]}={name!r} is not known; {known}.")
    labels = Labels.of(matrix)
    found, latitude = _latitude(labels)
    radians = latitude.values.astype(np.float64)
    if not latitude.attrs.get("units", "").lower().startswith("rad"):
        radians = np.deg2rad(radians)
    if (np.abs(radians) > np.pi / 2 * (1 + 1e-6)).any():
        raise ValueError(
            f'weights="coslat" takes {found!r} of {matrix.name} for the latitude, but it has values beyond the poles. '
            "Correct it or its units, or give the weights as an array."
        )
    values = np.asarray(np.sqrt(np.maximum(np.cos(radians), 0)))
    for where, axes in ((COLUMNS, labels.cols), (ROWS, labels.rows)):
        if set(latitude.dims) <= set(dims := labels.dims_of(axes)):
            along = spread(Coordinate(latitude.dims, values), Axes(found, labels.shape_of(axes), dims))
            return where, np.broadcast_to(along.values, labels.shape_of(axes)).ravel()
    raise ValueError(
        f"The latitude {found!r} of {matrix.name} varies along both its rows and its columns. "
        f"Choose `rows` so that {printable(latitude.dims)} are on one side."
    )


def _latitude(labels: Labels) -> tuple[str, Coordinate]:
    """The coordinate that is most surely the latitude. What its CF attributes say counts before its name."""

    def sureness(name: str) -> tuple[bool, ...]:
        attrs = labels.coords[name].attrs
        stated = attrs.get("standard_name") == "latitude" or re.fullmatch(
            r"degrees?[_ ]?n(orth)?", attrs.get("units", ""), re.IGNORECASE
        )
        named = re.fullmatch(r"(nav_|geo|[xtuv])?lat(itude)?s?(_\w+)?", name, re.IGNORECASE)
        likely = bool(stated or named) and labels.coords[name].values.dtype.kind in "iuf"
        return likely, bool(labels.coords[name].dims), bool(stated), name in labels.dims

    best = max(map(sureness, labels.coords), default=(False,))
    if not best[0]:
        raise ValueError(
            f'weights="coslat" needs a latitude, but {labels.name} has no coordinate with that name or standard_name, '
            f"or with units of degrees_north. Its coordinates are: {', '.join(labels.coords) or 'none'}. "
            "Give the weights as an array."
        )
    first, *others = (name for name in labels.coords if sureness(name) == best)
    if rivals := [name for name in others if not same(labels.coords[name], labels.coords[first])]:
        raise ValueError(
            f"Both {first!r} and {rivals[0]!r} could be the latitude of {labels.name}; give the weights as an array."
        )
    return first, labels.coords[first]

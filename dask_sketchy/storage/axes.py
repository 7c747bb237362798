"""How one array's labelled axes map onto another's: by dimension name and coordinate, as in xarray."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dask_sketchy.errors import require
from dask_sketchy.storage.source import Coordinate, Part, Source
from dask_sketchy.text import printable

if TYPE_CHECKING:
    import xarray

ROUNDING = 1e-6
"""The relative difference between two labels that storing one of them as float32 could explain."""


# Other names for one calendar. The two Gregorian ones agree since 1582.
_CALENDARS = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


@dataclass(frozen=True)
class Axes:
    """An array's shape and labels. `name` is what messages call the array."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, Coordinate] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source) -> "Axes":
        return cls(source.name, source.shape, source.dims, source.coordinates())

    @classmethod
    def named(cls, source: Source, rows: tuple[int, ...], lazy: bool = False) -> "Axes":
        """The source's axes, with a name for every one, and only the coordinates that fit them.

        With `lazy`, large coordinates may be left unread.
        """
        dims = axis_names(source, rows)
        lengths = dict(zip(dims, source.shape, strict=True))
        coords = {
            name: coord
            for name, coord in (source.lazy_coordinates() if lazy else source.coordinates()).items()
            if coord.values.shape == tuple(map(lengths.get, coord.dims)) and (name not in dims or coord.dims == (name,))
        }
        return cls(source.name, source.shape, dims, coords)

    def length_of(self, dim: str) -> int:
        return self.shape[(self.dims or ()).index(dim)]

    def along(self, axes: tuple[int, ...]) -> "Axes":
        """Only these axes, which must have names, and the coordinates that need no others."""
        return self.along_dims(tuple((self.dims or ())[axis] for axis in axes))

    def along_dims(self, dims: tuple[str, ...]) -> "Axes":
        coords = {name: coord for name, coord in self.coords.items() if set(coord.dims) <= set(dims)}
        return Axes(self.name, tuple(map(self.length_of, dims)), dims, coords)

    def as_part(self, name: str, start: int, rows: tuple[int, ...], units: str | None) -> Part:
        """The axes other than `rows`, as some columns of a matrix."""
        own = self.along(tuple(axis for axis in range(len(self.shape)) if axis not in rows))
        return Part(name, start, own.dims or (), own.shape, own.coords, units)


def axis_names(source: Source, rows: tuple[int, ...]) -> tuple[str, ...]:
    """The source's dimension names if it has distinct ones, and otherwise default names."""
    dims, ndim = source.dims, len(source.shape)
    if dims and len(set(dims)) == ndim:
        return dims
    if ndim == 2:
        return ("row", "column") if rows == (0,) else ("column", "row")
    return tuple(f"axis_{axis}" for axis in range(ndim))


@dataclass(frozen=True, eq=False)
class Alignment:
    """How to rearrange an array so that it lies as the wanted one does."""

    order: tuple[int, ...]
    """For each wanted axis, the array's own axis, as `numpy.transpose` takes them."""
    positions: tuple[np.ndarray | None, ...]
    """For each wanted axis, where the array has each wanted label; None if they are in order already."""

    @property
    def changes_nothing(self) -> bool:
        return self.order == tuple(range(len(self.order))) and all(found is None for found in self.positions)

    def apply(self, values: np.ndarray) -> np.ndarray:
        values = values.transpose(self.order)
        for axis, found in enumerate(self.positions):
            values = values if found is None else values.take(found, axis)
        return values

    def apply_to_labels(self, axes: Axes) -> Axes:
        """The array's axes once it is rearranged."""
        shape, dims = tuple(axes.shape[axis] for axis in self.order), axes.dims
        if dims is None or self.changes_nothing:
            return Axes(axes.name, shape, dims, axes.coords)
        dims = tuple(dims[axis] for axis in self.order)
        coords = {}
        for name, coord in axes.coords.items():
            along = tuple(dim for dim in dims if dim in coord.dims)
            own = Alignment(tuple(map(coord.dims.index, along)), tuple(self.positions[dims.index(d)] for d in along))
            coords[name] = Coordinate(along, own.apply(coord.values), coord.attrs)
        return Axes(axes.name, shape, dims, coords)


def align(given: Axes, wanted: Axes, free: Collection[int] = ()) -> Alignment:
    """Match `given` to `wanted`, or raise a `ValueError` that names the axis; the caller adds the remedy.

    Axes are matched by name, and their positions by the coordinate that has the axis's name. Without that, the
    other coordinates along the axis serve together, as the levels of a stacked axis do, if they hold the same
    labels in another order. Whatever has no labels on one side is matched by position. The wanted axes in
    `free` may differ in length and labels. Use `conflicts` to learn which other coordinates still disagree.
    """
    order = _order(given, wanted)
    positions: list[np.ndarray | None] = []
    for axis, own in enumerate(order):
        dim = wanted.dims[axis] if wanted.dims else None
        if axis not in free and given.shape[own] != wanted.shape[axis]:
            raise mismatch(
                f"{given.name} has shape {given.shape}, but {wanted.name} has {wanted.shape}: they differ in the "
                f"length of axis {dim or axis!r}."
            )
        positions.append(_positions(given, wanted, dim) if dim and given.dims and axis not in free else None)
    return Alignment(order, tuple(positions))


def conflicts(aligned: Axes, wanted: Axes) -> list[str]:
    """The names of the coordinates that both have, with different values."""
    return [name for name, coord in wanted.coords.items() if not same(aligned.coords.get(name, coord), coord)]


def same(first: Coordinate, second: Coordinate) -> bool:
    try:
        return first is second or (first.dims == second.dims and _equal(_comparable(first, second), second.values))
    except (ImportError, ValueError):
        return False


def counts_time(coord: Coordinate) -> bool:
    return " since " in str(coord.attrs.get("units"))


def in_units_of(model: Coordinate, coord: Coordinate) -> np.ndarray:
    """The coordinate's values in the model's units. Files often count time from their own first step."""
    wanted, units = model.attrs.get("units"), coord.attrs.get("units")
    if _calendar(model) != _calendar(coord):
        raise ValueError(f"its calendar is {_calendar(model)!r} in one array and {_calendar(coord)!r} in another")
    if units == wanted:
        return coord.values
    if not counts_time(coord) or not counts_time(model):
        raise ValueError(f"its units are {wanted!r} in one array and {units!r} in another")
    cftime = require("cftime", "formats", "Matching times that count from different dates")
    calendar = model.attrs.get("calendar", "standard")
    try:
        counts = cftime.date2num(cftime.num2date(coord.values, units, calendar), wanted, calendar)
    except OverflowError:
        raise ValueError("it has a time that is missing or out of range") from None
    return counts.astype(float).filled(np.nan) if np.ma.is_masked(counts) else np.asarray(counts)


def decoded(coord: Coordinate) -> "xarray.Variable":
    """The coordinate with its times as dates. Units that xarray cannot decode, such as "months since", are kept."""
    xr = require("xarray", "formats", "Decoding times")
    encoded = xr.Variable(coord.dims, coord.values, coord.attrs)
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            return xr.decode_cf(xr.Dataset({"encoded": encoded}))["encoded"].variable.load()
    except (ValueError, OverflowError, ImportError):
        return encoded


def _calendar(coord: Coordinate) -> str:
    name = coord.attrs.get("calendar", "standard").lower()
    return _CALENDARS.get(name, name)


def _order(given: Axes, wanted: Axes) -> tuple[int, ...]:
    if given.dims and wanted.dims and given.dims != wanted.dims:
        if sorted(given.dims) == sorted(wanted.dims) and len(set(given.dims)) == len(given.dims):
            return tuple(map(given.dims.index, wanted.dims))
        odd = [dim for dim in (*wanted.dims, *given.dims) if given.dims.count(dim) != wanted.dims.count(dim)]
        raise mismatch(
            f"{given.name} has dimensions {given.dims}, but {wanted.name} has {wanted.dims}: "
            f"axis {(odd or wanted.dims)[0]!r} has no match."
        )
    if len(given.shape) != len(wanted.shape):
        raise mismatch(f"{given.name} has shape {given.shape}, but {wanted.name} has {wanted.shape}.")
    return tuple(range(len(given.shape)))


def _positions(given: Axes, wanted: Axes, dim: str) -> np.ndarray | None:
    shared = [n for n, c in wanted.coords.items() if n in given.coords and c.dims == given.coords[n].dims == (dim,)]
    pairs = [(given.coords[name], wanted.coords[name]) for name in ([dim] if dim in shared else shared)]
    if all(same(*pair) for pair in pairs):
        return None
    try:
        return _permutation([_comparable(*pair) for pair in pairs], [model.values for _, model in pairs])
    except ValueError as error:
        if dim not in shared:
            return None
        raise mismatch(f"Axis {dim!r} of {given.name} does not match that of {wanted.name}: {error}.") from None


def _permutation(given: list[np.ndarray], wanted: list[np.ndarray]) -> np.ndarray:
    """Where each wanted label lies among the given ones. A label is one entry from each array of the list."""
    here, there = np.lexsort(given), np.lexsort(wanted)
    if not all(_equal(ours[here], theirs[there]) for ours, theirs in zip(given, wanted, strict=True)):
        raise ValueError("its coordinate has other values")
    if np.all([values[there][1:] == values[there][:-1] for values in wanted], axis=0).any():
        raise ValueError("its coordinate is in another order, and has a value twice")
    return here[np.argsort(there)]


def _comparable(coord: Coordinate, model: Coordinate) -> np.ndarray:
    """Only times are converted: other units are spelled in many ways, and xarray does not compare them."""
    return in_units_of(model, coord) if counts_time(coord) and counts_time(model) else coord.values


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    kinds = {a.dtype.kind, b.dtype.kind}
    if a.shape != b.shape or "f" not in kinds or not kinds <= set("iuf"):
        return np.array_equal(a, b)
    if np.array_equal(a, b, equal_nan=True):
        return True
    # Labels far from zero, such as metres in UTM, may be a whole step apart and still agree to six digits.
    levels = np.unique(b[np.isfinite(b)]).astype(float)
    tolerance = ROUNDING * np.abs(levels).max(initial=0)
    if b.ndim == 1 and len(levels) > 1:
        tolerance = min(tolerance, np.median(np.diff(levels)) / 10)
    return np.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True)


def mismatch(message: str) -> ValueError:
    """The error for axes that do not match. Its message quotes users' labels, so it is made printable."""
    return ValueError(printable(message))

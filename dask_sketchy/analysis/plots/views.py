"""How one row or column of the matrix is best seen: as a curve or an image, and along which axes."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dask_sketchy.analysis.plots.calendars import Calendar
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.lazy import as_text, computed, unread
from dask_sketchy.solvers.arguments import whole_number
from dask_sketchy.storage.axes import counts_time, decoded
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.storage.views.wording import listed
from dask_sketchy.text import format_shape, printable

MOST_POINTS = 2000
MOST_PIXELS = 1000
MOST_POSITIONS = 2**18

Shape = Sequence[int] | None
Sides = dict[str, list["View"]]
"""The views of the "left" and the "right" vectors. The right ones have a view for each dataset."""

_LONGITUDES = {"lon", "longitude"}
_PLANAR = {"x", "y", "lat", "latitude", *_LONGITUDES}
_MOSTLY = 0.9  # the share of an axis's steps that must go one way; wavelengths step back where detectors overlap
_FEWEST_PIXELS = 4  # an axis as short as this is taken for channels, such as red, green and blue


def caption(text: object, most: int = 32) -> str:
    """A user's text, short enough to fit, and never taken for TeX."""
    text = printable(text)
    short = text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) + 1 :]}"
    return short.replace("$", r"\$")


@dataclass(frozen=True)
class Axis:
    """`positions` are numbers or dates, mostly in order. A very long axis has only those of every `step`th entry."""

    name: str
    label: str
    length: int
    positions: np.ndarray
    coord: Coordinate | None = None
    """The coordinate that gives the positions, or that has a word for each."""
    upward: bool = False
    """Whether, on the vertical, it rises as a latitude does rather than falls as an image's rows do."""
    calendar: Calendar | None = None
    """How to read the positions as dates, if they are times that NumPy's dates cannot hold."""
    units: str = ""

    def __len__(self) -> int:
        return self.length

    @property
    def step(self) -> int:
        return _step(self.length)

    @property
    def has_words(self) -> bool:
        return self.coord is not None and is_text(self.coord)

    def words(self, which: slice) -> np.ndarray:
        assert self.coord is not None
        return _part(self.coord, which).values

    @classmethod
    def counting(cls, name: str, length: int) -> "Axis":
        return cls(name, caption(name), length, np.arange(0, length, _step(length)))

    @classmethod
    def of(cls, name: str, length: int, coord: Coordinate | None) -> "Axis":
        plain = cls.counting(name, length)
        if coord is None or is_text(coord):
            return replace(plain, coord=coord)
        if not _is_ordered((some := _part(coord, slice(0, length, plain.step))).values, _MOSTLY):
            return plain
        axis = replace(plain, coord=coord, positions=some.values.astype(float))
        if (dates := _dates(some)) is not None:
            if dates.dtype.kind == "M":
                return replace(axis, positions=dates.astype("M8[us]"))
            return replace(axis, calendar=Calendar(coord.attrs["units"], dates[0].calendar))
        units = coord.attrs.get("units", "")
        counts = not units and np.array_equal(some.values, plain.positions)
        units = re.sub(r"^degrees?[_ ]?([NE])(orth|ast)?$", lambda found: f"°{found[1].upper()}", units, flags=re.I)
        label = caption(f"{name} ({units})" if units else name, 48)
        return replace(axis, label=label, units=units, upward=not counts and coord.attrs.get("positive") != "down")

    def at(self, index: int) -> str:
        """The axis's name, and the position of one entry."""
        if self.coord is None:
            return f"{self.name} {index}"
        if self.has_words:
            return f"{self.name} {self.words(slice(index, index + 1))[0]}"
        if self.step > 1:
            return Axis.of(self.name, 1, _part(self.coord, slice(index, index + 1))).at(0)
        value = self.positions[index]
        if self.calendar is not None:
            return f"{self.name} {self.calendar.text(value)}"
        if isinstance(value, np.datetime64):
            return f"{self.name} {np.datetime_as_string(value, 'auto')}"
        return f"{self.name} {value:.6g} {self.units}".rstrip()


def _step(length: int) -> int:
    return 1 if length <= MOST_POSITIONS else -(-length // MOST_POINTS)


def _part(coord: Coordinate, which: slice) -> Coordinate:
    return Coordinate(coord.dims, as_text(computed(unread(coord)[which])), coord.attrs)


def is_text(coord: Coordinate) -> bool:
    return unread(coord).dtype.kind in "OTU"


def _is_ordered(values: np.ndarray, share: float) -> bool:
    """Whether this share of the steps go the same way."""
    steps = np.diff(values.astype(float))
    return bool(np.isfinite(values).all() and max((steps > 0).sum(), (steps < 0).sum()) >= share * len(steps))


def _dates(coord: Coordinate) -> np.ndarray | None:
    """NumPy's dates or cftime's. Without xarray, or in units that it cannot read, times stay numbers."""
    if counts_time(coord) and coord.values.size:
        with suppress(ImportError):
            if (values := decoded(coord).values).dtype.kind in "MO":
                return values
    return None


@dataclass(frozen=True)
class View:
    """The `axes` of one side. One or two are `shown`, the vertical first; the others are cut at their middles."""

    axes: tuple[Axis, ...]
    shown: tuple[int, ...]
    dataset: str = ""
    """Its name, where several stand side by side. Its entries then begin at `start` in a vector."""
    start: int = 0
    units: str = ""

    @classmethod
    def along(cls, axes: Sequence[Axis]) -> "View":
        """An image shows the two longest axes, unless others have names such as x, y, lat and lon."""
        ranked = sorted(range(len(axes)), key=lambda i: (axes[i].name.lower() in _PLANAR, len(axes[i]), i))
        wide = [i for i in ranked if len(axes[i]) > _FEWEST_PIXELS]
        candidates = wide if len(wide) > 1 else [i for i in ranked if len(axes[i]) > 1] or ranked[-1:]
        shown = sorted(candidates[-2:])
        if len(shown) == 2:
            axes = [axis if _is_ordered(axis.positions, 1) else Axis.counting(axis.name, len(axis)) for axis in axes]
        first = axes[shown[0]].name.lower()
        sideways = first in _LONGITUDES or (first == "x" and axes[shown[-1]].upward)
        return cls(tuple(axes), tuple(shown[::-1] if sideways else shown))

    @property
    def length(self) -> int:
        return math.prod(map(len, self.axes))

    @property
    def is_image(self) -> bool:
        return len(self.shown) == 2

    @property
    def across(self) -> Axis:
        return self.axes[self.shown[-1]]

    @property
    def down(self) -> Axis:
        return self.axes[self.shown[0]]

    def titled(self, title: str) -> str:
        """The title, with the dataset's name, where the hidden axes are cut, and how entries were merged."""
        cuts = [axis.at(len(axis) // 2) for i, axis in enumerate(self.axes) if i not in self.shown and len(axis) > 1]
        named = f"{caption(self.dataset)}: {title}" if self.dataset else title
        placed = f"{named}, at {caption(', '.join(cuts), 50)}" if cuts else named
        return f"{placed}\n{self.binning()}".rstrip()

    def bin_size(self, axis: Axis) -> int:
        """How many entries along a shown axis share one pixel of an image, or one stroke of a curve."""
        if not self.is_image and len(axis) <= 2 * MOST_POINTS:
            return 1
        return axis.step * -(-len(axis) // (axis.step * (MOST_PIXELS if self.is_image else MOST_POINTS)))

    def bin_positions(self, axis: Axis) -> np.ndarray:
        """The position of each bin's first entry."""
        return axis.positions[:: self.bin_size(axis) // axis.step]

    def binning(self) -> str:
        """A sentence that says how entries were merged, or an empty one if none were."""
        down, across = self.bin_size(self.down), self.bin_size(self.across)
        if max(down, across) == 1:
            return ""
        if self.is_image:
            return f"Each pixel is the mean of {down:,} × {across:,} entries."
        return f"Each stroke runs from the least to the greatest of {across:,} entries."


def views_of(labels: Labels, shape: Shape = None) -> Sides:
    """The views of both sides. Any that has as many entries as `shape` is folded into that shape."""
    views = {
        "left": [_view(labels.dims_of(labels.rows), labels.shape_of(labels.rows), labels.coords)],
        "right": [
            replace(
                _view(part.dims, part.shape, part.coords), dataset=part.name, start=part.start, units=part.units or ""
            )
            for part in labels.parts
        ],
    }
    if shape is None:
        return views
    lengths = [whole_number(length, "shape") for length in np.atleast_1d(np.array(shape, object))]
    size, sizes = math.prod(lengths), [view.length for side in views.values() for view in side]
    if size not in sizes or not lengths:
        raise ValueError(
            f"shape={format_shape(lengths)} has {size} entries, but the vectors have {listed(sizes)}; "
            "give the shape of one of them."
        )
    folded = View.along([Axis.counting(f"axis {i}", length) for i, length in enumerate(lengths)])
    return {
        name: [replace(view, axes=folded.axes, shown=folded.shown) if view.length == size else view for view in side]
        for name, side in views.items()
    }


def _view(dims: Sequence[str], shape: Sequence[int], coords: Mapping[str, Coordinate]) -> View:
    axes = [Axis.of(dim, length, _coordinate(coords, dim)) for dim, length in zip(dims, shape, strict=True)]
    return View.along(axes or [Axis.counting("column", 1)])  # a dataset may have no axes but the rows


def _coordinate(coords: Mapping[str, Coordinate], dim: str) -> Coordinate | None:
    """The dimension's own coordinate, or else the only one along it, such as the wavelength of each band."""
    along = [coord for coord in coords.values() if coord.dims == (dim,)]
    return coords.get(dim) or (along[0] if len(along) == 1 else None)


def holding(views: Sequence[View], line: int) -> View:
    """The view of the dataset that has this row or column."""
    return next(view for view in views if line < view.start + view.length)


def place_in(views: Sequence[View], line: int, *, bare: bool = False) -> str:
    """Where a row or column lies, in words. With `bare`, a name stands without that of its axis."""
    view = holding(views, line)
    index = np.unravel_index(line - view.start, [len(axis) for axis in view.axes])
    places = [
        str(axis.words(slice(i, i + 1))[0]) if bare and axis.has_words else axis.at(int(i))
        for axis, i in zip(view.axes, index, strict=True)
    ]
    return ", ".join(filter(None, [view.dataset, *places]))


def richer_side(views: Sides) -> str:
    """The side whose vectors are images, or else the longer."""
    return max(views, key=lambda side: max((view.is_image, view.length) for view in views[side]))

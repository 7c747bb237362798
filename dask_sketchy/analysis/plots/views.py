"""How one row or column of the matrix is best seen: as a curve or an image, and along which axes."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dask_sketchy.results.dataset import decoded
from dask_sketchy.results.labels import Labels
from dask_sketchy.solvers.arguments import whole_number
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.text import format_shape, printable

Shape = Sequence[int] | None

_LONGITUDES = {"lon", "longitude"}
_PLANAR = {"x", "y", "lat", "latitude", *_LONGITUDES}
_MOSTLY = 0.9  # of a curve's steps go one way; wavelengths step back where two detectors overlap
_FEWEST_PIXELS = 4  # a side as short as this is channels, such as red, green and blue


def caption(text: object, most: int = 32) -> str:
    """A user's text, short enough to fit, and never taken for TeX."""
    text = printable(text)
    short = text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) + 1 :]}"
    return short.replace("$", r"\$")


@dataclass(frozen=True)
class Axis:
    """`positions` are numbers or dates, mostly in order. `words`, if any, name each position."""

    name: str
    label: str
    positions: np.ndarray
    words: np.ndarray | None = None
    upward: bool = False
    """Whether, on the vertical, it rises as a latitude does rather than falls as an image's rows do."""

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def counting(cls, name: str, length: int) -> "Axis":
        return cls(name, caption(name), np.arange(length))

    @classmethod
    def of(cls, name: str, length: int, coord: Coordinate | None) -> "Axis":
        if coord is not None and coord.values.dtype.kind == "U":
            return cls(name, caption(name), np.arange(length), words=coord.values)
        if coord is None or not _is_ordered(coord.values, _MOSTLY):
            return cls.counting(name, length)
        if (dates := _dates(coord)) is not None:
            return cls(name, caption(name), dates)
        units = coord.attrs.get("units", "")
        counts = not units and np.array_equal(coord.values, np.arange(length))
        units = re.sub(r"^degrees?_?([NE])(orth|ast)?$", lambda found: f"°{found[1].upper()}", units, flags=re.I)
        label = caption(f"{name} ({units})" if units else name)
        return cls(name, label, coord.values.astype(float), upward=not counts and coord.attrs.get("positive") != "down")

    def at(self, index: int) -> str:
        value = (self.positions if self.words is None else self.words)[index]
        if isinstance(value, np.datetime64):
            return f"{self.name} {np.datetime_as_string(value, 'auto')}"
        return f"{self.name} {value:.6g}" if isinstance(value, np.floating) else f"{self.name} {value}"


def _is_ordered(values: np.ndarray, share: float) -> bool:
    """Whether this share of the steps go the same way."""
    steps = np.diff(values.astype(float))
    return bool(np.isfinite(values).all() and max((steps > 0).sum(), (steps < 0).sum()) >= share * len(steps))


def _dates(coord: Coordinate) -> np.ndarray | None:
    """Without xarray, or in a model's own calendar, times stay numbers."""
    if " since " in coord.attrs.get("units", ""):
        with suppress(ImportError):
            if (values := decoded(coord).values).dtype.kind == "M":
                return values.astype("M8[us]")
    return None


@dataclass(frozen=True)
class View:
    """The `axes` of one side. One or two are `shown`, the vertical first; the others are cut at their middles."""

    axes: tuple[Axis, ...]
    shown: tuple[int, ...]

    @classmethod
    def along(cls, axes: Sequence[Axis]) -> "View":
        """An image is of the two longest axes, unless others are named as a plane's are."""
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

    @property
    def section(self) -> str:
        """Where the hidden axes are cut, in words."""
        cuts = [axis.at(len(axis) // 2) for i, axis in enumerate(self.axes) if i not in self.shown and len(axis) > 1]
        return f", at {caption(', '.join(cuts), 50)}" if cuts else ""

    def select(self, line: np.ndarray) -> np.ndarray:
        index = tuple(slice(None) if i in self.shown else len(axis) // 2 for i, axis in enumerate(self.axes))
        values = line.reshape([len(axis) for axis in self.axes])[index]
        return values.T if self.shown[0] > self.shown[-1] else values

    def place(self, line: int) -> str:
        """Where a row or column lies along these axes, in words."""
        index = np.unravel_index(line, [len(axis) for axis in self.axes])
        return caption(", ".join(axis.at(int(i)) for axis, i in zip(self.axes, index, strict=True)), 60)


def views_of(labels: Labels, shape: Shape = None) -> dict[str, View]:
    """For the "left" and the "right" vectors. Those with as many entries as `shape` has are folded into it."""
    views = {
        side: View.along([Axis.of(labels.dims[i], labels.shape[i], _coordinate(labels, labels.dims[i])) for i in axes])
        for side, axes in (("left", labels.rows), ("right", labels.cols))
    }
    if shape is None:
        return views
    lengths = [whole_number(length, "shape") for length in np.atleast_1d(np.array(shape, object))]
    fitting = [side for side, view in views.items() if view.length == math.prod(lengths)]
    if not fitting or not lengths:
        raise ValueError(
            f"shape={format_shape(lengths)} has {math.prod(lengths)} entries, but the vectors have "
            f"{views['left'].length} and {views['right'].length}; give the shape of one of them."
        )
    folded = View.along([Axis.counting(f"axis {i}", length) for i, length in enumerate(lengths)])
    return views | dict.fromkeys(fitting, folded)


def _coordinate(labels: Labels, dim: str) -> Coordinate | None:
    """The dimension's own or, failing that, the only one along it, such as the wavelength of each band."""
    along = [coord for coord in labels.coords.values() if coord.dims == (dim,)]
    return labels.coords.get(dim) or (along[0] if len(along) == 1 else None)


def richer_side(views: dict[str, View]) -> str:
    """The side whose vectors are images, or else the longer."""
    return max(views, key=lambda side: (views[side].is_image, views[side].length))

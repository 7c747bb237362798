"""One curve or one image on one pair of axes, however many points it has."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_sketchy.analysis.plots.views import Axis, View, caption
from dask_sketchy.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH = 10.0  # inches
MOST_POINTS = 2000
MOST_PIXELS = 1000
MOST_MARKERS = 50
MOST_NAMES = 200  # a dozen names tell nothing of a longer axis, so it shows positions
MISSING = "#b9b4a8"


class Scale(NamedTuple):
    """A colour map, and the values at its ends."""

    colours: str
    limits: tuple[float, float]

    @classmethod
    def plain(cls, *arrays: np.ndarray) -> "Scale":
        """Over nearly all the values: a few hot pixels should not wash out the rest."""
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        if not values.size:
            return cls("viridis", (0, 1))
        low, high = np.quantile(values, [0.002, 0.998])
        return cls("viridis", (low, high) if low < high else (values.min(), values.max()))

    @classmethod
    def signed(cls, *arrays: np.ndarray) -> "Scale":
        """White at zero, unless the values all lie to one side of it."""
        low, high = (plain := cls.plain(*arrays)).limits
        largest = max(-low, high) or 1
        return plain if low > 0 or high < 0 else cls("RdBu_r", (-largest, largest))


def canvas(figure: "Figure | None", height: float, width: float = WIDTH) -> "Figure":
    """A new pyplot figure of this size; or the caller's, which keeps any size and layout that it was given."""
    defaults = require("matplotlib", "plot", "Plotting").rcParams
    if figure is None:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure()
        figure._repr_mimebundle_ = partial(_shown_once, figure)  # type: ignore[attr-defined]
    if hasattr(figure, "set_size_inches"):  # a subfigure takes both from its parent
        if np.allclose(figure.get_size_inches(), defaults["figure.figsize"]):
            figure.set_size_inches(width, height)
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("compressed")
    return figure


def _shown_once(figure: "Figure", **options: Any) -> None:
    """IPython calls this as it shows the figure. A notebook would show it again, if it were open when the cell ends."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def stacked(figure: "Figure | None", drawings: Sequence[Callable[[Any], "Figure"]]) -> "Figure":
    """Pictures one below another. Each drawing takes the figure to draw on, and returns it."""
    if len(drawings) == 1:
        return drawings[0](figure)
    blank = require("matplotlib.figure", "plot", "Plotting").Figure
    widths, heights = np.transpose([draw(blank()).get_size_inches() for draw in drawings])  # a trial gives each size
    figure = canvas(figure, heights.sum(), widths.max())
    parts = figure.subfigures(len(drawings), squeeze=False, height_ratios=heights).flat
    for draw, part in zip(drawings, parts, strict=True):
        draw(part)
    return figure


def proportion(view: View) -> float:
    """Height over width: that of square pixels, unless the image would be a sliver."""
    return float(np.clip(len(view.down) / len(view.across), 0.14, 1.8))


def images_across(view: View) -> int:
    return 1 if proportion(view) < 0.3 else 2 if proportion(view) < 0.55 else 3


def grid(figure: "Figure | None", count: int, across: int, view: View) -> tuple["Figure", list["Axes"]]:
    """Axes for `count` panels of one view, in a figure that fits them."""
    across = min(across, count)
    down, width, height = -(-count // across), WIDTH, 1.4
    if view.is_image:
        margins = 0.7 + 0.9 * across  # for labels and colour bars
        height = min((WIDTH - margins) / across * proportion(view), 3.4 if down == 1 else 2.4)
        width = max(5, margins + across * height / proportion(view))
    figure = canvas(figure, down * (height + 0.55) + (1.3 if _shows_names(view.across) else 0.6), width)
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def label_edges(axes: list["Axes"]) -> None:
    """The panels of a grid share their axes' names, so those on its left and bottom edges carry them."""
    across = len({ax.get_position(original=True).x0 for ax in axes})
    for number, ax in enumerate(axes):
        if number % across:
            ax.set_ylabel("")
        if number + across < len(axes):
            ax.set_xlabel("")


def curve(ax: "Axes", axis: Axis, values: np.ndarray, **style: Any) -> None:
    """A long one keeps the least and the greatest of each stretch, so that no spike is lost."""
    positions = axis.positions
    if len(values) > 2 * MOST_POINTS:
        starts = np.arange(MOST_POINTS) * len(values) // MOST_POINTS
        positions = positions[starts].repeat(2)
        values = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]).ravel()
    marked = len(values) <= MOST_MARKERS or np.isnan(values).any()  # a point between two gaps has no line
    size = 5 if len(values) <= MOST_MARKERS else 1
    ax.plot(positions, values, marker="." if marked else "", markersize=size, linewidth=1, **style)
    ax.grid(alpha=0.25)
    label_axis(ax.xaxis, axis)


def image(ax: "Axes", view: View, values: np.ndarray, scale: Scale) -> Any:
    """Missing entries are grey. A large image is averaged over small boxes."""
    from matplotlib import colormaps

    steps = [-(-length // MOST_PIXELS) for length in values.shape]
    down, across = view.down.positions, view.across.positions
    style: dict[str, Any] = {"cmap": colormaps[scale.colours].with_extremes(bad=MISSING), "clim": scale.limits}
    if _is_even(down) and _is_even(across):
        drawn: Any = ax.imshow(_shrunk(values, steps), extent=(*_ends(across), *_ends(down)[::-1]), **style)
    else:
        drawn = ax.pcolormesh(across[:: steps[1]], down[:: steps[0]], _shrunk(values, steps), rasterized=True, **style)
    ax.set_aspect("auto")
    ax.set_box_aspect(proportion(view))
    ax.set_xlim(sorted(ax.get_xlim()))  # type: ignore[arg-type]
    ax.set_ylim(sorted(ax.get_ylim(), reverse=not view.down.upward))  # type: ignore[arg-type]
    label_axis(ax.xaxis, view.across)
    label_axis(ax.yaxis, view.down)
    return drawn


def colour_bar(ax: "Axes", drawn: Any, label: str = "") -> None:
    """As tall as the image, whatever its shape."""
    place = (1.03, 0, 0.04, 1) if (ax.get_box_aspect() or 1) > 0.3 else (1.01, 0, 0.015, 1)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes(place), label=label)
    bar.ax.tick_params(labelsize="small")


def whole_ticks(axis: Any, most: int | str = "auto") -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))  # type: ignore[arg-type]


def label_axis(drawn: Any, axis: Axis) -> None:
    from matplotlib import dates

    drawn.set_label_text(textwrap.fill(axis.label, 18 if drawn.axis_name == "y" else 80))
    if axis.words is not None and _shows_names(axis):
        ticks = np.arange(0, len(axis), math.ceil(len(axis) / 12))
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if drawn.axis_name == "x" else {}
        drawn.set_ticks(ticks, [caption(word, 16) for word in axis.words[ticks]], **slanted)
    elif axis.calendar is not None:
        drawn.set_ticks(*axis.calendar.ticks(axis.positions.min(), axis.positions.max()))
    elif axis.positions.dtype.kind == "M":
        drawn.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        drawn.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.positions.dtype.kind == "i":
        whole_ticks(drawn)


def _shows_names(axis: Axis) -> bool:
    return axis.words is not None and len(axis) <= MOST_NAMES


def _is_even(positions: np.ndarray) -> bool:
    return positions.dtype.kind != "M" and np.allclose(np.diff(positions), np.diff(positions).mean(), 0.01, 0)


def _ends(positions: np.ndarray) -> tuple[float, float]:
    half = (positions[-1] - positions[0]) / (len(positions) - 1) / 2
    return positions[0] - half, positions[-1] + half


def _shrunk(values: np.ndarray, steps: list[int]) -> np.ndarray:
    if max(steps) == 1:
        return values
    sums, counts = np.nan_to_num(values).astype(np.float64), np.isfinite(values).astype(np.int32)
    for axis, step in enumerate(steps):
        sums, counts = (np.add.reduceat(part, np.arange(0, part.shape[axis], step), axis) for part in (sums, counts))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

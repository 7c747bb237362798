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
MOST_MARKERS = 50
MOST_NAMES = 200  # a longer axis shows positions, since only a dozen of its names would fit
MISSING = "#b9b4a8"


class Scale(NamedTuple):
    """A colour map, and the values at its ends."""

    colours: str
    limits: tuple[float, float]

    @classmethod
    def plain(cls, *arrays: np.ndarray) -> "Scale":
        """A scale that covers nearly all the values, so that a few extreme pixels do not wash out the rest."""
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        if not values.size:
            return cls("viridis", (0, 1))
        low, high = np.quantile(values, [0.002, 0.998])
        return cls("viridis", (low, high) if low < high else (values.min(), values.max()))

    @classmethod
    def signed(cls, *arrays: np.ndarray) -> "Scale":
        """A scale that is white at zero, unless the values all lie to one side of it."""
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
    """An image's height over its width. Its pixels are square, unless that would make it very thin."""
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
    """`values` are one for each position or, along a long axis, the two that `binned` gives for each stretch."""
    positions = axis.positions if len(values) == len(axis) else View((axis,), (0,)).bin_positions(axis).repeat(2)
    marked = len(values) <= MOST_MARKERS or np.isnan(values).any()  # a point between two gaps has no line
    size = 5 if len(values) <= MOST_MARKERS else 1
    ax.plot(positions, values, marker="." if marked else "", markersize=size, linewidth=1, **style)
    ax.grid(alpha=0.25)
    label_axis(ax.xaxis, axis)


def image(ax: "Axes", view: View, values: np.ndarray, scale: Scale) -> Any:
    """`values` are those that `binned` gives. Missing entries are grey."""
    from matplotlib import colormaps

    down, across = view.down, view.across
    style: dict[str, Any] = {"cmap": colormaps[scale.colours].with_extremes(bad=MISSING), "clim": scale.limits}
    if _is_even(down.positions) and _is_even(across.positions):
        drawn: Any = ax.imshow(values, extent=(*_ends(across), *_ends(down)[::-1]), **style)
    else:
        drawn = ax.pcolormesh(view.bin_positions(across), view.bin_positions(down), values, rasterized=True, **style)
    ax.set_aspect("auto")
    ax.set_box_aspect(proportion(view))
    ax.set_xlim(sorted(ax.get_xlim()))  # type: ignore[arg-type]
    ax.set_ylim(sorted(ax.get_ylim(), reverse=not view.down.upward))  # type: ignore[arg-type]
    label_axis(ax.xaxis, view.across)
    label_axis(ax.yaxis, view.down)
    return drawn


def colour_bar(ax: "Axes", drawn: Any, label: str = "") -> None:
    """Add a colour bar that is as tall as the image, whatever its shape."""
    place = (1.03, 0, 0.04, 1) if (ax.get_box_aspect() or 1) > 0.3 else (1.01, 0, 0.015, 1)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes(place), label=label)
    bar.ax.tick_params(labelsize="small")


def whole_ticks(axis: Any, most: int | str = "auto") -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))  # type: ignore[arg-type]


def label_axis(drawn: Any, axis: Axis) -> None:
    from matplotlib import dates

    drawn.set_label_text(textwrap.fill(axis.label, 18 if drawn.axis_name == "y" else 80))
    if _shows_names(axis):
        ticks = slice(0, len(axis), math.ceil(len(axis) / 12))
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if drawn.axis_name == "x" else {}
        drawn.set_ticks(axis.positions[ticks], [caption(word, 16) for word in axis.words(ticks)], **slanted)
    elif axis.calendar is not None:
        drawn.set_ticks(*axis.calendar.ticks(axis.positions.min(), axis.positions.max()))
    elif axis.positions.dtype.kind == "M":
        drawn.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        drawn.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.positions.dtype.kind == "i":
        whole_ticks(drawn)


def _shows_names(axis: Axis) -> bool:
    return axis.has_words and len(axis) <= MOST_NAMES


def _is_even(positions: np.ndarray) -> bool:
    return positions.dtype.kind != "M" and np.allclose(np.diff(positions), np.diff(positions).mean(), 0.01, 0)


def _ends(axis: Axis) -> tuple[float, float]:
    first, width = axis.positions[0], np.diff(axis.positions).mean() / axis.step
    return first - width / 2, first + (len(axis) - 0.5) * width

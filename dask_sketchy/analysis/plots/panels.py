"""One curve or one image on one pair of axes, however many points it has."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots.views import Axis, View, caption
from dask_sketchy.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH = 10.0  # inches
MOST_POINTS = 2000
MOST_PIXELS = 1000
MOST_MARKERS = 40
MISSING = "#b9b4a8"


def canvas(figure: "Figure | None", height: float, width: float = WIDTH) -> "Figure":
    """A new pyplot figure of this size, or the caller's. That is sized too, if it has no layout of its own."""
    if figure is None:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure()
    if hasattr(figure, "get_layout_engine") and figure.get_layout_engine() is None:
        figure.set_size_inches(width, height)
        figure.set_layout_engine("compressed")
    return figure


def proportion(view: View) -> float:
    """Height over width: that of square pixels, unless the image would be a sliver."""
    return float(np.clip(len(view.down) / len(view.across), 0.14, 1.8))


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
    _label(ax.xaxis, axis)


def image(ax: "Axes", view: View, values: np.ndarray, colours: str, limits: tuple[float, float]) -> Any:
    """Missing entries are grey. A large image is averaged over small boxes."""
    from matplotlib import colormaps

    steps = [-(-length // MOST_PIXELS) for length in values.shape]
    down, across = view.down.positions, view.across.positions
    style: dict[str, Any] = {"cmap": colormaps[colours].with_extremes(bad=MISSING), "clim": limits}
    if _is_even(down) and _is_even(across):
        drawn: Any = ax.imshow(_shrunk(values, steps), extent=(*_ends(across), *_ends(down)[::-1]), **style)
    else:
        drawn = ax.pcolormesh(across[:: steps[1]], down[:: steps[0]], _shrunk(values, steps), rasterized=True, **style)
    ax.set_aspect("auto")
    ax.set_box_aspect(proportion(view))
    ax.set_xlim(sorted(ax.get_xlim()))  # type: ignore[arg-type]
    ax.set_ylim(sorted(ax.get_ylim(), reverse=not view.down.upward))  # type: ignore[arg-type]
    _label(ax.xaxis, view.across)
    _label(ax.yaxis, view.down)
    return drawn


def reach(*arrays: np.ndarray) -> tuple[float, float]:
    """The range of nearly all the values: a few hot pixels should not wash out the rest."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    if not values.size:
        return 0.0, 1.0
    low, high = np.quantile(values, [0.002, 0.998])
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))


def about_zero(*arrays: np.ndarray) -> tuple[float, float]:
    largest = max(map(abs, reach(*arrays))) or 1.0
    return -largest, largest


def whole_ticks(axis: Any, most: int | str = "auto") -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))  # type: ignore[arg-type]


def _label(drawn: Any, axis: Axis) -> None:
    from matplotlib import dates

    drawn.set_label_text(axis.label)
    if axis.words is not None:
        ticks = np.arange(0, len(axis), math.ceil(len(axis) / 12))
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if drawn.axis_name == "x" else {}
        drawn.set_ticks(ticks, [caption(word, 14) for word in axis.words[ticks]], **slanted)
    elif axis.positions.dtype.kind == "M":
        drawn.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        drawn.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.positions.dtype.kind == "i":
        whole_ticks(drawn)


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

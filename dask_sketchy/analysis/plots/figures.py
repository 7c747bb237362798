"""The four pictures of a result."""

import operator
from collections.abc import Iterable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.lines import rebuilt_line, stored_line
from dask_sketchy.analysis.plots.panels import Scale
from dask_sketchy.analysis.plots.views import Axis, Shape, View, caption, richer_side, views_of
from dask_sketchy.analysis.scree import Scree
from dask_sketchy.engine.reads import MAP_SIDE
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of, whole_number
from dask_sketchy.solvers.exact_error import matrix_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USUAL_COMPONENTS = 6
MOST_COMPONENTS = 64


def spectrum(result: Result | Scree, *, figure: "Figure | None" = None) -> "Figure":
    """The singular values, and the scree curve: the error at each rank. The knee of a `scree` is marked."""
    knee = result.knee if isinstance(result, Scree) else None
    result = checked(result.result if isinstance(result, Scree) else result)
    errors = np.cumsum([result.error, *result.explained_variance_ratio[:0:-1]])[::-1]
    figure = panels.canvas(figure, 3.4)
    left, right = figure.subplots(1, 2)
    _falling(left, Axis.counting("component", result.rank), result.s)
    _falling(right, Axis.counting("rank", result.rank + 1), np.append(1, errors))
    left.set(title="Spectrum", ylabel="singular value")
    right.set(
        title="Scree curve" + ("" if result.error_is_exact else " (estimated)"), ylabel="share of the energy left"
    )
    if knee is not None:
        right.axvline(knee, color="C1", linestyle="--", linewidth=1, label=f"knee at rank {knee}")
        right.legend()
    return figure


def _falling(ax: "Axes", axis: Axis, values: np.ndarray) -> None:
    """On a log scale where the values span a decade. Zeros cannot be shown there."""
    positive = values[values > 0]
    panels.curve(ax, axis, values)
    if len(positive) and positive.max() > 10 * positive.min():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(0, 1.05 * float(values.max()) or 1)
    ax.set_xlim(-0.5 - len(axis) / 100, len(axis) * 1.01 - 0.5)


def vectors(
    result: Result,
    side: str | None = None,
    components: int | Iterable[int] | None = None,
    *,
    shape: Shape = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Singular vectors in their own shapes: curves along one axis, images along two, a middle section along more.

    Parameters
    ----------
    side
        "left" for the columns of `U`, or "right" for the rows of `Vt`. By default, the side that makes
        images, or else the longer.
    components
        How many of the first, or which, counted from 0. By default the first 6, and 64 at most.
    shape
        To fold vectors into, where the source holds flattened images.
    """
    held = {"left": checked(result).U, "right": None if result.Vt is None else result.Vt.T}
    views = {name: view for name, view in views_of(result._labels, shape).items() if held[name] is not None}
    side = richer_side(views) if side is None else one_of(side, "side", ("left", "right"))
    if (columns := held[side]) is None:
        raise ValueError(f'This result has no {side} vectors; plot the other side, or run svd with vectors="both".')
    view, shares = views[side], result.explained_variance_ratio
    titled = [
        (f"component {i} ({_percent(shares[i])})", view.select(columns[:, i])) for i in _chosen(components, result)
    ]
    figure = _images(figure, view, titled) if view.is_image else _curves(figure, view, titled)
    figure.suptitle(f"{side.capitalize()} singular vectors{view.section}")
    return figure


def _images(figure: "Figure | None", view: View, titled: list[tuple[str, np.ndarray]]) -> "Figure":
    paired = np.iscomplexobj(titled[0][1])
    parts = {", real": np.real, ", imaginary": np.imag} if paired else {"": np.real}
    across = min(panels.images_across(view), 2 if paired or len(titled) == 4 else 3)
    figure, axes = panels.grid(figure, len(titled) * len(parts), across, view)
    for ax, ((title, values), (name, part)) in zip(axes, product(titled, parts.items()), strict=True):
        scale = Scale.signed(*(each(values) for each in parts.values()))
        panels.colour_bar(ax, panels.image(ax, view, part(values), scale))
        ax.set_title(title + name, fontsize="medium")
    panels.label_edges(axes)
    return figure


def _curves(figure: "Figure | None", view: View, titled: list[tuple[str, np.ndarray]]) -> "Figure":
    figure, axes = panels.grid(figure, len(titled), 2, view)
    for ax, (title, values) in zip(axes, titled, strict=True):
        panels.curve(ax, view.across, values.real, label="real")
        if np.iscomplexobj(values):
            panels.curve(ax, view.across, values.imag, label="imaginary")
        ax.set_title(title, fontsize="medium")
        ax.set_ylabel("loading")
    panels.label_edges(axes)
    if np.iscomplexobj(titled[0][1]):
        figure.legend(*axes[0].get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)
    return figure


def frame(
    result: Result,
    source: Any,
    *,
    row: int | None = None,
    column: int | None = None,
    shape: Shape = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """One `row` or `column` of the source, beside its reconstruction and the residual, in the source's units.

    By default it is the middle one of those that are images, or else of the longer ones. Only the chunks that
    hold it are read. `shape` folds it, as in `vectors`. Of complex values, the magnitude is shown.
    """
    views = views_of(checked(result)._labels, shape)
    axis, index = chosen_line(result, views, row, column)
    view, other = (views["left"], views["right"]) if axis else (views["right"], views["left"])
    rebuilt = view.select(rebuilt_line(result, axis, index))
    stored = view.select(stored_line(matrix_of(source, result), axis, index))
    lines = {"data": stored, f"rank {result.rank}": rebuilt, "residual": stored - rebuilt}
    if np.iscomplexobj(rebuilt):
        lines = {f"|{name}|": np.abs(values) for name, values in lines.items()}
    draw = _frame_as_images if view.is_image else _frame_as_curves
    figure = draw(figure, view, lines, caption(result._labels.units or "", 20))
    name, place = f"{('row', 'column')[axis]} {index}", other.place(index)
    figure.suptitle(name.capitalize() + ("" if place == name else f" ({place})") + view.section)
    return figure


def _frame_as_images(figure: "Figure | None", view: View, lines: dict[str, np.ndarray], units: str) -> "Figure":
    stored, rebuilt, residual = lines.values()
    beside = panels.images_across(view) == 3
    figure, axes = panels.grid(figure, 3, 3 if beside else 1, view)
    scales = [Scale.plain(stored, rebuilt)] * 2 + [Scale.signed(residual)]
    for ax, (title, values), scale in zip(axes, lines.items(), scales, strict=True):
        drawn = panels.image(ax, view, values, scale)
        if ax is not axes[0] or not beside:
            panels.colour_bar(ax, drawn, units)
        ax.set_title(title, fontsize="medium")
    panels.label_edges(axes)
    return figure


def _frame_as_curves(figure: "Figure | None", view: View, lines: dict[str, np.ndarray], units: str) -> "Figure":
    figure = panels.canvas(figure, 4.6)
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])
    for ax, (name, values), colour in zip((above, above, below), lines.items(), ("0.3", "C1", "C0"), strict=True):
        panels.curve(ax, view.across, values, label=name, color=colour)
    above.set(xlabel="", ylabel=units or "value")
    above.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    below.set_ylabel(list(lines)[-1])
    return figure


def reads(result: Result, *, figure: "Figure | None" = None) -> "Figure":
    """A map of the matrix's chunks, by how often each was read. Beyond 512 chunks a side, a cell is a mean."""
    counts = checked(result).reads.map
    if not counts.size:
        raise ValueError("This result has no map of chunks, since its data was streamed in and not read from storage.")
    figure = panels.canvas(figure, 3.6, 7.5)
    ax = figure.subplots()
    drawn = ax.imshow(counts, aspect="auto", **_counting_colours(counts))
    for axis, length, name in zip((ax.yaxis, ax.xaxis), counts.shape, ("rows", "columns"), strict=True):
        axis.set_label_text(f"chunks along the {name}" + (f", in {MAP_SIDE} groups" if length == MAP_SIDE else ""))
        panels.whole_ticks(axis)
        axis.set_ticks(np.arange(1, length if length <= 64 else 0) - 0.5, minor=True)
    ax.grid(which="minor", color="white", linewidth=0.6)
    ax.tick_params(which="minor", length=0)
    panels.whole_ticks(figure.colorbar(drawn, ax=ax, label="times read").ax.yaxis)
    ax.set_title(f"Read: {result.reads}")
    return figure


def _counting_colours(counts: np.ndarray) -> dict[str, Any]:
    """One colour for each count, unless they are means."""
    from matplotlib.colors import LinearSegmentedColormap

    top, whole = max(1, int(np.ceil(counts.max()))), np.array_equal(counts, counts.round())
    colours = LinearSegmentedColormap.from_list("reads", ["#e0e0e0", "#2f6fb0"], top + 1 if whole else 256)
    return {"cmap": colours, "clim": (-0.5, top + 0.5) if whole else (0, top)}


def checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; give what a solver or `load` returned.")
    return result


def chosen_line(result: Result, views: dict[str, View], row: int | None, column: int | None) -> tuple[int, int]:
    """The axis (0 for a row) and the index of the line to show."""
    if row is not None and column is not None:
        raise ValueError(f"Give row={row} or column={column}, not both.")
    if row is not None:
        return 0, _index(row, result.shape[0], "row")
    if column is not None:
        return 1, _index(column, result.shape[1], "column")
    axis = int(richer_side(views) == "left")
    across = result.U if axis == 0 else None if result.Vt is None else result.Vt.T
    present = np.arange(result.shape[axis]) if across is None else np.flatnonzero(~np.isnan(across[:, 0]))
    return axis, int(present[len(present) // 2])


def _index(value: Any, length: int, name: str) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} {value!r} is not an integer; give one from 0 to {length - 1}.")
    if not -length <= value < length:
        raise ValueError(f"There is no {name} {value}; give one from 0 to {length - 1}.")
    return operator.index(value) % length


def _chosen(components: Any, result: Result) -> list[int]:
    if not isinstance(components, Iterable) or isinstance(components, str):
        count = USUAL_COMPONENTS if components is None else whole_number(components, "components")
        components = range(min(count, result.rank))
    chosen = [_index(number, result.rank, "component") for number in components]
    if not 0 < len(chosen) <= MOST_COMPONENTS:
        raise ValueError(f"{len(chosen)} components cannot be shown in one figure; choose 1 to {MOST_COMPONENTS}.")
    return chosen


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or share == 0 else f"{100 * share:.2g}%"

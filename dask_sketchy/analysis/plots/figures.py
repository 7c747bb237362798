"""The pictures that follow the source's own shape: a result's vectors, a frame, and the map of chunks."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import checked, checked_index, chosen_components, component_title
from dask_sketchy.analysis.plots.lines import rebuilt_line, stored_line
from dask_sketchy.analysis.plots.panels import Scale
from dask_sketchy.analysis.plots.views import Shape, Sides, View, caption, holding, place_in, richer_side, views_of
from dask_sketchy.engine.reads import MAP_SIDE
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.exact_error import matrix_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each side: the title of its vectors, and what one of their entries is.
_WORDS = {
    "left": ("Scores, scaled to unit length (left singular vectors)", "score"),
    "right": ("Loadings (right singular vectors)", "loading"),
}


def vectors(
    result: Result,
    side: str | None = None,
    components: int | Iterable[int] | None = None,
    *,
    shape: Shape = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Singular vectors in their own shapes: curves along one axis, images along two, a middle section along more.

    Several datasets are each drawn in their own shape, one below another.

    Parameters
    ----------
    side
        "left" for the columns of `U`, which are the scores scaled to unit length, or "right" for the rows of
        `Vt`, the loadings. By default, the side that makes images, or else the longer.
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
    chosen, (title, entry) = chosen_components(components, result), _WORDS[side]

    def draw(view: View, figure: "Figure | None") -> "Figure":
        titled = [(component_title(result, number), view.select(columns[:, number])) for number in chosen]
        figure = _images(figure, view, titled) if view.is_image else _curves(figure, view, titled, entry)
        figure.suptitle(view.titled(title))
        return figure

    return panels.stacked(figure, [partial(draw, view) for view in views[side]])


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


def _curves(figure: "Figure | None", view: View, titled: list[tuple[str, np.ndarray]], entry: str) -> "Figure":
    figure, axes = panels.grid(figure, len(titled), 2, view)
    for ax, (title, values) in zip(axes, titled, strict=True):
        panels.curve(ax, view.across, values.real, label="real")
        if np.iscomplexobj(values):
            panels.curve(ax, view.across, values.imag, label="imaginary")
        ax.set_title(title, fontsize="medium")
        ax.set_ylabel(entry)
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
    The source is taken through the result's view, and matched to it by its labels.
    """
    views = views_of(checked(result)._labels, shape)
    axis, index = chosen_line(result, views, row, column)
    along, other = (views["left"], views["right"]) if axis else (views["right"], views["left"])
    rebuilt = rebuilt_line(result, axis, index)
    stored = stored_line(matrix_of(source, result), axis, index)
    lines = {"data": stored, f"rank {result.rank}": rebuilt, "residual": stored - rebuilt}
    if np.iscomplexobj(rebuilt):
        lines = {f"|{name}|": np.abs(values) for name, values in lines.items()}
    name, place = f"{('row', 'column')[axis]} {index}", caption(place_in(other, index), 60)
    title = name.capitalize() + ("" if place == name else f" ({place})")

    def draw(view: View, figure: "Figure | None") -> "Figure":
        units = (holding(other, index) if axis else view).units
        shown = {name: view.select(values) for name, values in lines.items()}
        figure = (_frame_as_images if view.is_image else _frame_as_curves)(figure, view, shown, caption(units, 20))
        figure.suptitle(view.titled(title))
        return figure

    return panels.stacked(figure, [partial(draw, view) for view in along])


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


def chosen_line(result: Result, views: Sides, row: int | None, column: int | None) -> tuple[int, int]:
    """The axis (0 for a row) and the index of the line to show."""
    if row is not None and column is not None:
        raise ValueError(f"Give row={row} or column={column}, not both.")
    if row is not None:
        return 0, checked_index(row, result.shape[0], "row")
    if column is not None:
        return 1, checked_index(column, result.shape[1], "column")
    axis = int(richer_side(views) == "left")
    across = result.U if axis == 0 else None if result.Vt is None else result.Vt.T
    present = np.arange(result.shape[axis]) if across is None else np.flatnonzero(~np.isnan(across[:, 0]))
    return axis, int(present[len(present) // 2])

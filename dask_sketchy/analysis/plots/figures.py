"""The pictures that follow the source's own shape: a result's vectors, a frame, and the map of chunks."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import checked, checked_index, chosen_components, component_title
from dask_sketchy.analysis.plots.binning import binned
from dask_sketchy.analysis.plots.lines import rebuilt_line, stored_line
from dask_sketchy.analysis.plots.panels import Scale
from dask_sketchy.analysis.plots.views import Shape, Sides, View, caption, holding, place_in, richer_side, views_of
from dask_sketchy.engine.reads import MAP_SIDE
from dask_sketchy.results.lazy import BandReader
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.exact_error import matrix_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Titled = list[tuple[str, dict[str, np.ndarray]]]
"""Each vector's title, and what to draw of its real part and of any imaginary part."""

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
    """Draw singular vectors in their own shapes: as curves if they lie along one axis, and as images along two.

    With more axes, the image is a section through the middle of the others. Several datasets are drawn one below
    another. A curve of over 4,000 entries shows the least and the greatest value of each stretch, and an image of
    over 1,000 entries along a side shows the means of small boxes. The title then says so.

    Parameters
    ----------
    side
        "left" for the columns of `U`, which are the scores scaled to unit length, or "right" for the rows of
        `Vt`, the loadings. By default it is the side that makes images, or else the longer side.
    components
        How many to show, or a list of their numbers, counted from 0. The default is the first 6, and the limit is 64.
    shape
        The shape into which to fold each vector, if the source holds flattened images.
    """
    held = {"left": checked(result).U, "right": None if result.Vt is None else result.Vt.T}
    views = {name: view for name, view in views_of(result._labels, shape).items() if held[name] is not None}
    side = richer_side(views) if side is None else one_of(side, "side", ("left", "right"))
    if (columns := held[side]) is None:
        raise ValueError(f'This result has no {side} vectors; plot the other side, or run svd with vectors="both".')
    chosen, (title, entry) = chosen_components(components, result), _WORDS[side]

    parts = {"real": np.real, "imaginary": np.imag} if columns.dtype.kind == "c" else {"": np.real}
    runs = ((start, np.hstack([part(run[:, chosen]) for part in parts.values()])) for start, run in BandReader(columns))

    def draw(view: View, values: np.ndarray, figure: "Figure | None") -> "Figure":
        titled = [
            (component_title(result, number), dict(zip(parts, values[place :: len(chosen)], strict=True)))
            for place, number in enumerate(chosen)
        ]
        figure = _images(figure, view, titled) if view.is_image else _curves(figure, view, titled, entry)
        figure.suptitle(view.titled(title))
        return figure

    pictures = zip(views[side], binned(views[side], runs, len(chosen) * len(parts)), strict=True)
    return panels.stacked(figure, [partial(draw, *picture) for picture in pictures])


def _images(figure: "Figure | None", view: View, titled: Titled) -> "Figure":
    across = min(panels.images_across(view), 2 if len(titled[0][1]) == 2 or len(titled) == 4 else 3)
    each = [(title, name, parts) for title, parts in titled for name in parts]
    figure, axes = panels.grid(figure, len(each), across, view)
    for ax, (title, name, parts) in zip(axes, each, strict=True):
        panels.colour_bar(ax, panels.image(ax, view, parts[name], Scale.signed(*parts.values())))
        ax.set_title(f"{title}, {name}" if name else title, fontsize="medium")
    panels.label_edges(axes)
    return figure


def _curves(figure: "Figure | None", view: View, titled: Titled, entry: str) -> "Figure":
    figure, axes = panels.grid(figure, len(titled), 2, view)
    for ax, (title, parts) in zip(axes, titled, strict=True):
        for name, values in parts.items():
            panels.curve(ax, view.across, values, label=name)
        ax.set_title(title, fontsize="medium")
        ax.set_ylabel(entry)
    panels.label_edges(axes)
    if len(titled[0][1]) == 2:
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
    """Draw one `row` or `column` of the source beside its reconstruction and the residual, in the source's units.

    By default it is the middle row or column, whichever makes an image or else is longer. Only the chunks that hold
    it are read. It is folded into `shape` and binned as in `vectors`. Complex values are shown by their magnitude.
    The selections and other steps of the fit are applied to the source, which is then matched by its labels.
    """
    views = views_of(checked(result)._labels, shape)
    axis, index = chosen_line(result, views, row, column)
    along, other = (views["left"], views["right"]) if axis else (views["right"], views["left"])
    rebuilt, matrix = rebuilt_line(result, axis, index), matrix_of(source, result)
    names = ["data", f"rank {result.rank}", "residual"]
    if is_complex := "c" in (rebuilt(slice(0)).dtype.kind, matrix.dtype.kind):
        names = [f"|{name}|" for name in names]

    def runs() -> Iterator[tuple[int, np.ndarray]]:
        for start, stored in stored_line(matrix, axis, index):
            model = rebuilt(slice(start, start + len(stored)))
            values = np.column_stack([stored, model, stored - model])
            yield start, np.abs(values) if is_complex else values

    name, place = f"{('row', 'column')[axis]} {index}", caption(place_in(other, index), 60)
    title = name.capitalize() + ("" if place == name else f" ({place})")

    def draw(view: View, values: np.ndarray, figure: "Figure | None") -> "Figure":
        units = (holding(other, index) if axis else view).units
        shown = dict(zip(names, values, strict=True))
        figure = (_frame_as_images if view.is_image else _frame_as_curves)(figure, view, shown, caption(units, 20))
        figure.suptitle(view.titled(title))
        return figure

    return panels.stacked(figure, [partial(draw, *pair) for pair in zip(along, binned(along, runs(), 3), strict=True)])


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
    """Draw a map of how often each chunk was read. With over 512 chunks along a side, a cell is a mean of several."""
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
    return axis, result.shape[axis] // 2 if across is None else _middle_of_present(BandReader(across))


def _middle_of_present(vectors: BandReader) -> int:
    starts, counts = zip(*((start, int((~np.isnan(run[:, 0])).sum())) for start, run in vectors), strict=True)
    before, middle = np.cumsum((0, *counts)), sum(counts) // 2
    run = int(np.searchsorted(before, middle, "right")) - 1
    lines = slice(starts[run], starts[run + 1] if run + 1 < len(starts) else None)
    return starts[run] + int(np.flatnonzero(~np.isnan(vectors[lines][:, 0]))[middle - before[run]])

"""The picture of the columns that count most in each component, by name."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import (
    check_coordinate,
    checked,
    chosen_components,
    component_title,
    labels_at,
)
from dask_sketchy.analysis.plots.views import caption, holding, place_in, views_of
from dask_sketchy.results.lazy import BandReader
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import whole_number
from dask_sketchy.solvers.matching import side_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS = 100


def loadings(
    result: Result,
    components: int | Iterable[int] | None = None,
    *,
    top: int = 10,
    names: str | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw the `top` largest entries of each right vector, as bars that carry their columns' names.

    `components` is as in `vectors`. `names` is the coordinate that names the columns, such as one of gene symbols.
    By default it is the coordinate of their axis. Complex loadings are shown by their magnitude.
    """
    if (Vt := checked(result).Vt) is None:
        raise ValueError('This result has no right vectors, and so no loadings; run svd with vectors="both".')
    if whole_number(top, "top") > MOST_BARS:
        raise ValueError(f"top={top} is more bars than a panel can show; give 1 to {MOST_BARS}.")
    chosen, views = chosen_components(components, result), views_of(result._labels)["right"]
    parts = [side_of(part) for part in result._labels.parts]
    if names is not None:
        check_coordinate(names, "names", "columns", parts)

    def text(column: int) -> str:
        if names is None:
            return place_in(views, column, bare=True)
        view, part = next(pair for pair in zip(views, parts, strict=True) if pair[0] is holding(views, column))
        return labels_at(names, part, np.array([column - view.start]))[0]

    largest, values = _largest(BandReader(Vt.T), chosen, top)
    texts = {j: caption(text(j), 40) for j in set(largest.ravel().tolist())}
    fitting = 3 if max(map(len, texts.values())) <= 20 else 2
    top, across = largest.shape[1], min(len(chosen), 2 if len(chosen) == 4 else fitting)
    down = -(-len(chosen) // across)
    figure = panels.canvas(figure, down * (0.19 * top + 0.75) + 0.5, max(5, panels.WIDTH * across / fitting))
    for place, (number, columns) in enumerate(zip(chosen, largest, strict=True)):
        ax, lengths = figure.add_subplot(down, across, place + 1), values[place]
        ax.barh(range(top), lengths, color=np.where(lengths < 0, "C0", "C3"))
        ax.set_yticks(range(top), [texts[j] for j in columns], fontsize="small")
        ax.set_ylim(top - 0.4, -0.6)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.locator_params("x", nbins=3)
        ax.set_title(component_title(result, number), fontsize="medium")
        if place + across >= len(chosen):
            ax.set_xlabel("|loading|" if Vt.dtype.kind == "c" else "loading")
    figure.suptitle("Largest loadings")
    return figure


def _largest(V: BandReader, chosen: list[int], top: int) -> tuple[np.ndarray, np.ndarray]:
    """For each chosen component, the columns of its largest entries and their values. A tie goes to the first."""
    columns, values = np.empty((len(chosen), 0), int), np.empty((len(chosen), 0))
    for start, run in V:
        new = np.abs(run[:, chosen].T) if run.dtype.kind == "c" else run[:, chosen].T
        least = np.abs(values[:, -1:]) if values.shape[1] == top else -1
        rivals = np.flatnonzero((np.abs(new) > least).any(axis=0))  # NaN is never one
        columns = np.hstack([columns, np.tile(start + rivals, (len(chosen), 1))])
        values = np.hstack([values, new[:, rivals]])
        order = np.argsort(-np.abs(values), kind="stable")[:, :top]
        columns, values = (np.take_along_axis(held, order, 1) for held in (columns, values))
    return columns, values

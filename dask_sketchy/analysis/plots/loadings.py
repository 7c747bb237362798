"""The picture of the columns that count most in each component, by name."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import checked, chosen_components, component_title, coordinate_named
from dask_sketchy.analysis.plots.views import caption, place_in, views_of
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
    """The `top` entries of each right vector by size, as bars with their columns' names.

    `components` is as in `vectors`. `names` is the coordinate of the columns to name them by, such as gene symbols;
    by default it is that of their axis. Of complex loadings, the magnitude is shown.
    """
    if (Vt := checked(result).Vt) is None:
        raise ValueError('This result has no right vectors, and so no loadings; run svd with vectors="both".')
    if whole_number(top, "top") > MOST_BARS:
        raise ValueError(f"top={top} is more bars than a panel can show; give 1 to {MOST_BARS}.")
    chosen, views = chosen_components(components, result), views_of(result._labels)["right"]
    parts = [side_of(part) for part in result._labels.parts]
    words = None if names is None else coordinate_named(names, "names", "columns", parts).values
    present = np.flatnonzero(~np.isnan(Vt[0]))
    values = np.abs(Vt[chosen]) if np.iscomplexobj(Vt) else Vt[chosen]
    largest = present[np.argsort(-np.abs(values[:, present]), kind="stable")[:, :top]]
    texts = {j: caption(place_in(views, int(j), bare=True) if words is None else words[j], 40) for j in largest.flat}
    fitting = 3 if max(map(len, texts.values())) <= 20 else 2
    top, across = largest.shape[1], min(len(chosen), 2 if len(chosen) == 4 else fitting)
    down = -(-len(chosen) // across)
    figure = panels.canvas(figure, down * (0.19 * top + 0.75) + 0.5, max(5, panels.WIDTH * across / fitting))
    for place, (number, columns) in enumerate(zip(chosen, largest, strict=True)):
        ax, lengths = figure.add_subplot(down, across, place + 1), values[place, columns]
        ax.barh(range(top), lengths, color=np.where(lengths < 0, "C0", "C3"))
        ax.set_yticks(range(top), [texts[j] for j in columns], fontsize="small")
        ax.set_ylim(top - 0.4, -0.6)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.locator_params("x", nbins=3)
        ax.set_title(component_title(result, number), fontsize="medium")
        if place + across >= len(chosen):
            ax.set_xlabel("|loading|" if np.iscomplexobj(Vt) else "loading")
    figure.suptitle("Largest loadings")
    return figure

"""The picture of the singular values: their sizes, the scree curve, and how sure each component is."""

from typing import TYPE_CHECKING

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import checked
from dask_sketchy.analysis.plots.views import Axis
from dask_sketchy.analysis.scree import Scree
from dask_sketchy.results.result import Result
from dask_sketchy.results.summary import shared_quantity, tolerance
from dask_sketchy.solvers.arguments import positive_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def spectrum(result: Result | Scree, *, north: bool | float = False, figure: "Figure | None" = None) -> "Figure":
    """Draw the singular values, the scree curve (the error at each rank), and any error figures of the components.

    Given what `scree` returned, it marks the knee. A red bar rises from each value to the estimate of the true one.

    `north` adds the sampling error of North and others (1982): with N independent samples, each s² is uncertain by
    √(2/N) of itself, and components whose bars overlap may be mixed. True counts every row as a sample. Give N
    instead where the rows are correlated, or are not the samples.
    """
    knee = result.knee if isinstance(result, Scree) else None
    result = checked(result.result if isinstance(result, Scree) else result)
    samples = _samples(north, result)
    errors = np.cumsum([result.error, *result.explained_variance_ratio[:0:-1]])[::-1]
    figure = panels.canvas(figure, 3.4)
    left, middle, *right = figure.subplots(1, 2 if result.value_errors is None else 3)
    _falling(left, Axis.counting("component", result.rank), result.s)
    _error_bars(left, result, samples)
    _falling(middle, Axis.counting("rank", result.rank + 1), np.append(1, errors))
    left.set(title="Spectrum", ylabel="singular value")
    middle.set_title("Scree curve" + ("" if result.error_is_exact else " (estimated)"))
    middle.set_ylabel(f"share of the {shared_quantity(result)} left")
    if knee is not None:
        middle.axvline(knee, color="C1", linestyle="--", linewidth=1, label=f"knee at rank {knee}")
        middle.legend(fontsize="small")
    if right:
        _error_figures(right[0], result)
    return figure


def _samples(north: bool | float, result: Result) -> float | None:
    if isinstance(north, bool | np.bool_):
        return result._rows_present if north else None
    return positive_number(north, "north")


def _falling(ax: "Axes", axis: Axis, values: np.ndarray) -> None:
    """Draw falling values, on a log scale if they span a factor of ten. Zeros cannot be shown on that scale."""
    positive = values[values > 0]
    panels.curve(ax, axis, values)
    if len(positive) and positive.max() > 10 * positive.min():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(0, 1.05 * float(values.max()) or 1)
    ax.set_xlim(-0.5 - len(axis) / 100, len(axis) * 1.01 - 0.5)


def _error_bars(ax: "Axes", result: Result, samples: float | None) -> None:
    s, numbers = result.s.astype(np.float64), np.arange(result.rank)
    highest = s
    if samples is not None:
        spread = np.sqrt(2 / samples)
        # A bar that reached zero would vanish from a log scale.
        lowest, highest = s * np.sqrt(max(1 - spread, 1e-4)), s * np.sqrt(1 + spread)
        label = f"sampling error, N = {samples:g}"
        ax.vlines(numbers, lowest, highest, color="0.7", linewidth=min(4, 80 / result.rank), label=label, zorder=1)
    if result.value_errors is not None:
        true = s / (1 - result.value_errors.clip(max=0.9))  # a projection's values can only be too low
        ax.vlines(numbers, s, true, color="C3", linewidth=1.5, label="estimated error")
        highest = np.maximum(highest, true)
    if ax.collections:
        ax.set_ylim(top=max(ax.get_ylim()[1], 1.05 * float(highest.max())))
        ax.legend(fontsize="small")


def _error_figures(ax: "Axes", result: Result) -> None:
    """Most error figures are far too small to see as bars, so they get a panel with a log scale."""
    axis, tol = Axis.counting("component", result.rank), tolerance(result)
    kinds = ("value (relative)", result.value_errors, "C3"), ("vector (sine of angle)", result.vector_errors, "C0")
    for label, errors, colour in kinds:
        if errors is not None:
            ax.scatter(axis.positions, np.where(errors > 0, errors, np.nan), s=10, label=label, color=colour)
    limit = f"tol = {tol:g}, for values"
    ax.hlines(tol, -0.5, result.rank - 0.5, color="C3", linestyle="--", linewidth=1, label=limit)
    ax.set_yscale("log")
    ax.grid(alpha=0.25)
    panels.label_axis(ax.xaxis, axis)
    ax.set(title="Error figures" + ("" if result.converged else ": not converged"), ylabel="estimated error")
    ax.legend(fontsize="small")

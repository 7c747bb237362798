"""The picture of the rows: one score against another, coloured by a label."""

import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import checked, chosen_components, component_title, coordinate_named
from dask_sketchy.analysis.plots.views import Axis, caption, is_text
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.matching import positions, side_of
from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.formats.paths import natural_key
from dask_sketchy.storage.source import Coordinate

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.figure import Figure

MOST_CLASSES = 18  # the colours that can be told apart; rarer classes are grey
MOST_DOTS = 20_000
_CELLS = 400  # along each side of the picture, so that a cell is smaller than a dot


def scores(
    result: Result, components: Iterable[int] = (0, 1), *, color: Any = None, figure: "Figure | None" = None
) -> "Figure":
    """Each row's score on one component against its score on another. Of complex scores, the real part is shown.

    Parameters
    ----------
    components
        Which two, counted from 0.
    color
        The name of a coordinate of the rows, such as a cell type, or one label or number for each row. A DataArray
        or a pandas Series is matched by its labels.
    """
    if (U := checked(result).U) is None:
        raise ValueError('This result has no left vectors, and so no scores; run svd with vectors="both".')
    if len(pair := chosen_components(components, result)) != 2:
        raise ValueError(f"components={components!r} is not a pair; give two, such as (0, 1).")
    points = (U[:, pair] * result.s[pair]).real
    if result.row_weights is not None:  # a row's weight is no part of its score
        points = points / np.where(result.row_weights == 0, np.nan, result.row_weights)[:, None]
    name, labels = _row_labels(result, color)
    shown = _visible(points)
    figure = panels.canvas(figure, 5.2, 6 if labels is None else 8)
    ax = figure.subplots()
    style: dict[str, Any] = {"s": float(np.clip(2e4 / max(len(shown), 1), 3, 25)), "linewidths": 0, "rasterized": True}
    if labels is None:
        ax.scatter(points[shown, 0], points[shown, 1], **style)
    elif _are_classes(labels):
        _by_class(ax, points, shown, name, labels.values, style)
    else:
        _by_number(ax, points, shown, name, labels, style)
    across, up = (f"score on {component_title(result, number)}" for number in pair)
    ax.set(title="Scores" + ", real part" * np.iscomplexobj(U), xlabel=across, ylabel=up)
    return figure


def likely_color(result: Result) -> str | None:
    """The first coordinate of the rows that sorts them into a few named classes."""
    for name, coord in _rows(result).coords.items():
        if is_text(coord) and 1 < len(set(coord.values.ravel().tolist())) <= min(40, coord.values.size // 2):
            return name
    return None


def _rows(result: Result) -> Axes:
    return side_of(result._labels, result._labels.rows, "the result")


def _row_labels(result: Result, color: Any) -> tuple[str, Coordinate | None]:
    """What to call the colours, and a flat coordinate with one value for each row."""
    if color is None:
        return "", None
    rows = _rows(result)
    if isinstance(color, str):
        return color, coordinate_named(color, "color", "rows", [rows])
    values = color if np.ma.isMaskedArray(color) else np.asarray(color)
    if (given := _labels_of(color, rows)) is not None:
        try:
            values = values.ravel()[positions(given, rows, broadcast=True)]
        except ValueError as error:
            raise ValueError(f"{error} Give colours with the labels of the rows, or a NumPy array.") from None
    elif values.shape not in (rows.shape, result.shape[:1]):
        raise ValueError(f"color has shape {values.shape}; give one value for each of the {result.shape[0]} rows.")
    return str(getattr(color, "name", None) or ""), Coordinate(("row",), values.ravel())


def _labels_of(color: Any, rows: Axes) -> Axes | None:
    """None if the colours or the rows have no labels, so that they go by position."""
    if not rows.dims or not rows.coords:
        return None
    if (pandas := sys.modules.get("pandas")) and isinstance(color, pandas.Series):
        if isinstance(color.index, pandas.RangeIndex) or color.index.nlevels > 1:
            return None
        name = color.index.name if color.index.name in rows.coords else rows.dims[0]
        color = pandas.Series(0, color.index.rename(name)).to_xarray()
    if not hasattr(color, "coords"):
        return None
    from dask_sketchy.storage.formats.labelled import labelled_source  # it needs xarray, which is optional

    return side_of(Axes.of(labelled_source(color.copy(data=np.zeros(color.shape)))), name="color")


def _visible(points: np.ndarray) -> np.ndarray:
    """The rows to draw, shuffled so that no class hides another. Of many dots that coincide, one is enough."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(points).all(axis=1)))
    if len(rows) <= MOST_DOTS:
        return rows
    chosen = points[rows]
    cells = ((chosen - chosen.min(axis=0)) / (np.ptp(chosen, axis=0) + np.finfo(chosen.dtype).tiny) * _CELLS).astype(
        int
    )
    return rows[np.sort(np.unique(cells @ [_CELLS + 1, 1], return_index=True)[1])]


def _are_classes(labels: Coordinate) -> bool:
    """Text is, and so are a few whole numbers that count no unit, such as the numbers of clusters."""
    if labels.values.dtype.kind in "iu" and "units" not in labels.attrs:
        return len(np.unique(labels.values)) <= MOST_CLASSES
    return labels.values.dtype.kind not in "iufM"


def _by_class(
    ax: "Panel", points: np.ndarray, shown: np.ndarray, name: str, values: np.ndarray, style: dict[str, Any]
) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import to_rgba
    from matplotlib.lines import Line2D

    words = ["" if value is None else str(value) for value in values.tolist()]
    counts = Counter(word for word in words if word not in ("", "nan", "<NA>"))
    classes = sorted((word for word, _ in counts.most_common(MOST_CLASSES)), key=natural_key)
    strong_first = [shade for shade in (*range(0, 20, 2), *range(1, 20, 2)) if shade not in (14, 15)]  # not its greys
    colours: dict[str, Any] = dict(zip(classes, map(colormaps["tab20"], strong_first), strict=False))
    grey = to_rgba(panels.MISSING)
    ax.scatter(
        points[shown, 0],
        points[shown, 1],
        c=np.array([colours.get(words[row], grey) for row in shown]).reshape(-1, 4),
        **style,
    )
    entries = [(caption(word), colour) for word, colour in colours.items()]
    if sum(counts[word] for word in classes) < len(words):
        entries.append(("others" if len(counts) > len(classes) else "no label", grey))
    dots = [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    ax.legend(dots, [text for text, _ in entries], title=caption(name), frameon=False, fontsize="small", **place)


def _by_number(
    ax: "Panel", points: np.ndarray, shown: np.ndarray, name: str, labels: Coordinate, style: dict[str, Any]
) -> None:
    from matplotlib import colormaps, dates

    known = np.unique(np.ma.compressed(np.ma.masked_invalid(labels.values)))
    if labels.values.dtype.kind == "M":
        axis = Axis(name, caption(name), known)
    else:
        axis = Axis.of(name, len(known), replace(labels, values=known))
    places = dates.date2num(axis.positions) if axis.positions.dtype.kind == "M" else axis.positions
    missing = np.ma.getmaskarray(np.ma.masked_invalid(labels.values[shown]))
    numbers = np.append(places, np.nan)[np.where(missing, -1, known.searchsorted(np.ma.getdata(labels.values[shown])))]
    colours = colormaps["viridis"].with_extremes(bad=panels.MISSING)
    drawn = ax.scatter(points[shown, 0], points[shown, 1], c=numbers, cmap=colours, plotnonfinite=True, **style)
    panels.label_axis(ax.figure.colorbar(drawn, ax=ax).ax.yaxis, axis)

"""The picture of the rows: one score against another, coloured by a label."""

import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.analysis.plots import panels
from dask_sketchy.analysis.plots.arguments import (
    check_coordinate,
    checked,
    chosen_components,
    component_title,
    labels_at,
)
from dask_sketchy.analysis.plots.views import Axis, caption, is_text
from dask_sketchy.results.lazy import BandReader, by_bands, unread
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
_MOST_COUNTED = 10**5
_CELLS = 400  # along each side of the picture, so that a cell is smaller than a dot


def scores(
    result: Result, components: Iterable[int] = (0, 1), *, color: Any = None, figure: "Figure | None" = None
) -> "Figure":
    """Draw each row's score on one component against its score on another. Complex scores show their real part.

    With over 20,000 rows, dots that would lie under others are left out, and the title says so.

    Parameters
    ----------
    components
        The numbers of the two components, counted from 0.
    color
        The name of a coordinate of the rows, such as a cell type, or one label or number for each row. A DataArray
        or a pandas Series is matched by its labels.
    """
    if (U := checked(result).U) is None:
        raise ValueError('This result has no left vectors, and so no scores; run svd with vectors="both".')
    if len(pair := chosen_components(components, result)) != 2:
        raise ValueError(f"components={components!r} is not a pair; give two, such as (0, 1).")
    name, colours = _row_labels(result, color)
    rows, points, total = _visible(BandReader(by_bands(_unweighted, U[:, pair] * result.s[pair], result.row_weights)))
    figure = panels.canvas(figure, 5.2, 6 if colours is None else 8)
    ax = figure.subplots()
    style: dict[str, Any] = {"s": float(np.clip(2e4 / max(len(rows), 1), 3, 25)), "linewidths": 0, "rasterized": True}
    if colours is None:
        ax.scatter(points[:, 0], points[:, 1], **style)
    else:
        labels = labels_at(name, _rows(result), rows) if isinstance(color, str) else colours.values[rows]
        if _are_classes(colours):
            _by_class(ax, points, name, labels, unread(colours) if len(rows) < total else labels, style)
        else:
            _by_number(ax, points, name, Coordinate(("row",), labels, colours.attrs), style)
    across, up = (f"score on {component_title(result, number)}" for number in pair)
    hidden = f"\n{len(rows):,} dots stand for {total:,} rows." * (len(rows) < total)
    ax.set(title="Scores" + ", real part" * (U.dtype.kind == "c") + hidden, xlabel=across, ylabel=up)
    return figure


def _unweighted(scores: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """A row's weight is no part of its score."""
    return scores.real if weights is None else scores.real / np.where(weights == 0, np.nan, weights)[:, None]


def likely_color(result: Result) -> str | None:
    """The first coordinate of the rows that sorts them into a few named classes."""
    for name, coord in _rows(result).coords.items():
        if is_text(coord) and 1 < _distinct(coord, most := min(40, unread(coord).size // 2)) <= most:
            return name
    return None


def _distinct(coord: Coordinate, most: int) -> int:
    """How many different values a coordinate has. Counting stops once there are more than `most`."""
    found: set[Any] = set()
    for _, run in BandReader(unread(coord)):
        found.update(np.ma.compressed(run).tolist())
        if len(found) > most:
            break
    return len(found)


def _rows(result: Result) -> Axes:
    return side_of(result._labels, result._labels.rows, "the result")


def _row_labels(result: Result, color: Any) -> tuple[str, Coordinate | None]:
    """What to call the colours, and their labels: a coordinate of the rows, or one value for each row."""
    if color is None:
        return "", None
    rows = _rows(result)
    if isinstance(color, str):
        check_coordinate(color, "color", "rows", [rows])
        return color, rows.coords[color]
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
    """The colours' own labels. It is None if they or the rows have none, and they are then matched by position."""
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


def _visible(points: BandReader) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows to draw, their points, and how many rows have a point.

    They are shuffled, so that no class hides another. Where there are many, one row at random stands for all those in
    its cell of a fine grid, so every outlier is kept.
    """
    total, low, high = 0, np.full(2, np.inf), np.full(2, -np.inf)
    for _, run in points:
        x, y = run[np.isfinite(run[:, 0] + run[:, 1])].T
        total += len(x)
        low = np.minimum(low, [x.min(initial=np.inf), y.min(initial=np.inf)])
        high = np.maximum(high, [x.max(initial=-np.inf), y.max(initial=-np.inf)])
    places = total if total <= MOST_DOTS else (_CELLS + 1) ** 2
    random, seen = np.random.default_rng(0), 0
    lots, rows, kept = np.full(places, np.inf), np.zeros(places, int), np.zeros((places, 2))
    for start, run in points:
        lines = np.flatnonzero(np.isfinite(run[:, 0] + run[:, 1]))
        cells, drawn, seen = seen + np.arange(len(lines)), random.random(len(lines)), seen + len(lines)
        if total > MOST_DOTS:
            cells = ((run[lines] - low) / (high - low + np.finfo(float).tiny) * _CELLS).astype(int) @ [_CELLS + 1, 1]
        np.minimum.at(lots, cells, drawn)
        won = drawn == lots[cells]
        rows[cells[won]], kept[cells[won]] = start + lines[won], run[lines[won]]
    order = np.argsort(lots)[: np.isfinite(lots).sum()]
    return rows[order], kept[order], total


def _are_classes(labels: Coordinate) -> bool:
    """Text labels are classes. So are a few whole numbers that have no units, such as the numbers of clusters."""
    if (kind := unread(labels).dtype.kind) in "iu" and "units" not in labels.attrs:
        return _distinct(labels, MOST_CLASSES) <= MOST_CLASSES
    return kind not in "iufM"


def _words(labels: np.ndarray) -> list[str]:
    """Each label as text, which is empty for a missing one."""
    words = ("" if value is None else str(value) for value in labels.ravel().tolist())
    return ["" if word in ("nan", "<NA>") else word for word in words]


def _counted(labels: Any) -> Counter[str]:
    """How often each label occurs. To bound the memory, rare ones are forgotten when there are very many."""
    counts: Counter[str] = Counter()
    for _, run in BandReader(labels):
        counts.update(_words(run))
        if len(counts) > _MOST_COUNTED:
            counts = Counter(dict(counts.most_common(_MOST_COUNTED // 10)))
    return counts


def _by_class(
    ax: "Panel", points: np.ndarray, name: str, labels: np.ndarray, every: Any, style: dict[str, Any]
) -> None:
    """`labels` are those of the points. The classes are the commonest among `every` row's."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgba
    from matplotlib.lines import Line2D

    counts = _counted(every)
    unlabelled = counts.pop("", 0)
    classes = sorted((word for word, _ in counts.most_common(MOST_CLASSES)), key=natural_key)
    strong_first = [shade for shade in (*range(0, 20, 2), *range(1, 20, 2)) if shade not in (14, 15)]  # not its greys
    colours: dict[str, Any] = dict(zip(classes, map(colormaps["tab20"], strong_first), strict=False))
    grey = to_rgba(panels.MISSING)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        c=np.array([colours.get(word, grey) for word in _words(labels)]).reshape(-1, 4),
        **style,
    )
    entries = [(caption(word), colour) for word, colour in colours.items()]
    if unlabelled or len(counts) > len(classes):
        entries.append(("others" if len(counts) > len(classes) else "no label", grey))
    dots = [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    legend = ax.legend(dots, [" "] * len(dots), title=caption(name), frameon=False, fontsize="small", **place)
    for shown, (text, _) in zip(legend.get_texts(), entries, strict=True):
        shown.set_text(text)  # Before 3.10, Matplotlib's legend drops any label that starts with an underscore.


def _by_number(ax: "Panel", points: np.ndarray, name: str, labels: Coordinate, style: dict[str, Any]) -> None:
    from matplotlib import colormaps, dates

    known = np.unique(np.ma.compressed(np.ma.masked_invalid(labels.values)))
    if labels.values.dtype.kind == "M":
        axis = Axis(name, caption(name), len(known), known)
    else:
        axis = Axis.of(name, len(known), replace(labels, values=known))
    places = dates.date2num(axis.positions) if axis.positions.dtype.kind == "M" else axis.positions
    missing = np.ma.getmaskarray(np.ma.masked_invalid(labels.values))
    numbers = np.append(places, np.nan)[np.where(missing, -1, known.searchsorted(np.ma.getdata(labels.values)))]
    colours = colormaps["viridis"].with_extremes(bad=panels.MISSING)
    drawn = ax.scatter(points[:, 0], points[:, 1], c=numbers, cmap=colours, plotnonfinite=True, **style)
    panels.label_axis(ax.figure.colorbar(drawn, ax=ax).ax.yaxis, axis)

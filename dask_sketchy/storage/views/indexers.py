"""From what the user gives `isel` and `sel` to positions along an axis. xarray looks up the labels."""

import difflib
import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dask_sketchy.errors import require, warn
from dask_sketchy.storage.axes import Axes, decoded
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.storage.views.base import digest_of
from dask_sketchy.storage.views.gather import Positions, compact
from dask_sketchy.storage.views.masks import mask_along
from dask_sketchy.storage.views.wording import listed
from dask_sketchy.text import printable

MOST_RECORDED = 1000  # a longer list is recorded by its digest


def axis_of(axes: Axes, key: str, *, by_label: bool) -> str | None:
    """The axis that a key selects along. A label may also be that of any coordinate along one axis."""
    if key in (axes.dims or ()):
        return key
    coord = axes.coords.get(key) if by_label else None
    return coord.dims[0] if coord and len(coord.dims) == 1 else None


def unknown_axis(key: str, name: str, each: Iterable[Axes]) -> ValueError:
    lengths = {dim: n for axes in each for dim, n in zip(axes.dims or (), axes.shape, strict=True)}
    near = difflib.get_close_matches(str(key).lower(), lowered := {dim.lower(): dim for dim in lengths}, 1)
    guess = f" Did you mean {lowered[near[0]]!r}?" if near else " Select along one of those."
    known = listed(f"{dim} ({n})" for dim, n in lengths.items())
    return ValueError(printable(f"{name} has no dimension {key!r}; its dimensions are {known}.{guess}"))


def by_position(axes: Axes, dim: str, indexer: Any) -> int | Positions:
    length = axes.length_of(dim)
    exists = f"{dim!r} of {axes.name} has {length} positions, 0 to {length - 1}"
    remedy = "Give whole numbers, a slice of them or a boolean mask; to select by label, use sel."
    if isinstance(indexer, slice):
        try:
            span = range(length)[indexer]
        except (TypeError, ValueError) as error:
            raise type(error)(printable(f"{indexer} is no slice of positions: {exists}. {remedy}")) from None
        found: Positions = span if span.step == 1 else np.arange(span.start, span.stop, span.step)
    elif (values := _flat(dim, indexer)).dtype.kind == "b" and values.ndim:
        found = np.flatnonzero(mask_along(axes.along_dims((dim,)), indexer, f"The mask for {dim!r}"))
    elif values.size and values.dtype.kind not in "iu":
        raise TypeError(printable(f"{_shown(indexer)} is no position: {exists}. {remedy}"))
    elif len(outside := values[(values < -length) | (values >= length)]):
        raise IndexError(printable(f"Position {outside[0]} is out of range: {exists}. Choose among those."))
    elif not values.ndim:
        return operator.index(values) % length
    else:
        found = values.astype(np.int64) % length
    if not len(found):
        raise ValueError(printable(f"{_shown(indexer)} selects nothing: {exists}. Select at least one."))
    return compact(found)


def by_label(axes: Axes, key: str, indexer: Any, options: dict[str, Any]) -> int | Positions:
    """As in xarray, an axis that has no coordinate is selected by position."""
    dim = axis_of(axes, key, by_label=True)
    assert dim is not None
    values = None if isinstance(indexer, slice) else _flat(dim, indexer)
    is_mask = values is not None and values.ndim and values.dtype.kind == "b"
    if is_mask or (key not in axes.coords and not options):
        return by_position(axes, dim, indexer)
    if key not in axes.coords:
        raise ValueError(printable(f"{key!r} of {axes.name} has no coordinate; leave out method and tolerance."))
    xr = require("xarray", "formats", "Selecting by label")
    labels = decoded(axes.coords[key])
    numbered = xr.DataArray(np.arange(len(labels)), {"label": labels.values}, "label")
    ends = [indexer.start, indexer.stop] if values is None else values.ravel()[:1].tolist()
    if labels.dtype.kind in "iuf" and any(isinstance(end, str) for end in ends):  # pandas would compare them as text
        problem = f"{_shown(indexer)} is text, but the labels are numbers"
        raise ValueError(_with_labels(problem, axes, key, numbered, indexer))
    try:
        found = numbered.sel(label=indexer.values if hasattr(indexer, "dims") else indexer, **options).values
    except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        problem = _absent(numbered, indexer, options) or f"{_shown(indexer)} cannot be looked up ({error})"
        raise ValueError(_with_labels(problem, axes, key, numbered, indexer)) from None
    if not found.size:
        raise ValueError(_with_labels(f"{_shown(indexer)} selects nothing", axes, key, numbered, indexer))
    if values is None and indexer.step is None and _is_longitude(key, axes.coords[key]):
        _warn_of_other_turns(axes, key, labels.values, found, indexer)
    return compact(found.astype(np.int64)) if found.ndim else int(found)


def _is_longitude(key: str, coord: Coordinate) -> bool:
    units = str(coord.attrs.get("units", "")).lower()
    named = key.lower() in ("lon", "longitude") and units in ("", "degree", "degrees")
    return coord.values.dtype.kind in "iuf" and bool(named or re.fullmatch(r"degrees?[_ ]?e(ast)?", units))


def _warn_of_other_turns(axes: Axes, key: str, labels: np.ndarray, found: np.ndarray, span: slice) -> None:
    """A range does not wrap round, so -80:30 misses the longitudes that a file calls 280 to 360."""
    if span.start is None or span.stop is None:
        return
    west, east = sorted((float(span.start), float(span.stop)))
    turned = np.round((labels.astype(np.float64) - west) % 360, 3)
    if missed := len(np.setdiff1d(turned[turned <= east - west], turned[found])):
        warn(
            printable(
                f"{_shown(span)} keeps only the longitudes {labels[found[0]]:g} to {labels[found[-1]]:g}, because "
                f"{key!r} of {axes.name} runs from {labels[0]:g} to {labels[-1]:g}. Another {missed} lie in that part "
                "of the globe. Give the range in the file's own numbers or, if it crosses their end, use a mask."
            )
        )


def recorded(indexer: Any) -> Any:
    """An indexer in plain JSON types."""
    if isinstance(indexer, slice):
        return {
            "slice": [None if end is None else recorded(end) for end in (indexer.start, indexer.stop, indexer.step)]
        }
    values = np.asarray(indexer)
    if values.ndim and (values.dtype.kind == "b" or values.size > MOST_RECORDED):
        count = values.sum() if values.dtype.kind == "b" else values.size
        return {"digest": digest_of(values.astype(str) if values.dtype.kind in "OT" else values), "count": int(count)}
    if values.ndim:
        return [recorded(value) for value in values]
    if values.dtype.kind == "M":  # as text, a date without its time would stand for the whole day
        return str(values[()] if values != values.astype("M8[s]") else values.astype("M8[s]")[()])
    if values.dtype.kind == "m":
        return str(values[()])
    value = values.item()
    if isinstance(value, int | str) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, float):
        return {"float": str(value)}  # JSON has no infinity
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def _flat(dim: str, indexer: Any) -> np.ndarray:
    values = np.asarray(indexer)
    if values.ndim > 1 or tuple(getattr(indexer, "dims", ())) not in ((), (dim,)):
        raise ValueError(
            printable(f"The selection for {dim!r} must lie along that axis alone. ")
            + "Give a flat list or, to keep scattered points, use `where`."
        )
    return values


def _absent(numbered: Any, indexer: Any, options: dict[str, Any]) -> str | None:
    """Names the first label that is not found, if the indexer is a label or a list of them."""
    if isinstance(indexer, slice) or options:
        return None
    for label in np.atleast_1d(np.asarray(indexer)):
        try:
            numbered.sel(label=label)
        except (KeyError, TypeError, ValueError):
            return f"{_shown(label)} is not found"
    return None


def _with_labels(problem: str, axes: Axes, key: str, numbered: Any, indexer: Any) -> str:
    index = numbered.indexes["label"]
    is_text, is_number = isinstance(index[0], str), index.dtype.kind in "iuf"
    if is_text:
        wanted = [] if isinstance(indexer, slice) else [str(x) for x in np.ravel(indexer) if x not in index][:1]
        near = [label for text in wanted for label in difflib.get_close_matches(text, map(str, index[:100_000]))]
        exists, remedy = (
            f"the labels {listed(dict.fromkeys([*near, *index.unique()[:20]]), len(set(index)))}",
            "Choose among those.",
        )
    else:
        exists = f"{len(index)} labels from {index[0]} to {index[-1]}"
        if not isinstance(indexer, slice):
            remedy = 'Give one of them, a range, or method="nearest".'
        elif len(index) > 1 and index.is_monotonic_decreasing:
            remedy = "They fall, so give a range within those with its higher end first."
        else:
            remedy = "Give a range within those, with its lower end first."
        if not is_number and not isinstance(indexer.start if isinstance(indexer, slice) else indexer, str):
            remedy += " Write dates as text, such as '2000-01'."
        elif units := axes.coords[key].attrs.get("units"):
            exists += f" ({units})"
    return printable(f"{problem}: {key!r} of {axes.name} has {exists}. {remedy}")


def _shown(indexer: Any) -> str:
    if isinstance(indexer, slice):
        ends = (indexer.start, indexer.stop, *([] if indexer.step is None else [indexer.step]))
        return "The range " + ":".join("" if end is None else str(end) for end in ends)
    return "The list" if np.ndim(indexer) else repr(recorded(indexer))

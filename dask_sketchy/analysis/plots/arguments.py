"""Checks of the arguments that several pictures take."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dask_sketchy.results.lazy import as_text, computed, is_lazy, unread
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import whole_number
from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.views.wording import listed
from dask_sketchy.text import format_share, printable

USUAL_COMPONENTS = 6
MOST_COMPONENTS = 64


def checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; give what a solver or `load` returned.")
    return result


def checked_index(value: Any, length: int, name: str) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} {value!r} is not an integer; give one from 0 to {length - 1}.")
    if not -length <= value < length:
        raise ValueError(f"There is no {name} {value}; give one from 0 to {length - 1}.")
    return operator.index(value) % length


def chosen_components(components: Any, result: Result) -> list[int]:
    if not isinstance(components, Iterable) or isinstance(components, str):
        count = USUAL_COMPONENTS if components is None else whole_number(components, "components")
        components = range(min(count, result.rank))
    chosen = [checked_index(number, result.rank, "component") for number in components]
    if not 0 < len(chosen) <= MOST_COMPONENTS:
        raise ValueError(f"{len(chosen)} components cannot be shown in one figure; choose 1 to {MOST_COMPONENTS}.")
    return chosen


def component_title(result: Result, number: int) -> str:
    return f"component {number} ({format_share(result.explained_variance_ratio[number])})"


def check_coordinate(name: str, argument: str, lines: str, sides: Sequence[Axes]) -> None:
    """`sides` are the row axes, or each dataset's column axes. All of them must have the coordinate."""
    known = [key for key in sides[0].coords if all(key in side.coords for side in sides)]
    if name not in known:
        remedy = f"use one of {listed(known, most=30)}" if known else "they have none"
        raise ValueError(printable(f"{argument}={name!r} is no coordinate of the {lines}; {remedy}."))


def labels_at(name: str, side: Axes, lines: np.ndarray) -> np.ndarray:
    """A coordinate's values at these rows or columns of a side."""
    coord, places = side.coords[name], dict(zip(side.dims or (), np.unravel_index(lines, side.shape), strict=True))
    values, index = unread(coord), tuple(places[dim] for dim in coord.dims)
    return as_text(computed(values.vindex[index])) if is_lazy(values) else values[index]

"""Checks that several solvers make of their arguments."""

import math
import numbers
import operator
from typing import Any

from dask_sketchy.text import format_shape

Datasets = Any
"""The name of an array in a file, a list of such names, or None."""


def whole_number(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}={value!r} is not an integer; give a whole number, 1 or more.")
    if operator.index(value) < 1:
        raise ValueError(f"{name}={value} is too small; give a whole number, 1 or more.")
    return operator.index(value)


def checked_rank(rank: Any, shape: tuple[int, int]) -> int:
    if whole_number(rank, "rank") > min(shape):
        raise ValueError(
            f"rank={rank} is more than a {format_shape(shape)} matrix can have; use a rank from 1 to {min(shape)}."
        )
    return int(rank)


def positive_number(value: Any, name: str, most: float = math.inf) -> float:
    span = "above 0" if math.isinf(most) else f"above 0 and at most {most:g}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a number; give one {span}.")
    if not (0 < float(value) <= most and math.isfinite(value)):
        raise ValueError(f"{name}={value} is out of range; give a finite number {span}.")
    return float(value)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known; use one of {', '.join(map(repr, choices))}.")
    return value

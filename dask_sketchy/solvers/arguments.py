"""Checks that several solvers make of their arguments."""

import math
import numbers
import operator
from itertools import pairwise
from typing import Any

from dask_sketchy.text import format_shape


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


def sketch_sizes(rank: int, k: Any, s: Any, room: int, bound: str, *, whole: bool) -> tuple[int, int]:
    """k and s with r ≤ k ≤ s ≤ `room`: 4r + 1 and 2k + 1 unless given, or as near as there is room for.

    `bound` says what sets the room and how to get more. `whole` is whether every entry is sketched.
    """
    k, s = (None if value is None else whole_number(value, name) for value, name in ((k, "k"), (s, "s")))
    chain = [(name, size) for name, size in (("rank", rank), ("k", k), ("s", s)) if size is not None]
    for (low_name, low), (name, size) in pairwise(chain):
        if size < low:
            raise ValueError(f"{name}={size} is less than {low_name}={low}; keep rank ≤ k ≤ s.")
    if chain[-1][1] > room:
        raise ValueError(f"{chain[-1][0]}={chain[-1][1]} is more than {room}, {bound}.")
    if k is None:
        # Where k can span the whole short side, the sketch is exact. Otherwise the core needs s > 2k.
        spans = whole and (s or room) == room <= 4 * rank + 1
        k = room if spans else max(rank, min(4 * rank + 1, ((s or room) - 1) // 2))
    return k, s or min(2 * k + 1, room)

"""How much SketchyCoreSVD samples: p, q, k and s, checked or chosen."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.errors import warn
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.solvers.arguments import checked_rank, one_of, positive_number, whole_number
from dask_sketchy.text import format_shape, rounded_up

Ratio = float | tuple[float, float] | None

CORE_CONSTANT = 1.0  # Theorem 2 has 8 here, but measurements show that 1 is enough (docs/paper.md)


class Ratios(NamedTuple):
    """The shares of the rows and of the columns that a sample takes."""

    rows: float
    cols: float

    @classmethod
    def checked(cls, value: Any, name: str) -> "Ratios":
        pair = tuple(value) if isinstance(value, tuple | list) or np.ndim(value) else (value, value)
        if len(pair) != 2:
            raise ValueError(f"{name}={value!r} has {len(pair)} values; give one, or a pair for rows and columns.")
        return cls(*(positive_number(ratio, name, most=1) for ratio in pair))

    def counts(self, shape: tuple[int, int]) -> tuple[int, int]:
        return share(self.rows, shape[0]), share(self.cols, shape[1])

    def __str__(self) -> str:
        return f"{self.rows:g}" if self.rows == self.cols else f"({self.rows:g}, {self.cols:g})"


def share(ratio: float, length: int) -> int:
    return max(1, math.ceil(ratio * length * (1 - 1e-12)))  # 0.07 × 100 is a hair above 7


def checked_shape(shape: Any) -> tuple[int, int]:
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape={shape!r} is not that of a matrix; give (rows, columns).")
    return whole_number(shape[0], "shape[0]"), whole_number(shape[1], "shape[1]")


def sketch_sizes(rank: int, k: Any, s: Any, room: int, bound: str, *, whole: bool) -> tuple[int, int]:
    """Check or choose k and s, so that rank ≤ k ≤ s ≤ `room`. They default to 4r + 1 and 2k + 1 if those fit.

    `bound` ends the error message, and says what limits `room`. `whole` is whether every entry is sketched.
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


def whole_sizes(shape: tuple[int, int], rank: Any, k: Any, s: Any) -> tuple[int, int, int]:
    """r, k and s for sketches of a whole matrix."""
    rank = checked_rank(rank, shape)
    bound = f"the shorter side of this {format_shape(shape)} matrix; lower it"
    return rank, *sketch_sizes(rank, k, s, min(shape), bound, whole=True)


def sampled_call(
    shape: tuple[int, int], rank: Any, p: Any, q: Any, k: Any, s: Any, sampling: Any, maps: Any
) -> dict[str, Any]:
    """SketchyCoreSVD's arguments, checked and with their defaults, in plain JSON types. q may stay "auto"."""
    given_q = q
    rank, usual_k, usual_s = whole_sizes(shape, rank, k, s)
    if (auto := isinstance(q, str)) and q != "auto":
        raise ValueError(f"q={q!r} is not known; give a share above 0 and at most 1, a pair, or 'auto'.")
    p, q = checked_ratios(p, None if auto else q, default=min(1.0, max(0.05, 2 * usual_s / min(shape))))
    (m, n), needed = p.counts(shape), rounded_up(usual_s / min(shape))
    bound = f"since p={p} samples {m} rows and {n} columns; lower it, or raise p to {needed}"
    k, s = sketch_sizes(rank, k, s, min(m, n), bound, whole=(m, n) == shape)
    if s < usual_s:
        warn(
            f"p={p} samples only {m} rows and {n} columns, so the sketches shrink to k={k} and s={s}, which "
            f"costs accuracy. Raise p to {needed} for k={usual_k} and s={usual_s}."
        )
    sizes = {"rank": rank, "k": k, "s": s, "p": list(p), "q": "auto" if auto and p != (1, 1) else list(q)}
    if one_of(sampling, "sampling", ("uniform", "chunks")) == "chunks" and sizes["p"] != sizes["q"]:
        raise ValueError(
            f'q={given_q} differs from p, but sampling="chunks" takes Z from the sample for X and Y; omit q.'
        )
    return {"method": "sketchy-core", **sizes, "sampling": sampling, "maps": one_of(maps, "maps", KINDS)}


def core_ratio(Q: Basis, least: float) -> float:
    """The share of Q's rows to sample for Z. It gives cμ′k log k rows, as in the remark after Theorem 2."""
    length, k = Q.F.shape
    return min(1.0, max(least, math.ceil(CORE_CONSTANT * Q.incoherence() * k * math.log(k)) / length))


def checked_ratios(p: Any, q: Any, default: float) -> tuple[Ratios, Ratios]:
    """p and q, with p ≤ q. q defaults to p, and p to `default` or to q if that is less."""
    q = None if q is None else Ratios.checked(q, "q")
    p = Ratios(*(min(default, most) for most in q or (1, 1))) if p is None else Ratios.checked(p, "p")
    q = q or p
    if p.rows > q.rows or p.cols > q.cols:
        raise ValueError(f"p={p} is more than q={q}; keep p ≤ q.")
    return p, q

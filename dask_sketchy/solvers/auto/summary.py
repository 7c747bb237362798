"""The fold at the heart of `svd`: stripes of A are reduced to a few rows each, and the rows are merged.

Every step is an orthogonal projection from the left, so A = QB + E with Q*E = 0, and ‖E‖ is the sum in
quadrature of what the steps lose. That is why the error is exact. Q is kept as the steps that made it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice

import numpy as np

from dask_sketchy.engine.pieces import place, sum_pieces
from dask_sketchy.linalg.dense import double, norm, times
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.linalg.merge import SMALL, compress, compress_along, left_svd, project
from dask_sketchy.linalg.qr import orthonormalise
from dask_sketchy.linalg.stripe import Guide, Projection, project_stripe
from dask_sketchy.linalg.threads import for_each
from dask_sketchy.operand.moments import MomentsByBand
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.grid import Band, Side

LEAVES_AT_ONCE = 256


def worth_projecting(rows: int, width: int) -> bool:
    """Whether a stripe is tall enough to gain from a projection. A thinner one is merged as it is."""
    return rows > 3 * width


@dataclass(frozen=True)
class Leaf:
    """One stripe's part of Q, on the rows of `band` that are present. Where `Q` is None, it is the identity."""

    band: Band
    present: np.ndarray | None = None
    Q: Basis | None = None


@dataclass(frozen=True)
class Join:
    """A node of Q, [Q₁ Q₂ c] W, that follows the steps of Q₁ and then of Q₂, whose `widths` it has.

    When the two were centred apart, c is the unit vector that is `contrast` on the rows of each.
    """

    widths: tuple[int, int]
    contrast: tuple[float, float] | None
    W: np.ndarray | None


@dataclass
class Summary:
    """Some rows of A as QB. `residual` is ‖E‖_F, and `norm` is ‖A‖_F. Columns lie block by block, as in a tile."""

    B: np.ndarray
    steps: list[Leaf | Join]
    rows: int = 0
    norm: float = 0.0
    residual: float = 0.0
    moments: MomentsByBand = field(default_factory=dict)
    """Those that the stripes were prepared with, if they used their own."""
    s: np.ndarray | None = None
    """B's singular values, if a merge has made its rows orthogonal. That spares the next merge some products."""

    def left_times(self, C: np.ndarray, rows: Side) -> np.ndarray:
        """QC, in the matrix's order."""
        product = np.zeros((rows.length, C.shape[1]), self.B.dtype, order="F")

        def fill(leaf: tuple[Leaf, np.ndarray, np.ndarray]) -> None:
            stripe, C, offset = leaf
            lines = rows.indices(stripe.band)[slice(None) if stripe.present is None else stripe.present]
            values = C if (Q := stripe.Q) is None else times(Q.F, (Q.R_inverse @ C).astype(Q.F.dtype))
            place(product, lines, values + offset if offset.any() else values)

        leaves = self._leaves(C)
        while some := list(islice(leaves, LEAVES_AT_ONCE)):
            for_each(fill, some, product.size)
        return product

    def _leaves(self, C: np.ndarray) -> Iterator[tuple[Leaf, np.ndarray, np.ndarray]]:
        """Each stripe with its part of C, and a row that the contrasts add to its every row.

        The steps are undone from the last, so that each works on few columns.
        """
        pending = [(C, np.zeros(C.shape[1], C.dtype))]
        for step in reversed(self.steps):
            C, offset = pending.pop()
            if isinstance(step, Join):
                C = C if step.W is None else step.W @ C
                for part, level in zip(np.split(C, np.cumsum(step.widths))[:2], step.contrast or (0, 0), strict=True):
                    pending.append((part, offset + level * C[-1] if level else offset))
            elif step.band:
                yield step, C, offset


@dataclass(frozen=True)
class SummaryFold:
    """Stripes of `length` columns are projected on `width` directions, and merges keep `keep` rows.

    With no `guide`, a tall stripe keeps its whole span. With `iterate`, merges keep the span of AΩ, not the best.
    """

    length: int
    dtype: np.dtype
    width: int
    keep: int
    guide: Guide | None = None
    key: int = 0
    keep_left: bool = True
    iterate: bool = False
    reserve: Guide | None = None
    """A wider guide, for a stripe of which `guide` leaves more than `allowance` in each row, in norm."""
    allowance: float = 0.0
    factor: np.ndarray | float = field(default=1.0, compare=False)
    """What the view multiplies each column by."""
    takes_integers: bool = field(default=False, compare=False)

    def start(self) -> Summary:
        return Summary(np.zeros((0, self.length), self.dtype), [Leaf(range(0))])

    def add(self, state: Summary, tile: Tile) -> Summary:
        present = tile.rows_present
        A = tile.data if present is None or present.all() else tile.data[present]
        stripe = Summary(A, [Leaf(tile.rows, present)], len(A), tile.norm, moments=tile.moments)
        if projected := self._project(A, tile.norm):
            (Q, stripe.B), stripe.residual = projected
            stripe.steps = [Leaf(tile.rows, present, Q)]
        return self._join(state, stripe, out=state.B if len(state.B) == self.keep else None)

    def merge(self, states: list[Summary]) -> Summary:
        return reduce(self._join, states)

    def _project(self, A: np.ndarray, size: float) -> tuple[Projection, float] | None:
        """The stripe's projection and residual, unless it is so thin that it is better merged as it is."""
        if not (worth_projecting(len(A), self.width) if self.guide else len(A) > 2 * self.length):
            return None
        projection = (
            project_stripe(A, size, self.guide, self.key) if self.guide else Projection.of(A, A.astype(self.dtype, "F"))
        )
        residual = projection.residual(A, size)
        if self.reserve and residual > self.allowance * math.sqrt(len(A)):
            return replace(self, guide=self.reserve, reserve=None)._project(A, size)
        return projection, residual

    def _join(self, first: Summary, second: Summary, out: np.ndarray | None = None) -> Summary:
        parts, contrast, rows = [first.B, second.B], None, first.rows + second.rows
        size = math.hypot(first.norm, second.norm)
        if (between := self.between(first, second)) is not None:
            contrast = math.sqrt(second.rows / first.rows / rows), -math.sqrt(first.rows / second.rows / rows)
            parts, size = [*parts, between], math.hypot(size, norm(between))
        if sum(map(len, parts)) <= self.keep:
            W, B, lost, s = None, np.concatenate(parts, dtype=self.dtype), 0.0, None
        elif self.iterate and self.guide:
            W, B, lost, s = compress_along(parts, self.guide.Omega)
        else:
            W, B, lost, s = compress(parts, self.keep, size, out, [first.s, second.s])
        join = Join((len(first.B), len(second.B)), contrast, None if W is None else W.astype(self.dtype))
        steps = [*first.steps, *second.steps, join] if self.keep_left else []
        residual = math.hypot(first.residual, second.residual, lost)
        return Summary(B, steps, rows, size, residual, sum_pieces([first.moments, second.moments]), s)

    def between(self, first: Summary, second: Summary) -> np.ndarray | None:
        """If the two centred the same columns apart, the row of B that accounts for the gap between their means."""
        shared = next((band for band in islice(second.moments, 1) if band in first.moments), None)
        if shared is None or not (first.rows and second.rows):
            return None
        return (first.moments[shared].between(second.moments[shared]) * self.factor).astype(self.dtype)[None]


@dataclass(frozen=True)
class Spectrum:
    """A summary with the left singular vectors W and the singular values of its B."""

    summary: Summary
    W: np.ndarray
    s: np.ndarray

    @classmethod
    def of(cls, summary: Summary, rank: int | None = None) -> "Spectrum":
        if not len(summary.B):
            return cls(summary, np.zeros((0, 0)), np.zeros(0))
        W, s = left_svd([summary.B], summary.norm, None if summary.B.size <= SMALL else rank)
        return cls(summary, W, s[: min(summary.B.shape)])

    def rank_for(self, problem: Problem) -> int:
        return problem.rank_for(self.s, self.summary.residual, self.summary.norm)

    def residual(self, rank: int) -> float:
        return math.hypot(self.summary.residual, norm(self.s[rank:]))

    def leading(self, rank: int) -> np.ndarray:
        """The first rows of diag(s) Vt."""
        B = self.summary.B
        return project([B], self.W[:, : min(rank, len(self.s))]) if len(B) else B

    def factors(self, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """B ≈ W diag(s) Vt. The leading rows are only nearly orthogonal, so they get an SVD of their own."""
        rows = self.leading(rank)
        if not len(rows):
            return self.W, self.s, rows
        F, R_inverse = orthonormalise(rows.copy().T)
        W, s, Vh = np.linalg.svd((rows @ F.conj()).astype(double(rows.dtype)) @ R_inverse.conj())
        return self.W[:, : len(s)] @ W, s, (Vh @ R_inverse.T).astype(F.dtype) @ F.T

    def fit(self, rank: int, view: View, with_left: bool) -> Fit:
        summary, (W, s, Vt) = self.summary, self.factors(rank)
        U = summary.left_times(W, view.rows) if with_left else None
        return Fit(U, s, view.cols.in_order(Vt), self.residual(rank), summary.norm, True, view.knowing(summary.moments))

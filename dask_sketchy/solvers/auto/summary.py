"""The fold at the heart of `svd`: stripes of A are reduced to a few rows each, and the rows are merged.

Every step is an orthogonal projection from the left, so A = QB + E with Q*E = 0, and ‖E‖ is the sum in
quadrature of what the steps lose. That is why the error is exact. Q is kept as the steps that made it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from dask_sketchy.engine.pieces import place, sum_pieces
from dask_sketchy.linalg.accuracy import SKETCH_ROWS, Errors, estimate_errors
from dask_sketchy.linalg.dense import adjoint, double, eps, norm, times
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.linalg.merge import SMALL, compress, left_svd, project
from dask_sketchy.linalg.qr import orthonormalise
from dask_sketchy.linalg.random import sketch_signs, stream
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.linalg.stripe import Guide, Projection, project_stripe
from dask_sketchy.linalg.threads import for_each
from dask_sketchy.operand.moments import MomentsByBand, between_row
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.problem import Problem, width_for
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.grid import Band, Side

LEAVES_AT_ONCE = 256
PLATEAU = 0.9  # of the last wanted value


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


class Sketch(NamedTuple):
    """Random combinations of the rows of A, of Q, and of a column of ones: ΘA, ΘQ and Θ1."""

    of_A: np.ndarray
    of_Q: np.ndarray
    of_ones: np.ndarray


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
    sketch: Sketch | None = None
    """It is None where nothing is dropped, and in work that an earlier release saved."""

    def resolved(self, examined: int) -> int:
        """Merges leave the later values far too low, so only those that are examined are trusted."""
        return examined

    def error_sketch(self) -> np.ndarray | None:
        return self.sketch and self.sketch.of_A - self.sketch.of_Q.astype(self.B.dtype) @ self.B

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

    With no `guide`, stripes are merged as they are.
    """

    length: int
    dtype: np.dtype
    width: int
    keep: int
    guide: Guide | None = None
    key: int = 0
    keep_left: bool = True
    reserve: Guide | None = None
    """A wider guide, for a stripe of which `guide` leaves more than `allowance` in each row, in norm."""
    allowance: float = 0.0
    factor: np.ndarray | float = field(default=1.0, compare=False)
    """What the view multiplies each column by."""
    takes_integers: bool = field(default=False, compare=False)
    drops: bool = field(default=True, compare=False)
    """If this is False, the summary is exact, and needs no error sketch."""

    @property
    def takes_sparse(self) -> bool:
        return self.guide is not None

    def start(self) -> Summary:
        return Summary(np.zeros((0, self.length), self.dtype), [Leaf(range(0))])

    def add(self, state: Summary, tile: Tile) -> Summary:
        present = tile.rows_present
        A = tile.data if present is None or present.all() else tile.data[present]
        stripe, Q = Summary(A, [], len(A), tile.norm, moments=tile.moments), None
        if self.drops:
            rows = tile.row_indices if present is None else tile.row_indices[present]
            Q = self._reduce(stripe, sketch_signs(stream(self.key, "error sketch"), rows, SKETCH_ROWS, self.dtype))
        elif len(A) > 2 * self.length:
            Q = self._factor(stripe)
        stripe.steps = [Leaf(tile.rows, present, Q)]
        return self._join(state, stripe, out=state.B if len(state.B) == self.keep else None)

    def merge(self, states: list[Summary]) -> Summary:
        return reduce(self._join, states)

    def _reduce(self, stripe: Summary, Theta: np.ndarray) -> Basis | None:
        """Sketch a stripe, and project it unless it is so thin that it is better merged as it is."""
        A, size = stripe.B, stripe.norm
        if not (self.guide and worth_projecting(len(A), self.width)):
            stripe.B = A = A.dense() if isinstance(A, SparsePlusOuter) else A  # it is no larger than a summary
            stripe.sketch = Sketch(project([A], Theta), Theta.T, Theta.sum(axis=0))
            return None
        projection = project_stripe(A, size, self.guide, self.key, Theta)
        stripe.residual = projection.residual(A, size)
        if self.reserve and stripe.residual > self.allowance * math.sqrt(len(A)):
            projection = project_stripe(A, size, self.reserve, self.key, Theta)
            stripe.residual = projection.residual(A, size)
        Q, stripe.B, of_A = projection
        stripe.sketch = Sketch(of_A, Theta.T @ Q.F @ Q.R_inverse, Theta.sum(axis=0))
        return Q

    def _factor(self, stripe: Summary) -> Basis | None:
        """Bring a tall stripe down to a square B, and lose nothing."""
        A = stripe.B
        if self.keep_left or self.dtype == double(self.dtype):
            projection = Projection.of(A, A.astype(self.dtype, "F"), A[:, :0])
            stripe.B, stripe.residual = projection.B, projection.residual(A, stripe.norm)
            return projection.Q
        # Only B*B = A*A matters, and squaring in double precision loses nothing that single precision holds.
        W, s = left_svd([A.T], stripe.norm)
        stripe.B = (W * s).T.astype(self.dtype)
        return None

    def _join(self, first: Summary, second: Summary, out: np.ndarray | None = None) -> Summary:
        parts, contrast, rows = [first.B, second.B], None, first.rows + second.rows
        size = math.hypot(first.norm, second.norm)
        if (between := self.between(first, second)) is not None:
            contrast = math.sqrt(second.rows / first.rows / rows), -math.sqrt(first.rows / second.rows / rows)
            parts, size = [*parts, between], math.hypot(size, norm(between))
        sketch = _stacked(first, second, contrast, between)
        if sum(map(len, parts)) <= self.keep:
            W, B, lost, s = None, np.concatenate(parts, dtype=self.dtype), 0.0, None
        else:
            W, B, lost, s = compress(parts, self.keep, size, out, [first.s, second.s])
        join = Join((len(first.B), len(second.B)), contrast, None if W is None else W.astype(self.dtype))
        steps = [*first.steps, *second.steps, join] if self.keep_left else []
        residual = math.hypot(first.residual, second.residual, lost)
        sketch = sketch._replace(of_Q=sketch.of_Q @ W) if sketch and W is not None else sketch
        return Summary(B, steps, rows, size, residual, sum_pieces([first.moments, second.moments]), s, sketch)

    def between(self, first: Summary, second: Summary) -> np.ndarray | None:
        """If the two centred the same columns apart, the row of B that accounts for the gap between their means."""
        row = between_row(first.moments, second.moments) if first.rows and second.rows else None
        return None if row is None else (row * self.factor).astype(self.dtype)[None]


def _stacked(
    first: Summary, second: Summary, contrast: tuple[float, float] | None, between: np.ndarray | None
) -> Sketch | None:
    """The sketch of two summaries before their rows are compressed. One that has no sketch counts as Θ = 0."""
    if not (known := [summary.sketch for summary in (first, second) if summary.sketch]):
        return None
    a, b = (
        summary.sketch or Sketch(np.zeros(()), np.zeros((SKETCH_ROWS, len(summary.B))), np.zeros(SKETCH_ROWS))
        for summary in (first, second)
    )
    of_A, of_Q = known[0].of_A if len(known) == 1 else a.of_A + b.of_A, [a.of_Q, b.of_Q]
    if contrast and between is not None:
        of_Q.append((contrast[0] * a.of_ones + contrast[1] * b.of_ones)[:, None])
        of_A = of_A + of_Q[-1].astype(of_A.dtype) * between
    return Sketch(of_A, np.concatenate(of_Q, axis=1), a.of_ones + b.of_ones)


class Decomposition(Protocol):
    """A = QB + E, where Q has orthonormal columns and Q*E = 0. `norm` is ‖A‖_F, and `residual` is ‖E‖_F."""

    B: np.ndarray
    norm: float
    residual: float

    def resolved(self, examined: int) -> int:
        """How many of B's values to trust, when so many are examined. The last stands for all that E still holds."""

    def error_sketch(self) -> np.ndarray | None:
        """ΘE, for a Θ of random signs."""

    def left_times(self, C: np.ndarray, rows: Side) -> np.ndarray:
        """QC, in the matrix's order."""


@dataclass
class Spectrum:
    """A decomposition with the left singular vectors W and the singular values of its B."""

    of: Decomposition
    W: np.ndarray
    s: np.ndarray

    @classmethod
    def find(cls, of: Decomposition, rank: int | None = None) -> "Spectrum":
        if not len(of.B):
            return cls(of, np.zeros((0, 0)), np.zeros(0))
        W, s = left_svd([of.B], of.norm, None if of.B.size <= SMALL else rank)
        return cls(of, W, s[: min(of.B.shape)])

    def release(self) -> None:
        """Let go of the decomposition, which is as large as that of the next pass."""
        del self.of

    def errors(self, rank: int) -> Errors:
        """The error figures of the first `rank` components. Later ones are examined too, since they may overtake."""
        B, H, residual = self.of.B, self.of.error_sketch(), self.of.residual
        s = self.s[: width_for(rank)]
        Ev = residual * np.eye(len(s))  # with no sketch, this bound is all that is known
        if H is not None and (size := norm(H)):
            # ‖E‖_F is known exactly, so the sketch need only tell each vector's share of it. If the sketch
            # shows far more, though, rounding has spoilt Q, and the figures must show that.
            residual = max(residual, size / math.sqrt(2 * SKETCH_ROWS))
            Ev = (
                ((H / size) @ adjoint(B))
                @ self.W[:, : len(s)]
                * (residual / np.where(s > eps(B.dtype) * s[:1], s, np.inf))
            )
        beyond = min(residual, self.s[: self.of.resolved(len(s))][-1]) if len(s) else 0
        return estimate_errors(s, Ev, beyond, B.dtype).leading(rank)

    def may_hide_more(self, rank: int) -> bool:
        """Whether the values end in a plateau. Any vector on one fits well, even if a larger component was dropped."""
        s = self.s[: width_for(rank)]
        return len(s) > rank and s[-1] > PLATEAU * s[rank - 1] and self.of.residual > s[rank - 1]

    def rank_for(self, problem: Problem) -> int:
        return problem.rank_for(self.s, self.of.residual, self.of.norm)

    def residual(self, rank: int) -> float:
        return math.hypot(self.of.residual, norm(self.s[rank:]))

    def leading(self, rank: int) -> np.ndarray:
        """The first rows of diag(s) Vt."""
        B = self.of.B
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
        summary, (W, s, Vt) = self.of, self.factors(rank)
        U = summary.left_times(W, view.rows) if with_left else None
        return Fit(U, s, view.cols.in_order(Vt), self.residual(rank), summary.norm, True, view)

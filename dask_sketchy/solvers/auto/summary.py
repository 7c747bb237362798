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
from dask_sketchy.engine.sweep import Tile
from dask_sketchy.linalg.cores import for_each
from dask_sketchy.linalg.dense import norm, times
from dask_sketchy.linalg.merge import compress, compress_along
from dask_sketchy.linalg.stripe import Guide, Projection, project_stripe
from dask_sketchy.solvers.auto.preparation import ColumnMoments, Preparation
from dask_sketchy.storage.grid import Band, Side

DIRECT = 3  # a stripe of at most this many times k rows is merged as it is
LEAVES_AT_ONCE = 256


@dataclass(frozen=True)
class Stripe:
    """A leaf of Q: FT, or else the identity, on the rows of `band` that are present."""

    band: Band
    present: np.ndarray | None = None
    F: np.ndarray | None = None
    T: np.ndarray | None = None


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
    steps: list[Stripe | Join]
    rows: int = 0
    norm: float = 0.0
    residual: float = 0.0
    mean: np.ndarray | None = None
    """Of the columns, where stripes are centred apart."""
    moments: ColumnMoments = field(default_factory=dict)
    """Of the user's columns, where those are the rows."""
    s: np.ndarray | None = None
    """B's singular values, if a merge has made its rows orthogonal. That spares the next merge some products."""

    def left_times(self, C: np.ndarray, rows: Side) -> np.ndarray:
        """QC, in the matrix's order."""
        product = np.zeros((rows.length, C.shape[1]), self.B.dtype, order="F")

        def fill(leaf: tuple[Stripe, np.ndarray, np.ndarray]) -> None:
            stripe, C, offset = leaf
            lines = rows.indices(stripe.band)[slice(None) if stripe.present is None else stripe.present]
            values = C if stripe.F is None else times(stripe.F, (stripe.T @ C).astype(stripe.F.dtype))
            place(product, lines, values + offset if offset.any() else values)

        leaves = self._leaves(C)
        while some := list(islice(leaves, LEAVES_AT_ONCE)):
            for_each(fill, some, product.size)
        return product

    def _leaves(self, C: np.ndarray) -> Iterator[tuple[Stripe, np.ndarray, np.ndarray]]:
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
    """Stripes across `cols` are projected on `width` directions; merges keep `keep`.

    With no `guide`, a tall stripe keeps its whole span. With `iterate`, merges keep the span of AΩ, not the best.
    """

    cols: Side
    dtype: np.dtype
    width: int
    keep: int
    preparation: Preparation
    guide: Guide | None = None
    key: int = 0
    keep_left: bool = True
    iterate: bool = False
    reserve: Guide | None = None
    """A wider guide, for a stripe of which `guide` leaves more than `allowance` in each row, in norm."""
    allowance: float = 0.0

    @property
    def takes_integers(self) -> bool:
        """A merge converts a few columns at a time, so a thin stripe need never be converted whole."""
        return self.guide is None and self.keep < self.cols.length and not self.preparation.changes_data

    def start(self) -> Summary:
        return Summary(np.zeros((0, self.cols.length), self.dtype), [Stripe(range(0))])

    def add(self, state: Summary, tile: Tile) -> Summary:
        moments = self.preparation.apply(tile)
        present = None if tile.missing is None else np.asarray(~tile.missing.all(axis=1))
        A = tile.data if present is None or present.all() else tile.data[present]
        stripe = Summary(A, [Stripe(tile.rows, present)], len(A), tile.norm)
        if moments and tile.matrix.flipped:
            stripe.moments = {tile.rows: moments}
        elif moments:
            stripe.mean = moments.mean
        if projected := self._project(A, tile.norm):
            projection, stripe.residual = projected
            stripe.B = projection.B
            stripe.steps = [Stripe(tile.rows, present, projection.F, projection.T)]
        return self._join(state, stripe, out=state.B if len(state.B) == self.keep else None)

    def merge(self, states: list[Summary]) -> Summary:
        return reduce(self._join, states)

    def _project(self, A: np.ndarray, size: float) -> tuple[Projection, float] | None:
        """The stripe's projection and residual, unless it is so thin that it is better merged as it is."""
        if len(A) <= (DIRECT * self.width if self.guide else 2 * A.shape[1]):
            return None
        projection = (
            project_stripe(A, size, self.guide, self.key) if self.guide else Projection.of(A, A.astype(self.dtype, "F"))
        )
        residual = projection.residual(A, size)
        if self.reserve and residual > self.allowance * math.sqrt(len(A)):
            return replace(self, guide=self.reserve, reserve=None)._project(A, size)
        return projection, residual

    def _join(self, first: Summary, second: Summary, out: np.ndarray | None = None) -> Summary:
        parts, contrast, between = [first.B, second.B], None, 0.0
        rows, mean = first.rows + second.rows, first.mean if first.rows else second.mean
        if first.rows and second.rows and first.mean is not None and second.mean is not None:
            parts.append(self.between(first, second) * math.sqrt(first.rows * second.rows / rows))
            contrast = math.sqrt(second.rows / first.rows / rows), -math.sqrt(first.rows / second.rows / rows)
            mean, between = first.mean + (second.mean - first.mean) * (second.rows / rows), norm(parts[-1])
        size = math.hypot(first.norm, second.norm, between)
        if sum(map(len, parts)) <= self.keep:
            W, B, lost, s = None, np.concatenate(parts, dtype=self.dtype), 0.0, None
        elif self.iterate and self.guide:
            W, B, lost, s = compress_along(parts, self.guide.Omega)
        else:
            W, B, lost, s = compress(parts, self.keep, size, out, [first.s, second.s])
        join = Join((len(first.B), len(second.B)), contrast, None if W is None else W.astype(self.dtype))
        steps = [*first.steps, *second.steps, join] if self.keep_left else []
        residual = math.hypot(first.residual, second.residual, lost)
        return Summary(B, steps, rows, size, residual, mean, sum_pieces([first.moments, second.moments]), s)

    def between(self, first: Summary, second: Summary) -> np.ndarray:
        """The difference of two means, as a row of the prepared matrix."""
        assert first.mean is not None and second.mean is not None
        factor = self.preparation.factor(self.cols.selector(range(self.cols.blocks)))
        return ((first.mean - second.mean) * factor).astype(self.dtype)[None]

"""The planner's terms: the problem that it is set, and a route by which to solve it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dask_sketchy.engine.run import Run
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.solvers.auto.fit import Fit
from dask_sketchy.solvers.auto.layout import LARGE_STRIPE
from dask_sketchy.solvers.auto.plan import Plan
from dask_sketchy.solvers.auto.preparation import Preparation
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.storage.matrix import Matrix

SLACK = 2**26  # bytes of BLAS workspace and freed memory that a large run does not get back


@dataclass(frozen=True)
class Problem:
    """`limit` is a limit on memory that the user set, and `memory` is that or what there is."""

    matrix: Matrix
    dtype: np.dtype
    request: Request
    memory: int
    limit: int | None
    weighted: bool = False

    @property
    def has_plain_integers(self) -> bool:
        """Whether the tiles are integers, which nothing is to change."""
        return self.matrix.dtype.kind in "iu" and not (self.request.center or self.request.scale or self.weighted)

    def orientations(self) -> list[Matrix]:
        """Tall, then wide, unless tall stripes are too few. Large stripes are out if the others are smaller."""
        both = sorted((self.matrix, self.matrix.transposed()), key=lambda matrix: -matrix.shape[0])
        largest = max(LARGE_STRIPE, 2 * min(map(_stripe_entries, both)))
        if both[0].rows.blocks < 4:
            both.sort(key=_stripe_entries)
        return [matrix for matrix in both if _stripe_entries(matrix) <= largest]

    def needs_moments(self, striped: Matrix | None) -> bool:
        """Whether the stripes of this orientation, or else tiles, cannot prepare themselves."""
        request, fills = self.request, self.request.fills(self.matrix)
        if striped is None:
            return request.center or request.scale or fills
        # A stripe of whole columns knows their moments, but not which rows to leave out of a filling.
        return (fills and not request.center) if striped.flipped else (request.scale or fills)


@dataclass(frozen=True)
class Route:
    """One way to solve a problem. `solve` works on `matrix`, which may be the transpose."""

    method: str
    reason: str
    matrix: Matrix
    patches: list[Patch]
    """Of all its sweeps, as one seed would lay them. Another seed reads as many chunks."""
    held: int
    per_task: int
    solve: Callable[[Run, Preparation], Fit]
    exact: bool = True
    moments: Callable[[int], list[Patch]] | None = None
    """Given the seed, where a sweep of its own must first find the columns' moments."""

    def with_moments(self, patches: Callable[[int], list[Patch]]) -> "Route":
        reason = f"{self.reason} The columns' means and deviations take a reading of their own first."
        return replace(self, reason=reason, patches=patches(0) + self.patches, moments=patches)

    @property
    def reserved(self) -> int:
        """The bytes needed beside those of the running tasks."""
        return self.held + min(SLACK, (self.held + self.per_task) // 4)

    def plan(self, memory: int, threads: int) -> Plan:
        rows, cols = self.matrix.rows, self.matrix.cols
        threads = max(1, min(threads, len(self.patches), (memory - self.reserved) // self.per_task))
        widths = {band: cols.count(band) for band in {patch.cols for patch in self.patches}}
        return Plan(
            self.method,
            self.reason,
            self.matrix.shape[::-1] if self.matrix.flipped else self.matrix.shape,
            sum(patch.chunks for patch in self.patches),
            self.matrix.total_chunks,
            sum(rows.count(patch.rows) * widths[patch.cols] for patch in self.patches) * self.matrix.dtype.itemsize,
            len(self.patches),
            self.reserved + threads * self.per_task,
            threads,
            self.exact,
        )


def _stripe_entries(matrix: Matrix) -> int:
    """Of the thinnest stripe that takes whole chunks."""
    return matrix.rows.largest * matrix.shape[1]


def lines(matrix: Matrix) -> str:
    """What the user calls this orientation's rows."""
    return "columns" if matrix.flipped else "rows"

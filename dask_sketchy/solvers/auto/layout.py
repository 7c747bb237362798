"""How a method lays its tasks over the matrix, and the memory that they then take."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dask_sketchy.engine.tiling import TASKS_WANTED, Patch, blocks_for, cut, input_bytes, largest_tile, tile_entries
from dask_sketchy.linalg.random import stratified, stream
from dask_sketchy.solvers.auto.summary import DIRECT
from dask_sketchy.storage.grid import Band, as_band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import reading_memory

LARGE_STRIPE = 2**25  # entries; stripes are joined up to this size
LARGE_SUMMARY = 2**22  # entries; beyond this, merging is the main cost
CHEAP = 2**29  # multiplications that take some milliseconds
MOST_LISTED = 500_000  # blocks that tasks may list one by one
RUNS = 256  # that a sample has, beyond that

Bands = list[Band]


def width_for(rank: int) -> int:
    """k: 2r + 10, raised to at least 24, and to a multiple of 8, which costs BLAS no more."""
    return max(24, _in_eights(2 * rank + 10))


def _in_eights(count: int) -> int:
    return -(-count // 8) * 8


@dataclass(frozen=True)
class Stripes:
    """A matrix read in stripes of `blocks` row blocks, which are cut to `width` rows and merged to `keep`.

    Once a sample has shown where to look, `narrow` rows will do for a stripe that holds no surprise.
    With `integers`, the tiles are integers that need no preparing, so thin ones are never converted whole.
    """

    matrix: Matrix
    width: int
    narrow: int
    keep: int
    blocks: int
    exact: bool = False
    integers: bool = False

    @classmethod
    def choose(
        cls, matrix: Matrix, rank: int, memory: int | None, exact: bool = False, integers: bool = False
    ) -> "Stripes":
        M, N = matrix.shape
        # On a small matrix, more accuracy costs no time that anyone would notice.
        free = min(64, CHEAP // (M * N) // 8 * 8) if memory is None else 0
        k = max(free, width_for(rank))
        most = LARGE_STRIPE if memory is None else min(LARGE_STRIPE, memory // 128)
        # A merge costs as much as projecting some 30k rows, so stripes are far taller if the matrix has many.
        lines = max(tile_entries(matrix, memory) / N, min(128 * k, max(4 * k, M / TASKS_WANTED)))
        # Short integers give a thin stripe more rows in the same memory, and so fewer merges.
        thin = min(2.5 * k, 4 * most / matrix.dtype.itemsize / N) if integers else 0
        blocks = blocks_for(matrix.rows, min(lines, max(most / N, thin, k if memory is None else 1)))
        if exact:
            return cls(matrix, min(M, N), min(M, N), min(M, N), blocks, exact)
        # A short stripe's products are a small part of its cost, so narrowing them would gain nothing.
        narrow = max(free, _in_eights(rank + max(10, rank // 2))) if blocks * matrix.rows.largest > 8 * k else k
        # What a merge drops is lost for good, so it keeps a reserve where that is cheap.
        keep = 2 * k if k * N <= LARGE_SUMMARY else 2 * rank + 10
        return cls(matrix, min(k, N), min(narrow, N), min(keep, N), blocks, exact, integers)

    @property
    def lines(self) -> int:
        return min(self.matrix.shape[0], self.blocks * self.matrix.rows.largest)

    @property
    def model(self) -> int:
        """How many of a summary's rows a cross predicts from. Beyond these, they are mostly noise."""
        return min(self.keep, self.width * 3 // 2)

    @property
    def are_projected(self) -> bool:
        """Whether a stripe is tall enough to be worth a product with Ω."""
        return not self.exact and self.lines > DIRECT * self.width

    def narrowed(self) -> "Stripes":
        """For a cross's sample, which need only be as accurate as the prediction from it."""
        return replace(self, width=self.narrow)

    def cut(self, bands: Bands, cols: Band | None = None) -> list[Patch]:
        """Each band of rows, across `cols` or all the columns."""
        across = range(self.matrix.cols.blocks) if cols is None else cols
        tile = self.blocks * (self.matrix.cols.blocks // len(across)), len(across)
        least = 1 if self.are_projected else 2  # or a task would do nothing but copy
        return [patch for band in bands for patch in cut(self.matrix, band, across, tile, least)]

    def everything(self) -> Bands:
        return [range(self.matrix.rows.blocks)]

    def sample(self, seed: int, count: int) -> tuple[Bands, Bands]:
        """`count` row blocks, spread over the matrix, and the rest."""
        total, key = self.matrix.rows.blocks, stream(seed, "stripes")
        if total <= MOST_LISTED:
            chosen = stratified(key, total, count)
            return [as_band(chosen)], [as_band(np.delete(np.arange(total), chosen))]
        runs = min(RUNS, count)
        taken = np.arange(runs + 1) * count // max(runs, 1)
        gaps = stratified(key, total - count, runs)
        chosen_runs = [range(gap + a, gap + b) for gap, (a, b) in zip(gaps, pairwise(taken), strict=True)]
        edges = [0, *(edge for run in chosen_runs for edge in (run.start, run.stop)), total]
        return [*chosen_runs], [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]

    def memory(self, patches: list[Patch], rank: int, dtype: np.dtype, with_left: bool) -> tuple[int, int]:
        """The bytes held at most by a sweep of summaries and its factors, and those that a running task adds."""
        (M, N), (m, _) = self.matrix.shape, largest_tile(self.matrix, patches)
        rows = min(M, sum(len(patch.rows) for patch in patches) * self.matrix.rows.largest)
        tiles = sum(patch.down for patch in patches)
        k = min(m, self.width * 7 // 4, N) if m > DIRECT * self.width else 0  # columns of F after a second look,
        usual = min(k, self.narrow * 7 // 4, self.width * 3 // 2)  # and the most that they average
        summary, height = min(self.keep, rows) * N, min(rows, self.keep + (k or m))
        steps = rows * usual + (tiles + len(patches)) * height * min(self.keep, height) if with_left else 0
        waiting = math.ceil(math.log2(len(patches))) * summary  # for their neighbours in the tree
        factors = rank * (M * with_left + 3 * N)
        held = steps + max(waiting, summary + factors) + (2 * self.width * N if self.are_projected else 0)
        scratch = 3 * m * k + 6 * k * N + 2 * summary + 8 * height**2
        as_stored = self.integers and not self.are_projected and self.keep < N
        reading = reading_memory(self.matrix, m * N, self.matrix.dtype if as_stored else dtype)
        reading += input_bytes(self.matrix, patches)
        return held * dtype.itemsize, reading + scratch * dtype.itemsize

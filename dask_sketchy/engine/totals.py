"""The sweep that sums each row for `normalize`, where no chunk holds whole rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.patches import Patch, cut_all, tile_blocks
from dask_sketchy.engine.pieces import Pieces, add_piece, sum_pieces
from dask_sketchy.engine.reads import Reads, count_bytes
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.operand.tile import Tile
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.views.base import floating
from dask_sketchy.storage.views.normalized import Normalized, awaiting_totals, with_totals

TOTALS = "row_totals"


@dataclass(frozen=True)
class TotalsFold:
    takes_sparse = True

    def start(self) -> Pieces:
        return {}

    def add(self, state: Pieces, tile: Tile) -> Pieces:
        add_piece(state, tile.rows, tile.data @ np.ones(tile.data.shape[1]))
        return state

    def merge(self, states: list[Pieces]) -> Pieces:
        return sum_pieces(states)


@dataclass(frozen=True)
class TotalsSweep:
    """One pass over the matrix as it stands before a `normalize` step."""

    matrix: Matrix
    patches: list[Patch]

    @classmethod
    def before(cls, step: Normalized, limit: int | None) -> "TotalsSweep":
        matrix = Matrix(step.inner, step.rows)
        return cls(matrix, cut_all(matrix, tile_blocks(matrix, limit)))

    @property
    def sweep(self) -> Sweep[Pieces]:
        return Sweep(TOTALS, self.matrix, floating(self.matrix.dtype), TotalsFold())

    @property
    def chunks(self) -> int:
        return sum(patch.chunks for patch in self.patches)

    @property
    def bytes(self) -> int:
        return count_bytes(self.matrix, self.patches)

    def counted_in(self, reads: Reads) -> Reads:
        """Add this sweep to `reads`. Its chunks may differ from the view's, so they are spread evenly over the map."""
        share = np.float32(self.chunks / reads.total_chunks)
        return replace(reads, chunks=reads.chunks + self.chunks, bytes=reads.bytes + self.bytes, map=reads.map + share)


def totals_sweeps(matrix: Matrix, limit: int | None) -> list[TotalsSweep]:
    """The sweeps that must come before any other of this matrix. Most matrices need none."""
    return [TotalsSweep.before(step, limit) for step in awaiting_totals(matrix.source)]


def knowing(matrix: Matrix, outcomes: Sequence[Outcome[Pieces]]) -> Matrix:
    """Copy the matrix, and give the copy the row totals that these outcomes of its `totals_sweeps` found.

    The user's own matrix never keeps them, since the data may change before the next run.
    """
    totals = []
    for step, outcome in zip(awaiting_totals(matrix.source), outcomes, strict=False):
        rows = Matrix(step.inner, step.rows).rows
        totals.append(sums := np.zeros(rows.length))
        for band, piece in outcome.state.items():
            sums[rows.selector(band)] += piece
    return matrix.with_source(with_totals(matrix.source, totals))


class RowTotals:
    """The totals of one run: found once, and given to each of its sweeps."""

    def __init__(self, matrix: Matrix, limit: int | None) -> None:
        self._source, self._known = matrix.source, matrix
        self._limit = limit
        self.chunks_done, self.chunks_left = 0, sum(found.chunks for found in totals_sweeps(matrix, limit))
        self._read: list[TotalsSweep] = []

    def find(self, run: Callable[[Sweep[Pieces], list[Patch]], tuple[Outcome[Pieces], Any]]) -> None:
        """Make the sweeps. `run` returns a sweep's outcome, and which of its patches came from a checkpoint."""
        while self.chunks_left:
            first = totals_sweeps(self._known, self._limit)[0]
            outcome, restored = run(first.sweep, first.patches)
            self._known = knowing(self._known, [outcome])
            self.chunks_done, self.chunks_left = self.chunks_done + first.chunks, self.chunks_left - first.chunks
            self._read.append(replace(first, patches=[p for n, p in enumerate(first.patches) if n not in restored]))

    def given_to(self, matrix: Matrix) -> Matrix:
        """The run's matrix or its transpose, with the totals."""
        return matrix.with_source(self._known.source) if self._read and matrix.source is self._source else matrix

    def counted_in(self, reads: Reads) -> Reads:
        for found in self._read:
            reads = found.counted_in(reads)
        return reads

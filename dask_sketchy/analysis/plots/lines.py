"""One row or column of a matrix: as it is stored, and as a result has it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dask_sketchy.engine.executors import Threads
from dask_sketchy.engine.patches import blocks_for, cut, tile_blocks
from dask_sketchy.engine.run import Run
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.results.lazy import BandReader, computed
from dask_sketchy.results.result import Result
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

ENTRIES_PER_SWEEP = 2**22

Pieces = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class RowFold:
    """The column indices and the values of one row, from each tile that it crosses."""

    row: int

    def start(self) -> Pieces:
        return []

    def add(self, state: Pieces, tile: Tile) -> Pieces:
        i = np.argmax(tile.row_indices == self.row)
        missing = False if tile.missing is None else tile.missing[i]
        return [*state, (tile.col_indices, np.where(missing, np.nan, tile.data[i]))]

    def merge(self, states: list[Pieces]) -> Pieces:
        return [piece for state in states for piece in state]


def stored_line(matrix: Matrix, axis: int, index: int) -> Iterator[tuple[int, np.ndarray]]:
    """Row (axis 0) or column (axis 1) `index`, in runs with their starts. Only the chunks that hold it are read."""
    side = matrix.transposed() if axis else matrix
    block, along = int(side.rows.blocks_of(np.array([index]))[0]), side.cols
    executor = Threads() if isinstance(matrix.source, MemorySource) else None  # no need to send it to a cluster
    slab = along.blocks // (along.grid or (1,))[0]  # these blocks share a chunk of the first axis, so they form a run
    step, start = slab * max(1, blocks_for(along, ENTRIES_PER_SWEEP) // slab), 0
    with Run(matrix, {}, seed=0, executor=executor) as run:
        for first in range(0, along.blocks, step):
            blocks = range(first, min(first + step, along.blocks))
            patches = cut(side, range(block, block + 1), blocks, (1, tile_blocks(side, run.limit)[1]))
            line = np.empty(along.count(blocks), run.dtype)
            for indices, values in run.sweep(
                "read_frame", RowFold(index), patches, View(side, Preparation(fill=True))
            ).state:
                line[indices - start] = values
            yield from ((start + offset, values) for offset, values in BandReader(line))
            start += len(line)


def rebuilt_line(result: Result, axis: int, index: int) -> Callable[[slice], np.ndarray]:
    """A function that gives any run of the same line of the approximation, in the source's units."""
    left, right, mean = result._unprepared(slice(index, index + 1) if axis else slice(None))
    if axis:
        rows, column, offset = BandReader(left), computed(right[:, 0]), 0 if mean is None else computed(mean)
        return lambda run: rows[run] @ column + offset
    columns, row, means = BandReader(right.T), computed(left[index]), BandReader(mean)
    return lambda run: columns[run] @ row + (0 if mean is None else means[run])

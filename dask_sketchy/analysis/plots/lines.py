"""One row or column of a matrix: as it is stored, and as a result has it."""

from dataclasses import dataclass

import numpy as np

from dask_sketchy.engine.executors import Threads
from dask_sketchy.engine.patches import cut, tile_blocks
from dask_sketchy.engine.run import Run
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.results.result import Result
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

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


def stored_line(matrix: Matrix, axis: int, index: int) -> np.ndarray:
    """Row (axis 0) or column (axis 1) `index`. Only the chunks that hold it are read."""
    side = matrix.transposed() if axis else matrix
    block = int(side.rows.blocks_of(np.array([index]))[0])
    executor = Threads() if isinstance(matrix.source, MemorySource) else None  # no need to send it to a cluster
    with Run(matrix, {}, seed=0, executor=executor) as run:
        patches = cut(side, range(block, block + 1), range(side.cols.blocks), (1, tile_blocks(side, run.limit)[1]))
        pieces = run.sweep("read_frame", RowFold(index), patches, View(side, Preparation(fill=True))).state
    line = np.empty(side.shape[1], run.dtype)
    for indices, values in pieces:
        line[indices] = values
    return line


def rebuilt_line(result: Result, axis: int, index: int) -> np.ndarray:
    """The same line of the approximation, in the source's units."""
    rows, cols = (slice(None), slice(index, index + 1)) if axis else (slice(index, index + 1), slice(None))
    left, right, mean = result._unprepared(cols)
    return (left[rows] @ right + (0 if mean is None else mean)).ravel()

"""Counting what a run read."""

from collections.abc import Container
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dask_sketchy.engine.patches import Patch
from dask_sketchy.operand.view import View
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import entry_bytes

MAP_SIDE = 512


@dataclass(frozen=True)
class Reads:
    """What a run read from its source.

    Attributes
    ----------
    chunks
        How many chunks were read. A chunk that was read twice counts twice.
    total_chunks
        How many chunks the array has.
    bytes
        The decoded size of what was read.
    map
        How often each chunk was read, laid out as the matrix is. Where a side has over 512 chunks, each entry is the
        mean of several.
    restored
        How many more chunks an earlier attempt read, whose work came from the checkpoint.
    """

    chunks: int
    total_chunks: int
    bytes: int
    map: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32), repr=False, compare=False)
    restored: int = 0

    def __str__(self) -> str:
        passes = self.chunks / max(self.total_chunks, 1)
        if passes > 1:
            return f"{self.chunks} chunks, in {passes:.3g} passes over all {self.total_chunks}"
        return f"{self.chunks} of {self.total_chunks} chunks ({passes:.0%})"


class ReadLog:
    """The patches that a run has read from storage."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._patches: list[Patch] = []
        self._restored = 0

    def add(self, view: View, patches: list[Patch], restored: Container[int]) -> None:
        """`restored` has the numbers of the patches whose work came from a checkpoint."""
        for number, patch in enumerate(patches):
            if number in restored:
                self._restored += patch.chunks
            else:
                self._patches.append(Patch(*view.sides(patch.rows, patch.cols)))

    def reads(self) -> Reads:
        matrix, patches = self._matrix, self._patches
        chunks, size = sum(patch.chunks for patch in patches), count_bytes(matrix, patches)
        return Reads(chunks, matrix.total_chunks, size, read_map(matrix, patches), self._restored)


def count_bytes(matrix: Matrix, patches: list[Patch]) -> int:
    return round(count_entries(matrix, patches) * entry_bytes(matrix))


def count_entries(matrix: Matrix, patches: list[Patch]) -> int:
    rows, cols = cache(matrix.rows.count), cache(matrix.cols.count)  # most patches share one of their bands
    return sum(rows(patch.rows) * cols(patch.cols) for patch in patches)


def read_map(matrix: Matrix, patches: list[Patch]) -> np.ndarray:
    blocks = matrix.rows.blocks, matrix.cols.blocks
    shape = min(blocks[0], MAP_SIDE), min(blocks[1], MAP_SIDE)

    @cache  # most patches have the same columns
    def shares(band: Band, axis: int) -> tuple[slice, np.ndarray]:
        """The cells that a band touches, and the share of each cell's blocks that it holds."""
        cells = np.asarray(band) * shape[axis] // blocks[axis]
        edges = -(-np.arange(cells.min(), cells.max() + 2) * blocks[axis] // shape[axis])
        return slice(cells.min(), cells.max() + 1), np.bincount(cells - cells.min()) / np.diff(edges)

    counts = np.zeros(shape)
    for patch in patches:
        (rows, down), (cols, across) = shares(patch.rows, 0), shares(patch.cols, 1)
        counts[rows, cols] += np.outer(down, across)
    return counts.astype(np.float32)

"""Cutting a matrix into tiles, and the tiles into tasks. The number of workers plays no part."""

import math
from dataclasses import dataclass
from itertools import product

from dask_sketchy.engine import settings
from dask_sketchy.storage.grid import Band, Side, split
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import density
from dask_sketchy.storage.views.base import from_dask

TILE_ENTRIES = 2**22  # enough to hide Python's overhead, and few enough to stay in the last cache
SMALLEST_TASK = 2**18  # entries
TASKS_WANTED = 16
LARGE_TASK = 2**25  # entries; a task of this size takes so long that its overhead does not matter
TASKS_FOR_MANY_CORES = 1024
MOST_TASKS = 30_000
DASK_TASK_BYTES = 2**26  # a task holds all the blocks of a Dask array that it reads at once


@dataclass(frozen=True, slots=True)
class Patch:
    """What one task reads: `rows` × `cols`, as `down` × `across` tiles."""

    rows: Band
    cols: Band
    down: int = 1
    across: int = 1

    @property
    def chunks(self) -> int:
        return len(self.rows) * len(self.cols)

    def tiles(self) -> list[tuple[Band, Band]]:
        return list(product(split(self.rows, self.down), split(self.cols, self.across)))


def blocks_for(side: Side, lines: float) -> int:
    """How many blocks hold about this many lines."""
    return min(side.blocks, max(1, round(lines * side.blocks / side.length)))


def tile_entries(matrix: Matrix, memory: int | None) -> int:
    """The size of a tile: small enough to give several tasks, and to leave `memory` to the factors."""
    entries = min(TILE_ENTRIES, max(SMALLEST_TASK, math.prod(matrix.shape) // TASKS_WANTED))
    return entries if memory is None else min(entries, max(1, memory // 256))


def tile_blocks(matrix: Matrix, memory: int | None, least: int = 1) -> tuple[int, int]:
    """The number of blocks down and across a tile. It spans the short side if it can, and has `least` lines or more."""
    if matrix.source.sparse:  # its stripes are cut by their stored values, and are tiles as they stand
        return 1, 1
    if matrix.shape[0] < matrix.shape[1]:
        return tile_blocks(matrix.transposed(), memory, least)[::-1]
    long, short, entries = matrix.rows, matrix.cols, tile_entries(matrix, memory)
    across = blocks_for(short, max(least, entries / max(long.largest, math.isqrt(entries) / 2)))
    return blocks_for(long, max(least, entries / (across * short.largest))), across


def cut(matrix: Matrix, rows: Band, cols: Band, tile: tuple[int, int], least: int = 1, ways: int = 1) -> list[Patch]:
    """Cut `rows` × `cols` into patches. A tile has at most `tile` blocks, and a patch has `least` tiles if it can.

    A sweep that is cut in several calls says in how many `ways` it must share the limit on tasks.
    """
    if not rows or not cols:
        return []
    down, across = -(-len(rows) // tile[0]), -(-len(cols) // tile[1])
    entries = math.ceil(matrix.rows.count(rows) * matrix.cols.count(cols) * density(matrix))
    along = down if matrix.shape[0] >= matrix.shape[1] else across
    wanted = max(TASKS_WANTED, min(TASKS_FOR_MANY_CORES, along, entries // LARGE_TASK))
    tasks = min(wanted, entries // SMALLEST_TASK, down * across // least)
    if 2 < tasks < TASKS_WANTED:  # a few heavy tasks must share out evenly among the cores
        tasks -= tasks % 2
    largest = min(settings.task_size(), DASK_TASK_BYTES if from_dask(matrix.source) else math.inf)
    tasks = max(1, tasks, min(MOST_TASKS, math.ceil(entries * matrix.dtype.itemsize / largest)))
    tasks = min(tasks, max(1, MOST_TASKS // ways))
    # Tasks divide the long side first, so that they do not each hold all of a long factor.
    if matrix.shape[0] >= matrix.shape[1]:
        tasks_down = min(down, tasks)
        tasks_across = min(across, -(-tasks // tasks_down))
    else:
        tasks_across = min(across, tasks)
        tasks_down = min(down, -(-tasks // tasks_across))
    return [
        Patch(some_rows, some_cols, -(-len(some_rows) // tile[0]), -(-len(some_cols) // tile[1]))
        for some_rows, some_cols in product(split(rows, tasks_down), split(cols, tasks_across))
    ]


def cut_all(matrix: Matrix, tile: tuple[int, int], least: int = 1) -> list[Patch]:
    """The patches of one pass over the whole matrix."""
    return cut(matrix, range(matrix.rows.blocks), range(matrix.cols.blocks), tile, least)


def largest_tile(matrix: Matrix, patches: list[Patch]) -> tuple[int, int]:
    """Bounds on the rows and the columns of any tile."""
    down = max((-(-len(patch.rows) // patch.down) for patch in patches), default=0)
    across = max((-(-len(patch.cols) // patch.across) for patch in patches), default=0)
    return min(matrix.shape[0], down * matrix.rows.largest), min(matrix.shape[1], across * matrix.cols.largest)


def input_bytes(matrix: Matrix, patches: list[Patch]) -> int:
    """The most bytes that a task receives as dependencies. Only the blocks of a Dask array arrive in that way."""
    chunks = max(patch.chunks for patch in patches) if from_dask(matrix.source) else 0
    return 0 if matrix.source.sparse else chunks * math.prod(matrix.chunks) * matrix.dtype.itemsize

"""Sweeps that give one row of output for each row of the matrix: at once, or as a lazy Dask array."""

import uuid
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_sketchy.engine.executors import current_executor
from dask_sketchy.engine.sweep import State, Sweep
from dask_sketchy.engine.tasks import Done, Work
from dask_sketchy.engine.tiling import Patch, cut, cut_all, tile_blocks
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix

if TYPE_CHECKING:
    import dask.array

Assemble = Callable[[Matrix, State, range], np.ndarray]
"""The output for a run of the matrix's rows, from the state that their tiles came to."""


def rows_now(sweep: Sweep[State], assemble: Assemble[State], memory: int | None) -> np.ndarray:
    """In this thread, for an array in memory, which would take longer to send to a cluster than to fold."""
    matrix = sweep.matrix
    states = [sweep.fold_patch(patch).state for patch in cut_all(matrix, tile_blocks(matrix, memory))]
    return assemble(matrix, sweep.fold.merge(states), range(matrix.shape[0]))


def rows_later(sweep: Sweep[State], assemble: Assemble[State], width: int, memory: int | None) -> "dask.array.Array":
    """Each block of the output needs its own rows only, so a slice of it reads a slice of the matrix."""
    import dask.array as da

    matrix, tile = sweep.matrix, tile_blocks(sweep.matrix, memory)
    slabs = _slabs(matrix, cut_all(matrix, tile))
    patches = [cut(matrix, slab, range(matrix.cols.blocks), tile, least=4) for slab in slabs]
    graph = current_executor().graph(Work(sweep), [patch for some in patches for patch in some])
    name, tasks = f"assemble_{sweep.name}-{uuid.uuid4().hex}", graph.tasks

    heights = tuple(matrix.rows.count(slab) for slab in slabs)
    rows, numbers = _runs(heights), _runs(tuple(map(len, patches)))
    for block in range(len(slabs)):
        leaves = (TaskRef(graph.leaves[number]) for number in numbers[block])
        key = (name, block, 0)
        tasks[key] = Task(key, _block, TaskRef(graph.shared), assemble, rows[block], *leaves)
    return da.Array(tasks, name, (heights, (width,)), meta=np.empty((0, 0), sweep.dtype))


def _slabs(matrix: Matrix, patches: list[Patch]) -> list[Band]:
    """Bands about as tall as the patches, whose rows are adjacent: whole chunks of the first row axis."""
    step = matrix.rows.blocks // matrix.rows.grid[0]
    starts = sorted({patch.rows[0] // step * step for patch in patches})
    return [range(start, stop) for start, stop in pairwise([*starts, matrix.rows.blocks])]


def _runs(lengths: tuple[int, ...]) -> list[range]:
    return [range(start, stop) for start, stop in pairwise(np.cumsum([0, *lengths]).tolist())]


def _block(work: Work, assemble: Assemble[Any], rows: range, *parts: Done) -> np.ndarray:
    sweep = work.sweep
    return assemble(sweep.matrix, sweep.fold.merge([part.outcome.state for part in parts]), rows)

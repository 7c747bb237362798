"""A sweep's outputs as Dask arrays, for users who want the graph rather than the answer."""

import operator
import uuid
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_sketchy.engine.executors import current_executor
from dask_sketchy.engine.patches import Patch, cut, cut_all
from dask_sketchy.engine.sweep import Outcome, State, Sweep
from dask_sketchy.engine.tasks import Done, Work
from dask_sketchy.storage.matrix import Matrix

if TYPE_CHECKING:
    import dask.array

Outputs = Callable[[Sweep[State], list[Patch], Outcome[State]], dict[str, np.ndarray]]
"""Gives one block of each output, from the outcome of one group of patches."""


def lazy_arrays(
    sweep: Sweep[State],
    groups: list[list[Patch]],
    outputs: Outputs[State],
    chunks: dict[str, tuple[tuple[int, ...], int]],
) -> dict[str, "dask.array.Array"]:
    """Arrays of one graph, with a block of rows for each group. `chunks` has each one's block heights and width.

    A block needs only its own group, so a slice of an array reads a slice of the matrix.
    """
    import dask.array as da

    graph = current_executor().graph(Work(sweep), [patch for group in groups for patch in group])
    tasks, token = graph.tasks, uuid.uuid4().hex
    for number, (start, stop) in enumerate(pairwise(accumulate(map(len, groups), initial=0))):
        parts = map(TaskRef, graph.leaves[start:stop] if len(groups) > 1 else [graph.root])
        blocks = (f"assemble_{sweep.name}-{token}", number)
        tasks[blocks] = Task(blocks, _blocks, TaskRef(graph.shared), outputs, tuple(groups[number]), *parts)
        for name in chunks:
            key = (f"{sweep.name}_{name}-{token}", number, 0)
            tasks[key] = Task(key, operator.getitem, TaskRef(blocks), name)
    return {
        name: da.Array(tasks, f"{sweep.name}_{name}-{token}", (heights, (width,)), meta=np.empty((0, 0), sweep.dtype))
        for name, (heights, width) in chunks.items()
    }


def row_groups(matrix: Matrix, tile: tuple[int, int]) -> tuple[list[list[Patch]], tuple[int, ...]]:
    """Cut one pass into groups of patches that each cover adjacent rows, and give each group's number of rows."""
    step = matrix.rows.blocks // matrix.rows.grid[0]  # the rows of one chunk of the first row axis are adjacent
    starts = sorted({patch.rows[0] // step * step for patch in cut_all(matrix, tile)})
    slabs = [range(start, stop) for start, stop in pairwise([*starts, matrix.rows.blocks])]
    groups = [cut(matrix, slab, range(matrix.cols.blocks), tile, least=4) for slab in slabs]
    return groups, tuple(map(matrix.rows.count, slabs))


def _blocks(work: Work, outputs: Outputs[Any], patches: tuple[Patch, ...], *parts: Done) -> dict[str, np.ndarray]:
    # Merging copies the states, so `outputs` may empty the one that it is given.
    return outputs(work.sweep, list(patches), work.sweep.merge(*(part.outcome for part in parts)))

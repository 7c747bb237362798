"""A sweep as a Dask graph: one task for each patch, and a fixed tree that merges them."""

import copy
import uuid
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import dask
import dask.optimization
import numpy as np
from dask.task_spec import Task, TaskRef

from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import DaskSource, plain
from dask_sketchy.storage.source import Box, Reader, Source

Position = tuple[int, ...]
"""A chunk's number along each of the source's axes."""


@dataclass
class Graph:
    tasks: dict[Any, Any]
    shared: Any
    root: Any
    leaves: dict[Any, int]
    """How many chunks each reading task reads."""


def build_graph(
    sweep: Sweep[Any],
    patches: list[Patch],
    share: Callable[[str, Any], Any],
    blocks: Mapping[Position, Any] | None = None,
) -> Graph:
    """The graph, under keys that no other run has.

    `share(key, value)` makes the graph's node for what all tasks need. `blocks` are nodes for the chunks
    of a source that the tasks cannot open for themselves.
    """
    token = uuid.uuid4().hex
    matrix, source = sweep.matrix, sweep.matrix.source
    tasks: dict[Any, Any] = {}
    if isinstance(source, DaskSource):
        tasks, blocks = _dask_blocks(source, [at for patch in patches for at in positions(matrix, patch)])
    if blocks is not None:
        sweep = replace(sweep, matrix=_without_data(matrix))
    shared = TaskRef(f"{sweep.name}_setup-{token}")
    tasks[shared.key] = share(shared.key, sweep)

    leaves = {}
    for number, patch in enumerate(patches):
        key = (f"{sweep.name}-{token}", number)
        inputs = [] if blocks is None else [blocks[at] for at in positions(matrix, patch)]
        tasks[key] = Task(key, _fold_patch, shared, patch, *inputs)
        leaves[key] = patch.chunks

    # The tree is fixed, so sums are taken in one order however the tasks are scheduled.
    level: list[Any] = list(leaves)
    while len(level) > 1:
        groups = [level[start : start + 2] for start in range(0, len(level), 2)]
        level = []
        for group in groups:
            key = group[0] if len(group) == 1 else (f"{sweep.name}_merge-{token}", len(tasks))
            if len(group) > 1:
                tasks[key] = Task(key, Sweep.merge, shared, *map(TaskRef, group))
            level.append(key)
    return Graph(tasks, shared.key, level[0], leaves)


def positions(matrix: Matrix, patch: Patch) -> list[Position]:
    rows, cols = map(matrix.rows.position, patch.rows), map(matrix.cols.position, patch.cols)
    return [matrix.in_source_order(row, col) for row, col in product(rows, cols)]


def _fold_patch(sweep: Sweep[Any], patch: Patch, *blocks: np.ndarray) -> Outcome[Any]:
    if not blocks:
        return sweep.fold_patch(patch)
    by_position = dict(zip(positions(sweep.matrix, patch), blocks, strict=True))

    def read(box: Box, out: np.ndarray | None) -> np.ndarray:
        return plain(by_position[sweep.matrix.chunk_at(box)])

    return sweep.fold_patch(patch, read)


def _dask_blocks(source: DaskSource, wanted: list[Position]) -> tuple[dict[Any, Any], dict[Position, Any]]:
    (array,) = dask.optimize(source.array)
    keys = {at: (array.name, *at) for at in wanted}
    tasks, _ = dask.optimization.cull(dict(array.__dask_graph__()), list(keys.values()))
    return tasks, {at: TaskRef(key) for at, key in keys.items()}


class _Outline(Source):
    """Stands in, on the workers, for a source whose chunks arrive as dependencies."""

    chunkwise = True

    def __init__(self, source: Source) -> None:
        self.name, self.shape, self.dtype = source.name, source.shape, source.dtype

    def open(self) -> AbstractContextManager[Reader]:
        raise RuntimeError(f"The chunks of {self.name} were not sent with the task.")


def _without_data(matrix: Matrix) -> Matrix:
    outline = copy.copy(matrix)
    outline.source = _Outline(matrix.source)
    return outline

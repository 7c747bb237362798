"""A sweep as a Dask graph: one task for each patch, and a fixed tree that merges them."""

import copy
import uuid
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import dask
import dask.optimization
import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef

from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.tasks import Done, Work, fold, merge
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import DaskSource, block_values
from dask_sketchy.storage.source import Box, Reader, Source

Position = tuple[int, ...]
"""A chunk's number along each of the source's axes."""

MOST_MILESTONES = 1024


@dataclass
class Graph:
    tasks: dict[Any, Any]
    shared: Any
    leaves: list[Any]
    """The key of each patch's task."""
    root: Any
    milestones: dict[Any, int]
    """One level of the tree, by which to tell progress: how many chunks each of its tasks accounts for."""


def build_graph(work: Work, patches: list[Patch], sent: Mapping[Position, Any] | None = None) -> Graph:
    """The graph, under keys that no other run has. `sent` has the key of each chunk that was sent ahead."""
    name, matrix, token = work.sweep.name, work.sweep.matrix, uuid.uuid4().hex
    tasks: dict[Any, Any] = {}
    blocks = sent
    if isinstance(matrix.source, DaskSource):
        tasks, blocks = _dask_blocks(matrix.source, [at for patch in patches for at in positions(matrix, patch)])
    if blocks is not None:
        work = replace(work, sweep=replace(work.sweep, matrix=_without_data(matrix)))
    shared = TaskRef(f"setup_{name}-{token}")
    tasks[shared.key] = DataNode(shared.key, work)

    leaves, prefix = {}, f"{name}-{token}"
    for number, patch in enumerate(patches):
        key = (prefix, number)
        if blocks is None:
            # Marked as a source of data, or Dask would start every task where the shared part happens to lie.
            tasks[key] = Task(key, fold, shared, number, patch, _data_producer=True)
        else:
            tasks[key] = _leaf_of_blocks(key, shared, patch, [blocks[at] for at in positions(matrix, patch)])
        leaves[key] = patch.chunks

    levels = [leaves]
    while len(levels[-1]) > 1:
        levels.append(_merge_pairs(tasks, levels[-1], shared, f"merge_{name}-{token}"))
    (root,) = levels[-1]
    milestones = next(level for level in levels if len(level) <= MOST_MILESTONES)
    return Graph(tasks, shared.key, list(leaves), root, milestones)


def _merge_pairs(tasks: dict[Any, Any], level: dict[Any, int], shared: TaskRef, prefix: str) -> dict[Any, int]:
    """The next level. The tree is fixed, so sums are taken in one order however the tasks are scheduled."""
    keys, above = list(level), {}
    for left, right in zip(keys[::2], keys[1::2], strict=False):
        key = (prefix, len(tasks))
        tasks[key] = Task(key, merge, shared, TaskRef(left), TaskRef(right))
        above[key] = level[left] + level[right]
    return above | ({keys[-1]: level[keys[-1]]} if len(keys) % 2 else {})


def positions(matrix: Matrix, patch: Patch) -> list[Position]:
    rows, cols = map(matrix.rows.position, patch.rows), map(matrix.cols.position, patch.cols)
    return [matrix.in_source_order(row, col) for row, col in product(rows, cols)]


@dataclass(frozen=True)
class _Recipes:
    """For each block of a patch, a node that gives it from the values of `inputs`. Dask does not look inside."""

    nodes: list[Any]
    inputs: list[Any]


def _leaf_of_blocks(key: Any, shared: TaskRef, patch: Patch, blocks: list[Any]) -> Task:
    """`blocks` are tasks, which the leaf runs one at a time as it reads, or the keys of finished blocks."""
    nodes = [block if isinstance(block, Task) else Alias(block) for block in blocks]
    inputs = list(dict.fromkeys(needed for node in nodes for needed in node.dependencies))
    arguments = shared, key[1], patch, _Recipes(nodes, inputs), *map(TaskRef, inputs)
    return Task(key, _fold_blocks, *arguments, _data_producer=all(isinstance(node, Task) for node in nodes))


def _fold_blocks(work: Work, number: int, patch: Patch, recipes: _Recipes, *inputs: Any) -> Done:
    matrix = work.sweep.matrix
    nodes = dict(zip(positions(matrix, patch), recipes.nodes, strict=True))
    values = dict(zip(recipes.inputs, inputs, strict=True))

    def read(box: Box, out: np.ndarray | None) -> np.ndarray:
        return block_values(nodes[matrix.chunk_at(box)](values), matrix.source)

    return fold(work, number, patch, read)


def _dask_blocks(source: DaskSource, wanted: list[Position]) -> tuple[dict[Any, Any], dict[Position, Any]]:
    """The wanted blocks, each as a key or a task, and the part of the array's graph that they need.

    A block that one task makes straight from storage is left for the leaf to make, so it never waits in
    a worker's memory or travels to another.
    """
    (array,) = dask.optimize(source.array)
    graph = dict(array.__dask_graph__())
    blocks = {at: _own_task(graph, (array.name, *at)) for at in wanted}
    needed = {key for block in blocks.values() for key in (block.dependencies if isinstance(block, Task) else [block])}
    return dask.optimization.cull(graph, list(needed & graph.keys()))[0], blocks


def _own_task(graph: dict[Any, Any], key: Any) -> Any:
    """The task behind a key, if it needs constants only; otherwise the key."""
    node = graph.get(key)  # a persisted block is on the cluster, and not in the graph
    if isinstance(node, Alias) and node.target != key:
        node = graph.get(node.target)
    alone = isinstance(node, Task) and all(isinstance(graph.get(needed), DataNode) for needed in node.dependencies)
    return node if alone else key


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

"""A sweep as a Dask graph: one task for each patch, and a fixed tree that merges them."""

import copy
import inspect
import math
import operator
import uuid
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate, count, product, starmap
from typing import Any

import dask
import dask.optimization
import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef

from dask_sketchy.engine import settings
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.tasks import Done, Work, fold, merge
from dask_sketchy.engine.totals import knowing, totals_sweeps
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import DaskSource, block_values
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.views.base import base_reads, bases, from_dask, with_bases

Position = tuple[int, ...]
"""A chunk's number along each of the source's axes."""

Block = tuple[int, tuple[int, ...]]
"""A chunk that arrives as a dependency: the number of its array among a view's bases, and where it starts."""

MOST_MILESTONES = 1024
TASKS_PER_READER = 8  # With so many reading tasks for each thread, few threads wait for the last ones.

# Dask starts a task where its inputs lie, which would put every leaf beside the shared part until other workers steal
# them. A task that is marked as a source of data goes to any free worker. The mark is private, so it may be absent.
_SOURCE_OF_DATA = {"_data_producer": True} if "_data_producer" in inspect.signature(Task).parameters else {}


@dataclass
class Graph:
    tasks: dict[Any, Any]
    shared: Any
    leaves: list[Any]
    """The key of each patch's task."""
    root: Any
    milestones: dict[Any, int]
    """Progress is counted at one level of the tree. This has the number of chunks behind each of its tasks."""


def build_graph(work: Work, patches: list[Patch], sent: Mapping[Position, Any] | None = None) -> Graph:
    """Build the graph, with keys that no other run has. `sent` has the key of each chunk that was sent ahead."""
    name, matrix, token = work.sweep.name, work.sweep.matrix, uuid.uuid4().hex
    tasks: dict[Any, Any] = {}
    source, blocks = matrix.source, None
    if sent is not None:
        source = _Outline(source)
        blocks = [{_block(0, box_of(matrix, at)): sent[at] for at in positions(matrix, patch)} for patch in patches]
    elif from_dask(source):
        source = without_dask(source)
        tasks, blocks = _dask_blocks(matrix, patches)
        if work.readers > 1:
            blocks = [_made_apart(tasks, own, work.readers, f"read_{name}-{token}") for own in blocks]
    shared = TaskRef(f"setup_{name}-{token}")
    tasks[shared.key] = DataNode(shared.key, _on(work, matrix.with_source(source)))
    # A run has found any row totals already, and chunks that were sent have been scaled by them.
    ready = shared if sent is not None else _after_totals(tasks, work, shared, f"totals_{name}-{token}")

    leaves, prefix = {}, f"{name}-{token}"
    for number, patch in enumerate(patches):
        key = (prefix, number)
        if blocks is None:
            tasks[key] = Task(key, fold, ready, number, patch, **_SOURCE_OF_DATA)
        else:
            tasks[key] = _leaf_of_blocks(key, ready, patch, blocks[number])
        leaves[key] = patch.chunks

    levels = [leaves]
    while len(levels[-1]) > 1:
        levels.append(_merge_pairs(tasks, levels[-1], shared, f"merge_{name}-{token}"))
    (root,) = levels[-1]
    milestones = next(level for level in levels if len(level) <= MOST_MILESTONES)
    return Graph(tasks, shared.key, list(leaves), root, milestones)


def _merge_pairs(tasks: dict[Any, Any], level: dict[Any, int], shared: TaskRef, prefix: str) -> dict[Any, int]:
    """Add the next level of the tree. The tree is fixed, so the order of the sums never depends on the scheduling."""
    keys, above = list(level), {}
    for left, right in zip(keys[::2], keys[1::2], strict=False):
        key = (prefix, len(tasks))
        tasks[key] = Task(key, merge, shared, TaskRef(left), TaskRef(right))
        above[key] = level[left] + level[right]
    return above | ({keys[-1]: level[keys[-1]]} if len(keys) % 2 else {})


def positions(matrix: Matrix, patch: Patch) -> list[Position]:
    rows, cols = map(matrix.rows.position, patch.rows), map(matrix.cols.position, patch.cols)
    return [matrix.in_source_order(row, col) for row, col in product(rows, cols)]


def box_of(matrix: Matrix, at: Position) -> Box:
    edges = matrix.in_source_order(matrix.rows.edges, matrix.cols.edges)
    return tuple(slice(int(along[i]), int(along[i + 1])) for along, i in zip(edges, at, strict=True))


def _after_totals(tasks: dict[Any, Any], work: Work, shared: TaskRef, key: str) -> TaskRef:
    """Add the sweeps that find any row totals which the matrix lacks, and return the shared part that has them."""
    roots = []
    for found in totals_sweeps(work.sweep.matrix, settings.memory_limit(None)):
        graph = build_graph(replace(work, sweep=found.sweep, saved=None), found.patches)
        tasks |= graph.tasks
        roots.append(TaskRef(graph.root))
    if not roots:
        return shared
    tasks[key] = Task(key, _with_totals, shared, *roots)
    return TaskRef(key)


def _with_totals(work: Work, *found: Done) -> Work:
    return _on(work, knowing(work.sweep.matrix, [done.outcome for done in found]))


def _on(work: Work, matrix: Matrix) -> Work:
    return replace(work, sweep=replace(work.sweep, matrix=matrix))


@dataclass(frozen=True)
class _Recipes:
    """Each node gives one block from the values of `inputs`. In this wrapper, Dask does not run the nodes itself."""

    nodes: dict[Block, Any]
    inputs: list[Any]

    @classmethod
    def of(cls, blocks: dict[Block, Any]) -> "_Recipes":
        """Each block is a task, or the key of a finished block."""
        nodes = {at: block if isinstance(block, Task) else Alias(block) for at, block in blocks.items()}
        return cls(nodes, list(dict.fromkeys(needed for node in nodes.values() for needed in node.dependencies)))


def _leaf_of_blocks(key: Any, shared: TaskRef, patch: Patch, blocks: dict[Block, Any]) -> Task:
    """`blocks` are tasks, which the leaf runs one at a time as it reads, or the keys of finished blocks."""
    recipes = _Recipes.of(blocks)
    mark = _SOURCE_OF_DATA if all(map(_reads_storage, blocks.values())) else {}
    return Task(key, _fold_blocks, shared, key[1], patch, recipes, *map(TaskRef, recipes.inputs), **mark)


def _reads_storage(block: Any) -> bool:
    return isinstance(block, Task) and block.func is not _pick


def _made_apart(tasks: dict[Any, Any], blocks: dict[Block, Any], readers: int, prefix: str) -> dict[Block, Any]:
    """Add tasks that make the blocks which a leaf would have made itself, and return what the leaf then needs."""
    own, needed = [at for at, block in blocks.items() if isinstance(block, Task)], dict(blocks)
    # Dask gives a worker more tasks than it has threads, so two or three rounds of tasks would end a round late.
    share = max(1, math.ceil(len(own) / readers))
    size = share if share <= TASKS_PER_READER // 2 else max(1, share // TASKS_PER_READER)
    for start in range(0, len(own), size):
        key, recipes = (prefix, len(tasks)), _Recipes.of({at: blocks[at] for at in own[start : start + size]})
        tasks[key] = Task(key, _make_blocks, recipes, *map(TaskRef, recipes.inputs), **_SOURCE_OF_DATA)
        needed |= {at: Task(None, _pick, TaskRef(key), number) for number, at in enumerate(recipes.nodes)}
    return needed


def _make_blocks(recipes: _Recipes, *inputs: Any) -> list[Any]:
    values = dict(zip(recipes.inputs, inputs, strict=True))
    return [node(values) for node in recipes.nodes.values()]


def _pick(blocks: list[Any], number: int) -> Any:
    return blocks[number]


def _fold_blocks(work: Work, number: int, patch: Patch, recipes: _Recipes, *inputs: Any) -> Done:
    values, numbers = dict(zip(recipes.inputs, inputs, strict=True)), count()

    def supplied(base: Source, rows: tuple[int, ...]) -> Source:
        which = next(numbers)
        if not isinstance(base, _Outline):
            return base
        return base.reading(lambda box: recipes.nodes[_block(which, box)](values))

    with with_bases(work.sweep.matrix.source, supplied).open() as read:
        return fold(work, number, patch, read)


def _block(base: int, box: Box) -> Block:
    return base, tuple(part.start for part in box)


def _dask_blocks(matrix: Matrix, patches: list[Patch]) -> tuple[dict[Any, Any], list[dict[Block, Any]]]:
    """The part of the arrays' graphs that is needed, and the blocks of each patch, each as a key or a task.

    A block that one task makes straight from storage is left for the leaf to make, so it never waits in
    a worker's memory or travels to another.
    """
    lazy = {number: base for number, base in enumerate(bases(matrix.source)) if isinstance(base, DaskSource)}
    arrays = dict(zip(lazy, dask.optimize(*(base.array for base in lazy.values())), strict=True))
    graph = {key: node for array in arrays.values() for key, node in array.__dask_graph__().items()}
    numbering = {
        number: [{start: i for i, start in enumerate(accumulate(lengths, initial=0))} for lengths in array.chunks]
        for number, array in arrays.items()
    }

    def node(base: int, starts: tuple[int, ...]) -> Any:
        return _own_task(graph, (arrays[base].name, *map(operator.getitem, numbering[base], starts)))

    blocks = []
    for patch in patches:
        reads = (read for at in positions(matrix, patch) for read in base_reads(matrix.source, box_of(matrix, at)))
        blocks.append({at: node(*at) for at in starmap(_block, reads) if at[0] in lazy})
    nodes = [block for own in blocks for block in own.values()]
    needed = {key for block in nodes for key in (block.dependencies if isinstance(block, Task) else [block])}
    return dask.optimization.cull(graph, list(needed & graph.keys()))[0], blocks


def _own_task(graph: dict[Any, Any], key: Any) -> Any:
    """Return the task behind a key if it depends on constants alone, and otherwise return the key."""
    node = graph.get(key)  # a persisted block is on the cluster, and not in the graph
    if isinstance(node, Alias) and node.target != key:
        node = graph.get(node.target)
    alone = isinstance(node, Task) and all(isinstance(graph.get(needed), DataNode) for needed in node.dependencies)
    return node if alone else key


class _Outline(Source):
    """Stands in, on the workers, for a source whose chunks arrive as dependencies."""

    chunkwise = True

    def __init__(self, source: Source) -> None:
        self.name, self.shape, self.dtype, self.dims = source.name, source.shape, source.dtype, source.dims
        self.sparse, self.stored_values, self.kept = source.sparse, source.stored_values, source.kept
        self.chunks = source.chunks
        self._is_dask = isinstance(source, DaskSource)
        self._block: Callable[[Box], Any] | None = None

    def reading(self, block: Callable[[Box], Any]) -> "_Outline":
        other = copy.copy(self)
        other._block = block
        return other

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> Any:
        if self._block is None:
            raise RuntimeError(f"The chunks of {self.name} were not sent with the task.")
        block = self._block(box)
        if self._is_dask:
            return block_values(block, self)
        return block.copy() if self.sparse else block  # a stripe may be overwritten, and later sweeps need it too


def without_dask(source: Source) -> Source:
    """The source with an outline in place of each Dask array, whose graph must not travel inside a task."""
    return with_bases(source, lambda base, rows: _Outline(base) if isinstance(base, DaskSource) else base)

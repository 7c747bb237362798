"""Putting idle threads to work on reading, when a sweep has too few patches to occupy them.

Patches never depend on the number of threads, because they decide the order of the sums. Reading decides no digit, so
it may. A task reads a store ahead on several threads, and the blocks of a Dask array become tasks of their own.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, input_bytes
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Box, Reader
from dask_sketchy.storage.views.base import bases, from_dask

BUSY_ENOUGH = 0.8  # the share of the threads that a sweep's patches must occupy, on average
CHUNKS_PER_READER = 4  # A reader holds one chunk as it is stored, one as it is decoded, and two that are ready.
QUICK_READ = 1e-3  # seconds; a read that is quicker than this does not repay its handover between threads

Opener = Callable[[], AbstractContextManager[Reader]]


class Threading(NamedTuple):
    """How many tasks can run at once."""

    in_process: int
    in_all: int


class Readers(NamedTuple):
    """How many threads read for each task of a sweep, and the bytes that this adds to one process."""

    per_task: int = 1
    memory: int = 0

    @classmethod
    def of(cls, matrix: Matrix, patches: list[Patch], threads: Threading, cost: Cost, memory: int) -> "Readers":
        """Choose as many as will occupy the threads and fit in `memory`, beside the cost of the tasks themselves."""
        places = math.ceil(len(patches) / threads.in_all) * threads.in_all
        if len(patches) >= min(BUSY_ENOUGH * places, places - 1) or not _can_be_shared(matrix):
            return cls()
        wanted = min(math.ceil(places / len(patches)), max(patch.chunks for patch in patches))
        running, inputs = min(threads.in_process, len(patches)), input_bytes(matrix, patches)
        each = CHUNKS_PER_READER * math.prod(matrix.chunks) * matrix.dtype.itemsize
        count = min(wanted, ((memory - cost.memory(running)) // running - inputs) // each)
        # Dask runs the tasks of an array's blocks on every thread that it has, so there all must fit.
        if count <= 1 or (from_dask(matrix.source) and count < wanted):
            return cls()
        return cls(count, running * (count * each + inputs))


def _can_be_shared(matrix: Matrix) -> bool:
    """A source at a URL reads ahead already, and the reader of a sparse store may hold a whole file."""
    source = matrix.source
    in_chunks = source.chunkwise and all(base.chunkwise and not base.sparse for base in bases(source))
    return from_dask(source) or (in_chunks and source.concurrency == 1)


def boxes_of(matrix: Matrix, patch: Patch) -> Iterator[Box]:
    """Each chunk of a patch, in the order in which its task asks for them."""
    for rows, cols in patch.tiles():
        for row, col in product(matrix.rows.runs(rows, join=False), matrix.cols.runs(cols, join=False)):
            yield matrix.in_source_order(row.box, col.box)


@contextmanager
def reading_ahead(opened: Opener, boxes: Iterator[Box], dtype: np.dtype, count: int) -> Iterator[Reader]:
    """Give a reader that expects to be asked for `boxes` in turn, and reads up to `count` of them at once."""
    with ExitStack() as stack:
        reader = _ReadAhead(opened, boxes, dtype, count, stack)
        try:
            yield reader.read
        finally:
            reader.pool.shutdown(cancel_futures=True)


class _ReadAhead:
    """Each thread opens the source for itself, since a source's reader may serve only one thread."""

    def __init__(self, opened: Opener, boxes: Iterator[Box], dtype: np.dtype, count: int, stack: ExitStack) -> None:
        self.pool = ThreadPoolExecutor(count, "sketchy-read")
        self._opened, self._boxes, self._dtype, self._count, self._stack = opened, boxes, dtype, count, stack
        self._pending: deque[tuple[Box, Future[np.ndarray]]] = deque()
        self._thread = threading.local()
        self._slow_minus_quick = 0

    def read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        if self._slow_minus_quick >= 0:  # Each thread has a second read waiting, for while the task folds a tile.
            for coming in islice(self._boxes, 2 * self._count - len(self._pending)):
                self._pending.append((coming, self.pool.submit(self._read_to_keep, coming)))
        if not self._pending:
            next(self._boxes, None)
        elif self._pending[0][0] == box:
            return self._pending.popleft()[1].result()
        return self._read_here(box, out)

    def _read_to_keep(self, box: Box) -> np.ndarray:
        values = self._read_here(box, out := np.empty(box_shape(box), self._dtype))
        return values if values is out else np.array(values)  # The reader's next call may overwrite its own array.

    def _read_here(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        if not hasattr(self._thread, "read"):
            self._thread.read = self._stack.enter_context(self._opened())
        start = time.perf_counter()
        values = self._thread.read(box, out)
        self._slow_minus_quick += 1 if time.perf_counter() - start > QUICK_READ else -1
        return values

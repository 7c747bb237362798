"""What surrounds the fold in each task: retries, saved work, and the worker's own precautions."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from dask.sizeof import sizeof

from dask_sketchy.engine import archive, settings
from dask_sketchy.engine.checkpoint import SavedTasks
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.readers import boxes_of, reading_ahead
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.errors import DataError
from dask_sketchy.storage.buffers import BufferPool
from dask_sketchy.storage.kept_stripes import KeptStripes
from dask_sketchy.storage.source import Reader

T = TypeVar("T")

_LASTING = (DataError, FileNotFoundError, PermissionError)  # Another try would not mend these.


@dataclass
class Done:
    """The merged outcome of some tasks, and the numbers of those whose outcome came from a checkpoint."""

    outcome: Outcome[Any]
    restored: tuple[int, ...] = ()


@sizeof.register(Done)
def _sizeof(done: Done) -> int:
    """With true sizes, the scheduler merges where the larger state lies, and workers know what they hold."""
    return archive.nbytes(done.outcome)


@dataclass(frozen=True)
class Work:
    """All that the tasks of a sweep share. Each task runs inside `guard()`."""

    sweep: Sweep[Any]
    saved: SavedTasks | None = None
    buffers: BufferPool | None = None
    """This is None in a graph that the user keeps, which must not hold on to buffers."""
    kept: KeptStripes = field(default_factory=KeptStripes)
    readers: int = 1
    """How many threads read for each task."""
    retries: int = field(default_factory=settings.retries)
    guard: Callable[[], AbstractContextManager[Any]] = nullcontext

    def __dask_tokenize__(self) -> int:
        """Each graph has keys of its own, so Dask need not hash a large basis, or a connection that it cannot."""
        return id(self)


def fold(work: Work, number: int, patch: Patch, read: Reader | None = None) -> Done:
    with work.guard(), (work.buffers or BufferPool()).lent():
        if work.saved and (earlier := work.saved.load(number)):
            return Done(earlier, (number,))
        with _reader(work, patch) if read is None else nullcontext(read) as reader:
            outcome = work.sweep.fold_patch(patch, work.kept.reading(reader))
        if work.saved:
            work.saved.save(number, outcome)
        return Done(outcome)


def merge(work: Work, *parts: Done) -> Done:
    with work.guard():
        restored = tuple(number for part in parts for number in part.restored)
        return Done(work.sweep.merge(*(part.outcome for part in parts)), restored)


def _reader(work: Work, patch: Patch) -> AbstractContextManager[Reader]:
    if work.readers == 1:
        return _patient_reader(work)
    matrix = work.sweep.matrix
    return reading_ahead(partial(_patient_reader, work), boxes_of(matrix, patch), matrix.dtype, work.readers)


@contextmanager
def _patient_reader(work: Work) -> Iterator[Reader]:
    """Open the source, and retry each failed read. Dask's retries repeat a whole task, and only on a cluster."""
    with ExitStack() as stack:
        read = _retried(work.retries, lambda: stack.enter_context(work.sweep.matrix.source.open()))
        yield partial(_retried, work.retries, read)


def _retried(retries: int, request: Callable[..., T], *arguments: Any) -> T:
    for attempt in range(retries):
        try:
            return request(*arguments)
        except _LASTING:
            raise
        except OSError as error:
            if error.errno:  # An error with no number comes from a decoder, and waiting will not mend it.
                time.sleep(min(0.25 * 2**attempt, 30))
    return request(*arguments)

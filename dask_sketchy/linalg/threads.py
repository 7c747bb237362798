"""Sharing the cores. Tasks run in parallel, so BLAS gets one thread, and a long kernel may borrow idle cores."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")

WORTH_A_THREAD = 2**21  # entries

_this_thread = threading.local()
_lock = threading.Lock()


class _Libraries(NamedTuple):
    """The threaded libraries, split by whether a limit on them applies to the whole process or to one thread."""

    of_process: ThreadpoolController
    of_thread: ThreadpoolController


@cache  # listing them takes longer than a small SVD
def _libraries() -> _Libraries:
    """Find each library's kind by trying a limit, since it depends on the build and on threadpoolctl's release."""
    every = ThreadpoolController()
    with every.limit(limits=1), ThreadPoolExecutor(1) as other:
        seen = zip(every.info(), other.submit(every.info).result(), strict=True)
    local = {
        here["filepath"]: here["user_api"] == "openmp" or here["num_threads"] != there["num_threads"]
        for here, there in seen
    }
    return _Libraries(
        every.select(filepath=[path for path in local if not local[path]]),
        every.select(filepath=[path for path in local if local[path]]),
    )


class _BlasLimit:
    """One limit for all the calls that overlap: the first sets it, and the last gives the threads back."""

    def __init__(self) -> None:
        self._holders = 0

    def __enter__(self) -> None:
        with _lock:
            if not self._holders:
                self._first = _libraries().of_process.limit(limits=1)
                # threadpoolctl ignores every other thread until the one that set a limit has left a block.
                with _libraries().of_process.limit(limits=None):
                    pass
            self._holders += 1

    def __exit__(self, *details: Any) -> None:
        with _lock:
            self._holders -= 1
            if not self._holders:
                with self._first:  # leaving the block restores what the first call found
                    pass


_blas_limit = _BlasLimit()


def one_thread(api: str | None = "blas") -> AbstractContextManager[Any]:
    """Limit this thread's own pools, such as OpenMP's, and unless `api` is "openmp" the process's BLAS too.

    It holds from the call to the block's end. A thread that will be discarded needs no block for its own pools.
    """
    with _lock:  # otherwise the limit that `_libraries` tries could be saved as the state to restore
        of_thread = _libraries().of_thread
    limits = ExitStack()
    limits.callback(of_thread.limit(limits=1).restore_original_limits)
    if api != "openmp":
        limits.enter_context(_blas_limit)
    return limits


def allow_cores(count: Callable[[], int] | None) -> None:
    """From now on, this thread's kernels may use `count()` cores, its own included."""
    _this_thread.cores = count


@contextmanager
def with_cores(count: int) -> Iterator[None]:
    """Allow `count` cores between sweeps. BLAS's own threads are not used, as they would spin on into the next."""
    earlier = getattr(_this_thread, "cores", None)
    allow_cores(lambda: count)
    try:
        with one_thread():
            yield
    finally:
        allow_cores(earlier)


def shared_out(work: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """`map`, on the cores that this thread is allowed. The order is kept, so their number changes no sum."""
    cores = getattr(_this_thread, "cores", None)
    if (count := min(cores() if cores else 1, len(items))) <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count, "sketchy-kernel", one_thread, ("openmp",)) as pool:
        yield from pool.map(work, items)


def for_each(work: Callable[[Item], object], items: Sequence[Item], entries: int) -> None:
    """Do the work on each item: in parallel if it writes enough `entries` in all, and otherwise in this thread."""
    for _ in shared_out(work, items) if entries >= WORTH_A_THREAD else map(work, items):
        pass

"""Who uses the cores. Tasks do, so BLAS gets one thread; a long kernel may borrow those that have no task."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")

WORTH_A_THREAD = 2**21  # entries

_this_thread = threading.local()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # listing them takes longer than a small SVD


def one_thread(api: str | None = "blas") -> AbstractContextManager[Any]:
    """Limit "blas", for the process; "openmp", for this thread; or both. It holds from the call to the block's end."""
    return _libraries().limit(limits=1, user_api=api)


def allow_cores(count: Callable[[], int] | None) -> None:
    """From now on, this thread's kernels may use `count()` cores, its own included."""
    _this_thread.cores = count


@contextmanager
def with_cores(count: int) -> Iterator[None]:
    """For algebra between sweeps. BLAS's own threads would go on spinning into the next one."""
    allow_cores(lambda: count)
    try:
        with one_thread():
            yield
    finally:
        allow_cores(None)


def shared_out(work: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """`map`, on the cores that this thread is allowed. The order is kept, so their number changes no sum."""
    cores = getattr(_this_thread, "cores", None)
    if (count := min(cores() if cores else 1, len(items))) <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count, "sketchy-kernel", one_thread, ("openmp",)) as pool:
        yield from pool.map(work, items)


def for_each(work: Callable[[Item], object], items: Sequence[Item], entries: int) -> None:
    """Shared out, if the work writes enough `entries` in all."""
    for _ in shared_out(work, items) if entries >= WORTH_A_THREAD else map(work, items):
        pass

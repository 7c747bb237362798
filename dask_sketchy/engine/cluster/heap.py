"""Letting a worker's tasks use their freed memory again.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set. With that variable, glibc returns every freed array above
128 KiB to the kernel, so each temporary array of each tile is faulted in afresh.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # mallopt's numbers, from malloc.h
DEFAULT_MMAP_THRESHOLD = 2**17
LARGEST_REUSED = 2**25  # bytes; glibc's own threshold rises to this in a process that has no such variable


class _Heap:
    """One setting serves all the tasks that overlap: the first task makes it, and the last one undoes it."""

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
        tuned_by_user = "MALLOC_MMAP_THRESHOLD_" in os.environ
        self._trim = int(trim) if trim.isdecimal() and not tuned_by_user and platform.libc_ver()[0] == "glibc" else None

    @contextmanager
    def reused(self) -> Iterator[None]:
        self._count(+1)
        try:
            yield
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        if self._trim is None:
            return
        with self._lock:
            self._tasks += change
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED if self._tasks else DEFAULT_MMAP_THRESHOLD)
            mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_REUSED if self._tasks else self._trim)


heap = _Heap()

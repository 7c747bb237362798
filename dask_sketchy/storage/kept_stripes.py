"""Sparse stripes that stay in memory between passes, since reading and selecting them can cost more than a pass."""

from typing import Any

import numpy as np

from dask_sketchy.storage.source import Box, Reader


class KeptStripes:
    """Keeps all of a source's `count` stripes or, as soon as they look too large for `capacity` bytes, none.

    Other processes get a copy that keeps nothing, since a task may go to any worker.
    """

    def __init__(self, capacity: int = 0, count: int = 0) -> None:
        self._capacity, self._count = capacity, count
        self._stripes: dict[tuple[int, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptStripes, ()

    def reading(self, read: Reader) -> Reader:
        def read_once(box: Box, out: np.ndarray | None) -> Any:
            if (stripe := self._stripes.get(key := tuple(part.start for part in box))) is None:
                self._keep(key, stripe := read(box, out))
            return stripe

        return read_once if self._capacity else read

    def _keep(self, key: tuple[int, ...], stripe: Any) -> None:
        stripes = [*self._stripes.values(), stripe]
        size = sum(one.data.nbytes + one.indices.nbytes + one.indptr.nbytes for one in stripes)
        if size > self._capacity or size / len(stripes) * self._count > 2 * self._capacity:
            self._capacity, self._stripes = 0, {}
        else:
            self._stripes[key] = stripe

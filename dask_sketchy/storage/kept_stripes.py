"""Sparse stripes that stay in memory between passes, since reading and selecting them can cost more than a pass."""

from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.storage.source import Box, Reader
from dask_sketchy.storage.stripes import lines_first


class _Packed(NamedTuple):
    """A stripe whose indices are as narrow as they can be, which SciPy's own arrays do not allow."""

    kind: type
    shape: tuple[int, int]
    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray

    @classmethod
    def of(cls, stripe: Any) -> "_Packed":
        is_narrow = lines_first(stripe.format, stripe.shape)[1] <= 2**16
        indices = stripe.indices.astype(np.uint16) if is_narrow else stripe.indices
        return cls(type(stripe), stripe.shape, stripe.data, indices, stripe.indptr)

    def stripe(self) -> Any:
        return self.kind((self.data, self.indices.astype(self.indptr.dtype, copy=False), self.indptr), self.shape)


class KeptStripes:
    """Keeps all of a source's `count` stripes or, as soon as they look too large for `capacity` bytes, none.

    Other processes get a copy that keeps nothing, since a task may go to any worker.
    """

    def __init__(self, capacity: int = 0, count: int = 0) -> None:
        self._capacity, self._count = capacity, count
        self._stripes: dict[tuple[int, ...], _Packed] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptStripes, ()

    def reading(self, read: Reader) -> Reader:
        def read_once(box: Box, out: np.ndarray | None) -> Any:
            if packed := self._stripes.get(key := tuple(part.start for part in box)):
                return packed.stripe()
            stripe = read(box, out)
            if self._capacity:
                self._keep(key, _Packed.of(stripe))
            return stripe

        return read_once if self._capacity else read

    def _keep(self, key: tuple[int, ...], stripe: _Packed) -> None:
        stripes = [*self._stripes.values(), stripe]
        size = sum(one.data.nbytes + one.indices.nbytes + one.indptr.nbytes for one in stripes)
        if size > self._capacity or size / len(stripes) * self._count > 2 * self._capacity:
            self._capacity, self._stripes = 0, {}
        else:
            self._stripes[key] = stripe

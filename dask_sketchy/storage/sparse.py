"""Sparse matrices as sources: read in stripes of whole rows (CSR) or of whole columns (CSC)."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np

from dask_sketchy.storage.source import Box, Reader, Source

STRIPE_VALUES = 2**22  # stored values; enough to hide Python's overhead, and few enough to hold several stripes
LEAST_STRIPES = 16  # so that a small matrix can still be sampled, and shared among threads


class SparseSource(Source):
    """A 2-D source whose chunks are stripes, cut so that each has about as many stored values as the others.

    Its reader takes one chunk a call, and returns a `scipy.sparse` array in the source's format. The indices
    are in range and have no duplicates, but need not be sorted. The caller may overwrite the array.
    """

    chunkwise = True

    def describe(self, layout: Literal["csr", "csc"], shape: tuple[int, int], indptr: np.ndarray) -> None:
        """Set the layout, the shape and the chunks, from an `indptr` that has been checked."""
        count = max(LEAST_STRIPES, -(-int(indptr[-1]) // STRIPE_VALUES))
        work = indptr + np.arange(len(indptr))  # an empty line costs something too
        edges = np.unique([0, *np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:-1]), len(indptr) - 1])
        lines = tuple(np.diff(edges).tolist())
        self.sparse, self.shape, self.stored_values = layout, shape, tuple(np.diff(indptr[edges]).tolist())
        self.chunks = (lines, shape[1]) if layout == "csr" else (shape[0], lines)


class SparseArraySource(SparseSource):
    """A SciPy array or matrix in memory."""

    def __init__(self, array: Any, name: str = "the sparse array") -> None:
        import scipy.sparse

        self.array = (scipy.sparse.csc_array if array.format == "csc" else scipy.sparse.csr_array)(array)
        self.name, self.dtype = name, self.array.dtype
        self.describe(self.array.format, self.array.shape, self.array.indptr)

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> Any:
        stripe = (self.array[box[0], :] if self.sparse == "csr" else self.array[:, box[1]]).copy()
        stripe.sum_duplicates()
        return stripe

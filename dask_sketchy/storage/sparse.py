"""Sparse matrices as sources: read in stripes of whole rows (CSR) or of whole columns (CSC)."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage import stripes
from dask_sketchy.storage.memory import DaskSource, MemorySource, block_values
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.stripes import Layout, lines_first
from dask_sketchy.text import printable

if TYPE_CHECKING:
    import dask.array

STRIPE_VALUES = 2**22  # stored values; enough to hide Python's overhead, and few enough to hold several stripes
LEAST_STRIPES = 16  # so that a small matrix can still be sampled, and shared among threads

Slicer = Callable[[int, int], np.ndarray]
"""Returns a vector's entries from a start to a stop, as a new array."""

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows, the columns and the values of some entries. The indices are in range; duplicates may remain."""


class SparseSource(Source):
    """A 2-D source whose chunks are stripes, cut so that each has about as many stored values as the others.

    Its reader takes one chunk a call, and returns a `scipy.sparse` array in the source's format. The indices
    are in range and have no duplicates, but need not be sorted. The caller may overwrite the array.
    """

    chunkwise = True
    sparse: Layout
    loaded_values = 0
    """About how many values are loaded into memory before any stripe can be cut. `batches` loads none."""

    def describe(self, layout: Layout, shape: tuple[int, ...], indptr: np.ndarray) -> None:
        """Set the layout, the shape and the chunks, from an `indptr` that has been checked."""
        edges = stripe_edges(indptr)
        self.sparse, self.shape, self.stored_values = layout, shape, tuple(np.diff(indptr[edges]).tolist())
        self.chunks = lines_first(layout, (tuple(np.diff(edges).tolist()), lines_first(layout, shape)[1]))

    def boxes(self) -> list[Box]:
        """Each stripe's box, in order."""
        lengths, width = lines_first(self.sparse, self.chunks or ())[0], lines_first(self.sparse, self.shape)[1]
        edges = itertools.pairwise([0, *itertools.accumulate(lengths)])
        return [lines_first(self.sparse, (slice(*pair), slice(0, width))) for pair in edges]

    def batches(self) -> Iterator[Batch]:
        """Every stored value, a few million at a time and in any order."""
        with self.open() as read:
            for box in self.boxes():
                stripe: Any = read(box, None)
                entries = stripe.tocoo(copy=False)
                yield entries.row + np.int64(box[0].start), entries.col + np.int64(box[1].start), entries.data


class CompressedSource(SparseSource):
    """A matrix kept as `data`, `indices` and `indptr`. Its reader takes any run of lines.

    A stripe's part of `indptr` is read with it, so that the source stays small however many lines it has.
    """

    @abstractmethod
    def slicers(self) -> AbstractContextManager[Sequence[Slicer]]:
        """Open `data`, `indices` and `indptr`, in that order."""

    def describe(self, layout: Layout, shape: tuple[int, ...], indptr: np.ndarray) -> None:
        super().describe(layout, shape, indptr)
        edges = stripe_edges(indptr)
        self._offsets = dict(zip(edges.tolist(), indptr[edges].tolist(), strict=True))

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.slicers() as slicers:
            yield partial(self._stripe, slicers)

    def _stripe(self, slicers: Sequence[Slicer], box: Box, out: np.ndarray | None) -> Any:
        data, indices, pointers = slicers
        lines, width = lines_first(self.sparse, box)[0], lines_first(self.sparse, self.shape)[1]
        indptr = pointers(lines.start, lines.stop + 1).astype(np.int64, copy=False)
        start, stop = int(indptr[0]), int(indptr[-1])
        expected = self._offsets.get(lines.start, start), self._offsets.get(lines.stop, stop)
        if (start, stop) != expected or len(indptr) != lines.stop + 1 - lines.start or (np.diff(indptr) < 0).any():
            raise self._changed()
        values, places = data(start, stop).astype(self.dtype, copy=False), indices(start, stop)
        if not len(values) == len(places) == stop - start:
            raise self._changed()
        return stripes.stripe_of(self.name, self.sparse, width, values, places, indptr - start, lines.start)

    def _changed(self) -> DataError:
        return DataError(f"The entries of {printable(self.name)} have changed since it was opened; open it again.")


class SparseArraySource(CompressedSource, MemorySource):
    """A SciPy array or matrix in memory. Threads copy its stripes; a cluster is sent them."""

    array: Any

    def __init__(self, array: Any, name: str = "the sparse array") -> None:
        self.array = array = stripes.compressed(name, array)
        self.name, self.dtype = name, stripes.value_type(array.dtype)
        stripes.check_parts(name, array.format, array.shape, array.data, array.indices, array.indptr)
        indptr = stripes.checked_indptr(name, array.format, array.indptr, len(array.data), spare=True)
        self.describe(array.format, tuple(map(int, array.shape)), indptr)

    def slicers(self) -> AbstractContextManager[Sequence[Slicer]]:
        return nullcontext([partial(_copy, part) for part in (self.array.data, self.array.indices, self.array.indptr)])


class SparseDaskSource(DaskSource, SparseSource):
    """A Dask array of sparse blocks. Its stripes are its own rows of blocks, or its blocks of whole columns.

    Nothing is known of a block until it is computed, so `stored_values` has each stripe's full size.
    """

    def __init__(self, array: "dask.array.Array", name: str = "the Dask array") -> None:
        import dask.array

        if array.ndim != 2:
            raise ValueError(f"{printable(name)} has shape {array.shape}, but a sparse array must be 2-D; reshape it.")
        if array.size > 0 and any(0 in lengths for lengths in array.chunks):  # Dask cannot rechunk every format
            down, across = (np.flatnonzero(lengths).tolist() for lengths in array.chunks)
            array = array.blocks[down, :].blocks[:, across]
        if min(array.numblocks) > 1 and array.size > 0:
            options = {"new_axes": {"k": array.shape[1]}, "dtype": array.dtype, "meta": array._meta}
            array = dask.array.blockwise(partial(_side_by_side, name), "ik", array, "ij", **options)
        super().__init__(array, name)
        self.sparse, self.dtype = "csr" if array.numblocks[1] == 1 else "csc", stripes.value_type(array.dtype)
        lengths, (width,) = lines_first(self.sparse, array.chunks)
        self.stored_values = tuple(length * width for length in lengths)

    def _read(self, box: Box, out: np.ndarray | None) -> Any:
        pairs = zip(self.array.chunks, box, strict=True)
        at = tuple(int(np.searchsorted(np.cumsum(lengths), part.start, "right")) for lengths, part in pairs)
        return block_values(self.array.blocks[at].to_delayed().item().compute(), self)


def stripe_edges(indptr: np.ndarray) -> np.ndarray:
    """The line at which each stripe starts, and then the number of lines."""
    count = max(LEAST_STRIPES, -(-int(indptr[-1]) // STRIPE_VALUES))
    work = indptr + np.arange(len(indptr))  # an empty line costs something too
    return np.unique([0, *np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:-1]), len(indptr) - 1])


def sparse_source(array: Any, name: str | None = None) -> Source | None:
    """The source for a sparse array or a Dask array of sparse blocks; None for anything else."""
    if stripes.is_sparse(array):
        return SparseArraySource(array, name or "the sparse array")
    return (
        SparseDaskSource(array, name or "the Dask array") if stripes.is_sparse(getattr(array, "_meta", None)) else None
    )


def _copy(vector: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.array(vector[start:stop])


def _side_by_side(name: str, blocks: list[Any]) -> Any:
    import scipy.sparse

    return scipy.sparse.hstack([stripes.block_stripe(name, block, "csr") for block in blocks], format="csr")

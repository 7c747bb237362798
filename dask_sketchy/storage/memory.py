"""Arrays that have no file to reopen: NumPy's, and Dask's."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.source import Box, Reader, Source, native
from dask_sketchy.storage.stripes import block_stripe, is_sparse
from dask_sketchy.storage.task_warnings import warn_from_task
from dask_sketchy.text import printable

if TYPE_CHECKING:
    import dask.array


class MemorySource(Source):
    """A NumPy array. Threads read views of it; a cluster is sent its chunks."""

    shortest_run = 0

    def __init__(self, array: np.ndarray, name: str = "the NumPy array") -> None:
        self.array, self.name = array, name
        self.shape, self.dtype = array.shape, _decoded_type(array.dtype, np.ma.isMaskedArray(array))

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        return plain(self.array[box])


class DaskSource(Source):
    """A Dask array. In a sweep, its blocks are the tasks' dependencies."""

    chunkwise = True

    def __init__(self, array: "dask.array.Array", name: str = "the Dask array") -> None:
        if np.isnan(array.shape).any():
            raise ValueError(f"The shape of {name} is unknown: {array.shape}. Call compute_chunk_sizes() first.")
        if array.size and any(0 in lengths for lengths in array.chunks):
            array = array.rechunk(tuple(tuple(filter(None, lengths)) for lengths in array.chunks))
        self.array, self.name = array, name
        self.shape, self.chunks = array.shape, array.chunks
        self.dtype = _decoded_type(array.dtype, np.ma.isMaskedArray(array._meta))

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        return block_values(self.array[box].compute(), self)


def plain(values: np.ndarray) -> np.ndarray:
    """An ordinary array, with NaN for masked entries."""
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return np.asarray(values)


def block_values(block: Any, source: Source) -> Any:
    """A block's values in their real type. Dask never checks that against the type that its array declares.

    The run was planned for the declared type, so a block is refused if that plan would get its values wrong.
    The block of a sparse source becomes a stripe, and that of any other source a NumPy array.
    """
    if not source.sparse and not is_sparse(block):
        return _as_declared(plain(block), block, source)
    stripe = block_stripe(source.name, block if is_sparse(block) else plain(block), source.sparse or "csr")
    _as_declared(stripe.data, block, source)
    stripe.data = stripe.data.astype(np.result_type(stripe.dtype, source.dtype), copy=False)
    return stripe if source.sparse else stripe.toarray()


def _as_declared(values: np.ndarray, block: Any, source: Source) -> np.ndarray:
    declared = source.dtype
    if np.can_cast(values.dtype, declared):
        return values
    kind, wider = values.dtype.kind, values.dtype.name
    if kind not in "biufc":
        found, wider = f"a {type(block).__name__} of {values.dtype}", "float64"
    elif kind == "c" and declared.kind != "c":
        found = "complex values"
    elif declared.kind in "biu" and kind == "f" and np.isnan(values).any():
        found = "masked or NaN entries"
    else:
        if not np.can_cast(values.dtype, np.result_type(declared, np.float32)):
            warn_from_task(
                f"A block of {printable(source.name)} is {wider}, but the array declares {declared}, which sets the "
                f"default precision. To compute in {wider}, call .astype({wider!r}) on the array."
            )
        return values
    raise DataError(
        printable(f"The declared dtype of {source.name} is {declared}, but a block holds {found}. ")
        + f"Give the array its real dtype where it is made, or call .astype({wider!r}) on it."
    )


def _decoded_type(dtype: np.dtype, masked: bool) -> np.dtype:
    """Masked integers become floats, to hold NaN."""
    return np.result_type(dtype, np.float32) if masked and dtype.kind in "biu" else native(dtype)

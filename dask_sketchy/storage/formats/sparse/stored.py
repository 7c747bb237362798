"""A sparse matrix whose three vectors lie in HDF5 or Zarr, from which any stripe can be read alone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from dask_sketchy.storage import stripes
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.formats.sparse.vectors import slicer
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.sparse import CompressedSource, Slicer

PARTS = ("data", "indices", "indptr")


class StoredSparse(CompressedSource):
    """`parts` are the sources of `PARTS`. With `spare`, the data may have room for more values than it holds."""

    def __init__(
        self,
        name: str,
        layout: stripes.Layout,
        shape: tuple[int, ...],
        parts: Sequence[Source | None],
        *,
        spare: bool = False,
    ) -> None:
        if absent := [part for part, source in zip(PARTS, parts, strict=True) if source is None]:
            raise stripes.damaged(name, f"it has no {absent[0]}")
        self.name, self.sparse, self.spare, self.parts = name, layout, spare, [part for part in parts if part]
        stripes.check_parts(name, layout, shape, *self.parts)
        for part in self.parts[:2]:
            if hasattr(part, "in_matrix"):
                part.in_matrix = True
        self.dtype = stripes.value_type(self.parts[0].dtype)
        self.describe(layout, shape, self.indptr())

    def indptr(self) -> np.ndarray:
        data, _, indptr = self.parts
        with slicer(indptr) as read:
            whole = read(0, indptr.shape[0])
        return stripes.checked_indptr(self.name, self.sparse, whole, data.shape[0], spare=self.spare)

    @contextmanager
    def slicers(self) -> Iterator[Sequence[Slicer]]:
        with ExitStack() as stack:
            yield [stack.enter_context(slicer(part)) for part in self.parts]

    def identity(self) -> str | None:
        # A checkpoint counts in stripes, so it does not fit the same data cut in another way.
        stamps = (part.identity() for part in self.parts if part.shape[0])
        return identity(self.sparse, self.shape, self.chunks, *stamps)

    def notes(self) -> list[str]:
        stored = self.parts if any(self.stored_values) else []
        return [*(note for part in stored for note in part.notes()), *self.remarks]


class HeldSparse(StoredSparse, MemorySource):
    """One whose vectors no other process can open. Like an array in memory, it is read where it is."""

    array = None  # type: ignore[assignment]

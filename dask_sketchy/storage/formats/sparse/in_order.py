"""Sparse matrices that can only be read from start to end. They are loaded whole, unless they are being converted."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage import stripes
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.sparse import Batch, SparseArraySource, SparseSource
from dask_sketchy.text import printable

# Loading takes about 40 bytes for each stored value at its peak. docs/formats.md states both numbers.
ADVISED_VALUES = 20_000_000
MAX_LOADED_VALUES = 200_000_000

_loading = threading.RLock()


class CutOnDemand(SparseSource):
    """A source that loads values in order to cut its stripes, and so does that only when asked for them."""

    @abstractmethod
    def cut(self) -> None:
        """Set `chunks` and `stored_values`."""

    @cached_property
    def chunks(self) -> Any:  # type: ignore[override]
        return self._once_cut("chunks")

    @cached_property
    def stored_values(self) -> Any:  # type: ignore[override]
        return self._once_cut("stored_values")

    def advice(self) -> list[str]:
        return [self._advice("are loaded into memory on every run")] if self.loaded_values > ADVISED_VALUES else []

    def _once_cut(self, attribute: str) -> Any:
        if self.loaded_values > MAX_LOADED_VALUES:
            raise ValueError(self._advice(f"would be loaded into memory, and the limit is {MAX_LOADED_VALUES:,}"))
        self.cut()
        return vars(self)[attribute]

    def _advice(self, consequence: str) -> str:
        return (
            f"Rows of {printable(self.name)} cannot be read apart from the rest, so {self.loaded_values:,} stored "
            f"values {consequence}. Convert it once, with `dask-sketchy convert SOURCE OUT.zarr`, and use that store."
        )


class InOrder(CutOnDemand, SparseArraySource):
    """`entries` gives the batches, which have at most `count` values. `stamp` tells when they have changed."""

    sparse: stripes.Layout = "csr"

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        count: int,
        entries: Callable[[], Iterator[Batch]],
        stamp: Callable[[], str | None],
    ) -> None:
        stripes.check_shape(name, "csr", shape)
        self.name, self.shape, self.dtype = name, shape, stripes.value_type(dtype)
        self.loaded_values, self.entries, self.stamp = count, entries, stamp

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_loaded"}

    @property
    def array(self) -> Any:  # type: ignore[override]
        with _loading:
            if "_loaded" not in vars(self):
                self._stamp = vars(self).get("_stamp") or self.stamp()
                self._loaded = assembled(self.name, self.shape, self.dtype, self.batches())
        return self._loaded

    def cut(self) -> None:
        self.describe("csr", self.shape, self.array.indptr.astype(np.int64))

    def batches(self) -> Iterator[Batch]:
        try:
            yield from self.entries()
        except (DataError, MemoryError, ImportError, PermissionError):
            raise
        except Exception as error:  # each decompressor has an exception of its own
            raise stripes.damaged(self.name, str(error) or type(error).__name__) from error

    def identity(self) -> str | None:
        # The values are those that were loaded, whatever has happened to the file since.
        return identity(self.chunks, self._stamp)

    def notes(self) -> list[str]:
        return [*self.advice(), *self.remarks]


def assembled(name: str, shape: tuple[int, ...], dtype: np.dtype, batches: Iterator[Batch]) -> Any:
    """The batches as one CSR array."""
    types = (stripes.index_type(*shape), stripes.index_type(*shape), dtype)
    parts = [[np.empty(0, kind)] for kind in types]
    for batch in batches:
        for part, values, kind in zip(parts, batch, types, strict=True):
            part.append(values.astype(kind, copy=False))
    rows, cols, data = (np.concatenate(parts.pop(0)) for _ in types)  # each list is freed as it is joined
    return stripes.from_coordinates(name, shape, rows, cols, data)

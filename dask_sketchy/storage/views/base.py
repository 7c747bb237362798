"""What every view has in common, and how to reach the sources beneath one."""

import copy
import hashlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Self

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Box, Coordinate, Part, Reader, Source
from dask_sketchy.text import printable

_INHERITED = (
    *("name", "shape", "dtype", "chunks", "dims", "units", "steps", "fixed_rows"),
    *("sparse", "stored_values", "kept", "chunkwise", "concurrency", "shortest_run"),
)


class Viewed(Source):
    """A source that is computed from its `inputs`. It is like the first in all but what a subclass changes.

    `rows` are the axes of that input which form the matrix's rows.
    """

    def __init__(self, inner: Source, rows: tuple[int, ...]) -> None:
        self.inputs: tuple[Source, ...] = (inner,)
        self.input_rows: tuple[tuple[int, ...], ...] = (rows,)
        for name in _INHERITED:
            setattr(self, name, getattr(inner, name))

    @property
    def inner(self) -> Source:
        return self.inputs[0]

    @property
    def rows(self) -> tuple[int, ...]:
        return self.input_rows[0]

    @abstractmethod
    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        """A box's values, given the reader of each input."""

    @abstractmethod
    def facts(self) -> tuple[Any, ...]:
        """All that decides the values, apart from the inputs. Checkpoints keep its digest, so keep its form."""

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        """The reads that `derive` makes for a box, each as the number of an input and a box of that input."""
        return [(0, box)]

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with ExitStack() as stack:
            yield self.reader([stack.enter_context(source.open()) for source in self.inputs])

    def reader(self, reads: list[Reader]) -> Reader:
        return partial(self.derive, reads)

    def coordinates(self) -> dict[str, Coordinate]:
        return self.inner.coordinates()

    def datasets(self) -> tuple[Part, ...]:
        return self.inner.datasets()

    def identity(self) -> str | None:
        return identity(*(source.identity() for source in self.inputs), self.input_rows, *self.facts())

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for source in self.inputs for note in source.notes()))

    def with_inputs(self, *inputs: Source) -> Self:
        other = copy.copy(self)
        other.inputs = inputs
        return other

    def refusal(self, problem: str, box: Box, index: Any, remedy: str) -> DataError:
        """An error about the entry at `index` within a box."""
        at = tuple(int(part.start + i) for part, i in zip(box, index, strict=True))
        row, col = (
            int(np.ravel_multi_index([at[axis] for axis in axes], [self.shape[axis] for axis in axes]))
            for axes in (self.rows, other_axes(self, self.rows))
        )
        place = f"row {row}, column {col}" + ("" if at == (row, col) else f" (index {at})")
        selected = any(step["step"] in ("isel", "sel") for step in self.inner.steps)
        return DataError(f"{printable(self.name)} {problem} at {place}{' of the selection' * selected}. {remedy}")


def other_axes(source: Source, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis in range(len(source.shape)) if axis not in axes)


def bases(source: Source) -> list[Source]:
    """The sources that hold a view's data. A source that is no view is its own base."""
    return [base for inner in source.inputs for base in bases(inner)] if isinstance(source, Viewed) else [source]


def with_bases(source: Source, swap: Callable[[Source, tuple[int, ...]], Source], rows: tuple[int, ...] = ()) -> Source:
    """The same view of other bases. `swap` is given each base in turn, with the axes that form its rows."""
    if not isinstance(source, Viewed):
        return swap(source, rows)
    pairs = zip(source.inputs, source.input_rows, strict=True)
    return source.with_inputs(*(with_bases(inner, swap, own) for inner, own in pairs))


def base_reads(source: Source, box: Box, first: int = 0) -> Iterator[tuple[int, Box]]:
    """The reads that a box takes, each as the number of a base and a box of that base."""
    if not isinstance(source, Viewed):
        yield first, box
        return
    for number, part in source.needs(box):
        before = sum(len(bases(inner)) for inner in source.inputs[:number])
        yield from base_reads(source.inputs[number], part, first + before)


def from_dask(source: Source) -> bool:
    return any(isinstance(base, DaskSource) for base in bases(source))


def from_memory(source: Source) -> bool:
    return any(isinstance(base, MemorySource) for base in bases(source))


def floating(dtype: np.dtype) -> np.dtype:
    """The narrowest type that holds these values and NaN."""
    return np.result_type(dtype, np.float32)


def own_copy(values: np.ndarray, out: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """What a reader returned, as an array that may be changed: `out`, where that can hold it."""
    if out is None or not np.can_cast(values.dtype, out.dtype):  # a Dask block may be wider than it declares
        return values.astype(np.result_type(values.dtype, dtype))
    if values is not out:
        out[...] = values
    return out


def digest_of(*arrays: np.ndarray | None) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(b"none" if array is None else repr(array.shape).encode() + array.tobytes())
    return found.hexdigest()[:32]

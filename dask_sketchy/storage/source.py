"""What every format provides: a small, picklable description of an N-D array."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Box = tuple[slice, ...]
"""One slice per axis, each with a start and a stop inside the array."""

Chunks = tuple[int | tuple[int, ...], ...]
"""For each axis, the length of its chunks, or of every chunk in turn."""

Reader = Callable[[Box, np.ndarray | None], np.ndarray]
"""Returns a box's decoded values, with NaN where they are missing.

The second argument, if any, is a C-contiguous array of the box's shape and the source's dtype. A reader
may fill and return it, or ignore it. Any other array that it returns is never written to, and may be
overwritten by the reader's next call unless the source's `concurrency` is above 1.
"""


@dataclass(frozen=True)
class Coordinate:
    """Numbers or strings along some dimensions. Times stay CF-encoded, with their units in `attrs`."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    """One dataset's share of a matrix's columns, which begins at column `start`.

    `dims` and `shape` are its column axes, and `coords` are the coordinates that lie along those alone.
    """

    name: str
    start: int
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    units: str | None = None

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


class Source(ABC):
    """An array that any process can open for itself, read-only. It holds no open file."""

    name: str
    """Where the array is, in words fit for messages and saved results: no secrets."""
    shape: tuple[int, ...]
    dtype: np.dtype
    """Of the decoded values, in this machine's byte order."""
    chunks: Chunks | None = None
    """The smallest pieces that can be decoded alone; None if any box can."""
    dims: tuple[str, ...] | None = None
    units: str | None = None
    labels: Mapping[str, Coordinate] | None = None
    """Coordinates that are known without reading."""
    remarks: tuple[str, ...] = ()
    """Notes that are known without reading."""

    steps: tuple[dict[str, Any], ...] = ()
    """For a view of another source: what was done to it, in order, in plain JSON types."""
    fixed_rows: tuple[int, ...] | None = None
    """For a view whose steps depend on which axes are the rows: those axes."""

    sparse: str | None = None
    """For a sparse source, "csr" or "csc". storage/sparse.py says what its reader returns."""
    stored_values: tuple[int, ...] = ()
    """For a sparse source, the most values that each chunk stores."""
    kept: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    """For a sparse source, a mask along each axis, or None. Lines outside it store nothing, and count as missing."""

    chunkwise: bool = False
    """Whether the reader takes exactly one chunk a call. Otherwise it takes any box of whole chunks."""
    concurrency: int = 1
    """How many reads should be in flight at once. Above 1, the reader is called from several threads."""
    shortest_run: int = 4096
    """For an array with no chunks: the fewest adjacent bytes that are worth a read of their own."""

    @abstractmethod
    def open(self) -> AbstractContextManager[Reader]:
        """Open the array for one task."""

    def coordinates(self) -> dict[str, Coordinate]:
        return dict(self.labels or {})

    def lazy_coordinates(self) -> dict[str, Coordinate]:
        """The same, for copying elsewhere. The values of a large one are a Dask array, if the format allows that."""
        return self.coordinates()

    def datasets(self) -> tuple[Part, ...]:
        """For several datasets side by side, the parts of the last axis. Otherwise it is empty."""
        return ()

    def identity(self) -> str | None:
        """A digest that changes when the data does, or None if there is no telling."""
        return None

    def notes(self) -> list[str]:
        """Warnings to give before a run, such as that some chunks were never written."""
        return list(self.remarks)


def native(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.isnative else dtype.newbyteorder("=")

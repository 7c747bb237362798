"""What a file holds, and which of its arrays the user means."""

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_sketchy.errors import DataError, warn
from dask_sketchy.storage.formats.cf import text
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.matrix import MAX_CHUNK_BYTES
from dask_sketchy.storage.source import Source
from dask_sketchy.text import format_shape, printable

MOST_LISTED = 20


@dataclass(frozen=True)
class Entry:
    """One array of a file, readable or not. A file that is a single array calls it ""."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    numeric: bool = True
    auxiliary: bool = False
    """Whether it only describes another array, as coordinates and their bounds do."""
    problem: str | None = None
    """Why the array could not be examined, if it could not."""

    @classmethod
    def unreadable(cls, name: str, problem: object) -> "Entry":
        return cls(name, (), "unreadable", False, problem=str(problem))

    @property
    def is_matrix(self) -> bool:
        return self.numeric and len(self.shape) >= 2 and 0 not in self.shape


class Catalog(ABC):
    """The arrays of one file or store."""

    format: str

    def __init__(self, location: Location) -> None:
        self.location = location

    @abstractmethod
    def scan(self) -> Iterator[Entry]:
        """Every array, from metadata alone."""

    @abstractmethod
    def find(self, name: str) -> Source | None:
        """The array of that name, if there is one."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "entries"}

    @cached_property
    def entries(self) -> list[Entry]:
        with self.blamed():
            return list(self.scan())

    def source(self, dataset: str | None) -> Source:
        """The array named or, with no name, the only plausible one."""
        with self.blamed():
            found = self.find(self.default() if dataset is None else dataset.strip("/"))
        if found is None:
            raise ValueError(f"{self.shown} has no dataset {dataset!r}. {self._listing(dataset or '')}")
        return found

    def default(self) -> str:
        """The name of the array to read when the user gives none."""
        plausible = self.plausible()
        if len(plausible) == 1:
            if unknown := next((entry for entry in self.entries if entry.problem and entry not in plausible), None):
                warn(
                    printable(f"{self.label(plausible[0].name)} is taken as the matrix, but {unknown.name} in the ")
                    + printable(f"same file could not be examined: {unknown.problem}. ")
                    + "Name the array that you mean with dataset= (--dataset)."
                )
            return plausible[0].name
        if plausible:
            raise ValueError(
                f"{self.shown} holds {len(plausible)} arrays that could be the matrix: {_listed(plausible)}. "
                "Choose one with dataset= (--dataset)."
            )
        raise ValueError(f"{self.shown} holds no numeric array of 2 or more dimensions. {self._listing('')}")

    def plausible(self) -> list[Entry]:
        """The arrays that could be the matrix. Coordinates, vectors and scalars count only if there is nothing else."""
        if len(self.entries) == 1:
            return self.entries
        matrices = [entry for entry in self.entries if entry.is_matrix]
        primary = [entry for entry in matrices if not entry.auxiliary] or matrices
        # MATLAB stores its scalars and vectors as matrices.
        return [entry for entry in primary if sum(n > 1 for n in entry.shape) >= 2] or primary

    @property
    def shown(self) -> str:
        return printable(self.location.name)

    def label(self, name: str) -> str:
        return f"{self.location.name}:{name}" if name else self.location.name

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the file in whatever its format's library raises."""
        try:
            yield
        except Exception as error:
            if isinstance(error, DataError | ImportError | PermissionError) or self.shown in str(error):
                raise
            raise DataError(
                f"Cannot read {self.shown} as {self.format}: {printable(str(error) or type(error).__name__)}. "
                "It may be damaged or truncated; restore it or write it again."
            ) from error

    def _listing(self, wanted: str) -> str:
        if not self.entries:
            return "No array was found in it."
        if [entry.name for entry in self.entries] == [""]:
            return "It is a single array, so leave dataset out."
        near = difflib.get_close_matches(wanted, [entry.name for entry in self.entries])
        ranked = sorted(self.entries, key=lambda entry: (entry.name not in near, not entry.is_matrix))
        return f"It holds: {_listed(ranked)}."


def sparse_shape(attributes: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The shape of a group that AnnData marks as a sparse matrix; None for any other group."""
    if (
        text(attributes.get("encoding-type")) not in ("csr_matrix", "csc_matrix")
        and "h5sparse_format" not in attributes
    ):
        return None
    try:
        return tuple(map(int, attributes.get("shape", attributes.get("h5sparse_shape", ()))))
    except (TypeError, ValueError):
        return ()


def is_anndata(attributes: Mapping[str, Any], members: Iterable[str]) -> bool:
    """Whether a group is AnnData's, whose matrix is `X`. Early releases did not mark it."""
    return str(attributes.get("encoding-type")) == "anndata" or {"X", "obs", "var"} <= set(members)


def check_chunk(name: str, chunks: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an impossible chunk shape. A chunk counts at full size, however little of it lies inside the array."""
    if min(chunks, default=1) < 1:
        raise DataError(f"{printable(name)} claims chunks of {chunks}; its metadata is damaged.")
    if (claimed := math.prod(chunks) * dtype.itemsize) > MAX_CHUNK_BYTES:
        raise DataError(
            f"{printable(name)} claims {claimed:,} bytes in one chunk, and the limit is {MAX_CHUNK_BYTES:,}. "
            "If its metadata is right, rechunk the array."
        )


def count_chunks(shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    return math.prod(-(-length // chunk) for length, chunk in zip(shape, chunks, strict=True))


def unwritten_note(name: str, written: int, total: int, fill: object) -> list[str]:
    if written >= total:
        return []
    return [
        f"{total - written:,} of the {total:,} chunks of {printable(name)} were never written, and read as the "
        f"fill value ({fill}). Unless they were left out on purpose, the data is incomplete."
    ]


def _listed(entries: list[Entry]) -> str:
    words = [f"{e.name} ({e.problem or format_shape(e.shape) or 'scalar'})" for e in entries[:MOST_LISTED]]
    if len(entries) > MOST_LISTED:
        words.append(f"and {len(entries) - MOST_LISTED} more, which `dask-sketchy info` lists")
    return printable(", ".join(words))

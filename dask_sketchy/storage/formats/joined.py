"""Reading several arrays as one, joined along the first axis."""

import copy
import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from dask_sketchy.storage.formats.boxes import between, overlap, read_box, relative
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.matrix import MAX_BLOCKS
from dask_sketchy.storage.source import Box, Chunks, Reader, Source
from dask_sketchy.text import printable

MOST_OPEN = 32
MOST_NOTES = 5


class JoinedSource(Source):
    """The parts must agree on every axis but the first; `joining.join` sees to that, and gives the labels."""

    def __init__(self, parts: Sequence[Source]) -> None:
        first = parts[0]
        self.parts = [part for part in parts if part.shape[0]] or [first]
        self.edges = [0, *itertools.accumulate(part.shape[0] for part in self.parts)]
        self.name = joined_name(parts)
        self.shape, self.dims, self.units = (self.edges[-1], *first.shape[1:]), first.dims, first.units
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.chunks = self._chunks()
        self.chunkwise = any(part.chunkwise for part in parts)
        self.concurrency = min(part.concurrency for part in parts)

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with closing(_Readers(self.parts, evict=self.concurrency == 1)) as readers:
            yield lambda box, out: self._read(readers, box, out)

    def identity(self) -> str | None:
        return identity(*(part.identity() for part in self.parts))

    def notes(self) -> list[str]:
        return [*joined_notes(self.name, (part.notes() for part in self.parts)), *self.remarks]

    def _chunks(self) -> Chunks | None:
        """No chunk spans two files. The other axes are cut as in the first file that has chunks."""
        model = next((part.chunks for part in self.parts if part.chunks), None)
        if model is None:
            return None
        steps = [(part.shape[0], (part.chunks or model)[0]) for part in self.parts]
        lengths: list[int] = []
        for length, step in steps:
            if isinstance(step, tuple):
                lengths += step
            elif len(lengths) + length // step > MAX_BLOCKS // 10:
                raise ValueError(
                    f"{printable(self.name)} claim over {MAX_BLOCKS // 10:,} chunks along the first axis, which is "
                    "the limit for joined files. If their metadata is right, rechunk them."
                )
            else:
                lengths += [step] * (length // step) + [length % step] * bool(length % step)
        return (tuple(lengths), *model[1:])

    def _read(self, readers: "_Readers", box: Box, out: np.ndarray | None) -> np.ndarray:
        numbers = between(self.edges, box[0])
        if len(numbers) == 1 and self.parts[numbers[0]].dtype == self.dtype:
            return self._read_part(readers, numbers[0], box, out)
        values = np.empty(box_shape(box), self.dtype) if out is None else out
        for number in numbers:
            shared = overlap(box, self._extent(number))
            values[relative(shared, box)] = self._read_part(readers, number, shared, None)
        return values

    def _read_part(self, readers: "_Readers", number: int, box: Box, out: np.ndarray | None) -> np.ndarray:
        part = self.parts[number]
        with naming(part):
            return read_box(part, readers[number], relative(box, self._extent(number)), out)

    def _extent(self, number: int) -> Box:
        return slice(*self.edges[number : number + 2]), *(slice(0, length) for length in self.shape[1:])


def joined_name(parts: Sequence[Source]) -> str:
    return f"{parts[0].name} and {len(parts) - 1} more" if len(parts) > 1 else parts[0].name


def joined_notes(name: str, of_parts: Iterable[Sequence[str]]) -> list[str]:
    found = [note for notes in of_parts for note in notes]
    if len(found) > MOST_NOTES:
        found[MOST_NOTES:] = [f"{len(found) - MOST_NOTES} more such notes on {printable(name)} are not shown."]
    return found


@contextmanager
def naming(part: Source) -> Iterator[None]:
    """Say in which of the files a read failed."""
    try:
        yield
    except Exception as error:
        if part.name in str(error) or isinstance(error, ImportError | MemoryError):
            raise
        raise OSError(f"in {part.name}, {error}") from error


class _Readers:
    """Opens the parts as they are needed. With `evict`, it keeps few open: descriptors are limited."""

    def __init__(self, parts: Sequence[Source], *, evict: bool) -> None:
        self.parts, self.evict, self.lock = parts, evict, threading.Lock()
        self.opened: dict[int, tuple[Reader, ExitStack]] = {}

    def __getitem__(self, number: int) -> Reader:
        with self.lock:
            if number not in self.opened:
                if self.evict and len(self.opened) >= self._room(number):
                    self.opened.pop(next(iter(self.opened)))[1].close()
                stack = ExitStack()
                part = copy.copy(self.parts[number])  # whatever it loads is freed with it
                self.opened[number] = stack.enter_context(part.open()), stack
            return self.opened[number][0]

    def _room(self, number: int) -> int:
        """Each open part also keeps buffers the size of its chunks."""
        part = self.parts[number]
        size = np.prod([np.max(length) for length in part.chunks or part.shape]) * part.dtype.itemsize
        return max(1, min(MOST_OPEN, 2**25 // int(size)))

    def close(self) -> None:
        for _, stack in self.opened.values():
            stack.close()

"""The sweep: tiles to read, and a fold over them. This file is what a task does."""

import math
import threading
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from dask_sketchy.engine.missing import Holes
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.linalg.dense import norm
from dask_sketchy.storage.buffers import Buffer, borrowed
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import read_tiles
from dask_sketchy.storage.source import Reader

State = TypeVar("State")

this_thread = threading.local()
"""An executor may set `this_thread.stop` to an Event, which ends the thread's task at the next tile."""


@dataclass
class Tile:
    """Rows × columns of the matrix: finite, and valid until the next tile is read.

    It is in the working dtype, unless its fold `takes_integers`.
    """

    matrix: Matrix
    rows: Band
    cols: Band
    data: np.ndarray
    norm: float
    missing: np.ndarray | None
    """Where `data` has a zero in place of a NaN."""
    buffer: Buffer
    cache: dict[Any, Any]
    """For whatever the fold wants to keep from one tile of a task to the next."""

    @cached_property
    def row_indices(self) -> np.ndarray:
        return self.matrix.rows.indices(self.rows)

    @cached_property
    def col_indices(self) -> np.ndarray:
        return self.matrix.cols.indices(self.cols)

    def writeable(self) -> np.ndarray:
        """`data`, copied first if it is the user's own."""
        if not self.data.flags.writeable:
            self.data = self.buffer.copy(self.data, self.data.dtype)
        return self.data


class Fold(Protocol[State]):
    """An algorithm's part in a sweep. A state is dataclasses, containers, numbers and arrays, no more.

    A fold with a true `takes_integers` may be given integer tiles as they are stored, to convert in cache.
    """

    def start(self) -> State: ...

    def add(self, state: State, tile: Tile) -> State:
        """May change `state` in place."""

    def merge(self, states: list[State]) -> State:
        """Must leave `states` as they are: Dask may hand them to another try."""


@dataclass
class Outcome(Generic[State]):
    """A fold's state, and the count of what was read to reach it."""

    state: State
    chunks: int = 0
    entries: int = 0
    norm: float = 0.0
    holes: dict[tuple[Band, Band], Holes] = field(default_factory=dict)


@dataclass(frozen=True)
class Sweep(Generic[State]):
    """What all the tasks of a sweep share. `name` is what the dashboard shows; it must have no hyphen."""

    name: str
    matrix: Matrix
    dtype: np.dtype
    fold: Fold[State]

    def fold_patch(self, patch: Patch, read: Reader | None = None) -> Outcome[State]:
        """Fold one task's tiles, from the source itself unless `read` is given."""
        outcome = Outcome(self.fold.start())
        opened = self.matrix.source.open() if read is None else nullcontext(read)
        with opened as reader, closing(self._tiles(patch, reader)) as tiles:
            for tile in tiles:
                outcome.chunks += len(tile.rows) * len(tile.cols)
                outcome.entries += tile.data.size
                if tile.missing is not None:
                    outcome.holes[tile.rows, tile.cols] = Holes.of(tile.missing)
                outcome.state = self.fold.add(outcome.state, tile)
                outcome.norm = math.hypot(outcome.norm, tile.norm)  # after the fold, which may have centred it
        return outcome

    def merge(self, *outcomes: Outcome[State]) -> Outcome[State]:
        return Outcome(
            self.fold.merge([outcome.state for outcome in outcomes]),
            sum(outcome.chunks for outcome in outcomes),
            sum(outcome.entries for outcome in outcomes),
            math.hypot(*(outcome.norm for outcome in outcomes)),
            {tile: holes for outcome in outcomes for tile, holes in outcome.holes.items()},
        )

    def _tiles(self, patch: Patch, read: Reader) -> Generator[Tile]:
        bands = patch.tiles()
        cache: dict[Any, Any] = {}
        takes_integers = getattr(self.fold, "takes_integers", False)
        stop = getattr(this_thread, "stop", threading.Event())
        with borrowed() as buffer, closing(read_tiles(self.matrix, read, bands)) as arrays:
            for (rows, cols), data in zip(bands, arrays, strict=True):
                if stop.is_set():
                    raise CancelledError
                as_stored = data.dtype == self.dtype or (takes_integers and data.dtype.kind in "iu")
                if not (as_stored and data.flags.aligned and data.itemsize in data.strides):
                    data = buffer.copy(data, self.dtype)
                tile = Tile(self.matrix, rows, cols, data, norm(data), None, buffer, cache)
                yield tile if math.isfinite(tile.norm) else _without_nan(tile)


def _without_nan(tile: Tile) -> Tile:
    tile.missing = np.isnan(tile.data)
    np.copyto(tile.writeable(), 0, where=tile.missing)
    tile.norm = norm(tile.data)
    if not math.isfinite(tile.norm):
        i, j = np.unravel_index(np.argmax(np.abs(tile.data)), tile.data.shape)
        raise ValueError(
            f"{tile.matrix.name} has an infinite value (or one too large for {tile.data.dtype}) at "
            f"{tile.matrix.locate(tile.row_indices[i], tile.col_indices[j])}. "
            "Replace it with a number, or with NaN to mark it as missing."
        )
    return tile

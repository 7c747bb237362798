"""The sweep: tiles to read, and a fold over them. This file is what a task does."""

import math
import threading
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from dask_sketchy.engine.missing import Holes, Presence, refuse_gaps, survey
from dask_sketchy.engine.patches import Patch
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.probes import Probe, Probed
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.storage.buffers import borrowed
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import read_sparse_tiles, read_tiles
from dask_sketchy.storage.source import Reader

State = TypeVar("State")
HolesByTile = dict[tuple[Band, Band], Holes]

this_thread = threading.local()
"""An executor may set `this_thread.stop` to an Event, which ends the thread's task at the next tile."""


class Fold(Protocol[State]):
    """An algorithm's part in a sweep. A state is dataclasses, containers, numbers and arrays, no more.

    A fold with a true `takes_integers` may be given integer tiles as they are stored, to convert in cache.
    One with a true `takes_sparse` is given a sparse source's tiles as they are; for any other, they are made dense.
    One with a `finish` method has it called on the state after a task's last tile.
    """

    def start(self) -> State: ...

    def add(self, state: State, tile: Tile) -> State:
        """May change `state` in place."""

    def merge(self, states: list[State]) -> State:
        """Must leave `states` as they are: Dask may hand them to another try."""


@dataclass
class Outcome(Generic[State]):
    """A fold's state, and what the engine noted on the way. `norm` is that of the prepared tiles."""

    state: State
    chunks: int = 0
    entries: int = 0
    norm: float = 0.0
    holes: HolesByTile = field(default_factory=dict)
    probed: list[Probed] = field(default_factory=list)


@dataclass(frozen=True)
class Sweep(Generic[State]):
    """What all the tasks of a sweep share. `name` is what the dashboard shows; it must have no hyphen."""

    name: str
    matrix: Matrix
    dtype: np.dtype
    fold: Fold[State]
    preparation: Preparation = field(default_factory=Preparation)
    probe: Probe | None = None

    @property
    def view(self) -> View:
        return View(self.matrix, self.preparation)

    def fold_patch(self, patch: Patch, read: Reader | None = None) -> Outcome[State]:
        """Fold one task's tiles, from the source itself unless `read` is given."""
        outcome, view = Outcome(self.fold.start()), self.view
        opened = self.matrix.source.open() if read is None else nullcontext(read)
        with opened as reader, closing(self._tiles(patch, reader)) as tiles:
            for tile in tiles:
                outcome.chunks += len(tile.rows) * len(tile.cols)
                outcome.entries += tile.data.size
                if holes := Holes.in_tile(tile):
                    outcome.holes[tile.rows, tile.cols] = holes.counted() if self.preparation.forgets_rows else holes
                if self.probe:
                    outcome.probed.append(self.probe(tile))
                view.prepare(tile)
                outcome.state = self.fold.add(outcome.state, tile)
                outcome.norm = math.hypot(outcome.norm, tile.norm)  # after the fold, which may have filled gaps
        if finish := getattr(self.fold, "finish", None):
            finish(outcome.state)
        return outcome

    def merge(self, *outcomes: Outcome[State]) -> Outcome[State]:
        return Outcome(
            self.fold.merge([outcome.state for outcome in outcomes]),
            sum(outcome.chunks for outcome in outcomes),
            sum(outcome.entries for outcome in outcomes),
            math.hypot(*(outcome.norm for outcome in outcomes)),
            {tile: holes for outcome in outcomes for tile, holes in outcome.holes.items()},
            [probed for outcome in outcomes for probed in outcome.probed],
        )

    def _tiles(self, patch: Patch, read: Reader) -> Generator[Tile]:
        bands = patch.tiles()
        cache: dict[Any, Any] = {}
        takes_integers = getattr(self.fold, "takes_integers", False)
        stop = getattr(this_thread, "stop", threading.Event())
        is_sparse = self.matrix.source.sparse and getattr(self.fold, "takes_sparse", False)
        arrays = (read_sparse_tiles if is_sparse else read_tiles)(self.matrix, read, bands)
        with borrowed() as buffer, closing(arrays):
            for (rows, cols), data in zip(bands, arrays, strict=True):
                if stop.is_set():
                    raise CancelledError
                if is_sparse:
                    with np.errstate(over="ignore"):  # the tile finds the infinity, and says where it is
                        stripe: Any = SparsePlusOuter(data).astype(self.dtype)
                    yield Tile(self.matrix, rows, cols, stripe, buffer, cache)
                    continue
                as_stored = data.dtype == self.dtype or (takes_integers and data.dtype.kind in "iu")
                if not (as_stored and data.flags.aligned and data.itemsize in data.strides):
                    data = buffer.copy(data, self.dtype)
                yield Tile(self.matrix, rows, cols, data, buffer, cache)


def presence_in(view: View, patches: list[Patch], holes: HolesByTile) -> Presence:
    """Which of the user's rows and columns these patches show to be present.

    This is the one place where the policy on gaps is enforced: they are an error unless the view fills them.
    """
    found = survey(view.matrix, (tile for patch in patches for tile in patch.tiles()), holes)
    found = view.sides(found, found.transposed())[0]
    if not view.preparation.fill:
        refuse_gaps(view.upright().matrix, found)
    return found

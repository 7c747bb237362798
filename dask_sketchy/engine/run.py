"""One call of a solver: its sweeps, and what they have in common."""

import operator
import os
import secrets
from collections.abc import Container
from contextlib import ExitStack
from functools import cache, cached_property
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine import settings
from dask_sketchy.engine.checkpoint import Keeper, Premises
from dask_sketchy.engine.executors import current_executor
from dask_sketchy.engine.missing import Holes, Presence, survey
from dask_sketchy.engine.progress import Meter, Progress
from dask_sketchy.engine.reads import Reads, read_map
from dask_sketchy.engine.sweep import Fold, Outcome, State, Sweep
from dask_sketchy.engine.tasks import Work
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.errors import warn
from dask_sketchy.storage.buffers import Spares
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import format_bytes

Checkpoint = str | os.PathLike[str] | None


class Run:
    """A context in which a solver sweeps a matrix. It keeps the count of reads and of missing entries.

    `call` is the solver's name and its checked arguments, in plain JSON types; the result records it.
    With a checkpoint that an earlier attempt left, `seed`, `limit` and `memory` are that attempt's, so the
    solver makes the same plan. Nothing is written before the context is entered.
    """

    def __init__(
        self,
        matrix: Matrix,
        call: dict[str, Any],
        *,
        seed: int | None = None,
        dtype: DTypeLike | None = None,
        memory: int | str | None = None,
        progress: Progress = None,
        checkpoint: Checkpoint = None,
    ) -> None:
        self.matrix = matrix
        self.dtype = working_dtype(matrix.dtype, dtype)
        self.call = call | {"dtype": self.dtype.name}
        self.seed = checked_seed(seed)
        self.limit = self._limit_here = settings.memory_limit(memory)
        """The explicit limit, which shapes the tiles. `memory` falls back on what there is."""
        self.meter = Meter(progress)
        self.executor = current_executor()
        self._keeper = None if checkpoint is None else Keeper(checkpoint, matrix, self.call)
        if self._keeper and (kept := self._keeper.premises):
            if seed is not None:
                self._keeper.require("seed", kept.seed, self.seed)
            if memory is not None:
                self._keeper.require("memory", kept.limit, self.limit)
            self.seed, self.limit, self.memory = kept.seed, kept.limit, kept.memory
        self.planned_chunks = 0
        self.swept_chunks = 0
        """Chunks folded so far, whether read or restored. Decisions must rest on this, and not on `reads`."""
        self._patches: list[Patch] = []  # read
        self._entries = 0
        self._stack = ExitStack()
        self._surveyed: Matrix | None = None
        self._tiles: list[Patch] = []
        self._holes: dict[tuple[Band, Band], Holes] = {}

    @cached_property
    def memory(self) -> int:
        """The bytes to plan for."""
        return self._memory_here()

    def _memory_here(self) -> int:
        return self._limit_here or self.executor.memory()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if keeper := self._keeper:
                keeper.claim()
                stack.push(lambda kind, *details: keeper.release(finished=kind is None))
            stack.callback(self.executor.close)
            stack.callback(self.meter.close)
            self.executor.prepare(self.matrix.source, keeper.folder if keeper else None)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.__exit__(kind, error, trace)

    def reserve(self, held: int, per_task: int, what: str, remedy: str) -> None:
        """Refuse work that cannot fit in memory, and run no more tasks at once than do."""
        if held + per_task > (memory := self._memory_here()):
            raise ValueError(
                f"{what} would need {format_bytes(held + per_task)}, but memory is limited to "
                f"{format_bytes(memory)}. {remedy}, or raise `memory`."
            )
        self.executor.threads = min(self.executor.threads, (memory - held) // max(per_task, 1))

    def sweep(self, name: str, fold: Fold[State], patches: list[Patch], matrix: Matrix | None = None) -> Outcome[State]:
        """Fold these patches of the run's matrix, or of its transpose if that is given as `matrix`."""
        matrix = matrix or self.matrix
        if not self.swept_chunks:
            for note in matrix.source.notes():
                warn(note)
        if not patches:
            return Outcome(fold.start())
        self.planned_chunks = max(self.planned_chunks, self.swept_chunks + sum(patch.chunks for patch in patches))
        self.meter.stage(name.replace("_", " "), self.planned_chunks)
        outcome, restored = self._outcome(Sweep(name, matrix, self.dtype, fold), patches)
        self._record(matrix, patches, outcome)
        self._count(matrix, [patch for number, patch in enumerate(patches) if number not in restored])
        return outcome

    def reads(self) -> Reads:
        """What this attempt has read. Work that came from a checkpoint does not count."""
        chunks, size = sum(patch.chunks for patch in self._patches), self._entries * self.matrix.dtype.itemsize
        return Reads(chunks, self.matrix.total_chunks, size, read_map(self.matrix, self._patches))

    def presence(self) -> Presence:
        """What the entries read so far say of the missing rows and columns of the run's matrix."""
        matrix = self._surveyed or self.matrix
        found = survey(matrix, (tile for patch in self._tiles for tile in patch.tiles()), self._holes)
        return found.transposed() if matrix.flipped else found

    def _outcome(self, sweep: Sweep[State], patches: list[Patch]) -> tuple[Outcome[State], Container[int]]:
        """The sweep's outcome, and the numbers of the patches that an earlier attempt read."""
        if self._keeper is None:
            return self.executor.run(Work(sweep, spares=Spares()), patches, self.meter.advance).outcome, ()
        shelf = self._keeper.next_shelf(sweep, patches, Premises(self.seed, self.memory, self.limit))
        if outcome := shelf.load("all"):
            self.meter.advance(outcome.chunks)
            return outcome, range(len(patches))
        earlier = self._keeper.saved_tasks(shelf)
        done = self.executor.run(Work(sweep, shelf, Spares()), patches, self.meter.advance)
        self._keeper.save_merged(shelf, done.outcome)
        return done.outcome, earlier.intersection(done.restored)

    def _record(self, matrix: Matrix, patches: list[Patch], outcome: Outcome[Any]) -> None:
        # Once every chunk has been seen, a further pass has nothing to add to the survey.
        if self.swept_chunks < matrix.total_chunks:
            self._surveyed = matrix
            self._tiles += patches
            self._holes |= outcome.holes
        self.swept_chunks += outcome.chunks

    def _count(self, matrix: Matrix, patches: list[Patch]) -> None:
        self._patches += [Patch(p.cols, p.rows) for p in patches] if matrix.flipped else patches
        rows, cols = cache(matrix.rows.count), cache(matrix.cols.count)  # most patches share one of their bands
        self._entries += sum(rows(patch.rows) * cols(patch.cols) for patch in patches)


def working_dtype(stored: np.dtype, asked: DTypeLike | None) -> np.dtype:
    """Single precision where that holds the stored values exactly, and double otherwise."""
    if asked is None:
        single = np.can_cast(stored, np.complex64)
    else:
        try:
            chosen = np.dtype(asked)
        except TypeError:
            chosen = np.dtype(object)
        if chosen.name not in ("float32", "float64", "complex64", "complex128"):
            raise ValueError(f"dtype={asked!r} is not valid; use float32, float64, complex64 or complex128.")
        if stored.kind == "c" and chosen.kind != "c":
            raise ValueError(f"dtype={chosen} would drop the imaginary part of {stored} data; use a complex dtype.")
        return np.dtype(chosen.name)
    if stored.kind == "c":
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def checked_seed(seed: Any) -> int:
    """The seed as an integer, drawn if there is none."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed={seed!r} is not an integer; give one that is 0 or more, or None to draw one.")
    if seed < 0:
        raise ValueError(f"seed={seed} is negative; give an integer that is 0 or more, or None to draw one.")
    return operator.index(seed)

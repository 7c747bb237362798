"""One call of a solver: its sweeps, and what they have in common."""

import operator
import os
import secrets
from collections.abc import Container
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine import settings
from dask_sketchy.engine.checkpoint import CheckpointFolder, PlanInputs
from dask_sketchy.engine.cost import KEPT_STRIPES, Cost
from dask_sketchy.engine.executors import Executor, current_executor
from dask_sketchy.engine.missing import Presence
from dask_sketchy.engine.notes import Notes
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.progress import Meter, Progress
from dask_sketchy.engine.readers import Readers
from dask_sketchy.engine.reads import ReadLog, Reads
from dask_sketchy.engine.sweep import Fold, HolesByTile, Outcome, State, Sweep, presence_in
from dask_sketchy.engine.tasks import Work
from dask_sketchy.engine.totals import TOTALS, RowTotals
from dask_sketchy.operand.probes import Probe
from dask_sketchy.operand.view import View
from dask_sketchy.storage.buffers import BufferPool
from dask_sketchy.storage.kept_stripes import KeptStripes
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import format_bytes

Checkpoint = str | os.PathLike[str] | None


class Run:
    """A context in which a solver sweeps a matrix. Nothing is written before the context is entered.

    `call` is the solver's name and its checked arguments, in plain JSON types; the result records it.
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
        executor: Executor | None = None,
    ) -> None:
        self.matrix = matrix
        self.dtype = working_dtype(matrix.dtype, dtype)
        self.call: dict[str, Any] = call | {"dtype": self.dtype.name}
        if matrix.source.steps:
            self.call["view"] = list(matrix.source.steps)
        drawn, self._limit = checked_seed(seed), settings.memory_limit(memory)
        self._meter = Meter(progress)
        self.executor = executor or current_executor()
        self._checkpoint = None if checkpoint is None else CheckpointFolder(checkpoint, matrix, self.call)
        self._resumed = self._checkpoint.inputs if self._checkpoint else None
        if self._checkpoint and self._resumed:
            if seed is not None:
                self._checkpoint.require("seed", self._resumed.seed, drawn)
            if memory is not None:
                self._checkpoint.require("memory", self._resumed.limit, self._limit)
        self.seed = self._resumed.seed if self._resumed else drawn
        self._log, self._survey, self._stack = ReadLog(matrix), _Survey(View(matrix)), ExitStack()
        self._totals, self._kept = RowTotals(matrix, self.limit), KeptStripes()
        self._notes = Notes(matrix)
        self._reserved = Cost({}, {}, {}), self._limit or self.executor.memory()

    @property
    def inputs(self) -> PlanInputs:
        """The planner's inputs. A resumed run has those of its first attempt, and so makes the same plan."""
        return self._resumed or PlanInputs(self.seed, self._limit or self.executor.memory(), self._limit, edition=2)

    @property
    def limit(self) -> int | None:
        return self.inputs.limit

    @property
    def passes(self) -> float:
        """The passes made so far. Unlike `reads`, it counts work from a checkpoint."""
        return (self._meter.done - self._totals.chunks_done) / self.matrix.total_chunks

    @property
    def checkpoint_name(self) -> str | None:
        """What every attempt at this run has in common, if it has a checkpoint."""
        return str(self._checkpoint.folder) if self._checkpoint else None

    def workers_see(self, folder: Path | None) -> bool:
        """Whether every worker can use this local folder. None stands for a URL, which all can."""
        return folder is None or self.executor.sees(folder)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if checkpoint := self._checkpoint:
                checkpoint.claim()
                stack.push(lambda kind, *details: checkpoint.release(finished=kind is None))
            stack.push(lambda kind, *details: self._notes.tell(waiting=kind is None))
            stack.callback(self.executor.close)
            stack.callback(self._meter.close)
            self.executor.prepare(self.matrix.source, checkpoint.folder if checkpoint else None)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.__exit__(kind, error, trace)

    def reserve(self, cost: Cost, what: str, remedy: str) -> None:
        """Refuse work that cannot fit in memory, run no more tasks at once than fit, and expect its sweeps."""
        if cost.memory() > (memory := self._limit or self.executor.memory()):
            raise ValueError(
                f"{what} would need {format_bytes(cost.memory())}, but memory is limited to "
                f"{format_bytes(memory)}. {remedy}, or raise `memory`."
            )
        self.executor.threads = max(1, min(self.executor.threads, cost.tasks_within(memory)))
        self._reserved = cost, memory
        if capacity := int(cost.held.get(KEPT_STRIPES, 0)):
            self._kept = KeptStripes(capacity, self.matrix.total_chunks)
        self._meter.total = self._meter.done + self._totals.chunks_left + cost.chunks

    def sweep(
        self,
        name: str,
        fold: Fold[State],
        patches: list[Patch],
        view: View | None = None,
        probe: Probe | None = None,
    ) -> Outcome[State]:
        """Fold these patches of a view of the run's matrix. By default, that is the matrix as it is stored."""
        view = view or View(self.matrix)
        self._notes.look()
        if not patches:
            return Outcome(fold.start())
        self._totals.find(self._outcome)
        matrix = self._totals.given_to(view.matrix)
        outcome, restored = self._outcome(Sweep(name, matrix, self.dtype, fold, view.preparation, probe), patches)
        self._log.add(view, patches, restored)
        self._survey.add(view, patches, outcome)
        return outcome

    def reads(self) -> Reads:
        """What this attempt has read. Work that came from a checkpoint does not count."""
        return self._totals.counted_in(self._log.reads())

    def presence(self) -> Presence:
        """Which of the user's rows and columns are present, by what has been read. It refuses unfilled gaps."""
        return self._survey.presence()

    def _outcome(self, sweep: Sweep[State], patches: list[Patch]) -> tuple[Outcome[State], Container[int]]:
        """The sweep's outcome, and the numbers of the patches that an earlier attempt read."""
        self._meter.stage(sweep.name.replace("_", " "), sum(patch.chunks for patch in patches))
        readers = Readers.of(sweep.matrix, patches, self.executor.threading(), *self._reserved)
        work = Work(sweep, None, BufferPool(), KeptStripes() if sweep.name == TOTALS else self._kept, readers.per_task)
        if self._checkpoint is None:
            return self.executor.run(work, patches, self._meter.advance).outcome, ()
        saved = self._checkpoint.next_sweep(sweep, patches, self.inputs)
        if outcome := saved.load("all"):
            self._meter.advance(outcome.chunks)
            return outcome, range(len(patches))
        earlier = self._checkpoint.task_numbers(saved)
        done = self.executor.run(replace(work, saved=saved), patches, self._meter.advance)
        self._checkpoint.save_merged(saved, done.outcome)
        return done.outcome, earlier.intersection(done.restored)


class _Survey:
    """Where a run's sweeps have met NaN. Once they have made one whole pass, further ones add nothing."""

    def __init__(self, view: View) -> None:
        self._view, self._chunks = view, 0
        self._patches: list[Patch] = []
        self._holes: HolesByTile = {}
        self._whole: Presence | None = None

    def add(self, view: View, patches: list[Patch], outcome: Outcome[Any]) -> None:
        if self._whole is None:
            if outcome.chunks >= view.matrix.total_chunks:  # or what a sample has shown would count twice
                self._patches, self._holes = [], {}
            self._view, self._chunks = view, self._chunks + outcome.chunks
            self._patches += patches
            self._holes |= outcome.holes
            if self._chunks >= view.matrix.total_chunks:  # so that gaps are refused before any further pass
                self._whole = self.presence()

    def presence(self) -> Presence:
        return self._whole or presence_in(self._view, self._patches, self._holes)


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

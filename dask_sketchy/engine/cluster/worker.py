"""What a Dask worker must have before it runs one of our tasks, and the settings under which it runs one."""

import io
import os
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Reschedule, Worker, get_worker

from dask_sketchy.engine.cluster.heap import heap
from dask_sketchy.engine.sweep import this_thread
from dask_sketchy.linalg.threads import one_thread
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Source
from dask_sketchy.text import printable
from dask_sketchy.version import __version__


class Unfit(Exception):
    """A machine lacks something. `fault` is a sentence without its subject, and `kind` is the user's error type."""

    def __init__(self, fault: str, kind: type[Exception] = RuntimeError) -> None:
        super().__init__(fault, kind)

    def about(self, who: str) -> Exception:
        fault, kind = self.args
        return kind(f"{who} {fault}")


@dataclass(frozen=True)
class Needs:
    """A machine needs this release of the package, and each of these paths must look as it does to the client.

    To a Zarr reader an absent chunk is a chunk of fill values, so a worker without the store would not fail.
    """

    version: str
    paths: dict[str, int | None]
    source: bytes | None = None
    """The source is pickled, so that a worker with another release can say so before it fails to load it."""

    @classmethod
    def of(cls, source: Source | None = None, folder: Path | None = None) -> "Needs":
        pickler = _PathFinder(stream := io.BytesIO())
        if stored := source is not None and not isinstance(source, MemorySource | DaskSource):
            pickler.dump(source)
        paths = [*pickler.paths, *([str(folder)] if folder else [])]
        return cls(__version__, {path: _look(path) for path in paths}, stream.getvalue() if stored else None)

    def check(self) -> None:
        if self.version != __version__:
            raise Unfit(
                f"has dask-sketchy {__version__}, but this process has {self.version}. "
                "Install one version on every machine."
            )
        for path, expected in self.paths.items():
            if expected is not None and (found := _look(path)) != expected:
                raise Unfit(
                    f"{'cannot see' if found is None else 'sees another file at'} {printable(path)}. Workers open "
                    "the data and the checkpoint themselves: use storage that every machine has at the same path.",
                    FileNotFoundError,
                )
        if self.source is not None:
            try:
                with pickle.loads(self.source).open():
                    pass
            except Exception as error:  # a missing library or codec, or whatever the format raises
                raise Unfit(f"cannot open the data: {error}") from None


class _PathFinder(cloudpickle.Pickler):
    """Notes each local path that a source refers to, however deep."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.paths: list[str] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, LocalPath):
            self.paths.append(obj.path)
        return super().reducer_override(obj)


def _look(path: str) -> int | None:
    """Return a file's size, or -1 for a folder. Return None if it is unreadable, or empty like a bare mount point."""
    try:
        if Path(path).is_dir():
            with os.scandir(path) as entries:
                return -1 if any(entries) else None
        return Path(path).stat().st_size if os.access(path, os.R_OK) else None
    except OSError:
        return None


class Guard:
    """The context of each task of one sweep. Every worker has one copy, which its threads share."""

    def __init__(self, needs: Needs, at_once: int | None) -> None:
        self._needs, self._at_once, self._checked = needs, at_once, False
        self._slots = nullcontext() if at_once is None else threading.Semaphore(at_once)

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, (self._needs, self._at_once)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if (task := RunningTask.here()) is None:  # a lazy sketch may be computed on threads after all
            yield
            return
        self._admit(task.worker)
        this_thread.stop = task
        try:
            # Dask's nanny asks for one thread, but the environment can overrule it, and there may be no nanny.
            with self._slots, one_thread(None), heap.reused():
                yield
        except CancelledError:
            raise Reschedule from None  # This is no failure, and the scheduler may want the task again by now.
        finally:
            del this_thread.stop

    def _admit(self, worker: Worker) -> None:
        """Check the worker once, since it may have joined after the check before the run."""
        if not self._checked:
            try:
                self._needs.check()
            except Unfit as fault:
                raise fault.about(f"The worker at {worker.address}") from None
            self._checked = True


@dataclass(frozen=True)
class RunningTask:
    """The task that a worker's thread runs. Like an Event, it `is_set` once nobody wants its result."""

    worker: Worker
    key: Any

    @classmethod
    def here(cls) -> "RunningTask | None":
        try:
            worker = get_worker()
            return cls(worker, worker.get_current_task())
        except (ValueError, KeyError):
            return None

    def is_set(self) -> bool:
        return getattr(self.worker.state.tasks.get(self.key), "state", "") == "cancelled"

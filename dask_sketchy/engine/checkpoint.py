"""Checkpoints: the outcome of each finished task and sweep, kept until the run ends well.

In the folder `sketchy-checkpoint`, `run.json` holds the call, the data's identity and what the plan rests on.
For sweep 0, say, `0.fold` describes the fold and its tiles, `0-TOKEN-7.task` is the outcome of task 7, and
`0-TOKEN-all.task` replaces the tasks once they are merged. TOKEN is drawn for that one fold.

Saved work is used only by a sweep with the same preparation and the same fold: its class, field names and
values, to rounding. The rest is recomputed. So a release that changes what a state means must rename its fold
or a field, and one that only moves or reshapes a record must say so in upgrade.py.
"""

import json
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dask_sketchy.atomic import whole_file
from dask_sketchy.engine import settings
from dask_sketchy.engine.archive import Packed, pack
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.engine.upgrade import upgraded_outcome, upgraded_sweep
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import printable
from dask_sketchy.version import __version__

FORMAT = "dask-sketchy checkpoint"
FORMAT_VERSION = 1
FOLDER = "sketchy-checkpoint"
_OURS = re.compile(r"(lock|run\.json|\d+\.fold|\d+-[\da-f]{32}-(\d+|all)\.task)(\.[\da-f]{32}\.partial)?")

_finished: ContextVar["list[CheckpointFolder] | None"] = ContextVar("finished", default=None)


@contextmanager
def kept_until_saved() -> Iterator[None]:
    """Put off removing the checkpoints of finished runs until this block, which saves their results, ends well."""
    folders: list[CheckpointFolder] = []
    token = _finished.set(folders)
    try:
        yield
    finally:
        _finished.reset(token)
    for folder in folders:
        folder.remove()


@dataclass(frozen=True)
class PlanInputs:
    """With the matrix and the call, these decide the plan. A resumed run takes them from its checkpoint."""

    seed: int
    memory: int
    """The bytes to plan for: `limit`, or else what the machine can spare."""
    limit: int | None
    """The limit that the user set, if any. Only this shapes the tiles, so that results do not depend on the machine."""
    edition: int = 1
    """Of the rules for planning, which a resumed run must keep to reuse its work.

    Edition 2 gives a large long factor a pass of its own, and keeps to the limit on tasks in a sweep of many bands.
    """


@dataclass(frozen=True)
class SavedTasks:
    """Where the tasks of one sweep keep their outcomes. Workers write here themselves."""

    folder: str
    prefix: str
    column_blocks: int

    def load(self, task: int | str) -> Outcome[Any] | None:
        """None if it was never saved, is torn, or is in a shape that this release does not use."""
        with suppress(Exception):  # zip, JSON and NumPy each have exceptions of their own
            return upgraded_outcome(Packed.read(self._path(task)), range(self.column_blocks))
        return None

    def save(self, task: int | str, outcome: Outcome[Any]) -> None:
        with _writing(self.folder):
            pack(outcome).write(self._path(task))

    def _path(self, task: int | str) -> Path:
        return Path(self.folder, f"{self.prefix}-{task}.task")


class CheckpointFolder:
    """One run's checkpoint. It writes nothing before `claim`."""

    def __init__(self, where: str | os.PathLike[str], matrix: Matrix, call: dict[str, Any]) -> None:
        self.folder = _local_folder(where) / FOLDER
        self._run = {
            "data": _identity(matrix),
            "call": json.loads(json.dumps(call)) | _layout(matrix) | {"sketchy.task-size": settings.task_size()},
        }
        self._made = 0  # how many of the folders above `folder` were made for it
        self._sweeps = 0
        self._lock = ExitStack()
        self.inputs = self._recall()

    def require(self, name: str, kept: object, given: object) -> None:
        """Refuse a setting that differs from the checkpoint's."""
        if kept != given:
            raise self._refusal(f"is for a run with {name}={kept!r}, not {given!r}. Repeat that run's settings")

    def claim(self) -> None:
        with _writing(self.folder):
            self._made = max(self._made, sum(not folder.exists() for folder in self.folder.parents))
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = self._lock.enter_context((self.folder / "lock").open("a"))
        if not _locked(lock.fileno()):
            self._lock.close()
            raise ValueError(
                f"Another run is using the checkpoint in {printable(self.folder.parent)}; "
                "wait for it, or give this run a folder of its own."
            )

    def next_sweep(self, sweep: Sweep[Any], patches: list[Patch], inputs: PlanInputs) -> SavedTasks:
        """Where the next sweep saves its tasks. It has an earlier attempt's, if that made the same sweep."""
        if self.inputs is None:
            self._begin(inputs)
        number, self._sweeps = self._sweeps, self._sweeps + 1
        path, tiles = self.folder / f"{number}.fold", [(p.rows, p.cols, p.down, p.across) for p in patches]
        described = pack(
            (sweep.matrix.flipped, sweep.dtype, tiles, sweep.fold, sweep.preparation.fingerprint(), sweep.probe)
        )
        with suppress(Exception):  # absent or torn
            (prefix, tree), arrays = Packed.read(path)
            if _OURS.fullmatch(f"{prefix}-all.task") and described.resembles(upgraded_sweep(Packed(tree, arrays))):
                return SavedTasks(str(self.folder), prefix, sweep.matrix.cols.blocks)
        prefix = f"{number}-{uuid.uuid4().hex}"
        with _writing(self.folder):
            self._delete(f"{number}-*")
            Packed([prefix, described.tree], described.arrays).write(path)
        return SavedTasks(str(self.folder), prefix, sweep.matrix.cols.blocks)

    def task_numbers(self, saved: SavedTasks) -> set[int]:
        return {int(path.stem.rpartition("-")[2]) for path in self._files(f"{saved.prefix}-[0-9]*.task")}

    def save_merged(self, saved: SavedTasks, outcome: Outcome[Any]) -> None:
        """Later folds are made from this, and a merge repeated elsewhere might choose other signs."""
        saved.save("all", outcome)
        self._delete(f"{saved.prefix}-[0-9]*")

    def release(self, finished: bool) -> None:
        with self._lock:
            if finished and self._sweeps and (later := _finished.get()) is not None:
                later.append(self)
            elif (finished and self._sweeps) or not self._files("*.task"):
                self.remove()

    def remove(self) -> None:
        self._lock.close()
        with suppress(OSError):  # a folder that holds anything else stays
            self._delete("*")
            for folder in (self.folder, *self.folder.parents[: self._made]):
                folder.rmdir()

    def _recall(self) -> PlanInputs | None:
        """What an earlier attempt planned by, if it was an attempt at this run."""
        try:
            kept = json.loads((self.folder / "run.json").read_bytes())
            if (version := kept["format_version"]) == FORMAT_VERSION:
                inputs, data, call = PlanInputs(**kept["premises"]), kept["data"], dict(kept["call"])
                self._made = int(kept["folders_made"])
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version != FORMAT_VERSION:
            raise self._refusal(f"has format version {version!r}, which this release predates. Upgrade dask-sketchy")
        if data != self._run["data"]:
            raise self._refusal("is for other data, or the data has changed since. Give another folder")
        for name, given in self._run["call"].items():  # type: ignore[union-attr]
            self.require(name, call.get(name, given), given)  # a later release may have more settings
        return inputs

    def _begin(self, inputs: PlanInputs) -> None:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": f"dask-sketchy {__version__}"}
        record = header | self._run | {"premises": asdict(inputs), "folders_made": self._made}
        with _writing(self.folder):
            self._delete("[0-9]*")
            with whole_file(self.folder / "run.json") as stream:
                stream.write(json.dumps(record, indent=1).encode())
        self.inputs = inputs

    def _files(self, pattern: str) -> list[Path]:
        return [path for path in self.folder.glob(pattern) if _OURS.fullmatch(path.name)]

    def _delete(self, pattern: str) -> None:
        for path in self._files(pattern):
            path.unlink(missing_ok=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {printable(self.folder.parent)} {printable(reason)}, "
            f"or delete {printable(self.folder)} to start afresh."
        )


def _local_folder(where: Any) -> Path:
    if not isinstance(where, str | os.PathLike):
        raise TypeError(f"checkpoint={where!r} is not a path; give a folder, or None.")
    if "://" in str(where):
        raise ValueError("checkpoint must be a folder, not a URL; give one that this machine and the workers share.")
    return Path(where).expanduser().absolute()


def _identity(matrix: Matrix) -> str:
    if (identity := matrix.source.identity()) is None:
        raise ValueError(
            f"A run on {matrix.name} cannot be checkpointed: it has no stable identity, so nothing could tell "
            "whether it is the same next time. Store it as Zarr or HDF5 and give the path, or leave out checkpoint."
        )
    return identity


def _layout(matrix: Matrix) -> dict[str, Any]:
    return {"rows": list(matrix.rows.axes), "shape": list(matrix.shape), "chunks": list(matrix.chunks)}


def _locked(descriptor: int) -> bool:
    """Take a lock that ends with this process. False if another holds it; where there are no locks, True."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


@contextmanager
def _writing(folder: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(
            f"Cannot write the checkpoint in {printable(Path(folder).parent)}: {error.strerror}. "
            "Give a folder that has room, and that this machine and every worker can write to."
        ) from error

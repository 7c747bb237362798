"""Jobs that outlive whoever submits them. Each is one Dask task, and tells how it fares in the scheduler's events."""

import time
import uuid
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any

from distributed import Client, Scheduler, fire_and_forget, get_worker

from dask_sketchy.engine import settings
from dask_sketchy.engine.cluster import preflight
from dask_sketchy.engine.progress import Progress
from dask_sketchy.errors import SketchyWarning

TOPIC = "dask-sketchy jobs"
"""One event for each job that is submitted. A job's own events have its name as their topic."""

Job = Callable[[Progress], dict[str, Any]]
"""Does the work, tells its progress to the argument, and returns a summary in plain JSON types."""

_UNSTARTED = {"state": "waiting", "chunks_done": 0, "chunks_planned": 0, "error": None, "warnings": [], "result": None}
_VANISHED = "It ended without a word: it was cancelled, could not be started, or kept killing its worker."
_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def submit(client: Client, job: Job, description: dict[str, Any]) -> str:
    """Hand a job over, and return its name once the scheduler has it."""
    name = f"sketchy_job-{uuid.uuid4().hex[:8]}"
    future = client.submit(_run, name, job, settings.current(), key=name)
    fire_and_forget(future)
    deadline = time.monotonic() + settings.seconds("connect-timeout")
    while not client.run_on_scheduler(_is_adopted, future.key):
        if time.monotonic() > deadline:
            raise preflight.lost_scheduler()
        time.sleep(0.02)
    client.log_event(TOPIC, {"job": name} | description)
    return name


def statuses(client: Client) -> list[dict[str, Any]]:
    """Every job that the scheduler remembers, oldest first. `state` is waiting, running, done or failed."""
    return list(client.run_on_scheduler(_statuses))


def _is_adopted(name: str, dask_scheduler: Scheduler) -> bool:
    """Whether the job would go on without the client that sent it."""
    task = dask_scheduler.tasks.get(name)
    return task is not None and (len(task.who_wants or ()) > 1 or task.state in ("memory", "erred"))


def _statuses(dask_scheduler: Any) -> list[dict[str, Any]]:
    found = []
    for submitted, description in dask_scheduler.get_events(TOPIC):
        events, task = dask_scheduler.get_events(description["job"]), dask_scheduler.tasks.get(description["job"])
        status = description | _UNSTARTED | {"submitted": submitted} | (events[-1][1] if events else {})
        if status["state"] in ("waiting", "running"):
            if task is None or task.state == "erred":
                status |= {"state": "failed", "error": _VANISHED}
            elif task.state != "processing":  # its worker has died, and it will start again on another
                status |= {"state": "waiting"}
        found.append(status)
    return found


class _Report:
    """A job's account of itself. Each event holds all of it, so that only the last is needed."""

    def __init__(self, name: str) -> None:
        self.name, self.status, self.percent = name, _UNSTARTED, -1
        self.warnings: list[str] = []

    def tell(self, **news: Any) -> None:
        self.status = self.status | news | {"warnings": list(self.warnings)}
        get_worker().log_event(self.name, self.status)

    def progress(self, done: int, planned: int) -> None:
        if (percent := 100 * done // planned) != self.percent or done == planned:
            self.percent = percent
            self.tell(chunks_done=done, chunks_planned=planned)


def _run(name: str, job: Job, submitters_settings: dict[str, Any]) -> None:
    report = _Report(name)
    _collect_warnings()
    token = _warnings.set(report.warnings)
    try:
        report.tell(state="running")
        with settings.lent(submitters_settings):
            report.tell(state="done", result=job(report.progress))
    except Exception as error:
        report.tell(state="failed", error=str(error) or type(error).__name__)
        raise
    finally:
        _warnings.reset(token)


@cache
def _collect_warnings() -> None:
    """Route each warning to the job that caused it. `catch_warnings` cannot: jobs share a worker's process."""
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if category is SketchyWarning and (collected := _warnings.get()) is not None:
            collected.append(str(message))
        else:
            show(message, category, *details, **more)

    warnings.showwarning = collect
    warnings.simplefilter("always", SketchyWarning)

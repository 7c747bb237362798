"""Jobs that outlive whoever submits them. Each is one Dask task, and reports its state in the scheduler's events."""

import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from functools import cache
from typing import Any

from distributed import Client, Future, Scheduler, Worker, fire_and_forget, get_worker

from dask_sketchy.engine import settings
from dask_sketchy.engine.cluster import preflight
from dask_sketchy.engine.cluster.worker import RunningTask
from dask_sketchy.engine.progress import Progress
from dask_sketchy.errors import SketchyWarning
from dask_sketchy.text import printable

TOPIC = "dask-sketchy jobs"
"""This topic has one event for each job that is submitted. A job's own events have its name as their topic."""

CANCELLED = "dask-sketchy cancelled jobs"
"""This topic has the name of each job that is cancelled."""

Job = Callable[[Progress], dict[str, Any]]
"""A job does the work, reports its progress to its argument, and returns a summary in plain JSON types."""

_UNSTARTED = {"state": "waiting", "chunks_done": 0, "chunks_planned": 0, "error": None, "warnings": [], "result": None}
_VANISHED = "The job gave no reason. It could not be started, kept killing its worker, or was dropped by Dask."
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
    """Every job that the scheduler remembers, oldest first. `state` is waiting, running, done, failed or cancelled."""
    return list(client.run_on_scheduler(_statuses))


def status(client: Client, name: str) -> dict[str, Any]:
    for job in statuses(client):
        if job["job"] == name:
            return job
    raise ValueError(f"This scheduler knows no job {printable(name)}; `dask-sketchy status` lists its jobs.")


def cancel(client: Client, name: str, seconds: float) -> bool:
    """Cancel a job unless it has ended, and return whether it has stopped within so many seconds.

    A job stops in its current sweep or at the next one. After its last sweep, it goes on to save its result.
    """
    if status(client, name)["state"] in ("done", "failed"):
        return True
    client.log_event(CANCELLED, name)
    client.cancel(Future(name, client), force=True)
    deadline = time.monotonic() + seconds
    while True:
        alive = client.run_on_scheduler(_is_scheduled, name) or any(
            client.run(_is_held, name, on_error="ignore").values()
        )
        time.sleep(0.1)  # This also lets the job's last event reach the scheduler.
        if not alive or time.monotonic() > deadline:
            return not alive


def _is_scheduled(name: str, dask_scheduler: Scheduler) -> bool:
    return name in dask_scheduler.tasks


def _is_held(name: str, dask_worker: Worker) -> bool:
    """A worker forgets a cancelled task only when its thread has returned, and so has let go of the checkpoint."""
    return name in dask_worker.state.tasks


def _is_adopted(name: str, dask_scheduler: Scheduler) -> bool:
    """Whether the job would go on without the client that sent it."""
    task = dask_scheduler.tasks.get(name)
    return task is not None and (len(task.who_wants or ()) > 1 or task.state in ("memory", "erred"))


def _statuses(dask_scheduler: Any) -> list[dict[str, Any]]:
    found, cancelled = [], {name for _, name in dask_scheduler.get_events(CANCELLED)}
    for submitted, description in dask_scheduler.get_events(TOPIC):
        events, task = dask_scheduler.get_events(description["job"]), dask_scheduler.tasks.get(description["job"])
        status = description | _UNSTARTED | {"submitted": submitted} | (events[-1][1] if events else {})
        if status["state"] != "done" and status["job"] in cancelled:
            status |= {"state": "cancelled", "error": None}
        elif status["state"] in ("waiting", "running"):
            if task is None or task.state == "erred":
                status |= {"state": "failed", "error": _VANISHED}
            elif task.state != "processing":  # its worker has died, and it will start again on another
                status |= {"state": "waiting"}
        found.append(status)
    return found


class _Report:
    """A job's status. Each event holds the whole status, so that only the last event is needed."""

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
        if isinstance(error, CancelledError) and (task := RunningTask.here()) and task.is_set():
            return  # Nobody waits for this task any more, and the worker's log needs no traceback.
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

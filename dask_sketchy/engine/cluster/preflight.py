"""Checking a cluster before a run, so that one which cannot do the work says why before any work is sent."""

import asyncio
import os
import pickle
import uuid
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from distributed import Client

from dask_sketchy.engine import settings
from dask_sketchy.engine.cluster.worker import Needs, Unfit
from dask_sketchy.version import __version__


def workers_of(client: Client, most: int = -1) -> dict[str, dict[str, Any]]:
    if client.status != "running":
        raise lost_scheduler()
    try:
        return client.scheduler_info(n_workers=most)["workers"]
    except (OSError, TypeError, KeyError) as error:  # a Client that loses its scheduler answers with None
        raise lost_scheduler() from error


def wait_for_worker(client: Client) -> None:
    """Wait on a trivial task, since only a task makes an adaptive cluster start a worker."""
    seconds, probe = settings.seconds("worker-timeout"), client.submit(os.getpid, key=f"wake-{uuid.uuid4().hex}")
    try:
        probe.result(timeout=seconds)
    except TimeoutError:
        raise no_worker(client, seconds) from None
    finally:
        probe.release()


def check_cluster(client: Client, needs: Needs) -> None:
    """Check every worker, and also the scheduler, which unpacks each graph and so needs the package too."""
    for address, fault in _faults_of_workers(client, needs).items():
        _judge(f"The worker at {address}", fault)
    _judge(_scheduler(client), client.run_on_scheduler(_checker(), pickle.dumps(Needs.of())))


def workers_see(client: Client, folder: Path) -> bool:
    needs = Needs.of(folder=folder.absolute())
    return None not in needs.paths.values() and not any(_faults_of_workers(client, needs).values())


def _faults_of_workers(client: Client, needs: Needs) -> dict[str, Exception | None]:
    # A worker that does not answer has just died, which does not mean that the others are unfit.
    return client.run(_checker(), pickle.dumps(needs), on_error="ignore")


def _checker() -> Callable[[bytes], Awaitable[Exception | None]]:
    """Return a nested function, which is pickled as code and so can run where the package is not installed."""

    async def check(needs: bytes) -> Exception | None:
        try:  # A slow import or disk must not block the event loop, which sends the heartbeat.
            await asyncio.to_thread(lambda: pickle.loads(needs).check())
        except Exception as fault:
            return fault
        return None

    return check


def _judge(who: str, fault: Exception | None) -> None:
    if isinstance(fault, Unfit):
        raise fault.about(who)
    if fault is not None:
        raise RuntimeError(
            f"{who} cannot import dask-sketchy {__version__} ({fault}). "
            "Install it on every machine, in the environment that Dask runs in."
        )


def no_worker(client: Client, seconds: float) -> TimeoutError:
    return TimeoutError(
        f"{_scheduler(client)} has had no worker for {seconds:g} s. Check that workers have started and can "
        "reach that address or, if they wait in a queue, raise sketchy.worker-timeout."
    )


def _scheduler(client: Any) -> str:
    return f"The scheduler at {client.scheduler.address}"


def lost_scheduler() -> ConnectionError:
    return ConnectionError(
        "The connection to the scheduler is lost. Connect again and repeat the call; with a checkpoint it carries on."
    )

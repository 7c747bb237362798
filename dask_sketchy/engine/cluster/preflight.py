"""The check before a run: a cluster that cannot do the work says why, before any is sent."""

import asyncio
import os
import pickle
import uuid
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
    """It waits on a task, which is also what makes an adaptive cluster start a worker."""
    seconds, probe = settings.seconds("worker-timeout"), client.submit(os.getpid, key=f"wake-{uuid.uuid4().hex}")
    try:
        probe.result(timeout=seconds)
    except TimeoutError:
        raise no_worker(client, seconds) from None
    finally:
        probe.release()


def check_cluster(client: Client, needs: Needs) -> None:
    """Ask every worker, and the scheduler, which unpacks each graph and so needs the package too."""

    async def ask(question: bytes) -> Exception | None:
        """Local, so that it is sent as code and can answer where the package is absent."""
        try:  # off the event loop: a slow import or disk must not silence the heartbeat
            await asyncio.to_thread(lambda: pickle.loads(question).check())
        except Exception as fault:
            return fault
        return None

    # A worker that cannot be asked has just died, which tells nothing against the cluster.
    for address, fault in client.run(ask, pickle.dumps(needs), on_error="ignore").items():
        _judge(f"The worker at {address}", fault)
    _judge(_scheduler(client), client.run_on_scheduler(ask, pickle.dumps(Needs.of())))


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

"""The check before a run: a cluster that cannot do the work says why, before any is sent."""

import os
import uuid
from typing import Any

from distributed import Client

from dask_sketchy.engine import settings
from dask_sketchy.engine.worker import Needs, check_worker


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
    for address, answer in client.run(check_worker, needs, on_error="return").items():
        _judge(f"The worker at {address}", answer)
    who = _scheduler(client)
    try:
        client.run_on_scheduler(Needs.of().check, who)
    except Exception as answer:
        _judge(who, answer)


def _judge(who: str, answer: Exception | None) -> None:
    """Other failures, such as that of a worker which has just died, tell nothing against the cluster."""
    if isinstance(answer, ImportError | AttributeError):
        raise RuntimeError(
            f"{who} cannot import dask-sketchy {Needs.of().version} ({answer}). "
            "Install it on every machine, in the environment that Dask runs in."
        ) from None
    if answer is not None and str(answer).startswith(who):
        raise answer.with_traceback(None) from None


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

"""Hand an SVD to a running cluster, and return at once."""

import argparse
import json
import shlex
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli import svd
from dask_sketchy.cli.cluster import cluster_client
from dask_sketchy.cli.solve import check_solver, solver_options
from dask_sketchy.cli.source import names_mask_file, storage_options
from dask_sketchy.cli.weights import weight_files
from dask_sketchy.text import format_table, printable

if TYPE_CHECKING:
    from distributed import Client

    from dask_sketchy.engine.progress import Progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    svd.add_arguments(parser, job=True)


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.engine.cluster import jobs
    from dask_sketchy.storage.formats.urls import redact

    solver_options(args)  # refuses options that do not go together
    portable = _portable(args)
    description: dict[str, Any] = {
        "source": [redact(source) for source in portable.source],
        "out": redact(portable.out),
    }
    description["checkpoint"] = portable.checkpoint
    with cluster_client(args, start=False) as client:
        assert client is not None
        _rehearse(client, portable)
        name = jobs.submit(client, partial(_job, portable), description)
    if args.json:
        print(json.dumps({"job": name} | description, indent=2))
    else:
        where = ["--cluster", args.cluster] if args.scheduler is None else ["--scheduler", args.scheduler]
        follow = shlex.join(["dask-sketchy", "status", name, *where])
        print(format_table([("job", name), ("saving to", description["out"]), ("follow with", follow)]))


def _portable(args: argparse.Namespace) -> argparse.Namespace:
    """The arguments as a worker needs them: it has another working directory. Only the workers need the data."""

    def absolute(path: str) -> str:
        return path if not path or "://" in path else str(Path(path).expanduser().absolute())

    changed = {
        "source": [absolute(source) for source in args.source],
        "out": absolute(args.out),
        "checkpoint": args.checkpoint and absolute(args.checkpoint),
        "view": tuple((flag, absolute(value) if names_mask_file(flag, value) else value) for flag, value in args.view),
        "storage_option": [json.dumps(storage_options(args))],
    }
    for name, (path, variable) in weight_files(args).items():
        changed[name] = absolute(path) + (f":{variable}" if variable else "")
    return argparse.Namespace(**vars(args) | changed)


def _rehearse(client: "Client", args: argparse.Namespace) -> None:
    """Raise now what the job would raise at its start."""
    from dask_sketchy.engine import settings
    from dask_sketchy.engine.cluster import jobs, preflight
    from dask_sketchy.engine.cluster.worker import Needs
    from dask_sketchy.errors import warn
    from dask_sketchy.storage.formats.urls import redact

    preflight.check_cluster(client, Needs.of())
    for job in jobs.statuses(client):
        if job["out"] == redact(args.out) and job["state"] in ("waiting", "running"):
            raise FileExistsError(f"{job['job']} is to write {printable(job['out'])}; choose another path.")
    if workers := list(preflight.workers_of(client, most=1)):
        if complaint := client.run(_complaint, args, settings.current(), workers=workers)[workers[0]]:
            raise RuntimeError(f"On the worker at {workers[0]}: {complaint}")
    else:
        warn("The cluster has no worker yet, so the job waits for one, and its paths and arguments are not checked.")


async def _complaint(args: argparse.Namespace, submitters_settings: dict[str, Any]) -> str | None:
    import asyncio

    from dask_sketchy.engine import settings

    def check() -> None:
        with settings.lent(submitters_settings):
            check_solver(args, svd.checked_matrix(args))

    try:
        await asyncio.to_thread(check)  # off the worker's event loop
    except Exception as error:
        return str(error) or type(error).__name__
    return None


def _job(args: argparse.Namespace, progress: "Progress") -> dict[str, Any]:
    from dask_sketchy.results import summary

    result, seconds = svd.compute(args, nullcontext(), progress)
    return summary.as_json(result) | {"seconds": seconds}

"""Stop a job that is waiting or running, and keep its checkpoint."""

import argparse

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.text import printable

PATIENCE = 60  # seconds to wait for the job to stop


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="the name that submit gave the job")
    add_cluster_arguments(parser, required=True)


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.engine.cluster import jobs

    with cluster_client(args, start=False) as client:
        assert client is not None
        stopped = jobs.cancel(client, args.job, PATIENCE)
        job = jobs.status(client, args.job)
    name, out = printable(args.job), printable(job["out"])
    if job["state"] == "done":
        raise ValueError(f"{name} has already finished, so it cannot be cancelled. Its result is at {out}.")
    if job["state"] == "failed":
        raise ValueError(f"{name} has already failed, so there is nothing to cancel. The reason was: {job['error']}")
    if stopped:
        print(f"{name} is cancelled, and has saved no result.")
    else:
        print(f"{name} is cancelled, but has not stopped yet. If it is saving its result, it will finish that.")
    if checkpoint := job.get("checkpoint"):
        print(f"Its finished work is kept in {printable(checkpoint)}. Submit the same command again to resume.")

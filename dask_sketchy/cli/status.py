"""Show the jobs that were submitted to a cluster."""

import argparse
import json
from datetime import datetime
from typing import Any

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.text import format_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB", help="the name that submit gave a job (default: every job)")
    add_cluster_arguments(parser, required=True)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.engine.cluster.jobs import status, statuses

    with cluster_client(args, start=False) as client:
        assert client is not None
        jobs = statuses(client) if args.job is None else [status(client, args.job)]
    if args.json:
        print(json.dumps({"jobs": jobs}, indent=2))
    else:
        print("\n\n".join(map(_describe, jobs)) or "No job has been submitted to this scheduler.")


def _describe(job: dict[str, Any]) -> str:
    first, *others = job["source"]
    rows = [
        ("job", job["job"]),
        ("state", _state(job)),
        ("submitted", f"{datetime.fromtimestamp(job['submitted']):%Y-%m-%d %H:%M:%S}"),
        ("source", f"{first} and {len(others)} more" if others else first),
        ("out", job["out"]),
        *([("checkpoint", job["checkpoint"])] if job.get("checkpoint") and job["state"] != "done" else []),
    ]
    return format_table(rows + [("warning", warning) for warning in job["warnings"]])


def _state(job: dict[str, Any]) -> str:
    done, planned, result = job["chunks_done"], job["chunks_planned"], job["result"]
    match job["state"]:
        case "done":
            verdict = {True: ", and converged", False: ", but NOT converged"}.get(result.get("converged"), "")
            return (
                f"done in {result['seconds']:.1f} s{verdict}: rank {result['rank']}, "
                f"error {result['error']:.4g} of the squared norm"
            )
        case "failed":
            return f"failed: {job['error']}"
        case "running" | "cancelled" if planned:
            return f"{job['state']}: {done} of {planned} chunks ({done / planned:.0%})"
    return job["state"]

"""Compute a truncated SVD."""

import argparse
import json
import time
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.cli.solve import add_method_arguments, add_svd_arguments, solver
from dask_sketchy.cli.source import add_source_arguments, open_source, storage_options

if TYPE_CHECKING:
    from dask_sketchy.engine.progress import Progress
    from dask_sketchy.results.result import Result
    from dask_sketchy.storage.matrix import Matrix


def add_arguments(parser: argparse.ArgumentParser, job: bool = False) -> None:
    """A `job` must have a cluster to run on, and a place for its result."""
    add_source_arguments(parser)
    add_svd_arguments(parser)
    add_method_arguments(parser)
    add_cluster_arguments(parser, required=job)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        required=job,
        metavar="RESULT.zarr",
        help="the path or URL at which to save the result; a name that ends in .nc gives netCDF",
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    group.add_argument("--checkpoint", metavar="DIR", help="keep finished work here, to carry on after a failure")
    group.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.results import summary

    result, seconds = compute(args, cluster_client(args))
    if args.json:
        print(json.dumps(summary.as_json(result) | {"seconds": seconds, "out": args.out}, indent=2))
    else:
        saved = [("saved to", args.out)] if args.out else []
        print(summary.as_text(result, [("time", f"{seconds:.2f} s"), *saved]))


def checked_matrix(args: argparse.Namespace) -> "Matrix":
    """The matrix, once it is known that the result can be saved."""
    from dask_sketchy.results.store import output

    if args.out is not None:
        output(args.out, args.overwrite, _out_options(args)).check()
    return open_source(args)


def compute(
    args: argparse.Namespace, cluster: AbstractContextManager[Any], progress: "Progress" = None
) -> tuple["Result", float]:
    """Solve within `cluster`, and save. Returns the result, and the seconds that both took."""
    from dask_sketchy.engine.checkpoint import kept_until_saved

    solve, matrix = solver(args), checked_matrix(args)
    with kept_until_saved(), cluster:
        start, common = time.perf_counter(), {"progress": progress, "checkpoint": args.checkpoint}
        if args.method == "auto":
            result = solve(matrix, **common, out=args.out, overwrite=args.overwrite, out_options=_out_options(args))
        else:
            result = solve(matrix, **common)
            if args.out is not None:
                result.save(args.out, overwrite=args.overwrite, storage_options=_out_options(args))
        return result, time.perf_counter() - start


def _out_options(args: argparse.Namespace) -> dict[str, Any] | None:
    """The storage options are for the output too, unless the source is a URL of another kind."""
    kind, *others = (name.partition("://")[0] if "://" in name else None for name in [args.out or "", *args.source])
    return storage_options(args) if kind and set(others) <= {kind, None} else None

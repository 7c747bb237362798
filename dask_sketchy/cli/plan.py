"""Show what `svd` would do and what it would cost, without reading any data."""

import argparse
import json
from dataclasses import asdict

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.cli.solve import add_svd_arguments, solver_options
from dask_sketchy.cli.source import add_source_arguments, open_source
from dask_sketchy.cli.weights import with_opened_weights


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    add_svd_arguments(parser)
    add_cluster_arguments(parser)
    parser.add_argument("--out", metavar="RESULT.zarr", help="plan for a run that saves here; nothing is written")
    parser.add_argument("--json", action="store_true", help="print the plan as JSON")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.solvers.auto.svd import plan

    if args.rank == "auto":
        raise ValueError("--rank auto is found by reading the data, so it has no plan; give a number.")
    matrix, options = open_source(args), with_opened_weights(solver_options(args), args)
    with cluster_client(args):
        found = plan(matrix, args.rank, out=args.out, **options)
    print(json.dumps(asdict(found), indent=2) if args.json else found)

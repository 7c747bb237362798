"""Compute a truncated SVD."""

import argparse
import json
import time
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.cli.solve import add_method_arguments, add_svd_arguments, solver
from dask_sketchy.cli.source import add_source_arguments, open_source
from dask_sketchy.text import format_table

if TYPE_CHECKING:
    from dask_sketchy.results.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    add_svd_arguments(parser)
    add_method_arguments(parser)
    add_cluster_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="RESULT.zarr", help="where to save the result")
    group.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    group.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.results.store import output

    solve = solver(args)
    if args.out is not None:
        output(args.out, args.overwrite).check()
    matrix = open_source(args)
    with cluster_client(args):
        start = time.perf_counter()
        result = solve(matrix)
        seconds = time.perf_counter() - start
    if args.out is not None:
        result.save(args.out, overwrite=args.overwrite)
    if args.json:
        print(json.dumps(summary(result) | {"seconds": seconds, "out": args.out}, indent=2))
    else:
        saved = [("saved to", args.out)] if args.out else []
        print(format_table([*result._summary(), ("time", f"{seconds:.2f} s"), *saved]))


def summary(result: "Result") -> dict[str, Any]:
    reads = result.reads
    return {
        "source": result._labels.name,
        "shape": result.shape,
        "method": result.method,
        "rank": result.rank,
        "seed": result.seed,
        "singular_values": result.s.tolist(),
        "error": result.error,
        "error_is_exact": result.error_is_exact,
        "reads": {"chunks": reads.chunks, "total_chunks": reads.total_chunks, "bytes": reads.bytes},
        "settings": result.settings,
    }

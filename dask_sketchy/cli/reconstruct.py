"""Write a saved result's approximation, its residual, or the data with its gaps filled."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from dask_sketchy.cli.transform import add_shared_arguments, source_of, write_out

if TYPE_CHECKING:
    from dask_sketchy.analysis.labelled import Labelled
    from dask_sketchy.results.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser, "DATA.zarr")
    parser.add_argument("--components", type=int, metavar="N", help="use the first N components (default: all)")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--residual", action="store_true", help="write the data minus the approximation")
    kind.add_argument("--fill", action="store_true", help="write the data, with the approximation in its gaps")


def run(args: argparse.Namespace) -> None:
    if not (args.residual or args.fill) and (args.source or args.dataset or args.stack):
        raise ValueError("The approximation comes from the result alone; give a source only with --residual or --fill.")
    write_out(args, partial(_arrays, args))


def _arrays(args: argparse.Namespace, result: "Result") -> "list[Labelled]":
    from dask_sketchy.analysis.reconstruction import compared, reconstructed
    from dask_sketchy.solvers.exact_error import matrix_of

    if args.residual or args.fill:
        return compared(result, matrix_of(source_of(args, result), result), args.components, fill=args.fill)
    return reconstructed(result, args.components)

"""The arguments that name a matrix, shared by the commands that read one."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dask_sketchy.storage.matrix import Matrix


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file or a store")
    parser.add_argument("--dataset", metavar="NAME", help="which array, where the file holds several")
    parser.add_argument(
        "--rows", type=_axes, metavar="AXES", help="the axes that form the rows, such as 0,1 or lat,lon"
    )


def open_source(args: argparse.Namespace) -> "Matrix":
    from dask_sketchy.storage.opening import open_matrix

    return open_matrix(args.source, args.dataset, args.rows)


def _axes(text: str) -> tuple[int | str, ...]:
    words = [word.strip() for word in text.split(",") if word.strip()]
    return tuple(int(word) if word.removeprefix("-").isdecimal() else word for word in words)

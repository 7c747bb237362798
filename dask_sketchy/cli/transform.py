"""Project data on a saved result, and write the scores."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli.cluster import add_cluster_arguments, cluster_client
from dask_sketchy.cli.source import (
    add_dataset_argument,
    add_stack_argument,
    add_view_arguments,
    storage_options,
    viewed,
)
from dask_sketchy.text import format_shape, printable

if TYPE_CHECKING:
    from dask_sketchy.analysis.labelled import Labelled
    from dask_sketchy.results.result import Result
    from dask_sketchy.storage.matrix import Matrix


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser, "SCORES.zarr")
    sources = parser.add_argument("sources", nargs="+", default=(), metavar="SOURCE", help="the same as --source")
    sources.required = False  # with nargs="*", argparse would refuse a source that follows a flag
    add_view_arguments(parser)


def run(args: argparse.Namespace) -> None:
    args.source = [*args.sources, *(args.source or ())]
    write_out(args, partial(_scores, args))


def _scores(args: argparse.Namespace, result: "Result") -> "list[Labelled]":
    from dask_sketchy.analysis.transform import transformed
    from dask_sketchy.solvers.matching import oriented

    matrix = oriented(source_of(args, result), result._labels, result.settings.get("view", ()))
    return [transformed(result, viewed(matrix, args), replay=True)]


def add_shared_arguments(parser: argparse.ArgumentParser, out: str) -> None:
    """The arguments that `reconstruct` has too."""
    parser.add_argument("result", metavar="RESULT", help="the path or URL of a saved result")
    parser.add_argument(
        "--out", required=True, metavar=out, help="the path or URL to write; a path that ends in .nc gives netCDF"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier output of transform or reconstruct"
    )
    group = parser.add_argument_group("the data")
    group.add_argument("--source", nargs="+", help="files, stores or URLs (default: the file that the result names)")
    add_dataset_argument(group)
    add_stack_argument(group)
    add_storage_argument(parser)
    add_cluster_arguments(parser)


def add_storage_argument(parser: argparse.ArgumentParser) -> None:
    words = "an fsspec option for the source's URL, and for other URLs unless they are of another kind; may be repeated"
    parser.add_argument("--storage-option", action="append", metavar="KEY=VALUE", help=words)


def options_for(path: str, args: argparse.Namespace) -> dict[str, Any] | None:
    """The storage options for a result or an output. Those of a source are not sent to another kind of server."""
    kinds = {name.partition("://")[0] for name in (path, *(args.source or ())) if "://" in name}
    return storage_options(args) if len(kinds) == 1 else None


def check_source_options(args: argparse.Namespace, *others: str | None) -> None:
    """Refuse options that would be ignored. `others` are the command's other paths or URLs."""
    from dask_sketchy.storage.formats.url_text import is_url

    has_url = any(is_url(path) for path in (args.result, *others) if path)
    if not args.source and (args.dataset or args.stack or (args.storage_option and not has_url)):
        raise ValueError("--dataset, --stack and --storage-option describe a source, so they need --source.")


def source_of(args: argparse.Namespace, result: "Result") -> "Matrix":
    from dask_sketchy.analysis.recorded import recorded_source
    from dask_sketchy.solvers.sources import opened

    if args.source:
        options = {"storage_options": storage_options(args), "stack": args.stack}
        return opened(args.source, result._labels, result.settings.get("view", ()), args.dataset, **options)
    return recorded_source(result)


def write_out(args: argparse.Namespace, make: "Callable[[Result], list[Labelled]]") -> None:
    """Load the result, and write the arrays that `make` builds from it, whole or not at all."""
    from dask_sketchy.analysis import writing
    from dask_sketchy.results.chunked import active_client, workers_agree
    from dask_sketchy.results.store import is_there, load
    from dask_sketchy.storage.formats.url_text import redact

    check_source_options(args, args.out)
    result = load(args.result, lazy=True, storage_options=(options := options_for(args.result, args)))
    output = writing.output(args.out, args.overwrite, options_for(args.out, args))
    with output.drafting() as draft, cluster_client(args):
        if active_client() and not workers_agree(is_there(args.result, options)):
            result = load(args.result, storage_options=options)  # the workers cannot read it, so it is sent to them
        arrays = make(result)
        writing.write(arrays, draft, progress=sys.stderr.isatty())
    for array in arrays:
        axes = format_shape(f"{dim} ({length})" for dim, length in zip(array.dims, array.values.shape, strict=True))
        print(printable(f"wrote {array.name}, {axes}, to {redact(args.out)}"))

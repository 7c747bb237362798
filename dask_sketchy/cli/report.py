"""Write the pictures of a saved result as one self-contained HTML page."""

import argparse
from pathlib import Path

from dask_sketchy.cli.source import add_dataset_argument, add_stack_argument
from dask_sketchy.cli.transform import add_storage_argument, check_source_options, options_for, source_of
from dask_sketchy.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the path or URL of a saved result")
    parser.add_argument(
        "--out", metavar="PAGE.html", help="where to write the page (default: beside the result, or here for a URL)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier report there")
    parser.add_argument("--components", type=int, metavar="N", help="how many vectors to show (default: 6)")
    parser.add_argument("--shape", type=_lengths, metavar="H,W", help="fold flattened images into this shape")
    parser.add_argument("--color", metavar="NAME", help="colour the scores by this coordinate of the rows")
    parser.add_argument("--names", metavar="NAME", help="name the top loadings by this coordinate of the columns")
    group = parser.add_argument_group("the frame that is shown beside its reconstruction")
    group.add_argument("--source", nargs="+", help="the data (default: the local file that the result names)")
    add_dataset_argument(group)
    add_stack_argument(group)
    add_storage_argument(parser)
    line = group.add_mutually_exclusive_group()
    line.add_argument("--row", type=int, metavar="I", help="show this row of the data")
    line.add_argument("--column", type=int, metavar="J", help="show this column of the data")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.analysis.plots.report import report
    from dask_sketchy.results.store import load

    check_source_options(args)
    result = load(args.result, lazy=True, storage_options=options_for(args.result, args))
    source = args.source and source_of(args, result)
    out = args.out or _default_page(args.result)
    options = ("components", "row", "column", "shape", "color", "names", "overwrite")
    report(result, out, source, **{name: getattr(args, name) for name in options})
    print(f"wrote {printable(out)}")


def _default_page(result: str) -> Path:
    """The page lies beside a local result. For a result at a URL, it lies in the current folder."""
    from dask_sketchy.results.folders import locate

    place = locate(result, None)
    path = place.resolve() if isinstance(place, Path) else Path(place.filename)
    return path.with_name(f"{path.stem if path.is_file() else path.name.removesuffix('.zarr')}.html")


def _lengths(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.replace("x", ",").split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape; give lengths such as 50,100") from None

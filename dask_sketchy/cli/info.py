"""List the arrays in a file, with their shapes, chunks and sizes."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file or a store")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.storage.formats.detect import open_catalog
    from dask_sketchy.storage.formats.location import LocalPath
    from dask_sketchy.text import format_shape, format_table

    catalog = open_catalog(LocalPath.of(args.source))
    if args.json:
        print(json.dumps({"arrays": [vars(entry) for entry in catalog.entries]}))
    else:
        print(format_table((e.name, f"{format_shape(e.shape)} {e.dtype}") for e in catalog.entries))

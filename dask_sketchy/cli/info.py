"""List the arrays in a file, with their shapes, chunks and sizes."""

import argparse
import json
import math
import re
import shutil
import textwrap
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli.source import add_source_arguments, asks_for_view, open_source, storage_options
from dask_sketchy.text import format_shape, format_table, printable

if TYPE_CHECKING:
    from dask_sketchy.storage.formats.catalog import Catalog, Entry
    from dask_sketchy.storage.matrix import Matrix
    from dask_sketchy.storage.source import Source

Facts = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    facts = _facts(args)
    print(_as_json(facts) if args.json else _wrapped(_as_text(facts)))


def _facts(args: argparse.Namespace) -> Facts:
    from dask_sketchy.storage.formats.detect import open_catalog
    from dask_sketchy.storage.formats.paths import locate

    locations = locate(args.source, storage_options(args))
    asked = len(locations) > 1 or args.dataset is not None or args.rows is not None or args.stack
    asked = asked or asks_for_view(args)
    matrix = _matrix_facts(open_source(args)) if asked else None
    catalog = open_catalog(locations[0])
    arrays = [_array_facts(catalog, entry) for entry in catalog.entries]
    facts = {"source": locations[0].name, "files": len(locations), "format": catalog.format, "arrays": arrays}
    try:
        return facts | {"matrix": matrix or _matrix_facts(open_source(args)), "problem": None}
    except (OSError, TypeError, ValueError) as error:
        return facts | {"matrix": None, "problem": str(error)}


def _array_facts(catalog: "Catalog", entry: "Entry") -> Facts:
    from dask_sketchy.storage.matrix import size_in_words

    facts: Facts = {"name": entry.name, "shape": entry.shape, "dtype": entry.dtype}
    facts |= dict.fromkeys(["decoded_dtype", "chunks", "nbytes", "dims", "units", "problem"])
    if not entry.numeric:
        return facts | {"problem": "not numeric"}
    try:
        source = catalog.source(entry.name)
        # A matrix that can only be read in order would have to be loaded to find its stripes, so they are not shown.
        chunks, sparse = (
            (None, {}) if getattr(source, "loaded_values", 0) else (largest_chunk(source), sparse_facts(source))
        )
    except (ImportError, OSError, TypeError, ValueError) as error:
        return facts | {"problem": str(error).replace(printable(catalog.label(entry.name)), "It")}
    size = None if source.sparse else math.prod(source.shape) * source.dtype.itemsize
    decoded = {"shape": source.shape, "decoded_dtype": source.dtype.name, "nbytes": size}
    if sparse or not source.sparse:
        decoded["size"] = size_in_words(source)
    return facts | decoded | {"chunks": chunks, "dims": source.dims, "units": source.units} | sparse


def sparse_facts(source: "Source") -> Facts:
    return {"sparse": source.sparse, "stored_values": sum(source.stored_values)} if source.sparse else {}


def largest_chunk(source: "Source") -> list[int] | None:
    return [max(c) if isinstance(c, tuple) else c for c in source.chunks] if source.chunks else None


def _matrix_facts(matrix: "Matrix") -> Facts:
    from dask_sketchy.storage.matrix import size_in_words

    return {
        "name": matrix.name,
        "rows": matrix.rows.axes,
        "row_dims": matrix.source.dims and [matrix.source.dims[axis] for axis in matrix.rows.axes],
        "shape": matrix.shape,
        "dtype": matrix.dtype.name,
        "nbytes": matrix.nbytes,
        "size": size_in_words(matrix.source),
        "chunks": matrix.chunks,
        "total_chunks": matrix.total_chunks,
        "notes": matrix.notes(),
        **sparse_facts(matrix.source),
    }


def _as_json(facts: Facts) -> str:
    for described in (*facts["arrays"], facts["matrix"] or {}):
        described.pop("size", None)  # it says in words what other keys say in numbers
    return json.dumps(facts, indent=2)


def _as_text(facts: Facts) -> str:
    files = f", the first of {facts['files']} files" if facts["files"] > 1 else ""
    rows = [("array", "shape", "type", "chunks", "size", ""), *map(_array_row, facts["arrays"])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    ending = _matrix_text(facts["matrix"]) if facts["matrix"] else printable(facts["problem"])
    return f"{printable(facts['source'])} ({facts['format']}{files})\n\n{table}\n\n{ending}"


def _wrapped(text: str) -> str:
    """Break long lines between words, since a terminal would break them anywhere. Output to a pipe is left as it is."""
    if not (width := shutil.get_terminal_size((0, 0)).columns):
        return text

    def wrap(line: str) -> str:
        label = re.match(r"\S{1,8}  +", line)
        indent = " " * min(label.end() if label else 2, width // 4)
        return textwrap.fill(line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)

    return "\n".join(map(wrap, text.split("\n")))


def _array_row(array: Facts) -> tuple[str, ...]:
    decoded = array["decoded_dtype"]
    dims = f"({', '.join(array['dims'])})" if array["dims"] else ""
    cells = (
        array["name"] or ".",
        format_shape(array["shape"]) or "scalar",
        array["dtype"] + (f" → {decoded}" if decoded not in (None, array["dtype"]) else ""),
        format_shape(array["chunks"] or "-"),
        array.get("size", "-"),
        array["problem"] or f"{dims} {array['units'] or ''}".strip(),
    )
    return tuple(map(printable, cells))


def _matrix_text(matrix: Facts) -> str:
    return format_table(
        [
            ("matrix", matrix["name"]),
            ("shape", f"{format_shape(matrix['shape'])} {matrix['dtype']}, {matrix['size']}"),
            ("rows", ", ".join(matrix["row_dims"] or [f"axis {axis}" for axis in matrix["rows"]])),
            ("chunks", f"{matrix['total_chunks']:,} of {format_shape(matrix['chunks'])}"),
            *(("note", note) for note in matrix["notes"]),
        ]
    )

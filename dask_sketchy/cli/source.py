"""The arguments that name a matrix, shared by the commands that read one."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_sketchy.storage.matrix import Matrix


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        metavar="SOURCE",
        help="a file, a store or a URL; several, or a pattern, are joined along the first axis",
    )
    parser.add_argument("--dataset", metavar="NAME", help="which array, where the file holds several")
    add_stack_argument(parser)
    parser.add_argument(
        "--rows", type=_axes, metavar="AXES", help="the axes that form the rows, such as 0,1 or lat,lon"
    )
    parser.add_argument(
        "--storage-option",
        "--storage-options",
        action="append",
        metavar="KEY=VALUE",
        help="an fsspec option for URLs, such as anon=true; or a JSON object of them, or @FILE that holds one",
    )


def add_stack_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--stack", action="store_true", help="make each file one step of a new first axis")


def open_source(args: argparse.Namespace) -> "Matrix":
    from dask_sketchy.storage.opening import open_matrix

    return open_matrix(args.source, args.dataset, args.rows, storage_options(args), stack=args.stack)


def storage_options(args: argparse.Namespace) -> dict[str, Any]:
    """Parsed here, not by argparse, whose complaints would quote a secret."""
    options: dict[str, Any] = {}
    for number, text in enumerate(args.storage_option or (), start=1):
        given = Path(text[1:]).expanduser().read_text("utf-8-sig") if text.startswith("@") else text
        key, equals, value = given.partition("=")
        if isinstance(several := _json_or_text(given), dict):
            options |= several
        elif equals and key.isidentifier():
            # A key or a password may be all digits.
            options[key] = value if key in ("key", "secret", "token", "password") else _json_or_text(value)
        else:
            raise ValueError(f"Storage option {number} is neither KEY=VALUE nor a JSON object; correct it.")
    return options


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def _axes(text: str) -> tuple[int | str, ...]:
    words = [word.strip() for word in text.split(",") if word.strip()]
    return tuple(int(word) if word.removeprefix("-").isdecimal() else word for word in words)

"""The arguments that weight a matrix's columns and rows: by a rule's name, or by an array in a file."""

import argparse
from typing import Any

from dask_sketchy.cli.source import storage_options

_RULES = {"weights": ("coslat", "poisson"), "row_weights": ()}


def add_weight_arguments(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--weights",
        metavar="coslat|poisson|FILE:VAR",
        help="multiply each column by a weight: coslat is the square root of the cosine of the latitude, poisson "
        "evens out the noise in counts, and FILE:VAR is a variable in a file, which is matched by its coordinates; "
        "a .npy file works too",
    )
    parser.add_argument(
        "--row-weights",
        metavar="FILE:VAR",
        help="multiply each row by a weight from this variable, or from a .npy file",
    )


def weight_files(args: argparse.Namespace) -> dict[str, tuple[str, str | None]]:
    """The file and the variable of each argument that names them."""
    given = {name: text for name, rules in _RULES.items() if (text := getattr(args, name)) not in (None, *rules)}
    return {name: _split(name, text) for name, text in given.items()}


def with_opened_weights(options: dict[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    """A solver's keyword arguments, with an array in place of each FILE:VAR."""
    from dask_sketchy.storage.formats.paths import open_files

    files = weight_files(args).items()
    return options | {name: open_files([path], variable, storage_options(args)) for name, (path, variable) in files}


def _split(name: str, text: str) -> tuple[str, str | None]:
    """The variable follows the last colon, since a URL or a file's name may have colons too."""
    from dask_sketchy.storage.formats.urls import redact

    if text.endswith(".npy"):  # its one array has no name
        return text, None
    path, _, variable = text.rpartition(":")
    if path and variable and not variable.startswith("//"):
        return path, variable
    choices = ", ".join([*_RULES[name], "a .npy file"])
    raise ValueError(
        f"--{name.replace('_', '-')} got {redact(text)!r}, which names no array. Give {choices}, or a file and a "
        "variable in it, such as grid.nc:area."
    )

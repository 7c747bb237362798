"""The `dask-sketchy` command: arguments and printing only.

Each command is a module with `add_arguments(parser)` and `run(args)`, whose docstring is its help. They
import NumPy, Dask and the rest inside `run`, which keeps `--help` quick.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from dask_sketchy.text import printable
from dask_sketchy.version import __version__

_COMMANDS = (
    "svd",
    "plan",
    "info",
    "convert",
    "report",
    "submit",
    "status",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one message on standard error, and a status that is not zero."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII locale has no ×
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return args.run(args) or 0
        except KeyboardInterrupt:
            _tell("interrupted")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            if args.traceback:
                raise
            _tell(f"error: {str(error) or type(error).__name__}")
            return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dask-sketchy", description="Truncated SVD of matrices too big for memory.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(run=module.run)
    return parser


def _tell(message: str) -> None:
    print("dask-sketchy:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _tell(f"warning: {message}")

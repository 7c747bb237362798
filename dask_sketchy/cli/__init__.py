"""The `dask-sketchy` command: arguments and printing only.

Each command is a module with `add_arguments(parser)` and `run(args)`, whose docstring is its help. They
import NumPy, Dask and the rest inside `run`, which keeps `--help` quick.
"""

import argparse
import difflib
import io
import os
import re
import sys
import warnings
from collections.abc import Collection, Sequence
from importlib import import_module
from itertools import takewhile
from typing import Any

from dask_sketchy.text import printable
from dask_sketchy.version import __version__

_COMMANDS = (
    "svd",
    "plan",
    "info",
    "convert",
    "transform",
    "reconstruct",
    "report",
    "submit",
    "status",
    "cancel",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure prints one message on standard error, and returns a status that is not zero."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII locale has no ×
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return args.run(args) or 0
        except KeyboardInterrupt:
            _tell(f"interrupted{_how_to_resume(args)}")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            if args.traceback:
                raise
            _tell(f"error: {str(error) or type(error).__name__}")
            return 1


class _Parser(argparse.ArgumentParser):
    """Suggests the flag or the command that a mistyped one is closest to."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # This comes first, or a mistyped --rank would be reported only as a missing one.
        words = list(takewhile("--".__ne__, sys.argv[1:] if args is None else args))
        if self._subparsers is not None:
            words = words[:1]  # the rest belong to the command
            if words and not words[0].startswith("-"):
                self._suggest("command", words[0], _COMMANDS)
        for word in words:
            if re.fullmatch(r"--?[a-zA-Z][\w-]+", flag := word.partition("=")[0]):
                self._suggest("option", flag, self._option_string_actions)
        return super().parse_known_args(args, namespace)

    def _suggest(self, kind: str, word: str, known: Collection[str]) -> None:
        if word in known:
            return
        by_name = {name.lstrip("-"): name for name in known if len(name) > 2}
        typed = word.lstrip("-").lower()
        begun = [name for name in by_name if name.startswith(typed)]
        if close := begun or difflib.get_close_matches(typed, by_name, n=1):
            meant = " or ".join(by_name[name] for name in close)
            self.error(f"unrecognized {kind} {printable(word)}; did you mean {meant}?")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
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


def _how_to_resume(args: argparse.Namespace) -> str:
    if args.run.__module__ != f"{__name__}.svd":  # a job that was submitted goes on without this process
        return ""
    if args.checkpoint is None:
        return ". With --checkpoint DIR, a run that is interrupted can be resumed."
    return f". Any finished work is kept in {args.checkpoint}; run the same command again to resume."


def _tell(message: str) -> None:
    print("dask-sketchy:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _tell(f"warning: {message}")

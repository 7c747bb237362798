"""The arguments that name a matrix, shared by the commands that read one."""

import argparse
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_sketchy.storage.matrix import Matrix

# One end of a START:STOP range, up to its colon. The colons within a time of day do not count.
_LABEL = re.compile(r"(-?\d{1,4}-\d\d?-\d\d?[T ]\d\d?(?::\d\d(?![\d-])){0,2}(?:\.\d+)?|[^:]*):")


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        metavar="SOURCE",
        help="a file, a Zarr store or a URL; several files, or those that match a pattern, are joined along their "
        "first axis",
    )
    add_dataset_argument(parser)
    add_stack_argument(parser)
    parser.add_argument(
        "--rows",
        type=_axes,
        metavar="AXES",
        help="the axes that form the matrix's rows, such as 0,1 or lat,lon; the others form its columns (default: the "
        "first axis)",
    )
    parser.add_argument(
        "--storage-option",
        "--storage-options",
        action="append",
        metavar="KEY=VALUE",
        help="an fsspec option for reading URLs, such as anon=true; for several, repeat the flag, or give a JSON "
        "object or @FILE, a file that holds one",
    )
    add_view_arguments(parser)


def add_dataset_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--dataset",
        action=_OneOrSeveral,
        metavar="NAME",
        help="the array to read, if the file holds several; repeat the flag to set arrays side by side",
    )


def add_view_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "selecting and transforming the data", "These steps apply in the order written, and never change the source."
    )
    group.add_argument(
        "--missing-value", type=_number, metavar="V", help="treat this value as missing (NaN), before any other step"
    )
    flags: dict[str, dict[str, Any]] = {
        "--select": {
            "metavar": "AXIS=LABELS",
            "type": _selection,
            "help": "keep a range, a list or one label of an axis, as in time=2000:2010, gene=CD4,CD8A or level=500; "
            "if the axis has no coordinate, give positions",
        },
        "--rows-where": {"metavar": "MASK", "help": "keep the rows where this variable, or a .npy file, is true"},
        "--columns-where": {"metavar": "MASK", "help": "do the same for the columns"},
        "--normalize": {"metavar": "TOTAL", "type": float, "help": "scale each row to this sum, such as 1e4"},
        "--log1p": {"nargs": 0, "help": "take log(1 + x) of each value"},
    }
    for flag, options in flags.items():
        group.add_argument(flag, action=_Step, dest="view", default=(), **options)


class _OneOrSeveral(argparse.Action):
    """Keeps one name as it is, and several as a list."""

    def __call__(self, parser: Any, args: argparse.Namespace, name: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest)
        setattr(
            args, self.dest, name if earlier is None else [*([earlier] if isinstance(earlier, str) else earlier), name]
        )


class _Step(argparse.Action):
    """Keeps the steps of every flag in one sequence."""

    def __call__(self, parser: Any, args: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        args.view = (*args.view, (self.option_strings[0], value))


def add_stack_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--stack",
        action="store_true",
        help="make each file one step of a new first axis, for files that each hold one snapshot",
    )


def open_source(args: argparse.Namespace) -> "Matrix":
    from dask_sketchy.storage.opening import open_matrix

    return viewed(open_matrix(args.source, args.dataset, args.rows, storage_options(args), stack=args.stack), args)


def asks_for_view(args: argparse.Namespace) -> bool:
    return bool(args.view) or args.missing_value is not None


def viewed(matrix: "Matrix", args: argparse.Namespace) -> "Matrix":
    """The matrix after the steps that the flags ask for."""
    from dask_sketchy.storage.opening import open_matrix

    matrix = open_matrix(matrix, missing_value=getattr(args, "missing_value", None))
    for flag, value in getattr(args, "view", ()):
        match flag:
            case "--select":
                matrix = _selected(matrix, *value)
            case "--rows-where":
                matrix = matrix.where(rows=_mask(flag, value, args))
            case "--columns-where":
                matrix = matrix.where(columns=_mask(flag, value, args))
            case "--normalize":
                matrix = matrix.normalize(value)
            case "--log1p":
                matrix = matrix.log1p()
    return matrix


def names_mask_file(flag: str, value: Any) -> bool:
    return flag.endswith("-where") and value.endswith(".npy")


def _mask(flag: str, text: str, args: argparse.Namespace) -> Any:
    """The name of a variable, or the array in a .npy file."""
    from dask_sketchy.storage.formats.boxes import read_all
    from dask_sketchy.storage.formats.paths import open_files

    return read_all(open_files([text], None, storage_options(args))) if names_mask_file(flag, text) else text


def _selected(matrix: "Matrix", key: str, text: str) -> "Matrix":
    """Apply one --select. The type of the axis's coordinate decides whether a word is a number, a date or a name."""
    from dask_sketchy.storage.axes import decoded
    from dask_sketchy.storage.views.steps import selectable

    coord = next((axes.coords[key] for axes in selectable(matrix) if key in axes.coords), None)
    labels = None if coord is None else decoded(coord).values
    if labels is not None and labels.dtype.kind in "OU" and text in labels:  # a name may hold a colon or a comma
        return matrix.sel({key: text})

    def label(word: str) -> Any:
        return _number_or_text(word) if labels is None or labels.dtype.kind in "iuf" else word

    if len(ends := [end.strip() for end in _LABEL.findall(f"{text}:")]) > 1 and "," not in text:
        if len(ends) > 3:
            raise ValueError(f"--select got {text!r} for {key!r}; write a range as START:STOP or START:STOP:STEP.")
        start, stop = (label(end) if end else None for end in ends[:2])
        return matrix.sel({key: slice(start, stop, _number_or_text(ends[2]) if any(ends[2:]) else None)})
    several = [label(word.strip()) for word in text.split(",") if word.strip()]
    return matrix.sel({key: several if "," in text else several[0]})


def _selection(text: str) -> tuple[str, str]:
    key, _, labels = text.partition("=")
    if not key.strip() or not labels.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not AXIS=LABELS; give one such as time=2000:2010")
    return key.strip(), labels.strip()


def _number(text: str) -> int | float:
    """A whole number stays exact, however large it is."""
    if isinstance(number := _number_or_text(text), str):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; give one such as -999")
    return number


def _number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def storage_options(args: argparse.Namespace) -> dict[str, Any]:
    """Parse --storage-option. This is not left to argparse, whose error messages would quote a secret."""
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

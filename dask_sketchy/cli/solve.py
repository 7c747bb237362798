"""The arguments that choose and tune a solver, shared by the commands that plan or run one."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_sketchy.results.result import Result

_AUTO = ("energy", "read", "vectors", "center", "scale", "missing")
_SKETCH = ("k", "s", "maps")
_COMMON = ("seed", "dtype", "memory")
_MAX_RANK = 50

# For each --method: the function that it calls, and the options that only some methods take.
METHODS = {
    "auto": ("svd", _AUTO),
    "sketchy-core": ("sketchy_core_svd", (*_SKETCH, "p", "q", "sampling")),
    "sketchy": ("sketchy_svd", _SKETCH),
    **dict.fromkeys(("halko", "woodruff", "cohen", "boutsidis", "tropp"), ("baseline_svd", _SKETCH)),
}


def add_svd_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `svd`, the default method."""
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument("--rank", type=_rank, metavar="R", help="how many singular values and vectors, or auto")
    size.add_argument("--energy", type=float, metavar="E", help="or: the smallest rank that keeps this share")
    parser.add_argument(
        "--read", type=float, metavar="PASSES", help="the most to read, such as 0.3 or 3 (default: once)"
    )
    parser.add_argument("--vectors", choices=("both", "left", "right"), help="which vectors (default both)")
    parser.add_argument("--center", action="store_true", default=None, help="subtract each column's mean")
    parser.add_argument("--scale", action="store_true", default=None, help="divide by each column's deviation")
    parser.add_argument("--missing", choices=("raise", "mean"), help="what to do about gaps (default raise)")
    parser.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable (default: drawn)")
    parser.add_argument("--dtype", metavar="TYPE", help="the precision to compute in, such as float64")
    parser.add_argument("--memory", metavar="SIZE", help="what one process may use, such as 2GB")


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-rank", type=int, metavar="R", help=f"how far --rank auto looks for the knee (default {_MAX_RANK})"
    )
    group = parser.add_argument_group("other methods")
    group.add_argument(
        "--method", choices=METHODS, default="auto", metavar="NAME", help="one of %(choices)s (default auto)"
    )
    group.add_argument("--k", type=int, help="size of the sketches X and Y (default 4R + 1)")
    group.add_argument("--s", type=int, help="size of the core sketch Z (default 2K + 1)")
    group.add_argument("--p", type=_ratio, help="sketchy-core: share of rows and columns to sample, or ROWS,COLS")
    group.add_argument("--q", type=_core_ratio, help="sketchy-core: the same for Z, or auto (default P)")
    group.add_argument("--sampling", choices=("uniform", "chunks"), help="sketchy-core: single lines or whole chunks")
    group.add_argument(
        "--maps", choices=("gaussian", "ssrft", "sparse"), help="the kind of random map (default gaussian)"
    )


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that were given, all of which the chosen method must take."""
    method = getattr(args, "method", "auto")
    known = dict.fromkeys((*_COMMON, *(name for _, names in METHODS.values() for name in names)))
    given = {name: value for name in known if (value := getattr(args, name, None)) is not None}
    for name in given:
        if name not in (*_COMMON, *METHODS[method][1]):
            takers = " or ".join(other for other, (_, names) in METHODS.items() if name in names)
            raise ValueError(f"--{name} does not apply to --method {method}; leave it out, or use --method {takers}.")
    return given


def solver(args: argparse.Namespace) -> "Callable[..., Result]":
    """The chosen function with its arguments bound. It takes the matrix, and `progress` or `checkpoint`."""
    import dask_sketchy

    name, options, max_rank = METHODS[args.method][0], solver_options(args), getattr(args, "max_rank", None)
    solve = getattr(dask_sketchy, name)
    if name == "baseline_svd":
        options["method"] = args.method
    if args.rank != "auto":
        if max_rank is not None:
            raise ValueError("--max-rank applies only to --rank auto; leave it out.")
        return partial(solve, rank=args.rank, **options)

    from dask_sketchy.analysis.scree import solve_at_knee, svd_at_knee

    at_knee: Callable[..., Result] = svd_at_knee if name == "svd" else partial(solve_at_knee, solve)
    return partial(at_knee, max_rank=_MAX_RANK if max_rank is None else max_rank, **options)


def _rank(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rank; give a whole number, or auto") from None


def _core_ratio(text: str) -> float | tuple[float, ...] | str:
    return text if text == "auto" else _ratio(text)


def _ratio(text: str) -> float | tuple[float, ...]:
    try:
        ratios = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.3, or a pair such as 0.1,0.5") from None
    return ratios[0] if len(ratios) == 1 else ratios

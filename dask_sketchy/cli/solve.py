"""The arguments that choose and tune a solver, shared by the commands that plan or run one."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from dask_sketchy.cli.weights import add_weight_arguments, with_opened_weights

if TYPE_CHECKING:
    from dask_sketchy.results.result import Result
    from dask_sketchy.storage.matrix import Matrix

_AUTO = ("energy", "tol", "read", "vectors", "center", "scale", "clip", "weights", "row_weights", "missing")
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
    size.add_argument(
        "--rank", type=_rank, metavar="R", help="how many components to find; auto takes the knee of the scree curve"
    )
    size.add_argument(
        "--energy", type=float, metavar="E", help="find as few components as keep this share of the squared norm"
    )
    parser.add_argument(
        "--tol", type=float, metavar="T", help="the relative error allowed in each singular value (default 0.01)"
    )
    parser.add_argument(
        "--read",
        type=float,
        metavar="PASSES",
        help="the most to read, from a share such as 0.3 up to 20 passes (default: what --tol needs, up to 12)",
    )
    parser.add_argument("--vectors", choices=("both", "left", "right"), help="which vectors to keep (default both)")
    parser.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable (default: drawn)")
    parser.add_argument("--dtype", metavar="TYPE", help="the precision to compute in, such as float64")
    parser.add_argument("--memory", metavar="SIZE", help="what one process may use, such as 2GB")
    group = parser.add_argument_group("preparing the matrix")
    group.add_argument("--center", action="store_true", default=None, help="subtract each column's mean")
    group.add_argument(
        "--scale", action="store_true", default=None, help="divide each column by its standard deviation"
    )
    group.add_argument("--clip", type=float, metavar="C", help="clip the scaled values to between -C and C")
    add_weight_arguments(group)
    group.add_argument(
        "--missing",
        choices=("raise", "mean", "fit"),
        help="what to do about gaps: stop with an error (the default), fill each with its column's mean, or fit the "
        "model to the entries that are present",
    )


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
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"{flag} does not apply to --method {method}; leave it out, or use --method {takers}.")
    if args.rank != "auto" and getattr(args, "max_rank", None) is not None:
        raise ValueError("--max-rank applies only to --rank auto; leave it out.")
    return given


def solver(args: argparse.Namespace) -> "Callable[..., Result]":
    """The chosen function with its arguments bound. It takes the matrix, and `progress` or `checkpoint`."""
    import dask_sketchy

    name, options = METHODS[args.method][0], with_opened_weights(solver_options(args), args)
    solve = getattr(dask_sketchy, name)
    if name == "baseline_svd":
        options["method"] = args.method
    if args.rank != "auto":
        return partial(solve, rank=args.rank, **options)

    from dask_sketchy.analysis.scree import solve_at_knee, svd_at_knee

    at_knee: Callable[..., Result] = svd_at_knee if name == "svd" else partial(solve_at_knee, solve)
    return partial(at_knee, max_rank=_max_rank(args), **options)


def check_solver(args: argparse.Namespace, matrix: "Matrix") -> None:
    """Raise what the chosen method would raise of its arguments, without reading the matrix."""
    from dask_sketchy.analysis.scree import curve_rank
    from dask_sketchy.engine.run import Run
    from dask_sketchy.solvers.auto.svd import plan
    from dask_sketchy.solvers.paper.sizes import sampled_call, whole_sizes

    options, is_auto = with_opened_weights(solver_options(args), args), args.rank == "auto"
    rank = curve_rank(matrix, _max_rank(args)) if is_auto else args.rank
    if args.method == "auto":
        plan(matrix, rank, out=args.out, **options)
        return
    Run(matrix, {}, seed=args.seed, dtype=args.dtype, memory=args.memory)
    rank = 1 if is_auto else rank  # the knee is not known yet, and what this rank cannot do, none can
    if args.method == "sketchy-core":
        sizes = args.p, args.q, args.k, args.s
        sampled_call(matrix.shape, rank, *sizes, args.sampling or "uniform", args.maps or "gaussian")
    else:
        whole_sizes(matrix.shape, rank, args.k, args.s)


def _max_rank(args: argparse.Namespace) -> int:
    return _MAX_RANK if args.max_rank is None else int(args.max_rank)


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

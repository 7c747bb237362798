"""The scree curve (section 3 of the paper), and the rank at its knee."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.engine.run import working_dtype
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import eps
from dask_sketchy.results.result import Result
from dask_sketchy.results.summary import tolerance
from dask_sketchy.solvers.arguments import whole_number
from dask_sketchy.solvers.auto.svd import solved, svd
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.opening import open_matrix
from dask_sketchy.text import format_table

_STRAIGHT = 0.02  # a bend of less than this share of the curve's whole fall is no knee


@dataclass(frozen=True, eq=False, repr=False)
class Scree:
    """How the error falls with the rank.

    Attributes
    ----------
    errors
        `errors[r]` is the share of the energy that rank r leaves over, from r = 0 to the largest rank.
    knee
        The suggested rank.
    result
        The SVD at the largest rank, from which the curve comes.
    """

    errors: np.ndarray
    knee: int
    result: Result

    def __repr__(self) -> str:
        rows = [(str(r), f"{error:.4g}" + "  ← knee" * (r == self.knee)) for r, error in enumerate(self.errors)]
        return format_table([("rank", "error"), *rows[1:]])


def scree(source: Any, max_rank: int, **options: Any) -> Scree:
    """The error at every rank up to `max_rank`, from one run of `svd`, which takes the `options`.

    The knee is the rank at which the curve, on a log scale, lies furthest below its chord. Make `max_rank`
    two or three times the rank that you expect; beyond the matrix's shorter side, that side is used.
    Only the components up to the knee must meet the tolerance, so the others cost no pass and give no warning.
    """
    matrix = open_matrix(source, options.pop("dataset", None), options.pop("rows", None))
    given = inspect.signature(svd).bind(matrix, curve_rank(matrix, max_rank), **options).arguments
    rounding = eps(working_dtype(matrix.dtype, options.get("dtype")))

    def up_to_knee(shares: np.ndarray, error: float) -> int:
        return find_knee(_errors(shares, error), min(matrix.shape), rounding) or len(shares)

    result = solved(matrix, given, up_to_knee)
    errors = _errors(result.explained_variance_ratio, result.error)
    knee = find_knee(errors, min(matrix.shape), rounding)
    if knee is None and result.rank < min(matrix.shape):
        warn(f"The scree curve has no knee up to rank {result.rank}, so that rank is suggested; look further.")
    return Scree(errors, knee or result.rank, result)


def _errors(shares: np.ndarray, error: float) -> np.ndarray:
    """Summed from the small end, so that the curve keeps its digits where it is far below 1."""
    return np.cumsum([error, *shares[::-1]])[::-1]


def curve_rank(matrix: Matrix, max_rank: Any) -> int:
    return min(whole_number(max_rank, "max_rank"), *matrix.shape)


def find_knee(errors: np.ndarray, full_rank: int, rounding: float) -> int | None:
    """Errors count for each direction that is left. Noise is then level, even near the full rank."""
    if errors[1] <= rounding:
        return 1
    ranks = np.arange(min(len(errors), full_rank))
    height = np.log(np.maximum(errors[ranks], rounding) / (full_rank - ranks))
    depth = np.linspace(height[0], height[-1], len(ranks)) - height
    return int(depth.argmax()) if depth.max() > _STRAIGHT * abs(height[0] - height[-1]) else None


def svd_at_knee(source: Any, max_rank: int, **options: Any) -> Result:
    """`svd` at the suggested rank, for no more reading than the curve takes."""
    return _at_knee(scree(source, max_rank, **options))


def _at_knee(curve: Scree) -> Result:
    """The components up to the knee. The spare ones beyond it have no say in whether these have converged."""
    whole, rank = curve.result, curve.knee
    value_errors = None if whole.value_errors is None else whole.value_errors[:rank]
    return replace(
        whole,
        U=None if whole.U is None else whole.U[:, :rank].copy(),
        s=whole.s[:rank],
        Vt=None if whole.Vt is None else whole.Vt[:rank].copy(),
        error=float(curve.errors[rank]),
        value_errors=value_errors,
        vector_errors=None if whole.vector_errors is None else whole.vector_errors[:rank],
        converged=None if value_errors is None else bool(value_errors.max() <= tolerance(whole)),
        settings=whole.settings | {"rank": rank, "max_rank": whole.rank},
    )


def solve_at_knee(solve: Callable[..., Result], source: Any, max_rank: int, **options: Any) -> Result:
    """Another solver at the suggested rank. `reads` counts the curve's pass too."""
    shared = {name: options[name] for name in ("dtype", "memory", "progress") if name in options}
    curve = scree(source, max_rank, seed=0, **shared)  # one seed, so that a resumed run finds the same rank
    result = solve(source, curve.knee, **options)
    a, b = curve.result.reads, result.reads
    return replace(result, reads=Reads(a.chunks + b.chunks, a.total_chunks, a.bytes + b.bytes, a.map + b.map))

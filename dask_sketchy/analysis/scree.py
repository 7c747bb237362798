"""The scree curve (section 3 of the paper), and the rank at its knee."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
        `errors[r]` is the share of the squared norm that the first r components miss, from r = 0 to the largest rank.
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
    """Find the error at every rank up to `max_rank` from one run of `svd`, and suggest a rank.

    The suggestion is the curve's knee: the rank at which the curve, on a log scale, lies furthest below the straight
    line between its ends. Only the components up to the knee must meet the tolerance, so the others cause no further
    pass and no warning.

    Parameters
    ----------
    source
        The matrix, as for `svd`.
    max_rank
        The largest rank on the curve. Make it two or three times the rank that you expect. It is cut to the length of
        the matrix's shorter side.
    **options
        Further arguments for `svd`, such as `center`.

    Returns
    -------
    Scree
        It has the `errors` by rank, the suggested rank as `knee`, and the `result` at the largest rank.
    """
    return _curve(_solved(source, max_rank, options))


def _solved(
    source: Any, max_rank: int, options: dict[str, Any], then: Callable[[Result], Result] | None = None
) -> Result:
    matrix = open_matrix(source, options.pop("dataset", None), options.pop("rows", None))
    given = inspect.signature(svd).bind(matrix, curve_rank(matrix, max_rank), **options).arguments
    rounding = eps(working_dtype(matrix.dtype, options.get("dtype")))

    def up_to_knee(shares: np.ndarray, error: float) -> int:
        return find_knee(_errors(shares, error), min(matrix.shape), rounding) or len(shares)

    return solved(matrix, given, up_to_knee, then)


def _curve(result: Result) -> Scree:
    errors = _errors(result.explained_variance_ratio, result.error)
    knee = find_knee(errors, min(result.shape), eps(result.s.dtype))
    if knee is None and result.rank < min(result.shape):
        warn(f"The scree curve has no knee up to rank {result.rank}, so it is suggested; raise max_rank.")
    return Scree(errors, knee or result.rank, result)


def _errors(shares: np.ndarray, error: float) -> np.ndarray:
    """The error at each rank. Summing from the small end keeps the curve accurate where it is far below 1."""
    return np.cumsum([error, *shares[::-1]])[::-1]


def curve_rank(matrix: Matrix, max_rank: Any) -> int:
    return min(whole_number(max_rank, "max_rank"), *matrix.shape)


def find_knee(errors: np.ndarray, full_rank: int, rounding: float) -> int | None:
    """The knee, if there is one. Each error is divided by the directions that remain, which makes noise level."""
    if errors[1] <= rounding:
        return 1
    ranks = np.arange(min(len(errors), full_rank))
    height = np.log(np.maximum(errors[ranks], rounding) / (full_rank - ranks))
    depth = np.linspace(height[0], height[-1], len(ranks)) - height
    return int(depth.argmax()) if depth.max() > _STRAIGHT * abs(height[0] - height[-1]) else None


def svd_at_knee(source: Any, max_rank: int, **options: Any) -> Result:
    """Run `svd` at the suggested rank. It reads no more than the curve itself needs."""
    return _solved(source, max_rank, options, then=lambda whole: _at_knee(_curve(whole)))


def _at_knee(curve: Scree) -> Result:
    """Keep the components up to the knee. Only their errors decide whether the result has converged."""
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
    """Run another solver at the suggested rank. `reads` includes what was read for the curve."""
    shared = {name: options[name] for name in ("dtype", "memory", "progress") if name in options}
    curve = scree(source, max_rank, seed=0, **shared)  # one seed, so that a resumed run finds the same rank
    result = solve(source, curve.knee, **options)
    a, b = curve.result.reads, result.reads
    return replace(result, reads=replace(b, chunks=a.chunks + b.chunks, bytes=a.bytes + b.bytes, map=a.map + b.map))

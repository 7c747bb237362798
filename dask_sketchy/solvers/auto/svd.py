"""`svd` and `plan`."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.errors import warn
from dask_sketchy.linalg.cores import with_cores
from dask_sketchy.linalg.dense import eps
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.auto.fit import Fit
from dask_sketchy.solvers.auto.plan import Plan
from dask_sketchy.solvers.auto.planner import choose
from dask_sketchy.solvers.auto.preparation import Preparation
from dask_sketchy.solvers.auto.request import Request, checked_weights
from dask_sketchy.solvers.auto.route import Problem, Route
from dask_sketchy.solvers.finish import finish
from dask_sketchy.storage.opening import open_matrix


def svd(
    source: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    read: float | None = None,
    vectors: str = "both",
    center: bool = False,
    scale: bool = False,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """The truncated SVD, as accurate as the reading allows, with its error. `plan` tells what it will do.

    By default it reads each chunk once, comes within about 1% of the optimal error, and measures that
    error exactly. It runs on Dask's threads or, if there is a Client, on its cluster.

    Parameters
    ----------
    source
        A path or URL, a `Matrix` from `open_matrix`, or a NumPy, Dask, Zarr, h5py or xarray array.
    rank, energy
        How many components; or the share of ‖A‖²_F to keep, with as few as that takes.
    read
        The most to read, in units of the whole array: 0.3 is 30% of the chunks, and 3 is three passes,
        or fewer if they converge. Raise this first for more accuracy.
    vectors
        "both", "left" or "right". With `read` below 1, the shorter side's vectors alone need far less.
    center, scale, weights
        Subtract each column's mean, divide by its standard deviation, then multiply by its weight.
        `weights` has one for each column, or broadcasts to the column axes.
    missing
        Rows and columns that are wholly NaN are always left out. Any other NaN is an error ("raise"),
        or counts as its column's mean ("mean").
    seed
        Equal seeds and plans give equal results, to rounding. `result.seed` is the one that was used.
    dtype
        The precision to compute in. By default it is single for data that single precision holds.
    memory
        What one process may use, in bytes or as a string such as "2GB". By default, what it has.
    progress
        Whether to show a bar, or a function of (chunks read, chunks planned).
    checkpoint
        A folder in which to keep finished work, so that the same call can carry on after a crash.
    """
    matrix = open_matrix(source)
    request = Request.checked(matrix, rank, energy, read, vectors, center, scale, missing)
    preparation = Preparation(request.center, request.scale, request.fills(matrix), checked_weights(weights, matrix))
    call = {"method": "auto", **asdict(request), "weights": _digest(preparation.weights)}
    del call["rounding"]
    run = Run(matrix, call, seed=seed, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    with run, with_cores(run.executor.cores):
        request = replace(request, rounding=(100 * eps(run.dtype)) ** 2)
        problem = Problem(matrix, run.dtype, request, run.memory, run.limit, weights is not None)
        route = choose(problem)
        fit = _follow(run, route, preparation)
        while not request.is_met(fit.residual, fit.norm) and (wider := _wider(run, problem, route, fit)):
            route, fit = wider, _follow(run, wider, preparation)
        return _result(run, route, request, fit)


def plan(
    source: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    read: float | None = None,
    vectors: str = "both",
    center: bool = False,
    scale: bool = False,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Plan:
    """What `svd` would do with the same arguments, and what it would cost. It reads no data."""
    matrix = open_matrix(source)
    request = Request.checked(matrix, rank, energy, read, vectors, center, scale, missing)
    checked_weights(weights, matrix)
    run = Run(matrix, {}, seed=seed, dtype=dtype, memory=memory)
    problem = Problem(matrix, run.dtype, request, run.memory, run.limit, weights is not None)
    return choose(problem).plan(run.memory, run.executor.threads)


def _digest(weights: np.ndarray | None) -> str | None:
    return None if weights is None else hashlib.sha256(weights.tobytes()).hexdigest()[:16]


def _follow(run: Run, route: Route, preparation: Preparation) -> Fit:
    run.reserve(route.reserved, route.per_task, "The factors and tiles", "Lower the rank")
    run.planned_chunks = run.swept_chunks + sum(patch.chunks for patch in route.patches)
    if route.moments:
        preparation = preparation.measured(run, route.moments(run.seed), route.matrix)
    return route.solve(run, preparation)


def _wider(run: Run, problem: Problem, route: Route, fit: Fit) -> Route | None:
    """A fresh attempt at `energy` with room for more components, if the budget has a pass left for it."""
    left = (problem.request.read or 0) - run.swept_chunks / run.matrix.total_chunks
    if left < 1 or len(fit.s) == min(run.matrix.shape):
        return None
    try:
        wider = choose(replace(problem, request=replace(problem.request, read=left)), ceiling=2 * len(fit.s))
    except ValueError:
        return None
    return wider if wider.held > route.held else None


def _result(run: Run, route: Route, request: Request, fit: Fit) -> Result:
    presence, preparation = run.presence(), fit.preparation
    if not preparation.fill:
        refuse_gaps(run.matrix, presence)
    fit = fit.with_rank(request.rank or max(1, min(len(fit.s), presence.rows.sum(), presence.cols.sum())))
    if not request.is_met(fit.residual, fit.norm):
        warn(
            f"energy={request.energy:g} is out of reach within this reading and memory: the best found, of rank "
            f"{len(fit.s)}, keeps {1 - (fit.residual / fit.norm) ** 2:.4g}. Raise `read` or `memory`, or give a rank."
        )
    s = np.where(fit.s > 4 * eps(run.dtype) * fit.s[0], fit.s, 0)  # anything less is rounding
    U, Vt = (fit.Vt.T, None if fit.U is None else fit.U.T) if route.matrix.flipped else (fit.U, fit.Vt)
    result = finish(run, (U, s, Vt), presence, residual=fit.residual, norm=fit.norm, exact=fit.exact)

    def per_column(values: np.ndarray | None, wanted: bool) -> np.ndarray | None:
        return np.where(presence.cols, values, np.nan) if wanted and values is not None else None

    return replace(
        result,
        U=None if request.vectors == "right" else result.U,
        Vt=None if request.vectors == "left" else result.Vt,
        method=route.method,
        mean=per_column(preparation.mean, request.center),
        scale=per_column(preparation.deviation, request.scale),
        weights=preparation.weights,
    )

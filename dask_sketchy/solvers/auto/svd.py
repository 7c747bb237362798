"""`svd` and `plan`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.linalg.dense import eps
from dask_sketchy.linalg.threads import with_cores
from dask_sketchy.results.doubts import warn_of_doubts
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets
from dask_sketchy.solvers.auto.plan import Plan
from dask_sketchy.solvers.auto.planner import choose
from dask_sketchy.solvers.auto.problem import Problem, checked_call
from dask_sketchy.solvers.finish import Fit, finish
from dask_sketchy.solvers.moments import MOMENTS, measured
from dask_sketchy.storage.matrix import Rows
from dask_sketchy.storage.opening import open_matrix


def svd(
    source: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    tol: float | None = None,
    read: float | None = None,
    vectors: str = "both",
    center: bool = False,
    scale: bool = False,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """The truncated SVD, with an error figure for each component. `plan` tells what it will do.

    By default it makes the passes that bring every singular value within 1%, which for most data is one. It
    warns if it ends short of that. It runs on Dask's threads or, if there is a Client, on its cluster.

    Parameters
    ----------
    source
        A path or URL, a `Matrix` from `open_matrix`, or a NumPy, Dask, Zarr, h5py or xarray array.
    rank, energy
        How many components; or the share of ‖A‖²_F to keep, with as few as that takes.
    tol
        The relative error allowed in each singular value. With neither `tol` nor `read`, it is 0.01.
    read
        The most to read, in units of the whole array: 0.3 is 30% of the chunks, and 3 is three passes. Alone,
        it is spent until the values stop changing. With `tol`, the run stops at whichever comes first. The
        default is 12 passes at most.
    vectors
        "both", "left" or "right". With `read` below 1, the shorter side's vectors alone need far less.
    center, scale, weights
        Subtract each column's mean, divide by its standard deviation, then multiply by its weight.
        `weights` has one for each column, or broadcasts to the column axes.
    missing
        Rows and columns that are wholly NaN are always left out. Any other NaN is an error ("raise"),
        or counts as its column's mean ("mean").
    dataset, rows
        Which array, where a file holds several, and which of its axes form the rows, as in `open_matrix`.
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
    matrix = open_matrix(source, dataset, rows)
    call, checked_weights = checked_call(matrix, locals())
    run = Run(matrix, call, seed=seed, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    with run, with_cores(run.executor.cores):
        problem = Problem.of(run, checked_weights)
        method = choose(problem)
        run.reserve(method.cost, "The factors and tiles", "Lower the rank")
        patches = method.cost.sweeps.get(MOMENTS)
        fit = _as_asked(
            run, problem, method.solve(run, measured(run, method.view, patches) if patches else method.view)
        )
        result = replace(finish(run, fit), method=method.description[0])
        warn_of_doubts(result, fit.limit, run.passes)
        return result


def plan(
    source: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    tol: float | None = None,
    read: float | None = None,
    vectors: str = "both",
    center: bool = False,
    scale: bool = False,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Plan:
    """What `svd` would do with the same arguments, and what it would cost. It reads no data."""
    matrix = open_matrix(source, dataset, rows)
    call, checked_weights = checked_call(matrix, locals())
    run = Run(matrix, call, seed=0 if seed is None else seed, dtype=dtype, memory=memory)
    problem = Problem.of(run, checked_weights)
    return Plan.of(problem, choose(problem), run.executor.threads)


def _as_asked(run: Run, problem: Problem, fit: Fit) -> Fit:
    """The fit at the rank that was asked for, with zeros for the values that are only rounding."""
    presence = run.presence()
    fit = fit.with_rank(problem.rank or max(1, min(len(fit.s), presence.rows.sum(), presence.cols.sum())))
    return replace(fit, s=np.where(fit.s > 4 * eps(run.dtype) * fit.s[0], fit.s, 0))

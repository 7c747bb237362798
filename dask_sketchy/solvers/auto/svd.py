"""`svd` and `plan`: check the arguments, choose a method, run it, and finish its result."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.linalg.dense import eps
from dask_sketchy.linalg.threads import with_cores
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.view import View
from dask_sketchy.results import store
from dask_sketchy.results.doubts import warn_of_doubts
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets
from dask_sketchy.solvers.auto.compact import Compact
from dask_sketchy.solvers.auto.long_factor import LongFactor
from dask_sketchy.solvers.auto.plan import Plan
from dask_sketchy.solvers.auto.planner import Method, choose
from dask_sketchy.solvers.auto.problem import Judged, Problem, checked_call
from dask_sketchy.solvers.finish import Fit, finish
from dask_sketchy.solvers.moments import MOMENTS, after_first_sweeps, measured
from dask_sketchy.solvers.weights import Weights
from dask_sketchy.storage.matrix import Matrix, Rows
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
    clip: float | None = None,
    weights: ArrayLike | str | None = None,
    row_weights: ArrayLike | None = None,
    missing: str = "raise",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    out_options: dict[str, Any] | None = None,
) -> Result:
    """Compute a truncated SVD, with an error figure for each component.

    By default it reads the matrix until every singular value is estimated to be within 1%, which often takes one
    pass, and warns if it falls short of that. It runs on Dask's threads or, if there is a Client, on its cluster.
    `plan` tells what it will do.

    Parameters
    ----------
    source
        A path or URL, a `Matrix` from `open_matrix`, or a NumPy, SciPy, Dask, Zarr, h5py, xarray or AnnData object.
    rank
        How many components to find. Give either this or `energy`.
    energy
        The share of the matrix's squared norm to keep, such as 0.99. The rank is the lowest that keeps it.
    tol
        The relative error allowed in each singular value. With neither `tol` nor `read`, it is 0.01.
    read
        The most to read, in passes: 0.3 is 30% of the chunks, and 3 is three passes. Without `tol`, it is spent until
        the values stop changing. With `tol`, the run stops at whichever limit comes first. The default is 12.
    vectors
        Which singular vectors to keep: "both", "left" or "right". The shorter side's alone need less memory, and
        with `read` below 1 they need far less reading.
    center
        Whether to subtract each column's mean, as PCA does.
    scale
        Whether to divide each column by its standard deviation.
    clip
        If given, the scaled values are clipped to lie within this distance of zero, and are centred again.
    weights
        What to multiply each column by, after the steps above. Give one number for each column, or an array that
        broadcasts to the column axes. "coslat" is √cos(latitude), and "poisson" divides the rows and the columns by
        the square roots of their sums.
    row_weights
        What to multiply each row by. Means and deviations count a row of weight √n as n rows.
    missing
        Rows and columns that are wholly NaN are always left out. Any other NaN is an error ("raise"),
        counts as its column's mean ("mean"), or is filled in by the model as it is fitted ("fit").
    dataset
        Which array to use, where a file holds several, as in `open_matrix`.
    rows
        Which of the array's axes form the rows, as in `open_matrix`.
    seed
        Equal seeds and plans give equal results, to rounding. `result.seed` is the one that was used.
    dtype
        The precision to compute in. The default is single precision if that holds the data exactly, or else double.
    memory
        What one process may use, in bytes or as a string such as "2GB". The default is the memory that is free.
    progress
        Whether to show a bar, or a function that is called with the chunks read and the chunks planned.
    checkpoint
        A folder in which to keep finished work, so that the same call can carry on after a crash.
    out
        A path or URL at which to save the result, whole or not at all. The result that is returned then has the
        long side's arrays as Dask arrays on that store. If they are large, the workers write them a band at a
        time, in one more pass, and no process ever holds them.
    overwrite
        Whether `out` may replace an earlier result. It never replaces anything else.
    out_options
        The fsspec options for `out`, if it is a URL, such as credentials.
    """
    return solved(open_matrix(source, dataset, rows), locals())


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
    clip: float | None = None,
    weights: ArrayLike | str | None = None,
    row_weights: ArrayLike | None = None,
    missing: str = "raise",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    out_options: dict[str, Any] | None = None,
) -> Plan:
    """Tell what `svd` would do with the same arguments, and what it would cost. It reads and writes no data."""
    given = locals() | {"seed": 0 if seed is None else seed, "checkpoint": None}
    run, preparation, _, _ = _set_up(open_matrix(source, dataset, rows), given)
    problem = replace(Problem.of(run, preparation), stores=out is not None)
    return Plan.of(problem, choose(problem), run.executor.threading())


def solved(
    matrix: Matrix, given: dict[str, Any], judged: Judged = None, then: Callable[[Result], Result] | None = None
) -> Result:
    """`svd`, with these of its arguments. With `judged`, only so many leading components must meet the tolerance.

    `then` may change the result before it is saved.
    """
    given = (svd.__kwdefaults__ or {}) | given
    run, preparation, weights, compact = _set_up(matrix, given)
    out, options, resume = given["out"], given["out_options"], run.checkpoint_name
    saving = nullcontext() if out is None else store.saving(out, given["overwrite"], resume, storage_options=options)
    with run, saving as draft:  # the run ends last, so that its checkpoint stays until the result is saved
        scratch = draft.scratch if draft and run.workers_see(draft.scratch.folder) else None
        with with_cores(run.executor.cores):
            problem = replace(Problem.of(run, preparation), judged=judged, stores=scratch is not None)
            method = choose(problem)
            fit = method.solve(run, _ready(run, problem, method, preparation))
            if weights:
                weights.refuse_missing(compact.presence() if compact else run.presence())
            fit = _as_asked(run, problem, fit)
            fit = method.completed(run, fit, scratch) if isinstance(method, LongFactor) else fit
            result = replace(finish(run, fit, lazy_labels=problem.stores), method=method.description[0])
        result = compact.restored(result, weights.cols if weights else None) if compact else result
        count = judged(result.explained_variance_ratio, result.error) if callable(judged) else judged
        warn_of_doubts(result, fit.limit, run.passes, count)
        result = then(result) if then else result
        if draft:
            draft.save(result)
    return result if out is None else store.load(out, lazy=True, storage_options=options)


def _set_up(matrix: Matrix, given: dict[str, Any]) -> tuple[Run, Preparation, Weights | None, Compact | None]:
    call, weights = checked_call(matrix, given)
    rows, cols = (weights.rows, weights.cols) if weights else (None, None)
    if compact := Compact.of(matrix, call["rank"], given["out"] is not None) if matrix.source.sparse else None:
        matrix = compact.matrix
        rows, cols = None if rows is None else rows[compact.rows], None if cols is None else cols[compact.cols]
    run = Run(matrix, call, **{name: given[name] for name in ("seed", "dtype", "memory", "progress", "checkpoint")})
    return run, Preparation.asked(call, cols, matrix.dtype, rows), weights, compact


def _ready(run: Run, problem: Problem, method: Method, preparation: Preparation) -> View:
    """The method's view, after the sweeps that its preparation needs."""
    first = problem.first_patches()
    run.reserve(replace(method.cost, sweeps=first | method.cost.sweeps), "The factors and tiles", "Lower the rank")
    if first:
        preparation = after_first_sweeps(run, View(run.matrix, preparation), first).preparation
    view, patches = method.view.with_preparation(preparation), method.cost.sweeps.get(MOMENTS)
    return measured(run, view, patches) if patches else view


def _as_asked(run: Run, problem: Problem, fit: Fit) -> Fit:
    """The fit at the rank that was asked for, with zeros for the values that are only rounding."""
    presence = run.presence()
    fit = fit.with_rank(problem.rank or max(1, min(len(fit.s), *presence.counts)))
    return replace(fit, s=np.where(fit.s > 4 * eps(run.dtype) * fit.s[0], fit.s, 0))

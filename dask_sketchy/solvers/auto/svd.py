"""`svd` and `plan`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import eps
from dask_sketchy.linalg.threads import with_cores
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.auto.plan import Plan
from dask_sketchy.solvers.auto.planner import Method, choose
from dask_sketchy.solvers.auto.problem import Problem, checked_call
from dask_sketchy.solvers.finish import Fit, finish
from dask_sketchy.solvers.moments import MOMENTS, measured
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
    call, checked_weights = checked_call(matrix, locals())
    run = Run(matrix, call, seed=seed, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    with run, with_cores(run.executor.cores):
        problem = Problem.of(run, checked_weights)
        fit = _solve(run, method := choose(problem))
        while not problem.keeps_energy(fit.residual, fit.norm) and (wider := _wider(run, problem, method, fit)):
            fit = _solve(run, method := wider)
        return replace(finish(run, _as_asked(run, problem, fit)), method=method.description[0])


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
    call, checked_weights = checked_call(matrix, locals())
    run = Run(matrix, call, seed=0 if seed is None else seed, dtype=dtype, memory=memory)
    return Plan.of(choose(Problem.of(run, checked_weights)), run.inputs.memory, run.executor.threads)


def _solve(run: Run, method: Method) -> Fit:
    run.reserve(method.cost, "The factors and tiles", "Lower the rank")
    patches = method.cost.sweeps.get(MOMENTS)
    return method.solve(run, measured(run, method.view, patches) if patches else method.view)


def _wider(run: Run, problem: Problem, method: Method, fit: Fit) -> Method | None:
    """A fresh attempt at `energy` with room for more components, if the budget has a pass left for it."""
    left = (problem.read or 0) - run.passes
    if left < 1 or len(fit.s) == min(run.matrix.shape):
        return None
    try:
        wider = choose(replace(problem, read=left), ceiling=2 * len(fit.s))
    except ValueError:
        return None
    return wider if sum(wider.cost.held.values()) > sum(method.cost.held.values()) else None


def _as_asked(run: Run, problem: Problem, fit: Fit) -> Fit:
    """The fit at the rank that was asked for, with zeros for the values that are only rounding."""
    presence = run.presence()
    fit = fit.with_rank(problem.rank or max(1, min(len(fit.s), presence.rows.sum(), presence.cols.sum())))
    if not problem.keeps_energy(fit.residual, fit.norm):
        warn(
            f"energy={problem.energy:g} is out of reach within this reading and memory: the best found, of rank "
            f"{len(fit.s)}, keeps {1 - (fit.residual / fit.norm) ** 2:.4g}. Raise `read` or `memory`, or give a rank."
        )
    return replace(fit, s=np.where(fit.s > 4 * eps(run.dtype) * fit.s[0], fit.s, 0))

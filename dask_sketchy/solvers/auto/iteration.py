"""When to stop subspace iteration (Halko, Martinsson and Tropp, 2011)."""

from collections.abc import Iterator

from dask_sketchy.linalg.dense import eps
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.finish import Fit

CONVERGED = 1e-4  # of σ_r²: a pass that captures less new energy is the last


def best_of(passes: Iterator[Fit], problem: Problem) -> Fit:
    """Take the fit of one pass after another until they converge, and return the best."""
    best = next(passes)
    while best.residual > 10 * eps(problem.dtype) * best.norm and problem.keeps_energy(best.residual, best.norm):
        if (fit := next(passes, None)) is None:
            break
        unit = best.s[-1] or best.residual
        gain = (best.residual - fit.residual) / unit * (best.residual + fit.residual) / unit
        if (len(fit.s), -gain) < (len(best.s), 0) and (gain > 0 or problem.keeps_energy(fit.residual, fit.norm)):
            best = fit
        if gain < CONVERGED:
            break
    return best

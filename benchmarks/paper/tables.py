"""The tables. Each function gives the rows for one matrix, as dictionaries from heading to cell."""

import math
import time
from functools import partial

import numpy as np

import dask_sketchy as sk
from benchmarks.paper.experiments import Case
from dask_sketchy import theory
from dask_sketchy.linalg.dense import residual_norm
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.solvers.paper.baselines import ALGORITHMS


def errors(case: Case):
    """err, and err over the optimum. SketchyCoreSVD has one figure for each p."""
    ours = [case.error(sk.sketchy_svd), *(case.error(sk.sketchy_core_svd, p=p) for p in case.ratios)]
    for whose, optimal, found in (("ours", case.optimal, ours), ("paper", case.paper.optimal, case.paper.errors)):
        yield {
            "": whose,
            "optimal": f"{optimal:.3g}",
            "SketchySVD": f"{found[0]:.3g}",
            "SketchyCoreSVD": _list(found[1:], ".3g"),
            "over optimal": f"{found[0] / optimal:.2f}; {_list(np.divide(found[1:], optimal), '.2f')}",
        }


def timings(case: Case):
    """Median seconds in memory, with the methods taking turns, and SketchySVD's time over SketchyCoreSVD's."""
    solvers = [sk.sketchy_svd, *(partial(sk.sketchy_core_svd, p=p) for p in case.ratios)]
    seconds = np.median([[_seconds(solve, case, seed) for solve in solvers] for seed in range(case.trials)], axis=0)
    yield {
        "SketchySVD": f"{seconds[0]:.2g}",
        "SketchyCoreSVD": _list(seconds[1:], ".2g"),
        "speed-up": _list(seconds[0] / seconds[1:], ".1f"),
        "paper": _list(np.divide(case.paper.seconds[0], case.paper.seconds[1:]), ".1f"),
    }


def incoherence(case: Case):
    """μ and ν of the exact vectors, and μ′ and ν′ of one run at the largest p. The paper's are in brackets."""
    theirs = [f" ({value:.1f})" for value in case.paper.incoherences] or [""] * 4
    cells = (f"{value:.1f}{paper}" for value, paper in zip(case.incoherences, theirs, strict=True))
    yield dict(zip(("μ", "ν", "μ′", "ν′"), cells, strict=True))


def vectors(case: Case):
    """Decibels between the exact left singular vectors and those of one run, at the largest p."""
    compare = getattr(theory, case.paper.measure)
    results = sk.sketchy_svd(case.A, case.rank, seed=0), case.sketch(case.ratios[-1]).svd()
    for method, result, theirs in zip(("SketchySVD", "SketchyCoreSVD"), results, case.paper.decibels, strict=True):
        ours = compare(case.exact[0], result.U)[: len(theirs)]
        yield {"measure": compare.__name__.upper(), "method": method, "ours": _list(ours), "paper": _list(theirs)}


def bounds(case: Case):
    """Each theorem's formula over the error that it bounds, at the largest p, whether or not it applies."""
    A, p, (mu, nu, mu_prime, nu_prime) = case.A, case.ratios[-1], case.incoherences
    s, Q = case.exact[1], orthonormal(case.sketch(p).Y.compute())
    first = theory.theorem_1(A.shape, case.rank, p=p, mu=mu, nu=nu)
    second = theory.theorem_2(A.shape, case.rank, p=p, mu=mu, nu=nu, mu_prime=mu_prime, nu_prime=nu_prime)
    measured = residual_norm(A, Q, Q.T @ A), math.sqrt(case.error(sk.sketchy_core_svd, p=p)) * np.linalg.norm(s)
    for answer, error in zip((first, second), measured, strict=True):
        formula = answer.frobenius * np.linalg.norm(s[case.rank :]) + answer.spectral * s[case.rank]
        yield {
            "": answer.name,
            "rows, columns asked for": f"{answer.rows}, {answer.cols}",
            "applies": "yes" if answer.applies else "no",
            "formula over error": f"{float(f'{formula / error:.2g}'):,.0f}",
        }


def maps(case: Case):
    """err over the optimum for each kind of map: SketchySVD; SketchyCoreSVD at the largest p."""
    solvers = (sk.sketchy_svd, {}), (sk.sketchy_core_svd, {"p": case.ratios[-1]})
    yield {
        kind: "; ".join(f"{case.error(solve, maps=kind, **options) / case.optimal:.2f}" for solve, options in solvers)
        for kind in KINDS
    }


def baselines(case: Case):
    """err over the optimum for the earlier algorithms."""
    yield {method: f"{case.error(sk.baseline_svd, method=method) / case.optimal:.2f}" for method in ALGORITHMS}


def core(case: Case):
    """err over the optimum at the smallest p, when the core sample has cμ′k log k rows and cν′k log k columns."""
    p, k = case.ratios[0], 4 * case.rank + 1
    per_unit = np.array(case.sketch(p).incoherence()[2:]) * k * math.log(k) / case.A.shape
    samples = {f"c = {c}": tuple(np.clip(c * per_unit, p, 1).tolist()) for c in (0.25, 0.5, 1, 2, 8)}
    options = {"q = p": {}, **{name: {"q": q} for name, q in samples.items()}, "q = 1": {"q": (1.0, 1.0)}}
    yield {name: f"{case.error(sk.sketchy_core_svd, p=p, **q) / case.optimal:.2f}" for name, q in options.items()}


TABLES = {table.__name__: table for table in (errors, timings, incoherence, vectors, bounds, maps, baselines, core)}


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _seconds(solve, case: Case, seed: int) -> float:
    start = time.perf_counter()
    solve(case.A, case.rank, seed=seed)
    return time.perf_counter() - start


def _list(values, style: str = ".0f") -> str:
    return ", ".join(format(value, style) for value in values)

"""Methods that read every stripe: one pass, and further ones that refine it."""

import math
from dataclasses import replace

from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.dense import eps
from dask_sketchy.linalg.random import stream
from dask_sketchy.linalg.stripe import Guide
from dask_sketchy.solvers.auto.fit import Fit, Spectrum
from dask_sketchy.solvers.auto.layout import Bands, Stripes, width_for
from dask_sketchy.solvers.auto.preparation import Preparation
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.solvers.auto.summary import Summary, SummaryFold

SAMPLE_SHARE = 1 / 8  # of the stripes, which are read first
SURPRISE = 0.3  # of σ_r: less than this in one stripe cannot displace a component
CONVERGED = 1e-4  # of σ_r²: a pass that captures less new energy is the last


def first_stripes(stripes: Stripes) -> int:
    """How many row blocks are read first, to guide the rest: an eighth, and at least one whole stripe."""
    total = stripes.matrix.rows.blocks
    return min(total, max(stripes.blocks, round(SAMPLE_SHARE * total))) if stripes.are_projected else 0


def blind_fold(run: Run, stripes: Stripes, preparation: Preparation, keep_left: bool) -> SummaryFold:
    """The fold for stripes that are read with nothing known of the matrix."""
    N, key = stripes.matrix.shape[1], stream(run.seed, "Omega")
    guide = Guide.blind(key, N, stripes.width, run.dtype) if stripes.are_projected else None
    return SummaryFold(stripes.matrix.cols, run.dtype, stripes.width, stripes.keep, preparation, guide, key, keep_left)


def guided_fold(fold: SummaryFold, sample: Spectrum, request: Request, M: int) -> SummaryFold:
    """The fold for the other stripes of a matrix of M rows, given a sample's spectrum."""
    if fold.guide is None or not sample.summary.norm:
        return fold
    rank = sample.rank_for(request)
    if request.energy is not None and (width := width_for(rank + rank // 2 + 2)) < fold.width:
        # Most stripes need little more than the sample did. One that overspends its share gets the full width.
        allowance = math.sqrt(request.tolerance / sample.summary.rows) * sample.summary.norm
        fold = replace(fold, width=width, reserve=fold.guide, allowance=allowance)
    smallest = sample.s[rank - 1] * math.sqrt(M / sample.summary.rows) if rank <= len(sample.s) else 0
    guide = Guide.towards(sample.leading(fold.width), fold.key, fold.width, SURPRISE * smallest)
    return replace(fold, guide=guide)


def summarise(run: Run, name: str, stripes: Stripes, fold: SummaryFold, bands: Bands) -> Summary:
    return run.sweep(name, fold, stripes.cut(bands), stripes.matrix).state


def one_pass(run: Run, stripes: Stripes, request: Request, preparation: Preparation) -> Spectrum:
    """A sample of stripes, and then the others. The sample's summary is kept, so nothing is read twice."""
    fold = blind_fold(run, stripes, preparation, request.wants_rows(stripes.matrix))
    if count := first_stripes(stripes):
        first, rest = stripes.sample(run.seed, count)
        sample = summarise(run, "sample_stripes", stripes, fold, first)
        fold = replace(fold, width=stripes.narrow)
        fold = guided_fold(fold, Spectrum.of(sample, request.rank), request, stripes.matrix.shape[0])
        summary = fold.merge([sample, summarise(run, "project_stripes", stripes, fold, rest)])
    else:
        summary = summarise(run, "fold_stripes", stripes, fold, stripes.everything())
    if not preparation.fill:
        refuse_gaps(run.matrix, run.presence())
    return Spectrum.of(summary, request.rank)


def energy_gain(before: float, after: float, smallest: float) -> float:
    """The fall in the squared residual, in units of the smallest singular value's square."""
    unit = smallest or before
    return (before - after) / unit * (before + after) / unit if unit else 0.0


def in_passes(run: Run, stripes: Stripes, passes: int, request: Request, preparation: Preparation) -> Fit:
    """One pass, then a step of subspace iteration for each further one. The best fit is kept."""
    spectrum = one_pass(run, stripes, request, preparation)
    matrix, with_left = stripes.matrix, request.wants_rows(stripes.matrix)
    best = spectrum.fit(spectrum.rank_for(request), matrix, preparation, with_left)
    for number in range(2, passes + 1):
        if best.residual <= 10 * eps(run.dtype) * best.norm:
            break
        if len(best.s) > stripes.width or not request.is_met(best.residual, best.norm):
            break  # `energy` needs more room, which iterating cannot give
        width = min(stripes.width, width_for(len(best.s))) if request.energy else stripes.width
        Omega = Guide.towards(spectrum.leading(width), 0, width, math.inf).V
        del spectrum  # its steps are as large as those of the next pass
        fold = SummaryFold(matrix.cols, run.dtype, Omega.shape[1], Omega.shape[1], preparation, keep_left=with_left)
        fold = replace(fold, guide=Guide(Omega, Omega, math.inf), iterate=True)
        spectrum = Spectrum.of(summarise(run, f"pass{number}", stripes, fold, stripes.everything()), request.rank)
        rank = spectrum.rank_for(request)
        gain = energy_gain(best.residual, spectrum.residual(rank), best.s[-1])
        if (rank, -gain) < (len(best.s), 0) and (gain > 0 or request.is_met(spectrum.residual(rank), best.norm)):
            best = spectrum.fit(rank, matrix, preparation, with_left)
        if gain < CONVERGED:
            break
    return best

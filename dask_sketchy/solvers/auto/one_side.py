"""The vectors of one side from a sample of stripes alone."""

import math
from dataclasses import replace

import numpy as np

from dask_sketchy.engine.run import Run
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import adjoint, eps, residual_norm
from dask_sketchy.solvers.auto.fit import Fit, Spectrum
from dask_sketchy.solvers.auto.layout import Bands, Stripes
from dask_sketchy.solvers.auto.passes import blind_fold, guided_fold, summarise
from dask_sketchy.solvers.auto.preparation import Preparation
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.solvers.auto.summary import Summary
from dask_sketchy.storage.grid import as_band
from dask_sketchy.storage.matrix import Matrix

UNLIKE = 3  # unseen entries whose residual is this many times the fit's own, in norm, are a bad sign


def in_two(bands: Bands) -> tuple[Bands, Bands]:
    """Two thirds of a sample to fit, and every third block, or run of blocks, to test that fit."""
    if len(bands) > 1:
        return [band for i, band in enumerate(bands) if i % 3 != 1], bands[1::3]
    blocks = np.array(bands[0])
    return [as_band(np.delete(blocks, slice(1, None, 3)))], [as_band(blocks[1::3])]


def one_side(run: Run, stripes: Stripes, count: int, request: Request, preparation: Preparation) -> Fit:
    """From `count` row blocks. Those that test the first fit are then merged in, so none is wasted."""
    matrix, (M, _) = stripes.matrix, stripes.matrix.shape
    chosen = stripes.sample(run.seed, count)[0]
    first, second = in_two(chosen)
    fold = blind_fold(run, stripes, preparation, keep_left=False)
    sample = Spectrum.of(summarise(run, "sample_stripes", stripes, fold, first), request.rank)
    fold = guided_fold(fold, sample, request, M)
    test = summarise(run, "test_stripes", stripes, fold, second)
    whole = Spectrum.of(fold.merge([sample.summary, test]), request.rank)

    check_sample(whole.summary, matrix)

    unseen = test.B
    if test.mean is not None and sample.summary.mean is not None:
        unseen = np.concatenate([unseen, fold.between(test, sample.summary) * math.sqrt(test.rows)])
    rows_read, rows_tested = (sum(map(matrix.rows.count, bands)) for bands in (chosen, second))
    growth = math.sqrt(M / rows_read)

    def residuals(rank: int) -> tuple[float, float]:
        """For each row, of those read and of those that a fit has not seen."""
        Vt = sample.factors(rank)[2]
        missed = math.hypot(test.residual, residual_norm(unseen, unseen @ adjoint(Vt), Vt))
        return whole.residual(rank) / math.sqrt(rows_read), missed / math.sqrt(rows_tested)

    rank = whole.rank_for(request)
    while True:
        seen, missed = residuals(rank)
        residual = math.hypot(seen * math.sqrt(rows_read), max(seen, missed) * math.sqrt(M - rows_read))
        if request.is_met(residual, whole.summary.norm * growth) or rank >= len(whole.s):
            break
        rank += 1
    warn_if_unlike(seen, missed, 100 * eps(run.dtype) * whole.summary.norm / math.sqrt(rows_read))
    fit = whole.fit(rank, matrix, preparation, with_left=False)
    # The means of columns that were never read are not known.
    known = preparation if matrix.flipped else fit.preparation
    residual = min(residual, fit.norm * growth)
    return replace(fit, s=fit.s * growth, residual=residual, norm=fit.norm * growth, exact=False, preparation=known)


def check_sample(summary: Summary, matrix: Matrix) -> None:
    if not summary.rows:
        raise ValueError(f"Every entry sampled from {matrix.name} is missing (NaN); raise `read`, or check the data.")
    if not summary.norm:
        warn("The sampled stripes hold only zeros, so the factors and `error` say nothing of the rest. Raise `read`.")


def warn_if_unlike(seen: float, unseen: float, rounding: float) -> None:
    if unseen > max(UNLIKE * seen, rounding):
        warn(
            "The matrix looks too coherent for this sample: the parts that were read differ so much from one "
            "another that the factors and `error` may be far off. Raise `read`; read=1 sees everything."
        )

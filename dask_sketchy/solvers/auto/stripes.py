"""`svd`'s usual method: one pass over stripes of whole rows, and further passes that refine it.

A sample of the stripes is read first. It shows which directions matter, and the other stripes are projected on
those. summary.py has the fold that projects and merges them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import TASKS_WANTED, Patch, blocks_for, cut, input_bytes, largest_tile, tile_entries
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.random import stratified, stream
from dask_sketchy.linalg.stripe import Guide
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.gram import Gram
from dask_sketchy.solvers.auto.krylov import Iteration
from dask_sketchy.solvers.auto.problem import Problem, in_eights, width_for
from dask_sketchy.solvers.auto.summary import Spectrum, SummaryFold, worth_projecting
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.storage.grid import Band, as_band
from dask_sketchy.storage.reading import reading_memory

TINY = 2**20  # entries of a matrix whose dense SVD takes a moment
LARGE_STRIPE = 2**25  # entries; stripes are joined up to this size
LARGE_SUMMARY = 2**22  # entries; beyond this, merging is the main cost
CHEAP = 2**29  # multiplications that take some milliseconds
MOST_LISTED = 500_000  # row blocks that tasks may list one by one
RUNS = 256  # of adjacent blocks, which make up the sample of a matrix with more blocks than that
SAMPLE_SHARE = 1 / 8  # of the stripes, which are read first
GRAM_ERROR = 0.02  # a value's error that would remain after one more pass, beyond which the Gram matrix is better
SURPRISE = 0.3  # of σ_r: less than this in one stripe cannot displace a component

Bands = list[Band]


def is_small(problem: Problem) -> bool:
    """Whether an exact SVD costs no more than a sketch."""
    M, N = problem.view.shape
    return M * N <= TINY or min(M, N) <= 2 * width_for(problem.rank or 1)


def orientations(view: View) -> list[View]:
    """The view and its transpose, without either whose stripes would be too large. The tall one is usually first."""
    if view.is_sparse:  # only the side that is stored in stripes will do
        return [view if (view.rows.axes == (0,)) == (view.matrix.source.sparse == "csr") else view.transposed()]

    def thinnest_stripe(view: View) -> int:
        return view.rows.largest * view.shape[1]

    both = sorted((view, view.transposed()), key=lambda view: -view.shape[0])
    largest = max(LARGE_STRIPE, 2 * min(map(thinnest_stripe, both)))
    if both[0].rows.blocks < 4:  # too few stripes to share among tasks
        both.sort(key=thinnest_stripe)
    return [view for view in both if thinnest_stripe(view) <= largest]


@dataclass(frozen=True)
class Stripes:
    """A view read in stripes of `blocks` row blocks. Each is projected on `width` directions, and merges keep `keep`.

    After a sample has shown which directions matter, `narrow` of them are enough for a stripe like the sample's.
    If the stripes are `exact`, nothing is dropped.
    """

    problem: Problem
    view: View
    rank: int
    width: int
    narrow: int
    keep: int
    blocks: int
    exact: bool = False

    @classmethod
    def choose(cls, problem: Problem, view: View, rank: int, exact: bool = False) -> "Stripes":
        (M, N), matrix, limit = view.shape, view.matrix, problem.limit
        # On a small matrix, more accuracy costs no time that anyone would notice.
        free = min(64, CHEAP // (M * N) // 8 * 8) if limit is None else 0
        k = max(free, width_for(rank))
        most = LARGE_STRIPE if limit is None else min(LARGE_STRIPE, limit // 128)
        # A merge costs as much as projecting some 30k rows, so stripes are far taller if the matrix has many.
        lines = max(tile_entries(matrix, limit) / N, min(128 * k, max(4 * k, M / TASKS_WANTED)))
        # Short integers give a thin stripe more rows in the same memory, and so fewer merges.
        thin = min(2.5 * k, 4 * most / matrix.dtype.itemsize / N) * (view.holds_integers and not problem.is_sampled)
        blocks = blocks_for(view.rows, min(lines, max(most / N, thin, k if limit is None else 1)))
        if exact:
            return cls(problem, view, rank, min(M, N), min(M, N), min(M, N), blocks, exact)
        # A short stripe's products are a small part of its cost, so narrowing them would gain nothing.
        narrow = max(free, in_eights(rank + max(10, rank // 2))) if blocks * view.rows.largest > 8 * k else k
        # What a merge drops is lost for good, so it keeps a reserve where that is cheap.
        keep = 2 * k if k * N <= LARGE_SUMMARY else 2 * rank + 10
        return cls(problem, view, rank, min(k, N), min(narrow, N), min(keep, N), blocks)

    @property
    def lines(self) -> int:
        return min(self.view.shape[0], self.blocks * self.view.rows.largest)

    @property
    def are_projected(self) -> bool:
        return not self.exact and worth_projecting(self.lines, self.width)

    @property
    def stay_integers(self) -> bool:
        """A merge converts a few columns at a time, so a stripe that is only merged is never converted whole."""
        return self.view.holds_integers and not self.are_projected and self.keep < self.view.shape[1]

    @property
    def noun(self) -> str:
        """What the user calls the lines that make up a stripe."""
        return self.view.sides("rows", "columns")[0]

    def cut(self, bands: Bands | None = None, cols: Band | None = None) -> list[Patch]:
        """Cut these bands of rows and this band of columns into patches. By default, both are whole."""
        matrix = self.view.matrix
        across = range(matrix.cols.blocks) if cols is None else cols
        tile = self.blocks * (matrix.cols.blocks // len(across)), len(across)
        least = 1 if self.are_projected else 2  # or a task would do nothing but copy
        bands = [range(matrix.rows.blocks)] if bands is None else bands
        ways = len(bands) if self.problem.edition > 1 else 1
        return [patch for band in bands for patch in cut(matrix, band, across, tile, least, ways)]

    def sample(self, count: int) -> tuple[Bands, Bands]:
        """Draw `count` row blocks, spread over the matrix. Returns those, and the rest."""
        total, key = self.view.rows.blocks, stream(self.problem.seed, "stripes")
        if total <= MOST_LISTED:
            chosen = stratified(key, total, count)
            return [as_band(chosen)], [as_band(np.delete(np.arange(total), chosen))]
        runs = min(RUNS, count)
        taken = np.arange(runs + 1) * count // max(runs, 1)
        gaps = stratified(key, total - count, runs)
        chosen_runs = [range(gap + a, gap + b) for gap, (a, b) in zip(gaps, pairwise(taken), strict=True)]
        edges = [0, *(edge for run in chosen_runs for edge in (run.start, run.stop)), total]
        return [*chosen_runs], [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]

    def blind_fold(self, view: View, keep_left: bool) -> SummaryFold:
        """The fold for stripes that are read with nothing known of the matrix."""
        N, dtype, key = view.shape[1], self.problem.dtype, stream(self.problem.seed, "Omega")
        guide = Guide.blind(key, N, self.width, dtype) if self.are_projected else None
        factor = view.column_factor()
        return SummaryFold(
            N,
            dtype,
            self.width,
            self.keep,
            guide,
            key,
            keep_left,
            factor=factor,
            takes_integers=self.stay_integers,
            drops=not self.exact,
        )

    def guided_fold(self, fold: SummaryFold, sample: Spectrum, rows: int) -> SummaryFold:
        """The fold for the other stripes, given the spectrum of a sample of so many rows."""
        if fold.guide is None or not sample.of.norm:
            return fold
        rank = sample.rank_for(self.problem)
        if self.problem.energy is not None and (width := width_for(rank + rank // 2 + 2)) < fold.width:
            # Most stripes need little more than the sample did. One that overspends its share gets the full width.
            allowance = math.sqrt(self.problem.largest_error / rows) * sample.of.norm
            fold = replace(fold, width=width, reserve=fold.guide, allowance=allowance)
        smallest = sample.s[rank - 1] * math.sqrt(self.view.shape[0] / rows) if rank <= len(sample.s) else 0
        return replace(fold, guide=Guide.towards(sample.leading(fold.width), fold.key, fold.width, SURPRISE * smallest))

    def memory(self, patches: list[Patch], keep_left: bool) -> tuple[dict[str, float], dict[str, float]]:
        """The bytes that a summary of these patches and its factors hold, and those that a running task adds."""
        matrix, dtype = self.view.matrix, self.problem.dtype
        (M, N), (m, _) = matrix.shape, largest_tile(matrix, patches)
        rows = min(M, sum(len(patch.rows) for patch in patches) * matrix.rows.largest)
        # A second look widens a stripe's basis by up to ¾, but few stripes need one.
        widest = min(m, self.width * 7 // 4, N) if worth_projecting(m, self.width) else 0
        usual = min(widest, self.narrow * 7 // 4, self.width * 3 // 2)
        summary, merged_rows = min(self.keep, rows) * N, min(rows, self.keep + (widest or m))
        merges = sum(patch.down for patch in patches) + len(patches)
        factors = self.rank * (M * keep_left + 3 * N)  # the right factor is copied twice on its way
        held = {
            "each stripe's basis": rows * usual * keep_left,
            "each merge's rotation": merges * merged_rows * min(self.keep, merged_rows) * keep_left,
            "a waiting summary for each level of the tree, or else the last one and the factors": max(
                math.ceil(math.log2(len(patches))) * summary, summary + factors
            ),
            "the guide's Ω and V": 2 * self.width * N * self.are_projected,
        }
        per_task = {
            "a stripe's basis, and two copies while it is widened": 3 * m * widest,
            "its projection, and the work of a second look": 6 * widest * N,
            "the task's summary, before and after a merge": 2 * summary,
            "a merge's Gram matrix and its eigenvectors, in double precision": 8 * merged_rows**2,
        }
        if self.view.is_sparse and not widest:
            per_task["a thin stripe, made dense"] = m * N
        reading = reading_memory(matrix, m * N, matrix.dtype if self.stay_integers else dtype)
        held, per_task = ({use: n * dtype.itemsize for use, n in uses.items()} for uses in (held, per_task))
        return {**held}, {**per_task, "reading a stripe": reading + input_bytes(matrix, patches)}


@dataclass(frozen=True)
class AllStripes:
    """The methods that users know as `exact`, `stripes` and `merge`."""

    stripes: Stripes
    error_is_exact = True

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["AllStripes"]:
        views = sorted(orientations(problem.view), key=lambda view: view.stripes_need_moments)
        for exact in (True, False) if is_small(problem) else (False,):
            for view in views:
                stripes = Stripes.choose(problem, view, rank, exact)
                if problem.energy is not None:  # the rank is not known, so the sample must decide the narrow width
                    stripes = replace(stripes, narrow=stripes.width)
                if problem.passes_left >= 1 + view.stripes_need_moments:
                    yield cls(stripes)

    @property
    def view(self) -> View:
        return self.stripes.view

    @property
    def description(self) -> tuple[str, str]:
        stripes = self.stripes
        if stripes.exact:
            return "exact", "The matrix or its shorter side is so small that an exact SVD costs no more than a sketch."
        if stripes.are_projected:
            return "stripes", (
                f"Stripes of {stripes.lines} whole {stripes.noun} fit in memory, so one pass projects each on "
                f"{stripes.narrow} directions that the first few suggest, and merges the results."
            )
        return "merge", (
            f"Only {stripes.lines} whole {stripes.noun} make a stripe, so one pass merges each as it is into a "
            f"running SVD of rank {stripes.keep}."
        )

    @cached_property
    def cost(self) -> Cost:
        stripes, view, problem = self.stripes, self.view, self.stripes.problem
        whole, total = stripes.cut(), view.rows.blocks
        first = {"fold_stripes": whole}
        if stripes.are_projected:  # the sample has at least one whole stripe
            sample, rest = stripes.sample(min(total, max(stripes.blocks, round(SAMPLE_SHARE * total))))
            first = {"sample_stripes": stripes.cut(sample), "project_stripes": stripes.cut(rest)}
        held, per_task = stripes.memory([patch for some in first.values() for patch in some], problem.wants_left(view))
        return Cost(({MOMENTS: whole} if view.stripes_need_moments else {}) | first, held, per_task)

    def further_costs(self) -> list[Cost]:
        step = None if self.stripes.exact else self._iteration(self.view).largest_cost(self.stripes.rank)
        return [] if step is None else [step, *(gram.cost for gram in [self._gram(self.view)] if gram.is_affordable())]

    def solve(self, run: Run, view: View) -> Fit:
        stripes, problem, sweeps = self.stripes, self.stripes.problem, self.cost.sweeps
        fold = stripes.blind_fold(view, problem.wants_left(view))
        if stripes.are_projected:  # the sample's summary is kept, so nothing is read twice
            sample = run.sweep("sample_stripes", fold, sweeps["sample_stripes"], view).state
            if self._calls_for_gram(run, view, spectrum := Spectrum.find(sample, problem.rank)):
                return self._gram(view).solve(run, spectrum.s[0])
            fold = stripes.guided_fold(replace(fold, width=stripes.narrow), spectrum, sample.rows)
            summary = fold.merge([sample, run.sweep("project_stripes", fold, sweeps["project_stripes"], view).state])
            del sample
        else:
            summary = run.sweep("fold_stripes", fold, sweeps["fold_stripes"], view).state
        view, spectrum = view.knowing(summary.moments), Spectrum.find(summary, problem.rank)
        del summary, fold
        if self._calls_for_gram(run, view, spectrum):
            spectrum.release()
            return self._gram(view).solve(run, spectrum.s[0])
        return self._iteration(view).refine(run, spectrum)

    def summarise(self, run: Run, view: View) -> Spectrum:
        """One pass with no guide, for a method that needs only a rough start."""
        fold = self.stripes.blind_fold(view, keep_left=False)
        return Spectrum.find(run.sweep("fold_stripes", fold, self.stripes.cut(), view).state, self.stripes.rank)

    def _iteration(self, view: View) -> Iteration:
        return Iteration(self.stripes.problem, view, self.stripes.cut())

    def _gram(self, view: View) -> Gram:
        """The Gram matrix is of the shortest side that stripes can span."""
        view = min(orientations(view), key=lambda view: view.shape[1])
        return Gram(Iteration(self.stripes.problem, view, Stripes.choose(self.stripes.problem, view, 1).cut()))

    def _calls_for_gram(self, run: Run, view: View, spectrum: Spectrum) -> bool:
        rank = spectrum.rank_for(self.stripes.problem)
        problem = self.stripes.problem.judging(spectrum.s[:rank], spectrum.residual(rank), spectrum.of.norm)
        errors, s = spectrum.errors(rank), spectrum.s[: width_for(rank)]
        if not (len(s) and s[:rank][-1]):
            return False
        # A step leaves about (σ_k / σ_r)⁴ of the error, so one may well be enough if the spectrum falls.
        after_a_step = errors._replace(values=errors.values * (s[-1] / s[:rank][-1]) ** 4)
        return problem.is_far(spectrum.s, after_a_step, GRAM_ERROR) and self._gram(view).suits(run, spectrum)

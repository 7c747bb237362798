"""Choosing `svd`'s method: a pure function of the grid, the dtype, the request and the memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, Protocol

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.dense import double
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.cross import ChosenCross, CrossSize
from dask_sketchy.solvers.auto.gaps import GapFit
from dask_sketchy.solvers.auto.long_factor import LongFactor, is_worth_a_pass
from dask_sketchy.solvers.auto.problem import Problem, width_for
from dask_sketchy.solvers.auto.sample import StripeSample
from dask_sketchy.solvers.auto.sparse import SparseKrylov
from dask_sketchy.solvers.auto.stripes import AllStripes, orientations
from dask_sketchy.solvers.auto.tiles import AllTiles
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.text import format_bytes, format_shape, rounded_up

ENERGY_RANK = 128  # the rank that a first attempt at `energy` is sized for
ENERGY_ENTRIES = 2**26  # that rank is halved while a stripe's projection would have more entries than this


class Method(Protocol):
    """One way to solve a problem. Each has a file, with its formulas and its cost."""

    @property
    def view(self) -> View:
        """The matrix that it works on, which may be the transpose."""

    @property
    def cost(self) -> Cost:
        """If it lists a sweep for the moments, that sweep is made before `solve` is called."""

    @property
    def description(self) -> tuple[str, str]:
        """Its name, and why it suits the problem."""

    @property
    def error_is_exact(self) -> bool: ...

    def further_costs(self) -> list[Cost]:
        """The cost of each kind of further pass that it may make to meet the tolerance. The usual one is first."""

    def solve(self, run: Run, view: View) -> Fit: ...


def choose(problem: Problem) -> Method:
    """The best method that keeps to the budget and fits in memory."""
    least = math.inf
    for method in _candidates(problem):
        if method.cost.memory() <= problem.memory:
            return method
        least = min(least, method.cost.memory())
    if math.isinf(least):
        raise ValueError(_why_budget_is_too_small(problem))
    dtype = "" if problem.dtype != double(problem.dtype) else "dtype='float32' or "
    raise ValueError(
        f"The factors and tiles of this {format_shape(problem.view.shape)} matrix would need "
        f"{format_bytes(least)}, but memory is limited to {format_bytes(problem.memory)}. "
        f"Lower the rank, use {dtype}smaller chunks, or raise `memory`.{_advice_on_out(problem)}"
    )


def _candidates(problem: Problem) -> Iterator[Method]:
    """The methods that keep to the budget, best first."""
    whole, in_bands = _for_both_sides(problem), _with_long_factor(problem)
    return chain(in_bands, whole) if problem.edition > 1 and is_worth_a_pass(problem) else chain(whole, in_bands)


def _with_long_factor(problem: Problem) -> Iterator[Method]:
    """The methods that find the short side, and leave the long side to one more pass."""
    M, N = problem.view.shape
    short = replace(problem, vectors="right" if M >= N else "left", passes_after=1)
    for first in () if problem.is_sampled else _for_both_sides(short):
        if method := LongFactor.after(first, problem):
            yield method


def _advice_on_out(problem: Problem) -> str:
    """What would let the long factor go to storage, if that would make the run fit."""
    storing = replace(problem, stores=True, read=None)
    if not any(method.cost.memory() <= problem.memory for method in _with_long_factor(storing)):
        if all(view.shape[0] < view.shape[1] for view in orientations(problem.view)):
            return " Its chunks run along the long side, so that factor must be held even with out=."
        return ""
    needs = [] if problem.stores else ["pass out= (--out) with a path or URL that the workers can write to"]
    if not any(_with_long_factor(problem)):
        needs.append("raise `read`, since writing the factor takes a whole pass of its own")
    return f" Or, to keep the long factor out of memory, {', and '.join(needs)}." if needs else ""


def _for_both_sides(problem: Problem) -> Iterator[Method]:
    """The methods that find all the wanted vectors themselves."""
    if problem.is_sampled and not problem.first_sweeps:
        for rank in _ranks(problem):
            yield from StripeSample.candidates(problem, rank)
            yield from ChosenCross.candidates(problem, rank)
    elif problem.passes_left > 0:
        kinds: list[Any] = (
            [GapFit] if problem.fits_gaps else [SparseKrylov] * problem.view.is_sparse + [AllStripes, AllTiles]
        )
        for kind in kinds:
            for rank in _ranks(problem):
                yield from kind.candidates(problem, rank)


def _ranks(problem: Problem) -> Iterator[int]:
    """The rank to size the work for. With `energy` it is not known, so the highest that is affordable comes first."""
    if problem.rank is not None:
        yield problem.rank
        return
    rank = min(ENERGY_RANK, *problem.view.shape)
    while rank > 8 and width_for(rank) * orientations(problem.view)[0].shape[1] > ENERGY_ENTRIES:
        rank //= 2
    while rank:
        yield rank
        rank //= 2


def _why_budget_is_too_small(problem: Problem) -> str:
    if problem.first_sweeps:
        return (
            f'read={problem.read:g} is too little: clip, weights="poisson" and missing="fit" take whole passes of '
            "their own before the factors. Raise `read`, or leave it out."
        )
    if not problem.is_sampled:
        return (
            f'read={problem.read:g} is too little: on this layout, scale=True, missing="mean" or row weights need '
            "a pass of their own to find the columns' moments. Use read=2, or leave `read` out."
        )
    whole, rank, options = problem.view.matrix, problem.rank or 1, {}
    for view in orientations(problem.view):
        if cross := CrossSize.least(view, rank):
            options[cross.chunks(view)] = ""
        side = view.sides("left", "right")[1]
        options[StripeSample.least_chunks(view, rank)] = "" if problem.vectors == side else f'vectors="{side}" with '
    shares = {asked: chunks / whole.total_chunks for chunks, asked in sorted(options.items(), reverse=True)}
    ways = [f"{asked}read={rounded_up(share)} or more" for asked, share in shares.items() if share < 1]
    grid = whole.rows.blocks, whole.cols.blocks
    if min(grid) == 1:
        spanned, side = ("column", "right") if grid[0] == 1 else ("row", "left")
        cause = (
            f"each chunk holds whole {spanned}s, so one that is not read leaves its part of the {side} vectors unknown"
        )
    else:
        cause = f"rank {rank} needs that many whole rows and columns, and a chunk to test the fit"
    return (
        f"read={problem.read:g} cannot be met on this grid of {format_shape(grid)} chunks: {cause}. "
        f"Use {', or '.join([*ways, 'read=1'])}, or store the matrix in smaller tiles (dask-sketchy convert)."
    )

"""The routes that read only some of the chunks."""

import math
from collections.abc import Iterator

from dask_sketchy.linalg.dense import double
from dask_sketchy.solvers.auto.cross import Cross, chosen_cross
from dask_sketchy.solvers.auto.cross_error import chunks_to_test, unread_blocks
from dask_sketchy.solvers.auto.layout import Stripes
from dask_sketchy.solvers.auto.one_side import in_two, one_side
from dask_sketchy.solvers.auto.route import Problem, Route, lines
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import format_shape, rounded_up


def sampled(problem: Problem, rank: int) -> Iterator[Route]:
    budget = math.floor((problem.request.read or 0) * problem.matrix.total_chunks * (1 + 1e-12))
    for method in (_one_side, _cross):
        for matrix in problem.orientations():
            if route := method(problem, Stripes.choose(matrix, rank, problem.limit), rank, budget):
                yield route


def _one_side(problem: Problem, stripes: Stripes, rank: int, budget: int) -> Route | None:
    matrix, request = stripes.matrix, problem.request
    count = budget // _stripe_cost(problem, matrix)
    if request.wants_rows(matrix) or count < _least_stripes(matrix, rank):
        return None
    patches = [patch for bands in in_two(stripes.sample(0, count)[0]) for patch in stripes.cut(bands)]
    route = Route(
        "sample",
        f"Only the {request.vectors} vectors are wanted, and {count} of the {matrix.rows.blocks} stripes of "
        f"whole {lines(matrix)} give them; the singular values are scaled up from that sample.",
        matrix,
        patches,
        *stripes.memory(patches, rank, problem.dtype, with_left=False),
        lambda run, preparation: one_side(run, stripes, count, request, preparation),
        exact=False,
    )
    return _measured(route, stripes, count) if problem.needs_moments(matrix) else route


def _cross(problem: Problem, stripes: Stripes, rank: int, budget: int) -> Route | None:
    matrix, request, readings = stripes.matrix, problem.request, _cross_readings(problem, stripes.matrix)
    if not readings or not (cross := Cross.within(matrix, rank, readings, budget)):
        return None
    first, rest = stripes.sample(0, cross.rows)
    sample, columns = stripes.cut(first), stripes.cut(rest, range(cross.cols))
    held, per_task = stripes.narrowed().memory(sample, rank, problem.dtype, with_left=True)
    coefficients = stripes.model * matrix.rows.length * problem.dtype.itemsize
    model = 5 * stripes.model * matrix.cols.length * double(problem.dtype).itemsize
    route = Route(
        "cross",
        f"With read={request.read:g}, {cross.rows} of the {matrix.rows.blocks} stripes of whole {lines(matrix)} "
        f"are read, and of each other stripe the {cross.cols} chunks in {matrix.cols.blocks} that best predict it.",
        matrix,
        sample + columns + chunks_to_test(0, unread_blocks(matrix, rest, range(cross.cols)), cross.tests),
        held + coefficients + model,
        per_task,
        lambda run, preparation: chosen_cross(run, stripes, cross, request, preparation),
        exact=False,
    )
    return _measured(route, stripes, cross.rows) if readings > 1 else route


def _measured(route: Route, stripes: Stripes, count: int) -> Route:
    return route.with_moments(lambda seed: stripes.cut(stripes.sample(seed, count)[0]))


def _stripe_cost(problem: Problem, matrix: Matrix) -> int:
    return matrix.cols.blocks * (1 + problem.needs_moments(matrix))


def _least_stripes(matrix: Matrix, rank: int) -> int:
    """Enough to hold `rank` lines, and one more to test the fit."""
    return math.ceil(rank * matrix.rows.blocks / matrix.rows.length) + 1


def _cross_readings(problem: Problem, matrix: Matrix) -> int:
    """How often a cross reads its stripes; 0 if they cannot give the moments of every column."""
    if not (problem.request.scale or problem.request.fills(matrix)):
        return 1
    return 0 if matrix.flipped else 2


def why_none(problem: Problem) -> str:
    """Why no sample meets the budget, and what would work."""
    whole, request, rank = problem.matrix, problem.request, problem.request.rank or 1
    options = {}
    for matrix in problem.orientations():
        readings, side = _cross_readings(problem, matrix), "left" if matrix.flipped else "right"
        if readings and (cross := Cross.least(matrix, rank, readings)):
            options[cross.chunks(matrix)] = ""
        asked = "" if request.vectors == side else f'vectors="{side}" with '
        options[_least_stripes(matrix, rank) * _stripe_cost(problem, matrix)] = asked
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
        f"read={request.read:g} cannot be met on this grid of {format_shape(grid)} chunks: {cause}. "
        f"Use {', or '.join([*ways, 'read=1'])}, or store the matrix in smaller tiles (dask-sketchy convert)."
    )

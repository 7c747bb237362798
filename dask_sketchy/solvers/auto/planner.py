"""Choosing `svd`'s method: a pure function of the grid, the dtype, the request and the memory."""

import math
from collections.abc import Iterator

from dask_sketchy.solvers.auto import sampled_routes, whole_routes
from dask_sketchy.solvers.auto.layout import width_for
from dask_sketchy.solvers.auto.route import Problem, Route
from dask_sketchy.text import format_bytes, format_shape

ENERGY_RANK = 128  # the rank that a first attempt at `energy` is sized for,
ENERGY_ENTRIES = 2**26  # unless its sketch of a stripe would have more entries than this


def choose(problem: Problem, ceiling: int | None = None) -> Route:
    """The first route that fits in memory, of those that keep to the budget, best first."""
    partial = problem.request.read is not None and problem.request.read < 1
    methods = [sampled_routes.sampled] if partial else [whole_routes.striped, whole_routes.tiled]
    least = math.inf
    for method in methods:
        for rank in _ranks(problem, ceiling):
            for route in method(problem, rank):
                if route.reserved + route.per_task <= problem.memory:
                    return route
                least = min(least, route.reserved + route.per_task)
    if math.isinf(least):
        raise ValueError((sampled_routes if partial else whole_routes).why_none(problem))
    raise ValueError(
        f"The factors and tiles of this {format_shape(problem.matrix.shape)} matrix would need "
        f"{format_bytes(least)}, but memory is limited to {format_bytes(problem.memory)}. "
        "Lower the rank, use dtype='float32' or smaller chunks, or raise `memory`."
    )


def _ranks(problem: Problem, ceiling: int | None) -> Iterator[int]:
    """The rank to size the work for. With `energy` it is not known, so as high a one as is affordable."""
    if problem.request.rank is not None:
        yield problem.request.rank
        return
    rank = min(ceiling or ENERGY_RANK, *problem.matrix.shape)
    while not ceiling and rank > 8 and width_for(rank) * problem.orientations()[0].shape[1] > ENERGY_ENTRIES:
        rank //= 2
    while rank:
        yield rank
        rank //= 2

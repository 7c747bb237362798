"""The routes that read every chunk."""

import math
from collections.abc import Iterator
from dataclasses import replace

from dask_sketchy.engine.tiling import cut_all, largest_tile, tile_blocks
from dask_sketchy.linalg.dense import double
from dask_sketchy.solvers.auto.layout import Stripes, width_for
from dask_sketchy.solvers.auto.passes import first_stripes, in_passes
from dask_sketchy.solvers.auto.route import Problem, Route, lines
from dask_sketchy.solvers.auto.tiles import alternate, two_sided_maps, two_sided_sketch
from dask_sketchy.solvers.sketch_layout import sketch_memory
from dask_sketchy.storage.reading import reading_memory

TINY = 2**20  # entries of a matrix whose dense SVD takes a moment
MOST_PASSES = 20


def striped(problem: Problem, rank: int) -> Iterator[Route]:
    (M, N), matrices = problem.matrix.shape, problem.orientations()
    free = M * N <= TINY or min(M, N) <= 2 * width_for(problem.request.rank or 1)
    matrices.sort(key=problem.needs_moments)  # the other way round may save the moments their pass
    for exact in (True, False) if free else (False,):
        for matrix in matrices:
            stripes = Stripes.choose(matrix, rank, problem.limit, exact, problem.has_plain_integers)
            if problem.request.energy is not None:  # how narrow is for the sample to say
                stripes = replace(stripes, narrow=stripes.width)
            allowed = _passes(problem, problem.needs_moments(matrix))
            if allowed > 1 and not exact:
                yield _striped(problem, replace(stripes, integers=False), rank, allowed)  # later passes convert
            if allowed:  # one pass takes less memory than several
                yield _striped(problem, stripes, rank, 1)


def _striped(problem: Problem, stripes: Stripes, rank: int, passes: int) -> Route:
    matrix, request = stripes.matrix, problem.request
    first = whole = stripes.cut(stripes.everything())
    if count := first_stripes(stripes):
        first = [patch for bands in stripes.sample(0, count) for patch in stripes.cut(bands)]
    held, per_task = stripes.memory(first, rank, problem.dtype, request.wants_rows(matrix))
    if passes > 1:  # the best factors so far, and the next Ω
        held += (rank * sum(matrix.shape) + 3 * stripes.width * matrix.shape[1]) * problem.dtype.itemsize
    route = Route(
        *_describe(stripes, passes),
        matrix,
        first + whole * (passes - 1),
        held,
        per_task,
        lambda run, preparation: in_passes(run, stripes, passes, request, preparation),
    )
    return route.with_moments(lambda seed: whole) if problem.needs_moments(matrix) else route


def _describe(stripes: Stripes, passes: int) -> tuple[str, str]:
    whole = f"whole {lines(stripes.matrix)}"
    if stripes.exact:
        return "exact", "The matrix or its shorter side is so small that an exact SVD costs no more than a sketch."
    further = f" Further passes, {passes - 1} at most, refine it until it converges." if passes > 1 else ""
    if stripes.are_projected:
        return "stripes", (
            f"Stripes of {stripes.lines} {whole} fit in memory, so one pass projects each on {stripes.narrow} "
            f"directions that the first few suggest, and merges the results.{further}"
        )
    return "merge", (
        f"Only {stripes.lines} {whole} make a stripe, so one pass merges each as it is into a running SVD "
        f"of rank {stripes.keep}.{further}"
    )


def tiled(problem: Problem, rank: int) -> Iterator[Route]:
    matrix, dtype, request, needs_moments = problem.matrix, problem.dtype, problem.request, problem.needs_moments(None)
    patches, passes = cut_all(matrix, tile_blocks(matrix, problem.limit)), _passes(problem, needs_moments)
    cause = "No stripe of whole rows or columns fits in memory, so tiles are taken in any order"
    routes = []
    if passes > 1:
        width, (m, n) = min(2 * width_for(rank), *matrix.shape), largest_tile(matrix, patches)
        line = width * double(dtype).itemsize
        cost = "Each pass multiplies by the matrix or by its transpose, so it takes twice the passes of stripes."
        routes.append(
            Route(
                "tiles",
                f"{cause}. {cost}",
                matrix,
                patches * passes,
                3 * line * sum(matrix.shape),
                reading_memory(matrix, m * n, dtype) + line * (min(matrix.shape) + 3 * (m + n)),
                lambda run, preparation: alternate(run, patches, width, passes, request, preparation),
            )
        )
    if passes:
        remedy = "more memory would let it use further passes" if passes > 1 else "more memory would do better"
        cost = f"Expect about twice the optimal error; {remedy}."
        routes.append(
            Route(
                "tiles",
                f"{cause}, into a two-sided sketch. {cost}",
                matrix,
                patches,
                *sketch_memory(matrix, two_sided_maps(0, matrix.shape, dtype, rank), patches),
                lambda run, preparation: two_sided_sketch(run, patches, rank, request, preparation),
                exact=False,
            )
        )
    return (route.with_moments(lambda seed: patches) if needs_moments else route for route in routes)


def _passes(problem: Problem, needs_moments: bool) -> int:
    """What the budget leaves for the factors. With none set, the moments' pass comes on top."""
    read = problem.request.read
    return 1 if read is None else min(math.floor(read) - needs_moments, MOST_PASSES)


def why_none(problem: Problem) -> str:
    return (
        f'read={problem.request.read:g} is too little: on this layout, scale=True or missing="mean" takes a pass '
        "of its own to find the columns' moments. Use read=2, or leave `read` out."
    )

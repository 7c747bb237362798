"""Small matrices on grids that lead the planner to each of its methods."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

SHAPE = (900, 160)
# Chunks and options for a matrix of SHAPE, and the method that they must lead to.
LAYOUTS = {
    "tiles": ((30, 8), {}, "stripes"),
    "stripes": ((100, 160), {}, "stripes"),
    "frames": ((900, 1), {}, "stripes"),
    "frames-in-little-memory": ((900, 1), {"memory": "6MB"}, "merge"),
}


def chunked(A, chunks, rows=None):
    """A on a grid of our choosing, without the cost of writing a store."""
    source = MemorySource(A)
    source.chunks, source.chunkwise = tuple(chunks), True
    return Matrix(source, rows)


def laid_out(A, layout, wide=False):
    """A or its transpose as an array, as a matrix on the layout's grid, and the options to use."""
    chunks, options, _ = LAYOUTS[layout]
    A = np.ascontiguousarray(A.T) if wide else A
    return A, chunked(A, chunks[::-1] if wide else chunks), options


@contextmanager
def scaled_down():
    """Have small matrices treated as large ones are: in many tiles and tasks, and never as tiny."""
    with (
        patch("dask_sketchy.solvers.auto.stripes.TINY", 0),
        patch("dask_sketchy.solvers.auto.stripes.CHEAP", 0),
        patch("dask_sketchy.engine.patches.SMALLEST_TASK", 2**12),
    ):
        yield

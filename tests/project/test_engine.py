"""The grid, the tiling and the sweep, against plain indexing."""

import weakref
from itertools import product

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import dask_sketchy as sk
from dask_sketchy.engine.patches import Patch, cut, cut_all
from dask_sketchy.engine.run import Run
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.view import View
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource


class Collect:
    """Keeps what a function makes of each tile."""

    def __init__(self, function):
        self.function = function

    def start(self):
        return []

    def add(self, state, tile):
        return [*state, self.function(tile)]

    def merge(self, states):
        return [item for state in states for item in state]


def sweep(matrix, function, patches, **options):
    with Run(matrix, {}, **options) as run:
        return run.sweep("collect", Collect(function), patches, View(matrix, Preparation(fill=True))).state, run


@given(st.data())
def test_tiles_hold_the_chosen_entries_once_each(data):
    shape = data.draw(st.lists(st.integers(1, 7), min_size=2, max_size=4))
    chunks = tuple(data.draw(st.integers(1, length + 1)) for length in shape)
    order = data.draw(st.permutations(range(len(shape))))
    rows = order[: data.draw(st.integers(1, len(shape) - 1))]
    array = np.arange(np.prod(shape), dtype=data.draw(st.sampled_from(["int16", "float64"]))).reshape(shape)
    kind = data.draw(st.sampled_from(["boxes", "chunks", "read ahead", "dask"]))
    source = MemorySource(array)
    source.chunks, source.chunkwise, source.concurrency = chunks, kind != "boxes", 3 if kind == "read ahead" else 1
    matrix = sk.open_matrix(da.from_array(array, chunks), rows=rows) if kind == "dask" else Matrix(source, rows)
    bands = [
        tuple(sorted(data.draw(st.sets(st.integers(0, side.blocks - 1), min_size=1))))
        for side in (matrix.rows, matrix.cols)
    ]
    patches = cut(matrix, *bands, (data.draw(st.integers(1, 5)), data.draw(st.integers(1, 5))))

    tiles, run = sweep(matrix, lambda tile: (tile.row_indices, tile.col_indices, tile.data.copy()), patches)
    flat = array.transpose([*rows, *sorted(set(order) - set(rows))]).reshape(matrix.shape)
    for i, j, values in tiles:
        np.testing.assert_array_equal(values, flat[np.ix_(i, j)])
    seen = np.concatenate([values.ravel() for _, _, values in tiles]).astype(int)
    touched = {tuple(at) for at in np.transpose(np.unravel_index(seen, shape)) // chunks}
    assert len(set(seen)) == len(seen) == run.reads().bytes // array.itemsize
    assert len(touched) == run.reads().chunks == len(bands[0]) * len(bands[1])
    assert set(zip(*np.nonzero(run.reads().map), strict=True)) == set(product(*bands))


@given(st.lists(st.lists(st.booleans(), min_size=6, max_size=6), min_size=5, max_size=5), st.integers(1, 4))
def test_gaps_are_counted_whatever_the_tiles(pattern, size):
    missing = np.array(pattern)
    missing[missing[:, 0]] = True  # whole rows too, more often than chance would give them
    source = MemorySource(np.where(missing, np.nan, 1.0))
    source.chunks = (size, 5 - size)
    matrix = Matrix(source)
    presence = sweep(matrix, lambda tile: None, cut_all(matrix, (1, 1)))[1].presence()
    rows, cols = ~missing.all(axis=1), ~missing.all(axis=0)
    gaps = np.argwhere(missing & rows[:, None] & cols)
    assert (presence.rows == rows).all() and (presence.cols == cols).all()
    assert presence.gaps == len(gaps) and (not len(gaps) or presence.first_gap == tuple(gaps[0]))


def test_a_few_megabytes_make_several_tasks_whatever_the_threads():
    matrix = sk.open_matrix(np.zeros((4000, 500)))
    with dask.config.set(num_workers=1):
        alone = sk.plan(matrix, 5)
    with dask.config.set(num_workers=8):
        assert sk.plan(matrix, 5).tasks == alone.tasks >= 4


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_have_one_blas_thread_and_the_caller_gets_its_own_back():
    matrix = sk.open_matrix(np.ones((20, 20)))
    with threadpool_limits(2, "blas"):
        inside, _ = sweep(matrix, lambda tile: blas_threads(), cut_all(matrix, (9, 9)))
        assert inside == [{1}] and blas_threads() == {2}


def test_tasks_in_turn_share_a_buffer_which_ends_with_the_sweep():
    def memory_of(tile):
        buffers.append(weakref.ref(tile.data.base))
        return tile.data.base is buffers[0]()

    matrix, buffers = sk.open_matrix(np.ones((4000, 500), "int16")), []
    with dask.config.set(num_workers=1):
        same, _ = sweep(matrix, memory_of, [Patch((0,), (0,))] * 3)
    assert same == [True] * 3 and buffers[0]() is None


def test_progress_is_told_of_every_chunk():
    heard = []
    result = sk.svd(np.ones((4000, 500)), 2, progress=lambda done, total: heard.append((done, total)))
    assert len(heard) >= 4 and heard == sorted(heard) and heard[-1] == (result.reads.chunks,) * 2


@pytest.mark.parametrize(
    ("array", "rows", "kind", "words"),
    [
        (np.ones(5), None, ValueError, "1-D"),
        (np.ones((0, 5)), None, ValueError, "empty"),
        (np.array([["a"]]), None, TypeError, "not numeric"),
        (np.ones((2, 3)), (0, 1), ValueError, "leave at least one for the columns"),
        (np.ones((2, 3, 4)), (0, -3), ValueError, "twice"),
        (np.ones((2, 3)), 2, ValueError, "use 0 to 1"),
        (np.ones((2, 3)), "time", ValueError, "no names"),
        (np.ones((2, 3)), 0.5, TypeError, "axis numbers or dimension names"),
    ],
)
def test_what_is_no_matrix_is_refused(array, rows, kind, words):
    with pytest.raises(kind, match=words):
        sk.open_matrix(array, rows=rows)

"""The chunked solvers against the paper's formulas, given the same draws."""

import math

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import sketching_oracle as oracle
import zarr
from dense import assert_is_svd, assert_same_factors, decaying, distance, product
from hypothesis import given, settings
from hypothesis import strategies as st
from sketching_oracle import BASELINES, KINDS

import dask_sketchy as sk
from dask_sketchy.solvers.paper.samples import Samples
from dask_sketchy.solvers.paper.sizes import Ratios

pytestmark = pytest.mark.filterwarnings("ignore::dask_sketchy.SketchyWarning", "error::RuntimeWarning")

DTYPES = ("float64", "float32", "float16", "complex128", "complex64", "int16", "uint8", "int64", ">f8")
ratios = st.floats(0.5, 1.0)


@st.composite
def problems(draw):
    """An opened matrix on some grid, its dense value, and a solver's arguments."""
    sides = st.one_of(st.tuples(st.integers(24, 70)), st.tuples(st.integers(5, 9), st.integers(5, 9)))
    row_shape, col_shape, dtype = draw(sides), draw(sides), np.dtype(draw(st.sampled_from(DTYPES)))
    seed = draw(st.integers(0, 2**40))
    A = decaying((math.prod(row_shape), math.prod(col_shape)), "complex128" if dtype.kind == "c" else float, seed)
    A = (np.round((A - A.min()) / np.ptp(A) * 200) if dtype.kind in "iu" else A).astype(dtype)
    # The row axes go anywhere and in any order; the column axes keep theirs.
    places = draw(st.permutations(range(len(row_shape + col_shape))))
    rows = tuple(places[: len(row_shape)])
    array = A.reshape(row_shape + col_shape).transpose(np.argsort([*rows, *sorted(places[len(rows) :])]))
    chunks = tuple(draw(st.integers(-(-length // (8 if array.ndim == 2 else 3)), length)) for length in array.shape)
    source = draw(st.sampled_from([da.from_array(array, chunks)] * 3 + [array, np.asfortranarray(array)]))
    matrix = sk.open_matrix(source, rows=rows)
    options = {"rank": draw(st.integers(1, 3)), "maps": draw(st.sampled_from(KINDS)), "seed": seed}
    memory = draw(st.sampled_from([None, 600_000]))  # a limit makes small tiles, and so several to a task
    return matrix, A.astype(np.result_type(A, np.float64)), options | {"memory": memory}


def check(result, expected):
    rounding = np.finfo(result.s.dtype).eps
    assert distance(product(result), expected) < 3000 * rounding
    assert_is_svd(result, 200 * rounding)


@given(problems(), st.tuples(ratios, ratios), st.sampled_from([None, 1.0, "auto"]))
def test_sketchy_core_svd_follows_the_paper(problem, p, q):
    matrix, A, options = problem
    result = sk.sketchy_core_svd(matrix, p=p, q=q, **options)
    check(result, oracle.sketchy_core(A, result, oracle.uniform_samples(result))[-1])


@given(problems(), ratios)
def test_whole_chunk_samples_follow_the_same_formulas(problem, p):
    matrix, A, options = problem
    result = sk.sketchy_core_svd(matrix, p=p, sampling="chunks", **options)
    samples = Samples.of_chunks(result.seed, matrix, Ratios(p, p), least=result.settings["s"])
    check(result, oracle.sketchy_core(A, result, samples)[-1])


@given(problems())
def test_sketchy_svd_follows_the_paper(problem):
    matrix, A, options = problem
    result = sk.sketchy_svd(matrix, **options)
    check(result, oracle.sketchy_core(A, result)[-1])
    assert result.norm == pytest.approx(np.linalg.norm(A), rel=1e-6)


@pytest.mark.parametrize("method", BASELINES)
@settings(max_examples=20)
@given(problems())
def test_baselines_follow_the_appendix(method, problem):
    matrix, A, options = problem
    result = sk.baseline_svd(matrix, method=method, **options)
    check(result, oracle.baseline(A, result))
    assert (result.method, result.reads.chunks) == (method, matrix.total_chunks)


@pytest.mark.parametrize("q", [0.6, "auto"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_lazy_sketches_are_the_papers(dtype, q):
    A = decaying((150, 90), dtype)
    sketch = sk.sketch(da.from_array(A, (40, 25)), 2, p=0.3, q=q)
    result, lazy = sketch.svd(), (sketch.X, sketch.Y, sketch.Z)
    expected = oracle.sketchy_core(A, result, oracle.uniform_samples(result))[:3]
    assert [(array.shape, array.dtype) for array in lazy] == [(array.shape, array.dtype) for array in expected]
    assert_same_factors(dask.compute(*lazy), expected)
    assert_same_factors([sketch.Y.compute(), (2 * sketch.X).compute()], [expected[1], 2 * expected[0]])


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    """One matrix, large enough for several tasks, in several stores."""
    A, folder = decaying((3001, 300), rate=0.9), tmp_path_factory.mktemp("layouts")
    zarr.create_array(folder / "tiles.zarr", data=A, chunks=(500, 77))
    zarr.create_array(folder / "columns.zarr", data=A, chunks=(3001, 16), zarr_format=2)
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=(100, 300))
    return A, [folder / "tiles.zarr", folder / "columns.zarr", folder / "rows.h5", da.from_array(A, (1000, 130))]


@pytest.mark.parametrize("maps", KINDS)
def test_one_seed_gives_one_answer_for_any_chunking_and_thread_count(layouts, maps):
    A, sources = layouts
    expected = sk.sketchy_core_svd(A, 5, p=0.3, maps=maps, seed=3)
    configs = {"scheduler": "synchronous"}, {"num_workers": 3}, {"sketchy.task-size": "300kB"}, {}
    for source, config in zip(sources, configs, strict=True):
        with dask.config.set(config):
            assert_same_factors(sk.sketchy_core_svd(source, 5, p=0.3, maps=maps, seed=3), expected)


@pytest.mark.parametrize(("maps", "q"), [("gaussian", None), ("ssrft", "auto")])
@pytest.mark.slow
def test_a_cluster_gives_the_answer_of_threads(layouts, request, maps, q):
    A, sources = layouts
    options = {"p": 0.3, "q": q, "maps": maps, "seed": 3}
    expected = sk.sketchy_core_svd(A, 5, **options)
    request.getfixturevalue("client")
    for source in (sources[0], sources[2], sources[3]):
        assert_same_factors(sk.sketchy_core_svd(source, 5, **options), expected)
    sketch = sk.sketch(sources[1], 5, **options)
    dense = oracle.sketchy_core(A, expected, oracle.uniform_samples(expected))
    assert_same_factors(dask.compute(sketch.X, sketch.Y, sketch.Z), dense[:3])


def test_a_drawn_seed_and_the_settings_repeat_the_run():
    A = decaying((200, 120))
    first, other = (sk.sketchy_core_svd(A, 3, p=0.3, q="auto") for _ in range(2))
    assert_same_factors(sk.sketchy_core_svd(A, seed=first.seed, **first.settings), first)
    assert distance(product(other), product(first)) > 1e-6


def test_sampling_everything_is_sketchy_svd():
    A = decaying((80, 60))
    assert_same_factors(sk.sketchy_core_svd(A, 3, p=1, q="auto", seed=1), sk.sketchy_svd(A, 3, seed=1))

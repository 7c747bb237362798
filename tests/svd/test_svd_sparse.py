"""Sparse matrices through every solver, against NumPy on the same matrix made dense. The counts are synthetic."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from dense import assert_same_factors, component_errors, interrupt_at, prepared, true_error

import dask_sketchy as sk
from dask_sketchy.linalg.sparse import SparsePlusOuter, compiled
from dask_sketchy.storage.kept_stripes import KeptStripes
from dask_sketchy.storage.views import stripes

pytestmark = pytest.mark.filterwarnings("error")
layouts = pytest.mark.parametrize("layout", ["csr", "csc"])


@cache
def counts():
    """Six kinds of cell, sorted by kind, with an empty cell and an empty gene."""
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(-3, 1.2, 700) * rng.lognormal(0, 0.6, (6, 700))
    A = rng.poisson(np.repeat(profiles, [900, 600, 400, 300, 170, 30], axis=0)).astype("float32")
    A[5], A[:, 9] = 0, 0
    return A


def sparse(A, layout="csr"):
    return scipy.sparse.csr_array(A).asformat(layout)


def assert_right(result, A, tol=0.01):
    values, _ = component_errors(result, np.linalg.svd(A, full_matrices=False))
    assert result.converged and values.max() <= tol
    assert result.error == pytest.approx(true_error(A, result), rel=1e-4)


@layouts
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": True},
        {"scale": True, "weights": np.linspace(0, 2, 700)},
        {"center": True, "scale": True, "clip": 3},
        {"center": True, "scale": True, "clip": 0.3, "row_weights": np.linspace(0, 2, 2400)},
        {"weights": "poisson"},
    ],
    ids=lambda options: "+".join(options),
)
def test_each_preparation(layout, options):
    A, S = prepared(counts(), **options), sparse(counts(), layout)
    result, plan = sk.svd(S, 8, seed=0, **options), sk.plan(S, 8, **options)
    assert result.method == plan.method == "sparse"
    assert plan.chunks <= result.reads.chunks <= plan.most_passes * plan.total_chunks
    assert_right(result, A)
    assert sk.exact_error(S, result) == pytest.approx(result.error, rel=1e-4)
    weights = 1 if result.row_weights is None else result.row_weights[:, None]
    np.testing.assert_allclose(result.transform(S) * weights, A @ result.Vt.T, atol=1e-4 * result.s[0])


@layouts
@pytest.mark.parametrize("solve", [sk.svd, sk.sketchy_svd])
def test_lines_that_where_leaves_out_are_nan(layout, solve):
    rows, cols = np.arange(2400) % 7 > 0, np.arange(700) % 9 > 0
    view = sk.open_matrix(sparse(counts(), layout)).normalize(100).log1p().where(rows, cols)
    A = np.log1p(100 * counts() / counts().sum(axis=1, keepdims=True).clip(1))
    options = {"center": True, "weights": np.linspace(1, 2, 700), "tol": 1e-4} if solve is sk.svd else {}
    result, expected = (
        solve(view, 5, seed=0, **options),
        solve(np.where(np.outer(rows, cols), A, np.nan), 5, seed=0, **options),
    )
    assert (np.isnan(result.U[:, 0]) == ~rows).all() and (np.isnan(result.Vt[0]) == ~cols).all()
    np.testing.assert_allclose(result.s, expected.s, rtol=2e-4)
    np.testing.assert_allclose(result.Vt[0], expected.Vt[0], atol=2e-3)
    assert [step["step"] for step in result.settings["view"]] == ["normalize", "log1p", "where"]
    assert sk.exact_error(view, result) == pytest.approx(
        sk.exact_error(np.where(np.outer(rows, cols), A, np.nan), expected), rel=1e-3
    )
    assert (np.isnan(result.transform(view)[:, 0]) == ~rows).all()


@layouts
@pytest.mark.parametrize("options", [{"p": 0.4}, {"p": 0.4, "q": "auto"}, {"p": 1, "maps": "sparse"}])
def test_the_papers_solver_gives_the_dense_answer(layout, options, recwarn):
    A = counts().astype(float)
    assert_same_factors(*(sk.sketchy_core_svd(X, 3, seed=0, **options) for X in (sparse(A, layout), A)))


@layouts
@pytest.mark.parametrize("center", [False, True])
def test_one_pass_is_possible(layout, center):
    result = sk.svd(sparse(counts(), layout), 2, read=1, center=center, seed=0)
    assert result.reads.chunks == result.reads.total_chunks
    assert_right(result, prepared(counts(), center=center))


def test_a_sample_of_the_stripes_gives_the_genes():
    shuffled = np.random.default_rng(0).permutation(counts())
    result = sk.svd(sparse(shuffled), 2, read=0.5, vectors="right", center=True, seed=0)
    assert result.method == "sample"
    assert component_errors(result, np.linalg.svd(prepared(shuffled, center=True), full_matrices=False))[1].max() < 0.3


@layouts
def test_energy_and_a_strict_tolerance(layout):
    A = prepared(counts(), center=True)
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    energy = (squares[:7].sum() - squares[6] / 2) / squares.sum()
    result = sk.svd(sparse(counts(), layout), energy=energy, tol=1e-6, dtype="float64", center=True, seed=0)
    assert result.rank == 7
    assert_right(result, A, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_component_with_rows_and_columns_of_its_own_is_found(seed):
    A = scipy.sparse.block_diag([sparse(counts()), np.full((10, 10), 9, "float32")], format="csr")
    assert_right(sk.svd(A, 6, seed=seed), A.toarray().astype(float))


@pytest.mark.parametrize("size", [1e25, 1e-25])
def test_values_too_large_or_small_to_square(size):
    assert_right(sk.svd(sparse(counts() * np.float32(size)), 4, center=True, seed=0), prepared(counts(), True) * size)


@pytest.mark.parametrize("rank", [0, 3])
def test_a_sparse_matrix_of_low_rank(rank):
    A = np.zeros((3000, 500), "float32")
    for number in range(rank):
        A[number::7, number::5] = 10.0**-number
    result = sk.svd(sparse(A), 5, seed=0)
    np.testing.assert_allclose(result.s, np.linalg.svd(A, compute_uv=False)[:5], rtol=1e-4, atol=1e-4)
    assert result.converged and result.error < 1e-5


@layouts
@pytest.mark.parametrize("scale", [False, True])
def test_centring_constant_columns_leaves_nothing(layout, scale):
    A = np.tile(np.linspace(0, 3, 500, dtype="float32"), (2200, 1))
    result = sk.svd(sparse(A, layout), 3, center=True, scale=scale, seed=0)
    assert result.method == "sparse" and result.converged and not result.s.any()


@layouts
def test_a_column_whose_mean_dwarfs_its_spread(layout):
    A = counts().copy()
    A[:, 3] += 1e7
    assert_right(sk.svd(sparse(A, layout), 4, center=True, seed=0), prepared(A, center=True))


@pytest.mark.parametrize("solve", [sk.svd, sk.sketchy_svd])
def test_a_graph_of_ten_billion_entries_is_never_made_dense(solve):
    rng, n = np.random.default_rng(0), 100_000
    hubs = scipy.sparse.csr_array(
        (np.ones(60_000, "float32"), (np.arange(60_000), np.repeat([0, 1], [40_000, 20_000]))), (n, n)
    )
    A = hubs + scipy.sparse.csr_array((np.full(n, 0.01, "float32"), (np.arange(n), rng.permutation(n))))
    tracemalloc.start()
    result = solve(A, 2, seed=0)
    error = sk.exact_error(A, result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.s, [200, 20_000**0.5], rtol=0.02)
    assert error < 1e-3 and peak < 1e9


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_large_stripes_are_multiplied_and_masked_as_scipy_does(layout, is_sorted):
    pytest.importorskip("numba")
    rng = np.random.default_rng(0)
    S = sparse((rng.random((600, 1500)) < 0.4) * rng.random((600, 1500), "float32"))
    S = S if is_sorted else S[:, rng.permutation(1500)]
    S, mask = S if layout == "csr" else S.T, rng.random(1500) < 0.3
    A, X, axis = S.toarray(), rng.random((S.shape[1], 37), "float32"), int(layout == "csr")
    assert compiled(S) and S.has_sorted_indices == is_sorted
    np.testing.assert_allclose(SparsePlusOuter(S) @ X, A @ X, rtol=1e-5)
    np.testing.assert_allclose(SparsePlusOuter(S) @ X[:, 0], A @ X[:, 0], rtol=1e-5)
    stripes.scale(scaled := S.copy(), 1 - axis, factors := rng.random(600, "float32"))
    np.testing.assert_array_equal(scaled.toarray(), A * np.expand_dims(factors, axis))
    np.testing.assert_array_equal(stripes.only(S.copy(), axis, mask).toarray(), A * np.expand_dims(mask, 1 - axis))
    np.testing.assert_array_equal(stripes.taken(S, axis, np.flatnonzero(mask)).toarray(), A.compress(mask, axis))


@pytest.mark.slow
@layouts
@pytest.mark.parametrize(("dtype", "width"), [("float32", 128), ("float32", 131), ("float64", 9), ("float64", 150)])
def test_compiled_products_of_any_width(layout, dtype, width):
    pytest.importorskip("numba")
    rng = np.random.default_rng(0)
    A = ((rng.random((1300, 1100)) < 0.2) * rng.random((1300, 1100))).astype(dtype)
    A[[0, 7, -1]], A[:, [0, 7, -1]] = 0, 0
    left, right, X = (rng.random(shape, dtype) for shape in (1300, 1100, (1100, width)))
    S = sparse(A, layout)
    assert compiled(S)
    found, expected = SparsePlusOuter(S, left, right) @ X, (A + np.outer(left, right)) @ X
    np.testing.assert_allclose(found, expected, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("width", [2**16, 2**16 + 1])
@layouts
def test_a_kept_stripe_is_read_once_and_comes_back_whole(layout, width):
    S = scipy.sparse.csr_array(([1.0, 2.0], ([0, 1], [width - 1, 3])))
    waiting = [S := S if layout == "csr" else S.T]
    read = KeptStripes(1000, 1).reading(lambda box, out: waiting.pop())
    for _ in range(2):
        np.testing.assert_array_equal(read((slice(0, 2), slice(0, width)), None).toarray(), S.toarray())


def test_a_stored_nan_is_an_error_that_says_where():
    A = counts().copy()
    A[1500, 33] = np.nan
    with pytest.raises(ValueError, match=r"stores nan .* row 1500, column 33"):
        sk.svd(sparse(A), 3)


def test_a_checkpoint_and_a_cluster_give_the_same(tmp_path, request):
    scipy.sparse.save_npz(path := tmp_path / "a.npz", sparse(counts().astype(float)))
    options = {"center": True, "scale": True, "seed": 0}
    whole = sk.svd(path, 4, **options)
    with pytest.raises(KeyboardInterrupt):
        sk.svd(path, 4, checkpoint=tmp_path / "kept", progress=interrupt_at(0.8), **options)
    request.getfixturevalue("client")
    resumed = sk.svd(path, 4, checkpoint=tmp_path / "kept", **options)
    assert resumed.reads.chunks < whole.reads.chunks - 2 * whole.reads.total_chunks
    assert_same_factors(resumed, whole)

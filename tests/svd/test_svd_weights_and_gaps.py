"""Row weights, Poisson weights, clipping and missing="fit", against NumPy. The matrices are synthetic."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from dense import component_errors, gaussian, passes, prepared, true_error
from svd_layouts import chunked

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error")
GRIDS = {"tall": ((4000, 300), (250, 300)), "wide": ((300, 4000), (300, 250)), "small": ((90, 40), (25, 15))}
grids = pytest.mark.parametrize("grid", GRIDS)


@cache
def field(grid, dtype="float64"):
    (M, N), rng = GRIDS[grid][0], np.random.default_rng(0)
    signal = gaussian(rng, (M, 4), dtype) * [4, 3, 2, 1] @ gaussian(rng, (4, N), dtype)
    return (signal + 0.5 * gaussian(rng, (M, N), dtype) + rng.normal(30, 3, N)).astype(dtype)


@grids
@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "scale": True, "missing": "mean"}])
def test_a_row_of_weight_root_n_is_n_copies(grid, options):
    A, copies = field(grid).copy(), np.random.default_rng(1).integers(0, 4, GRIDS[grid][0][0])
    if "missing" in options:
        A[np.random.default_rng(2).random(A.shape) < 0.02] = np.nan
    result = sk.svd(chunked(A, GRIDS[grid][1]), 3, row_weights=np.sqrt(copies), tol=1e-9, **options)
    repeated = sk.svd(np.repeat(A, copies, axis=0), 3, tol=1e-9, **options)
    for name in ("s", "explained_variance", "explained_variance_ratio", "mean", "scale", "error"):
        if getattr(repeated, name) is not None:
            np.testing.assert_allclose(getattr(result, name), getattr(repeated, name), rtol=1e-7)
    assert sk.exact_error(A, result) == pytest.approx(result.error)
    np.testing.assert_allclose(np.repeat(result.reconstruct(), copies, axis=0), repeated.reconstruct(), atol=1e-2)


@grids
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "poisson"},
        {"weights": "poisson", "center": True},
        {"center": True, "scale": True, "clip": 1.5},
        {"clip": 35},
    ],
    ids=lambda options: "+".join(options),
)
def test_poisson_weights_and_clipping(grid, options):
    A = np.abs(field(grid))
    A[3], A[:, 5] = 0, 0
    matrix, B = chunked(A, GRIDS[grid][1]), prepared(A, **options)
    result = sk.svd(matrix, 3, tol=1e-8, seed=0, **options)
    assert component_errors(result, np.linalg.svd(B, full_matrices=False))[0].max() < 1e-8
    assert result.error == pytest.approx(true_error(B, result)) == sk.exact_error(matrix, result)
    assert sk.plan(matrix, 3, **options).chunks <= result.reads.chunks


@pytest.mark.parametrize("grid", ["tall", "wide"])
def test_row_weights_in_a_cross(grid, recwarn):
    A, weights = field(grid), np.linspace(0.2, 2, GRIDS[grid][0][0])
    result = sk.svd(chunked(A, (25, 20)), 4, center=True, row_weights=weights, read=0.6, seed=0)
    true = np.linalg.svd(prepared(A, center=True, row_weights=weights), compute_uv=False)
    assert result.method == "cross" and result.error == pytest.approx(sk.exact_error(A, result), rel=0.2)
    np.testing.assert_allclose(result.s, true[:4], rtol=0.15)  # the means are those of a few stripes


def test_poisson_weights_come_undone_in_a_reconstruction():
    A = np.outer(np.arange(30.0), np.arange(1, 21)) + np.outer(np.arange(30) % 3, np.arange(20) % 4)
    np.testing.assert_allclose(sk.svd(A, 2, weights="poisson").reconstruct(), A, atol=1e-9)


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (-np.ones((9, 5)), {"weights": "poisson"}, "for counts, but row 0 .* sums to -5"),
        (np.ones((9, 5)) * 1j, {"clip": 2}, "is complex"),
        (np.where(np.eye(9, 5), np.nan, 1), {"weights": "poisson", "missing": "fit"}, "has 5 gaps"),
        (np.ones((9, 5)), {"clip": 0}, "clip=0"),
        (np.ones((9, 5)), {"weights": "poisson", "read": 1}, "read=1 is too little"),
        (np.ones((9, 5)), {"missing": "fit", "read": 0.5}, "read=0.5 is too little"),
        (np.ones((9, 5)), {"missing": "fit", "rank": None, "energy": 0.9}, "give a rank"),
        (np.ones((9, 5)), {"weights": [1, 1, np.nan, 1, 1]}, "weight of column 2 is missing"),
    ],
)
def test_what_cannot_work_is_refused(array, options, words):
    with pytest.raises(ValueError, match=words):
        sk.svd(array, **{"rank": 1} | options)


@grids
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float32", {"center": True}),
        ("float64", {}),
        ("complex128", {"center": True}),
        ("float64", {"center": True, "scale": True}),
    ],
)
def test_a_fit_recovers_the_values_and_the_hidden_entries(grid, dtype, options):
    full, rank = field(grid, dtype), 5 - len(options.keys() & {"center"})
    hidden = np.random.default_rng(1).random(full.shape) < 0.3
    A = np.where(hidden, np.nan, full).astype(dtype)
    A[7], A[:, 11], hidden[7], hidden[:, 11] = np.nan, np.nan, False, False
    result = sk.svd(chunked(A, GRIDS[grid][1]), rank, missing="fit", seed=0, **options)
    whole = sk.svd(np.where(np.isnan(A) & ~hidden, np.nan, full), rank, **options)
    assert result.method == "fit" and result.converged and passes(result) <= 12
    assert result.filled == pytest.approx(0.3, abs=0.02)
    np.testing.assert_allclose(result.s[:3], whole.s[:3], rtol=0.03 if grid != "small" else 0.06)
    misses = [np.linalg.norm((fit.reconstruct() - full)[hidden]) for fit in (result, whole)]
    assert misses[0] <= (1.1 if grid != "small" else 1.35) * misses[1]
    assert np.isnan(result.reconstruct()[7]).all() and np.isnan(result.reconstruct()[:, 11]).all()
    assert result.error == pytest.approx(sk.exact_error(A, result), rel=1e-3)


def test_a_fit_with_no_gaps_is_the_svd_and_a_short_one_warns():
    A = field("tall").copy()
    np.testing.assert_allclose(sk.svd(A, 3, missing="fit").s, np.linalg.svd(A, compute_uv=False)[:3], rtol=0.01)
    A[np.random.default_rng(1).random(A.shape) < 0.3] = np.nan
    with pytest.warns(sk.SketchyWarning, match="read=3 allows no further pass"):
        assert sk.svd(A, 3, missing="fit", read=3).converged is False


@pytest.mark.parametrize("true_rank", [1, 3])
def test_a_fit_above_the_true_rank(true_rank):
    rng = np.random.default_rng(0)
    full = np.full((300, 40), 3.0) if true_rank == 1 else rng.normal(size=(300, 3)) @ rng.normal(size=(3, 40))
    with warnings.catch_warnings(action="ignore", category=sk.SketchyWarning):
        result = sk.svd(np.where(rng.random(full.shape) < 0.2, np.nan, full), true_rank + 1, missing="fit", seed=0)
    np.testing.assert_allclose(result.s[:true_rank], np.linalg.svd(full, compute_uv=False)[:true_rank], rtol=0.02)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_scaling_leaves_a_constant_column_out(form, dtype, is_weighted):
    rng = np.random.default_rng(0)
    A = (rng.random((5500, 200)) * (rng.random((5500, 200)) < 0.05)).astype(dtype)
    A[:, :3] = 0.1
    options = {"center": True, "scale": True, "row_weights": rng.uniform(0.1, 2, 5500) if is_weighted else None}
    result = sk.svd(form(A), 2, seed=0, **options)
    assert (result.scale[:3] == 1).all()
    np.testing.assert_allclose(result.s, np.linalg.svd(prepared(A[:, 3:], **options), compute_uv=False)[:2], rtol=0.01)

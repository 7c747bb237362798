"""Centring, scaling, weights and missing data, against NumPy doing the same to the dense matrix."""

import warnings

import numpy as np
import pytest
from dense import decaying, optimum, precise, true_error, with_spectrum
from svd_layouts import SHAPE, chunked, laid_out

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error")

OPTIONS = [
    {"center": True},
    {"scale": True},
    {"center": True, "scale": True, "weights": True},
    {"center": True, "weights": True},
    {"weights": True},
    {"missing": "mean"},
    {"missing": "mean", "center": True},
    {"missing": "mean", "scale": True},
]


def field(shape=SHAPE, dtype="float64"):
    """Synthetic, with means that drift from stripe to stripe."""
    rng = np.random.default_rng(0)
    drift = np.outer(np.linspace(-1, 1, shape[0]), rng.normal(size=shape[1]))
    A = 300 * decaying(shape, dtype, rate=0.6) + drift + 0.1 * rng.normal(size=shape)
    return (A + 3 * rng.normal(size=shape[1])).astype(dtype)


def masked(A, gaps):
    """With whole rows and columns missing, enough to empty whole chunks, and perhaps other gaps."""
    A = A.copy()
    A[30:95], A[-1], A[:, 7:25], A[:, 50] = np.nan, np.nan, np.nan, np.nan
    if gaps:
        A[np.random.default_rng(1).random(A.shape) < 0.01] = np.nan
    return A


def check(A, matrix, options, *, most=1.01, estimate=1e-3, **more):
    """Compare with the dense preparation of the rows and columns that are present."""
    if options.get("weights"):
        options = options | {"weights": np.linspace(0, 2, A.shape[1])}
    result = sk.svd(matrix, 5, seed=0, **options, **more)
    rows, cols = ~np.isnan(A).all(axis=1), ~np.isnan(A).all(axis=0)
    B = precise(A[rows][:, cols])
    mean, deviation = np.nanmean(B, axis=0), np.nanstd(B, axis=0)
    B = np.where(np.isnan(B), mean, B)
    if not result.error_is_exact:  # a sample has its own estimates, which the error is relative to
        mean = mean if result.mean is None else result.mean[cols]
        deviation = deviation if result.scale is None else result.scale[cols]
    B = (B - mean * options.get("center", 0)) / (deviation if options.get("scale") else 1)
    B = B * options.get("weights", np.ones(A.shape[1]))[cols]

    assert (np.isnan(result.U) == ~rows[:, None]).all() and (np.isnan(result.Vt) == ~cols).all()
    U, Vt = result.U[rows], result.Vt[:, cols]
    np.testing.assert_allclose([U.conj().T @ U, Vt @ Vt.conj().T], [np.eye(5)] * 2, atol=1e-5)
    error = true_error(B, (U, result.s, Vt))
    assert error <= most * optimum(B, 5)
    assert result.error == pytest.approx(error, rel=estimate)
    assert sk.exact_error(matrix, result) == pytest.approx(error, rel=1e-3 if result.error_is_exact else 0.05)
    if options.get("center"):
        np.testing.assert_allclose(result.mean[cols], mean, rtol=1e-9, atol=1e-6)
    if options.get("scale"):
        np.testing.assert_allclose(result.scale[cols], deviation, rtol=1e-5)
    return result


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
def test_each_preparation_of_a_masked_matrix(layout, wide, options):
    A, matrix, more = laid_out(masked(field(), "missing" in options), layout, wide)
    result = check(A, matrix, options, **more)
    assert result.reads.chunks == sk.plan(matrix, 5, **options | {"weights": None}, **more).chunks
    assert "scale" in options or "missing" in options or result.reads.chunks == matrix.total_chunks


@pytest.mark.parametrize("options", OPTIONS[:4], ids=lambda options: "+".join(options))
def test_complex_data_and_further_passes(layout, options):
    A, matrix, more = laid_out(field(dtype="complex128"), layout)
    check(A, matrix, options, most=1.0001, read=5, **more)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
def test_each_preparation_in_a_cross(wide, options):
    A = masked(field((1500, 400)), "missing" in options)
    A = A.T if wide else A
    check(A, chunked(A, (8, 25) if wide else (25, 8)), options, most=1.6, estimate=0.35, read=0.6)


def test_a_cross_does_not_fill_the_missing_rows_that_its_sample_did_not_see():
    A = field((1500, 400))
    A[:750] = np.nan
    check(A, chunked(A, (25, 8)), {"missing": "mean"}, most=1.6, estimate=0.35, read=0.6)


@pytest.mark.parametrize("rows", [(0, 1), (2, 3)])
def test_a_cross_of_an_array_chunked_on_every_axis(rows):
    A = field((1500, 400))
    matrix = chunked(A.reshape(30, 50, 20, 20), (5, 10, 3, 4), rows)
    check(A if rows == (0, 1) else A.T, matrix, OPTIONS[3], most=1.6, estimate=0.35, read=0.6)


@pytest.mark.parametrize("options", [OPTIONS[2], OPTIONS[5]], ids=["standardised", "filled"])
def test_each_preparation_in_tiles(options):
    A = masked(field((1200, 1000)), "missing" in options)
    assert check(A, chunked(A, (400, 340)), options, read=5, memory=A.nbytes).method == "tiles"


@pytest.mark.parametrize("offset", [1e4, 1e5])
def test_a_large_mean_in_single_precision(layout, wide, offset):
    A, matrix, more = laid_out((offset + field()).astype("float32"), layout, wide)
    result = check(A, matrix, {"center": True}, **more)
    variances = np.linalg.eigvalsh(np.cov(A.astype(float), rowvar=False))[::-1]
    np.testing.assert_allclose(result.explained_variance, variances[:5], rtol=1e-3)
    np.testing.assert_allclose(result.explained_variance_ratio, variances[:5] / variances.sum(), rtol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_constant_column_has_no_loading(layout, dtype):
    A = field(dtype=dtype)
    A[:, 3] = 1234.567
    result = sk.svd(laid_out(A, layout)[1], 4, center=True, scale=True)
    assert result.scale[3] == 1 and np.abs(result.Vt[:, 3]).max() < 1e-7


def test_weights_broadcast_to_the_column_axes_by_place_or_by_name():
    xarray = pytest.importorskip("xarray")
    cube, by_latitude = decaying((40, 42)).reshape(40, 6, 7), np.linspace(1, 2, 6)
    expected = np.linalg.svd((cube * by_latitude[:, None]).reshape(40, -1), compute_uv=False)[:3]
    named = xarray.DataArray(cube, dims=("time", "lat", "lon"))
    for weights in (by_latitude[:, None], np.repeat(by_latitude, 7), xarray.DataArray(by_latitude, dims="lat")):
        np.testing.assert_allclose(sk.svd(named, 3, weights=weights).s, expected)


def test_a_mask_that_changes_is_an_error_that_says_where_and_how_many(layout, wide):
    A = masked(field(), gaps=False)
    A[100:300, 60], A[700, 100:] = np.nan, np.nan  # whole chunks' worth of a column, and of a row
    _, matrix, more = laid_out(A, layout, wide)
    where = "row 60, column 100" if wide else "row 100, column 60"
    with pytest.raises(ValueError, match=rf'260 missing .* {where}\b.*missing="mean"'):
        sk.svd(matrix, 3, **more)


def test_infinity_is_an_error_that_says_where():
    cube = np.ones((5, 6, 7))
    cube[2, 3, 4] = -np.inf
    with pytest.raises(ValueError, match=r"infinite .* row 25, column 2 \(index \(2, 3, 4\) of the array\)"):
        sk.svd(sk.open_matrix(cube, rows=(1, 2)), 1, missing="mean")


@pytest.mark.parametrize("present", [0, 2])
@pytest.mark.parametrize("options", [{}, {"center": True}, {"read": 0.5}, {"read": 0.5, "vectors": "right"}])
def test_too_little_present_for_the_rank(small_is_large, present, options):
    A = np.full(SHAPE, np.nan)
    A[:, :present] = 1
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=r"missing \(NaN\)"):
        sk.svd(chunked(A, (30, 8)), 3, **options)


def test_scaling_refuses_a_budget_that_it_would_overrun():
    matrix = chunked(np.broadcast_to(with_spectrum((1, 500), [1]), (10**6, 500)), (1000, 500))
    assert sk.plan(matrix, 3, scale=True).passes == 2
    with pytest.raises(ValueError, match=r"read=1.25 is too little.*read=2"):
        sk.svd(matrix, 3, scale=True, read=1.25)

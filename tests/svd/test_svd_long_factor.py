"""`out=`, and the pass that finds a long factor a band at a time. The matrices are synthetic."""

import json
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from dense import assert_is_svd, component_errors, decaying, passes, prepared, true_error, with_spectrum
from svd_layouts import chunked

import dask_sketchy as sk
from dask_sketchy.cli import main

SHAPE, CHUNKS = (30_000, 40), (700, 40)
TIGHT = {"memory": "12MB", "seed": 0}  # too little to be worth holding 30000 rows of 24 directions


@pytest.fixture
def out(tmp_path):
    return tmp_path / "result.zarr"


def loaded(out, A, rank, chunks=CHUNKS, rows=None, **options):
    """The result as it lies in the store, of a run that must have written its long factor by bands."""
    matrix = A if chunks is None else chunked(A, chunks, rows)
    plan = sk.plan(matrix, rank, out=out, **TIGHT | options)
    assert "a band at a time" in plan.reason
    result = sk.svd(matrix, rank, out=out, **TIGHT | options)
    assert plan.fewest_passes <= passes(result) <= plan.most_passes
    assert [path.name for path in out.parent.glob("*result*")] == [out.name]
    return sk.load(out)


def assert_matches(result, A, within=1e-8):
    oracle = np.linalg.svd(A, full_matrices=False)
    values, vectors = component_errors(result, oracle)
    assert values.max() < within and vectors.max() < within**0.5
    assert_is_svd(result, within)
    assert result.error == pytest.approx(true_error(A, result), rel=within**0.5)
    short = result.Vt.T if A.shape[0] > A.shape[1] else result.U
    assert (short.real.max(axis=0) >= 0.999 * np.abs(short).max(axis=0)).all()


@pytest.mark.parametrize(
    ("dtype", "options"),
    [("float32", {"center": True}), ("float64", {"scale": True}), ("complex128", {"center": True, "scale": True})],
    ids=str,
)
def test_the_stored_factors_are_those_of_a_dense_svd(out, wide, dtype, options):
    A = (decaying(SHAPE, dtype) + 0.01 * np.arange(SHAPE[1])).astype(dtype)
    A = np.ascontiguousarray(A.T) if wide else A
    result = loaded(out, A, 5, CHUNKS[::-1] if wide else CHUNKS, **options)
    assert_matches(result, prepared(A, **options), 1e-4 if dtype == "float32" else 1e-8)
    if options.get("center"):
        np.testing.assert_allclose(result.mean, A.mean(axis=0), rtol=1e-4, atol=1e-6)
    if options.get("scale"):
        np.testing.assert_allclose(result.scale, A.std(axis=0), rtol=1e-4)


def test_the_long_side_comes_back_lazy_however_small_it_is(out, wide):
    A = decaying((30, 200) if wide else (200, 30))
    result, held = sk.svd(A, 3, center=True, seed=0, out=out), sk.svd(A, 3, center=True, seed=0)
    lazy = [isinstance(values, da.Array) for values in (result.U, result.Vt, result.mean)]
    assert lazy == [not wide, wide, wide] and passes(result) == 1
    for found, wanted in zip((*result, result.mean), (*held, held.mean), strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_noisy_data_meets_its_tolerance_and_its_figures_hold(out):
    A = with_spectrum((20_000, 300), 200 * 0.95 ** np.arange(12)) + np.random.default_rng(1).normal(size=(20_000, 300))
    result = loaded(out, A.astype("float32"), 8, (500, 300), memory="15MB")
    values, _ = component_errors(result, np.linalg.svd(A, full_matrices=False))
    assert result.converged and (values <= np.maximum(2 * result.value_errors, 1e-5)).all()
    assert_is_svd(result, 1e-5)
    np.testing.assert_allclose(A @ result.Vt.T, result.U * result.s, atol=1e-3)


@pytest.mark.parametrize("values", [[], [3.0, 1.0], 10.0 ** -np.arange(9), [1e-30, 1e-31], [1e30, 1e29]], ids=str)
def test_null_steep_and_extreme_spectra_give_orthonormal_vectors(out, values):
    A = with_spectrum(SHAPE, np.array(values), "float32") if len(values) else np.zeros(SHAPE, "float32")
    result, true = loaded(out, A, 9), np.pad(values, (0, 9 - len(values)))
    assert_is_svd(result, 1e-5)
    np.testing.assert_allclose(result.s, true, atol=1e-6 * true[0])


@pytest.mark.parametrize("missing", ["raise", "mean", "fit"])
def test_missing_lines_and_gaps_are_treated_as_without_out(out, wide, missing):
    rng = np.random.default_rng(0)
    A = with_spectrum(SHAPE, [50, 30, 20]) + 1e-4 * rng.normal(size=SHAPE)
    A[rng.random(SHAPE) < 0.02 * (missing != "raise")] = np.nan
    A[::7], A[1400:2900], A[:, 5] = np.nan, np.nan, np.nan
    A, chunks, options = (A.T, CHUNKS[::-1], {}) if wide else (A, CHUNKS, {})
    options |= {"center": True, "missing": missing}
    result, held = loaded(out, A, 3, chunks, **options), sk.svd(chunked(A, chunks), 3, seed=0, **options)
    for name in ("U", "s", "Vt", "mean", "explained_variance"):
        np.testing.assert_allclose(getattr(result, name), getattr(held, name), rtol=1e-3, atol=1e-4)
    assert result.filled == held.filled and result.error == pytest.approx(held.error, rel=0.05)


def test_a_gap_is_refused_by_its_place_and_nothing_is_left_behind(out):
    A = decaying(SHAPE)
    A[2100:2800, 9], A[2100:2105] = np.nan, np.nan
    with pytest.raises(ValueError, match=r"695 missing \(NaN\) entries.* row 2105, column 9"):
        sk.svd(chunked(A, CHUNKS), 3, out=out, **TIGHT)
    assert not list(out.parent.iterdir())


def test_a_side_of_several_axes_is_written_in_the_order_of_the_matrix(out, wide):
    A = decaying(SHAPE)
    cube, chunks = A.reshape(150, 200, 40), (17, 33, 40)
    result = loaded(out, cube, 4, chunks, rows=2 if wide else (0, 1), center=True)
    assert_matches(result, prepared(A.T if wide else A, center=True))
    assert zarr.open_array(out / ("Vt" if wide else "U")).nchunks > 2  # their edges cut through the blocks


@pytest.mark.parametrize("options", [{"weights": "poisson"}, {"scale": True, "clip": 2}, {"weights": 1}], ids=str)
def test_weights_and_clipping_work_along_the_long_side(out, options):
    A = np.random.default_rng(0).poisson(50 * np.abs(decaying(SHAPE, rate=0.5)) * 100 + 1).T.astype(float)
    if options.get("weights") == 1:
        options = {"weights": np.linspace(1, 2, SHAPE[0])}
    result = loaded(out, A, 3, CHUNKS[::-1], center=True, **options)
    assert_matches(result, prepared(A, center=True, **options))


def test_only_the_means_are_written_if_the_long_vectors_are_not_wanted(out):
    A = decaying((200_000, 12)).T
    result = loaded(out, A, 3, (12, 5000), center=True, vectors="left")
    assert result.Vt is None
    np.testing.assert_allclose(result.mean, A.mean(axis=0), atol=1e-12)


def test_sparse_stripes_with_a_mask_on_each_side(out, wide):
    rng = np.random.default_rng(0)
    S = scipy.sparse.csr_array(rng.random((30_000, 150)) * (rng.random((30_000, 150)) < 0.05) * 0.9 ** np.arange(150))
    long, short = rng.random(30_000) < 0.8, np.arange(150) % 5 > 0
    S, rows, cols = (S.T.tocsc(), short, long) if wide else (S.tocsr(), long, short)
    matrix = sk.open_matrix(S).where(rows=rows, columns=cols)
    result = loaded(out, matrix, 4, None, center=True, tol=1e-8, memory="30MB")
    assert np.array_equal(np.isnan(result.U[:, 0]), ~rows) and np.array_equal(np.isnan(result.mean), ~cols)
    U, s, Vt = np.linalg.svd(prepared(S.toarray()[rows][:, cols], center=True), full_matrices=False)
    np.testing.assert_allclose(result.s, s[:4], rtol=1e-7)
    np.testing.assert_allclose(result.U[rows] * result.s @ result.Vt[:, cols], U[:, :4] * s[:4] @ Vt[:4], atol=1e-3)


@pytest.mark.parametrize("kind", ["int64", "float64"])
@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_long_coordinate_is_copied_without_being_read_whole(tmp_path, out, name, kind, monkeypatch):
    ticks = (2**55 * (kind == "int64") + 3 * np.arange(600_000)).astype(kind)
    data = xr.Dataset({"a": (("tick", "probe"), decaying((600_000, 3), "float32"))}, {"tick": ticks})
    with warnings.catch_warnings(action="ignore"):
        (data.to_zarr if name == "a.zarr" else data.to_netcdf)(tmp_path / name)
    monkeypatch.setattr("dask_sketchy.storage.formats.cf.read_all", lambda source: pytest.fail("It was read whole."))
    sk.svd(tmp_path / name, 2, out=out)
    np.testing.assert_array_equal(zarr.open_array(out / "tick")[:], ticks, strict=True)


def test_a_run_that_cannot_hold_its_factor_is_told_about_out(out):
    matrix = chunked(np.broadcast_to(np.float32(1), (10**8, 64)), (2**16, 64))
    with pytest.raises(ValueError, match=r"pass out= \(--out\)"):
        sk.svd(matrix, 16, memory="600MB")
    with pytest.raises(ValueError, match="out of memory, raise `read`"):
        sk.svd(matrix, 16, memory="600MB", read=1, out=out)
    assert sk.plan(matrix, 16, memory="600MB", out=out).peak_memory < 600e6
    assert 6.4e9 < sk.plan(matrix, 16, memory="10GB").peak_memory < 8e9  # the factor is 6.4 GB


def test_without_out_a_factor_that_fits_only_once_takes_one_more_pass():
    A = decaying(SHAPE)
    result = sk.svd(chunked(A, CHUNKS), 5, seed=0, memory="7MB")
    assert isinstance(result.U, np.ndarray) and result.method == "exact" and passes(result) == 2
    assert_matches(result, A)


def test_read_is_never_exceeded_for_the_sake_of_out(out):
    result = sk.svd(chunked(decaying(SHAPE), CHUNKS), 5, read=1, out=out, **TIGHT | {"memory": "30MB"})
    assert passes(result) == 1


def test_out_replaces_only_a_result_and_only_when_asked(out, tmp_path):
    A, other = decaying((200, 30)), tmp_path / "data.zarr"
    zarr.create_array(other, data=A)
    sk.svd(A, 2, out=out)
    with pytest.raises(FileExistsError, match="overwrite"):
        sk.svd(A, 3, out=out, progress=lambda *counts: pytest.fail("It read before it refused."))
    with pytest.raises(FileExistsError, match="never replaced"):
        sk.svd(other, 3, out=other, overwrite=True)
    assert sk.svd(A, 3, out=out, overwrite=True).rank == sk.load(out).rank == 3


@pytest.mark.parametrize("rank", [["3"], ["auto", "--max-rank", "8"]], ids=lambda words: words[0])
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_the_command_writes_by_bands_too(tmp_path, capsys, rank, name):
    A = with_spectrum(SHAPE, [5, 4, 3]) + 1e-5 * np.random.default_rng(1).normal(size=SHAPE)
    zarr.create_array(tmp_path / "a.zarr", data=A, chunks=(3000, 40))
    words = ["svd", str(tmp_path / "a.zarr"), "--rank", *rank, "--memory", "20MB", "--out", str(tmp_path / name)]
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reads"]["chunks"] == 20
    assert_matches(sk.load(tmp_path / name), A)

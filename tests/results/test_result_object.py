import itertools
import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dense import decaying
from result_samples import assert_equal_results, field

import dask_sketchy as sk


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("center", "scale", "weighted"), list(itertools.product([False, True], repeat=3)))
def test_to_dask_undoes_the_preparation(dtype, center, scale, weighted):
    A = (decaying((30, 6), dtype) * np.arange(1, 7) + 2).astype(dtype)
    weights = np.array([1, -2, 0.5, 3, 1, 7]) if weighted else None
    result = sk.svd(A, 6, center=center, scale=scale, weights=weights)
    lazy = result.to_dask(chunks=(7, 4))
    assert isinstance(lazy, da.Array) and lazy.chunksize == (7, 4)
    assert (result.mean is not None) == center
    np.testing.assert_allclose(lazy.compute(), A, rtol=2e-5, strict=True)


def test_to_dask_keeps_the_mask_and_gives_an_unweighted_column_its_mean():
    A = decaying((12, 5)) + 1
    A[3], A[:, 1] = np.nan, np.nan
    rebuilt = sk.svd(A, 4, center=True, weights=[1, 1, 0, 1, 1]).to_dask().compute()
    A[:, 2] = A[:, 2] * 0 + np.nanmean(A[:, 2])
    np.testing.assert_allclose(rebuilt, A)


@pytest.mark.parametrize(("vectors", "absent"), [("left", "Vt"), ("right", "U")])
def test_one_side_has_no_reconstruction(vectors, absent):
    result = sk.svd(field(), 2, vectors=vectors)
    assert absent not in result.to_xarray()
    assert f"{vectors} vectors only" in repr(result)
    with pytest.raises(ValueError, match='vectors="both"'):
        result.to_dask()


def test_explained_variance_counts_the_rows_that_are_present():
    A = decaying((20, 5))
    variances = np.linalg.eigvalsh(np.cov(A[2:].T))[::-1]
    A[:2] = np.nan
    result = sk.svd(A, 3, center=True)
    np.testing.assert_allclose(result.explained_variance, variances[:3])
    np.testing.assert_allclose(result.explained_variance_ratio, variances[:3] / variances.sum())


def test_a_result_can_be_sent_between_processes():
    result = sk.svd(field(), 2, center=True)
    assert_equal_results(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("rows", ["time", ("lon", "lat"), ("lat", "lon")])
def test_to_xarray_puts_each_value_at_its_coordinates(rows):
    data = field()
    found = sk.svd(sk.open_matrix(data.chunk(lat=2, lon=3), rows=rows), 4, center=True).to_xarray()
    rebuilt = (found.U * found.s * found.Vt).sum("component", skipna=False) + found["mean"]
    xr.testing.assert_allclose(rebuilt.transpose(*data.dims), data)
    assert found.lat.units == "degrees_north" and found["mean"].units == "K"


def test_unnamed_axes_get_names():
    assert sk.svd(np.ones((3, 4)), 1).to_xarray().Vt.dims == ("component", "column")
    assert sk.svd(sk.open_matrix(np.ones((3, 4)), rows=1), 1).to_xarray().U.sizes == {"row": 4, "component": 1}
    assert sk.svd(np.ones((3, 4, 5)), 1).to_xarray().Vt.dims == ("component", "axis_1", "axis_2")


def test_a_model_calendar_is_decoded_and_months_are_left_alone():
    time = xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True)
    lead = ("lead", [0, 1, 2], {"units": "months since 1960-01-01"})
    data = xr.DataArray(decaying((4, 3)), {"time": time, "lead": lead}, ("time", "lead"))
    found = sk.svd(data, 1).to_xarray()
    assert list(found.time.values) == list(time)
    xr.testing.assert_identical(found.lead, data.lead)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_to_xarray_can_be_written_as_netcdf(tmp_path, dtype):
    found = sk.svd(field().astype(dtype), 2, center=True, scale=True, seed=2**70).to_xarray()
    found.to_netcdf(tmp_path / "eofs.nc", engine="netcdf4", auto_complex=True)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "eofs.nc", auto_complex=True), found)


def test_a_real_land_mask_is_restored_in_the_maps():
    path = f"{pytest.importorskip('iris_sample_data').path}/ostia_monthly.nc"
    sst = xr.load_dataset(path).surface_temperature
    found = sk.svd(path, 3, center=True).to_xarray()
    sea = sst.notnull().all("time").values
    anomalies = sst.values[:, sea].astype(float)
    _, s, Vt = np.linalg.svd(anomalies - anomalies.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(found.s, s[:3], rtol=1e-4)
    np.testing.assert_allclose(abs(found.Vt.values[:, sea]), abs(Vt[:3]), atol=1e-4)
    assert np.isnan(found.Vt.values[:, ~sea]).all()
    for name in sst.dims:
        np.testing.assert_array_equal(found[name], sst[name])

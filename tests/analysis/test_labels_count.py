"""Where two labelled things meet, their labels decide what goes with what."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from labelled_fields import LAYOUTS, field, flat, land
from sklearn import decomposition

import dask_sketchy as sk
from dask_sketchy.engine.missing import Presence
from dask_sketchy.solvers.weights import Weights

FIELD = field()
AREA = xr.DataArray(np.random.default_rng(1).uniform(1, 3, (6, 6)), {"lat": FIELD.lat, "lon": FIELD.lon})
COSLAT = np.sqrt(np.cos(np.deg2rad(FIELD.lat)))
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def stacked(array):
    return array.stack(point=("lon", "lat"))


def weights_used(source, weights):
    return sk.svd(source, 1, weights=weights).weights


@pytest.mark.parametrize("layout", [*LAYOUTS.values(), stacked], ids=[*LAYOUTS, "stacked"])
def test_weights_go_by_their_labels(layout):
    np.testing.assert_array_equal(weights_used(FIELD, layout(AREA)), AREA.values.ravel())


def test_weights_may_cover_more_than_the_data_and_meet_a_stacked_axis():
    region = {"lat": [4, 2], "lon": [1, 2, 3]}
    np.testing.assert_array_equal(weights_used(FIELD[region], AREA), AREA[region].values.ravel())
    points = stacked(FIELD).isel(point=[30, 2, 17, 8, 9])
    for weights in (AREA, stacked(AREA), COSLAT):
        expected = [weights.unstack().broadcast_like(AREA).sel(lon=x, lat=y) for x, y in points.point.values]
        np.testing.assert_array_equal(weights_used(points, weights), expected)


def test_a_series_and_a_netcdf_variable_go_by_their_labels(tmp_path):
    table = xr.DataArray(flat(FIELD)[:, :3], {"gene": ["b", "c", "a"]}, ("cell", "gene"))
    assert weights_used(table, pd.Series({"a": 1, "b": 2, "c": 3, "d": 4})).tolist() == [2, 3, 1]
    assert weights_used(table, pd.Series([1, 2, 3])).tolist() == [1, 2, 3]
    AREA.T.rename("area").to_netcdf(tmp_path / "area.nc")
    with netCDF4.Dataset(tmp_path / "area.nc") as file:
        np.testing.assert_array_equal(weights_used(FIELD, file["area"]), AREA.values.ravel())


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COSLAT.assign_coords(lat=COSLAT.lat + 1), "Axis 'lat'.*other values"),
        (COSLAT[1:], "Axis 'lat'.*lacks some"),
        (COSLAT.rename(lat="latitude"), "Axis 'latitude'.*no match"),
        (COSLAT.drop_vars("lat").rename(lat="y"), "no labels"),
        (FIELD[:, 0, 0], "along 'time'.*row_weights"),
        ("coslatt", "'coslatt' is not known"),
    ],
)
def test_weights_that_do_not_match_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        sk.svd(FIELD, 1, weights=weights)


@pytest.mark.parametrize("wrap", [lambda w: w, lambda w: np.ma.array(w.fillna(1e20), mask=w.isnull())])
def test_weights_may_be_missing_only_where_the_data_is(wrap):
    sea, weights = FIELD.where(~land(FIELD)), wrap(AREA.where(~land(AREA)))
    expected = np.linalg.svd(flat((sea * AREA).fillna(0)), compute_uv=False)[:2]
    np.testing.assert_allclose(sk.svd(sea, 2, weights=weights).s, expected)
    asked, rows = Weights.asked(sk.open_matrix(sea), weights), np.ones(24, bool)
    asked.refuse_missing(Presence(rows, ~np.isnan(flat(sea)[0])))
    with pytest.raises(ValueError, match=r"weight of column 1 is missing.*3 of the columns"):
        asked.refuse_missing(Presence(rows, np.arange(36) > 0))


def curvilinear(array):
    lat, lon = xr.broadcast(array.lat, array.lon)
    coords = {"phi": (("x", "y"), (lat + lon / 100).values.T, {"units": "degrees_north"}), "time": array.time}
    return xr.DataArray(array.values, coords, ("time", "y", "x"))


def test_coslat_finds_the_latitude():
    expected = np.repeat(COSLAT.values, 6)
    radians = ("y", np.deg2rad(FIELD.lat.values), {"standard_name": "latitude", "units": "radians"})
    for source in (FIELD, FIELD.rename(lat="y").assign_coords(y=radians), FIELD.stack(point=("lat", "lon"))):
        np.testing.assert_allclose(weights_used(source, "coslat"), expected)
    grid = curvilinear(FIELD)
    np.testing.assert_allclose(weights_used(grid, "coslat") ** 2, np.cos(np.deg2rad(grid.phi.values.T)).ravel())


def test_coslat_joins_the_row_weights_where_the_rows_have_the_latitude():
    matrix = sk.open_matrix(FIELD, rows=("lon", "lat"))
    np.testing.assert_array_equal(Weights.asked(matrix, row_weights=AREA[::-1]).rows, AREA.values.T.ravel())
    asked = Weights.asked(matrix, "coslat", AREA)
    np.testing.assert_allclose(asked.rows, (AREA * COSLAT).values.T.ravel())
    assert asked.cols is None


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (FIELD.rename(lat="y"), "needs a latitude.*time, y, lon"),
        (FIELD.assign_coords(lat=FIELD.lat * 1000), "beyond the poles"),
        (sk.open_matrix(curvilinear(FIELD), rows=("time", "y")), "both its rows and its columns"),
        (curvilinear(FIELD).assign_coords(other=lambda a: a.phi.copy(data=a.phi.values / 2)), "Both 'phi' and 'other'"),
    ],
)
def test_coslat_does_not_guess(source, message):
    with pytest.raises(ValueError, match=message):
        sk.svd(source, 1, weights="coslat")


@pytest.mark.parametrize("layout", [*LAYOUTS.values(), stacked], ids=[*LAYOUTS, "stacked"])
def test_a_pca_matches_features_by_their_labels(layout):
    oracle = decomposition.PCA(3).fit(flat(FIELD))
    pca = sk.PCA(3).partial_fit(FIELD[:12]).partial_fit(layout(FIELD[12:]))
    np.testing.assert_allclose(pca.components_, oracle.components_, atol=1e-9)
    np.testing.assert_allclose(pca.transform(layout(FIELD)), oracle.transform(flat(FIELD)), atol=1e-8)


@each_layout
@pytest.mark.parametrize("held", ["in memory", "by Dask", "in a file"])
def test_exact_error_matches_both_sides(layout, held, tmp_path):
    source = layout(FIELD).sortby("time", ascending=False)
    source.to_netcdf(tmp_path / "t.nc")
    source = {"in memory": source, "by Dask": source.chunk(4), "in a file": tmp_path / "t.nc"}[held]
    s = np.linalg.svd(flat((FIELD - FIELD.mean("time")) * AREA), compute_uv=False)
    error = sk.exact_error(source, sk.svd(FIELD, 2, center=True, weights=AREA))
    assert error == pytest.approx((s[2:] ** 2).sum() / (s**2).sum())


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (FIELD, FIELD.assign_coords(lon=FIELD.lon - 180), "Axis 'lon'"),
        (FIELD, FIELD.rename(lon="x"), "Axis 'x'"),
        (curvilinear(FIELD), curvilinear(FIELD)[:, ::-1], "Coordinate 'phi'"),
        (stacked(FIELD)[:, :30], stacked(FIELD)[:, 6:], "Coordinate 'lon'"),
        (FIELD[:, :4].values, FIELD[:, :4].values.transpose(0, 2, 1), "6 × 4.*4 × 6"),
    ],
)
def test_other_columns_are_refused_by_name(fitted, given, message):
    pca, result = sk.PCA(2).fit(fitted), sk.svd(fitted, 2)
    for use in (pca.transform, pca.partial_fit, lambda source: sk.exact_error(source, result)):
        with pytest.raises(ValueError, match=message):
            use(given)


def test_exact_error_uses_the_results_own_rows():
    square = flat(FIELD)[:, :24]
    result = sk.svd(sk.open_matrix(square, rows=1), 2)
    assert sk.exact_error(sk.open_matrix(square, rows=0), result) == pytest.approx(result.error)


def test_other_rows_are_refused_unless_the_result_holds_nothing_of_them():
    later = FIELD.assign_coords(time=FIELD.time + np.timedelta64(3650, "D"))
    with pytest.raises(ValueError, match="Axis 'time'"):
        sk.exact_error(later, sk.svd(FIELD, 2))
    result = sk.svd(FIELD, 2, vectors="right")
    assert sk.exact_error(later, result) == pytest.approx(result.error)

"""netCDF4, the format's own reader, is the oracle."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
f4, i2 = np.float32, np.int16


def write(path, dtype, attributes, format="NETCDF4", others=True):
    """A variable with one value that is never written."""
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, length in [("time", None), ("y", 3), ("x", 5)]:
            file.createDimension(name, length)
        variable = file.createVariable("v", dtype, ("time", "y", "x"), fill_value=attributes.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        stored = np.arange(-30, 30).reshape(4, 3, 5)
        variable[:3], variable[3, :2], variable[3, 2, :4] = stored[:3], stored[3, :2], stored[3, 2, :4]
        if others:
            file.createVariable("time", "i4", "time")[:] = np.arange(4)
            file["time"].units = "days since 2000-01-01"
    return path


def expected(path, name="v"):
    with netCDF4.Dataset(path) as file:
        values = np.ma.filled(file[name][...].astype(float), np.nan)
    return values.reshape(len(values), -1)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("i4", {}),
        ("f8", {"_FillValue": -3.0, "missing_value": [4.0, 5.0]}),
        ("i2", {"scale_factor": f4(0.5), "add_offset": f4(10), "_FillValue": i2(-1)}),
        ("i2", {"scale_factor": 1e-3}),
        ("i2", {"_Unsigned": "true", "_FillValue": i2(-1), "valid_range": i2([2, -6])}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "add_offset": 0.5}),
        ("f4", {"valid_min": f4(0)}),
    ],
)
def test_decoding(read, tmp_path, format, dtype, attributes):
    path = write(tmp_path / "a", dtype, attributes, format)
    assert_allclose(read(path), expected(path), rtol=1e-7)
    assert np.isnan(read(path)[-1, -1])


def test_a_lone_record_variable_has_no_padding(read, tmp_path):
    path = write(tmp_path / "a.nc", "i2", {}, "NETCDF3_CLASSIC", others=False)
    assert_array_equal(read(path), expected(path))


def test_a_valid_range_in_unpacked_units_masks_nothing(read, tmp_path):
    attributes = {"scale_factor": f4(0.1), "add_offset": f4(280), "valid_range": f4([150, 400])}
    assert np.isnan(read(write(tmp_path / "a.nc", "i2", attributes))).sum() == 1


def test_a_variable_shorter_than_its_unlimited_dimension(read, tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", "f4", {}), "a") as file:
        file["time"][4:6] = [4, 5]
    assert expected(tmp_path / "a.nc").shape == (6, 15)
    assert_array_equal(read(tmp_path / "a.nc"), expected(tmp_path / "a.nc"))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_names_units_and_coordinates(read, tmp_path, format):
    path = write(tmp_path / "a.nc", "f4", {"units": "K", "coordinates": "lat site"}, format)
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("two", 2)
        file.createVariable("lat", "f8", ("y", "x"))[:] = np.arange(15).reshape(3, 5)
        file.createVariable("time_bounds", "i4", ("time", "two"))[:] = np.zeros((4, 2))
        file["time"].bounds = "time_bounds"
        file.createVariable("site", "S1", ("y", "two"))[:] = np.array([["a", "b"], ["c", ""], ["d", "e"]], "S1")
    matrix = sk.open_matrix(path, rows=("y", "x"))
    assert_array_equal(read(matrix), expected(path).T)
    assert (matrix.source.dims, matrix.source.units) == (("time", "y", "x"), "K")
    time, lat, site = matrix.source.coordinates().values()
    assert_array_equal(time.values, np.arange(4, dtype="i4"), strict=True)
    assert (time.attrs, lat.dims) == ({"units": "days since 2000-01-01"}, ("y", "x"))
    assert site.values.tolist() == ["ab", "c", "de"]


def test_groups_and_a_variable_named_after_its_dimension(read, tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", "f4", {}), "a") as file:
        file.createVariable("inner/w", "f8", ("time", "x"))[:] = np.arange(20).reshape(4, 5)
        file.createVariable("x", "f8", ("y", "x"))[:] = np.arange(15).reshape(3, 5)
    assert_array_equal(read(tmp_path / "a.nc", "x", "y"), expected(tmp_path / "a.nc", "x"))
    assert "time" in sk.open_matrix(tmp_path / "a.nc", "inner/w").source.coordinates()
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert_array_equal(read(file["inner/w"]), expected(tmp_path / "a.nc", "inner/w"))


@pytest.mark.parametrize("kept", [6, 60, -30])
def test_a_truncated_classic_file_is_refused(tmp_path, kept):
    path = write(tmp_path / "a.nc", "f4", {}, "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(sk.DataError, match=r"a\.nc.*truncated"):
        sk.open_matrix(path)


def test_a_scale_factor_that_is_no_number(tmp_path):
    with pytest.raises(sk.DataError, match=r"a\.nc.*scale_factor is 'big'.*Correct the attribute"):
        sk.open_matrix(write(tmp_path / "a.nc", "i2", {"scale_factor": "big"}))

"""A small labelled field, and the same field laid out in other ways."""

import numpy as np
import xarray as xr


def field(times=24, seed=0):
    """It has as many latitudes as longitudes, so that only their labels can tell them apart."""
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(times, 3)) * [9, 5, 2]) @ rng.normal(size=(3, 36)) + rng.normal(size=(times, 36)) / 10
    coords = {
        "time": xr.date_range("2001-01", periods=times, freq="MS"),
        "lat": np.linspace(0.1, 77.7, 6),
        "lon": np.arange(6) * 60.0,
    }
    return xr.DataArray(280 + values.reshape(times, 6, 6), coords, name="t", attrs={"units": "K"})


def land(array):
    return (array.lat < 20) & (array.lon < 100)


def flat(array):
    return array.values.reshape(len(array), -1)


LAYOUTS = {
    "north to south": lambda array: array.sortby("lat", ascending=False),
    "rolled": lambda array: array.roll(lon=2, roll_coords=True),
    "transposed": lambda array: array.transpose(..., "lon", "lat"),
    "reversed axes": lambda array: array.T,
    "single precision": lambda array: array.assign_coords(lat=array.lat.astype("f4")).isel(lat=[3, 1, 0, 2, 5, 4]),
}

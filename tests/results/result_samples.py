"""Synthetic labelled arrays, and a comparison of whole results."""

import numpy as np
import xarray as xr
from dense import decaying

import dask_sketchy as sk


def field():
    """Time × lat × lon, with a mask, and coordinates of each kind. It has rank 2 once it is centred."""
    t, y, x = np.ogrid[:8, :3, :4]
    values = 280 + y + np.sin(t) * np.cos(x + y) + np.cos(2 * t) * (x - y) / 2
    values[:, 0, 0] = np.nan
    coords = {
        "time": np.datetime64("2001-01-01", "ns") + np.arange(8) * np.timedelta64(36, "h"),
        "lat": ("lat", [10.0, 20, 30], {"units": "degrees_north"}),
        "site": ("lon", ["Åre", "b", "", "long name"]),
        "area": (("lat", "lon"), np.arange(12.0).reshape(3, 4)),
        "height": 2,
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t2m", {"units": "K"})


def streamed():
    sketch = sk.StreamingSketch((30, 20), 2, seed=0)
    sketch.update(decaying((30, 20)))
    return sketch.svd()


def assert_equal_results(first, second):
    for name in ("U", "s", "Vt", "mean", "scale", "weights"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)
    for name in ("error", "error_is_exact", "norm", "seed", "method", "reads", "shape"):
        assert getattr(first, name) == getattr(second, name)
    np.testing.assert_array_equal(first.explained_variance, second.explained_variance)
    np.testing.assert_array_equal(first.reads.map, second.reads.map)
    xr.testing.assert_identical(first.to_xarray(), second.to_xarray())

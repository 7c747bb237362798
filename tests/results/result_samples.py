"""Synthetic labelled arrays, and a comparison of whole results."""

from dataclasses import replace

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


def two_fields():
    """`field`, beside a variable that has its own units and longitudes."""
    first = field()
    second = (first.isel(lon=[1, 2]) - 280).reset_coords(drop=True).rename(lon="edge").assign_attrs(units="m")
    return xr.Dataset({"t2m": first, "z": second.assign_coords(edge=[0.5, 1.5])})


def with_every_field():
    """A result of two datasets, with made-up values in the fields that not every solver sets."""
    matrix = sk.open_matrix(two_fields(), ["t2m", "z"]).isel(time=slice(1, None))
    result = sk.svd(matrix, 2, center=True, scale=True, weights=np.arange(1, 19), seed=7)
    errors = {"value_errors": np.array([1e-3, 0.25]), "vector_errors": np.array([0.5, 1])}
    return replace(result, converged=False, filled=0.125, row_weights=np.arange(7.0), **errors)


def streamed():
    sketch = sk.StreamingSketch((30, 20), 2, seed=0)
    sketch.update(decaying((30, 20)))
    return sketch.svd()


def assert_equal_results(first, second):
    for name in ("U", "s", "Vt", "mean", "scale", "weights", "row_weights", "value_errors", "vector_errors"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)
    for name in ("error", "error_is_exact", "norm", "seed", "method", "reads", "shape", "converged", "filled"):
        assert getattr(first, name) == getattr(second, name)
    np.testing.assert_array_equal(first.explained_variance, second.explained_variance)
    np.testing.assert_array_equal(first.reads.map, second.reads.map)
    xr.testing.assert_identical(first.to_xarray(), second.to_xarray())

"""Format version 2: the error figures, the row weights, and several datasets."""

import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from result_samples import assert_equal_results, field, two_fields, with_every_field

import dask_sketchy as sk

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_every_field_is_saved(tmp_path, name):
    result = with_every_field()
    result.save(tmp_path / name)
    result.save(tmp_path / name, overwrite=True)
    assert_equal_results(sk.load(tmp_path / name), result)
    opened = xr.load_dataset(tmp_path / name, engine="zarr" if name == "r.zarr" else None)
    xr.testing.assert_equal(opened.drop_vars("reads"), result.to_xarray())


@pytest.mark.skipif("clipped_mean" not in {f.name for f in fields(sk.Result)}, reason="Result has no clipped_mean")
def test_the_clipped_mean_is_saved_for_each_dataset(tmp_path):
    result = replace(with_every_field(), clipped_mean=np.arange(18.0))
    result.save(tmp_path / "r")
    np.testing.assert_array_equal(sk.load(tmp_path / "r").clipped_mean, np.arange(18))
    np.testing.assert_array_equal(result.to_xarray().clipped_mean_z, np.arange(12, 18).reshape(3, 2))


def test_format_version_2_still_opens():
    result, data = sk.load(SAMPLES / "result-v2.zarr"), two_fields().isel(time=slice(1, None))
    found = result.to_xarray()
    for name, units in (("t2m", "K"), ("z", "m")):
        scaled = xr.dot(found.U * found.s, found[f"Vt_{name}"], dim="component") / found[f"weights_{name}"]
        again = scaled * found[f"scale_{name}"] + found[f"mean_{name}"]
        xr.testing.assert_allclose(again.reset_coords(drop=True), data[name].reset_coords(drop=True))
        assert found[f"mean_{name}"].units == units
    assert (result.converged, result.filled, result.Vt.shape) == (False, 0.125, (2, 18))
    assert (result.value_errors.tolist(), result.vector_errors.tolist()) == ([1e-3, 0.25], [0.5, 1])
    assert result.row_weights.tolist() == list(range(7))
    assert [step["step"] for step in result.settings["view"]] == ["datasets", "isel"]


@pytest.mark.parametrize("name", ["row_weights", "value_errors", "clipped_mean"])
def test_a_coordinate_in_version_1_is_not_taken_for_a_newer_field(tmp_path, name):
    old = shutil.copytree(SAMPLES / "result-v1.zarr", tmp_path / "old.zarr")
    (old / "area").rename(old / name)
    group = zarr.open_group(old, use_consolidated=False)
    layout = json.loads(group.attrs["layout"])
    layout["arrays"] = [name if array == "area" else array for array in layout["arrays"]]
    group.attrs["layout"] = json.dumps(layout)
    sk.load(old).save(tmp_path / "new.zarr")
    for result in (sk.load(old), sk.load(tmp_path / "new.zarr")):
        assert result.row_weights is result.value_errors is result.vector_errors is None
        assert result.converged is result.filled is None
        np.testing.assert_array_equal(result.to_xarray()[f"source_{name}"], field().area)


def test_datasets_keep_their_own_axes_where_the_names_clash(tmp_path):
    random = np.random.default_rng(0)
    arrays = {"a/x": random.random((5, 2, 3)), "a_x": random.random((5, 4)), "A_X": random.random((5, 2))}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    result = sk.svd(sk.open_matrix(tmp_path / "a.h5", list(arrays)), 2, center=True)
    result.save(tmp_path / "r.nc")
    found = sk.load(tmp_path / "r.nc").to_xarray()
    for name, values in zip(["mean_a_x", "mean_a_x_2", "mean_A_X_3"], arrays.values(), strict=True):
        np.testing.assert_allclose(found[name], values.mean(axis=0))

"""Files that differ in the order of their axes or labels, and files that each hold one snapshot."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk
from dask_sketchy.storage.axes import Axes, align, conflicts

FIELD = xr.DataArray(
    np.random.default_rng(0).normal(size=(6, 5, 7)),
    {"time": xr.date_range("2001-01", periods=6, freq="MS"), "lat": np.linspace(-0.2, 0.2, 5), "lon": np.arange(7)},
    name="v",
)


def written(folder, arrays, kind="netcdf"):
    paths = [folder / f"part{number}" for number in range(len(arrays))]
    for path, array in zip(paths, arrays, strict=True):
        chunks = tuple(min(2, length) for length in array.shape)
        if kind == "zarr":
            array.to_dataset().to_zarr(path, encoding={"v": {"chunks": chunks}}, consolidated=False)
        elif kind == "classic":
            array.to_netcdf(path, format="NETCDF3_64BIT")
        else:
            array.to_netcdf(path, encoding={"v": {"chunksizes": chunks}})
    return paths


def axes_of(array):
    return Axes.of(sk.open_matrix(array).source)


@given(
    st.permutations(FIELD.dims), st.fixed_dictionaries({d: st.permutations(range(n)) for d, n in FIELD.sizes.items()})
)
def test_any_order_of_axes_and_labels_is_undone(dims, positions):
    field = FIELD.assign_coords(area=FIELD.lat * FIELD.lon)
    shuffled = field.isel(positions).transpose(*dims)
    alignment = align(axes_of(shuffled), axes_of(field))
    assert_array_equal(alignment.apply(shuffled.values), field)
    assert conflicts(alignment.apply_to_labels(axes_of(shuffled)), axes_of(field)) == []


def test_a_stacked_axis_is_aligned_by_its_levels():
    wanted, other = FIELD.stack(point=("lat", "lon")), FIELD.stack(point=("lon", "lat"))
    assert_array_equal(align(axes_of(other), axes_of(wanted)).apply(other.values), wanted)
    moved = FIELD.assign_coords(lon=FIELD.lon + 1).stack(point=("lat", "lon"))
    assert conflicts(axes_of(moved), axes_of(wanted)) == ["lon"]


@pytest.mark.parametrize("tick", ["ms", "D"])
def test_times_match_whichever_date_they_count_from(tick):
    times = np.datetime64("2001-01-01", "ns") + np.arange(6) * np.timedelta64(1001, tick)
    field = FIELD.assign_coords(time=times)
    assert_array_equal(align(axes_of(field[::-1]), axes_of(field)).positions[0], np.arange(6)[::-1])


@pytest.mark.parametrize("kind", ["netcdf", "classic", "zarr"])
@pytest.mark.parametrize("stack", [False, True])
def test_files_are_aligned_as_xarray_aligns_them(read, tmp_path, kind, stack):
    first, second, third = (FIELD[step] if stack else FIELD[2 * step : 2 * step + 2] for step in range(3))
    third = third.isel(lon=[3, 0, 6, 1, 5, 2, 4]).T
    parts = [first, second.isel(lat=slice(None, None, -1)), third]
    expected = xr.concat(parts, "time", join="left")
    paths = written(tmp_path, parts, kind)
    assert_array_equal(read(paths, stack=stack), expected.values.reshape(len(expected), -1))
    assert_array_equal(read(paths, rows="lon", stack=stack), expected.values.reshape(-1, 7).T)
    matrix = pickle.loads(pickle.dumps(sk.open_matrix(paths, stack=stack)))
    assert matrix.notes() == []
    found = sk.svd(matrix, 2).to_xarray()
    xr.testing.assert_equal(
        found.drop_vars(["U", "s", "Vt", "component", "value_errors", "vector_errors"]), expected.coords.to_dataset()
    )


def test_later_files_are_aligned_even_if_the_first_has_no_labels(read, tmp_path):
    paths = written(tmp_path, [FIELD[:2].drop_vars("lat"), FIELD[2:4], FIELD[4:, ::-1]])
    assert_array_equal(read(paths), FIELD.values.reshape(6, -1))


def test_labels_that_differ_by_rounding_are_the_same(read, tmp_path):
    rounded = FIELD[3:].assign_coords(lat=FIELD.lat.values.astype("f4") + np.float32(1e-9))
    assert_array_equal(read(written(tmp_path, [FIELD[:3], rounded])), FIELD.values.reshape(6, -1))


@pytest.mark.parametrize(
    ("change", "axis"),
    [
        (lambda a: a.assign_coords(lat=a.lat + 1), "lat"),
        (lambda a: a.assign_coords(lon=[5e6 + step + 1 for step in range(7)]), "lon"),
        (lambda a: a.isel(lon=slice(1, None)), "lon"),
        (lambda a: a.rename(lat="latitude"), "lat"),
    ],
    ids=["shifted", "one metre away", "shorter", "renamed"],
)
@pytest.mark.parametrize("stack", [False, True])
def test_another_grid_is_refused_with_its_axis(tmp_path, change, axis, stack):
    field = FIELD.assign_coords(lon=FIELD.lon + 5e6)
    with pytest.raises(ValueError, match=rf"(?i)part1.*axis '{axis}'|axis '{axis}'.*part1"):
        sk.open_matrix(written(tmp_path, [field, change(field)]), stack=stack)


def test_repeated_labels_in_another_order_are_refused():
    field = FIELD.assign_coords(lat=[1, 1, 2, 3, 4])
    assert align(axes_of(field), axes_of(field)).changes_nothing
    with pytest.raises(ValueError, match=r"'lat'.*twice"):
        align(axes_of(field[:, ::-1]), axes_of(field))


def test_another_coordinate_that_differs_is_noted(tmp_path):
    parts = [FIELD[3 * n : 3 * n + 3].assign_coords(area=FIELD.lat * FIELD.lon + n) for n in range(2)]
    (note,) = sk.open_matrix(written(tmp_path, parts)).notes()
    assert "'area' differs" in note


def test_identity_follows_the_way_files_are_read(tmp_path):
    paths = written(tmp_path, [FIELD[0], FIELD[1]])
    identities = [sk.open_matrix(paths, stack=stack).source.identity() for stack in (False, True, True)]
    assert None not in identities and identities[0] != identities[1] == identities[2]


@pytest.mark.parametrize("shape", [(9,), (4, 3), (1, 4, 3)])
@pytest.mark.parametrize("count", [1, 4])
def test_files_with_no_labels_are_stacked_by_position(read, tmp_path, shape, count):
    values = np.random.default_rng(0).normal(size=(count, *shape))
    for number, step in enumerate(values):
        np.save(tmp_path / f"{number}.npy", step)
    assert_array_equal(read(tmp_path / "*.npy", stack=True), values.reshape(count, -1))


def test_stacked_chunks_are_read_in_place(read, tmp_path, values):
    for number in range(3):
        zarr.create_array(tmp_path / str(number), data=values + number, chunks=(23, 17))
    assert_array_equal(read(tmp_path / "*", stack=True, pieces=(1, 1)), values.ravel() + np.arange(3)[:, None])


def test_a_time_axis_of_length_one_labels_the_stack(tmp_path):
    result = sk.svd(sk.open_matrix(written(tmp_path, [FIELD[[step]] for step in range(6)]), stack=True), 2)
    assert_allclose(result.s, np.linalg.svd(FIELD.values.reshape(6, -1), compute_uv=False)[:2])
    assert_array_equal(result.to_xarray().U.file_time, FIELD.time)


def test_only_files_are_stacked(values):
    for source in (values, sk.open_matrix(values)):
        with pytest.raises(ValueError, match="stack=True joins files"):
            sk.open_matrix(source, stack=True)


def test_stacked_and_aligned_files_on_a_cluster(client, tmp_path):
    paths = written(tmp_path, [FIELD[0], FIELD[1, ::-1], FIELD[2].T])
    U, s, Vt = sk.svd(sk.open_matrix(paths, stack=True), 3)
    assert_allclose(U * s @ Vt, FIELD.values[:3].reshape(3, -1), atol=1e-9)


def test_convert_takes_stack(cli, tmp_path):
    assert cli("convert", *written(tmp_path, list(FIELD)), tmp_path / "all.zarr", "--stack")[0] == 0
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "all.zarr", consolidated=False)["data"], FIELD)


def test_the_commands_take_stack(cli, tmp_path):
    paths = written(tmp_path, list(FIELD))
    assert json.loads(cli("info", *paths, "--stack", "--json")[1])["matrix"]["shape"] == [6, 35]
    assert "--stack" in cli("info", *paths)[1]
    assert cli("plan", *paths, "--stack", "--rank", 7)[0] == 1 != cli("plan", *paths, "--rank", 7)[0]
    assert cli("svd", *paths, "--stack", "--rank", 2, "--out", tmp_path / "r.nc")[0] == 0
    assert_allclose(sk.load(tmp_path / "r.nc").s, np.linalg.svd(FIELD.values.reshape(6, -1), compute_uv=False)[:2])
    assert cli("report", tmp_path / "r.nc", "--components", 1, "--stack", "--source", *paths)[0] == 0
    assert "beside the approximation" in (tmp_path / "r.html").read_text()

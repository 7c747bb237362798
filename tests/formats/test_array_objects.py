import tracemalloc
from contextlib import ExitStack

import dask.array as da
import h5py
import hdf5plugin  # noqa: F401  (after netCDF4, h5py would find its Blosc plugin, and could not write with it)
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk


def hdf5_dataset(stack, path, values, reopen=False, **options):
    file = stack.enter_context(h5py.File(path, "w", **options))
    dataset = file.create_dataset("g/a", data=values, chunks=(5, 5), compression="gzip")
    if not reopen:
        return dataset
    file.close()
    return stack.enter_context(h5py.File(path))["g/a"]


def deleted_dataset(stack, path, values):
    dataset = hdf5_dataset(stack, path, values, reopen=True)
    path.unlink()
    return dataset


def zipped_array(stack, path, values, reopen):
    store = stack.enter_context(zarr.storage.ZipStore(path, mode="w"))
    array = zarr.create_array(store, name="a", data=values, chunks=(5, 5))
    if not reopen:
        return array
    store.close()
    return zarr.open_array(stack.enter_context(zarr.storage.ZipStore(path, mode="r")), path="a", mode="r")


def memory_map(stack, path, values):
    mapped = np.memmap(path, values.dtype, "w+", offset=24, shape=(40, 50))
    mapped[1:35:2, 3:26] = values.T
    return mapped[1:35:2, 3:26].T


def lazy_data_array(stack, path, values):
    xr.DataArray(values, name="v").to_netcdf(path, engine="netcdf4")
    return stack.enter_context(xr.open_dataarray(path, engine="netcdf4"))


def netcdf_variable(stack, path, values, **options):
    """Half of it is written after the file was last closed."""
    kind = {"format": options.pop("format", "NETCDF4")}
    with netCDF4.Dataset(path, "w", **kind) as file:
        file.createDimension("t", None), file.createDimension("x", values.shape[1])
        file.createVariable("v", "f8", ("t", "x"))[:10] = values[:10]
    variable = stack.enter_context(netCDF4.Dataset(path, "a", **options))["v"]
    variable[10 : len(values)] = values[10:]
    return variable


def data_array_being_written(stack, path, values):
    store = xr.backends.NetCDF4DataStore(netcdf_variable(stack, path, values).group())
    return xr.open_dataset(store).v


def appendable_data_array(stack, path, values):
    xr.DataArray(values, name="v").to_netcdf(path, engine="netcdf4")
    return stack.enter_context(xr.open_dataarray(path, engine="netcdf4", mode="a"))


MAKERS = {
    "netCDF-4 being written": netcdf_variable,
    "netCDF 3 being written": lambda *given: netcdf_variable(*given, format="NETCDF3_CLASSIC"),
    "netCDF-4 in memory": lambda *given: netcdf_variable(*given, diskless=True),
    "netCDF 3 in memory": lambda *given: netcdf_variable(*given, format="NETCDF3_CLASSIC", diskless=True),
    "netCDF dataset": lambda *given: netcdf_variable(*given).group(),
    "xarray being written": data_array_being_written,
    "xarray open for appending": appendable_data_array,
    "big-endian zarr in memory": lambda _, path, values: zarr.create_array(
        {}, data=values.astype(">f8"), zarr_format=2
    ),
    "h5py": lambda *given: hdf5_dataset(*given, reopen=True),
    "h5py being written": hdf5_dataset,
    "h5py being written, latest format": lambda *given: hdf5_dataset(*given, libver="latest"),
    "h5py in memory": lambda *given: hdf5_dataset(*given, driver="core", backing_store=False),
    "h5py deleted": deleted_dataset,
    "zarr": lambda _, path, values: zarr.create_array(path, name="g/a", data=values, chunks=(5, 5)),
    "zarr v2": lambda _, path, values: zarr.create_array(path, data=values, chunks=(5, 5), zarr_format=2),
    "zarr in memory": lambda _, path, values: zarr.create_array({}, data=values, chunks=(5, 5)),
    "zarr zipped": lambda *given: zipped_array(*given, reopen=True),
    "zarr being zipped": lambda *given: zipped_array(*given, reopen=False),
    "memory map": memory_map,
    "dask": lambda _, path, values: da.from_array(values, (5, 5)),
    "xarray": lambda _, path, values: xr.Dataset({"v": (("a", "b"), values)}),
    "lazy xarray": lazy_data_array,
    "lists": lambda _, path, values: values.tolist(),
}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("scheduler", ["threads", "client"])
def test_every_kind_of_array_works_on_both_schedulers(request, tmp_path, values, kind, scheduler):
    if scheduler == "client":
        request.getfixturevalue("client")
    with ExitStack() as stack:
        U, s, Vt = sk.svd(MAKERS[kind](stack, tmp_path / "a", values), 17)
    assert_allclose(U * s @ Vt, values, atol=1e-9)


@pytest.mark.parametrize(
    "kind", ["h5py", "h5py being written", "netCDF 3 being written", "zarr", "zarr zipped", "memory map"]
)
def test_arrays_in_files_are_described_by_their_paths(tmp_path, values, kind):
    with ExitStack() as stack:
        matrix = sk.open_matrix(MAKERS[kind](stack, tmp_path / "a", values))
        assert matrix.name.startswith(str(tmp_path)) and matrix.source.identity()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f2", ">f8", "?"])
def test_npy(read, tmp_path, values, order, dtype):
    values = values.astype(dtype, order)
    np.save(tmp_path / "a.npy", values)
    assert_array_equal(read(tmp_path / "a.npy"), values)
    assert_array_equal(read(np.load(tmp_path / "a.npy", mmap_mode="r")[::-1]), values[::-1])


def test_changes_to_a_private_map_are_seen(read, tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    private = np.load(tmp_path / "a.npy", mmap_mode="c")
    private[0] = 0
    assert_array_equal(read(private), private)


def test_a_float16_map_is_never_copied_whole(tmp_path):
    mapped = np.memmap(tmp_path / "a", "f2", "w+", shape=(20_000, 2000))
    mapped[::50] = np.arange(2000)
    tracemalloc.start()
    try:
        sk.svd(mapped, 1, vectors="right", memory="60MB")
        assert tracemalloc.get_traced_memory()[1] < mapped.nbytes
    finally:
        tracemalloc.stop()


def test_a_data_array_keeps_its_labels_and_stays_lazy(tmp_path, values):
    times = np.arange(23).astype("M8[D]").astype("M8[ns]")
    coords = {"time": times, "x": list("abcdefghijklmnopq"), "depth": 3.5}
    xr.DataArray(values, coords, ("time", "x"), "v", {"units": "K"}).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as array:
        source = sk.open_matrix(array, rows="x").source
        assert not array.variable._in_memory
    time, x, depth = map(source.coordinates().get, coords)
    assert (source.dims, source.units, x.values[1], depth.values) == (("time", "x"), "K", "b", 3.5)
    assert_array_equal(xr.decode_cf(xr.Dataset({"t": ("time", time.values, time.attrs)})).t, times)


@pytest.mark.parametrize("kind", ["h5py", "NETCDF3_CLASSIC", "NETCDF4"])
def test_what_is_written_after_the_matrix_was_opened_is_seen(tmp_path, values, kind):
    with ExitStack() as stack:
        if kind == "h5py":
            array = stack.enter_context(h5py.File(tmp_path / "a", "w")).create_dataset("a", data=values)
        else:
            array = netcdf_variable(stack, tmp_path / "a", values, format=kind)
        matrix = sk.open_matrix(array)
        array[22, :3] = values[22, :3] = 9
        U, s, Vt = sk.svd(matrix, 17)
    assert_allclose(U * s @ Vt, values, atol=1e-9)


def test_a_netcdf_variable_being_written_is_decoded_and_labelled(read, tmp_path, values):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("t", 23), file.createDimension("x", 17)
        file.createVariable("x", str, "x")[:] = np.array(list("abcdefghijklmnopq"), object)
        variable = file.createGroup("g").createVariable("v", ">i2", ("t", "x"), endian="big", fill_value=-1)
        variable.scale_factor = 0.01
        variable[:] = np.ma.masked_less(values, -1)
        assert_allclose(read(variable), variable[:].filled(np.nan))
        matrix = sk.open_matrix(variable)
        assert matrix.source.coordinates()["x"].values[2] == "c"
    for closed in (variable, matrix):
        with pytest.raises(ValueError, match="closed"):
            read(closed)


def test_a_netcdf_variable_is_not_read_from_a_file_that_took_its_place(read, tmp_path, values):
    for name, array in (("a", values), ("b", -values)):
        xr.DataArray(array, name="v").to_netcdf(tmp_path / name)
    with netCDF4.Dataset(tmp_path / "a") as file:
        assert sk.open_matrix(file["v"]).source.identity() == sk.open_matrix(tmp_path / "a").source.identity()
        (tmp_path / "b").replace(tmp_path / "a")
        assert_array_equal(read(file["v"]), values)


@pytest.mark.parametrize("scheduler", ["threads", "client"])
@pytest.mark.parametrize("form", [np.ma.array, list, lambda array: [[row] for row in array]])
def test_masks_survive_in_lists_and_on_a_cluster(request, scheduler, form):
    if scheduler == "client":
        request.getfixturevalue("client")
    counts = np.ma.array(np.random.default_rng(0).integers(0, 9, (40, 5)).astype(">i4"))
    counts[3] = np.ma.masked
    U, s, Vt = sk.svd(form(counts), 5)
    assert_allclose(U * s @ Vt, counts.astype(float).filled(np.nan), atol=1e-9)


def test_masks_survive_in_a_variable_of_several_files(read, tmp_path, values):
    values[values > 1] = np.nan
    for number, part in enumerate(np.split(values, [9])):
        options = {"format": "NETCDF3_CLASSIC", "unlimited_dims": "t", "encoding": {"v": {"_FillValue": -99}}}
        xr.Dataset({"v": (("t", "x"), part)}).to_netcdf(tmp_path / f"{number}.nc", **options)
    with netCDF4.MFDataset(str(tmp_path / "*.nc")) as files:
        assert_array_equal(read(files["v"]), values)


@pytest.mark.parametrize(
    "opener", [xr.open_dataset, lambda path: xr.open_dataset(path, decode_cf=False), h5py.File, netCDF4.Dataset]
)
def test_bounds_flags_and_text_are_not_candidates(read, tmp_path, values, opener):
    variables = {
        "v": (("t", "x"), values, {"ancillary_variables": "flag"}),
        "flag": (("t", "x"), np.zeros(values.shape, "i1")),
        "edges": (("x", "side"), np.ones((17, 2))),
        "note": (("x", "side"), np.full((17, 2), "a")),
    }
    xr.Dataset(variables, {"x": ("x", np.arange(17), {"bounds": "edges"})}).to_netcdf(tmp_path / "a.nc")
    with opener(tmp_path / "a.nc") as group:
        assert_array_equal(read(group), values)


def test_a_stacked_data_array_keeps_its_levels_and_can_be_unstacked(values):
    coords = {"time": xr.date_range("2001", periods=3), "site": list("abcd"), "x": np.arange(17)}
    array = xr.DataArray(values[:12].reshape(3, 4, 17), coords)
    found = sk.svd(array.stack(case=("time", "site")).T, 12).to_xarray()
    rebuilt = (found.U * found.s).dot(found.Vt).set_index(case=["time", "site"]).unstack()
    xr.testing.assert_allclose(rebuilt.transpose(*array.dims), array)


def test_a_coordinate_that_cannot_be_stored_is_left_out(values):
    array = xr.DataArray(values, {"t": np.arange(23)}, ("t", "x")).groupby_bins("t", 4).mean()
    array = array.assign_coords(mixed=("x", np.array([1, *"abcdefghijklmnop"], object)))
    assert_allclose(sk.svd(array, 4).s, np.linalg.svd(array, compute_uv=False))


def test_an_undecoded_object_is_read_as_it_is_with_a_note(read, tmp_path, values):
    array = zarr.create_array(tmp_path / "a", data=values, attributes={"scale_factor": 2})
    assert_array_equal(read(array), values)
    assert "scale_factor" in sk.open_matrix(array).source.notes()[0]
    assert_array_equal(read(tmp_path / "a"), 2 * values)


def test_what_is_no_array(values):
    with pytest.raises(TypeError, match="is a dict"):
        sk.open_matrix({})
    with pytest.raises(ValueError, match="dataset='a'"):
        sk.open_matrix(values, "a")

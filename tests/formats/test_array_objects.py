import tracemalloc
from contextlib import ExitStack

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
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


MAKERS = {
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


@pytest.mark.parametrize("kind", ["h5py", "h5py being written", "zarr", "zarr zipped", "memory map"])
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


def test_an_undecoded_object_is_read_as_it_is_with_a_note(read, tmp_path, values):
    array = zarr.create_array(tmp_path / "a", data=values, attributes={"scale_factor": 2})
    assert_array_equal(read(array), values)
    assert "scale_factor" in sk.open_matrix(array).source.notes()[0]
    assert_array_equal(read(tmp_path / "a"), 2 * values)


@pytest.mark.parametrize("make", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_sparse_is_refused(values, make):
    with pytest.raises(TypeError, match="only dense arrays"):
        sk.open_matrix(make(values))


def test_what_is_no_array(values):
    with pytest.raises(TypeError, match="is a dict"):
        sk.open_matrix({})
    with pytest.raises(ValueError, match="dataset='a'"):
        sk.open_matrix(values, "a")

import gc
import shutil
import sys
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (after netCDF4, h5py would find its Blosc plugin, and could not write with it)
import netCDF4
import numpy as np
import pytest
import xarray as xr
from dense import decaying
from result_samples import assert_equal_results, field, streamed

import dask_sketchy as sk
from dask_sketchy.cli import main

SAMPLE = Path(__file__).parents[1] / "samples" / "result-v1.zarr"


@pytest.fixture(scope="module")
def result():
    return sk.svd(field(), 2, center=True, scale=True, weights=[[1], [2], [3]], seed=7)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "r.nc")
    return tmp_path / "r.nc"


def unusual_coordinates():
    coords = {
        "time": xr.date_range("2001-02-28", periods=8, calendar="360_day", use_cftime=True),
        "site": ("lon", ["", "a\0b", "東京", " "]),
        "wet": ("lon", [True, False, True, True]),
        "lag": ("lat", np.arange(3).astype("m8[h]")),
        "code": ("lat", np.array([0, 1, 65535], "u2")),
        "model": "ocean",
    }
    return sk.svd(field().assign_coords(coords), 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sk.svd(field(), 2, center=True, scale=True, weights=[[1], [2], [3]]),
        lambda: sk.svd(field().astype("complex64") * 1j, 1, center=True, vectors="right", seed=2**70),
        lambda: sk.svd(field().stack(point=("lat", "lon")) * (1 + 1j), 2, seed=2**63 - 1),
        unusual_coordinates,
        streamed,
    ],
    ids=["prepared", "complex-right", "stacked", "coordinates", "streamed"],
)
@pytest.mark.filterwarnings("error")
def test_a_netcdf_result_opens_here_and_in_xarray(tmp_path, make):
    result = make()
    result.save(tmp_path / "r.nc")
    assert_equal_results(sk.load(tmp_path / "r.nc"), result)
    opened = xr.load_dataset(tmp_path / "r.nc", auto_complex=True)
    xr.testing.assert_equal(opened.drop_vars("reads"), result.to_xarray())


def test_names_that_netcdf_would_refuse(tmp_path):
    coords = {"a/b": [1, 2, 3], "__string1": ["x", "y"], " é": ("a/b", np.ones(3, "f2"))}
    result = sk.svd(xr.DataArray(decaying((3, 2)), coords, ("a/b", "__string1")), 1)
    result.save(tmp_path / "r.NC4")
    assert (tmp_path / "r.NC4").is_file()
    xr.testing.assert_equal(sk.load(tmp_path / "r.NC4").to_xarray(), result.to_xarray())


def test_an_axis_of_real_and_imaginary_parts_stays_an_axis(tmp_path):
    result = sk.svd(xr.DataArray(decaying((3, 2)), dims=("t", "complex")), 1)
    result.save(tmp_path / "r.nc")
    assert_equal_results(sk.load(tmp_path / "r.nc"), result)


def test_the_content_tells_the_container(result, saved, tmp_path):
    assert_equal_results(sk.load(shutil.copy(saved, tmp_path / "renamed.zarr")), result)
    earlier = shutil.copytree(SAMPLE, tmp_path / "earlier.nc")
    assert_equal_results(sk.load(earlier), sk.load(SAMPLE))
    result.save(earlier, overwrite=True)
    assert earlier.is_file()
    assert_equal_results(sk.load(earlier), result)


def test_only_a_result_is_replaced_and_only_when_asked(saved, tmp_path):
    other = sk.svd(decaying((5, 4)), 1)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.save(saved)
    other.save(saved, overwrite=True)
    assert_equal_results(sk.load(saved), other)

    with netCDF4.Dataset(saved, "a") as file:
        file.createVariable("mine", "f4")
    field().to_netcdf(tmp_path / "data.nc")
    (tmp_path / "text.nc").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert len(before) == 3
    for path in before:
        with pytest.raises(FileExistsError, match="never replaced"):
            other.save(path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture
def failed_save(saved):
    """The earlier content of `saved`, after a full disk has stopped a save over it."""
    resource = pytest.importorskip("resource", reason="needs a limit on the size of files")
    large, before = sk.svd(decaying((20000, 4)), 3), saved.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, limits[1]))
    try:
        with pytest.raises(OSError, match="Nothing there has changed") as kept:  # as a notebook keeps its last error
            large.save(saved, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    yield before
    del kept
    gc.collect()  # netCDF closes the draft here, and not in the middle of another test


def test_a_full_disk_changes_nothing(saved, failed_save):
    assert (list(saved.parent.iterdir()), saved.read_bytes()) == ([saved], failed_save)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_full_disk_gets_the_space_of_the_draft_back(saved, failed_save):
    handles = [handle for handle in Path("/proc/self/fd").iterdir() if saved.parent in handle.resolve().parents]
    assert sum(handle.stat().st_size for handle in handles) == 0


@pytest.mark.parametrize("name", ["U", "site"])
def test_a_flipped_bit_is_refused(saved, name):
    with h5py.File(saved) as file:
        offset = file[name].id.get_chunk_info(0).byte_offset
    data = bytearray(saved.read_bytes())
    data[offset] ^= 1
    saved.write_bytes(data)
    with pytest.raises(sk.DataError, match=f"a chunk of {name} is corrupt"):
        sk.load(saved)


def test_a_truncated_result_or_other_data_is_refused(saved, tmp_path):
    saved.write_bytes(saved.read_bytes()[:-100])
    field().to_netcdf(tmp_path / "data.nc")
    for path in (saved, tmp_path / "data.nc"):
        with pytest.raises(sk.DataError, match="not a saved result, or it is damaged"):
            sk.load(path)


def test_a_missing_library_is_reported_before_the_source_is_opened(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert main(["svd", str(tmp_path / "absent.npy"), "--rank", "1", "--out", str(tmp_path / "r.nc")]) == 1
    assert "'formats' extra" in capsys.readouterr().err

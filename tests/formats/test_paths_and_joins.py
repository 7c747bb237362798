import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dask_sketchy as sk


@pytest.fixture
def parts(tmp_path, values):
    paths = [tmp_path / f"part{number}.npy" for number in (1, 2, 10)]
    for path, part in zip(paths, np.split(values, [1, 12]), strict=True):
        np.save(path, part)
    return paths


def test_patterns_and_a_shells_list_are_in_natural_order(read, tmp_path, parts, values):
    for source in (tmp_path / "part*.npy", parts, sorted(parts)):
        assert_array_equal(read(source), values)
        assert sk.open_matrix(source).source.notes() == []


def test_any_other_list_keeps_its_order(read, parts, values):
    assert_array_equal(read([parts[2], *parts[:2]]), np.roll(values, 11, axis=0))
    assert "order given" in sk.open_matrix([parts[2], *parts[:2]]).source.notes()[0]
    assert len(read([parts[1], parts[1]])) == 22


@pytest.mark.parametrize("rows", [0, 1])
def test_formats_chunks_and_types_may_differ(read, tmp_path, rows):
    values = np.arange(23.0 * 17).reshape(23, 17)
    zarr.create_array(tmp_path / "1", data=values[:7].astype("i2"), chunks=(3, 4))
    zarr.create_array(tmp_path / "2", data=values[7:11], chunks=(9, 7))
    with h5py.File(tmp_path / "3", "w") as file:
        file.create_dataset("a", data=values[11:20], chunks=(2, 5))
    scipy.io.savemat(tmp_path / "4.mat", {"a": values[20:]})
    assert_array_equal(read(tmp_path / "*", rows=rows), values.T if rows else values, strict=True)


def test_more_files_than_are_kept_open(read, tmp_path):
    values = np.arange(400.0).reshape(80, 5)
    for number, part in enumerate(np.split(values, 40)):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            file.create_dataset("a", data=part, chunks=(1, 2))
    assert_array_equal(read(tmp_path / "*.h5", pieces=(1, 3)), values)


def test_a_misfit_and_a_damaged_chunk_name_their_file(read, tmp_path, values):
    for name in "ab":
        zarr.create_array(tmp_path / f"{name}.zarr", data=values)
    (tmp_path / "b.zarr/c/0/0").write_bytes(b"nonsense")
    with pytest.raises(sk.DataError, match=r"b\.zarr"):
        read(tmp_path / "*.zarr")
    np.save(tmp_path / "c.npy", values.T)
    with pytest.raises(ValueError, match=r"c\.npy has shape \(17, 23\)"):
        sk.open_matrix(tmp_path / "*")


def write_year(path, year, x=(0.0, 1.0), units="K"):
    time = ("time", [0, 1], {"units": f"days since {year}-01-01"})
    variable = (("time", "x"), np.full((2, 2), float(year)), {"units": units})
    packing = {"dtype": "i2", "add_offset": float(year), "_FillValue": -1}
    xr.Dataset({"v": variable}, {"time": time, "x": list(x)}).to_netcdf(path / f"{year}.nc", encoding={"v": packing})


def test_each_file_is_decoded_by_its_own_attributes(read, tmp_path):
    for year in (2001, 2002):
        write_year(tmp_path, year)
    assert_array_equal(read(tmp_path / "*.nc")[:, 0], [2001, 2001, 2002, 2002])
    source = sk.open_matrix(tmp_path / "*.nc").source
    assert_array_equal(source.coordinates()["time"].values, [0, 1, 365, 366])
    before = source.identity()
    write_year(tmp_path, 2002, x=(1.0, 0.0))
    source = sk.open_matrix(tmp_path / "*.nc").source
    assert source.notes() == [] and source.identity() != before
    write_year(tmp_path, 2002, units="degC")
    with pytest.raises(ValueError, match="units 'degC'"):
        sk.open_matrix(tmp_path / "*.nc")


def test_awkward_names(read, tmp_path, values, monkeypatch):
    np.save(tmp_path / "é [1].npy", values)
    path = (tmp_path / "é [1].npy").rename(tmp_path / "é [1].zarr")
    monkeypatch.setenv("HOME", str(tmp_path))
    for source in ("~/é [1].zarr", "~/*.zarr", path.as_uri()):
        assert_array_equal(read(source), values)


@pytest.mark.parametrize("name", ["typo.zarr", "typo*.nc"])
def test_a_missing_file_creates_nothing(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="typo"):
        sk.open_matrix(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "empty file"),
        (pickle.dumps([1]), "pickle"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"\n<!DOCTYPE html>", "web page"),
        (b"1,2\n3,4\n", "none of the formats"),
        (b"\x93NUMPY\x01\x00\xff", "damaged"),
    ],
)
def test_other_files_are_refused_with_the_cause(tmp_path, content, complaint):
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(sk.DataError, match=rf"a\.h5.*{complaint}"):
        sk.open_matrix(tmp_path / "a.h5")


def test_npy_objects_are_never_unpickled_and_truncation_is_seen(tmp_path, parts):
    np.save(tmp_path / "o.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(TypeError, match=r"o\.npy holds pickled"):
        sk.open_matrix(tmp_path / "o.npy")
    parts[1].write_bytes(parts[1].read_bytes()[:-1])
    with pytest.raises(sk.DataError, match=r"part2\.npy.*truncated"):
        sk.open_matrix(parts)

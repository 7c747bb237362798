import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from dense import decaying
from hypothesis import given, settings
from hypothesis import strategies as st
from result_samples import assert_equal_results, field, streamed

import dask_sketchy as sk

SAMPLE = Path(__file__).parents[1] / "samples" / "result-v1.zarr"


@pytest.fixture(scope="module")
def result():
    return sk.svd(field(), 2, center=True, scale=True, weights=[[1], [2], [3]], seed=7)


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "saved.zarr")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "make",
    [
        lambda: sk.svd(field(), 2, center=True, scale=True, weights=[[1], [2], [3]]),
        lambda: sk.svd(field().astype("complex64") * 1j, 1, center=True, vectors="right", seed=2**70),
        lambda: sk.svd(sk.open_matrix(field(), rows=("lon", "lat")), 3, vectors="left"),
        lambda: sk.svd(np.zeros((1, 1)), 1),
        lambda: sk.sketchy_core_svd(decaying((60, 50)), 2, p=0.5),
        streamed,
    ],
    ids=["prepared", "complex-right", "left", "zero", "sketched", "streamed"],
)
@pytest.mark.filterwarnings("error")
def test_a_saved_result_opens_here_and_in_xarray(tmp_path, make):
    result = make()
    result.save(tmp_path / "r.zarr")
    assert_equal_results(sk.load(tmp_path / "r.zarr"), result)
    opened = xr.open_zarr(tmp_path / "r.zarr")
    xr.testing.assert_equal(opened.drop_vars("reads"), result.to_xarray())
    assert json.loads(opened.settings) == json.loads(json.dumps(result.settings))


def test_what_xarray_opens_can_be_written_as_netcdf(saved, tmp_path):
    opened = xr.open_zarr(saved).load()
    opened.drop_encoding().to_netcdf(tmp_path / "r.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "r.nc"), opened)


def test_long_vectors_are_saved_in_several_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_sketchy.results.lazy.CHUNK_ENTRIES", 16)
    result = sk.svd(decaying((50, 4)), 3)
    result.save(tmp_path / "r")
    assert zarr.open_array(tmp_path / "r" / "U", mode="r").nchunks > 4
    assert_equal_results(sk.load(tmp_path / "r"), result)


def test_format_version_1_still_opens():
    result, data = sk.load(SAMPLE), field()
    np.testing.assert_allclose(result.to_dask().compute().reshape(data.shape), data)
    xr.testing.assert_identical(result.to_xarray().drop_dims("component").lat, data.isel(time=0, drop=True).lat)
    np.testing.assert_array_equal(result.to_xarray().time, data.time)
    np.testing.assert_array_equal(result.to_xarray().site, data.site)
    assert (result.seed, result.method, result.error_is_exact, result.settings["scale"]) == (7, "exact", True, True)
    assert result.reads.chunks == result.reads.total_chunks == result.reads.map.sum()


AWKWARD = ["s", "u", "mean", "source_s", "a/b", "a_b", "A_b", "a b", "..", "", " ", "__x", "zarr.json", "é" * 300, "\n"]


@settings(max_examples=15)
@given(st.lists(st.sampled_from(AWKWARD) | st.text(max_size=4), min_size=4, max_size=4, unique=True))
def test_any_names_can_be_saved(tmp_path_factory, names):
    first, second, extra, scalar = names
    coords = {first: [1, 2, 3], second: [4, 5], extra: ([second], [6, 7]), scalar: 8}
    result = sk.svd(xr.DataArray(decaying((3, 2)), coords, (first, second)), 1, center=True)
    folder = tmp_path_factory.mktemp("names")
    result.save(folder / "r")
    assert_equal_results(sk.load(folder / "r"), result)
    found = xr.open_zarr(folder / "r")
    assert sorted(np.ravel(coord).tolist() for coord in found.coords.values()) == [[0], [1, 2, 3], [4, 5], [6, 7], [8]]
    assert [path.name for path in folder.iterdir()] == ["r"]
    result.to_xarray().to_netcdf(folder / "r.nc")


def test_names_change_only_where_they_must():
    found = sk.svd(xr.DataArray(decaying((3, 2)), dims=("component", "λ (nm), v1.2")), 1).to_xarray()
    assert (found.U.dims[0], found.Vt.dims[1]) == ("source_component", "λ (nm), v1.2")


def test_a_result_is_replaced_only_when_asked(saved):
    other, before = sk.svd(decaying((5, 4)), 1), contents(saved)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.save(saved)
    assert contents(saved) == before
    other.save(saved, overwrite=True)
    assert_equal_results(sk.load(saved), other)
    assert not (saved / "mean").exists()
    assert list(saved.parent.iterdir()) == [saved]


def test_nothing_but_a_result_is_replaced(result, saved, tmp_path):
    (tmp_path / "file").write_text("mine")
    zarr.create_array(tmp_path / "data.zarr", data=np.ones((2, 2)))
    xr.open_zarr(saved).assign(mine=1).drop_encoding().to_zarr(tmp_path / "built_on.zarr", consolidated=False)
    (saved / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for path in [tmp_path, *tmp_path.iterdir()]:
        with pytest.raises(FileExistsError, match="never replaced"):
            result.save(path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_changes_nothing(result, saved, tmp_path, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    before = contents(tmp_path)
    monkeypatch.setattr(zarr, "consolidate_metadata", fail)  # the last step
    for path in (saved, tmp_path / "new.zarr"):
        with pytest.raises(type(failure)):
            result.save(path, overwrite=True)
    assert contents(tmp_path) == before
    assert list(tmp_path.iterdir()) == [saved]


def test_an_unusable_path_is_named(result, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Cannot write .*absent"):
        result.save(tmp_path / "absent" / "r.zarr")
    with pytest.raises(FileNotFoundError, match="no saved result"):
        sk.load(tmp_path / "absent")
    for path in (tmp_path, __file__):
        with pytest.raises(sk.DataError, match="not a saved result"):
            sk.load(path)


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def edit(file, change):
    metadata = json.loads(file.read_text())
    change(metadata)
    file.write_text(json.dumps(metadata))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda r: flip_a_bit(r / "U/c/0/0"), "a chunk of U is corrupt"),
        (lambda r: (r / "s/c/0").write_bytes(b""), "a chunk of s is corrupt"),
        (lambda r: (r / "Vt/c/0/0/0").unlink(), "chunks of Vt are lost"),
        (lambda r: (r / "height/c").unlink(), "chunks of height are lost"),
        (lambda r: shutil.rmtree(r / "mean"), "metadata of mean"),
        (lambda r: (r / "U/zarr.json").write_text("{"), "metadata of U"),
        (lambda r: (r / "zarr.json").write_text("[]"), "zarr.json is damaged"),
        (lambda r: edit(r / "U/zarr.json", lambda m: m.update(shape=[7, 2])), r"U has shape \(7, 2\)"),
        (lambda r: edit(r / "zarr.json", lambda m: m["attributes"].pop("norm")), "'norm' is missing"),
        (lambda r: edit(r / "zarr.json", lambda m: m["attributes"].update(format_version=3)), "version 3.*upgrade"),
    ],
)
def test_damage_is_refused(saved, damage, message):
    damage(saved)
    with pytest.raises(sk.DataError, match=message):
        sk.load(saved)


@pytest.mark.parametrize("name", ["r.h5", "r.HDR"])
def test_the_name_of_another_format_warns_and_still_saves(tmp_path, name):
    result = sk.svd(np.eye(4), 2)
    with pytest.warns(sk.SketchyWarning, match="will be a Zarr store, and not a .h"):
        result.save(tmp_path / name)
    np.testing.assert_array_equal(sk.load(tmp_path / name).s, result.s)

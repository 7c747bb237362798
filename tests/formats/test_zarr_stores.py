import json
import shutil

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("version", [2, 3])
def test_a_group_needs_a_name_only_where_several_arrays_are_plausible(read, tmp_path, values, version):
    group = zarr.create_group(tmp_path / "g", zarr_format=version)
    group.create_array("deep/a", data=values)
    group.create_array("vector", data=values[0])
    assert_array_equal(read(tmp_path / "g"), values)
    group.create_array("b", data=values.T)
    with pytest.raises(ValueError, match=r"b \(17 × 23\), deep/a \(23 × 17\)"):
        sk.open_matrix(tmp_path / "g")
    with pytest.raises(ValueError, match=r"no dataset 'c'.*deep/a.*vector"):
        sk.open_matrix(tmp_path / "g", "c")
    assert_array_equal(read(tmp_path / "g", "/deep/a"), values)


@pytest.mark.parametrize("inside", [".", "a.zarr"])
@pytest.mark.parametrize("shards", [None, (12, 8)])
def test_zipped(read, tmp_path, values, inside, shards):
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(6, 4), shards=shards)
    path = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a.zarr" if inside == "." else tmp_path, inside)
    assert_array_equal(read(path), values)
    assert sk.open_matrix(path).source.notes() == []


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_zipped_by_zarr_python(read, tmp_path, values):
    with zarr.storage.ZipStore(tmp_path / "a", mode="w") as store:
        zarr.create_array(store, name="x", data=-values, chunks=(6, 4), shards=(12, 8))[...] = values
    assert_array_equal(read(tmp_path / "a"), values)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-50])
    with pytest.raises(sk.DataError, match="truncated"):
        sk.open_matrix(tmp_path / "a")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_full_resolution_and_keeps_its_zeros(read, tmp_path, version):
    image = np.arange(24, dtype="u2").reshape(2, 3, 4)
    scales = {"multiscales": [{"axes": [{"name": n} for n in "zyx"], "datasets": [{"path": "full"}, {"path": "1"}]}]}
    group = zarr.create_group(
        tmp_path / "o", zarr_format=version, attributes={"ome": scales} if version == 3 else scales
    )
    named = {"_ARRAY_DIMENSIONS": list("zyx")} if version == 2 else {}
    group.create_array("full", data=image, fill_value=0, attributes=named)
    group.create_array("1", data=image[:, ::2, ::2].copy())
    group.create_array("labels/cells/0", data=image)
    assert_array_equal(read(tmp_path / "o", rows=("z", "y")), image.reshape(6, 4), strict=True)
    assert_array_equal(read(tmp_path / "o/full"), image.reshape(2, 12), strict=True)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -9999.0}, {"dtype": "i2", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32768}],
)
def test_stores_written_by_xarray(read, tmp_path, values, version, encoding):
    values[2, 3] = np.nan
    times = np.arange(23).astype("M8[D]").astype("M8[ns]")
    coords = {"t": times, "site": ("x", np.array(list("abcdefghijklmnopé"), object)), "area": (("t", "x"), values)}
    data = xr.Dataset({"v": (("t", "x"), values, {"units": "K"})}, coords)
    data.to_zarr(tmp_path / "x", zarr_format=version, encoding={"v": encoding}, consolidated=False)
    expected = xr.open_zarr(tmp_path / "x", consolidated=False, decode_times=False)
    for path in (tmp_path / "x", tmp_path / "x/v"):
        assert_allclose(read(path, rows="x"), expected.v.T, rtol=1e-12)
        source = sk.open_matrix(path).source
        assert (source.dims, source.units) == (("t", "x"), "K")
        coordinates = source.coordinates()
        assert set(coordinates) == {"t", "site", "area"}
        assert_array_equal(coordinates["t"].values, expected.t.values, strict=True)
        assert coordinates["t"].attrs["units"] == expected.t.units
        assert coordinates["site"].values.tolist() == expected.site.values.tolist()


def test_stale_consolidated_metadata_is_ignored(tmp_path, values):
    zarr.create_group(tmp_path / "g", zarr_format=2).create_array("a", data=values)
    zarr.consolidate_metadata(tmp_path / "g")
    zarr.open_array(tmp_path / "g/a").append(values)
    assert sk.open_matrix(tmp_path / "g").shape == (46, 17)


@pytest.mark.parametrize("options", [{}, {"zarr_format": 2}, {"shards": (12, 8)}])
def test_unwritten_chunks_are_counted(tmp_path, values, options):
    array = zarr.create_array(tmp_path / "a", shape=values.shape, dtype="f8", chunks=(6, 4), fill_value=7, **options)
    array[:6] = values[:6]
    (tmp_path / "a/.DS_Store").touch()
    (note,) = sk.open_matrix(tmp_path / "a").source.notes()
    assert note.startswith("15 of the 20 chunks") and "(7.0)" in note
    array[...] = values
    assert sk.open_matrix(tmp_path / "a").source.notes() == []


def test_counting_does_not_visit_every_chunk(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(10**5, 10**6), dtype="f4", chunks=(10, 10))[0, 0] = 1
    assert sk.open_matrix(tmp_path / "a").source.notes()[0].startswith("999,999,999 of the 1,000,000,000")


def test_identity_follows_a_single_chunk(tmp_path, values):
    array = zarr.create_array(tmp_path / "a", data=values, chunks=(6, 4))
    before = sk.open_matrix(tmp_path / "a").source.identity()
    assert before == sk.open_matrix(tmp_path / "a").source.identity()
    array[9, 9] = 0
    assert sk.open_matrix(tmp_path / "a").source.identity() not in (before, None)


@pytest.mark.parametrize("codecs", [{"compressor": {"id": "pickle"}}, {"filters": [{"id": "pickle"}]}])
def test_the_pickle_codec_is_never_run(tmp_path, values, codecs, monkeypatch):
    data = xr.Dataset({"v": (("t", "x"), values)}, {"t": np.arange(23.0)})
    data.to_zarr(tmp_path / "g", zarr_format=2, consolidated=False)
    monkeypatch.setattr(numcodecs.Pickle, "decode", lambda *_: pytest.fail("unpickled"))
    edit(tmp_path / "g/t/.zarray", **codecs)
    with pytest.warns(sk.SketchyWarning, match="'t'.*pickle"):
        assert sk.open_matrix(tmp_path / "g").source.coordinates() == {}
    edit(tmp_path / "g/v/.zarray", **codecs)
    with pytest.raises(sk.DataError, match="g:v is encoded with pickle"):
        sk.open_matrix(tmp_path / "g")


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"shape": [10**15, 10**15]}, "limit"),
        ({"shape": [10**6, 10**6], "chunks": [1, 1]}, "limit"),
        ({"chunks": [10**6, 10**6]}, "bytes in one chunk"),
        ({"chunks": [0, 4]}, "damaged"),
        ({"shape": [-1, 4]}, "damaged"),
        ({"compressor": {"id": "unheard_of"}}, "unheard_of"),
        ({"dtype": "<U4", "fill_value": ""}, "not numeric"),
    ],
)
def test_bad_metadata_is_refused_by_name(tmp_path, values, changes, complaint):
    zarr.create_array(tmp_path / "a.zarr", data=values, zarr_format=2)
    edit(tmp_path / "a.zarr/.zarray", **changes)
    with pytest.raises((ValueError, TypeError), match=f"a.zarr.*{complaint}"):
        sk.open_matrix(tmp_path / "a.zarr")


def test_anndata_means_x(read, tmp_path, values):
    group = zarr.create_group(tmp_path / "g", attributes={"encoding-type": "anndata"})
    group.create_array("X", data=values)
    group.create_array("obsm/pca", data=values[:, :2].copy())
    assert_array_equal(read(tmp_path / "g"), values)

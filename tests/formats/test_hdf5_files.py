import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk


def write(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=values, **options)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": ">f4"},
        {"compression": "lzf"},
        {"compression": "szip"},
        {"scaleoffset": 3},
        {"shuffle": True, "fletcher32": True},
        {**hdf5plugin.LZ4()},
        {**hdf5plugin.Bitshuffle()},
        {**hdf5plugin.Blosc2()},
    ],
)
def test_layouts_and_filters(read, tmp_path, values, options):
    with h5py.File(write(tmp_path / "no extension", values, **options)) as file:
        assert_array_equal(read(tmp_path / "no extension"), file["a"][...])


def test_a_user_block_compact_storage_and_twelve_bit_integers(read, tmp_path):
    values = np.arange(-6, 6, dtype="i2").reshape(3, 4)
    compact, narrow = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5t.STD_I16LE.copy()
    compact.set_layout(h5py.h5d.COMPACT)
    narrow.set_precision(12)
    narrow.set_offset(2)
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2048) as file:
        file["contiguous"] = values
        file.create_dataset("compact", data=values, dcpl=compact)
        h5py.Dataset(h5py.h5d.create(file.id, b"narrow", narrow, h5py.h5s.create_simple((3, 4))))[...] = values
        file.create_dataset("unwritten", (3, 4), "i2", fillvalue=5)
    for name in ("contiguous", "compact", "narrow"):
        assert_array_equal(read(tmp_path / "a.h5", name), values)
    assert_array_equal(read(tmp_path / "a.h5", "unwritten"), 5)
    assert "never written" in sk.open_matrix(tmp_path / "a.h5", "unwritten").source.notes()[0]


def test_unwritten_chunks_are_counted(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**5, 10**4), "f4", chunks=(10, 10))[:20, 0] = 1
    assert sk.open_matrix(tmp_path / "a.h5").source.notes()[0].startswith("9,999,998 of the 10,000,000 chunks")


def test_virtual_sources_are_followed_watched_and_counted(read, tmp_path, values):
    layout = h5py.VirtualLayout((2, *values.shape), "f8")
    for i in range(2):
        write(tmp_path / f"{i}.h5", values + i, chunks=(5, 6))
        layout[i] = h5py.VirtualSource(f"{i}.h5", "a", values.shape)
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file.create_virtual_dataset("v", layout, fillvalue=-1)
    assert_array_equal(read(tmp_path / "v.h5", rows=(0, 1)), np.vstack([values, values + 1]))
    source = sk.open_matrix(tmp_path / "v.h5").source
    before = source.identity()
    assert (source.chunks, source.notes()) == ((1, 5, 6), [])
    (tmp_path / "1.h5").unlink()
    assert source.identity() != before
    assert source.notes()[0].startswith("1 of the 2 sources") and "1.h5" in source.notes()[0]


def test_links(read, tmp_path, values):
    write(tmp_path / "data.h5", values)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("data.h5", "/a")
        file["entry/loop"] = h5py.SoftLink("/")
        file["lost"] = h5py.ExternalLink("gone.h5", "/a")
    with pytest.warns(sk.SketchyWarning, match=r"entry/data is taken as the matrix, but lost.*gone\.h5"):
        assert_array_equal(read(tmp_path / "master.h5"), values)
    with pytest.raises(sk.DataError, match=r"gone\.h5"):
        sk.open_matrix(tmp_path / "master.h5", "lost")


def test_h5ad_means_x(read, tmp_path, values):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file["X"], file["obsm/pca"] = values, values[:, :2]
    assert_array_equal(read(tmp_path / "a.h5ad"), values)


def test_a_truncated_file_is_named(tmp_path, values):
    path = write(tmp_path / "a.h5", values)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(sk.DataError, match=r"a\.h5.*truncated"):
        sk.open_matrix(path)


def test_an_unknown_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (4, 4), "f4", compression=311, allow_unknown_filter=True)
    with pytest.raises(sk.DataError, match="filter 311"):
        sk.open_matrix(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("shape", "chunks"), [((2**40, 2**20), (64, 64)), ((10**6, 10**6), (1, 1)), ((10**9, 10**9), None)]
)
def test_absurd_shapes_are_refused(tmp_path, shape, chunks):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", shape, "u1", chunks=chunks)
    with pytest.raises(ValueError, match=r"a\.h5.*limit"):
        sk.open_matrix(tmp_path / "a.h5")


def test_a_file_that_this_process_opened_without_locks(read, tmp_path, values):
    with h5py.File(write(tmp_path / "a.h5", values, chunks=(5, 5)), locking=False):
        assert_array_equal(read(tmp_path / "a.h5"), values)


def test_a_file_left_open_for_writing_names_h5clear(tmp_path):
    crash = "import h5py, os, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f.flush(); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash, tmp_path / "a.h5"], check=True)
    with pytest.raises(sk.DataError, match=r"a\.h5 is marked as open for writing.*h5clear"):
        sk.open_matrix(tmp_path / "a.h5")


def test_workers_load_filters_and_find_a_relative_path(client, tmp_path, values, monkeypatch):
    write(tmp_path / "é b.h5", values, chunks=(5, 5), **hdf5plugin.LZ4())
    monkeypatch.chdir(tmp_path)
    assert_allclose(sk.svd("é b.h5", 3).s, np.linalg.svd(values, compute_uv=False)[:3])
    source = sk.open_matrix("é b.h5").source
    assert client.submit(type(source).identity, source).result() == source.identity()

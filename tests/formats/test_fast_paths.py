"""Direct decoding returns exactly what zarr-python and h5py do, and never trusts a damaged chunk."""

import zlib

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, TransposeCodec, ZstdCodec
from zarr.codecs.numcodecs import BZ2

import dask_sketchy as sk
from dask_sketchy.storage.formats import hdf5_source

DTYPES = ["?", "u1", "<i2", ">i2", ">u4", "<i8", "<f2", "<f4", ">f4", "<f8", ">f8", "<c8", ">c16"]
V2_COMPRESSORS = [numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.GZip(), numcodecs.Zlib(), numcodecs.LZ4(), None]


@st.composite
def cases(draw):
    """Values, their chunks, the part that gets written, and how to read it back."""
    shape = tuple(draw(st.lists(st.integers(1, 7), min_size=2, max_size=3)))
    chunks = tuple(draw(st.integers(1 + (length > 3), length)) for length in shape)
    dtype, rng = np.dtype(draw(st.sampled_from(DTYPES))), np.random.default_rng(draw(st.integers(0, 99)))
    values = rng.integers(0, 2 if dtype.kind == "b" else 200, shape) * (1 + 2j if dtype.kind == "c" else 1)
    written = draw(st.sampled_from([np.s_[...], np.s_[: shape[0] // 2 + 1]]))
    rows = tuple(draw(st.permutations(range(len(shape))))[: draw(st.integers(1, len(shape) - 1))])
    return values.astype(dtype), chunks, written, {"rows": rows, "pieces": draw(st.sampled_from([(1, 1), (99, 99)]))}


def assert_same(found, array, rows):
    expected = np.moveaxis(array, rows, range(len(rows))).reshape(found.shape)
    np.testing.assert_array_equal(found, expected.astype(expected.dtype.newbyteorder("=")), strict=True)


def is_direct(path):
    return sk.open_matrix(path).source.stored.encoding is not None


@given(cases(), st.data())
def test_zarr_v3_equals_zarr_python(read, tmp_path_factory, case, data):
    values, chunks, written, how = case
    path = tmp_path_factory.mktemp("v3") / "a"
    compressor = data.draw(
        st.sampled_from([[], [ZstdCodec()], [ZstdCodec(checksum=True)], [GzipCodec()], [BloscCodec()]])
    )
    shards = {
        "shape": tuple(2 * chunk for chunk in chunks),
        "index_location": data.draw(st.sampled_from(["start", "end"])),
    }
    array = zarr.create_array(
        path,
        shape=values.shape,
        dtype=values.dtype.newbyteorder("="),
        chunks=chunks,
        shards=data.draw(st.sampled_from([None, shards])),
        filters=[TransposeCodec(order=data.draw(st.permutations(range(values.ndim))))],
        serializer=BytesCodec(endian="big" if values.dtype.byteorder == ">" else "little"),
        compressors=compressor + data.draw(st.sampled_from([[], [Crc32cCodec()]])),
        chunk_key_encoding={
            "name": data.draw(st.sampled_from(["default", "v2"])),
            "separator": data.draw(st.sampled_from("./")),
        },
        fill_value=1,
    )
    array[written] = values[written]
    assert is_direct(path)
    assert_same(read(path, **how), array[...], how["rows"])


@given(cases(), st.sampled_from(V2_COMPRESSORS), st.sampled_from("CF"), st.sampled_from("./"), st.booleans())
def test_zarr_v2_equals_zarr_python(read, tmp_path_factory, case, compressor, order, separator, shuffle):
    values, chunks, written, how = case
    path = tmp_path_factory.mktemp("v2") / "a"
    array = zarr.create_array(
        path,
        shape=values.shape,
        dtype=values.dtype,
        chunks=chunks,
        zarr_format=2,
        order=order,
        filters=[numcodecs.Shuffle(values.itemsize)] if shuffle else None,
        compressors=compressor,
        chunk_key_encoding={"name": "v2", "separator": separator},
        fill_value=None if shuffle else 1,
    )
    array[written] = values[written]
    assert is_direct(path)
    assert_same(read(path, **how), array[...], how["rows"])


HDF5_FILTERS = [
    {},
    {"compression": "gzip"},
    {"compression": "gzip", "shuffle": True},
    {"compression": "gzip", "shuffle": True, "fletcher32": True},
    {**hdf5plugin.Zstd(), "shuffle": True},
    {**hdf5plugin.Blosc()},  # it leaves chunks that would grow as they are
]


@settings(max_examples=100)
@given(cases(), st.sampled_from(HDF5_FILTERS), st.sampled_from([0, 512]))
def test_hdf5_equals_h5py(read, tmp_path_factory, case, filters, user_block):
    values, chunks, written, how = case
    path = tmp_path_factory.mktemp("hdf5") / "a.h5"
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file.create_dataset("a", values.shape, values.dtype, chunks=chunks, **filters)[written] = values[written]
    with pytest.MonkeyPatch.context() as patch, h5py.File(path) as file:
        patch.setattr(hdf5_source, "SMALLEST_DIRECT_CHUNK", 0)
        assert is_direct(path)
        assert_same(read(path, **how), file["a"][...], how["rows"])


@pytest.mark.parametrize("filters", HDF5_FILTERS)
def test_hdf5_chunks_of_a_real_size(read, tmp_path, filters):
    values = np.random.default_rng(0).integers(0, 9, (200, 150)).astype("f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=values, chunks=(64, 64), **filters)
    assert is_direct(tmp_path / "a.h5")
    assert_same(read(tmp_path / "a.h5"), values, (0,))


def inner_shards(chunks, codecs):
    return ShardingCodec(chunk_shape=chunks, codecs=codecs)


@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")
@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "compressors": numcodecs.BZ2()},
        {"zarr_format": 2, "order": "F", "filters": [numcodecs.AsType("f4", "f8")], "compressors": numcodecs.Blosc()},
        {"compressors": [GzipCodec(), ZstdCodec()]},
        {"compressors": [Crc32cCodec(), ZstdCodec()], "shards": (12, 8)},
        {"serializer": inner_shards((3, 2), [BytesCodec()]), "compressors": ZstdCodec()},
        {"serializer": inner_shards((6, 2), [inner_shards((3, 2), [BytesCodec()])]), "compressors": None},
    ],
)
def test_other_codecs_go_to_zarr_python(read, tmp_path, values, options):
    array = zarr.create_array(tmp_path / "a", shape=values.shape, dtype="f8", chunks=(6, 4), **options)
    array[:15] = values[:15]
    assert not is_direct(tmp_path / "a")
    assert_same(read(tmp_path / "a"), array[...], (0,))


def v2_filters(dtype):
    """Chains of filters that suit a type, and that only zarr-python decodes."""
    chains = [[numcodecs.Shuffle(1), numcodecs.Adler32()], [numcodecs.CRC32()], [numcodecs.Base64()]]
    if dtype.kind == "b":
        return [*chains, [numcodecs.PackBits()]]
    chains += [[numcodecs.Delta(dtype)], [numcodecs.AsType(">c16" if dtype.kind == "c" else ">f8", dtype)]]
    return chains + [[numcodecs.FixedScaleOffset(3, 2, dtype, ">f8")]] * (dtype.kind == "f")


@settings(max_examples=80)
@given(cases(), st.sampled_from("CF"), st.data())
def test_the_general_path_of_zarr_v2_equals_zarr_python(read, tmp_path_factory, case, order, data):
    values, chunks, written, how = case
    path = tmp_path_factory.mktemp("general") / "a"
    filters = data.draw(st.sampled_from([None, *v2_filters(values.dtype)]))
    compressor = data.draw(st.sampled_from([numcodecs.BZ2(), numcodecs.LZMA(), *(V2_COMPRESSORS if filters else ())]))
    codecs = {"zarr_format": 2, "order": order, "filters": filters, "compressors": compressor}
    array = zarr.create_array(path, shape=values.shape, dtype=values.dtype, chunks=chunks, fill_value=1, **codecs)
    array[written] = values[written]
    assert not is_direct(path)
    assert_same(read(path, **how), array[...], how["rows"])
    assert_same(read(array, **how), array[...], how["rows"])


@pytest.mark.filterwarnings("ignore:Numcodecs codecs", "ignore:Combining a `sharding_indexed`")
@given(cases(), st.data())
def test_the_general_path_of_zarr_v3_equals_zarr_python(read, tmp_path_factory, case, data):
    values, chunks, written, how = case
    path = tmp_path_factory.mktemp("general") / "a"
    as_bytes = BytesCodec(endian="big" if values.dtype.byteorder == ">" else "little")
    array = zarr.create_array(
        path,
        shape=values.shape,
        dtype=values.dtype,
        chunks=chunks,
        shards=data.draw(st.sampled_from([None, tuple(2 * chunk for chunk in chunks)])),
        filters=data.draw(st.sampled_from([[], [TransposeCodec(order=range(values.ndim)[::-1])]])),
        serializer=as_bytes,
        compressors=data.draw(st.sampled_from([[BZ2()], [GzipCodec(), BloscCodec()], [Crc32cCodec(), ZstdCodec()]])),
        fill_value=1,
    )
    array[written] = values[written]
    assert not is_direct(path)
    assert_same(read(path, **how), array[...], how["rows"])
    assert_same(read(array, **how), array[...], how["rows"])


def test_packed_big_endian_values_and_coordinates_on_the_general_path(read, tmp_path):
    stored, group = np.arange(12, dtype=">i2").reshape(3, 4), zarr.create_group(tmp_path / "g", zarr_format=2)
    for name, data, attributes in [("v", stored, {"scale_factor": 0.5}), ("x", stored[1], {})]:
        attributes["_ARRAY_DIMENSIONS"] = ["t", "x"][-data.ndim :]
        group.create_array(name, data=data, compressors=numcodecs.BZ2(), fill_value=1, attributes=attributes)
    np.testing.assert_array_equal(read(tmp_path / "g"), np.where(stored == 1, np.nan, stored / 2))
    assert sk.open_matrix(tmp_path / "g").source.coordinates()["x"].values.tolist() == [4, 5, 6, 7]


def test_zstd_in_several_frames(read, tmp_path, values):
    zarr.create_array(tmp_path / "a", data=values, chunks=values.shape, compressors=ZstdCodec())
    (tmp_path / "a/c/0/0").write_bytes(b"".join(numcodecs.Zstd().encode(row) for row in values))
    assert_same(read(tmp_path / "a"), values, (0,))


@pytest.mark.parametrize("compressor", [*V2_COMPRESSORS, numcodecs.BZ2()], ids=repr)
@pytest.mark.parametrize("damage", ["empty", "half", "last byte", "too few values", "too many values"])
def test_a_damaged_zarr_chunk_is_named(read, tmp_path, values, compressor, damage):
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 17), zarr_format=2, compressors=compressor)
    good, encode = (tmp_path / "a/1.0").read_bytes(), compressor.encode if compressor else np.ndarray.tobytes
    damaged = {
        "empty": b"",
        "half": good[: len(good) // 2],
        "last byte": good[:-1],
        "too few values": encode(values[:7]),
        "too many values": encode(values[:9]),
    }
    (tmp_path / "a/1.0").write_bytes(damaged[damage])
    with pytest.raises(sk.DataError, match=r"chunk \(1, 0\).*/a"):
        read(tmp_path / "a", pieces=(3, 1))


def test_truncated_blosc_is_caught_before_zarr_python_too(read, tmp_path, values):
    codecs = {"filters": [numcodecs.AsType("f4", "f8")], "compressors": numcodecs.Blosc()}
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 17), zarr_format=2, **codecs)
    (tmp_path / "a/1.0").write_bytes((tmp_path / "a/1.0").read_bytes()[:-9])
    with pytest.raises(sk.DataError, match=r"chunk \(1, 0\)"):
        read(tmp_path / "a")


@pytest.mark.parametrize(("shards", "position"), [(None, 9), ((24, 17), 9), ((24, 17), -9)])
def test_crc32c_catches_a_flipped_bit_in_a_chunk_or_an_index(read, tmp_path, values, shards, position):
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 17), shards=shards, compressors=Crc32cCodec())
    data = bytearray((tmp_path / "a/c/0/0").read_bytes())
    data[position] ^= 1
    (tmp_path / "a/c/0/0").write_bytes(data)
    with pytest.raises(sk.DataError, match="crc32c checksum does not match"):
        read(tmp_path / "a")


@pytest.mark.parametrize("index_location", ["start", "end"])
@pytest.mark.parametrize("kept", [0, 10, 2000])
def test_a_truncated_shard_is_named(read, tmp_path, values, index_location, kept):
    shards = {"shape": (24, 17), "index_location": index_location}
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 17), shards=shards, compressors=None)
    (tmp_path / "a/c/0/0").write_bytes((tmp_path / "a/c/0/0").read_bytes()[:kept])
    assert sk.open_matrix(tmp_path / "a").source.notes() == []
    with pytest.raises(sk.DataError, match="Cannot read chunk"):
        read(tmp_path / "a")


@pytest.mark.parametrize("chunk", [zlib.compress(bytes(32768))[:-3], zlib.compress(bytes(800)), b"nonsense"])
def test_a_damaged_hdf5_chunk_is_named(read, tmp_path, chunk):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=np.ones((128, 64)), chunks=(64, 64), compression="gzip")
        dataset.id.write_direct_chunk((64, 0), chunk)
    with pytest.raises(sk.DataError, match=r"chunk \(1, 0\).*a\.h5:a"):
        read(tmp_path / "a.h5")


def test_fletcher32_is_verified(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=np.ones((64, 64)), chunks=(64, 64), compression=1, fletcher32=True)
        _, good = dataset.id.read_direct_chunk((0, 0))
        dataset.id.write_direct_chunk((0, 0), good[:-1] + bytes([good[-1] ^ 1]))
    with pytest.raises(sk.DataError, match="fletcher32"):
        read(tmp_path / "a.h5")

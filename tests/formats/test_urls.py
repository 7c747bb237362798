import logging
import shutil
import threading
import traceback

import h5py
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk
from dask_sketchy.storage.formats import urls

SECRET = "hunter2hunter2"
NAMES = ["a.zarr", "sharded.zarr", "group", "a.zip", "a.h5", "flat.h5", "lzf.h5", "a.nc", "a b.npy"]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(urls, "WAITS", (0, 0, 0))


@pytest.fixture
def files(tmp_path, values):
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(6, 4))
    zarr.create_array(tmp_path / "sharded.zarr", data=values, chunks=(6, 4), shards=(12, 8))
    zarr.create_group(tmp_path / "group", zarr_format=2).create_array("inner/a", data=values)
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "sharded.zarr")
    for name, compression in [("a.h5", "gzip"), ("lzf.h5", "lzf"), ("flat.h5", None)]:
        with h5py.File(tmp_path / name, "w", userblock_size=512) as file:
            file.create_dataset("a", data=values, chunks=compression and (6, 4), compression=compression)
    xr.DataArray(values, name="v").to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    np.save(tmp_path / "a b.npy", values)
    return tmp_path


@pytest.fixture(scope="module")
def s3_server():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_server, files, monkeypatch):
    """The storage options of a stand-in for S3 that holds the files."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {
        "key": "test",
        "secret": SECRET,
        "endpoint_url": s3_server,
        "client_kwargs": {"region_name": "us-east-1"},
    }
    bucket = s3fs.S3FileSystem(**options)
    bucket.call_s3("create_bucket", Bucket="bucket")
    bucket.pipe({f"bucket/{p.relative_to(files)}": p.read_bytes() for p in files.rglob("*") if p.is_file()})
    return options


@pytest.mark.parametrize("ranges", [True, False])
def test_http(read, web, files, values, ranges):
    web.ranges = ranges
    for name in NAMES:
        assert_array_equal(read(f"{web.url}/{name}"), values, name)
    assert_array_equal(read(f"{web.url}/*.h5"), np.vstack([values] * 3))
    assert_array_equal(read(zarr.open_array(f"{web.url}/a.zarr", mode="r")), values)
    with pytest.raises(FileNotFoundError, match="typo"):
        sk.open_matrix(f"{web.url}/typo.zarr")


@pytest.mark.parametrize("status", [403, 404])
def test_a_server_that_lists_no_folders(read, web, files, values, status):
    web.intercept = lambda request: status if (files / request.path[1:]).is_dir() else None
    assert_array_equal(read(f"{web.url}/group", "inner/a"), values)
    zarr.consolidate_metadata(files / "group")
    assert_array_equal(read(f"{web.url}/group"), values)


def test_s3(read, s3, values):
    for name in NAMES:
        assert_array_equal(read(f"s3://bucket/{name}", storage_options=s3), values, name)
    assert_array_equal(read("s3://bucket/*.zarr", storage_options=s3), np.vstack([values] * 2))
    with pytest.raises(FileNotFoundError):
        sk.open_matrix("s3://bucket/typo.zarr", storage_options=s3)
    source = sk.open_matrix("s3://bucket/a.zarr", storage_options=s3).source
    before = source.identity()
    assert before and source.notes() == []
    s3fs.S3FileSystem(**s3).rm_file("bucket/a.zarr/c/1/1")
    assert source.identity() != before and source.notes()[0].startswith("1 of the 20 chunks")


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_every_request_may_fail_before_it_passes(read, web, files, values, name):
    failed = set()

    def fail_once(request):
        asked = request.command, request.path, request.headers["Range"]
        return None if asked in failed else failed.add(asked) or 503

    web.intercept = fail_once
    assert_array_equal(read(f"{web.url}/{name}"), values)
    assert len(failed) > 20


@pytest.mark.parametrize(("status", "attempts"), [(500, 4), (403, 1)])
def test_a_failing_chunk_is_an_error_and_never_the_fill_value(read, web, files, status, attempts):
    web.intercept = lambda request: status if request.path.endswith("c/1/1") else None
    with pytest.raises(sk.DataError, match=rf"a\.zarr/c/1/1.*{status}"):
        read(f"{web.url}/a.zarr")
    assert web.requests.count("/a.zarr/c/1/1") == attempts


def test_values_in_other_hdf5_files_are_refused(web, files, values):
    layout = h5py.VirtualLayout(values.shape, "f8")
    layout[...] = h5py.VirtualSource("a.h5", "a", values.shape)
    with h5py.File(files / "master.h5", "w") as file:
        file["a"], file["linked"] = -values, h5py.ExternalLink("a.h5", "/a")
        file.create_virtual_dataset("virtual", layout)
    for name, complaint in [("linked", r"links to a\.h5"), ("virtual", "in other files")]:
        with pytest.raises(sk.DataError, match=complaint):
            sk.open_matrix(f"{web.url}/master.h5", name)


def test_an_absent_chunk_is_reported(web, files):
    (files / "a.zarr/c/1/1").unlink()
    with pytest.warns(sk.SketchyWarning, match="never written"):
        sk.svd(f"{web.url}/a.zarr", 2)


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_requests_overlap(read, web, files, values, name):
    matrix, together = sk.open_matrix(f"{web.url}/{name}"), threading.Barrier(4, timeout=10)

    def wait_for_others(request):
        start, _, stop = request.headers.get("Range", "bytes=0-0")[6:].partition("-")
        if "/c/" in request.path or 20 < int(stop) - int(start) < 300:  # one of the 20 chunks
            together.wait()

    web.intercept = wait_for_others
    assert_array_equal(read(matrix, pieces=(1, 1)), values)
    assert not together.broken


@pytest.mark.parametrize("where", ["password", "query", "options"])
@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_secrets_reach_the_server_and_nothing_else(web, files, values, caplog, where, name):
    url, options = {
        "password": (f"{web.url.replace('://', f'://me:{SECRET}@')}/{name}", None),
        "query": (f"{web.url}/{name}?token={SECRET}", None),
        "options": (f"{web.url}/{name}", {"headers": {"Authorization": f"Bearer {SECRET}"}}),
    }[where]
    caplog.set_level(logging.DEBUG)
    web.intercept = lambda request: None if SECRET in request.path or request.headers["Authorization"] else 401
    matrix = sk.open_matrix(url, storage_options=options)
    result = sk.svd(matrix, 2)
    assert_allclose(result.s, np.linalg.svd(values, compute_uv=False)[:2])
    result.save(files / "result")
    web.intercept = lambda request: 500
    with pytest.raises(sk.DataError, match=name) as caught:
        sk.svd(matrix, 2)
    saved = "".join(path.read_text() for path in (files / "result").rglob("*.json"))
    shown = [
        saved,
        repr(matrix),
        repr(vars(matrix.source.stored)),
        caplog.text,
        *traceback.format_exception(caught.value),
    ]
    assert not [text for text in shown if SECRET in text]


def test_on_a_cluster(client, web, files, values):
    for name in ("sharded.zarr", "a.h5"):
        assert_allclose(sk.svd(f"{web.url}/{name}", 2).s, np.linalg.svd(values, compute_uv=False)[:2])


def test_storage_options_on_the_command_line(cli, s3, tmp_path):
    (tmp_path / "keys.json").write_text(f'{{"key": "test", "secret": "{SECRET}"}}')
    options = ["--storage-option", f"@{tmp_path}/keys.json", "--storage-option", f"endpoint_url={s3['endpoint_url']}"]
    status, out, _ = cli("info", "s3://bucket/a.zarr", *options)
    assert status == 0 and "23 × 17" in out
    status, _, err = cli("info", "s3://bucket/a.zarr", "--storage-option", SECRET)
    assert status == 1 and "KEY=VALUE" in err and SECRET not in err

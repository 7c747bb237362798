import io
import json
import logging
import shutil
import socket
import threading
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from file_servers import ftp_server, sftp_server
from kerchunk.hdf import SingleHdf5ToZarr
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
    with ftp_server(files, SECRET) as ftp:
        for url in (f"{web.url}/sharded.zarr", f"{web.url}/a.h5", f"{ftp.url}/a.h5", f"zip://::{web.url}/a.zip"):
            assert_allclose(sk.svd(url, 2).s, np.linalg.svd(values, compute_uv=False)[:2])


def test_storage_options_on_the_command_line(cli, s3, tmp_path):
    (tmp_path / "keys.json").write_text(f'{{"key": "test", "secret": "{SECRET}"}}')
    options = ["--storage-option", f"@{tmp_path}/keys.json", "--storage-option", f"endpoint_url={s3['endpoint_url']}"]
    status, out, _ = cli("info", "s3://bucket/a.zarr", *options)
    assert status == 0 and "23 × 17" in out
    status, _, err = cli("info", "s3://bucket/a.zarr", "--storage-option", SECRET)
    assert status == 1 and "KEY=VALUE" in err and SECRET not in err


def assert_all_read(read, values, url, options=None):
    """Every format, a pattern and a typo. `url` makes a URL of a name."""
    for name in NAMES:
        assert_array_equal(read(url(name), storage_options=options), values, name)
        assert sk.open_matrix(url(name), storage_options=options).source.notes() == []
    for pattern, count in [("*.h5", 3), ("gr*/*/a", 1), ("**/inner/a", 1)]:
        assert_array_equal(read(url(pattern), storage_options=options), np.vstack([values] * count))
    with pytest.raises(FileNotFoundError, match="typo"):
        sk.open_matrix(url("typo.zarr"), storage_options=options)


@pytest.fixture(params=["ftp", "sftp"])
def login(request, files):
    """The address of a server of the files, with a password in it, and its storage options."""
    with {"ftp": ftp_server, "sftp": sftp_server}[request.param](files, SECRET) as server:
        yield server


def test_ftp_and_sftp(read, login, files, values):
    assert_all_read(read, values, lambda name: f"{login.url}/{name}", login.options)
    (files / "a.zarr/c/1/1").unlink()
    with pytest.warns(sk.SketchyWarning, match="1 of the 20 chunks") as caught:
        result = sk.svd(sk.open_matrix(f"{login.url}/a.zarr", storage_options=login.options), 2)
    assert_allclose(result.s, np.linalg.svd(zarr.open_array(files / "a.zarr")[:], compute_uv=False)[:2])
    assert SECRET not in str(caught[0].message)


def test_a_lost_login_is_made_again(read, login, values):
    matrix = sk.open_matrix(f"{login.url}/a.zarr", storage_options=login.options)
    login.hang_up()
    assert_allclose(sk.svd(matrix, 2).s, np.linalg.svd(values, compute_uv=False)[:2])


def test_a_wrong_password_is_not_shown(login):
    with pytest.raises(sk.DataError, match=r"a\.zarr: .*Authentication") as caught:
        sk.open_matrix(login.url.replace(SECRET, SECRET * 2) + "/a.zarr", storage_options=login.options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_an_ftp_reply_is_no_unwritten_chunk(read, files, values, cache):
    with ftp_server(files, SECRET) as server:
        # The failure comes first, since a cache that has the chunk does not ask for it again.
        server.intercept = lambda path: path.endswith("c/1/1") and "550 Failed to open file."
        with pytest.raises(sk.DataError, match=r"c/1/1.*550"):
            read(f"{cache}{server.url}/a.zarr")
        replies = ["450 Busy."]
        server.intercept = lambda path: path.endswith("c/1/1") and replies and replies.pop()
        assert_array_equal(read(f"{cache}{server.url}/a.zarr"), values)
        assert not replies


def test_a_failed_ftp_listing_loses_no_file_of_a_pattern(read, files, values):
    shutil.copytree(files / "group", files / "group2")
    with ftp_server(files, SECRET) as server:
        replies = ["450 Busy."]
        server.intercept = lambda path: path.endswith("group2") and replies and replies.pop()
        assert_array_equal(read(f"{server.url}/group*/inner/a"), np.vstack([values] * 2))
        assert not replies


def test_an_ftp_server_that_lists_nothing(read, files, values):
    with ftp_server(files, SECRET, permissions="er") as server:
        for name in ("sharded.zarr", "a.h5"):
            assert_array_equal(read(f"{server.url}/{name}"), values)
            assert sk.open_matrix(f"{server.url}/{name}").source.notes() == []


def test_an_archive_on_ftp_and_sftp(read, login, values):
    options = {login.url.partition(":")[0]: login.options}
    assert_array_equal(read(f"zip://::{login.url}/a.zip", storage_options=options), values)


class Frugal(fsspec.AbstractFileSystem):
    """A file system that lists nothing, and notes whether two threads were ever in it at once."""

    protocol, inside, overlaps = "frugal", threading.Lock(), 0

    def _open(self, path, mode="rb", **options):
        if not self.inside.acquire(blocking=False):
            Frugal.overlaps += 1
            self.inside.acquire()
        try:
            time.sleep(0.001)
            return io.BytesIO(Path(path).read_bytes())
        except IsADirectoryError:
            raise FileNotFoundError(path) from None
        finally:
            self.inside.release()


def test_a_file_system_that_can_only_open_files(read, files, values):
    fsspec.register_implementation("frugal", Frugal, clobber=True)
    for name in ("sharded.zarr", "a.h5"):
        assert_array_equal(read(f"frugal://{files}/{name}"), values)
    (files / "a.zarr/c/1/1").unlink()
    with pytest.warns(sk.SketchyWarning, match="Some chunks"):
        sk.svd(f"frugal://{files}/a.zarr", 2)
    assert not Frugal.overlaps


@pytest.mark.parametrize("kind", ["tar", "zip", pytest.param("gztar", marks=pytest.mark.slow)])
def test_archives(read, files, values, tmp_path_factory, kind):
    packed = tmp_path_factory.mktemp("archive") / {"gztar": "all.tar.gz"}.get(kind, f"all.{kind}")
    shutil.make_archive(packed.with_name("all"), kind, files.parent, files.name)
    assert_all_read(read, values, lambda name: f"{kind[-3:]}://{files.name}/{name}::file://{packed}")


def test_an_envi_cube_in_a_remote_archive(read, web, tmp_path, values):
    header = "ENVI\nsamples = 17\nlines = 23\nbands = 1\ndata type = 5\nbyte order = 0\n"
    with zipfile.ZipFile(tmp_path / "cube.zip", "w") as archive:
        archive.writestr("c.hdr", header)
        archive.writestr("c.img", values.astype("<f8").tobytes())
    for name in ("c.hdr", "c.img"):
        assert_array_equal(read(f"zip://{name}::{web.url}/cube.zip", rows=0), values)


@pytest.mark.parametrize("status", [404, 503])
def test_an_archive_that_a_task_cannot_reach_is_not_an_empty_store(read, web, files, status):
    matrix = sk.open_matrix(f"zip://::{web.url}/a.zip")
    web.intercept = lambda request: status
    with pytest.raises(sk.DataError, match="Cannot read"):
        read(matrix)


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
@pytest.mark.parametrize("name", ["sharded.zarr", "a.h5"])
@pytest.mark.parametrize("failing", [2, *(pytest.param(number, marks=pytest.mark.slow) for number in (1, 3))])
def test_caches_over_a_server_that_fails_now_and_then(read, web, files, values, cache, name, failing):
    counts = Counter()

    def fail(request):
        counts[request.path] += 1
        return 503 if counts[request.path] in (failing, failing + 2) else None

    web.intercept = fail
    assert_array_equal(read(f"{cache}::{web.url}/{name}?token=1"), values)


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_an_archive_behind_a_cache(read, web, files, values, cache):
    statuses = [503, None, None, 503]
    web.intercept = lambda request: statuses.pop(0) if statuses else None
    assert_array_equal(read(f"zip://::{cache}::{web.url}/a.zip"), values)


def test_a_cache_spares_the_second_reading(read, web, files, values):
    for _ in range(2):
        web.requests.clear()
        assert_array_equal(
            read(f"simplecache::{web.url}/a.zarr", storage_options={"cache_storage": str(files / "c")}), values
        )
    assert not [path for path in web.requests if "/c/" in path]


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_download_that_broke_off_is_not_kept_in_a_cache(read, web, files, values, cache):
    whole, sent = (files / "a.zarr/c/1/1").read_bytes(), []

    def send_half(request):
        if request.path.endswith("c/1/1") and request.command == "GET" and len(sent) < 2:
            sent.append(request.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(whole) + whole[:9]))
            request.connection.shutdown(socket.SHUT_WR)
            request.wfile = io.BytesIO()

    web.intercept = send_half
    assert_array_equal(read(f"{cache}::{web.url}/a.zarr"), values)
    web.intercept = lambda request: 500 if "c/1/1" in request.path else None
    with pytest.raises(sk.DataError, match=r"c/1/1.*500"):
        read(f"{cache}::{web.url}/a.zarr?again")


def test_a_listed_chunk_that_vanishes_is_an_error(read, s3):
    matrix = sk.open_matrix("s3://bucket/a.zarr", storage_options=s3)
    assert matrix.source.notes() == []
    s3fs.S3FileSystem(**s3).rm_file("bucket/a.zarr/c/1/1")
    with pytest.raises(sk.DataError, match="c/1/1 was there when the run began"):
        read(matrix)


def test_a_cluster_reports_an_absent_chunk_to_its_client(client, web, files):
    (files / "a.zarr/c/1/1").unlink()
    with pytest.warns(sk.SketchyWarning, match="never written"):
        sk.svd(f"{web.url}/a.zarr", 2)


@pytest.mark.parametrize("version", [2, 3])
def test_a_bucket_that_may_not_be_listed(read, web, tmp_path, values, monkeypatch, version):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"key": "test", "secret": SECRET, "endpoint_url": web.url, "client_kwargs": {"region_name": "us-east-1"}}
    data = xr.Dataset({"v": (("t", "x"), values)}, {"t": np.arange(23)})
    with warnings.catch_warnings(action="ignore"):
        data.to_zarr(tmp_path / "bucket/g", zarr_format=version, encoding={"v": {"chunks": (12, 9)}})
    web.intercept = lambda request: None if (tmp_path / request.path[1:]).is_file() else 403
    for url, given in [("s3://bucket/g", options), (f"{web.url}/bucket/g", None)]:
        matrix = sk.open_matrix(url, storage_options=given)
        assert_array_equal(read(matrix), values)
        with warnings.catch_warnings(action="error"):
            assert (matrix.source.notes(), list(matrix.source.coordinates())) == ([], ["t"])
        with pytest.raises(sk.DataError, match=r"typo.*storage_options"):
            sk.open_matrix(f"{url}/typo", storage_options=given)
    (tmp_path / "bucket/g/v" / {2: "1.1", 3: "c/1/1"}[version]).unlink()
    with pytest.raises(sk.DataError, match="you may not list"):
        read("s3://bucket/g", storage_options=options)


def test_forbidden_attributes_are_not_taken_for_absent_ones(web, tmp_path, values):
    zarr.create_array(tmp_path / "a", data=values, zarr_format=2, attributes={"scale_factor": 2})
    web.intercept = lambda request: 403 if request.path.endswith(".zattrs") else None
    with pytest.raises(sk.DataError, match=r"\.zattrs.*403"):
        sk.open_matrix(f"{web.url}/a")


def test_a_failure_while_hdf5_reads_an_attribute_never_drops_it(read, web, tmp_path, values):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"], file["padding"] = values, np.zeros(2**15)
        file["a"].attrs["scale_factor"] = "2"  # text lies in a heap, at the end of this file
    assert_array_equal(read(f"{web.url}/a.h5", "a"), 2 * values)
    heap = f"bytes={(tmp_path / 'a.h5').read_bytes().index(b'GCOL')}-"
    web.intercept = lambda request: 500 if request.headers.get("Range", "").startswith(heap) else None
    with pytest.raises(sk.DataError, match="500"):
        sk.open_matrix(f"{web.url}/a.h5", "a")


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("maxshape", [(4, None, 6), (4, 4, None), (None, None, 6), (9, 9, 9)])
@pytest.mark.parametrize("written", [np.s_[...], np.s_[:, :2, :3], np.s_[2:, :2, :3]])
def test_hdf5_that_may_grow(read, web, tmp_path, libver, maxshape, written):
    with h5py.File(tmp_path / "a.h5", "w", libver=libver) as file:
        dataset = file.create_dataset("a", (4, 4, 6), "i4", chunks=(2, 2, 3), maxshape=maxshape, compression="gzip")
        dataset[written] = np.arange(1, 97).reshape(4, 4, 6)[written]
        expected = dataset[...].reshape(4, 24)
    assert_array_equal(read(f"{web.url}/a.h5"), expected)
    if libver == "earliest":
        assert sk.open_matrix(f"{web.url}/a.h5").source.stored._index()


def test_a_remote_virtual_dataset_of_no_known_length_is_not_passed_over_in_silence(web, tmp_path, values):
    layout, unlimited = h5py.VirtualLayout((23, 17), "f8", (None, 17)), np.s_[: h5py.h5s.UNLIMITED]
    layout[unlimited] = h5py.VirtualSource("frames.h5", "a", (23, 17), maxshape=(None, 17))[unlimited]
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["mask"] = values > 0
        file.create_virtual_dataset("frames", layout)
    with pytest.warns(sk.SketchyWarning, match="mask is taken as the matrix, but frames"):
        sk.open_matrix(f"{web.url}/master.h5")


def test_no_link_in_a_remote_file_leads_to_a_local_one(read, web, files, values):
    with h5py.File(files / "master.h5", "w") as file:
        file["a"], file["outer"] = -values, h5py.ExternalLink(files / "a.h5", "/")
        file["soft"], file["g/softer"] = h5py.SoftLink("/outer"), h5py.SoftLink("/soft/a")
    for name in ("outer/a", "soft/a", "g/softer"):
        assert_array_equal(read(files / "master.h5", name), values)
        with pytest.raises(sk.DataError, match=r"links to .*a\.h5"):
            sk.open_matrix(f"{web.url}/master.h5", name)
    with pytest.warns(sk.SketchyWarning, match="a is taken as the matrix"):
        assert_array_equal(read(f"{web.url}/master.h5"), -values)


@pytest.fixture
def references(tmp_path, values):
    """Writes kerchunk's references to a packed netCDF file at some address. Gives the file's values too."""
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -9999, "zlib": True, "chunksizes": (6, 4)}
    xr.DataArray(values, {"t": np.arange(23)}, ("t", "x"), "v").to_netcdf(tmp_path / "k.nc", encoding={"v": packing})

    def write(address):
        with (tmp_path / "k.nc").open("rb") as file:
            found = SingleHdf5ToZarr(file, f"{address}/k.nc", inline_threshold=0).translate()
        (tmp_path / "refs.json").write_text(json.dumps(found))
        return tmp_path / "refs.json", xr.load_dataarray(tmp_path / "k.nc")

    return write


def test_kerchunk_references(read, web, references, tmp_path):
    for address in (tmp_path, web.url):
        path, expected = references(address)
        for url, options in [("reference://", {"fo": str(path)}), (f"reference::{path}", None)]:
            assert_allclose(read(url, storage_options=options), expected)
            source = sk.open_matrix(url, storage_options=options).source
            assert (source.notes(), list(source.coordinates())) == ([], ["t"])
    assert_allclose(read(f"reference://v::{web.url}/refs.json"), expected)
    (tmp_path / "k.nc").unlink()
    with pytest.raises(sk.DataError, match=r"v/0\.0: .*k\.nc"):
        read(f"reference::{path}")


def test_remote_references_never_lead_to_a_local_file(read, web, references, tmp_path):
    _, expected = references(tmp_path)
    remote = f"{web.url}/refs.json"
    chains = [f"reference::simplecache::{remote}", f"simplecache::reference://v::{remote}"]
    for url, options in [("reference://", {"fo": remote}), *((chain, None) for chain in chains)]:
        with pytest.raises(sk.DataError, match="link to a local file"):
            read(url, storage_options=options)
    assert_allclose(read("reference://", storage_options={"fo": remote, "remote_protocol": "file"}), expected)

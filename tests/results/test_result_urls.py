"""Results at URLs: on an S3 server on the loopback address, and on file systems that have real folders."""

import pickle
import subprocess
import sys
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from dense import decaying
from result_samples import assert_equal_results, field

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.engine import archive
from dask_sketchy.results import store
from dask_sketchy.results.folders import UrlFolder

SECRET = "hunter2hunter2"


@pytest.fixture(scope="module")
def first():
    return sk.svd(field(), 2, center=True, seed=1)


@pytest.fixture(scope="module")
def second():
    return sk.svd(field() ** 2, 3, scale=True, seed=2)


@pytest.fixture(scope="module")
def s3_options():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "test", "secret": SECRET, "endpoint_url": endpoint, "client_kwargs": {"region_name": "us-east-1"}}
    fsspec.filesystem("s3", **options).call_s3("create_bucket", Bucket="results")
    yield options
    server.stop()


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, monkeypatch):
    """A URL with nothing at it, and a way to see what is there."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = request.getfixturevalue("s3_options") if request.param == "s3" else {}
    url = f"{request.param}://results/{uuid.uuid4().hex}/r.zarr"
    fs, path = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)
    return SimpleNamespace(
        url=url,
        options={"storage_options": options},
        files=lambda: {name.removeprefix(path): fs.cat_file(name) for name in fs.find(path)},
        put=lambda key, data: fs.pipe_file(path + key, data),
    )


on_s3 = pytest.mark.parametrize("place", [pytest.param("s3", marks=pytest.mark.slow)], indirect=True)


def test_a_result_is_saved_loaded_and_replaced(place, first, second):
    with pytest.raises(FileNotFoundError, match="no saved result"):
        sk.load(place.url, **place.options)
    first.save(place.url, **place.options)
    files, lazy = place.files(), sk.load(place.url, lazy=True, **place.options)
    np.testing.assert_array_equal(lazy.Vt, first.Vt)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second.save(place.url, **place.options)
    with pytest.raises(ValueError, match="read lazily from"):
        lazy.save(place.url, overwrite=True, **place.options)
    assert place.files() == files
    for result in (second, first):
        result.save(place.url, overwrite=True, **place.options)
        assert_equal_results(sk.load(place.url, **place.options), result)
        opened = xr.open_zarr(place.url, storage_options=place.options["storage_options"] or None)
        xr.testing.assert_equal(opened.drop_vars("reads"), result.to_xarray())
        with pytest.raises(sk.DataError, match="has been replaced"):
            lazy.Vt.compute()
    assert place.files().keys() == files.keys()
    assert not any(SECRET.encode() in data for data in files.values())


@pytest.mark.parametrize("key", ["", "/notes.txt", "/zarr.json", "/U/c/0/0", "beside a result"])
def test_nothing_but_a_result_is_replaced(place, first, key):
    if key == "beside a result":
        first.save(place.url, **place.options)
        key = "/notes.txt"
    place.put(key, b'{"attributes": {}}')
    files = place.files()
    with pytest.raises(FileExistsError, match="never replaced"):
        first.save(place.url, overwrite=True, **place.options)
    assert place.files() == files


class Killed(BaseException):
    pass


@pytest.mark.parametrize("place", ["memory"], indirect=True)
@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_a_whole_result_or_none(place, monkeypatch):
    old, new = (sk.svd(decaying((6, 4)) * n, n, center=n == 2) for n in (1, 2))
    new.save(place.url)
    old.save(place.url, overwrite=True)
    names, outcomes = {name.replace("c/", "").replace(".", "/") for name in place.files()}, []

    def dying(change):
        def wrapper(*arguments):
            nonlocal left
            if (left := left - 1) < 0:  # nothing changes after this, so nothing is cleared away either
                raise Killed
            return change(*arguments)

        return wrapper

    while "finished" not in outcomes:
        left = 2 * len(outcomes)
        with monkeypatch.context() as patch, suppress(Killed):
            patch.setattr(UrlFolder, "_change", dying(UrlFolder._change))
            new.save(place.url, overwrite=True)
        try:
            found = sk.load(place.url)
            assert_equal_results(found, {1: old, 2: new}[found.rank])
            outcomes.append("finished" if left >= 0 else {1: "old", 2: "new"}[found.rank])
        except FileNotFoundError:
            outcomes.append("none")
        old.save(place.url, overwrite=outcomes[-1] != "none")
        assert {name.replace("c/", "").replace(".", "/") for name in place.files()} == names
    assert list(dict.fromkeys(outcomes)) == ["old", "none", "new", "finished"]


def test_a_chunk_that_arrives_after_a_failure_does_not_block_a_retry(place, first):
    failing = da.from_array(first.Vt).map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ZeroDivisionError):
        replace(first, Vt=failing).save(place.url, **place.options)
    assert list(place.files()) == ["/.dask-sketchy-draft/claim.json"]
    place.put("/Vt/c/9/0/0", b"late")
    first.save(place.url, **place.options)
    assert_equal_results(sk.load(place.url, **place.options), first)
    assert b"late" not in place.files().values()


def test_a_later_run_stops_an_earlier_one(place, first, second):
    with store.saving(place.url, True, **place.options) as draft:
        second.save(place.url, **place.options)
        with pytest.raises(FileExistsError, match="Another run"):
            draft.save(first)
    assert_equal_results(sk.load(place.url, **place.options), second)


def test_only_the_scratch_place_of_a_run_with_a_checkpoint_outlives_a_failure(place, first):
    for resume in (None, "run"):
        assert not place.files()
        with suppress(Killed), store.saving(place.url, False, resume, **place.options) as draft:
            (scratch := draft.scratch).write("piece", np.arange(4, dtype="u1"))
            raise Killed
    assert scratch.folder is None and SECRET not in repr(scratch) + repr(archive.pack(scratch))
    with store.saving(place.url, False, "another run", **place.options) as draft:
        assert draft.scratch != scratch
    with store.saving(place.url, False, "run", **place.options) as draft:
        assert draft.scratch == scratch
        assert pickle.loads(pickle.dumps(draft.scratch)).read("piece", 1, 3) == b"\1\2"
        draft.save(first)
    assert not [name for name in place.files() if "draft" in name]


@pytest.mark.slow
def test_workers_write_where_they_can_and_this_process_writes_elsewhere(place, first, client):
    for Vt in (da.from_array(first.Vt, (-1, 4)), da.from_array(first.Vt, (-1, 4)).persist()):
        replace(first, Vt=Vt).save(place.url, overwrite=True, **place.options)
        assert_equal_results(sk.load(place.url, **place.options), first)


@on_s3
def test_workers_copy_a_result_from_one_url_to_another(place, first, client):
    first.save(place.url, **place.options)
    sk.load(place.url, lazy=True, **place.options).save(f"{place.url}.copy", **place.options)
    assert_equal_results(sk.load(f"{place.url}.copy", **place.options), first)


@on_s3
def test_a_killed_process_leaves_the_old_result_and_a_retry_takes_over(place, first, second):
    first.save(place.url, **place.options)
    script = (
        "import dataclasses, os, dask.array as da, numpy as np, dask_sketchy as sk\n"
        f"result = sk.load({place.url!r}, **{place.options!r})\n"
        "Vt = da.from_array(-result.Vt, (-1, 4)).map_blocks(lambda block: os._exit(9), meta=np.empty((0, 0)))\n"
        f"dataclasses.replace(result, U=-result.U, Vt=Vt).save({place.url!r}, overwrite=True, **{place.options!r})"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert "/U/0.0" in place.files()
    assert_equal_results(sk.load(place.url, **place.options), first)
    second.save(place.url, overwrite=True, **place.options)
    assert_equal_results(sk.load(place.url, **place.options), second)
    assert not [name for name in place.files() if "draft" in name or "mean" in name]


@on_s3
def test_a_missing_bucket_is_named(place, first):
    with pytest.raises(FileNotFoundError, match=r"Cannot write s3://absent/r\.zarr: its bucket"):
        first.save("s3://absent/r.zarr", **place.options)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["sftp", "ftp"])
def test_file_servers(tmp_path, first, second, protocol, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "formats")
    from file_servers import ftp_server, sftp_server

    with sftp_server(tmp_path, SECRET) if protocol == "sftp" else ftp_server(tmp_path, SECRET, "elradfmw") as server:
        url, options = f"{server.url}/r.zarr", {"storage_options": server.options}
        with store.saving(url, False, **options) as draft:
            draft.scratch.write("piece", b"work")
            assert SECRET not in repr(draft.scratch)
        assert not list(tmp_path.iterdir())
        for result in (first, second):
            result.save(url, overwrite=True, **options)
            assert_equal_results(sk.load(url, **options), result)
        with pytest.raises(FileExistsError) as refusal:
            first.save(url, **options)
    assert SECRET not in str(refusal.value)
    assert_equal_results(sk.load(tmp_path / "r.zarr"), second)
    second.save(tmp_path / "r.zarr", overwrite=True)  # which would be refused if anything had been left in it


def test_the_commands_read_and_write_urls(first):
    first.save(result := f"memory://{uuid.uuid4().hex}/r.zarr")
    out = result.replace("r.zarr", "data.zarr")
    assert main(["reconstruct", result, "--out", out]) == 0
    np.testing.assert_allclose(xr.open_zarr(out).data, field())
    assert main(["reconstruct", result, "--out", result, "--overwrite"]) == 1


@pytest.mark.slow
def test_a_command_sends_its_workers_a_result_that_they_cannot_see(first, cluster, tmp_path, capsys):
    first.save(result := f"memory://{uuid.uuid4().hex}/r.zarr")
    words = ["reconstruct", result, "--scheduler", cluster.scheduler_address, "--out"]
    assert main([*words, str(tmp_path / "data.zarr")]) == 0
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "data.zarr").data, field())
    assert main([*words, result.replace("r.zarr", "data.zarr")]) == 1
    assert "Some workers cannot see" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("url", "message"),
    [("memory://r.nc", "netCDF file cannot be written"), ("simplecache::memory://r", "can only be read")],
)
def test_a_url_that_cannot_be_written_is_refused(first, url, message):
    with pytest.raises(ValueError, match=message):
        first.save(url)

"""`out=` on real workers, and with faults. The matrices are synthetic."""

import json
import pickle
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from cluster_tools import assert_same, eventually, free_port, killer, own_cluster, synthetic, write_store
from distributed import Client

import dask_sketchy as sk
from dask_sketchy.cli import main

OPTIONS = {"rank": 4, "center": True, "memory": "30MB", "seed": 1}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its right vectors and its means are too long to be held in that memory. It has 40 chunks."""
    return write_store(tmp_path_factory.mktemp("data") / "wide.zarr", synthetic((24, 120_000)), (24, 3000))


@pytest.fixture(scope="module")
def undisturbed(wide, tmp_path_factory):
    assert "a band at a time" in sk.plan(wide, **OPTIONS, out="anywhere").reason
    sk.svd(wide, **OPTIONS, out=(out := tmp_path_factory.mktemp("threads") / "r.zarr"))
    return sk.load(out)


def assert_undisturbed(out, undisturbed, **options):
    assert_same(result := sk.load(out, **options), undisturbed)
    np.testing.assert_allclose(result.mean, undisturbed.mean, atol=1e-12)


def test_workers_write_the_factor_and_nothing_of_its_length_reaches_the_client(
    undisturbed, wide, client, tmp_path, monkeypatch
):
    sizes, fetch = [], Client._gather

    async def weighed(self, *arguments, **options):
        sizes.append(len(pickle.dumps(found := await fetch(self, *arguments, **options))))
        return found

    with monkeypatch.context() as patch:
        patch.setattr(Client, "_gather", weighed)
        sk.svd(wide, **OPTIONS, out=tmp_path / "r.zarr")
    assert 0 < max(sizes) < 120_000  # less than a byte for each column
    assert_undisturbed(tmp_path / "r.zarr", undisturbed)


def test_a_job_writes_by_bands(undisturbed, wide, cluster, tmp_path, capsys):
    where = ["--scheduler", cluster.scheduler_address, "--json"]
    main(["submit", str(wide), "--rank=4", "--center", "--memory=30MB", "--seed=1", f"--out={tmp_path}/r.zarr", *where])
    name = json.loads(capsys.readouterr().out)["job"]

    def ended():
        main(["status", name, *where])
        (job,) = json.loads(capsys.readouterr().out)["jobs"]
        return job["state"] not in ("waiting", "running") and job

    job = eventually(ended)
    assert job["error"] is None and job["result"]["reads"]["chunks"] == 80
    assert_undisturbed(tmp_path / "r.zarr", undisturbed)


@slow
def test_a_worker_killed_while_the_factor_is_written(undisturbed, wide, tmp_path):
    with own_cluster(2) as client:
        client.register_plugin(killer(tmp_path))
        for stage in ("long_factor", "merge_long_factor", "write"):
            (order := tmp_path / f"kill {stage}").touch()
            sk.svd(wide, **OPTIONS, out=tmp_path / "r.zarr", overwrite=True)
            assert not order.exists(), stage
            assert_undisturbed(tmp_path / "r.zarr", undisturbed)
            eventually(lambda: len(client.nthreads()) == 2)
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


KILLED = """
    import json, os, signal, sys
    import dask_sketchy as sk
    from dask_sketchy.engine import bands

    def die(*arguments):
        os.kill(os.getpid(), signal.SIGKILL)

    source, moment, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
    if moment == "saving":
        bands._Stored.rows = die
    sk.svd(source, **options, progress=lambda done, total: done >= 0.8 * total and moment == "pass" and die())
"""


@pytest.fixture
def bucket(monkeypatch):
    """The URL of a place on a loopback S3 server, and its options."""
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    (server := ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)).start()
    options = {"key": "someone", "secret": "hush-hush", "endpoint_url": f"http://127.0.0.1:{port}"}
    options["client_kwargs"] = {"region_name": "us-east-1"}
    s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=(name := f"results-{port}"))
    yield f"s3://{name}/r.zarr", options
    server.stop()


@slow
@pytest.mark.parametrize("moment", ["pass", "saving"])
@pytest.mark.parametrize("place", ["folder", "s3"])
def test_a_killed_client_leaves_no_result_and_carries_on(undisturbed, wide, tmp_path, request, moment, place):
    out, storage = request.getfixturevalue("bucket") if place == "s3" else (str(tmp_path / "r.zarr"), None)
    options = OPTIONS | {"out": out, "out_options": storage, "checkpoint": str(tmp_path / "kept")}
    words = [sys.executable, "-c", textwrap.dedent(KILLED), wide, moment, json.dumps(options)]
    assert subprocess.run(words, timeout=120).returncode == -signal.SIGKILL
    with pytest.raises((FileNotFoundError, sk.DataError)):
        sk.load(out, storage_options=storage)
    assert not any(b"hush-hush" in path.read_bytes() for path in (tmp_path / "kept").rglob("*.*"))

    assert sk.svd(wide, **options).reads.chunks <= (20 if moment == "pass" else 0)
    assert_undisturbed(out, undisturbed, storage_options=storage)
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"] * (place == "folder")


@slow
def test_workers_write_to_an_object_store(undisturbed, wide, bucket, client):
    out, storage = bucket
    result = sk.svd(wide, **OPTIONS, out=out, out_options=storage)
    np.testing.assert_allclose(result.Vt.compute(), undisturbed.Vt, atol=1e-9)
    assert_undisturbed(out, undisturbed, storage_options=storage)

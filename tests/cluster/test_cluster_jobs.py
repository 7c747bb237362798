"""`dask-sketchy submit`, `status` and `cancel`."""

import json
import os
import re
import time

import dask
import numpy as np
import pytest
from cluster_tools import CONFIGS, assert_same, eventually
from distributed import Client, Event

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.engine.cluster import jobs
from dask_sketchy.engine.cluster.worker import RunningTask


@pytest.fixture
def cli(cluster, capsys):
    def run(*words):
        status = main([*map(str, words), "--scheduler", cluster.scheduler_address])
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words and not status else out + err

    return run


def ended(cli, name):
    def status():
        (job,) = cli("status", name, "--json")["jobs"]
        return job["state"] in ("done", "failed") and job

    return eventually(status)


def test_a_job_outlives_the_command(cli, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = os.path.relpath(store), "--rank=4", "--seed=1", "--out=r.zarr", "--checkpoint=kept"
    job = ended(cli, name := cli("submit", *words, "--json")["job"])
    assert (job["state"], job["out"]) == ("done", str(tmp_path / "r.zarr"))
    assert_same(result := sk.load("r.zarr"), sk.svd(store, 4, seed=1))
    assert job["result"]["singular_values"] == result.s.tolist()
    assert job["chunks_done"] == result.reads.chunks
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]
    assert name in cli("status") and "and converged" in cli("status", name)
    assert "has already finished" in cli("cancel", name)
    assert ended(cli, name)["state"] == "done"


def test_a_job_fails_with_its_reason(cli, tmp_path):
    np.save(tmp_path / "A.npy", np.diag([1, np.nan, 2]))
    name = cli("submit", tmp_path / "A.npy", "--rank=1", f"--out={tmp_path / 'r.zarr'}", "--json")["job"]
    assert "row 1, column 1" in ended(cli, name)["error"]
    assert "has already failed" in cli("cancel", name)
    assert "failed: " in cli("status", name)
    assert [path.name for path in tmp_path.iterdir()] == ["A.npy"]


def test_a_job_finds_its_weights_and_says_that_it_has_not_converged(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, weights = np.random.default_rng(0).standard_normal((3000, 400)), np.linspace(1, 2, 400)
    np.save("A.npy", A), np.save("w.npy", weights)
    name = cli("submit", "A.npy", "--rank=4", "--read=1", "--weights=w.npy", "--out=r.zarr", "--json")["job"]
    assert ended(cli, name)["result"]["converged"] is False
    assert "NOT converged" in cli("status", name)
    assert sk.load("r.zarr").norm == pytest.approx(np.linalg.norm(A * weights))


def test_a_job_and_its_plan_take_a_mask_from_a_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, mask = np.random.default_rng(0).standard_normal((60, 20)), np.arange(20) % 3 == 0
    np.save("A.npy", A), np.save("mask.npy", mask)
    words = "A.npy", "--rank=4", "--columns-where=mask.npy", "--out=r.zarr", "--json"
    result = ended(cli, cli("submit", *words)["job"])["result"]
    np.testing.assert_allclose(result["singular_values"], np.linalg.svd(A[:, mask], compute_uv=False)[:4])
    assert cli("plan", *words)["method"] == result["method"]


def test_warnings_reach_the_status(cli, store, tmp_path):
    words = "--rank=4", "--method=sketchy-core", "--p=0.05", f"--out={tmp_path / 'r.zarr'}", "--json"
    name = cli("submit", store, *words)["job"]
    assert "sketches shrink" in ended(cli, name)["warnings"][0]
    assert "sketches shrink" in cli("status", name)


def test_a_running_job_shows_its_progress_and_a_lost_one_has_failed(cli, cluster, store, tmp_path):
    def job(progress):
        progress(30, 120)
        Event("go on").wait(60)

    out = str(tmp_path / "r.zarr")
    with Client(cluster, set_as_default=False) as client:
        name = jobs.submit(client, job, {"source": ["a"], "out": out})
        try:
            eventually(lambda: "running: 30 of 120 chunks (25%)" in cli("status", name))
            assert f"{name} is to write" in cli("submit", store, "--rank=4", f"--out={out}")
            client.run_on_scheduler(
                lambda dask_scheduler: dask_scheduler.client_releases_keys([name], "fire-and-forget")
            )
            assert "dropped by Dask" in ended(cli, name)["error"]
        finally:
            Event("go on", client).set()


def test_a_cancelled_job_leaves_no_result_and_resumes(cli, cluster, store, tmp_path):
    def job(progress):
        def pause_until_cancelled(done, total):
            progress(done, total)
            while done >= total / 2 and not RunningTask.here().is_set():
                time.sleep(0.02)

        sk.svd(store, 4, seed=1, checkpoint=tmp_path / "kept", progress=pause_until_cancelled).save(out)

    out = str(tmp_path / "r.zarr")
    with Client(cluster, set_as_default=False) as client:
        name = jobs.submit(client, job, {"source": ["a"], "out": out, "checkpoint": "kept"})
    eventually(lambda: cli("status", name, "--json")["jobs"][0]["chunks_done"] >= 64)
    assert "has saved no result.\nIts finished work is kept in kept." in cli("cancel", name)
    assert re.search(r"state +cancelled: \d+ of 128 chunks", cli("status", name))
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]

    words = store, "--rank=4", "--seed=1", f"--out={out}", f"--checkpoint={tmp_path / 'kept'}", "--json"
    assert ended(cli, cli("submit", *words)["job"])["result"]["reads"]["chunks"] <= 64
    assert_same(resumed := sk.load(out), whole := sk.svd(store, 4, seed=1))
    assert f"a checkpoint had the work of {whole.reads.chunks - resumed.reads.chunks} more chunks" in repr(resumed)


def test_what_cannot_work_is_refused_at_once(cli, store, tmp_path, capsys):
    before = cli("status", "--json")["jobs"]
    out = f"--out={tmp_path / 'r.zarr'}"
    assert "absent.zarr does not exist" in cli("submit", tmp_path / "absent.zarr", "--rank=4", out)
    assert "is not a saved result" in cli("submit", store, "--rank=4", f"--out={store}", "--overwrite")
    assert "--p does not apply" in cli("submit", store, "--rank=4", "--p=0.5", out)
    for words, message in [
        ("--rank=99999", "rank=99999 is more than"),
        ("--rank=99999 --method=sketchy", "rank=99999 is more than"),
        ("--rank=4 --method=sketchy-core --p=2", "p=2.0 is out of range"),
        ("--rank=4 --method=tropp --dtype=int8", "dtype='int8'"),
        ("--rank=auto --max-rank=0", "max_rank=0"),
        ("--rank=4 --tol=5", "tol=5.0 is out of range"),
        ("--rank=4 --weights=absent.nc:area", "absent.nc does not exist"),
        ("--rank=4 --weights=cosine", "'cosine', which names no array"),
    ]:
        assert message in cli("submit", store, *words.split(), out)
    with dask.config.set({"sketchy.memory": "10kB"}):
        assert "limited to 10 kB" in cli("submit", store, "--rank=4", out)
    assert "knows no job" in cli("status", "absent")
    assert "knows no job" in cli("cancel", "absent")
    assert main(["submit", str(store), "--rank=4", out, f"--cluster={CONFIGS / 'local.yaml'}"]) == 1
    assert "would end with this command" in capsys.readouterr().err
    assert len(cli("status", "--json")["jobs"]) == len(before)

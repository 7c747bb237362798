"""Killed processes, full disks, and workers that are not fit for the work."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import dask
import pytest
from cluster_tools import (
    DASK,
    LOOPBACK,
    assert_same,
    command,
    eventually,
    free_port,
    kill_tree,
    killer,
    own_cluster,
    running,
    with_tmpfs,
    worker,
)
from distributed import Client

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.engine.cluster.jobs import statuses
from dask_sketchy.engine.executors import current_executor

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")]


def wait_for_two(client):
    eventually(lambda: len(client.nthreads()) == 2)


def test_a_worker_killed_in_any_stage_leaves_the_result_undisturbed(store, tmp_path):
    with own_cluster(2) as client:
        client.register_plugin(killer(tmp_path))
        expected = sk.svd(store, 4, seed=1)
        stages = sorted(client.cluster.scheduler.task_prefixes)
        assert len(stages) >= 7  # the setup, the reading and the merging of two sweeps, and the receipts
        for stage in stages:
            (order := tmp_path / f"kill {stage}").touch()
            result = sk.svd(store, 4, seed=1)
            assert not order.exists(), stage
            assert_same(result, expected)
            assert result.reads == expected.reads
            wait_for_two(client)


@pytest.mark.parametrize("share", [0.5, 1])
def test_an_array_in_memory_is_sent_again(values, share):
    def kill_one(done, total):
        seen.append(done)
        if done >= share * total and pids:
            os.kill(pids.pop(), signal.SIGKILL)

    expected, seen = sk.svd(values, 4, seed=1), []
    with own_cluster(2) as client:
        pids = list(client.run(os.getpid).values())[:1]
        assert_same(sk.svd(values, 4, seed=1, progress=kill_one), expected)
    assert not pids
    assert seen == sorted(set(seen))
    assert seen[-1] == expected.reads.chunks


def test_workers_join_and_leave(store):
    def change_workers(done, total):
        if done >= total / 4 and first:
            client.cluster.scale(2)
            wait_for_two(client)
            client.retire_workers([first.pop()], close_workers=True)

    expected = sk.svd(store, 4, seed=1)
    with own_cluster(1) as client:
        first = list(client.nthreads())
        assert_same(sk.svd(store, 4, seed=1, progress=change_workers), expected)
        assert not first


def test_a_job_starts_again_when_its_own_worker_dies(store, tmp_path):
    with own_cluster(1) as client:
        client.register_plugin(killer(tmp_path))
        (tmp_path / "kill merge_sketch").touch()
        result = client.submit(sk.sketchy_svd, store, 4, checkpoint=tmp_path).result(timeout=120)
    assert result.reads.chunks < 128
    assert_same(result, sk.sketchy_svd(store, 4, seed=result.seed))


KILLED_JOB = """
    import contextlib, os, signal, sys
    import dask_sketchy as sk

    def die(done, total):
        if done >= 0.8 * total:
            os.killpg(0, signal.SIGKILL)

    store, *cluster = sys.argv[1:]
    with sk.connect(*cluster) if cluster else contextlib.nullcontext():
        sk.svd(store, 4, checkpoint="kept", progress=die).save("r.zarr")
"""


@pytest.mark.parametrize("cluster", [[], ["two.yaml"]], ids=["threads", "cluster"])
def test_a_job_killed_at_80_percent_carries_on(store, tmp_path, cluster):
    (tmp_path / "two.yaml").write_text("LocalCluster: {n_workers: 2, dashboard_address: '127.0.0.1:0'}")
    words = [sys.executable, "-c", textwrap.dedent(KILLED_JOB), store, *cluster]
    assert subprocess.run(words, cwd=tmp_path, start_new_session=True, timeout=120).returncode == -signal.SIGKILL
    assert sorted(os.listdir(tmp_path)) == ["kept", "two.yaml"]  # noqa: PTH208
    seed = json.loads((tmp_path / "kept/sketchy-checkpoint/run.json").read_text())["premises"]["seed"]

    resumed = command("svd", store, "--rank=4", "--checkpoint=kept", "--out=r.zarr", "--json", cwd=tmp_path)
    assert json.loads(resumed.stdout)["reads"]["chunks"] < 64
    assert_same(sk.load(tmp_path / "r.zarr"), sk.svd(store, 4, seed=seed))


def test_ctrl_c_leaves_the_workers_alive_and_silent(store, tmp_path):
    script = """
        import os, signal, sys, time
        import dask_sketchy as sk

        def ctrl_c(done, total):
            os.killpg(0, signal.SIGINT)
            time.sleep(60)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        with sk.connect("one.yaml") as client:
            before = client.run(os.getpid)
            try:
                sk.svd(sys.argv[1], 4, progress=ctrl_c)
            except KeyboardInterrupt:
                print(sk.svd(sys.argv[1], 4).rank, client.run(os.getpid) == before)
    """
    (tmp_path / "one.yaml").write_text("LocalCluster: {n_workers: 1, dashboard_address: '127.0.0.1:0'}")
    words = [sys.executable, "-c", textwrap.dedent(script), store]
    done = subprocess.run(words, cwd=tmp_path, start_new_session=True, capture_output=True, text=True, timeout=120)
    assert done.stdout == "4 True\n"
    assert "KeyboardInterrupt" not in done.stderr


def test_a_kill_while_saving_leaves_the_earlier_result(store, tmp_path):
    script = """
        import os, signal, sys
        import dask_sketchy as sk

        result = sk.sketchy_svd(sys.argv[1], 3)
        os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
        result.save("r.zarr", overwrite=True)
    """
    (earlier := sk.sketchy_svd(store, 2)).save(tmp_path / "r.zarr")
    assert subprocess.run([sys.executable, "-c", textwrap.dedent(script), store], cwd=tmp_path).returncode == -9
    assert_same(sk.load(tmp_path / "r.zarr"), earlier)


def test_a_full_disk_leaves_the_earlier_result_intact(store, tmp_path, mounts):
    script = """
        import os, sys
        import dask_sketchy as sk
        from dask_sketchy.cli import main

        store, disk = sys.argv[1:]
        (earlier := sk.sketchy_svd(store, 2)).save(f"{disk}/r.zarr")
        assert main(["svd", store, "--rank=40", f"--out={disk}/r.zarr", "--overwrite"]) == 1
        assert (sk.load(f"{disk}/r.zarr").U == earlier.U).all()
        assert os.listdir(disk) == ["r.zarr"], os.listdir(disk)
        assert main(["svd", store, "--rank=40", f"--checkpoint={disk}"]) == 1
    """
    words = [*with_tmpfs(tmp_path), sys.executable, "-c", textwrap.dedent(script), store, tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    saving, checkpointing = done.stderr.splitlines()
    assert f"Cannot write {tmp_path}/r.zarr: No space left" in saving
    assert f"Cannot write the checkpoint in {tmp_path}: No space left" in checkpointing


@pytest.fixture
def bare():
    """A Client whose scheduler has no worker."""
    with own_cluster(0) as client:
        yield client


def test_no_worker_in_time(bare, store):
    with (
        dask.config.set({"sketchy.worker-timeout": "300ms"}),
        pytest.raises(TimeoutError, match=r"no worker for 0\.3 s"),
    ):
        sk.svd(store, 4)


@pytest.mark.parametrize("moment", ["at its first task", "before the answer is fetched"])
def test_the_last_worker_goes_for_good(bare, store, tmp_path, moment):
    def kill_at_the_end(done, total):
        if done == total:
            eventually(lambda: not any(bare.processing().values()))
            kill_tree(process)

    with worker(bare.scheduler.address) as process:
        bare.wait_for_workers(1)
        if moment == "at its first task":
            bare.register_plugin(killer(tmp_path))
            (tmp_path / "kill sample_stripes").touch()
        with dask.config.set({"sketchy.worker-timeout": "1s"}), pytest.raises(TimeoutError, match="no worker for 1 s"):
            sk.svd(store, 4, progress=kill_at_the_end)


def test_an_adaptive_cluster_is_woken(bare, store):
    bare.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
    assert sk.svd(store, 4).rank == 4


def test_a_job_waits_for_a_worker(bare, store, tmp_path):
    where = "--scheduler", bare.scheduler.address
    assert "no worker yet" in command("submit", store, "--rank=4", "--out", tmp_path / "r.zarr", *where).stderr
    assert "waiting" in command("status", *where).stdout
    with worker(bare.scheduler.address):
        eventually((tmp_path / "r.zarr").exists)


def test_a_waiting_job_that_is_cancelled_never_starts(bare, store, tmp_path, capsys):
    where = "--scheduler", bare.scheduler.address
    assert main(["submit", str(store), "--rank=4", f"--out={tmp_path / 'r.zarr'}", "--json", *where]) == 0
    assert main(["cancel", json.loads(capsys.readouterr().out)["job"], *where]) == 0
    assert [job["state"] for job in statuses(bare)] == ["cancelled"]
    assert not bare.cluster.scheduler.tasks


def test_the_scheduler_dies(store):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with (
        running(*DASK, "scheduler", "--port", port, *LOOPBACK) as scheduler,
        worker(address),
        Client(address, timeout=20),
        pytest.raises(ConnectionError, match="connection to the scheduler is lost"),
    ):
        sk.svd(store, 4, progress=lambda *counts: scheduler.kill())


def test_a_worker_without_the_package(bare, store, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['dask_sketchy'] = None")
    with (
        worker(bare.scheduler.address, env={"PYTHONPATH": str(tmp_path)}),
        pytest.raises(RuntimeError, match=r"worker at tcp://127.* cannot import dask-sketchy"),
    ):
        sk.svd(store, 4)


def test_a_worker_with_another_version(bare, store, tmp_path):
    package = shutil.copytree(Path(sk.__file__).parent, tmp_path / "dask_sketchy")
    (package / "version.py").write_text('__version__ = "0.0.1"')
    with (
        worker(bare.scheduler.address, env={"PYTHONPATH": str(tmp_path)}),
        pytest.raises(RuntimeError, match=f"has dask-sketchy 0.0.1, but this process has {sk.__version__}"),
    ):
        sk.svd(store, 4)


def test_a_worker_that_cannot_see_the_data_or_the_checkpoint(bare, store, tmp_path, mounts):
    hidden = shutil.copytree(store, tmp_path / "a.zarr")
    with worker(bare.scheduler.address, prefix=with_tmpfs(tmp_path)):
        with pytest.raises(FileNotFoundError, match=f"worker at tcp://127.* cannot see {hidden}"):
            sk.svd(hidden, 4)
        with pytest.raises(FileNotFoundError, match=f"cannot see {tmp_path}/kept"):
            sk.svd(store, 4, checkpoint=tmp_path / "kept")
        assert not (tmp_path / "kept").exists()
        assert not current_executor().sees(hidden)
        # A lazy sketch has no check before it, like a run that this worker joins late. Zarr would give zeros.
        with pytest.raises(FileNotFoundError, match="cannot see"):
            sk.sketch(hidden, 4).Z.compute()

"""Real schedulers, workers and commands for the tests, all on this machine."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.config
import numpy as np
import psutil
import zarr
from dense import interrupt_at as interrupt_at
from distributed import Client, LocalCluster, WorkerPlugin

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
SKETCHY = [sys.executable, "-m", "dask_sketchy"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def synthetic(shape=(16000, 300), seed=0):
    """A decaying spectrum over noise, large enough for 16 tasks."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(shape[0], 12)) * 0.7 ** np.arange(12) @ rng.normal(size=(12, shape[1]))
    return signal + 0.01 * rng.normal(size=shape)


def write_store(path, values, chunks=(250, 150)):
    zarr.create_array(path, data=values, chunks=chunks, compressors=None)
    return path


def assert_same(result, expected, within=1e-9):
    for found, wanted in zip(result, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=within, atol=within)
    np.testing.assert_allclose(result.error, expected.error, rtol=100 * within)


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never came to pass"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening_hosts(*processes):
    """The addresses that this process's children, and these processes, listen on."""
    hosts = set()
    for process in (*processes, *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            hosts |= {link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"}
    return hosts


def command(*arguments, prefix=(), **options):
    words = [*prefix, *SKETCHY, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=180, **options)


@contextmanager
def own_cluster(n_workers, threads_per_worker=1, **options):
    """A Client on a cluster that the test may harm."""
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "5 minutes"}),  # a busy machine restarts slowly
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads_per_worker,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def running(*words, env=None, **options):
    """A process that ends with the block, and its children with it."""
    process = psutil.Popen(list(map(str, words)), env=os.environ | (env or {}), **options)
    try:
        yield process
    finally:
        kill_tree(process)


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def worker(address, *options, prefix=(), env=None, cwd="/"):
    words = *prefix, *DASK, "worker", address, "--no-nanny", "--nthreads", 1, *LOOPBACK, *options
    return running(*words, env=env, cwd=cwd)


def killer(folder):
    """A plugin by which one worker dies, once, in the stage that the file `order` names. Local, to be sent as code."""

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **details):
            if finish == "executing":
                try:
                    (folder / f"kill {dask.utils.key_split(key)}").unlink()
                except FileNotFoundError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def can_run(*words):
    try:
        return subprocess.run(words, capture_output=True).returncode == 0
    except OSError:
        return False


def with_tmpfs(folder, size="1m"):
    """The words that run a command with a new, small disk over `folder`, which no other process sees."""
    return ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs -o size={size} none "$0" && exec "$@"', str(folder)]

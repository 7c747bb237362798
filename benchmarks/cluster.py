"""What a cluster needs: `python -m benchmarks.cluster [small-workers] [planning]`. Linux only."""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import dask.array
import dask.config
import zarr
from distributed import Client, LocalCluster
from distributed.protocol import pickle

import dask_sketchy as sk
from benchmarks.data import CASES
from benchmarks.measure import _peak_memory
from dask_sketchy.engine.cluster.executor import Cluster, receipts_for
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Sweep
from dask_sketchy.engine.tasks import Work
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.solvers.auto.planner import choose
from dask_sketchy.solvers.auto.problem import Problem

CASE = CASES["spectra"]


@contextmanager
def workers(count: int, **options) -> Iterator[Client]:
    network = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **network, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _vital_signs(dask_worker) -> tuple[int, int, int]:
    spilled = dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)
    return os.getpid(), _peak_memory(), spilled


def small_workers() -> None:
    """Two workers of 1 GB each, on a matrix of 4.7 GB."""
    path, rank = CASE.path(), CASE.values.rank
    calls = {
        "svd": partial(sk.svd, path),
        "svd, of a Dask array": partial(sk.svd, 2 * dask.array.from_zarr(path)),
        "sketchy_core_svd": partial(sk.sketchy_core_svd, path),
    }
    print(f"\n**{CASE.label}**, rank {rank}, two workers of 1 GB\n")
    print("| | error | largest worker, GB | spilled, bytes | restarts |\n|---|--:|--:|--:|--:|")
    for name, call in calls.items():
        with workers(2, memory_limit="1GB") as client:
            started = set(client.run(os.getpid).values())
            result = call(rank, seed=0)
            pids, peaks, spilled = zip(*client.run(_vital_signs).values(), strict=True)
        restarts = len(started - set(pids))
        print(f"| {name} | {result.error:.5f} | {max(peaks) / 1e9:.2f} | {sum(spilled):g} | {restarts} |", flush=True)


def planning(shape=(25_000_000, 100_000), chunks=(500, 500), rank=10) -> None:
    """A store of metadata alone. All the sweeps of `svd` go into one graph, for a scheduler with no worker."""
    with tempfile.TemporaryDirectory() as folder, workers(0) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        zarr.create_array(folder, shape=shape, chunks=chunks, dtype="float32")
        start = time.process_time()
        matrix = sk.open_matrix(folder)
        run = Run(matrix, {"rank": rank, "energy": None, "tol": None, "read": 1, "vectors": "both"}, memory="64GB")
        method = choose(Problem.of(run, Preparation()))
        graph = Cluster(client).graph(Work(Sweep("sweep", method.view.matrix, run.dtype, None)), method.cost.patches)
        tasks = graph.tasks | receipts_for(graph)
        size = len(pickle.dumps(tasks))
        seconds, peak = time.process_time() - start, _peak_memory()
        root = client.get(tasks, graph.root, sync=False)
        while root.key not in client.cluster.scheduler.tasks:
            time.sleep(0.1)
        taking_in = time.process_time() - start - seconds
    print(f"\n{matrix!r}, rank {rank}")
    print(f"{seconds:.1f} s of CPU and {peak / 1e9:.2f} GB for {len(tasks)} tasks, which pickle to {size / 1e6:.1f} MB")
    print(f"The scheduler takes them in with {taking_in:.1f} s of CPU, and no warning of a large graph.")


if __name__ == "__main__":
    figures = {"planning": planning, "small-workers": small_workers}
    for name in sys.argv[1:] or figures:
        figures[name]()

"""What a cluster needs: `python -m benchmarks.cluster [small-workers] [planning] [efficiency]`. Linux only."""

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
import numpy as np
import zarr
from distributed import Client, LocalCluster
from distributed.protocol import pickle

import dask_sketchy as sk
from benchmarks.data import CASES
from benchmarks.measure import _peak_memory
from dask_sketchy.engine.cluster.executor import Cluster, receipts_for, unhashed
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Sweep
from dask_sketchy.engine.tasks import Work
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.solvers.auto.planner import choose
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.storage.formats.location import LocalPath

CASE = CASES["spectra"]
BLOCKS, BLOCK, DELAY = 512, (2048, 256), 0.5


@contextmanager
def workers(count: int, threads: int = 1, **options) -> Iterator[Client]:
    network = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=threads, **network, **options) as cluster,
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
        root = client.get(unhashed(tasks), graph.root, sync=False)
        while root.key not in client.cluster.scheduler.tasks:
            time.sleep(0.1)
        taking_in = time.process_time() - start - seconds
    print(f"\n{matrix!r}, rank {rank}")
    print(f"{seconds:.1f} s of CPU and {peak / 1e9:.2f} GB for {len(tasks)} tasks, which pickle to {size / 1e6:.1f} MB")
    print(f"The scheduler takes them in with {taking_in:.1f} s of CPU, and no warning of a large graph.")


def _slow_block(block: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
    time.sleep(DELAY)
    return np.roll(block, block_id[0], axis=0)


class _SlowDisk(LocalPath):
    """A folder in which every read waits, as it would on a distant file system."""

    def read(self, *arguments):
        time.sleep(DELAY)
        return super().read(*arguments)


def _slow_sources(folder: str) -> dict[str, object]:
    """One synthetic matrix with a decaying spectrum, as a Dask array and as a Zarr store."""
    block = (np.random.default_rng(0).standard_normal(BLOCK) * 0.8 ** np.arange(BLOCK[1]).clip(0, 40)).astype("float32")
    chunks = (BLOCK[0],) * BLOCKS, BLOCK[1]
    stored = zarr.create_array(folder, shape=(sum(chunks[0]), BLOCK[1]), chunks=BLOCK, dtype="f4", compressors=None)
    for number in range(BLOCKS):
        stored.blocks[number] = np.roll(block, number, axis=0)
    matrix = sk.open_matrix(folder)
    matrix.source.stored.location = _SlowDisk(folder)
    lazy = dask.array.map_blocks(partial(_slow_block, block), chunks=(chunks[0], BLOCK[1:]), meta=block[:0, :0])
    return {"Dask array": lazy, "Zarr store": matrix}


def efficiency(rank: int = 10, repeats: int = 5) -> None:
    """Efficiency is the time that the threads would need for the waiting alone, over the time that `svd` takes."""
    executors = {
        "8 workers of 4 threads": (32, partial(workers, 8, 4)),
        "32 threads": (32, partial(dask.config.set, num_workers=32)),
        "8 workers of 16 threads": (128, partial(workers, 8, 16)),
        "128 threads": (128, partial(dask.config.set, num_workers=128)),
    }
    print(f"\n**{BLOCKS} blocks of {BLOCK[0]} × {BLOCK[1]} that each take {DELAY} s**, rank {rank}\n")
    print("| | source | median efficiency | least | most |\n|---|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        sources = _slow_sources(folder)
        for name, (threads, executor) in executors.items():
            with executor():
                sk.svd(dask.array.ones((8000, 500), chunks=500), 2)  # The workers import the package.
                for kind, source in sources.items():
                    shares = [_share_waiting(source, rank, threads) for _ in range(repeats)]
                    median, least, most = np.percentile(shares, [50, 0, 100])
                    print(f"| {name} | {kind} | {median:.0%} | {least:.0%} | {most:.0%} |", flush=True)


def _share_waiting(source: object, rank: int, threads: int) -> float:
    start = time.perf_counter()
    chunks = sk.svd(source, rank, seed=0, progress=False).reads.chunks
    return chunks * DELAY / threads / (time.perf_counter() - start)


if __name__ == "__main__":
    figures = {"planning": planning, "small-workers": small_workers, "efficiency": efficiency}
    for name in sys.argv[1:] or figures:
        figures[name]()

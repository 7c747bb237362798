"""Solvers on a cluster that nothing harms."""

import errno
import pickle
import platform
import threading
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from cluster_tools import assert_same, eventually, interrupt_at, own_cluster, synthetic, write_store

import dask_sketchy as sk
from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.executors import current_executor
from dask_sketchy.engine.patches import Patch, cut_all
from dask_sketchy.engine.run import Run
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

SOURCES = {
    "store": lambda store, values: store,
    "numpy": lambda store, values: values,
    "dask from storage": lambda store, values: da.from_zarr(store) + 0,
    "dask rechunked": lambda store, values: da.from_zarr(store).rechunk((700, 300)),
    "dask persisted": lambda store, values: da.from_zarr(store).persist(),
}


@pytest.fixture(scope="module")
def expected(store):
    with dask.config.set(scheduler="threads"):
        return sk.sketchy_svd(store, 4, seed=1)


def assert_goes_idle(cluster):
    eventually(lambda: not cluster.scheduler.tasks)


@pytest.mark.parametrize("kind", SOURCES)
def test_a_cluster_gives_the_result_of_threads(cluster, client, store, values, expected, kind):
    seen = []
    result = sk.sketchy_svd(SOURCES[kind](store, values), 4, seed=1, progress=lambda *counts: seen.append(counts))
    assert_same(result, expected)
    assert seen == sorted(set(seen))
    assert seen[-1] == (result.reads.total_chunks,) * 2
    assert_goes_idle(cluster)


def test_a_lazy_sketch_keeps_the_chunks_that_it_was_sent(client, store, values):
    np.testing.assert_allclose(sk.sketch(values, 4, seed=1).Z.compute(), sk.sketch(store, 4, seed=1).Z.compute())


def test_blocks_straight_from_storage_are_never_held_by_the_cluster(cluster, client, store):
    cluster.scheduler.transition_log.clear()
    sk.sketchy_svd(da.from_zarr(store) * 2, 4)
    held = {step.key for step in cluster.scheduler.transition_log if step.finish == "memory"}
    assert 0 < len(held) < 64  # of 128 blocks


def test_an_interrupt_cancels_the_work_and_leaves_the_client_usable(cluster, client, store, expected):
    with pytest.raises(KeyboardInterrupt) as kept:  # a notebook keeps the traceback, and all that it refers to
        sk.sketchy_svd(store, 4, progress=interrupt_at(0.1))
    assert_goes_idle(cluster)
    assert kept.traceback
    assert_same(sk.sketchy_svd(store, 4, seed=1), expected)


def test_workers_see_a_folder_only_if_it_holds_something(client, store, tmp_path):
    executor = current_executor()
    assert executor.sees(store)
    assert not executor.sees(tmp_path)  # An empty folder may be a mount point with nothing mounted.


def fold_class(add):
    """A fold whose state is a list. It is local, so that workers are sent its code."""

    @dataclass(frozen=True)
    class Listing:
        load: object = None

        def start(self):
            return []

        def add(self, state, tile):
            return [*state, add(self.load)]

        def merge(self, states):
            return [item for state in states for item in state]

    return Listing


def sweep(store, fold, reserve=None, **options):
    with Run(matrix := sk.open_matrix(store), {"method": "test"}, **options) as run:
        if reserve:
            run.reserve(reserve, "It", "Do less")
        return run.sweep("listing", fold, cut_all(matrix, (1, 2))).state


def test_cancelling_a_job_stops_the_tasks_that_are_running(client, store):
    def slow(_):
        import time

        from distributed import get_worker

        get_worker().tiles = getattr(get_worker(), "tiles", 0) + 1
        time.sleep(0.5)

    def tiles():
        return sum(client.run(lambda dask_worker: getattr(dask_worker, "tiles", 0)).values())

    def two_long_tasks(fold):
        with Run(sk.open_matrix(store), {"method": "test"}) as run:
            run.sweep("slow", fold, [Patch(range(64), range(side, side + 1), down=64) for side in (0, 1)])

    job = client.submit(two_long_tasks, fold_class(slow)())
    eventually(tiles)
    job.cancel()
    eventually(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values()))
    assert tiles() < 64  # of 128


def test_a_large_basis_reaches_each_worker_once(client, store):
    def copy_in_use(basis):
        import os

        return os.getpid(), basis.ctypes.data

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        copies = set(sweep(store, fold_class(copy_in_use)(np.ones(4_000_000))))
    assert len(copies) == len({pid for pid, _ in copies})


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_worker_reuses_freed_memory_in_a_task_and_returns_it_afterwards(client, store):
    def is_kept(_):
        import psutil

        array = np.ones(2**24, np.uint8)
        before = psutil.Process().memory_info().rss
        del array
        return before - psutil.Process().memory_info().rss < 2**23

    with Run(sk.open_matrix(store), {"method": "test"}) as run:
        assert run.sweep("heap", fold_class(is_kept)(), [Patch(range(1), range(1))]).state == [True]
    assert not any(client.submit(is_kept, None, workers=[one], pure=False).result() for one in client.nthreads())


def test_progress_is_whole_when_it_is_told_by_merges(client, store, expected, monkeypatch):
    monkeypatch.setattr("dask_sketchy.engine.graph.MOST_MILESTONES", 3)
    seen = []
    assert_same(sk.sketchy_svd(store, 4, seed=1, progress=lambda done, total: seen.append(done)), expected)
    assert seen == [64, 128]


def test_two_jobs_share_a_cluster_without_mixing(client, store, expected, tmp_path):
    other = write_store(tmp_path / "b.zarr", synthetic(seed=1))
    calls = [(store, 1), (other, 1), (store, 2)]
    jobs = [client.submit(sk.sketchy_svd, path, 4, seed=seed) for path, seed in calls]
    with dask.config.set(scheduler="threads"):
        for job, (path, seed) in zip(jobs, calls, strict=True):
            assert_same(job.result(), sk.sketchy_svd(path, 4, seed=seed))


@pytest.mark.slow
def test_a_job_runs_on_one_single_threaded_worker(store):
    with own_cluster(1) as client:
        result = client.submit(sk.svd, store, 25, seed=1).result(timeout=120)
        assert len(client.cluster.scheduler.task_prefixes) > 2
    assert_same(result, sk.svd(store, 25, seed=1))


@pytest.mark.slow
def test_a_worker_keeps_to_one_blas_thread_and_to_the_memory(store):
    def observe(_):
        import time

        from distributed import get_worker
        from threadpoolctl import threadpool_info

        worker = get_worker()
        worker.inside = getattr(worker, "inside", 0) + 1
        time.sleep(0.01)
        at_once, worker.inside = worker.inside, worker.inside - 1
        return max(library["num_threads"] for library in threadpool_info()), at_once

    with own_cluster(1, 3, env={"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}):
        assert set(sweep(store, fold_class(observe)(), reserve=Cost({}, {}, {"a task": 6e8}), memory="1GB")) == {(1, 1)}


def test_the_graph_of_10_terabytes_is_small(tmp_path):
    zarr.create_array(tmp_path, shape=(2_500_000, 1_000_000), chunks=(500, 500), dtype="float32")
    graph = dict(sk.sketch(tmp_path, 10, p=1, memory="64GB").Z.__dask_graph__())
    assert 10**13 / 2**29 < len(graph) < 100_000
    assert len(pickle.dumps(graph)) < 10**7  # where Dask starts to warn


class Flaky(MemorySource):
    """Storage that fails each request a number of times."""

    def __init__(self, values, failures):
        super().__init__(values)
        self.chunks, self.failures, self.tries, self.lock = (4000, 300), failures, {}, threading.Lock()

    @contextmanager
    def open(self):
        def read(box, out):
            with self.lock:
                tries = self.tries[box[0].start] = self.tries.get(box[0].start, 0) + 1
            if tries <= self.failures:
                raise OSError(errno.EIO, "Input/output error")
            return self.array[box]

        yield read


def test_reads_are_tried_again(values, expected):
    assert_same(sk.sketchy_svd(Matrix(Flaky(values, 1)), 4, seed=1), expected)
    with dask.config.set({"sketchy.retries": 0}), pytest.raises(sk.DataError, match="Input/output error"):
        sk.sketchy_svd(Matrix(Flaky(values, 1)), 4)
    with dask.config.set({"sketchy.retries": "many"}), pytest.raises(ValueError, match="retries='many'"):
        sk.sketchy_svd(values, 4)

"""Sweeps with more threads than patches, and stores that are slow to list."""

import asyncio
import subprocess
import sys
import threading
import time
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from cluster_tools import assert_same, interrupt_at, own_cluster, write_store

import dask_sketchy as sk
from dask_sketchy.storage.formats.location import LocalPath

THREADS = 64  # The store of 128 chunks makes 16 patches at most.


class Crowd:
    """Holds each read until `size` of them are under way at once, or until it is clear that they never will be."""

    def __init__(self, size, seconds=20):
        self.size, self.deadline = size, time.monotonic() + seconds
        self.inside, self.most, self.changed = 0, 0, threading.Condition()

    def __call__(self, value=None):
        with self.changed:
            self.inside += 1
            self.most = max(self.most, self.inside)
            self.changed.notify_all()
            self.changed.wait_for(lambda: self.most >= self.size, self.deadline - time.monotonic())
            self.inside -= 1
        return value


@pytest.fixture
def on_read(monkeypatch):
    """Call a function with the name of each chunk file that is read, before the read."""

    def watch(function):
        def read(self, key="", *rest, real=LocalPath.read):
            if key.startswith("c/"):
                function(key)
            return real(self, key, *rest)

        monkeypatch.setattr(LocalPath, "read", read)

    return watch


def on_threads(count, solver, source, **options):
    with dask.config.set(scheduler="threads", num_workers=count):
        return solver(source, 4, seed=1, **options)


def test_every_thread_reads_a_store_and_each_chunk_is_read_once(store, on_read):
    expected, crowd, keys = on_threads(1, sk.sketchy_svd, store), Crowd(THREADS), []
    on_read(lambda key: keys.append(crowd(key)))
    assert_same(on_threads(THREADS, sk.sketchy_svd, store), expected, within=0)
    assert crowd.most == THREADS
    assert Counter(Counter(keys).values()) == {1: 128}


def test_every_thread_makes_the_blocks_of_a_dask_array(store):
    crowd, array = Crowd(THREADS), da.from_zarr(store)
    waiting = array.map_blocks(lambda block: crowd(block), meta=array._meta, name="waiting")
    assert_same(on_threads(THREADS, sk.sketchy_svd, waiting), on_threads(1, sk.sketchy_svd, array), within=0)
    assert crowd.most == THREADS


SOURCES = {
    "selected": lambda store: sk.open_matrix(store).isel(row=slice(7, None, 2), column=slice(100, 290)),
    "transposed": lambda store: sk.open_matrix(store, rows=1),
    "joined": lambda store: sk.open_matrix([store, store]),
    "selected from Dask": lambda store: sk.open_matrix(da.from_zarr(store)).isel(row=slice(7, None, 2)),
    "small Dask blocks": lambda store: da.random.default_rng(0).normal(size=(4000, 300), chunks=(25, 100)),
    "sparse Dask blocks": lambda store: da.from_zarr(store, chunks=(250, 300)).map_blocks(scipy.sparse.csr_array),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOURCES)
def test_the_threads_change_no_result(store, kind):
    source, options = SOURCES[kind](store), {"read": 2, "center": True}
    assert_same(on_threads(12, sk.svd, source, **options), on_threads(1, sk.svd, source, **options))


def test_reading_ahead_retries_reports_and_skips_saved_work(store, on_read, tmp_path):
    def fail(key):
        tries[key] += 1
        if key == "c/41/1" and tries[key] <= failures:
            raise OSError("a bad moment")

    expected, tries, failures = on_threads(1, sk.sketchy_svd, store), Counter(), 99
    on_read(fail)
    with pytest.raises(sk.DataError, match=r"chunk \(41, 1\).*a bad moment"):
        on_threads(THREADS, sk.sketchy_svd, store)
    with pytest.raises(KeyboardInterrupt):
        tries, failures = Counter(), 2
        on_threads(2, sk.sketchy_svd, store, checkpoint=tmp_path, progress=interrupt_at(0.3))
    tries = Counter()
    resumed = on_threads(THREADS, sk.sketchy_svd, store, checkpoint=tmp_path)
    assert_same(resumed, expected)
    assert len(tries) == resumed.reads.chunks < 128


def test_readers_keep_to_the_memory_and_the_plan_counts_them(tmp_path):
    def peak(threads, **options):
        return on_threads(threads, sk.plan, tmp_path, **options).peak_memory

    zarr.create_array(tmp_path, shape=(2**20, 256), chunks=(2048, 256), dtype="float32")
    assert peak(128) - peak(32) > (128 - 32) * 2048 * 256 * 4
    assert peak(128, memory="1500MB") <= 1.5e9 < peak(128)


@pytest.mark.slow
def test_blocks_become_tasks_on_a_cluster_with_idle_threads(store):
    with own_cluster(2, THREADS // 2) as client:
        from_store, from_blocks = (sk.svd(source, 4, seed=1) for source in (store, da.from_zarr(store) + 0))
        steps = client.cluster.scheduler.transition_log
        assert len({step.key for step in steps if str(step.key).startswith("('read_")}) >= THREADS
    assert_same(from_store, expected := on_threads(1, sk.svd, store))
    assert_same(from_blocks, expected)


def test_the_client_reads_a_store_of_its_own_on_several_threads(client, store):
    class Wrapped(zarr.storage.WrapperStore):
        async def get(self, key, *rest, **options):
            if key.startswith("c/"):
                await asyncio.to_thread(crowd)
            return await super().get(key, *rest, **options)

    crowd, array = Crowd(2), zarr.open_array(Wrapped(zarr.storage.LocalStore(store, read_only=True)), mode="r")
    assert_same(sk.sketchy_svd(array, 4, seed=1), on_threads(1, sk.sketchy_svd, store))
    assert crowd.most == 2


WITHOUT_THE_MARK = """
import sys, dask.array as da, numpy as np, dask.task_spec
from distributed import Client

class Task:
    '''Dask's class as it would be without the private argument: other keywords go to the function.'''

    def __new__(cls, key, func, /, *args, **kwargs):
        assert not kwargs, kwargs
        return real(key, func, *args)

real, dask.task_spec.Task = dask.task_spec.Task, type("Meta", (type,), {
    "__instancecheck__": lambda cls, thing: isinstance(thing, real)
})("Task", (Task,), {})
import dask_sketchy as sk

store, address = sys.argv[1:]
with Client(address):
    for source in (store, da.from_zarr(store) + 0):
        print(*sk.svd(source, 4, seed=1).s)
"""


@pytest.mark.slow
def test_a_dask_without_the_private_mark_for_sources_of_data(cluster, store):
    words = [sys.executable, "-c", WITHOUT_THE_MARK, store, cluster.scheduler_address]
    done = subprocess.run(words, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.loadtxt(done.stdout.splitlines()), [on_threads(1, sk.svd, store).s] * 2)


@pytest.mark.parametrize("solver", [sk.svd, sk.sketchy_svd])
def test_the_work_does_not_wait_for_the_listing_and_the_warning_still_comes(values, tmp_path, monkeypatch, solver):
    def keys(self, key="", real=LocalPath.keys):
        assert all_read.wait(20), "the work waited for the listing"
        return real(self, key)

    def progress(done, total):
        if done == total:
            all_read.set()

    store, all_read = write_store(tmp_path / "a.zarr", values[:1000]), threading.Event()
    (store / "c/1/1").unlink()
    monkeypatch.setattr(LocalPath, "keys", keys)
    monkeypatch.setattr("dask_sketchy.engine.notes.PATIENCE", 0.05)
    with pytest.warns(sk.SketchyWarning) as caught:
        solver(store, 4, progress=progress)
    assert any(str(warning.message).startswith("1 of the 8 chunks") for warning in caught)

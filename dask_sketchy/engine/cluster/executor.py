"""Running sweeps on a Client's cluster."""

import concurrent.futures
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import dask.base
import dask.config
import dask.system
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker, LocalCluster, worker_client

from dask_sketchy.engine import settings
from dask_sketchy.engine.cluster import preflight
from dask_sketchy.engine.cluster.worker import Guard, Needs, RunningTask
from dask_sketchy.engine.graph import Graph, Position, box_of, build_graph, positions, without_dask
from dask_sketchy.engine.limits import free_memory
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.readers import Threading, reading_ahead
from dask_sketchy.engine.tasks import Done, Work
from dask_sketchy.storage.formats.held import HeldSource
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import READ_AHEAD_BYTES
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.views.base import Viewed, bases, from_memory

T = TypeVar("T")

POLL_SECONDS = 1.0


def active_client() -> Client | None:
    """The Client that Dask itself would use here."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


class Cluster:
    def __init__(self, client: Client) -> None:
        self.client = client
        self._survey()
        self._free = free_memory()
        self._needs: Needs | None = None
        self._sent: dict[Position, Future] = {}
        self._sent_from: Source | None = None
        self._job = RunningTask.here()
        self._stack = ExitStack()

    @property
    def cores(self) -> int:
        """Local workers are idle between sweeps. Any other client may be on a login node, or in a busy worker."""
        threads = sum(worker["nthreads"] for worker in self.workers.values())
        return max(1, min(threads, dask.system.CPU_COUNT)) if _is_local(self.client) else 1

    def threading(self) -> Threading:
        workers = preflight.workers_of(self.client).values()
        return Threading(self.threads, sum(min(worker["nthreads"], self.threads) for worker in workers) or 1)

    def memory(self) -> int:
        limits = [int(0.6 * worker["memory_limit"]) for worker in self.workers.values() if worker["memory_limit"]]
        return min([self._free, *limits])  # above 60% of its limit, a worker spills

    def prepare(self, source: Source, checkpoint: Path | None) -> None:
        if self._job:  # A job gives up its worker's thread, which may be the only one that the cluster has.
            self._stack.enter_context(worker_client())
        self._await_worker()
        self._needs = Needs.of(_opened_by_workers(source), checkpoint)
        preflight.check_cluster(self.client, self._needs)

    def sees(self, folder: Path) -> bool:
        self._await_worker()
        return preflight.workers_see(self.client, folder)

    def graph(self, work: Work, patches: list[Patch]) -> Graph:
        matrix = work.sweep.matrix
        at_once = self.threads if self.threads < self._most_threads else None
        needs = self._needs or Needs.of(_opened_by_workers(matrix.source))
        work = replace(work, guard=Guard(replace(needs, source=None), at_once))  # Each task opens the source anyway.
        if not from_memory(matrix.source):
            return build_graph(work, patches)
        self._send(matrix, patches)
        graph = build_graph(work, patches, {at: future.key for at, future in self._sent.items()})
        graph.tasks |= {future.key: future for future in self._sent.values()}  # the graph keeps them alive
        return graph

    def run(self, work: Work, patches: list[Patch], advance: Callable[[int], None]) -> Done:
        """Dask recomputes what a dead worker held, except for chunks that were sent from here. We send those again."""
        reported = 0
        for _ in range(dask.config.get("distributed.scheduler.allowed-failures") + 1):
            try:
                with _Submission(self.client, self.graph(work, patches), self._job) as submission:
                    for chunks in submission.progress():
                        if chunks > reported:
                            advance(chunks - reported)
                            reported = chunks
                    return submission.result()
            except KilledWorker as error:
                raise _workers_died(work) from error
            except (CancelledError, OSError):
                if not self._forget_lost():
                    raise
        raise _workers_died(work)

    def close(self) -> None:
        self._sent.clear()
        self._stack.close()

    def _await_worker(self) -> None:
        if not self.workers:
            preflight.wait_for_worker(self.client)
            self._survey()

    def _survey(self) -> None:
        self.workers = preflight.workers_of(self.client)
        self.threads = self._most_threads = max((worker["nthreads"] for worker in self.workers.values()), default=1)

    def _send(self, matrix: Matrix, patches: list[Patch]) -> None:
        """Scatter the chunks of an in-memory array that the cluster needs and does not have yet.

        A view's steps are taken here, so that only what it keeps is sent.
        """
        source = matrix.source
        if source is not self._sent_from:  # the row totals are swept from an earlier step of the view
            self._sent, self._sent_from = {}, source
        batches, known = [], set(self._sent)
        for patch in patches:
            batches.append(new := [at for at in positions(matrix, patch) if at not in known])
            known.update(new)
        with self._reader(matrix, [box_of(matrix, at) for new in batches for at in new]) as read:
            for new in filter(None, batches):
                chunks = [_to_send(source, read(box_of(matrix, at), None)) for at in new]
                futures = self.client.scatter(chunks, hash=False, timeout=settings.seconds("worker-timeout"))
                self._sent.update(zip(new, futures, strict=True))

    def _reader(self, matrix: Matrix, boxes: list[Box]) -> AbstractContextManager[Reader]:
        """An array that only its own library can read may lie in a slow store, so several threads read it."""
        if not all(isinstance(base, HeldSource) for base in bases(matrix.source)):
            return matrix.source.open()
        chunk_bytes = math.prod(matrix.chunks) * matrix.dtype.itemsize
        count = max(1, min(self.threading().in_all, READ_AHEAD_BYTES // chunk_bytes))
        return reading_ahead(matrix.source.open, iter(boxes), matrix.dtype, count)

    def _forget_lost(self) -> bool:
        """Forget the sent chunks that no worker holds any more, and return whether any may have been lost."""
        before = self.workers.keys()
        self.workers = preflight.workers_of(self.client)
        if not self._sent:
            return False
        holders, count = self.client.who_has(), len(self._sent)
        self._sent = {at: future for at, future in self._sent.items() if holders.get(future.key)}
        return len(self._sent) < count or not before <= self.workers.keys()


class _Submission:
    """A graph that runs on the cluster. Leaving the `with` block cancels its remaining tasks."""

    def __init__(self, client: Client, graph: Graph, job: RunningTask | None) -> None:
        self._client, self._job = client, job
        # The shared part may hold a large basis. As a node it passes through the scheduler once, as scattered
        # data would, and reaches each worker once; unlike scattered data, it outlives every worker. It goes
        # alone, so that Dask's warning about large graphs is waived for nothing else.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            shared = client.get(unhashed({graph.shared: graph.tasks.pop(graph.shared)}), graph.shared, sync=False)
        tasks = graph.tasks | (receipts := receipts_for(graph))
        self._root, *futures = client.get(unhashed(tasks), [graph.root, *receipts], sync=False)
        shared.release()
        self._pending = dict(zip(futures, graph.milestones.values(), strict=True)) | {self._root: 0}

    def __enter__(self) -> "_Submission":
        return self

    def __exit__(self, *details: Any) -> None:
        for future in (self._root, *self._pending):
            future.release()

    def progress(self) -> Iterator[int]:
        """Yield the number of chunks done so far after each milestone, and raise the error of a task that fails."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in self._pending:
            future.add_done_callback(finished.put)
        chunks = 0
        while self._pending:
            future = self._next(finished)
            if future.status in ("error", "cancelled"):
                future.result()
            chunks += self._pending.pop(future)
            if future is not self._root:
                future.release()  # Otherwise Dask would read a patch again to remake a lost receipt.
            yield chunks

    def result(self) -> Done:
        """The root's worker may die before the answer is fetched, and Dask would wait for another without end."""
        fetcher = ThreadPoolExecutor(1, "sketchy-fetch")
        finished: queue.SimpleQueue[concurrent.futures.Future[Done]] = queue.SimpleQueue()
        # Local workers can surely be reached from here, which spares the answer its way through the scheduler.
        fetcher.submit(self._client.gather, self._root, direct=_is_local(self._client) or None).add_done_callback(
            finished.put
        )
        fetcher.shutdown(wait=False)  # releasing the root ends a fetch that is still waiting
        return self._next(finished).result()

    def _next(self, finished: "queue.SimpleQueue[T]") -> T:
        """Wait for the next item, unless the job is cancelled or the cluster has had no worker for too long."""
        patience, seen = settings.seconds("worker-timeout"), time.monotonic()
        while not (self._job and self._job.is_set()):
            with suppress(queue.Empty):
                return finished.get(timeout=POLL_SECONDS)
            if preflight.workers_of(self._client, most=1):
                seen = time.monotonic()
            elif time.monotonic() - seen > patience:
                raise preflight.no_worker(self._client, patience)
        raise CancelledError("The job was cancelled.")


def _is_local(client: Client) -> bool:
    return isinstance(client.cluster, LocalCluster)


def _opened_by_workers(source: Source) -> Source | None:
    """The part of a source that the workers open for themselves, if there is any."""
    return None if from_memory(source) else without_dask(source)


def _to_send(source: Source, chunk: Any) -> Any:
    if source.sparse:
        return chunk
    # A view may read a file too, and that reader may use its buffer again.
    return np.array(chunk, source.dtype, order="C", copy=isinstance(source, Viewed) or None)


def unhashed(tasks: dict[Any, Any]) -> HighLevelGraph:
    """A Client hashes every task of a plain dict, with its arrays, and the workers would wait for that."""
    return HighLevelGraph({"sweep": tasks}, {"sweep": set()})


def receipts_for(graph: Graph) -> dict[Any, Task]:
    """A future for a milestone would keep its state in memory, so progress waits on a receipt instead."""
    name = f"progress-{uuid.uuid4().hex}"
    return {(name, n): Task((name, n), _receipt, TaskRef(key)) for n, key in enumerate(graph.milestones)}


def _receipt(done: Done) -> None:
    pass


def _workers_died(work: Work) -> RuntimeError:
    return RuntimeError(
        f"Workers keep dying while they read {work.sweep.matrix.name}, most likely because they run out of memory. "
        "Lower `memory` or the rank, or give the workers more; their logs have the cause."
    )

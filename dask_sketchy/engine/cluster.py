"""Running sweeps on a Client's cluster."""

import uuid
from collections.abc import Callable
from typing import Any

import dask.base
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Client, as_completed

from dask_sketchy.engine.executors import free_memory
from dask_sketchy.engine.graph import Graph, Position, build_graph, positions
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.storage.memory import MemorySource, plain


def active_client() -> Client | None:
    """The Client that Dask itself would use here."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


class Cluster:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        self.threads = max((worker["nthreads"] for worker in self.workers), default=1)
        self._sent: dict[Position, Any] = {}

    def memory(self) -> int:
        limits = [int(0.6 * worker["memory_limit"]) for worker in self.workers if worker["memory_limit"]]
        return min([free_memory(), *limits])  # above 60% of its limit, a worker spills

    def graph(self, sweep: Sweep[Any], patches: list[Patch]) -> Graph:
        in_memory = isinstance(sweep.matrix.source, MemorySource)
        return build_graph(sweep, patches, DataNode, self._send(sweep, patches) if in_memory else None)

    def run(self, sweep: Sweep[Any], patches: list[Patch], advance: Callable[[int], None]) -> Outcome[Any]:
        graph = self.graph(sweep, patches)
        # A future for a reading task would keep its state in memory, so progress waits on a receipt instead.
        name = f"{sweep.name}_done-{uuid.uuid4().hex}"
        receipts = {
            (name, number): Task((name, number), _receipt, TaskRef(leaf), chunks)
            for number, (leaf, chunks) in enumerate(graph.leaves.items())
        }
        root, *futures = self.client.get(graph.tasks | receipts, [graph.root, *receipts], sync=False)
        try:
            for _, chunks in as_completed(futures, with_results=True):
                advance(chunks)
            return root.result()
        except BaseException:
            self.client.cancel([root, *futures])
            raise

    def close(self) -> None:
        self._sent.clear()

    def _send(self, sweep: Sweep[Any], patches: list[Patch]) -> dict[Position, Any]:
        """Scatter the chunks of an in-memory array that the cluster needs and does not have yet."""
        matrix, source = sweep.matrix, sweep.matrix.source
        assert isinstance(source, MemorySource)
        edges = matrix.in_source_order(matrix.rows.edges, matrix.cols.edges)
        for patch in patches:
            if new := [at for at in positions(matrix, patch) if at not in self._sent]:
                boxes = (tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, at, strict=True)) for at in new)
                chunks = [np.ascontiguousarray(plain(source.array[box])) for box in boxes]
                self._sent.update(zip(new, self.client.scatter(chunks, hash=False), strict=True))
        return self._sent


def _receipt(outcome: Outcome[Any], chunks: int) -> int:
    return chunks

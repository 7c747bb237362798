"""Where graphs run: on Dask's threads or, with a Client, on its cluster."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

import dask.config
import dask.system
import dask.threaded
from dask.callbacks import Callback

from dask_sketchy.engine.graph import Graph, build_graph
from dask_sketchy.engine.limits import free_memory
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.readers import Threading
from dask_sketchy.engine.sweep import this_thread
from dask_sketchy.engine.tasks import Done, Work
from dask_sketchy.linalg.threads import allow_cores, one_thread
from dask_sketchy.storage.source import Source


class Executor(Protocol):
    threads: int
    """How many tasks one process runs at once. A run lowers this if so many would not fit in memory."""

    @property
    def cores(self) -> int:
        """How many cores this process may use between sweeps."""

    def threading(self) -> Threading:
        """How many tasks can run at once, with the workers that there are now."""

    def memory(self) -> int:
        """The bytes that every process involved could spare when the run began."""

    def prepare(self, source: Source, checkpoint: Path | None) -> None:
        """Make sure, before any work, that every process involved can do it."""

    def sees(self, folder: Path) -> bool:
        """Whether every worker can see this local folder, which must not be empty."""

    def graph(self, work: Work, patches: list[Patch]) -> Graph: ...

    def run(self, work: Work, patches: list[Patch], advance: Callable[[int], None]) -> Done:
        """Run a sweep, and call `advance` with the number of chunks that each finished task has read."""

    def close(self) -> None: ...


def current_executor() -> Executor:
    if "distributed" in sys.modules:  # Otherwise there can be no Client, and the import would only cost time.
        from dask_sketchy.engine.cluster.executor import Cluster, active_client

        if client := active_client():
            return Cluster(client)
    return Threads()


class Threads:
    """Dask's local scheduler, on a pool of our own, so that a failure or an interrupt stops every task."""

    def __init__(self) -> None:
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        self.threads = 1 if serial else dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        self._free = free_memory()

    @property
    def cores(self) -> int:
        return self.threads

    def threading(self) -> Threading:
        return Threading(self.threads, self.threads)

    def memory(self) -> int:
        return self._free

    def prepare(self, source: Source, checkpoint: Path | None) -> None:
        pass

    def sees(self, folder: Path) -> bool:
        return True

    def graph(self, work: Work, patches: list[Patch]) -> Graph:
        return build_graph(work, patches)

    def run(self, work: Work, patches: list[Patch], advance: Callable[[int], None]) -> Done:
        graph, stop = self.graph(work, patches), threading.Event()
        running: set[Any] = set()

        def prepare_thread() -> None:
            this_thread.stop = stop
            one_thread("openmp")
            allow_cores(lambda: self.threads // max(1, len(running)))  # a sweep's last merges run alone

        def started(key: Any, *details: Any) -> None:
            running.add(key)

        def finished(key: Any, *details: Any) -> None:
            running.discard(key)
            if key in graph.milestones:
                advance(graph.milestones[key])

        callbacks = [*Callback.active, (None, None, started, finished, None)]  # The user's callbacks run too.
        with (
            one_thread(),
            ThreadPoolExecutor(self.threads, "sketchy", prepare_thread) as pool,
        ):
            try:
                return dask.threaded.get(graph.tasks, graph.root, pool=pool, callbacks=callbacks)
            finally:
                stop.set()

    def close(self) -> None:
        pass

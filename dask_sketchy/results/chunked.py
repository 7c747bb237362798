"""Arrays that are about to be saved, and the writing of their chunks on threads or on a cluster's workers."""

import math
import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketchy.engine.executors import Threads
from dask_sketchy.engine.graph import Graph
from dask_sketchy.linalg.threads import one_thread
from dask_sketchy.results import lazy
from dask_sketchy.results.lazy import Shape, is_lazy
from dask_sketchy.storage.source import Coordinate

WORKING_BYTES = 2**29
COPIES_OF_A_BLOCK = 4  # for a residual: the data, the model, their difference and its compressed form
MOST_PADDING = 1.25
MOST_WORDS = 2**16  # in a chunk of text, since each becomes a Python object when it is read

Writer = Callable[[np.ndarray, Shape], None]
"""Writes the chunk at a position in the grid."""


@dataclass(frozen=True)
class Chunked:
    """A NumPy or Dask array with the shape of its chunks. With `nan_is_missing`, NaN is declared as its fill value."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]
    chunks: Shape
    compressed: bool = True
    nan_is_missing: bool = False

    @classmethod
    def in_bands(cls, array: Coordinate, compressed: bool = True) -> "Chunked":
        """Each chunk has every component, for a band of adjacent rows or columns."""
        values = lazy.unread(array)
        shape = tuple(max(1, length) for length in values.shape)
        if is_lazy(values):
            chunks = values.chunksize
        else:
            across = math.prod(n for dim, n in zip(array.dims, shape, strict=True) if dim == "component")
            side = tuple(1 if dim == "component" else n for dim, n in zip(array.dims, shape, strict=True))
            entries = min(lazy.CHUNK_ENTRIES, MOST_WORDS) if values.dtype.kind in "OSTU" else lazy.CHUNK_ENTRIES
            band = zip(array.dims, lazy.band_shape(side, entries // across), strict=True)
            chunks = tuple(across if dim == "component" else n for dim, n in band)
        # Zarr pads the last chunk along each axis to the full size, and chunks of equal size need the least padding.
        counts = [-(-length // step) for length, step in zip(shape, chunks, strict=True)]
        if not is_lazy(values) or math.prod(counts) * math.prod(chunks) > MOST_PADDING * math.prod(shape):
            chunks = tuple(-(-length // count) for length, count in zip(shape, counts, strict=True))
        return cls(array.dims, values, array.attrs, chunks, compressed)


def active_client() -> Any:
    if "distributed" not in sys.modules:  # then there is no Client, and the import would only cost time
        return None
    from dask_sketchy.engine.cluster import executor

    return executor.active_client()


def workers_agree(question: Callable[[], bool]) -> bool:
    """Whether there is a cluster, and every one of its workers answers yes."""
    if (client := active_client()) is None:
        return False
    from dask_sketchy.engine.cluster import preflight

    if not preflight.workers_of(client, most=1):
        preflight.wait_for_worker(client)
    # A worker that cannot be asked has just died, and the others will do its work.
    answers = client.run(_ask, question, on_error="ignore")
    return bool(answers) and all(answers.values())


async def _ask(question: Callable[[], bool]) -> bool:
    import asyncio

    try:
        return await asyncio.to_thread(question)  # a slow disk must not silence the worker's heartbeat
    except (OSError, ImportError):
        return False


def write_chunks(jobs: Sequence[tuple[Chunked, Writer]], reachable: Callable[[], bool], progress: bool) -> None:
    """Write every chunk. A cluster's workers write the Dask arrays if the place is `reachable` for all of them."""
    held = [(array, write) for array, write in jobs if not is_lazy(array.values)]
    others = [(lazy.rechunked(array.values, array.chunks), write) for array, write in jobs if is_lazy(array.values)]
    block = max(math.prod(array.chunks) * array.values.dtype.itemsize for array, _ in jobs)
    threads = max(1, min(Threads().threads, WORKING_BYTES // (COPIES_OF_A_BLOCK * block)))
    with ExitStack() as stack:
        # Leaving a pool of our own waits for its threads, so none of them writes after a failure is cleared away.
        stack.callback((pool := ThreadPoolExecutor(threads, "sketchy")).shutdown, cancel_futures=True)
        for task in [
            pool.submit(write, array.values[(*box, ...)], position)
            for array, write in held
            for position, box in lazy.boxes(array.values.shape, array.chunks)
        ]:
            task.result()
        if not others:
            return
        import dask
        from dask.diagnostics import ProgressBar

        if workers_agree(reachable):
            _compute_on_workers([_written(*job) for job in others])
        elif any(lazy.on_cluster(values) for values, _ in others):
            for values, write in others:
                for position in np.ndindex(values.numblocks):
                    write(lazy.computed(values.blocks[position]), position)
        else:
            stack.enter_context(one_thread())
            if progress:
                stack.enter_context(ProgressBar(minimum=2, out=sys.stderr))
            dask.compute(*(_written(*job) for job in others), scheduler="threads", pool=pool)


def _compute_on_workers(arrays: list[Any]) -> None:
    """Unlike `dask.compute`, this gives up if the cluster has no workers for long, or if its job is cancelled."""
    import dask
    from dask.core import flatten
    from dask.task_spec import DataNode, List, Task, TaskRef
    from distributed import secede

    from dask_sketchy.engine.cluster.executor import _Submission
    from dask_sketchy.engine.cluster.worker import RunningTask

    arrays, root, nothing = list(dask.optimize(*arrays)), f"written-{uuid.uuid4().hex}", f"start-{uuid.uuid4().hex}"
    tasks = {key: task for array in arrays for key, task in array.dask.items()} | {nothing: DataNode(nothing, None)}
    tasks[root] = Task(root, len, List(*map(TaskRef, flatten([array.__dask_keys__() for array in arrays]))))
    if job := RunningTask.here():
        with suppress(KeyError):  # the job has given up its thread already
            secede()
    with _Submission(active_client(), Graph(tasks, nothing, [], root, {}), job) as submission:
        submission.result()


def _written(values: Any, write: Writer) -> Any:
    """A Dask array with one entry for each chunk. Computing an entry writes its chunk."""
    meta, name = np.empty((0,) * values.ndim, bool), f"write-{uuid.uuid4().hex}"
    return values.map_blocks(_write_block, write=write, chunks=(1,) * values.ndim, meta=meta, name=name)


def _write_block(block: np.ndarray, write: Writer, block_id: Shape = ()) -> np.ndarray:
    write(np.asarray(block), block_id)
    return np.ones((1,) * len(block_id), bool)

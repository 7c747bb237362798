"""A sweep's outputs as Dask arrays, for users who want the graph rather than the answer."""

import operator
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_sketchy.engine.executors import Executor
from dask_sketchy.engine.missing import refuse_gaps, survey
from dask_sketchy.engine.sweep import State, Sweep
from dask_sketchy.engine.tasks import Done, Work
from dask_sketchy.engine.tiling import Patch

if TYPE_CHECKING:
    import dask.array

Outputs = Callable[[Sweep[State], State], dict[str, np.ndarray]]


def lazy_arrays(
    executor: Executor,
    sweep: Sweep[State],
    patches: list[Patch],
    outputs: Outputs[State],
    shapes: dict[str, tuple[int, int]],
) -> dict[str, "dask.array.Array"]:
    """One array for each of the `outputs` that the final state gives, all of one graph."""
    import dask.array as da

    graph, token = executor.graph(Work(sweep), patches), uuid.uuid4().hex
    last = f"{sweep.name}_assemble-{token}"
    tasks = graph.tasks | {
        last: Task(last, _finish, TaskRef(graph.shared), TaskRef(graph.root), tuple(patches), outputs)
    }
    arrays = {}
    for name, shape in shapes.items():
        key = (f"{sweep.name}_{name}-{token}", 0, 0)
        tasks[key] = Task(key, operator.getitem, TaskRef(last), name)
        arrays[name] = key[0], tuple((length,) for length in shape)
    return {name: da.Array(tasks, *layout, meta=np.empty((0, 0), sweep.dtype)) for name, layout in arrays.items()}


def _finish(work: Work, done: Done, patches: tuple[Patch, ...], outputs: Outputs[Any]) -> Any:
    sweep, outcome = work.sweep, done.outcome
    tiles = (tile for patch in patches for tile in patch.tiles())
    refuse_gaps(sweep.matrix, survey(sweep.matrix, tiles, outcome.holes))
    return outputs(sweep, outcome.state)

"""Checkpoints that release 94c5397 left behind are resumed, and their finished work is not redone.

That release wrote each sample by running `call(name, seed=5, checkpoint=...)` until it was interrupted.
"""

import shutil
from pathlib import Path

import dask.config
import numpy as np
import pytest

import dask_sketchy as sk
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

SAMPLES = Path(__file__).parents[1] / "samples"
TALL, SMALL = ((9000, 120), (125, 12)), ((120, 20), (30, 20))
# For each sample: the solver, its options, the matrix's shape and chunks, and the chunks that it had finished.
CALLS = {
    "svd": ("svd", {"center": True}, TALL, 310),
    "svd-wide": ("svd", {"center": True, "scale": True, "vectors": "left"}, ((120, 9000), (12, 125)), 310),
    "svd-filled": ("svd", {"missing": "mean", "weights": np.linspace(1, 2, 120), "vectors": "right"}, TALL, 1030),
    "svd-cross": ("svd", {"read": 0.3, "center": True}, ((240, 120), (12, 12)), 56),
    "sketchy-core": ("sketchy_core_svd", {"p": 0.6, "memory": 200_000}, SMALL, 2),
}


def call(name, **more):
    """A file's identity includes the time of writing, so the matrix is in memory and its identity is pinned."""
    solver, options, (shape, chunks), _ = CALLS[name]
    rows, cols = (np.sin(np.outer(np.arange(length) ** 2 % 997, np.arange(1, 9))) for length in shape)
    noise = np.sin(np.arange(np.prod(shape)) ** 2 % 9973).reshape(shape)
    source = MemorySource((rows * 0.4 ** np.arange(8) @ cols.T + 1e-3 * noise + 1).astype("float32"))
    source.chunks, source.chunkwise, source.identity = chunks, True, lambda: "sample"
    with dask.config.set({"sketchy.task-size": source.array.nbytes // 8, "scheduler": "sync"}):
        return getattr(sk, solver)(Matrix(source), 1, **{"memory": "1GB"} | options | more)


@pytest.mark.parametrize("name", CALLS)
def test_finished_work_is_used(name, tmp_path):
    checkpoint = shutil.copytree(SAMPLES / f"checkpoint-v1-{name}", tmp_path / "checkpoint")
    resumed, whole = call(name, checkpoint=checkpoint), call(name, seed=5)
    # The cross's later sweep is made from singular vectors. If this BLAS gives those other signs, it is rightly redone.
    assert whole.reads.chunks - resumed.reads.chunks in [CALLS[name][-1], *[20] * (name == "svd-cross")]
    for part in ("U", "s", "Vt", "mean", "scale", "error"):
        if getattr(whole, part) is not None:
            np.testing.assert_allclose(getattr(resumed, part), getattr(whole, part), rtol=1e-4, atol=1e-6)

"""Each method's planned memory against the peak that a fresh process really reaches. The matrices are synthetic."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import zarr

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's high-water mark")]

MEASURE = """
import json, sys, warnings, dask, numpy as np, psutil, dask_sketchy as sk
from pathlib import Path

matrix, options = sk.open_matrix(sys.argv[1]), json.loads(sys.argv[2])
sk.svd(np.eye(600), 2)  # loads the code and BLAS's buffers
with dask.config.set(num_workers=2), warnings.catch_warnings(action="ignore"):
    plan = sk.plan(matrix, seed=0, **options)
    Path("/proc/self/clear_refs").write_text("5")
    before = psutil.Process().memory_info().rss
    result = sk.svd(matrix, seed=0, **options)
peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
print(json.dumps([result.method, plan.peak_memory, 1024 * int(peak.split()[1]) - before]))
"""
TALL, FRAMES = ((500_000, 512), (4096, 64)), ((400, 250_000), (1, 250_000))
# The plan allows for a second look at every stripe, which happens where each has strong columns of its own.
UNEVEN = ((500_000, 520), (4096, 65))
# For each case: the method, the store and the options. The plan allows for the most passes, so the cases that may
# take several have a flat spectrum, which needs them all.
CASES = {
    "exact": ("exact", ((2_000_000, 40), (50_000, 40)), {"rank": 10, "read": 1}),
    "a long factor, held once": ("exact", ((2_000_000, 40), (50_000, 40)), {"rank": 36}),
    "one pass": ("stripes", UNEVEN, {"rank": 40, "read": 1}),
    "gram": ("stripes", ((60_000, 2800), (2000, 2800)), {"rank": 20, "vectors": "right"}),
    "krylov": ("stripes", ((60_000, 4500), (1000, 4500)), {"rank": 60, "read": 4}),
    "merge": ("merge", FRAMES, {"rank": 20, "read": 1}),
    "krylov on frames": ("merge", FRAMES, {"rank": 20, "read": 4}),
    "cross": ("cross", TALL, {"rank": 40, "read": 0.5}),
    "sample": ("sample", ((60_000, 2800), (2000, 2800)), {"rank": 150, "read": 0.6, "vectors": "right"}),
    "tiles": ("tiles", ((12_000, 11_000), (6000, 5500)), {"rank": 60, "read": 5, "memory": "750MB"}),
    "tiles in one pass": ("tiles", ((12_000, 11_000), (6000, 5500)), {"rank": 60, "read": 1, "memory": "750MB"}),
    "fit": ("fit", TALL, {"rank": 20, "read": 4, "missing": "fit"}),
    "sparse": ("sparse", None, {"rank": 40, "center": True, "read": 5}),
}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("memory"), np.random.default_rng(0)

    def store(layout, has_gaps):
        if layout is None:
            anndata = pytest.importorskip("anndata")
            rows, per_row = 150_000, 100
            columns = (np.arange(per_row) * 200 + rng.integers(0, 200, (rows, per_row))).astype("int32").ravel()
            parts = rng.random(len(columns), "float32"), columns, np.arange(0, len(columns) + 1, per_row)
            anndata.AnnData(scipy.sparse.csr_matrix(parts)).write_h5ad(folder / "sparse.h5ad")
            return folder / "sparse.h5ad"
        if not (path := folder / f"{layout[0][0]}-{layout[0][1]}-{has_gaps}.zarr").exists():
            A = rng.random(layout[0], "float32") - np.float32(0.5)
            for start in range(0, len(A), 2048) if layout == UNEVEN else ():
                A[start : start + 2048, rng.choice(A.shape[1], 4)] *= 100
            A[::3, 1::3] = np.nan if has_gaps else A[::3, 1::3]
            # The plan allows for decoding a chunk, which counts where chunks are large.
            zarr.create_array(
                path, data=A, chunks=layout[1], compressors="auto" if A.size < 5 * np.prod(layout[1]) else None
            )
        return path

    yield store
    shutil.rmtree(folder)


@pytest.mark.parametrize("name", CASES)
def test_the_plan_is_at_least_the_peak_and_at_most_twice_it(name, stores):
    method, layout, options = CASES[name]
    command = [sys.executable, "-c", MEASURE, stores(layout, "missing" in options), json.dumps(options)]
    peak = 0
    for _ in range(3):  # a run reaches its highest peak only if both threads happen to need their most at once
        done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent)
        assert done.returncode == 0, done.stderr
        used, planned, reached = json.loads(done.stdout)
        if planned <= 2 * (peak := max(peak, reached)):
            break
    print(name, planned // 10**6, peak // 10**6)
    assert used == method and peak > 200e6
    assert peak <= planned <= 2 * peak

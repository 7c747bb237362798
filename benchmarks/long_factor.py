"""A factor of 1.3 GB, written with `out=` or held: `python -m benchmarks.long_factor [REPEATS]`. Linux only.

Each row is the median of fresh processes that take turns. A plain read of the same store is the unit of time.
With `planned` in place of REPEATS, it prints the plan for 100 TB.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace

from benchmarks.data import CASES, FOLDER, Case, Values
from benchmarks.measure import _peak_memory, _warm

TALL = CASES["narrow"]
STORES = {
    "tall": TALL,
    "tenth": Case("narrow-tenth", Values("narrow-tenth", (2_000_000, 64), 16, tail=0.01), TALL.chunks),
    "wide": Case("narrow-wide", Values("narrow-wide", (64, 20_000_000), 16, tail=0.01), TALL.chunks[::-1]),
}
OUT = {"out": str(FOLDER / "long-factor.zarr"), "memory": "600MB"}
# For each row: its store, the options of `svd` (None for a plain read), and how many workers of 1 GB it has.
RUNS = {
    "plain read": ("tall", None, 0),
    "`out=`": ("tall", OUT, 0),
    "`out=`, two workers of 1 GB": ("tall", OUT, 2),
    "no `out=`": ("tall", {}, 0),
    "a tenth of the rows, plain read": ("tenth", None, 0),
    "a tenth of the rows, `out=`": ("tenth", OUT, 0),
    "transposed, plain read": ("wide", None, 0),
    "transposed and centred, `out=`": ("wide", OUT | {"center": True}, 0),
}


def measure(name: str) -> dict[str, float]:
    import dask_sketchy as sk
    from benchmarks.cluster import _vital_signs, workers
    from benchmarks.contenders import CONTENDERS

    store, options, count = RUNS[name]
    case, solve, found = STORES[store], sk.svd, {}
    call = CONTENDERS["plain read"](case) if options is None else lambda: solve(case.path(), 16, seed=0, **options)
    with ExitStack() as stack:
        if count:
            client = stack.enter_context(workers(count, memory_limit="1GB"))
            solve(STORES["tenth"].open()[:100_000], 16)  # the workers import the package
        start = time.perf_counter()
        call()
        found |= {"seconds": time.perf_counter() - start, "peak": _peak_memory()}
        if count:
            _, peaks, spilled = zip(*client.run(_vital_signs).values(), strict=True)
            found |= {"worker": max(peaks), "spilled": sum(spilled)}
    shutil.rmtree(OUT["out"], ignore_errors=True)
    return found


def planned(shape=(250_000_000, 100_000), chunks=(250, 20_000), rank=20, threads=1000) -> None:
    """The plan for a store of metadata alone, on workers of 4 threads. Nothing is measured."""
    import dask.config
    import zarr

    import dask_sketchy as sk
    from dask_sketchy.linalg.accuracy import SKETCH_ROWS
    from dask_sketchy.solvers.auto.planner import choose
    from dask_sketchy.solvers.auto.svd import Problem, _set_up

    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=4):
        zarr.create_array(folder, shape=shape, chunks=chunks, dtype="float32")
        matrix, options = sk.open_matrix(folder), {"rank": rank, "out": "anywhere", "memory": "8GB"}
        print(f"\n{matrix!r}\n{sk.plan(matrix, **options)}")
        method = choose(replace(Problem.of(*_set_up(matrix, sk.svd.__kwdefaults__ | options)[:2]), stores=True))
    tasks = {name: len(patches) for name, patches in method.cost.sweeps.items()}
    stripes, line = method.first.stripes, 4 * shape[1]
    summary, guide, factor = (stripes.keep + SKETCH_ROWS) * line, 2 * stripes.width * line, 4 * rank * shape[0]
    merged = summary * (sum(tasks.values()) - tasks["long_factor"])  # at worst, every merge fetches one summary
    print(f"Reading tasks: {tasks}. Merges move at most {merged / 1e9:.0f} GB between workers.")
    print(f"A sweep sends at most {guide / 1e6:.0f} MB to each of {threads // 4} workers.")
    print(f"The client gets at most {summary / 1e6:.0f} MB from a sweep. The long factor is {factor / 1e9:.0f} GB.")


def main(repeats: int) -> None:
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in RUNS}
    for _ in range(repeats):
        for name, (store, _, _) in RUNS.items():
            _warm(STORES[store])
            done = subprocess.run([sys.executable, "-m", __spec__.name, name], stdout=subprocess.PIPE, check=True)
            runs[name].append(json.loads(done.stdout))
    print("| | seconds | plain reads | peak GB |\n|---|--:|--:|--:|")
    for name, some in runs.items():
        found = {key: statistics.median(run[key] for run in some) for key in some[0]}
        if RUNS[name][1] is None:
            unit = found["seconds"]
        peak = f"{found['peak'] / 1e9:.2f}"
        if "worker" in found:
            peak += f" (a worker {found['worker'] / 1e9:.2f}, with {found['spilled']:g} bytes spilled)"
        print(f"| {name} | {found['seconds']:.1f} | {found['seconds'] / unit:.2f} | {peak} |")


if __name__ == "__main__":
    word = [*sys.argv, "3"][1]
    if word == "planned":
        planned()
    elif word in RUNS:
        print(json.dumps(measure(word)))
    else:
        main(int(word))

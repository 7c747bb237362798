"""One timing, in a fresh process: `python -m benchmarks.measure CASE CONTENDER` prints it as JSON."""

import json
import signal
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.data import CASES, SLAB, Case


def side_by_side(case: Case, names: list[str], repeats: int, patience: int) -> dict[str, dict]:
    """Medians, with the contenders taking turns. One that is stopped after `patience` seconds is not run again."""
    case.path()
    case.values.gram()
    runs: dict[str, list[dict]] = {name: [] for name in names}
    for repeat in range(repeats):
        for name in names:
            if not any("failed" in run for run in runs[name]):
                _warm(case)
                runs[name].append(_in_fresh_process(case, name, patience, judge=not repeat))
    return {name: _median(some) for name, some in runs.items()}


def _median(runs: list[dict]) -> dict:
    if failures := [run for run in runs if "failed" in run]:
        return failures[0]
    medians = {key: statistics.median(run[key] for run in runs) for key in ("seconds", "peak", "added")}
    return runs[0] | medians


def _warm(case: Case) -> None:
    """Put the store in the page cache, from which the last contender may have pushed it."""
    for file in [case.path(), *case.path().rglob("*")]:
        if file.is_file():
            file.read_bytes()


def _in_fresh_process(case: Case, name: str, patience: int, judge: bool) -> dict:
    command = [sys.executable, "-m", __spec__.name, case.name, name, str(patience), str(int(judge))]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode == -signal.SIGALRM:
        return {"failed": f"over {patience} s"}
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]}
    return json.loads(done.stdout)


def _peak_memory() -> int:
    """Linux's high-water mark, which unlike getrusage's is not inherited from the parent."""
    status = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line.split()[1] for line in status if line.startswith("VmHWM")))


def _error_over_optimum(case: Case, found: dict) -> float | None:
    """Judged by NumPy and the format's own reader. PCA and one side alone are judged as projections."""
    values, wide = case.values, case.values.shape[1] > case.values.shape[0]
    if "factors" not in found and "components" not in found:
        return None
    U, s, Vt = found.get("factors", (None, None, found.get("components")))
    if wide and "factors" in found:
        U, Vt = None if Vt is None else Vt.T, U.T
    if U is None:
        C, V = values.gram(centred := "components" in found), np.linalg.qr(Vt.T.astype(float)).Q
        return (1 - np.trace(V.T @ C @ V) / np.trace(C)) / values.optimum(centred)
    array, step, missed = case.open(), max(SLAB, case.chunks[wide]), 0.0
    for start in range(0, len(U), step):
        rows = slice(start, start + step)
        difference = (U[rows] * s).astype("float32") @ Vt.astype("float32")
        difference -= array[:, rows].T if wide else array[rows]
        missed += np.vecdot(difference, difference).sum(dtype=float)
    return missed / np.trace(values.gram()) / values.optimum()


def _main(case: Case, name: str, patience: int, judge: bool) -> None:
    from benchmarks.contenders import CONTENDERS

    call = CONTENDERS[name](case)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # the high-water mark starts again from here
    before = psutil.Process().memory_info().rss
    signal.alarm(patience)
    start = time.perf_counter()
    found = call()
    seconds, peak = time.perf_counter() - start, _peak_memory()
    signal.alarm(0)
    if "close" in found:
        found["close"]()
    figures = {key: value for key, value in found.items() if isinstance(value, int | float)}
    ratio = _error_over_optimum(case, found) if judge else None
    print(json.dumps(figures | {"seconds": seconds, "peak": peak, "added": peak - before, "ratio": ratio}))


if __name__ == "__main__":
    _main(CASES[sys.argv[1]], sys.argv[2], int(sys.argv[3]), bool(int(sys.argv[4])))

"""One timing, in a fresh process. `python -m benchmarks.measure CASE CONTENDER SECONDS OPTIONS` prints it as JSON."""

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

from benchmarks.data import CASES, Case


def side_by_side(case: Case, names: list[str], repeats: int, patience: int) -> dict[str, dict]:
    """Medians, with the contenders taking turns. One that is stopped after `patience` seconds is not run again."""
    case.path()
    case.values.gram()
    runs: dict[str, list[dict]] = {name: [] for name in names}
    for _ in range(repeats):
        for name in names:
            if not any("failed" in run for run in runs[name]):
                runs[name].append(in_fresh_process(case, name, patience))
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


def in_fresh_process(case: Case, name: str, patience: int, **options) -> dict:
    """Time one run. The `options` go to the contender."""
    _warm(case)
    command = [sys.executable, "-m", __spec__.name, case.name, name, str(patience), json.dumps(options)]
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


def _worst_value(case: Case, found: dict) -> float | None:
    """The largest relative error of a singular value. PCA is judged against the centred matrix."""
    if "values" not in found:
        return None
    return float(np.abs(found["values"] / case.values.singular_values("centred" in found) - 1).max())


def _main(case: Case, name: str, patience: int, options: dict) -> None:
    from benchmarks.contenders import CONTENDERS

    call = CONTENDERS[name](case, **options)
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
    print(
        json.dumps(
            figures | {"seconds": seconds, "peak": peak, "added": peak - before, "worst": _worst_value(case, found)}
        )
    )


if __name__ == "__main__":
    _main(CASES[sys.argv[1]], sys.argv[2], int(sys.argv[3]), json.loads(sys.argv[4]))

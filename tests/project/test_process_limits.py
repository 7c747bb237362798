"""The memory that the process may use, and the threads that it lends."""

import subprocess
import sys

import numpy as np
import psutil
import pytest

import dask_sketchy as sk
from dask_sketchy.engine import limits

MB = 10**6


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 50 * MB, "memory.stat": f"anon {15 * MB}\nfile {30 * MB}\nshmem {5 * MB}"}),
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.high": 30 * MB, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/unseen\n0::/", {"memory/memory.limit_in_bytes": 30 * MB}),
        (
            "4:memory:/job/task",
            {
                "memory/job/task/memory.limit_in_bytes": 35 * MB,
                "memory/job/memory.limit_in_bytes": 40 * MB,
                "memory/job/memory.stat": f"rss 1\ntotal_rss {10 * MB}",
            },
        ),
    ],
    ids=["docker", "slurm", "docker v1", "slurm v1"],
)
def test_the_default_memory_is_what_the_control_groups_leave(tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "CONTROL_GROUPS", tmp_path)
    assert limits.free_memory() == 30 * MB
    with pytest.raises(ValueError, match="30 MB"):
        sk.plan(np.broadcast_to(1.0, (10**6, 1000)), 100)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count a process's memory in other ways")
@pytest.mark.parametrize(("kind", "figure"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_default_memory_is_what_ulimit_leaves(kind, figure):
    import resource

    before = resource.getrlimit(kind := getattr(resource, kind))
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), figure) + 200 * MB, before[1]))
    try:
        assert 100 * MB < limits.free_memory() < 250 * MB
    finally:
        resource.setrlimit(kind, before)


OVERLAPPING_CALLS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from dask_sketchy.linalg.threads import one_thread

def show():
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})

threadpool_limits(2, "blas")
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    with one_thread():
        show()
    early, late = first.submit(one_thread).result(), second.submit(one_thread).result()
    first.submit(early.__exit__, None, None, None).result()
    second.submit(show).result()
    second.submit(late.__exit__, None, None, None).result()
    show()
    with threadpool_limits(1, "blas"):
        show()
"""


def test_blas_keeps_one_thread_until_the_last_call_ends_and_can_then_be_set_again():
    """In a process of its own, since this one's main thread holds a limit that no other thread may change."""
    assert subprocess.check_output([sys.executable, "-c", OVERLAPPING_CALLS], text=True).split() == ["1", "1", "2", "1"]

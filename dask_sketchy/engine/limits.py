"""How much more memory this process may take, under the limits that Docker, SLURM or `ulimit` set.

`distributed.system.memory_limit` reads only the top control group, so it misses a SLURM job's, and it does
not subtract what is in use. Importing it would also take longer than a small SVD.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


class _Version(NamedTuple):
    """Where one version of Linux's control groups keeps its figures."""

    mount: str
    limits: tuple[str, ...]
    in_use: tuple[str, ...]
    """Lines of memory.stat. Cached files are left out, since the kernel drops them to make room."""


_V1 = _Version("memory", ("memory.limit_in_bytes",), ("total_rss", "total_shmem"))
_V2 = _Version("", ("memory.max", "memory.high"), ("anon", "shmem"))


def free_memory() -> int:
    """The bytes that the machine has available, or fewer if a limit on this process leaves less room."""
    machine = psutil.virtual_memory()
    return max(0, min([int(machine.available), *_room_in_groups(machine.total), *_room_in_process()]))


def _room_in_groups(total: int) -> Iterator[int]:
    for folder, version in _own_groups():
        limits = [int(text) for name in version.limits if (text := _text(folder / name).strip()).isdecimal()]
        if min(limits, default=total) < total:
            figures = (line.partition(" ") for line in _text(folder / "memory.stat").splitlines())
            yield min(limits) - sum(int(count) for name, _, count in figures if name in version.in_use)


def _own_groups() -> Iterator[tuple[Path, _Version]]:
    """This process's control group and each one above it. A container sees its own group as the top one."""
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            version, group = _V1 if controllers else _V2, Path(path.lstrip("/"))
            yield from ((CONTROL_GROUPS / version.mount / level, version) for level in (group, *group.parents))


def _room_in_process() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    used = psutil.Process().memory_info()
    in_use = {
        resource.RLIMIT_RSS: used.rss - getattr(used, "shared", 0),  # without the pages of mapped files
        resource.RLIMIT_DATA: getattr(used, "data", used.rss),
        resource.RLIMIT_AS: used.vms,
    }
    for kind, count in in_use.items():
        if (limit := resource.getrlimit(kind)[0]) > 0:
            yield limit - count


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="surrogateescape")
    return ""

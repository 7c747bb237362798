"""Settings from `dask.config`, under `sketchy`. They are read on the client and passed to tasks."""

import numbers
from importlib.resources import files

import dask.config
import yaml
from dask.utils import parse_bytes

dask.config.update_defaults(yaml.safe_load((files(__package__) / "sketchy.yaml").read_text()))


def task_size() -> int:
    return to_bytes(dask.config.get("sketchy.task-size"), "sketchy.task-size")


def memory_limit(memory: int | str | None) -> int | None:
    """The limit that the caller or the configuration sets, if any."""
    memory = dask.config.get("sketchy.memory") if memory is None else memory
    return None if memory is None else to_bytes(memory, "memory")


def to_bytes(size: object, name: str) -> int:
    advice = f"{name}={size!r} is not a size; give a positive number of bytes, or a string such as '2GB'."
    if isinstance(size, bool) or not isinstance(size, str | numbers.Real):
        raise TypeError(advice)
    try:
        count = parse_bytes(size) if isinstance(size, str) else int(float(size))
    except (ValueError, OverflowError):
        raise ValueError(advice) from None
    if count <= 1:
        raise ValueError(advice)
    return count

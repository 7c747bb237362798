"""Settings from `dask.config`, under `sketchy`. They are read on the client and passed to tasks."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.resources import files
from typing import Any

import dask.config
import yaml
from dask.utils import parse_bytes, parse_timedelta

_DEFAULTS = yaml.safe_load((files(__package__) / "sketchy.yaml").read_text())
dask.config.update_defaults(_DEFAULTS)

_lent: ContextVar[dict[str, Any] | None] = ContextVar("settings", default=None)


def current() -> dict[str, Any]:
    # Dask forgets the defaults if they were registered inside a `dask.config.set` block that has since ended.
    chosen = {key.replace("_", "-"): value for key, value in dask.config.get("sketchy", {}).items()}
    return _lent.get() or _DEFAULTS["sketchy"] | chosen


@contextmanager
def lent(values: dict[str, Any]) -> Iterator[None]:
    """Use the client's settings in this thread. `dask.config` would not do, since a worker's jobs all share it."""
    token = _lent.set(values)
    try:
        yield
    finally:
        _lent.reset(token)


def task_size() -> int:
    return to_bytes(current()["task-size"], "sketchy.task-size")


def memory_limit(memory: int | str | None) -> int | None:
    """The limit that the caller or the configuration sets, if any."""
    memory = current()["memory"] if memory is None else memory
    return None if memory is None else to_bytes(memory, "memory")


def retries() -> int:
    if type(count := current()["retries"]) is not int or count < 0:
        raise ValueError(f"sketchy.retries={count!r} is not valid; give a whole number, 0 or more.")
    return count


def seconds(name: str) -> float:
    value = current()[name]
    with suppress(ValueError, KeyError, TypeError, IndexError):
        if (duration := parse_timedelta(value)) > 0:
            return duration
    raise ValueError(f"sketchy.{name}={value!r} is not a duration; give seconds, or a string such as '10 minutes'.")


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

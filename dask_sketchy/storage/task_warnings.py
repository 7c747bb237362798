"""Warnings about what only a task finds out, by reading."""

import sys
from contextlib import suppress

from dask_sketchy.errors import SketchyWarning, warn


def warn_from_task(message: str) -> None:
    """Warn the user, from the task's own thread. A cluster's worker sends the warning to the client, which shows it."""
    if distributed := sys.modules.get("distributed"):
        worker = None
        with suppress(ValueError):  # this thread is not on a worker
            worker = distributed.get_worker()
        if worker is not None:
            distributed.warn(message, SketchyWarning)
            return
    warn(message)

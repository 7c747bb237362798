"""The package's own exception and warning, and the message for a missing extra."""

import inspect
import warnings
from importlib import import_module
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent)


class DataError(OSError, ValueError):
    """A file or a chunk that cannot be read. The message names it."""


class SketchyWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


def warn(message: str) -> None:
    """Issue a `SketchyWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SketchyWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install dask-sketchy with its '{extra}' extra: pip install '.[{extra}]' in its checkout."
        ) from error

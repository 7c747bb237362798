"""The package's own exception and warning, and the message for a missing extra."""

import inspect
import warnings
from importlib import import_module
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent)


class DataError(OSError, ValueError):
    """A file or a chunk cannot be read, and the message names it. This is both an `OSError` and a `ValueError`."""


class SketchyWarning(UserWarning):
    """The call gave a result, but something about it should be checked.

    For example, some singular values are not within `tol`, many gaps were filled with means, some chunks were never
    written, the rows or the order of the files look unintended, a sample may have missed something, or `energy` could
    not be reached.
    """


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

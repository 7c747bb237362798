"""Truncated SVD of matrices too big for memory, from chunked Zarr or HDF5, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_sketchy.version import __version__ as __version__

if TYPE_CHECKING:
    from dask_sketchy.engine.connect import connect as connect
    from dask_sketchy.errors import DataError as DataError
    from dask_sketchy.errors import SketchyWarning as SketchyWarning
    from dask_sketchy.results.result import Result as Result
    from dask_sketchy.results.store import load as load
    from dask_sketchy.solvers.sketchy import sketchy_svd as sketchy_svd
    from dask_sketchy.solvers.sketchy_core import sketch as sketch
    from dask_sketchy.solvers.sketchy_core import sketchy_core_svd as sketchy_core_svd
    from dask_sketchy.storage.matrix import Matrix as Matrix
    from dask_sketchy.storage.opening import open_matrix as open_matrix

# Names load on first use, so that `dask-sketchy --help` imports neither NumPy nor Dask.
_HOMES = {
    "DataError": "errors",
    "Matrix": "storage.matrix",
    "Result": "results.result",
    "SketchyWarning": "errors",
    "connect": "engine.connect",
    "load": "results.store",
    "open_matrix": "storage.opening",
    "sketch": "solvers.sketchy_core",
    "sketchy_core_svd": "solvers.sketchy_core",
    "sketchy_svd": "solvers.sketchy",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)

"""The truncated SVD of matrices too big for memory, from chunked Zarr or HDF5, on Dask.

Start with `svd`. The names in `__all__` keep working in later releases, and everything else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_sketchy.version import __version__ as __version__

if TYPE_CHECKING:
    from dask_sketchy import plot as plot
    from dask_sketchy import theory as theory
    from dask_sketchy.analysis.pca import PCA as PCA
    from dask_sketchy.analysis.scree import scree as scree
    from dask_sketchy.analysis.vectors import incoherence as incoherence
    from dask_sketchy.engine.cluster.connect import connect as connect
    from dask_sketchy.errors import DataError as DataError
    from dask_sketchy.errors import SketchyWarning as SketchyWarning
    from dask_sketchy.results.result import Result as Result
    from dask_sketchy.results.store import load as load
    from dask_sketchy.solvers.auto.svd import plan as plan
    from dask_sketchy.solvers.auto.svd import svd as svd
    from dask_sketchy.solvers.exact_error import exact_error as exact_error
    from dask_sketchy.solvers.paper.baselines import baseline_svd as baseline_svd
    from dask_sketchy.solvers.paper.lazy_sketch import sketch as sketch
    from dask_sketchy.solvers.paper.sketchy import sketchy_svd as sketchy_svd
    from dask_sketchy.solvers.paper.sketchy_core import sketchy_core_svd as sketchy_core_svd
    from dask_sketchy.solvers.paper.streaming import StreamingSketch as StreamingSketch
    from dask_sketchy.storage.matrix import Matrix as Matrix
    from dask_sketchy.storage.opening import open_matrix as open_matrix

# Names load on first use, so that `dask-sketchy --help` imports neither NumPy nor Dask.
_HOMES = {
    "DataError": "errors",
    "Matrix": "storage.matrix",
    "PCA": "analysis.pca",
    "Result": "results.result",
    "SketchyWarning": "errors",
    "StreamingSketch": "solvers.paper.streaming",
    "baseline_svd": "solvers.paper.baselines",
    "connect": "engine.cluster.connect",
    "exact_error": "solvers.exact_error",
    "incoherence": "analysis.vectors",
    "load": "results.store",
    "open_matrix": "storage.opening",
    "plan": "solvers.auto.svd",
    "plot": "plot",
    "scree": "analysis.scree",
    "sketch": "solvers.paper.lazy_sketch",
    "sketchy_core_svd": "solvers.paper.sketchy_core",
    "sketchy_svd": "solvers.paper.sketchy",
    "svd": "solvers.auto.svd",
    "theory": "theory",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = import_module(f"{__name__}.{_HOMES[name]}")
    return home if _HOMES[name] == name else getattr(home, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)

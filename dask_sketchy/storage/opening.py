"""`open_matrix`: from whatever the user has to a `Matrix`."""

from typing import Any

import numpy as np

from dask_sketchy.storage.matrix import Matrix, Rows
from dask_sketchy.storage.memory import MemorySource


def open_matrix(
    source: Any, dataset: str | None = None, rows: Rows = None, storage_options: dict[str, Any] | None = None
) -> Matrix:
    if isinstance(source, Matrix):
        return source if rows is None else Matrix(source.source, rows)
    return Matrix(MemorySource(np.asanyarray(source)), rows)

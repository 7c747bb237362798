"""`open_matrix`: from whatever the user has to a `Matrix`."""

import os
from typing import Any

from dask_sketchy.storage.formats.detect import open_catalog
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.objects import object_source
from dask_sketchy.storage.matrix import Matrix, Rows


def open_matrix(
    source: Any, dataset: str | None = None, rows: Rows = None, storage_options: dict[str, Any] | None = None
) -> Matrix:
    """See an array as a matrix, reading only its metadata."""
    if isinstance(source, Matrix):
        return source if rows is None else Matrix(source.source, rows)
    if isinstance(source, str | os.PathLike):
        return Matrix(open_catalog(LocalPath.of(source)).source(dataset), rows)
    return Matrix(object_source(source), rows)

"""`open_matrix`: from whatever the user has to a `Matrix`."""

import os
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.objects import object_source
from dask_sketchy.storage.formats.paths import open_files
from dask_sketchy.storage.matrix import Matrix, Rows


def open_matrix(
    source: Any,
    dataset: str | None = None,
    rows: Rows = None,
    storage_options: dict[str, Any] | None = None,
    *,
    stack: bool = False,
) -> Matrix:
    """See an array as a matrix, reading only its metadata and, to join files, their coordinates.

    `source` is a path or URL of a Zarr, HDF5, netCDF, MATLAB, ENVI or .npy file; a pattern or a list of them,
    to be joined along the first axis; or a NumPy, Dask, Zarr, h5py or xarray array.

    `dataset` names the array, where a file holds several. `rows` names the axes that form the rows, by
    number or by dimension name; the others, in order, form the columns. The default is the first axis or, in
    an N-D array, the first that is longer than 1. `storage_options` go to fsspec, for URLs.

    With `stack`, each file is one step of a new first axis, which forms the rows unless `rows` names others.
    Use it where each file holds one snapshot. Either way, files are aligned by dimension name and coordinate.

    Raises `FileNotFoundError` for a missing file, `DataError` for one that cannot be read, and `ValueError`
    or `TypeError` for an array that is absent or is no matrix, or for files that do not fit together.
    """
    if dataset is not None and not isinstance(dataset, str):
        raise TypeError(f"dataset takes the name of an array, as a string; got {dataset!r}.")
    if not isinstance(stack, bool | np.bool_):
        raise TypeError(f"stack takes True or False; got {stack!r}.")
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise ValueError("The source is an empty list; give at least one path.")
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return Matrix(open_files(paths, dataset, storage_options, stack=stack), 0 if stack and rows is None else rows)
    if stack:
        raise ValueError(
            "stack=True joins files, but the source is not a path, a pattern or a list of them. "
            "Stack arrays with their own library, such as by xarray.concat or dask.array.stack."
        )
    if isinstance(source, Matrix):
        if dataset is not None:
            raise ValueError(f"dataset={dataset!r} chooses an array in a file, but {source.name} is open already.")
        return source if rows is None else Matrix(source.source, rows)
    return Matrix(object_source(source, dataset), rows)

"""Checking the weights that a user gives, and laying them along the matrix."""

from typing import Any

import numpy as np

from dask_sketchy.linalg.dense import norm
from dask_sketchy.storage.matrix import Matrix


def checked_weights(weights: Any, matrix: Matrix) -> np.ndarray:
    """One weight for each column, from as many, or from an array that broadcasts to the column axes."""
    shape = matrix.cols.shape
    names = [matrix.source.dims[axis] for axis in matrix.cols.axes] if matrix.source.dims else []
    if names and hasattr(weights, "expand_dims") and set(weights.dims) <= set(names):  # xarray goes by name
        weights = weights.expand_dims([name for name in names if name not in weights.dims]).transpose(*names)
    values = np.asarray(weights)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"weights has type {values.dtype}; give real numbers.")
    try:
        values = values if values.shape == (matrix.shape[1],) else np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"weights has shape {values.shape}; give one for each of the {matrix.shape[1]} columns, "
            f"or an array that broadcasts to their axes, {shape}."
        ) from None
    values = values.astype(np.float64).ravel()
    if not np.isfinite(norm(values)):
        raise ValueError(f"weights is not finite at column {np.argmin(np.isfinite(values))}; use 0 to leave one out.")
    return values

"""A sparse matrix plus one of rank one, which is what centring makes of a sparse matrix."""

import math
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

WORTH_COMPILING = 2**18  # stored values in one stripe; a matrix with such stripes repays loading Numba
LANES = 16  # the compiled loops are quickest if the dense factor's width is a multiple of this


def compiled(S: Any) -> Any:
    """The module of compiled kernels, if Numba is installed and this stripe is large and ordinary enough."""
    return _kernels() if S.nnz >= WORTH_COMPILING and S.dtype.char in "fd" else None


@cache
def _kernels() -> Any:
    try:
        return import_module("dask_sketchy.linalg.compiled")
    except (ImportError, RuntimeError):  # Numba is absent, does not suit this NumPy, or has nowhere for its cache
        return None


def product(S: Any, X: np.ndarray) -> np.ndarray:
    """SX, for a SciPy array in CSR or CSC form."""
    if X.ndim < 2 or X.shape[1] < LANES or X.dtype != S.dtype or not (kernels := compiled(S)):
        return S @ np.ascontiguousarray(X)
    out = np.zeros((S.shape[0], X.shape[1]), X.dtype)
    (kernels.gather if S.format == "csr" else kernels.scatter)(
        S.indptr, S.indices, S.data, np.ascontiguousarray(X), out
    )
    return out


@dataclass(frozen=True)
class SparsePlusOuter:
    """S + left·rightᵀ, for a SciPy array S in CSR or CSC form. Only `dense` fills in its zeros."""

    S: Any
    left: np.ndarray | None = None
    right: np.ndarray | None = None

    __array_ufunc__ = None  # so that an array times this comes to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return self.S.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.S.dtype

    @property
    def T(self) -> "SparsePlusOuter":
        return SparsePlusOuter(self.S.T, self.right, self.left)

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        total = product(self.S, X)
        if self.left is not None and self.right is not None:
            total += np.multiply.outer(self.left, self.right @ X)
        return total

    def __rmatmul__(self, X: np.ndarray) -> np.ndarray:
        return (self.T @ X.T).T

    def __getitem__(self, rows: np.ndarray | slice) -> "SparsePlusOuter":
        return SparsePlusOuter(self.S[rows, :], None if self.left is None else self.left[rows], self.right)

    def astype(self, dtype: np.dtype, copy: bool = False) -> "SparsePlusOuter":
        parts = (None if part is None else part.astype(dtype, copy=copy) for part in (self.left, self.right))
        return SparsePlusOuter(self.with_values(self.S.data.astype(dtype, copy=copy)), *parts)

    def dense(self) -> np.ndarray:
        values = self.S.toarray()
        return values if self.left is None or self.right is None else values + np.outer(self.left, self.right)

    def along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """For each stored value, the one of `values` that belongs to its row (axis 0) or its column (axis 1)."""
        is_major = (self.S.format == "csr") == (axis == 0)
        return np.repeat(values, np.diff(self.S.indptr)) if is_major else values.take(self.S.indices)

    def with_values(self, data: np.ndarray) -> Any:
        """A SciPy array that has these values where S has its own."""
        other = type(self.S)(self.shape, dtype=data.dtype)
        other.data, other.indices, other.indptr = data, self.S.indices, self.S.indptr
        return other

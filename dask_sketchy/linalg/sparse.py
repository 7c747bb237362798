"""A sparse matrix plus one of rank one, which is what centring makes of a sparse matrix."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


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
        product = self.S @ np.ascontiguousarray(X)
        if self.left is not None and self.right is not None:
            product += np.multiply.outer(self.left, self.right @ X)
        return product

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

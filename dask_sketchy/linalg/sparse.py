"""A sparse matrix plus one of rank one, which is what centring makes of a sparse matrix."""

import math
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

WORTH_COMPILING = 2**18  # stored values in one stripe; a matrix with such stripes repays loading Numba
WORTH_A_KERNEL = 8  # columns of a dense factor; SciPy is as quick with fewer
VECTOR_BYTES = 64  # the compiled kernels take so many at a time, which is also a line of the cache
MOST_VECTORS = 8  # that they hold in registers


def compiled(S: Any) -> Any:
    """The module of compiled kernels, if Numba is installed and this stripe is large and ordinary enough."""
    return _kernels() if S.nnz >= WORTH_COMPILING and S.dtype.char in "fd" else None


@cache
def _kernels() -> Any:
    try:
        return import_module("dask_sketchy.linalg.compiled")
    except (ImportError, RuntimeError):  # Numba is absent, does not suit this NumPy, or has nowhere for its cache
        return None


def _panels(width: int, dtype: np.dtype) -> tuple[int, int]:
    """The vectors in each of the kernels' panels, and the width padded to whole panels."""
    lanes = VECTOR_BYTES // dtype.itemsize
    count = math.ceil(width / (lanes * MOST_VECTORS))
    vectors = math.ceil(width / (lanes * count))
    return vectors, count * vectors * lanes


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a line of the cache. Otherwise each vector would straddle two."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + VECTOR_BYTES, np.uint8)
    return room[-room.ctypes.data % VECTOR_BYTES :][:size].view(dtype).reshape(shape)


def by_rows(X: np.ndarray, width: int | None = None) -> np.ndarray:
    """X laid out as sparse products need it, and padded with zeros to any `width`. It is copied only if it must be."""
    width = width or X.shape[1]
    if X.flags.carray and X.shape[1] == width and not X.ctypes.data % VECTOR_BYTES:
        return X
    copy = _aligned((len(X), width), X.dtype)
    copy[:, : X.shape[1]], copy[:, X.shape[1] :] = X, 0
    return copy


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
        S, left, right = self.S, self.left, self.right
        kernels: Any = compiled(S) if X.dtype == S.dtype else None
        if not kernels or X.ndim < 2 or X.shape[1] < WORTH_A_KERNEL:
            X, has_kernel = np.ascontiguousarray(X), kernels and X.ndim == 1 and S.format == "csr"
            total = kernels.multiply_vector(S.indptr, S.indices, S.data, X) if has_kernel else S @ X
            if left is not None and right is not None:
                total += np.multiply.outer(left, right @ X)
            return total
        vectors, width = _panels(X.shape[1], X.dtype)
        padded, total = by_rows(X, width), _aligned((len(self), width), X.dtype)
        if left is not None and right is not None:
            np.einsum("i,j->ij", left, right @ padded, out=total)
        else:
            total.fill(0)
        indices, data = np.ascontiguousarray(S.indices), np.ascontiguousarray(S.data)
        kernels.multiply(S.indptr, indices, data, padded, total, S.format == "csr", (0,) * vectors)
        return total[:, : X.shape[1]]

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

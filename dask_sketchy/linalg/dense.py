"""Norms and products, taken in cache-sized pieces and safe from overflow."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.linalg.threads import WORTH_A_THREAD, shared_out

PIECE = 2**18  # entries that a core keeps in cache
# BLAS multiplies a SQUARE × SQUARE piece without copying it, if the other factor has at most VERY_NARROW columns.
SQUARE = 128
VERY_NARROW = 24
MOST_SPANS = 16
SMALL_ENOUGH_TO_FORM = 2**20  # entries of a sparse matrix that take no time to make dense


def adjoint(A: np.ndarray) -> np.ndarray:
    return A.conj().T


def double(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float64)


def eps(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


def pieces(length: int, breadth: int, least: int = 256) -> Iterator[slice]:
    """Cut `length` lines, each of `breadth` entries, into slices that fit in cache."""
    step = max(least, PIECE // max(breadth, 1))
    return (slice(start, start + step) for start in range(0, length, step))


def spans(length: int, breadth: int) -> list[slice]:
    """Cut `length` lines, each of `breadth` entries, into a few slices that are each worth a thread."""
    count = max(1, min(MOST_SPANS, length, length * breadth // WORTH_A_THREAD))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def squares_safely(size: float, dtype: np.dtype) -> bool:
    """Whether a number this large, and one ε times as large, can be squared in `dtype`."""
    limit = float(np.finfo(dtype).max) ** 0.25
    return 1 / limit < size < limit


def unit_scale(size: float, dtype: np.dtype) -> float:
    """A power of two that makes `size` safe to square; 1 if it is."""
    if size == 0 or squares_safely(size, dtype):
        return 1.0
    return math.ldexp(1.0, min(-math.frexp(size)[1], np.finfo(dtype).maxexp - 2))


def norm(A: np.ndarray | SparsePlusOuter) -> float:
    """‖A‖_F to a few ε, with no overflow or underflow. It is not finite if an entry is not."""
    if isinstance(A, SparsePlusOuter):
        return _norm_of_sparse(A)
    if A.dtype.kind in "iu":
        return _norm_of_integers(A)
    with np.errstate(all="ignore"):
        quick = math.sqrt(_sum_of_squares(A))
        if math.isnan(quick) or A.size == 0 or squares_safely(quick, A.dtype):
            return quick
        largest = float(np.abs(A).max())
        if largest == 0 or not math.isfinite(largest):
            return largest
        scale = unit_scale(largest, A.dtype)
        return math.sqrt(_sum_of_squares(A * scale)) / scale


def _norm_of_sparse(A: SparsePlusOuter) -> float:
    stored = norm(A.S.data)
    if A.left is None or A.right is None or not (outer := norm(A.left) * norm(A.right)):
        return stored
    unit = max(stored, outer)
    both = np.vdot(A.left / norm(A.left), A.S @ (A.right.conj() / norm(A.right))).real / unit * (outer / unit)
    share = (stored / unit) ** 2 + (outer / unit) ** 2 + 2 * float(both)
    if share > 1e-3:
        return unit * math.sqrt(share)
    # The two parts nearly cancel, which they can do only if S is nearly full.
    return math.hypot(*(norm(A[rows].dense()) for rows in pieces(*A.shape, least=1)))


def _norm_of_integers(A: np.ndarray) -> float:
    A = A.T if len(A) < A.shape[1] else A
    return math.hypot(*(norm(A[rows].astype(np.result_type(A, np.float32))) for rows in pieces(*A.shape)))


def _sum_of_squares(A: np.ndarray) -> float:
    """Short dot products, added in double precision: one long float32 sum would lose several digits."""
    if A.flags.forc:
        flat = A.ravel("K")
        whole = len(flat) // 1024 * 1024
        parts = [flat[:whole].reshape(-1, 1024), flat[whole:]]
    else:
        A = A.T if A.ndim == 2 and abs(A.strides[0]) < abs(A.strides[1]) else A
        parts = [A[..., start : start + 4096] for start in range(0, A.shape[-1], 4096)]
    return sum(float(np.sum(np.vecdot(part, part).real, dtype=np.float64)) for part in parts)


def column_norms(A: np.ndarray) -> np.ndarray:
    """The norm of each column, in double precision."""
    scale = unit_scale(norm(A), A.dtype) if A.dtype == double(A.dtype) else 1.0
    total = np.zeros(A.shape[1])
    for rows in pieces(len(A), A.shape[1], least=1):
        part = A[rows].astype(double(A.dtype)) * scale
        total += np.einsum("ij,ij->j", part.conj(), part).real
    return np.sqrt(total) / scale


def residual_norm(A: np.ndarray, L: np.ndarray, R: np.ndarray) -> float:
    """‖A − LR‖_F, formed a piece at a time."""
    if isinstance(A, SparsePlusOuter):
        return _residual_of_sparse(A, L, R)
    if A.shape[0] < A.shape[1]:
        A, L, R = A.T, R.T, L.T
    order = "F" if abs(A.strides[0]) < abs(A.strides[1]) else "C"
    total = 0.0
    for rows in pieces(*A.shape):
        difference = (R.T @ L[rows].T).T if order == "F" else L[rows] @ R
        difference -= A[rows]
        total = math.hypot(total, norm(difference))
    return total


def _residual_of_sparse(A: SparsePlusOuter, L: np.ndarray, R: np.ndarray) -> float:
    """From ‖A‖² − 2⟨A, LR⟩ + ‖LR‖² in double precision, since forming the difference would make A dense."""
    if A.size <= SMALL_ENOUGH_TO_FORM:
        return residual_norm(A.dense(), L, R)
    A, L, R = A.astype(dtype := double(A.dtype)), L.astype(dtype), R.astype(dtype)
    if not (length := norm(R)) or not (size := max(norm(A), norm(L) * length)):
        return norm(A)
    left, right = L * (length / size), adjoint(R) / length
    share = (norm(A) / size) ** 2 - 2 * np.vdot(left, A @ right).real / size + np.vdot(gram(left), gram(right)).real
    return size * math.sqrt(max(share, 0))


def remainder(whole: float, part: float) -> float:
    """The norm that a projection leaves, given the norms before and after it."""
    return whole * math.sqrt(max(0, 1 - (part / whole) ** 2)) if whole else 0.0


def times(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """AX for a narrow X. It is in Fortran order, unless A is sparse.

    BLAS spends longer rearranging a large A than multiplying it, unless it gets A in pieces that suit its order.
    """
    if isinstance(A, SparsePlusOuter):
        return A @ X
    (m, n), k = A.shape, X.shape[1]
    by_rows = A.strides[0] > A.strides[1]
    if min(m, n) < 2 * SQUARE or not (by_rows or k <= VERY_NARROW):
        return (X.T @ A.T).T
    product, X = np.empty((m, k), np.result_type(A, X), order="F"), np.ascontiguousarray(X)
    if by_rows:
        for rows in pieces(m, n, least=512):
            product[rows] = A[rows] @ X
        return product
    whole, term = m // SQUARE * SQUARE, np.zeros_like(product)
    squares, terms = (side[:whole].T.reshape(side.shape[1], -1, SQUARE).swapaxes(0, 1) for side in (A, term))
    product[:whole], product[whole:] = 0, A[whole:] @ X
    for start in range(0, n, SQUARE):
        np.matmul(X[start : start + SQUARE].T, squares[:, start : start + SQUARE], out=terms)
        product += term
    return product


def gram(Y: np.ndarray) -> np.ndarray:
    """Y*Y, with the partial sums added in double precision."""

    def of(span: slice) -> np.ndarray:
        C, part = np.zeros((Y.shape[1], Y.shape[1]), double(Y.dtype)), Y[span]
        for rows in pieces(len(part), part.shape[1], least=4096):
            C += adjoint(part[rows]) @ part[rows]
        return C

    return reduce(np.add, shared_out(of, spans(*Y.shape)))


def multiply_in_place(Y: np.ndarray, T: np.ndarray) -> None:
    """Y ← YT, for a square T."""
    T = T.astype(Y.dtype)
    for rows in pieces(len(Y), Y.shape[1], least=4096):
        Y[rows] = times(Y[rows], T) if Y.flags.f_contiguous else Y[rows] @ T


def phase(z: np.ndarray) -> np.ndarray:
    """z / |z|, and 1 where z is 0."""
    return np.where(z == 0, 1, np.sign(z))

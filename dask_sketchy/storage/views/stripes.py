"""Operations on a sparse stripe, in time that follows its stored values. They may overwrite the stripe."""

from typing import Any

import numpy as np

from dask_sketchy.linalg.sparse import compiled

FEW_LINES = 0.15  # up to about this share of the lines, SciPy picks their entries faster than a mask does


def major_axis(layout: str | None) -> int:
    """The axis whose lines are stored one after another, and along which stripes are cut."""
    return int(layout == "csc")


def empty(layout: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    import scipy.sparse

    return (scipy.sparse.csc_array if layout == "csc" else scipy.sparse.csr_array)(shape, dtype=dtype)


def taken(stripe: Any, axis: int, index: slice | np.ndarray) -> Any:
    is_rising = isinstance(index, np.ndarray) and (np.diff(index) > 0).all()
    if is_rising and axis != major_axis(stripe.format) and compiled(stripe):
        numbers = np.full(stripe.shape[axis], -1, stripe.indices.dtype)
        numbers[index] = np.arange(count := len(numbers[index]))
        return _renumbered(stripe, numbers, (stripe.shape[0], count) if axis else (count, stripe.shape[1]))
    return stripe[:, index] if axis else stripe[index, :]


def _renumbered(stripe: Any, numbers: np.ndarray, shape: tuple[int, int]) -> Any:
    kept = compiled(stripe).renumber(stripe.indptr, stripe.indices, stripe.data, numbers)
    return type(stripe)((stripe.data[:kept].copy(), stripe.indices[:kept].copy(), stripe.indptr), shape=shape)


def joined(parts: list[Any], axis: int) -> Any:
    import scipy.sparse

    return (scipy.sparse.hstack if axis else scipy.sparse.vstack)(parts, format=parts[0].format)


def as_type(stripe: Any, dtype: np.dtype) -> Any:
    """SciPy's own `astype` would copy and sort the indices too."""
    stripe.data = stripe.data.astype(dtype, copy=False)
    return stripe


def only(stripe: Any, axis: int, mask: np.ndarray) -> Any:
    """The stripe in the same shape, without the entries of the lines that `mask` leaves out."""
    if mask.all():
        return stripe
    if axis != major_axis(stripe.format) and compiled(stripe):
        return _renumbered(stripe, np.where(mask, np.arange(len(mask)), -1).astype(stripe.indices.dtype), stripe.shape)
    if axis != major_axis(stripe.format) and mask.mean() > FEW_LINES:
        entries = np.flatnonzero(mask.take(stripe.indices))
        indptr = entries.searchsorted(stripe.indptr).astype(stripe.indptr.dtype)
        return type(stripe)((stripe.data.take(entries), stripe.indices.take(entries), indptr), shape=stripe.shape)
    lines = np.flatnonzero(mask).astype(stripe.indices.dtype)
    found = taken(stripe, axis, lines)
    indices, indptr = found.indices, found.indptr
    if axis == major_axis(stripe.format):
        indptr = indptr[np.concatenate([[0], np.cumsum(mask)])]
    else:
        indices = lines.take(indices)
    return type(stripe)((found.data, indices, indptr), shape=stripe.shape)


def spread(stripe: Any, axis: int, per_line: np.ndarray) -> np.ndarray:
    """For each stored value, the number that its line along `axis` has."""
    if axis == major_axis(stripe.format):
        return np.repeat(per_line, np.diff(stripe.indptr))
    return per_line.take(stripe.indices)


def scale(stripe: Any, axis: int, factors: np.ndarray) -> None:
    """Multiply each line along `axis` by its factor, in place."""
    if axis == major_axis(stripe.format) and (kernels := compiled(stripe)):
        kernels.scale_lines(stripe.indptr, stripe.data, factors)
    else:
        stripe.data *= spread(stripe, axis, factors)


def line_sums(stripe: Any, axis: int) -> np.ndarray:
    """The sum of each line along `axis`, in double precision. NaN counts as zero."""

    def summed(data: np.ndarray) -> np.ndarray:
        if axis != major_axis(stripe.format):
            return np.bincount(stripe.indices, data, stripe.shape[axis]).astype(np.float64, copy=False)
        sums, filled = np.zeros(stripe.shape[axis]), np.diff(stripe.indptr) > 0
        # NumPy adds floats in pairs, which is accurate enough in single precision and needs no conversion.
        kind = data.dtype if data.dtype.kind == "f" else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            sums[filled] = np.add.reduceat(data, stripe.indptr[:-1][filled], dtype=kind)
        return sums

    sums = summed(stripe.data)
    return summed(np.where(np.isnan(stripe.data), 0, stripe.data)) if np.isnan(sums).any() else sums


def index_of(stripe: Any, entry: int) -> tuple[int, int]:
    """The row and column of a stored value."""
    line, other = int(stripe.indptr.searchsorted(entry, "right")) - 1, int(stripe.indices[entry])
    return (other, line) if major_axis(stripe.format) else (line, other)

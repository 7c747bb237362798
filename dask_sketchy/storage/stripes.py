"""Making SciPy arrays from parts that cannot be trusted. SciPy's kernels check no bounds, so these checks come first.

A line is a row of a CSR matrix, or a column of a CSC one. `name` is what messages call the matrix.
"""

import sys
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.source import native
from dask_sketchy.text import printable

Layout = Literal["csr", "csc"]
AXES = {"csr": ("row", "column"), "csc": ("column", "row")}
"""What a line is, and what its indices count."""

MAX_LINES = 250_000_000
"""The `indptr` is read whole, to cut the stripes. docs/formats.md states this limit."""


def damaged(name: str, fault: str) -> DataError:
    return DataError(printable(f"The sparse matrix in {name} is damaged: {fault}. Restore it or write it again."))


def is_sparse(array: Any) -> bool:
    """Whether this is an array of SciPy's or of the `sparse` package. It imports neither."""
    kinds = [("scipy.sparse", "sparray"), ("scipy.sparse", "spmatrix"), ("sparse", "SparseArray")]
    return any(isinstance(array, getattr(sys.modules.get(module), kind, ())) for module, kind in kinds)


def value_type(stored: np.dtype) -> np.dtype:
    """The type of a stripe's values. SciPy has no half precision."""
    return np.dtype(np.float32) if native(stored) == np.float16 else native(stored)


def index_type(*sizes: int) -> np.dtype:
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)


def lines_first(layout: str, pair: tuple[Any, ...]) -> tuple[Any, ...]:
    """A pair for the rows and the columns as one for the lines and their indices, or back again."""
    return pair if layout == "csr" else pair[::-1]


def check_shape(name: str, layout: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 0:
        raise damaged(name, f"its shape is given as {shape}, where two lengths belong")
    if (lines := lines_first(layout, shape)[0]) > MAX_LINES:
        raise DataError(
            f"{printable(name)} claims {lines:,} {AXES[layout][0]}s, and the limit for a sparse matrix is "
            f"{MAX_LINES:,}. If its metadata is right, split the matrix."
        )


def check_parts(name: str, layout: str, shape: tuple[int, ...], data: Any, indices: Any, indptr: Any) -> None:
    """Check the shapes and types of the three arrays, without reading them."""
    check_shape(name, layout, shape)
    for part, array, kinds in (("data", data, "biufc"), ("indices", indices, "iu"), ("indptr", indptr, "iu")):
        if len(array.shape) != 1 or (array.dtype.kind not in kinds and array.shape != (0,)):
            wanted = "integers" if kinds == "iu" else "numbers"
            raise damaged(name, f"its {part} is {array.dtype} of shape {array.shape}, not a list of {wanted}")
    if data.shape != indices.shape:
        raise damaged(name, f"its data has {data.shape[0]:,} entries, but its indices has {indices.shape[0]:,}")
    if indptr.shape[0] != (lines := lines_first(layout, shape)[0]) + 1:
        raise damaged(
            name, f"its indptr has {indptr.shape[0]:,} entries, but {lines:,} {AXES[layout][0]}s need {lines + 1:,}"
        )


def checked_indptr(name: str, layout: str, indptr: np.ndarray, count: int, *, spare: bool = False) -> np.ndarray:
    """The whole `indptr`, as int64. It must end at `count`, the length of the data, or with `spare` before that."""
    if indptr[0] != 0:
        raise damaged(name, f"its indptr starts at {indptr[0]}, not at 0")
    overflowed = indptr.dtype.kind in "iu" and count > np.iinfo(indptr.dtype).max
    cause = f", since {indptr.dtype} overflowed and only int64 can count that far" if overflowed else ""
    if (falls := indptr[1:] < indptr[:-1]).any():
        line = int(falls.argmax())
        raise damaged(
            name, f"its indptr falls from {indptr[line]} to {indptr[line + 1]} at {AXES[layout][0]} {line}{cause}"
        )
    if (end := int(indptr[-1])) > count or (end < count and not spare):
        raise damaged(name, f"its indptr ends at {end:,}, but its data has {count:,} entries{cause}")
    return indptr.astype(np.int64, copy=False)


def check_indices(name: str, layout: str, indices: np.ndarray, indptr: np.ndarray, width: int, first: int = 0) -> None:
    """`indices` are those of the lines from `first` on, whose own `indptr` starts at 0."""
    if (at := _first_outside(indices, width)) is not None:
        line, across = AXES[layout]
        number = first + int(np.searchsorted(indptr, at, "right")) - 1
        raise damaged(name, f"{line} {number} has the {across} index {indices[at]}, outside 0 to {width - 1}")


def check_coordinates(name: str, shape: tuple[int, ...], rows: np.ndarray, cols: np.ndarray, first: int = 0) -> None:
    """`rows` and `cols` place the stored values from number `first` on."""
    for axis, indices, length in zip(AXES["csr"], (rows, cols), shape, strict=True):
        if (at := _first_outside(indices, length)) is not None:
            raise damaged(name, f"entry {first + at} has the {axis} index {indices[at]}, outside 0 to {length - 1}")


def stripe_of(
    name: str, layout: str, width: int, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, first: int = 0
) -> Any:
    """The lines from `first` on, with duplicates summed. It takes the arrays over, and `indptr` must be sound."""
    import scipy.sparse

    starts, stops = indptr[:-1][filled := indptr[1:] > indptr[:-1]], indptr[1:][filled]
    monotonic = _is_monotonic(indices, starts, stops)
    # The least and the greatest index of a monotonic line are at its ends.
    if not monotonic or _first_outside(indices[np.concatenate([starts, stops - 1])], width) is not None:
        check_indices(name, layout, indices, indptr, width, first)
    narrow = index_type(width, len(indptr), len(indices))
    places = indices.astype(narrow, copy=False), indptr.astype(narrow)
    kind, shape = getattr(scipy.sparse, f"{layout}_array"), lines_first(layout, (len(indptr) - 1, width))
    data = data.astype(value_type(data.dtype), copy=False)
    if monotonic:
        return kind((data, *places), shape=shape)

    def summed(values: np.ndarray) -> Any:
        if width <= 8 * len(values):  # adding merges duplicates in linear time, but takes a dense line of memory
            return kind((values, *places), shape=shape) + kind(shape, dtype=values.dtype)
        array = kind((values, *places), shape=shape, copy=True)
        array.sum_duplicates()
        return array

    return _without_overflow(name, summed, data)


def from_coordinates(name: str, shape: tuple[int, ...], rows: np.ndarray, cols: np.ndarray, data: np.ndarray) -> Any:
    """A CSR array with duplicates summed, from coordinates that have been checked."""
    import scipy.sparse

    places = tuple(indices.astype(index_type(*shape), copy=False) for indices in (rows, cols))
    data = data.astype(value_type(data.dtype), copy=False)
    return _without_overflow(name, lambda values: scipy.sparse.coo_array((values, places), shape=shape).tocsr(), data)


def compressed(name: str, array: Any) -> Any:
    """Any sparse array as CSR or CSC. One that is so already is neither copied nor checked."""
    if len(array.shape) != 2:
        raise ValueError(f"{printable(name)} has shape {array.shape}, but a sparse array must be 2-D; reshape it.")
    if hasattr(array, "to_scipy_sparse"):
        array = array.to_scipy_sparse()
    if array.format in AXES:
        return array
    check_shape(name, "csr", array.shape)
    try:
        if array.format == "bsr":
            checked_indptr(name, "csr", array.indptr, len(array.indices), spare=True)
            array.check_format(full_check=True)
        array = array if array.format == "coo" else array.tocoo()
    except DataError:
        raise
    except ValueError as error:
        raise damaged(name, str(error)) from None
    if not array.row.shape == array.col.shape == array.data.shape:
        raise damaged(
            name, f"it has {len(array.data):,} values, {len(array.row):,} rows and {len(array.col):,} columns"
        )
    check_coordinates(name, array.shape, array.row, array.col)
    return from_coordinates(name, array.shape, array.row, array.col, array.data)


def block_stripe(name: str, block: Any, layout: str) -> Any:
    """A block of any format as a stripe that shares no memory with it, since other tasks may need the block."""
    import scipy.sparse

    name = f"a block of {name}"
    array = compressed(name, block if is_sparse(block) else scipy.sparse.csr_array(block))
    check_parts(name, array.format, array.shape, array.data, array.indices, array.indptr)
    indptr = checked_indptr(name, array.format, array.indptr, len(array.data), spare=True)
    data, indices = (np.array(part[: indptr[-1]]) for part in (array.data, array.indices))
    width = lines_first(array.format, array.shape)[1]
    return stripe_of(name, array.format, width, data, indices, indptr).asformat(layout)


def _first_outside(indices: np.ndarray, length: int) -> int | None:
    if not len(indices) or (int(indices.min()) >= 0 and int(indices.max()) < length):
        return None
    return int(((indices < 0) | (indices >= length)).argmax())


def _is_monotonic(indices: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> bool:
    """Whether each line's indices only rise or only fall, so that none is there twice. No line is empty."""
    steady = np.zeros(len(starts), bool)
    steps = np.empty(len(indices), bool)
    for compare in (np.greater, np.less):
        compare(indices[1:], indices[:-1], out=steps[:-1])
        steps[stops - 1] = True  # the step from one line to the next may go either way
        if steps.all() or (steady := steady | np.logical_and.reduceat(steps, starts)).all():
            return True
    return False


def _without_overflow(name: str, summed: Callable[[np.ndarray], Any], data: np.ndarray) -> Any:
    """`summed(data)`. SciPy sums duplicates in their own type, where integers would wrap round unnoticed."""
    array = summed(data)
    if array.nnz < len(data) and data.dtype.kind in "iu":
        sums, limits = summed(data.astype(np.float64)).data, np.iinfo(data.dtype)
        if len(outside := sums[(sums < limits.min) | (sums > limits.max)]):
            raise DataError(
                f"{printable(name)} stores one entry several times, and their sum, {outside[0]:.0f}, does not fit "
                f"its type, {data.dtype}. Store the values in a wider type."
            )
    return array

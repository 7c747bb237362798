"""Numba kernels for large sparse stripes. They are used only through `sparse.compiled`, and SciPy is the fallback.

SciPy walks a stripe line by line, so with tens of thousands of columns the dense factor's rows keep leaving the
cache. These kernels take one band of columns at a time. They are right for unsorted indices too, only slower.

They also hold the line's own dense row in vector registers, as a `Panel`. A plain loop cannot, since it does not know
the row's length when it is compiled. Panels are defined in this file because Numba's cache watches no other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from dask_sketchy.linalg.sparse import VECTOR_BYTES

BAND_BYTES = 2**18  # of the dense factor, which then fit in a core's own cache
LINES_AHEAD = 3  # a band takes a short run of each line, which the processor cannot foresee, so it is told
_INT = ir.IntType(32)
_kernel = njit(nogil=True, cache=True)
_intrinsic: Callable[..., Any] = intrinsic  # callers do not pass the first argument


class Panel(types.Type):
    """Adjacent numbers that fill `count` vectors. LLVM divides each among the registers that the processor has."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Panel({dtype}, {count})")


@register_model(Panel)
class _AsVectors(models.PrimitiveModel):
    def __init__(self, manager: Any, panel: Panel) -> None:
        vector = ir.VectorType(manager.lookup(panel.dtype).get_value_type(), 8 * VECTOR_BYTES // panel.dtype.bitwidth)
        super().__init__(manager, panel, ir.ArrayType(vector, panel.count))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, to: Any) -> Any:
    """From an intrinsic's first two arguments: a contiguous array, and a flat position in it, which is not checked."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), to.as_pointer())


@_intrinsic
def _load(typing: Any, array: Any, at: Any, vectors: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        panel = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments, panel), align=1)

    return Panel(array.dtype, len(vectors))(array, types.intp, vectors), build


@_intrinsic
def _store(typing: Any, array: Any, at: Any, panel: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, arguments[2].type), align=1)

    return types.void(array, types.intp, panel), build


@_intrinsic
def _multiply_add(typing: Any, factor: Any, x: Any, y: Any) -> Any:
    """factor·x + y, for a number and two panels."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, x, y = arguments
        vector = x.type.element
        first = builder.insert_element(vector(None), factor, _INT(0))
        repeated = builder.shuffle_vector(first, first, ir.VectorType(_INT, vector.count)(None))
        for part in range(x.type.count):
            term = builder.fmul(repeated, builder.extract_value(x, part), flags=["contract"])
            y = builder.insert_value(y, builder.fadd(term, builder.extract_value(y, part), flags=["contract"]), part)
        return y

    return x(x.dtype, x, y), build


@_intrinsic
def _prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start to bring an entry into the cache. A position outside the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        for_reading, every_level, as_data = _INT(0), _INT(3), _INT(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, for_reading, every_level, as_data])

    return types.void(array, types.intp), build


@_kernel
def multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    X: np.ndarray,
    out: np.ndarray,
    is_csr: bool,
    vectors: tuple[int, ...],
) -> None:
    """out += SX, for S in CSR or CSC form. A panel has len(vectors) vectors, and dense rows must be whole panels.

    The count is given as a tuple because that makes it part of the type, for which the kernel is compiled.
    """
    of_lines, of_indices = (out, X) if is_csr else (X, out)
    width, lanes = X.shape[1], len(vectors) * VECTOR_BYTES // X.itemsize
    band = BAND_BYTES // (lanes * X.itemsize)
    for first in range(0, width, lanes):
        next_entry = indptr[:-1].astype(np.int64)
        for stop in range(band, len(of_indices) + band, band):
            for line in range(len(of_lines)):
                ahead = next_entry[min(line + LINES_AHEAD, len(of_lines) - 1)]
                for offset in range(0, 48, 16):
                    _prefetch(indices, ahead + offset)
                    _prefetch(data, ahead + offset)
                at, end, own = next_entry[line], indptr[line + 1], _load(of_lines, line * width + first, vectors)
                while at < end and indices[uint64(at)] < stop:
                    value, place = data[uint64(at)], indices[uint64(at)] * width + first
                    if is_csr:
                        own = _multiply_add(value, _load(X, place, vectors), own)
                    else:
                        _store(out, place, _multiply_add(value, own, _load(out, place, vectors)))
                    at += 1
                if is_csr:
                    _store(out, line * width + first, own)
                next_entry[line] = at


@_kernel
def renumber(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, numbers: np.ndarray) -> int:
    """Give each entry its column's new number, in place, and drop it if that is negative. Returns how many stay."""
    kept, start = 0, 0
    for line in range(1, len(indptr)):
        stop = indptr[line]
        for at in range(start, stop):
            number = numbers[uint64(indices[uint64(at)])]  # unsigned, so that Numba does not test for a negative one
            indices[uint64(kept)], data[uint64(kept)] = number, data[uint64(at)]
            kept += number >= 0  # with no branch, since it could not be predicted
        start, indptr[line] = stop, kept
    return kept


@njit(nogil=True, cache=True, fastmath={"contract", "reassoc"})
def multiply_vector(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Sx, for S in CSR form. SciPy waits for each addition before it starts the next."""
    out = np.zeros(len(indptr) - 1, x.dtype)
    for line in range(len(out)):
        total = out[line]
        for at in range(uint64(indptr[line]), uint64(indptr[line + 1])):
            total += data[at] * x[uint64(indices[at])]
        out[line] = total
    return out


@_kernel
def scale_lines(indptr: np.ndarray, data: np.ndarray, factors: np.ndarray) -> None:
    for line, factor in enumerate(factors):
        for at in range(uint64(indptr[line]), uint64(indptr[line + 1])):
            data[at] *= factor

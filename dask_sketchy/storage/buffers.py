"""Buffers that are reused, because faulting in fresh pages takes as long as decoding a chunk into them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np


class Buffer:
    """Memory for one array at a time. Each array that it gives overwrites the one before."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def array(self, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C") -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        if size > self._bytes.size:  # encoded chunks differ a little in size, and untouched pages cost nothing
            self._bytes = np.empty(size + size // 16, np.uint8)
        return self._bytes[:size].view(dtype).reshape(shape, order=order)

    def copy(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """A 2-D array as `dtype`, in the memory order that it has."""
        out = self.array(values.shape, dtype, "F" if abs(values.strides[0]) < abs(values.strides[1]) else "C")
        with np.errstate(over="ignore"):  # the caller finds the infinity, and says where it is
            np.copyto(out, values, casting="unsafe")
        return out


_on_loan: ContextVar[list[Buffer]] = ContextVar("buffers")


class BufferPool:
    """The buffers that finished tasks leave to later ones in the same process. They are freed with this object."""

    def __init__(self) -> None:
        self._sets: list[list[Buffer]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return BufferPool, ()

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let this thread borrow from one task's set. Tasks borrow in one order, so each buffer keeps its use."""
        try:
            buffers = self._sets.pop()
        except IndexError:
            buffers = []
        token = _on_loan.set(buffers)
        try:
            yield
        finally:
            _on_loan.reset(token)
            self._sets.append(buffers)


@contextmanager
def borrowed() -> Iterator[Buffer]:
    """A buffer for the length of the block: a spare one, if this thread has been lent any."""
    spare = _on_loan.get([])
    buffer = spare.pop() if spare else Buffer()
    try:
        yield buffer
    finally:
        spare.append(buffer)

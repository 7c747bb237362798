"""Views that change each value by itself."""

from typing import Any

import numpy as np

from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.views import stripes
from dask_sketchy.storage.views.base import Viewed, floating, own_copy
from dask_sketchy.text import printable


class Marked(Viewed):
    """The source with NaN in place of the value that marks its gaps."""

    def __init__(self, inner: Source, rows: tuple[int, ...], mark: float) -> None:
        super().__init__(inner, rows)
        name = printable(inner.name)
        if inner.sparse and mark == 0:
            raise ValueError(
                f"missing_value=0 would make a gap of every entry that the sparse {name} does not store. "
                "Leave it out, or use a dense array."
            )
        if not _can_hold(inner.dtype, mark):
            raise ValueError(
                f"missing_value={mark} cannot occur in {name}, whose values are {inner.dtype}. "
                "Give the value as it is read."
            )
        self.mark, self.dtype = mark, floating(inner.dtype)

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        values: Any = reads[0](box, out if self.dtype == self.inner.dtype else None)
        gaps = (values.data if self.sparse else values) == self.mark  # in the stored type, to which the mark is rounded
        values = stripes.as_type(values, self.dtype) if self.sparse else own_copy(values, out, self.dtype)
        np.copyto(values.data if self.sparse else values, np.nan, where=gaps)
        return values

    def facts(self) -> tuple[Any, ...]:
        return "missing_value", self.mark


class Logarithm(Viewed):
    """log(1 + x) for each value x."""

    def __init__(self, inner: Source, rows: tuple[int, ...]) -> None:
        super().__init__(inner, rows)
        self.dtype, self.units = floating(inner.dtype), None

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        values: Any = reads[0](box, out if self.dtype == self.inner.dtype else None)
        values = stripes.as_type(values, self.dtype) if self.sparse else own_copy(values, out, self.dtype)
        data = values.data if self.sparse else values
        if np.fmin.reduce(data, axis=None, initial=0) <= -1:
            entry = int(np.argmax(data <= -1))
            index = stripes.index_of(values, entry) if self.sparse else np.unravel_index(entry, data.shape)
            remedy = "log1p needs values above −1. If this one marks a gap, give it as missing_value (--missing-value)."
            raise self.refusal(f"has the value {data.flat[entry]:g}", box, index, remedy)
        np.log1p(data, out=data)
        return values

    def facts(self) -> tuple[Any, ...]:
        return ("log1p",)


def _can_hold(dtype: np.dtype, mark: float) -> bool:
    if dtype.kind in "fc":
        return abs(mark) == np.inf or abs(mark) <= float(np.finfo(dtype).max) * (1 + 2**-25)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return low <= mark <= high and mark == int(mark)

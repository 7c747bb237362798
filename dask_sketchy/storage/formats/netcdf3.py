"""Classic netCDF: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data).

The header says where each variable lies, and the rest is plain big-endian arrays. Reading it here, and not
with the C library, works from threads and over URLs, and notices truncation, which the library pads with zeros.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, TypeVar

import numpy as np

from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.raw import RawSource, dense_strides
from dask_sketchy.storage.source import Source

T = TypeVar("T")

TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))
MAX_HEADER_ITEMS = 10**5


@dataclass(frozen=True)
class _Variable:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...] | None = None


class Netcdf3Catalog(Catalog):
    format = "netCDF 3"

    def scan(self) -> Iterator[Entry]:
        variables = self._variables()
        auxiliary = cf.auxiliary_names({name: variable.attributes for name, variable in variables.items()})
        for name, variable in variables.items():
            numeric = variable.dtype.kind != "S"
            yield Entry(name, variable.shape, variable.dtype.name if numeric else "char", numeric, name in auxiliary)

    def find(self, name: str) -> Source | None:
        variables = self._variables()
        if (found := variables.get(name)) is None:
            return None
        stored = RawSource(self.location, self.label(name), found.shape, found.dtype, found.offset, found.strides)
        stored.dims = found.dims if len(set(found.dims)) == len(found.dims) else None
        lookup = {other: variable.attributes for other, variable in variables.items()}.get
        return cf.Variable(stored, found.attributes, self.find, netcdf=True).noting_scaling(
            name, found.attributes, lookup
        )

    def _variables(self) -> dict[str, _Variable]:
        with self.location.stream() as stream:
            return _Header(stream, self.location.size()).variables()


class _Header:
    def __init__(self, stream: IO[bytes], file_size: int) -> None:
        self.stream, self.file_size = stream, file_size
        version = self._bytes(4)[3]
        self.count_width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def variables(self) -> dict[str, _Variable]:
        records = self._count()
        dimensions = self._list(lambda: (self._name(), self._count()))
        self._list(self._attribute)
        return self._interleaved(dict(self._list(lambda: self._variable(dimensions))), records)

    def _interleaved(self, variables: dict[str, _Variable], records: int) -> dict[str, _Variable]:
        """The variables along the unlimited dimension, whose stated length is 0, take turns record by record."""
        growing = {name: variable for name, variable in variables.items() if variable.shape[:1] == (0,)}
        sizes = [math.prod(variable.shape[1:]) * variable.dtype.itemsize for variable in growing.values()]
        step = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
        if step and records == 256**self.count_width - 1:  # written as a stream, so never counted
            records = (self.file_size - min(variable.offset for variable in growing.values())) // step
        for name, variable in growing.items():
            inner = variable.shape[1:]
            strides = (step, *dense_strides(inner, variable.dtype, range(len(inner))))
            variables[name] = replace(variable, shape=(records, *inner), strides=strides)
        return variables

    def _variable(self, dimensions: list[tuple[str, int]]) -> tuple[str, _Variable]:
        name = self._name()
        axes = [dimensions[self._count()] for _ in self._items()]
        attributes, dtype = dict(self._list(self._attribute)), self._type()
        self._count()  # the variable's size, which overflows for large ones
        dims, shape = tuple(dim for dim, _ in axes), tuple(length for _, length in axes)
        return name, _Variable(dims, shape, attributes, dtype, int.from_bytes(self._bytes(self.offset_width)))

    def _attribute(self) -> tuple[str, Any]:
        name, dtype = self._name(), self._type()
        data = self._bytes(self._count() * dtype.itemsize)
        return name, cf.text(data) if dtype.kind == "S" else np.frombuffer(data, dtype)

    def _list(self, item: Callable[[], T]) -> list[T]:
        self._bytes(4)  # a tag that repeats what its place already says
        return [item() for _ in self._items()]

    def _items(self) -> range:
        if (count := self._count()) > MAX_HEADER_ITEMS:
            raise ValueError(f"its header claims a list of {count:,} items")
        return range(count)

    def _name(self) -> str:
        return cf.text(self._bytes(self._count()))

    def _type(self) -> np.dtype:
        if (code := int.from_bytes(self._bytes(4))) not in TYPES:
            raise ValueError(f"its header names the unknown type {code}")
        return np.dtype(TYPES[code])

    def _count(self) -> int:
        return int.from_bytes(self._bytes(self.count_width))

    def _bytes(self, count: int) -> bytes:
        """The next field, less its padding."""
        if count > min(self.file_size - self.stream.tell(), 2**28):
            raise ValueError("its header runs past the end of the file")
        return self.stream.read(count + -count % 4)[:count]

"""The CF conventions of netCDF and xarray: packed and missing values, units and coordinates."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketchy.errors import DataError, warn
from dask_sketchy.storage.formats.boxes import as_dask, read_all
from dask_sketchy.storage.formats.derived import Derived
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.formats.scaling import Attributes, Lookup, scaling_remarks
from dask_sketchy.storage.source import Box, Coordinate, Reader, Source
from dask_sketchy.text import printable

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
LABELLING = ("units", "calendar", "long_name", "standard_name", "axis", "positive")
MAX_COORDINATE_BYTES = 2**31
LARGE_COORDINATE = 2**22  # bytes

# What netCDF leaves where nothing was written. Bytes have none, since each of their values may be data.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": float(np.float32(9.969209968386869e36)),
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Packing:
    """How stored values, viewed as `raw`, become numbers of type `dtype`."""

    raw: np.dtype
    dtype: np.dtype
    missing: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, stored: np.dtype, attributes: Attributes, *, netcdf: bool) -> "Packing":
        """With `netcdf`, the default fill and the valid range count too, as they do in netCDF4."""
        if stored.kind not in "iuf":
            return cls(stored, stored)
        signs = {"true": "u", "false": "i"} if stored.kind != "f" else {}
        kind = signs.get(str(attributes.get("_Unsigned")).lower(), stored.kind)
        raw = np.dtype(f"{kind}{stored.itemsize}")
        marks = [mark for name in ("_FillValue", "missing_value") for mark in _numbers(attributes, name)]
        if netcdf and "_FillValue" not in attributes and stored.str[1:] in DEFAULT_FILLS:
            marks.append(DEFAULT_FILLS[stored.str[1:]])
        missing = tuple(dict.fromkeys(v for mark in marks if (v := _as_raw(mark, stored, raw)) is not None))
        scale, offset = _factor(attributes, "scale_factor"), _factor(attributes, "add_offset")
        factors = [factor for factor in (scale, offset) if factor is not None]
        low, high = _valid_range(attributes, stored, raw, bool(factors)) if netcdf else (None, None)
        changed = factors or missing or low is not None or high is not None
        dtype = np.result_type(raw, np.float32, *factors) if changed else raw
        return cls(raw, dtype, missing, low, high, 1.0 if scale is None else float(scale), float(offset or 0))

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, stored: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Decoded values, in `out` if any differs from the stored ones. `stored` may be `out` itself."""
        raw = stored if stored.dtype == self.raw else stored.view(self.raw)
        tests = [(np.equal, mark) for mark in self.missing] + [(np.less, self.low), (np.greater, self.high)]
        gaps = [gap for test, mark in tests if mark is not None and (gap := test(raw, mark)).any()]
        if raw.dtype == self.dtype and not gaps and not self.scaled:
            return raw
        values = np.empty(raw.shape, self.dtype) if out is None else out
        if values is not raw:
            values[...] = raw
        for gap in gaps:
            np.copyto(values, np.nan, where=gap)
        if self.scaled:
            values *= self.scale
            values += self.offset
        return values


class Variable(Derived):
    """An array decoded as its attributes say. `neighbour` finds the variables that label it, by name."""

    def __init__(
        self,
        stored: Source,
        attributes: Attributes,
        neighbour: Callable[[str], Source | None] | None = None,
        *,
        netcdf: bool = False,
    ) -> None:
        super().__init__(stored)
        try:
            self.packing = Packing.of(stored.dtype, attributes, netcdf=netcdf)
        except ValueError as error:
            raise DataError(
                printable(f"Cannot decode {self.name}: {error}. ")
                + "Correct the attribute, or pass the array as an h5py or Zarr object to read its stored values."
            ) from None
        self.dtype, self.neighbour = self.packing.dtype, neighbour
        self.remarks = _unusable_marks(stored, attributes, netcdf)
        self.attrs = {name: attributes[name] for name in LABELLING if isinstance(attributes.get(name), str)}
        self.units = self.attrs.get("units")
        self.labelled_by = str(attributes.get("coordinates", "")).split()

    def noting_scaling(self, path: str, attributes: Attributes, lookup: Lookup) -> "Variable":
        """This variable, with a remark if its file scales it in a way that is not CF's."""
        self.remarks += scaling_remarks(self.name, path, self.stored.dtype, attributes, lookup)
        return self

    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        return self.packing.unpack(read(box, out if self.stored.dtype == self.dtype else None), out)

    def identity(self) -> str | None:
        return identity(self.stored.identity(), self.packing)

    def coordinates(self) -> dict[str, Coordinate]:
        return self._neighbours(lazy=False)

    def lazy_coordinates(self) -> dict[str, Coordinate]:
        return self._neighbours(lazy=True)

    def _neighbours(self, lazy: bool) -> dict[str, Coordinate]:
        found = super().coordinates()
        for name in dict.fromkeys([*self.dims, *self.labelled_by] if self.dims else []):
            try:
                other = self.neighbour(name) if self.neighbour else None
                if isinstance(other, Variable) and (coordinate := other.as_coordinate_of(self, lazy)):
                    found[name] = coordinate
            except Exception as error:  # a bad coordinate must not cost the user a finished computation
                warn(printable(f"The coordinate {name!r} of {self.name} is left out: {error}"))
        return found

    def as_coordinate_of(self, data: Source, lazy: bool = False) -> Coordinate | None:
        spelled = self.dtype == "S1" and len(self.shape) > 1  # netCDF 3 has characters, not strings
        shape = self.shape[:-1] if spelled else self.shape
        dims = (self.dims or ())[: len(shape)]
        sizes = dict(zip(data.dims or (), data.shape, strict=True))
        if self.name == data.name or tuple(map(sizes.get, dims)) != shape:
            return None
        size = math.prod(self.shape) * self.dtype.itemsize
        if lazy and size > LARGE_COORDINATE and self.stored.dtype.kind in "iuf":
            # Integers stay integers unless some are missing, and CF allows none to be in the coordinate of an axis.
            if self.stored.dtype.kind == "f" or self.packing.scaled or self.dtype == self.stored.dtype:
                return Coordinate(dims, as_dask(self), self.attrs)
            if len(dims) == 1 and self.neighbour and getattr(self.neighbour(dims[0]), "name", None) == self.name:
                return Coordinate(dims, as_dask(self.stored).view(self.packing.raw), self.attrs)
        if size > MAX_COORDINATE_BYTES:
            return None
        values = np.asarray(read_all(self.stored))
        if spelled:
            values = np.ascontiguousarray(values).view(f"S{self.shape[-1]}")[..., 0]
        return self._coordinate(dims, values)

    def _coordinate(self, dims: tuple[str, ...], values: np.ndarray) -> Coordinate | None:
        if values.dtype.kind in "OSTU":
            words = np.array([text(word) for word in values.ravel().tolist()], str)
            return Coordinate(dims, words.reshape(values.shape), self.attrs)
        if values.dtype.kind == "M":
            ticks = values.astype("M8[us]").astype(np.int64)
            return Coordinate(dims, ticks, {**self.attrs, "units": "microseconds since 1970-01-01"})
        if values.dtype.kind not in "biuf":
            return None
        decoded = self.packing.unpack(values)
        intact = not self.packing.scaled and not np.isnan(decoded).any()  # so integers can stay integers
        return Coordinate(dims, np.array(values.view(self.packing.raw) if intact else decoded), self.attrs)


def auxiliary_names(variables: Mapping[str, Attributes]) -> set[str]:
    """The variables, by path, that others name as their coordinates, bounds or quality flags."""
    roles = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures")
    return {
        path[: path.rfind("/") + 1] + name
        for path, attributes in variables.items()
        for role in roles
        for name in str(attributes.get(role, "")).split()
    }


def scopes(path: str, name: str) -> Iterable[str]:
    """Where the variable at `path` looks for `name`: in its own group, and then in each one above."""
    groups = path.split("/")[:-1]
    return ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))


def text(value: object) -> str:
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else str(value)


def _items(attributes: Attributes, name: str) -> list[Any]:
    """An attribute's values as NumPy numbers, with None for any that is no number. Some writers spell them as text."""
    given = attributes.get(name)
    with suppress(ValueError):  # a ragged list
        values = np.ravel([] if given is None else given)
        if values.dtype.kind in "iuf":
            return list(values)
        return [number(value) for value in values.tolist()]
    return [None]


def number(value: Any) -> np.float64 | None:
    try:
        return np.float64(float(value))
    except (OverflowError, TypeError, ValueError):
        return None


def _numbers(attributes: Attributes, name: str) -> list[Any]:
    return [item for item in _items(attributes, name) if item is not None]


def _unusable_marks(stored: Source, attributes: Attributes, netcdf: bool) -> tuple[str, ...]:
    names = ("_FillValue", "missing_value", *(("valid_range", "valid_min", "valid_max") if netcdf else ()))
    return tuple(
        printable(f"The {name} of {stored.name} is {attributes[name]!r}, and what is not a number in it is ignored. ")
        + "If it should mark missing values, store the attribute as numbers."
        for name in (names if stored.dtype.kind in "iuf" else ())
        if any(item is None for item in _items(attributes, name))
    )


def _factor(attributes: Attributes, name: str) -> Any:
    numbers = _numbers(attributes, name)
    if len(numbers) > 1 or len(numbers) < len(_items(attributes, name)) or not np.isfinite(numbers).all():
        raise ValueError(f"its {name} is {attributes[name]!r}, but it must be one finite number")
    return numbers[0] if numbers else None


def _as_raw(mark: Any, stored: np.dtype, raw: np.dtype) -> Any:
    """The stored value that equals `mark`, viewed as `raw`; None if there is none."""
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return None if np.isnan(mark) else stored.type(mark)
    for dtype in (stored, raw):
        if float(mark).is_integer() and np.iinfo(dtype).min <= int(mark) <= np.iinfo(dtype).max:
            return np.array(int(mark), dtype).view(raw)[()]
    return None


def _valid_range(attributes: Attributes, stored: np.dtype, raw: np.dtype, packed: bool) -> list[Any]:
    limits = _numbers(attributes, "valid_range")
    if len(limits) != 2:
        limits = [next(iter(_numbers(attributes, name)), None) for name in ("valid_min", "valid_max")]

    def applies(limit: Any) -> bool:
        """Whether a limit is in stored units, as CF requires. Repacking a file often leaves it in the old units."""
        if stored.kind == "f":
            return limit.dtype.kind == "f" or limit.dtype.itemsize >= 4
        return limit.dtype.kind != "f" or not packed

    return [_as_raw(limit, stored, raw) if limit is not None and applies(limit) else None for limit in limits]

"""What a result remembers of its array: axes, their names and their coordinates."""

import re
import unicodedata
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, count

from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Coordinate

OWN_NAMES = ("U", "s", "Vt", "component", "mean", "scale", "weights", "reads", "chunk_row", "chunk_column")
_LONGEST_NAME = 200  # bytes; file systems and netCDF take 255


@dataclass(frozen=True)
class Labels:
    """The array's name, shape, dimension names and coordinates, and which axes are the matrix's rows."""

    name: str
    shape: tuple[int, ...]
    rows: tuple[int, ...]
    dims: tuple[str, ...]
    coords: dict[str, Coordinate] = field(default_factory=dict)
    units: str | None = None

    @property
    def cols(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.rows)

    def dims_of(self, axes: tuple[int, ...]) -> tuple[str, ...]:
        return tuple(self.dims[axis] for axis in axes)

    def shape_of(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes)

    @classmethod
    def plain(cls, shape: tuple[int, int], name: str) -> "Labels":
        return cls(name, shape, (0,), ("row", "column"))

    @classmethod
    def of(cls, matrix: Matrix) -> "Labels":
        source, dims = matrix.source, _dimension_names(matrix)
        lengths = dict(zip(dims, source.shape, strict=True))
        found = {
            name: coord
            for name, coord in source.coordinates().items()
            if coord.values.shape == tuple(map(lengths.get, coord.dims)) and (name not in dims or coord.dims == (name,))
        }
        names = _storable_names(dict.fromkeys([*dims, *found]), dims)
        coords = {names[name]: replace(c, dims=tuple(names[dim] for dim in c.dims)) for name, c in found.items()}
        return cls(matrix.name, source.shape, matrix.rows.axes, tuple(names[dim] for dim in dims), coords, source.units)


def _dimension_names(matrix: Matrix) -> tuple[str, ...]:
    """The source's own, if it has them and they differ."""
    dims, ndim = matrix.source.dims, len(matrix.source.shape)
    if dims and len(set(dims)) == ndim:
        return dims
    return matrix.in_source_order(["row"], ["column"]) if ndim == 2 else tuple(f"axis_{i}" for i in range(ndim))


def _storable_names(names: Iterable[str], dims: Container[str]) -> dict[str, str]:
    """For each name from a user's file, one of its own that can be a folder beside the result's arrays."""
    taken = {name.casefold() for name in (*OWN_NAMES, "zarr.json")}  # some file systems ignore case
    chosen = {}
    for name in names:
        # CF lists the coordinates that are not dimensions in one string, with spaces between them.
        base = _legal(name if name in dims else name.replace(" ", "_"))
        candidates = chain([base, f"source_{base}"], (f"source_{base}_{n}" for n in count(2)))
        chosen[name] = next(new for new in candidates if re.match(r"(?!__)\w", new) and new.casefold() not in taken)
        taken.add(chosen[name].casefold())
    return chosen


def _legal(name: str) -> str:
    """Without the characters that Zarr, netCDF or a file system would refuse."""
    kept = "".join(c if c.isprintable() and c not in '/\\<>:"|?*' else "_" for c in unicodedata.normalize("NFC", name))
    return kept.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip(". ")

"""What a result remembers of its array: axes, their names and their coordinates."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, count

from dask_sketchy.results.lazy import with_dims
from dask_sketchy.storage.axes import Axes, same
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Coordinate, Part

ALONG_COLUMNS = ("Vt", "mean", "scale", "weights", "clipped_mean", "gap_means")
"""The arrays of a result that each dataset has its own of."""
NAMES_IN_VERSION_1 = ("U", "s", "Vt", "component", "mean", "scale", "weights", "reads", "chunk_row", "chunk_column")
OWN_NAMES = (*NAMES_IN_VERSION_1, "clipped_mean", "gap_means", "row_weights", "value_errors", "vector_errors")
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
    datasets: tuple[Part, ...] = ()
    """For several datasets side by side, the parts of the last axis, which holds all their columns."""

    @property
    def parts(self) -> tuple[Part, ...]:
        """Each dataset's share of the columns. A single dataset is one part, whose name is empty."""
        whole = Axes(self.name, self.shape, self.dims, self.coords)
        return self.datasets or (whole.as_part("", 0, self.rows, self.units),)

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
    def of(cls, matrix: Matrix, lazy: bool = False) -> "Labels":
        """With `lazy`, large coordinates may be Dask arrays on the source, which is enough for saving them."""
        source = matrix.source
        axes = Axes.named(source, matrix.rows.axes, lazy)
        dims, parts = axes.dims or (), _told_apart(source.datasets(), axes)
        part_names = _part_names([part.name for part in parts])
        every_dim = [*dims, *(dim for part in parts for dim in part.dims)]
        every_coord = [*axes.coords, *(name for part in parts for name in part.coords)]
        own = [*OWN_NAMES, *(f"{array}_{name}" for array in ALONG_COLUMNS for name in part_names)]
        names = _storable_names(dict.fromkeys([*every_dim, *every_coord]), every_dim, own)
        datasets = tuple(replace(_renamed(part, names), name=new) for part, new in zip(parts, part_names, strict=True))
        whole = _renamed(Part("", 0, dims, source.shape, axes.coords), names)
        return cls(matrix.name, source.shape, matrix.rows.axes, whole.dims, dict(whole.coords), source.units, datasets)

    def clear_of_own_names(self) -> "Labels":
        """Labels from format version 1 may use names that the result's own arrays have taken since."""
        names = _storable_names(dict.fromkeys([*self.dims, *self.coords]), self.dims, OWN_NAMES)
        whole = _renamed(Part("", 0, self.dims, self.shape, self.coords), names)
        return replace(self, dims=whole.dims, coords=dict(whole.coords))


def _renamed(part: Part, names: Mapping[str, str]) -> Part:
    def new(old: Iterable[str]) -> tuple[str, ...]:
        return tuple(names.get(name, name) for name in old)

    coords = {names.get(name, name): with_dims(coord, new(coord.dims)) for name, coord in part.coords.items()}
    return replace(part, dims=new(part.dims), coords=coords)


def _told_apart(parts: Iterable[Part], whole: Axes) -> list[Part]:
    """Datasets share an axis or a coordinate only if they agree on it. Otherwise the later one adds its name to it."""
    lengths, coords = dict(zip(whole.dims or (), whole.shape, strict=True)), dict(whole.coords)
    flat, found = (whole.dims or ())[-1], []
    for part in parts:
        differing = [
            dim
            for dim, length in zip(part.dims, part.shape, strict=True)
            if dim == flat
            or (dim in lengths and (lengths[dim] != length or not _agree(coords.get(dim), part.coords.get(dim))))
        ]
        part = _renamed(
            part, {dim: _unused(f"{dim}_{part.name}", {*lengths, *coords, *part.dims}) for dim in differing}
        )
        differing = [name for name, coord in part.coords.items() if not _agree(coords.get(name, coord), coord)]
        part = _renamed(part, {name: _unused(f"{name}_{part.name}", {*lengths, *coords}) for name in differing})
        lengths |= zip(part.dims, part.shape, strict=True)
        coords = {**part.coords, **coords}
        found.append(part)
    return found


def _agree(first: Coordinate | None, second: Coordinate | None) -> bool:
    return first is second if first is None or second is None else same(first, second)


def _unused(name: str, taken: Container[str]) -> str:
    return next(new for new in chain([name], (f"{name}_{n}" for n in count(2))) if new not in taken)


def _part_names(names: Iterable[str]) -> list[str]:
    """For each dataset, an ending of its own for the names of its arrays."""
    chosen: list[str] = []
    for name in names:
        base = _legal(name.strip("/").replace(" ", "_")) or "_"
        ending = _unused(base.casefold(), {known.casefold() for known in chosen}).removeprefix(base.casefold())
        chosen.append(base + ending)
    return chosen


def _storable_names(names: Iterable[str], dims: Container[str], own: Iterable[str]) -> dict[str, str]:
    """For each name from a user's file, one of its own that can be a folder beside the result's arrays."""
    taken = {name.casefold() for name in (*own, "zarr.json")}  # some file systems ignore case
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

"""What a result remembers of its array: axes, their names and their coordinates."""

from dataclasses import dataclass, field, replace

from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Coordinate

_RESERVED = {"U", "s", "Vt", "component", "mean", "scale", "weights", "reads", "chunk_row", "chunk_column"}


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
        source = matrix.source
        dims = source.dims
        if not dims or len(set(dims)) < len(dims):
            names = ("row",), ("column",)
            plain = len(source.shape) == 2
            dims = matrix.in_source_order(*names) if plain else tuple(f"axis_{i}" for i in range(len(source.shape)))
        lengths = dict(zip(dims, source.shape, strict=True))
        coords = {
            _storable(name): replace(coord, dims=tuple(map(_storable, coord.dims)))
            for name, coord in source.coordinates().items()
            if coord.values.shape == tuple(lengths.get(dim) for dim in coord.dims)
        }
        return cls(matrix.name, source.shape, matrix.rows.axes, tuple(map(_storable, dims)), coords, source.units)


def _storable(name: str) -> str:
    """A name from a user's file, as one that can be a folder beside the result's own arrays."""
    name = "".join(c if c.isalnum() or c in " _-" else "_" for c in name).strip()[:100]
    reserved = not name or name.lower() in {word.lower() for word in _RESERVED} or name.startswith("__")
    return f"source_{name}" if reserved else name

"""A source seen as a matrix: which of its axes are the rows, and the chunk grid on both sides."""

import copy
import math
import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.grid import Side, flat_chunks
from dask_sketchy.storage.roles import better_rows, role_of
from dask_sketchy.storage.source import Box, Part, Source
from dask_sketchy.text import format_bytes, format_shape, printable

if TYPE_CHECKING:
    from dask_sketchy.storage.opening import Origin

Rows = int | str | Sequence[int | str] | None

# Limits on what metadata may claim, far above real use. docs/formats.md states them.
MAX_SIDE = 10**11
MAX_ENTRIES = 10**15
MAX_CHUNKS = 10**9
MAX_BLOCKS = 5 * 10**7
MAX_CHUNK_BYTES = 16 * 10**9


class Matrix:
    """An array in storage or in memory, seen as a matrix. `open_matrix` makes one, and every solver takes one.

    It holds no data. `isel`, `sel`, `where`, `normalize` and `log1p` each return a view: a new matrix that reads
    nothing until it is used, and whose steps apply in the order written. Its other methods are internal.
    """

    origin: "Origin | None" = None
    """Where the other arrays of the same file can be found."""

    def __init__(self, source: Source, rows: Rows = None) -> None:
        _check_array(source)
        row_axes = _row_axes(source, source.fixed_rows if rows is None else rows)
        if source.fixed_rows not in (None, row_axes):
            raise ValueError(
                f"rows={rows!r} would change the rows of a view of {printable(source.name)} whose steps depend on "
                "them. Give rows when you open the source, before those steps."
            )
        col_axes = tuple(axis for axis in range(len(source.shape)) if axis not in row_axes)
        self.source = source
        self.flipped = False  # whether this is the transpose of the user's matrix
        self.rows_given = rows is not None
        self.rows, self.cols = _sides(source, row_axes, col_axes)
        _check_limits(self)

    @property
    def name(self) -> str:
        """Where the array is, as messages show it."""
        return printable(self.source.name)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.rows.length, self.cols.length

    @property
    def dtype(self) -> np.dtype:
        """The type of the values, once they are decoded."""
        return self.source.dtype

    @property
    def nbytes(self) -> int:
        """The decoded size in bytes. For a sparse matrix it counts the stored values, each with a 32-bit index."""
        if self.source.sparse:
            return sum(self.source.stored_values) * (self.dtype.itemsize + 4)
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def chunks(self) -> tuple[int, int]:
        """The numbers of rows and of columns in the largest chunk."""
        return self.rows.largest, self.cols.largest

    @property
    def total_chunks(self) -> int:
        """How many chunks the array has."""
        return self.rows.blocks * self.cols.blocks

    @property
    def parts(self) -> tuple[Part, ...]:
        """Each dataset's share of the user's columns. A single dataset is one part, whose name is empty."""
        rows = (self.cols if self.flipped else self.rows).axes
        return self.source.datasets() or (Axes.named(self.source, rows).as_part("", 0, rows, self.source.units),)

    def isel(self, indexers: Mapping[str, Any] | None = None, /, **by_name: Any) -> "Matrix":
        """Select by position along named axes, as in xarray: `A.isel(band=slice(10, 100))`.

        Axes with no names are called `row` and `column` in a 2-D array, and otherwise `axis_0`, `axis_1` and so on.

        Parameters
        ----------
        indexers, **by_name
            What to keep of each axis, as a dictionary or as keywords. An axis takes a slice, a list, a boolean mask,
            or one number, which drops the axis.
        """
        return _steps().select(self, "isel", {**(indexers or {}), **by_name}, {})

    def sel(
        self,
        indexers: Mapping[str, Any] | None = None,
        /,
        method: str | None = None,
        tolerance: Any = None,
        **by_name: Any,
    ) -> "Matrix":
        """Select by coordinate, as in xarray, which must be installed: `A.sel(time=slice("2000", "2010"))`.

        Parameters
        ----------
        indexers, **by_name
            The labels to keep along each axis, as a dictionary or as keywords: a slice, a list, or one label, which
            drops the axis. A slice includes both its ends, and runs in the coordinate's own direction.
        method
            How to match a label that is not exactly present, such as "nearest".
        tolerance
            The furthest that such a match may be from the label.
        """
        options = {name: value for name, value in (("method", method), ("tolerance", tolerance)) if value is not None}
        return _steps().select(self, "sel", {**(indexers or {}), **by_name}, options)

    def where(self, rows: Any = None, columns: Any = None) -> "Matrix":
        """Keep the rows and columns where a mask is True.

        The shape stays the same. The other rows and columns count as missing, and are NaN in a result's vectors.

        Parameters
        ----------
        rows, columns
            The mask for that side. It is an array of booleans, flat or in the shape of the side's axes; a DataArray,
            which is aligned by its labels; or the name of a coordinate or of a variable in the same file.
        """
        return _steps().where(self, rows, columns)

    def normalize(self, total: float = 1e4) -> "Matrix":
        """Scale each row to the same sum, as is usual for counts. A row of zeros stays zero.

        Parameters
        ----------
        total
            The sum that each row is to have. Only the columns that are kept at this step count towards it.
        """
        return _steps().normalize(self, total)

    def log1p(self) -> "Matrix":
        """Take log(1 + x) of each value. Reading a value at or below −1 raises a `DataError` that says where it is."""
        return _steps().log1p(self)

    def with_rows(self, rows: Rows) -> "Matrix":
        """The same source, with other axes as its rows."""
        other = Matrix(self.source, rows)
        other.origin = self.origin
        return other

    def with_source(self, source: Source) -> "Matrix":
        """The same grid on another source, which must have the same shape."""
        other = copy.copy(self)
        other.source = source
        return other

    def notes(self) -> list[str]:
        """Warnings to give before a run: the source's own, and one if the default rows look unintended."""
        advice = None if self.rows_given else self.advice_on_rows()
        return [*self.source.notes(), *([f"No `rows` was given for {self.name}. {advice}"] if advice else [])]

    def advice_on_rows(self) -> str | None:
        """Which other axes the user is likely to have meant as the rows, if the names of the axes tell."""
        found = better_rows(self.source, (self.cols if self.flipped else self.rows).axes)
        return found and printable(found)

    def transposed(self) -> "Matrix":
        """The plain transpose, on the same grid."""
        other = copy.copy(self)
        other.rows, other.cols, other.flipped = self.cols, self.rows, not self.flipped
        return other

    def in_source_order(self, of_rows: Sequence[Any], of_cols: Sequence[Any]) -> tuple[Any, ...]:
        """Given an item for each row axis and one for each column axis, put them in the order of the source's axes."""
        by_axis = dict(zip(self.rows.axes + self.cols.axes, (*of_rows, *of_cols), strict=True))
        return tuple(by_axis[axis] for axis in range(len(by_axis)))

    def chunk_at(self, box: Box) -> tuple[int, ...]:
        """The source's own number for the chunk in which a box starts."""
        edges = self.in_source_order(self.rows.edges, self.cols.edges)
        return tuple(int(e.searchsorted(part.start, "right")) - 1 for e, part in zip(edges, box, strict=True))

    def locate(self, row: int, col: int) -> str:
        """Describe where an entry is, for a message: its row and column, and its index in the user's array."""
        index = self.in_source_order(np.unravel_index(row, self.rows.shape), np.unravel_index(col, self.cols.shape))
        index = tuple(map(int, index))
        place = (col, row) if self.flipped else (row, col)
        for part in self.source.datasets():
            if place[1] < part.columns.stop:
                own = (*index[:-1], *map(int, np.unravel_index(place[1] - part.start, part.shape)))
                return f"row {place[0]}, column {place[1]} (index {own} of {printable(part.name)})"
        return f"row {place[0]}, column {place[1]}" + ("" if index == place else f" (index {index} of the array)")

    def __repr__(self) -> str:
        from dask_sketchy.storage.views import describe

        view = f" ({'; '.join(describe(self.source.steps))})" if self.source.steps else ""
        return (
            f"<Matrix {self.name}{view}: {format_shape(self.shape)} {self.dtype}, {size_in_words(self.source)} "
            f"in {self.total_chunks} chunks of {format_shape(self.chunks)}>"
        )

    def _repr_html_(self) -> str:
        from dask_sketchy import markup
        from dask_sketchy.storage.views import describe

        names = self.source.dims or [f"axis {axis}" for axis in range(len(self.source.shape))]
        rows, cols = (
            format_shape(f"{names[axis]} ({self.source.shape[axis]})" for axis in side.axes)
            for side in (self.rows, self.cols)
        )
        facts = [
            ("source", self.name),
            *(("view", phrase) for phrase in describe(self.source.steps)),
            ("shape", f"{format_shape(self.shape)} {self.dtype}, {size_in_words(self.source)}"),
            ("rows", rows),
            ("columns", cols),
            ("chunks", f"{self.total_chunks} of {format_shape(self.chunks)}"),
        ]
        blocks = self.rows.blocks, self.cols.blocks
        picture = markup.captioned(markup.grid(self.shape, blocks), f"{format_shape(blocks)} chunks")
        return markup.card("Matrix", facts, picture)


def size_in_words(source: Source) -> str:
    if not source.sparse:
        return format_bytes(math.prod(source.shape) * source.dtype.itemsize)
    is_cut = any(step["step"] in ("isel", "sel", "where") for step in source.steps)  # then only a bound is known
    return f"{'at most ' * is_cut}{sum(source.stored_values):,} stored values ({source.sparse.upper()})"


def _steps() -> Any:
    """The module that makes views. It builds on this one, so it is imported when it is first used."""
    from dask_sketchy.storage.views import steps

    return steps


def _check_array(source: Source) -> None:
    name, shape = printable(source.name), source.shape
    if source.dtype.kind not in "biufc":
        raise TypeError(f"{name} has type {printable(source.dtype)}, which is not numeric; choose an array of numbers.")
    if len(shape) < 2:
        raise ValueError(
            f"{name} is {len(shape)}-D, with shape {shape}; a matrix needs at least 2 dimensions. "
            "Reshape it, or choose another array."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; a matrix needs at least one row and column.")


def _row_axes(source: Source, rows: Rows) -> tuple[int, ...]:
    ndim = len(source.shape)
    if rows is None:
        return (next((axis for axis in range(ndim - 1) if ndim > 2 and source.shape[axis] > 1), 0),)
    axes = tuple(_axis(source, row) for row in ([rows] if np.ndim(rows) == 0 else rows))  # type: ignore[union-attr]
    if len(set(axes)) < len(axes):
        raise ValueError(f"rows={rows!r} names an axis twice; name each once.")
    if not 0 < len(axes) < ndim:
        raise ValueError(
            f"rows={rows!r} names {len(axes)} of the {ndim} axes of {printable(source.name)}; "
            "name at least one, and leave at least one for the columns."
        )
    return axes


def _axis(source: Source, row: Any) -> int:
    name, ndim = printable(source.name), len(source.shape)
    if isinstance(row, str):
        if row in (source.dims or ()):
            return (source.dims or ()).index(row)
        known = f"its dimensions are {source.dims}" if source.dims else "its axes have no names, so use numbers"
        single = source.dims and role_of(row) == "time" and "time" not in map(role_of, source.dims)
        advice = " If each file holds one time, pass stack=True (--stack)." if single else ""
        raise ValueError(f"rows names {row!r}, which is not a dimension of {name}; {known}.{advice}")
    if isinstance(row, bool) or not hasattr(row, "__index__"):
        raise TypeError(f"rows takes axis numbers or dimension names, such as (0, 1); got {row!r}.")
    if not -ndim <= row < ndim:
        raise ValueError(f"rows names axis {row}, but {name} has {ndim} axes; use 0 to {ndim - 1}.")
    return operator.index(row) % ndim


def _sides(source: Source, *both_axes: tuple[int, ...]) -> list[Side]:
    shapes = [tuple(source.shape[axis] for axis in axes) for axes in both_axes]
    if source.chunks is not None:
        if any(not length for length in source.chunks):
            raise ValueError(f"{printable(source.name)} claims chunks of {source.chunks}; its metadata is damaged.")
        chunks = [tuple(source.chunks[axis] for axis in axes) for axes in both_axes]
    else:
        lines = _block_lines(source, [math.prod(shape) for shape in shapes], both_axes)
        chunks = [flat_chunks(shape, count) for shape, count in zip(shapes, lines, strict=True)]
    return [Side(*side) for side in zip(both_axes, shapes, chunks, strict=True)]


def _block_lines(source: Source, lengths: list[int], both_axes: Sequence[tuple[int, ...]]) -> list[int]:
    """Choose block sizes for an array with no chunks: small enough to sample, with stripes of about 16 MB."""
    short = min(lengths)
    per_stripe = 2**22 // short
    lines = [max(8, -(-n // 32) if n == short else min(n // 64, per_stripe)) for n in lengths]
    for side, axes in enumerate(both_axes):
        if len(source.shape) - 1 in axes:
            lines[side] = max(lines[side], source.shortest_run // source.dtype.itemsize)
    return lines


def _check_limits(matrix: Matrix) -> None:
    stored = matrix.source.stored_values  # only these count in a sparse matrix
    claims = [
        ("rows or columns", max(matrix.shape), MAX_SIDE),
        ("entries", sum(stored) if stored else math.prod(matrix.shape), MAX_ENTRIES),
        ("chunks", matrix.total_chunks, MAX_CHUNKS),
        ("chunks along one side", max(matrix.rows.blocks, matrix.cols.blocks), MAX_BLOCKS),
        ("bytes in one chunk", max(stored, default=math.prod(matrix.chunks)) * matrix.dtype.itemsize, MAX_CHUNK_BYTES),
    ]
    for what, claimed, limit in claims:
        if claimed > limit:
            raise ValueError(
                f"{matrix.name} claims {claimed:,} {what}, and the limit is {limit:,}. "
                "If its metadata is right, rechunk or split the array."
            )

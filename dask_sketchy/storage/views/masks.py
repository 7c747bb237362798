"""From what the user gives `where` to one boolean for each row or column."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Axes, align, axis_names
from dask_sketchy.storage.formats.boxes import read_all
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Box, Coordinate, Reader, Source
from dask_sketchy.storage.views.base import Viewed, bases, with_bases
from dask_sketchy.storage.views.wording import listed
from dask_sketchy.text import printable


def mask_of(matrix: Matrix, side: str, given: Any) -> np.ndarray:
    """A flat mask for the "rows" or the "columns", from an array or a name."""
    each, what = _sides(matrix.source, matrix.rows.axes, side), f"The mask for the {side}"
    if isinstance(given, str):
        if not all(given in axes.coords for axes in each):
            each = _sides(_with_variable(matrix, side, given), matrix.rows.axes, side)
        mask = np.concatenate([_named(axes, side, given) for axes in each])
    elif len(each) > 1 and np.shape(given) == (matrix.shape[1],) and getattr(given, "dims", ("column",)) == ("column",):
        mask = _booleans(given, what)
    else:
        by_name = bases(matrix.source)[0].dims or set(getattr(given, "dims", ())) <= set(each[0].dims or ())
        mask = np.concatenate([mask_along(axes, given if by_name else np.asarray(given), what) for axes in each])
    if not mask.any():
        raise ValueError(f"{what} leaves out all {len(mask)} of them; it must be True for those to keep.")
    return mask


def mask_along(axes: Axes, given: Any, what: str) -> np.ndarray:
    """A flat mask over some axes. A DataArray is aligned by label, and repeated along the axes that it lacks."""
    if hasattr(given, "dims") and hasattr(given, "coords"):
        from dask_sketchy.storage.formats.labelled import labelled_source

        values = _flags(np.asarray(given), what)
        return _spread(_aligned(replace(Axes.of(labelled_source(given)), name="the mask"), values, axes, what), axes)
    values, count = _booleans(given, what), math.prod(axes.shape)
    if values.shape not in (axes.shape, (count,)):
        folded = f", flat or in the shape {axes.shape}" * (len(axes.shape) > 1)
        raise ValueError(printable(f"{what} has shape {values.shape}; give {count} booleans{folded}."))
    return values.ravel()


def _sides(source: Source, rows: tuple[int, ...], side: str) -> list[Axes]:
    """The row axes, or each dataset's column axes."""
    whole = Axes.named(source, rows)
    if side == "rows":
        return [whole.along(rows)]
    parts = source.datasets() or (whole.as_part(source.name, 0, rows, None),)
    return [Axes(part.name, part.shape, part.dims, part.coords) for part in parts]


def _named(axes: Axes, side: str, name: str) -> np.ndarray:
    if name not in axes.coords:
        raise ValueError(
            printable(f"{name!r} does not lie along the {side} of {axes.name}, which are {listed(axes.dims or ())}. ")
            + "Give it for the other side, or name a mask that has only those axes."
        )
    coord = axes.coords[name]
    return _spread(replace(coord, values=_flags(coord.values, f"The mask {name!r}")), axes)


def _with_variable(matrix: Matrix, side: str, name: str) -> Source:
    """The view, with a variable of its file as one more coordinate. Each selection then applies to that too."""
    whole = Axes.named(matrix.source, matrix.rows.axes)
    coords = {**whole.coords, **{n: c for part in matrix.source.datasets() for n, c in part.coords.items()}}
    if name in coords:
        return matrix.source
    try:
        if matrix.origin is None:
            raise ValueError("It has no file to look in; give the mask as an array.")
        variable = matrix.origin.variable(name, bases(matrix.source)[0], along_first=_has_first_axis(matrix, side))
    except ValueError as error:
        masks = sorted(coords, key=lambda known: coords[known].values.dtype.kind != "b")
        known = f" Its coordinates are {listed(masks)}." if masks else ""
        raise ValueError(printable(f"{matrix.name} has no mask {name!r}.{known} {error}")) from None
    own = {dim for axes in _sides(matrix.source, matrix.rows.axes, side) for dim in axes.dims or ()}
    everything = {*(whole.dims or ()), *(dim for part in matrix.source.datasets() for dim in part.dims)}
    values = read_all(variable)

    def labelled(base: Source, rows: tuple[int, ...]) -> Source:
        axes, what = Axes.named(base, rows), f"The mask {name!r}"
        if variable.dims and base.dims:
            return _Labelled(base, rows, name, _aligned(Axes.of(variable), values, axes, what))
        # With no names, only its shape tells. It may or may not have the axes that a selection has since dropped.
        options = [tuple(dim for dim in axes.dims or () if dim in own or dim not in everything)]
        options.append(tuple(dim for dim in options[0] if dim in own))
        for dims in options:
            shape = axes.along_dims(dims).shape
            if np.squeeze(values).shape in (tuple(n for n in shape if n > 1), (math.prod(shape),)):
                return _Labelled(base, rows, name, Coordinate(dims, values.reshape(shape)))
        raise ValueError(
            printable(f"{what} has shape {values.shape}, but the {side} have {shape}; name one that fits.")
        )

    return with_bases(matrix.source, labelled, matrix.rows.axes)


def _has_first_axis(matrix: Matrix, side: str) -> bool:
    """Whether the axis along which files are joined is on this side."""
    source, rows = matrix.source, matrix.rows.axes
    while isinstance(source, Viewed):
        rows, source = source.rows, source.inner
    return (0 in rows) == (side == "rows")


class _Labelled(Viewed):
    def __init__(self, inner: Source, rows: tuple[int, ...], name: str, coord: Coordinate) -> None:
        super().__init__(inner, rows)
        self.added, self.dims = {name: coord}, axis_names(inner, rows)

    def coordinates(self) -> dict[str, Coordinate]:
        return self.inner.coordinates() | self.added

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        return reads[0](box, out)

    def facts(self) -> tuple[Any, ...]:
        return ()


def _aligned(given: Axes, values: np.ndarray, axes: Axes, what: str) -> Coordinate:
    if extra := [dim for dim in given.dims or () if dim not in (axes.dims or ())]:
        raise ValueError(
            printable(f"{what} has the dimension {extra[0]!r}; give one with only these: {listed(axes.dims or ())}.")
        )
    wanted = axes.along_dims(tuple(dim for dim in axes.dims or () if dim in (given.dims or ())))
    try:
        return Coordinate(wanted.dims or (), align(given, wanted).apply(values))
    except ValueError as error:
        raise ValueError(f"{printable(what)} does not fit. {error} Give a mask with the same labels.") from None


def _spread(coord: Coordinate, axes: Axes) -> np.ndarray:
    dims = axes.dims or ()
    values = coord.values.transpose([coord.dims.index(dim) for dim in dims if dim in coord.dims])
    lacking = [axis for axis, dim in enumerate(dims) if dim not in coord.dims]
    return np.broadcast_to(np.expand_dims(values, lacking), axes.shape).flatten()


def _booleans(given: Any, what: str) -> np.ndarray:
    """Numbers are refused here, since a list of them may be meant as positions."""
    values = np.array(np.ma.filled(given, False) if np.ma.isMaskedArray(given) else given)
    if values.dtype.kind != "b":
        raise TypeError(printable(f"{what} has type {values.dtype}; give booleans, such as `mask == 1`, or a name."))
    return values


def _flags(values: np.ndarray, what: str) -> np.ndarray:
    """Files keep masks as numbers. A missing one leaves its line out."""
    if values.dtype.kind not in "biuf" or ((values != 0) & (values != 1) & (values == values)).any():
        found = listed(np.unique(values.astype(str) if values.dtype.kind == "O" else values).tolist(), most=6)
        raise ValueError(
            printable(f"{what} holds {found}, but a mask holds only True and False, or 1 and 0. ")
            + "Give booleans or, to keep the lines that have one label, use `sel` (--select on the command line)."
        )
    return values == 1

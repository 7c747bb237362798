"""Matching a source or some weights to a matrix's rows and columns: by their labels, where both have them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketchy.results.labels import Labels
from dask_sketchy.storage.axes import Axes, align, axis_names, counts_time, in_units_of, mismatch, same
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Box, Coordinate, Part, Reader
from dask_sketchy.storage.views.base import Viewed
from dask_sketchy.storage.views.gather import compact
from dask_sketchy.storage.views.selection import Selection
from dask_sketchy.text import format_shape


def has_names(labelled: Labels | Axes | Part) -> bool:
    """Whether the dimensions' names are the source's own, and not those that `axis_names` makes up."""
    made_up = all(re.fullmatch(r"row|columns?|axis_\d+", dim) for dim in labelled.dims or ())
    return not made_up or any(coord.dims for coord in labelled.coords.values())


def side_of(labelled: Labels | Axes | Part, axes: Sequence[int] | None = None, name: str | None = None) -> Axes:
    """Some of the axes, or all, with the coordinates that lie along them alone. Made-up names are dropped."""
    whole = Axes(name or labelled.name, labelled.shape, labelled.dims, labelled.coords)
    side = whole if axes is None else whole.along(tuple(axes))
    coords = {key: coord for key, coord in side.coords.items() if coord.dims}
    return Axes(side.name, side.shape, side.dims if has_names(labelled) else None, coords)


def oriented(matrix: Matrix, fitted: Labels, steps: Sequence[Mapping[str, Any]] = ()) -> Matrix:
    """Choose the matrix's rows so that its columns are the axes that were fitted, unless the user chose the rows.

    `steps` are those of the fit's view, which may have dropped some axes.
    """
    if matrix.rows_given or matrix.source.fixed_rows or fitted.datasets:
        return matrix
    own, wanted = Labels.of(matrix), fitted.dims_of(fitted.cols)
    if has_names(own) and has_names(fitted):
        if set(wanted) == set(own.dims):
            return Matrix(_Rearranged(matrix, (None, *range(len(own.dims))), fitted.dims[fitted.rows[0]]), 0)
        if set(wanted) < set(own.dims):
            selected = {key for step in steps for key in step.get("indexers", ())}
            known = [dim for dim in fitted.dims_of(fitted.rows) if dim in own.dims]
            others = [dim for dim in own.dims if dim not in (*wanted, *known, *selected)]
            return matrix.with_rows(tuple(map(own.dims.index, known + others)) or None)
    if len(own.shape) == len(fitted.shape) and own.shape_of(fitted.cols) == fitted.shape_of(fitted.cols):
        return matrix.with_rows(fitted.rows)
    first = next((step["rows"] for step in steps if "rows" in step), None)
    fits = first and max(first) < len(own.shape) and len(first) < len(own.shape)
    return matrix.with_rows(first) if fits and not matrix.source.steps else matrix


def column_positions(own: Labels, fitted: Labels, name: str = "the fit") -> np.ndarray:
    """Find each of the fit's columns among those of `own`. Datasets that stand side by side are matched by name."""
    if not own.datasets or not fitted.datasets:
        given, wanted = side_of(own, own.cols), side_of(fitted, fitted.cols, name)
        if not (own.datasets or fitted.datasets) or _is_anonymous(wanted if own.datasets else given):
            return positions(given, wanted)
    parts, found = {part.name: part for part in own.datasets}, []
    for part in fitted.parts:
        if (ours := parts.get(part.name)) is None:
            held = [", ".join(part.name for part in labels.datasets) or "one array" for labels in (fitted, own)]
            raise mismatch(f"There is {held[0]} in {name}, but {held[1]} in {own.name}.")
        given, wanted = (side_of(side, name=f"{side.name} in {of}") for side, of in ((ours, own.name), (part, name)))
        found.append(ours.start + positions(given, wanted))
    return np.concatenate(found)


def narrowed(matrix: Matrix, columns: np.ndarray) -> Matrix:
    """Drop the positions along each column axis that hold none of these columns, so that less is read."""
    if len(columns) == matrix.shape[1]:
        return matrix
    along: dict[str, list[np.ndarray]] = {}
    for part in matrix.parts:
        own = columns[(columns >= part.start) & (columns < part.columns.stop)] - part.start
        for dim, places in zip(part.dims, np.unravel_index(own, part.shape), strict=True):
            along.setdefault(dim, []).append(np.bincount(places, minlength=part.shape[part.dims.index(dim)]) > 0)
    # One selection applies to every dataset that has the axis, so they must agree on it.
    agreed = {dim: masks[0] for dim, masks in along.items() if all(np.array_equal(masks[0], m) for m in masks)}
    return matrix.isel({dim: np.flatnonzero(mask) for dim, mask in agreed.items() if mask.any() and not mask.all()})


def goes_by_position(given: Axes, wanted: Axes) -> bool:
    """Whether the two must be matched by position, because one of them has no usable labels."""
    if not given.dims or not wanted.dims:
        return True
    return not set(given.dims) & set(wanted.dims) and any(map(_is_anonymous, (given, wanted)))


def positions(given: Axes, wanted: Axes, *, broadcast: bool = False) -> np.ndarray:
    """Where each wanted entry lies in `given`, both flattened, or a `ValueError` that names the axis at fault.

    `given` may have more labels than are wanted, and either may be stacked. With `broadcast` it may lack axes.
    """
    if goes_by_position(given, wanted):
        lengths = [[length for length in axes.shape if length > 1] for axes in (given, wanted)]
        if math.prod(given.shape) != math.prod(wanted.shape) or (
            min(map(len, lengths)) > 1 and lengths[0] != lengths[1]
        ):
            raise mismatch(
                f"Axes of {format_shape(given.shape)} in {given.name} do not match those of "
                f"{format_shape(wanted.shape)} in {wanted.name}, and there are no labels to match them by."
            )
        return np.arange(math.prod(wanted.shape))
    found = _along_each_axis(given, wanted)
    for axis, dim in enumerate(wanted.dims or ()):
        if not broadcast and wanted.shape[axis] > 1 and all(index.shape[axis] == 1 for index in found):
            raise mismatch(f"Axis {dim!r} of {wanted.name} has no match in {given.name}, which has {given.dims}.")
    flat = np.broadcast_to(np.ravel_multi_index(found, given.shape), wanted.shape).ravel()
    if not broadcast and np.bincount(flat).max() > 1:
        raise mismatch(f"The labels along {wanted.dims} of {wanted.name} repeat, and do not match {given.name}.")
    return flat


def laid_out_as(matrix: Matrix, fitted: Labels, sides: tuple[bool, bool] = (True, True)) -> Matrix:
    """The matrix with its rows and its columns in the order of the fit's. `sides` says which of the two matter."""
    own, names = Labels.of(matrix), axis_names(matrix.source, matrix.rows.axes)
    orders, picks = [own.rows, own.cols], {}
    for side, theirs in enumerate((fitted.rows, fitted.cols)):
        if not sides[side]:
            continue
        given, wanted = side_of(own, orders[side]), side_of(fitted, theirs, "the result")
        flat = column_positions(own, fitted, wanted.name) if side else positions(given, wanted)
        if np.array_equal(flat, np.arange(len(flat))):
            continue
        if len(given.shape) == 1:
            picks[names[orders[side][0]]] = flat
        elif sorted(given.dims or ()) == sorted(wanted.dims or ()):
            found = zip(orders[side], _along_each_axis(given, wanted), strict=True)
            picks |= {names[axis]: index.ravel() for axis, index in found}
            orders[side] = tuple(map(own.dims.index, wanted.dims or ()))
        else:
            raise mismatch(f"The entries along {given.dims} of {given.name} are not in the order of {wanted.dims}.")
    if picks:
        source = Selection(matrix.source, own.rows, {name: compact(index) for name, index in picks.items()})
        matrix = Matrix(source, own.rows)
    if orders == [own.rows, own.cols]:
        return matrix
    return Matrix(_Rearranged(matrix, orders[0] + orders[1]), tuple(range(len(own.rows))))


class _Rearranged(Viewed):
    """A dense source with its axes in another order. None in that order is a new axis, of length 1, named `new`."""

    def __init__(self, matrix: Matrix, order: tuple[int | None, ...], new: str = "") -> None:
        super().__init__(inner := matrix.source, matrix.rows.axes)
        self.order, self.new, self.fixed_rows = order, new, None
        names = axis_names(inner, self.rows)
        self.dims = tuple(new if axis is None else names[axis] for axis in order)
        self.shape = tuple(1 if axis is None else inner.shape[axis] for axis in order)
        self.chunks = inner.chunks and tuple(1 if axis is None else inner.chunks[axis] for axis in order)

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        return [(0, tuple(box[self.order.index(axis)] for axis in range(len(self.inner.shape))))]

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> np.ndarray:
        values = reads[0](self.needs(box)[0][1], None).transpose([axis for axis in self.order if axis is not None])
        return np.expand_dims(values, [place for place, axis in enumerate(self.order) if axis is None])

    def facts(self) -> tuple[Any, ...]:
        return "order", self.order

    def coordinates(self) -> dict[str, Coordinate]:
        found = self.inner.coordinates()
        if (label := found.get(self.new)) and not label.dims:
            found[self.new] = Coordinate((self.new,), label.values.reshape(1), label.attrs)
        return found


def _is_anonymous(axes: Axes) -> bool:
    """Whether the labels say nothing: one axis with no coordinate, or only names that xarray or netCDF made up."""
    made_up = all(re.fullmatch(r"(phony_)?dim_\d+", dim) for dim in axes.dims or ())
    return not axes.coords and (len(axes.shape) == 1 or made_up)


def _along_each_axis(given: Axes, wanted: Axes) -> tuple[np.ndarray, ...]:
    """For each given axis, each wanted entry's place along it, as an array that broadcasts to the wanted shape."""
    dims = given.dims or ()
    found = {dim: _along(given, wanted, dim) for dim in dims}
    indexed = {dim for dim in dims if dim in given.coords and dim in wanted.coords}
    for name, coord in given.coords.items():
        # Where an axis has no coordinate of its own, as on a curvilinear grid, the others are all that can tell.
        if name in wanted.coords and not set(coord.dims) <= indexed:
            picked = coord.values[tuple(found[dim] for dim in coord.dims)]
            if not _agree(replace(coord, values=picked), spread(wanted.coords[name], wanted)):
                raise mismatch(
                    f"Coordinate {name!r}, along {coord.dims}, has other values in {given.name} than in {wanted.name}."
                )
    return tuple(found.values())


def _along(given: Axes, wanted: Axes, dim: str) -> np.ndarray:
    ours, theirs = (dict(zip(axes.dims or (), axes.shape, strict=True)) for axes in (given, wanted))
    if ours[dim] == theirs.get(dim):
        here, there = (Axes(axes.name, (ours[dim],), (dim,), axes.coords) for axes in (given, wanted))
        (found,) = align(here, there).positions
        return spread(Coordinate((dim,), np.arange(ours[dim]) if found is None else found), wanted).values
    shared = [name for name, coord in given.coords.items() if coord.dims == (dim,) and name in wanted.coords]
    if not shared and ours[dim] == 1 and dim not in theirs:
        return np.zeros([1] * len(theirs), np.intp)
    if not shared:
        raise mismatch(
            f"Axis {dim!r} has length {ours[dim]} in {given.name} and {theirs[dim]} in {wanted.name}, and no "
            "coordinate to match them by."
            if dim in theirs
            else f"Axis {dim!r} of {given.name} has no match in {wanted.name}, which has {wanted.dims}."
        )
    names = [dim] if dim in shared else shared
    try:
        return _looked_up([given.coords[name] for name in names], [spread(wanted.coords[n], wanted) for n in names])
    except ValueError as error:
        raise mismatch(f"Axis {dim!r} of {given.name} does not match that of {wanted.name}: {error}.") from None


def _looked_up(given: list[Coordinate], wanted: list[Coordinate]) -> np.ndarray:
    """Where each wanted label lies among the given ones. A label is one entry from each coordinate of a list."""
    ours = theirs = np.zeros((), np.int64)
    for coord, model in zip(given, wanted, strict=True):
        values = in_units_of(model, coord) if counts_time(coord) and counts_time(model) else coord.values
        if (values.dtype.kind == "U") != (model.values.dtype.kind == "U"):
            raise ValueError("its labels are text in one and numbers in the other")
        levels, codes = np.unique(values, return_inverse=True)
        borders = levels[:-1] if levels.dtype.kind != "f" else levels[:-1] / 2 + levels[1:] / 2
        ours, theirs = ours * len(levels) + codes, theirs * len(levels) + np.searchsorted(borders, model.values)
    order = np.argsort(ours)
    first, last = (np.searchsorted(ours[order], theirs, side) for side in ("left", "right"))
    found = order[np.minimum(first, len(order) - 1)]
    if not all(_agree(replace(c, values=c.values[found]), model) for c, model in zip(given, wanted, strict=True)):
        raise ValueError("its coordinate lacks some of the values")
    if (last - first > 1).any():
        raise ValueError("its coordinate has a value twice")
    return found


def spread(coord: Coordinate, axes: Axes) -> Coordinate:
    """Reshape a coordinate so that it broadcasts against these axes."""
    dims = axes.dims or ()
    values = coord.values.transpose([coord.dims.index(dim) for dim in dims if dim in coord.dims])
    return Coordinate(dims, values[tuple(slice(None) if dim in coord.dims else None for dim in dims)], coord.attrs)


def _agree(first: Coordinate, second: Coordinate) -> bool:
    a, b = np.broadcast_arrays(first.values, second.values)
    return same(Coordinate((), a.ravel(), first.attrs), Coordinate((), b.ravel(), second.attrs))

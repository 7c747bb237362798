"""Matching a source or some weights to a matrix's rows and columns: by their labels, where both have them."""

import copy
import math
import re
from dataclasses import replace

import numpy as np

from dask_sketchy.results.labels import Labels
from dask_sketchy.storage.axes import Alignment, Axes, align, counts_time, in_units_of, same
from dask_sketchy.storage.formats.rearranged import Aligned
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.text import format_shape, printable


def has_names(labels: Labels) -> bool:
    """Whether the dimensions' names are the source's own, and not those that `Labels` makes up."""
    made_up = set(labels.dims) == {"row", "column"} or all(re.fullmatch(r"axis_\d+", dim) for dim in labels.dims)
    return not made_up or any(coord.dims for coord in labels.coords.values())


def side_of(labels: Labels, axes: tuple[int, ...], name: str | None = None) -> Axes:
    """Some of the axes, with the coordinates that lie along them alone."""
    dims = labels.dims_of(axes)
    coords = {key: coord for key, coord in labels.coords.items() if coord.dims and set(coord.dims) <= set(dims)}
    return Axes(name or labels.name, labels.shape_of(axes), dims if has_names(labels) else None, coords)


def oriented(matrix: Matrix, fitted: Labels) -> Matrix:
    """The matrix with the columns that the fit had, unless the user chose its rows. The other axes are rows."""
    own, wanted = Labels.of(matrix), fitted.dims_of(fitted.cols)
    if matrix.rows_given:
        return matrix
    if has_names(own) and has_names(fitted) and set(wanted) < set(own.dims):
        known = [dim for dim in fitted.dims_of(fitted.rows) if dim in own.dims]
        others = [dim for dim in own.dims if dim not in (*wanted, *known)]
        return Matrix(matrix.source, tuple(map(own.dims.index, known + others)))
    if len(own.shape) == len(fitted.shape) and own.shape_of(fitted.cols) == fitted.shape_of(fitted.cols):
        return Matrix(matrix.source, fitted.rows)
    return matrix


def fitted_columns(matrix: Matrix, fitted: Labels) -> np.ndarray:
    """For each column of the fit, its number in the matrix."""
    own = Labels.of(matrix)
    try:
        return positions(side_of(own, own.cols), side_of(fitted, fitted.cols, "the fit"))
    except ValueError as error:
        raise ValueError(f"{error} Give data with the columns that were fitted.") from None


def goes_by_position(given: Axes, wanted: Axes) -> bool:
    """Whether one of them has no labels by which it could be matched to the other."""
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
            raise _refusal(
                f"Axes of {format_shape(given.shape)} in {given.name} do not match those of "
                f"{format_shape(wanted.shape)} in {wanted.name}, and there are no labels to go by."
            )
        return np.arange(math.prod(wanted.shape))
    found = _along_each_axis(given, wanted)
    for axis, dim in enumerate(wanted.dims or ()):
        if not broadcast and wanted.shape[axis] > 1 and all(index.shape[axis] == 1 for index in found):
            raise _refusal(f"Axis {dim!r} of {wanted.name} has no match in {given.name}, which has {given.dims}.")
    flat = np.broadcast_to(np.ravel_multi_index(found, given.shape), wanted.shape).ravel()
    if not broadcast and np.bincount(flat).max() > 1:
        raise _refusal(f"The labels along {wanted.dims} of {wanted.name} repeat, and do not match {given.name}.")
    return flat


def laid_out_as(matrix: Matrix, fitted: Labels, sides: tuple[bool, bool] = (True, True)) -> Matrix:
    """The matrix with its rows and its columns in the order of the fit's. `sides` says which of the two matter."""
    own = Labels.of(matrix)
    order: list[int] = []
    picks: list[np.ndarray | None] = []
    for matters, ours, theirs in zip(sides, (own.rows, own.cols), (fitted.rows, fitted.cols), strict=True):
        given, wanted = side_of(own, ours), side_of(fitted, theirs, "the result")
        if not matters or _in_order(positions(given, wanted)):
            order, picks = order + list(ours), picks + [None] * len(ours)
        elif sorted(given.dims or ()) == sorted(wanted.dims or ()):
            found = dict(zip(given.dims or (), _along_each_axis(given, wanted), strict=True))
            order += [own.dims.index(dim) for dim in wanted.dims or ()]
            picks += [None if _in_order(found[dim].ravel()) else found[dim].ravel() for dim in wanted.dims or ()]
        else:
            raise _refusal(f"The entries along {given.dims} of {given.name} are not in the order of {wanted.dims}.")
    if tuple(order) == own.rows + own.cols and all(pick is None for pick in picks):
        return matrix
    return Matrix(_rearranged(matrix.source, Alignment(tuple(order), tuple(picks))), tuple(range(len(own.rows))))


def _is_anonymous(axes: Axes) -> bool:
    """A flat axis with no coordinate tells nothing, and nor do the names that xarray and netCDF make up."""
    made_up = all(re.fullmatch(r"(phony_)?dim_\d+", dim) for dim in axes.dims or ())
    return not axes.coords and (len(axes.shape) == 1 or made_up)


def _in_order(index: np.ndarray) -> bool:
    return np.array_equal(index, np.arange(len(index)))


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
                raise _refusal(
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
        raise _refusal(
            f"Axis {dim!r} has length {ours[dim]} in {given.name} and {theirs[dim]} in {wanted.name}, and no "
            "coordinate to match them by."
            if dim in theirs
            else f"Axis {dim!r} of {given.name} has no match in {wanted.name}, which has {wanted.dims}."
        )
    names = [dim] if dim in shared else shared
    try:
        return _looked_up([given.coords[name] for name in names], [spread(wanted.coords[n], wanted) for n in names])
    except ValueError as error:
        raise _refusal(f"Axis {dim!r} of {given.name} does not match that of {wanted.name}: {error}.") from None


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
    """The coordinate with one axis for each of these, of length 1 where it does not vary."""
    dims = axes.dims or ()
    values = coord.values.transpose([coord.dims.index(dim) for dim in dims if dim in coord.dims])
    return Coordinate(dims, values[tuple(slice(None) if dim in coord.dims else None for dim in dims)], coord.attrs)


def _agree(first: Coordinate, second: Coordinate) -> bool:
    a, b = np.broadcast_arrays(first.values, second.values)
    return same(Coordinate((), a.ravel(), first.attrs), Coordinate((), b.ravel(), second.attrs))


def _rearranged(source: Source, alignment: Alignment) -> Source:
    """Dask and NumPy arrays stay what they are, since the engine has its own way to bring each to a worker."""
    axes = alignment.apply_to_labels(Axes.of(source))
    moved: Source
    if isinstance(source, DaskSource):
        array = source.array.transpose(alignment.order)
        for axis, found in enumerate(alignment.positions):
            array = array if found is None else array[(slice(None),) * axis + (found,)]
        moved = DaskSource(array, source.name)
    elif isinstance(source, MemorySource):
        moved = copy.copy(source)
        moved.array, moved.shape = alignment.apply(source.array), axes.shape
    else:
        moved = Aligned(source, alignment)
    moved.dims, moved.labels, moved.units, moved.steps = axes.dims, axes.coords, source.units, source.steps
    return moved


def _refusal(message: str) -> ValueError:
    return ValueError(printable(message))

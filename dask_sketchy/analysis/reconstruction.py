"""A result's approximation in the source's own shape: alone, subtracted from the data, or in the data's gaps."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from dask_sketchy.analysis.labelled import Labelled, for_user
from dask_sketchy.engine.patches import TILE_ENTRIES
from dask_sketchy.errors import warn
from dask_sketchy.results import lazy
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.matching import has_names
from dask_sketchy.storage.formats.boxes import read_box
from dask_sketchy.storage.grid import flat_chunks
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.reading import read_checked

LEAST_ROWS = 16  # in a block, so that its columns' part of Vt is fetched once for several rows


class _Dataset(NamedTuple):
    """One array of the reconstruction: its name and labels, and which columns of the matrix it has."""

    labels: Labels
    columns: slice


def reconstructed(result: Result, components: Any = None) -> list[Labelled]:
    """The approximation of each dataset, as a lazy array."""
    return [
        _labelled(_approximation(result, own, components, _block_shape(own.labels, [1] * len(own.labels.shape))), own)
        for own in _datasets(result._labels)
    ]


def for_source(result: Result, components: Any) -> Any:
    """The approximation in the source's form: a NumPy array for a result of one, and otherwise lazy."""
    arrays = for_user(reconstructed(result, components))
    of_numpy = result._labels.name == MemorySource(np.empty(0)).name
    return arrays.compute(scheduler="synchronous") if of_numpy else arrays


def compared(result: Result, matrix: Matrix, components: Any, *, fill: bool) -> list[Labelled]:
    """The data less the approximation or, with `fill`, the data with the approximation in its gaps.

    `matrix` has its rows and columns in the result's order. Lines that the result leaves out, such as land, are NaN
    in the approximation, and so are never filled.
    """
    labels = result._labels
    for note in matrix.source.notes():
        warn(note)
    if (matrix.rows.shape, matrix.cols.shape) != (labels.shape_of(labels.rows), labels.shape_of(labels.cols)):
        raise ValueError(
            f"{matrix.name} has shape {matrix.source.shape}; give data of the fit's shape, {labels.shape}."
        )
    own, fitted = matrix.rows.axes + matrix.cols.axes, labels.rows + labels.cols
    order = tuple(own[fitted.index(axis)] for axis in range(len(own)))
    chunks = [int(np.max((matrix.source.chunks or [1] * len(own))[axis])) for axis in order]
    shared, arrays = dask.delayed(matrix, traverse=False), []
    for dataset in _datasets(labels):
        unit, folded = chunks, None
        if labels.datasets:
            folded = dataset.labels.shape_of(dataset.labels.cols)
            unit = [*chunks[:-1], *(int(np.max(length)) for length in flat_chunks(folded, chunks[-1]))]
        model = _approximation(result, dataset, components, _block_shape(dataset.labels, unit))
        meta = np.empty((0,) * model.ndim, np.result_type(model.dtype, matrix.dtype))
        beside = _BesideData(order, fill, dataset.columns.start, folded)
        arrays.append(_labelled(da.map_blocks(beside, model, shared, dtype=meta.dtype, meta=meta), dataset))
    return arrays


def _datasets(labels: Labels) -> list[_Dataset]:
    if not labels.datasets:
        return [_Dataset(replace(labels, name="data"), slice(0, None))]
    shape, dims = labels.shape[:-1], labels.dims[:-1]
    return [
        _Dataset(
            Labels(p.name, shape + p.shape, labels.rows, dims + p.dims, {**labels.coords, **p.coords}, p.units),
            p.columns,
        )
        for p in labels.datasets
    ]


def _labelled(values: Any, dataset: _Dataset) -> Labelled:
    labels = dataset.labels
    units = {"units": labels.units} if labels.units else {}
    return Labelled(labels.name, values, labels.dims, labels.coords, has_names(labels), units)


def _approximation(result: Result, dataset: _Dataset, components: Any, block: tuple[int, ...]) -> da.Array:
    labels, chosen = dataset.labels, _chosen(components, result.rank)
    left, right, mean = result._unprepared(dataset.columns)
    left, right = left[:, chosen], right[chosen]
    rows, cols, inner = labels.rows, labels.cols, len(labels.shape)

    def in_blocks(values: Any, side: tuple[int, ...], axes: tuple[int, ...]) -> list[Any]:
        """A factor along the source's axes, and those axes' numbers. The components' axis is number `inner`."""
        values = lazy.folded(values, int(axes[:1] == (inner,)), labels.shape_of(side))
        return [lazy.rechunked(values, tuple(-1 if axis == inner else block[axis] for axis in axes)), axes]

    factors = *in_blocks(left, rows, (*rows, inner)), *in_blocks(right, cols, (inner, *cols))
    factors += (None, None) if mean is None else tuple(in_blocks(mean, cols, cols))
    order, meta = tuple(np.argsort(rows + cols).tolist()), np.empty((0,) * inner, right.dtype)
    return da.blockwise(
        _product, tuple(range(inner)), *factors, order=order, concatenate=True, meta=meta, token="reconstruct"
    )


def _product(left: np.ndarray, right: np.ndarray, mean: np.ndarray | None, order: tuple[int, ...]) -> np.ndarray:
    values = np.tensordot(left, right, 1).astype(right.dtype, copy=False)
    if mean is not None:
        values += mean.astype(values.dtype)
    return values.transpose(order)


@dataclass(frozen=True)
class _BesideData:
    """Gives one block of the residual or of the filled data. `order` has the source's axis for each of the fit's.

    Where datasets stand side by side, this one's columns begin at `start`, and have the shape `folded`.
    """

    order: tuple[int, ...]
    fill: bool
    start: int
    folded: tuple[int, ...] | None

    def __call__(self, model: np.ndarray, matrix: Matrix, block_info: Any = None) -> np.ndarray:
        spans, within = block_info[0]["array-location"], slice(None)
        if self.folded is not None:
            spans, across = spans[: len(self.order) - 1], spans[len(self.order) - 1 :]
            columns = np.ravel_multi_index(np.ix_(*(range(*span) for span in across)), self.folded).ravel()
            spans, within = (
                [*spans, (self.start + int(columns[0]), self.start + int(columns[-1]) + 1)],
                columns - columns[0],
            )
        box = tuple(slice(*spans[self.order.index(axis)]) for axis in range(len(spans)))
        with matrix.source.open() as read:
            data = read_box(matrix.source, partial(read_checked, matrix, read), box)
            data = data.transpose(self.order)[..., within].reshape(model.shape)
            return np.where(np.isnan(data), model, data) if self.fill else data - model


def _chosen(components: Any, rank: int) -> slice | list[int]:
    if components is None:
        return slice(None)
    if isinstance(components, numbers.Integral) and not isinstance(components, bool):
        if not 1 <= int(components) <= rank:
            raise ValueError(f"components={components} is out of range; the result has {rank}, so give 1 to {rank}.")
        return slice(int(components))
    chosen = np.arange(rank)[components] if isinstance(components, slice) else np.asarray(components)
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or not len(chosen):
        raise TypeError(f"components={components!r} is not valid; give how many, or a list of them such as [0, 2].")
    if chosen.min() < 0 or chosen.max() >= rank or len(set(chosen)) < len(chosen):
        raise ValueError(f"components={components!r} is not valid; name each once, by a number from 0 to {rank - 1}.")
    return chosen.tolist()


def _block_shape(labels: Labels, unit: list[int]) -> tuple[int, ...]:
    """A block of about the size of a tile, made of whole units. If those are the source's chunks, each is read once."""
    unit = [min(pair) for pair in zip(unit, labels.shape, strict=True)]
    while math.prod(unit) > 4 * TILE_ENTRIES:  # a huge chunk is read several times, to keep the memory bounded
        unit[unit.index(max(unit))] = -(-max(unit) // 2)
    block = list(unit)
    rows = min(LEAST_ROWS, math.prod(labels.shape_of(labels.rows)))
    for axes in (labels.cols, labels.rows):
        rows = max(rows, math.prod(block[axis] for axis in labels.rows))
        others = rows * math.prod(unit[axis] for axis in axes) if axes == labels.cols else math.prod(block)
        grid = tuple(-(-labels.shape[axis] // unit[axis]) for axis in axes)
        for axis, count in zip(axes, flat_chunks(grid, TILE_ENTRIES // others), strict=True):
            block[axis] = min(labels.shape[axis], unit[axis] * int(np.max(count)))
    return tuple(block)

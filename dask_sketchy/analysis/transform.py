"""The scores of a source's rows on a result's components."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.analysis.labelled import Labelled
from dask_sketchy.analysis.scores import Projection, in_memory, ridge_for, scores
from dask_sketchy.engine import settings
from dask_sketchy.engine.run import working_dtype
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.lazy import BandReader, computed, is_lazy, on_cluster
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.matching import has_names, oriented, side_of
from dask_sketchy.solvers.sources import opened, with_fitted_columns
from dask_sketchy.storage.axes import conflicts
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Coordinate

MOST_BYTES_SENT = 2**25


def transformed(result: Result, source: Any, *, replay: bool = False) -> Labelled:
    """The scores, along the source's row axes and then `component`. `replay` is as in `with_fitted_columns`."""
    if result.Vt is None:
        raise ValueError('This result has no right vectors to project on; run svd with vectors="both" or "right".')
    matrix, fitted = _matched(result, source, replay)
    dtype = np.result_type(result.Vt.dtype, working_dtype(matrix.dtype, None))

    V, count = _bands(result.Vt.T), result._count_columns()

    def columns(bands: BandReader, finish: Callable[[np.ndarray], np.ndarray]) -> Any:
        found = _NewColumns(bands, fitted, matrix.shape[1], finish)
        return found if is_lazy(V.values) or is_lazy(bands.values) else found[:]

    def prepared(values: Any, blank: float) -> Any:
        return columns(_bands(values), partial(np.nan_to_num, nan=blank))

    basis, present = columns(V, partial(_as_basis, dtype)), columns(V, _is_present)
    projection = Projection(basis, present, _remedy(result), _ridge(result, count), count=count)
    lazy, memory = not in_memory(matrix), settings.memory_limit(None)
    values = scores("transform", matrix, result._preparation(prepared), projection, lazy=lazy, memory=memory)

    labels = Labels.of(matrix, lazy)
    dims, shape = labels.dims_of(labels.rows), (*labels.shape_of(labels.rows), result.rank)
    values = values.reshape(shape)
    coords = {name: coord for name, coord in labels.coords.items() if set(coord.dims) <= set(dims)}
    coords["component"] = Coordinate(("component",), np.arange(result.rank))
    named = has_names(labels) or any(map(has_names, labels.datasets))
    values = values.rechunk(values.chunksize) if lazy else values
    return Labelled("scores", values, (*dims, "component"), coords, named, {"long_name": "scores"})


def _matched(result: Result, source: Any, replay: bool) -> tuple[Matrix, np.ndarray | None]:
    """The new rows, and the fit's number for each of their columns, or -1. It is None where those are the same."""
    labels, steps = result._labels, result.settings.get("view", ())
    matrix = oriented(opened(source, labels, steps), labels, steps)
    # Matching takes several arrays as long as a row, which a wide matrix with the fit's own columns can be spared.
    if is_lazy(result.Vt) and not steps and not matrix.source.steps and _same_columns(Labels.of(matrix), labels):
        return matrix, None
    matrix, columns = with_fitted_columns(matrix, labels, steps, replay=replay)
    fitted = np.full(matrix.shape[1], -1)
    fitted[columns] = np.arange(len(columns))
    return matrix, fitted


def _same_columns(own: Labels, fitted: Labels) -> bool:
    ours, theirs = (side_of(labels, labels.cols) for labels in (own, fitted))
    if (ours.shape, ours.dims, own.units) != (theirs.shape, theirs.dims, fitted.units):
        return False
    return ours.coords.keys() == theirs.coords.keys() and not conflicts(ours, theirs)


def _bands(values: Any) -> BandReader:
    """A small array is read now, once. Tasks read their own bands of a large one."""
    return BandReader(computed(values) if values.nbytes <= MOST_BYTES_SENT or on_cluster(values) else values)


@dataclass(frozen=True)
class _NewColumns:
    """One of the fit's arrays, with a row for each column of the new data. Rows are read when they are asked for.

    `finish` is applied to what is read, which is NaN for a column that was not fitted.
    """

    bands: BandReader
    fitted: np.ndarray | None
    width: int
    finish: Callable[[np.ndarray], np.ndarray]

    def __len__(self) -> int:
        return self.width

    @property
    def shape(self) -> tuple[int, ...]:
        return self.width, *self[:0].shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self[:0].dtype

    def __getitem__(self, cols: slice | np.ndarray) -> np.ndarray:
        if self.fitted is None:
            return self.finish(self.bands[cols])
        lines = self.fitted[cols]
        found = self.bands[lines[lines >= 0]]
        values = np.full((len(lines), *found.shape[1:]), np.nan, np.result_type(found.dtype, np.float32))
        values[lines >= 0] = found
        return self.finish(values)


def _as_basis(dtype: np.dtype, V: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(V), 0, V.conj()).astype(dtype, copy=False)


def _is_present(V: np.ndarray) -> np.ndarray:
    return ~np.isnan(V[:, 0])


def _remedy(result: Result) -> str | None:
    """What to do about gaps, if this result cannot score a row that has some."""
    missing = result.settings.get("missing", "raise")
    if missing == "raise":
        return 'Fill them in, or run svd with missing="mean" or "fit" (--missing).'
    if missing == "mean" and result.mean is None and result._gap_means is None:
        return "The result does not hold the means that they would count as. Fill them in, or run svd with center=True."
    return None


def _ridge(result: Result, columns: int | None) -> np.ndarray | None:
    if result.settings.get("missing") != "fit":
        return None
    return ridge_for(result.error / (columns or 1), result.explained_variance_ratio)

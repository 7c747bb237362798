"""The scores of a source's rows on a result's components."""

from typing import Any

import numpy as np

from dask_sketchy.analysis.labelled import Labelled
from dask_sketchy.analysis.scores import Projection, in_memory, ridge_for, scores
from dask_sketchy.engine import settings
from dask_sketchy.engine.run import working_dtype
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.matching import has_names
from dask_sketchy.solvers.sources import opened, with_fitted_columns
from dask_sketchy.storage.source import Coordinate


def transformed(result: Result, source: Any, *, replay: bool = False) -> Labelled:
    """The scores, along the source's row axes and then `component`. `replay` is as in `with_fitted_columns`."""
    if result.Vt is None:
        raise ValueError('This result has no right vectors to project on; run svd with vectors="both" or "right".')
    steps = result.settings.get("view", ())
    matrix, columns = with_fitted_columns(opened(source, result._labels, steps), result._labels, steps, replay=replay)
    width = matrix.shape[1]
    dtype = np.result_type(result.Vt.dtype, working_dtype(matrix.dtype, None))
    fitted = np.zeros(width, np.intp)  # a column that was not fitted is prepared as any other, and then ignored
    fitted[columns] = np.arange(len(columns))
    projection = Projection.on(result.Vt, columns, width, dtype, remedy=_remedy(result), ridge=_ridge(result))
    lazy, memory = not in_memory(matrix), settings.memory_limit(None)
    values = scores("transform", matrix, result._preparation(fitted), projection, lazy=lazy, memory=memory)

    labels = Labels.of(matrix)
    dims, shape = labels.dims_of(labels.rows), (*labels.shape_of(labels.rows), result.rank)
    values = values.reshape(shape)
    coords = {name: coord for name, coord in labels.coords.items() if set(coord.dims) <= set(dims)}
    coords["component"] = Coordinate(("component",), np.arange(result.rank))
    named = has_names(labels) or any(map(has_names, labels.datasets))
    values = values.rechunk(values.chunksize) if lazy else values
    return Labelled("scores", values, (*dims, "component"), coords, named, {"long_name": "scores"})


def _remedy(result: Result) -> str | None:
    """What to do about gaps, if this result cannot score a row that has some."""
    missing = result.settings.get("missing", "raise")
    if missing == "raise":
        return 'Fill them in, or run svd with missing="mean" or "fit" (--missing).'
    if missing == "mean" and result.mean is None and result._gap_means is None:
        return "The result does not hold the means that they would count as. Fill them in, or run svd with center=True."
    return None


def _ridge(result: Result) -> np.ndarray | None:
    if result.settings.get("missing") != "fit":
        return None
    assert result.Vt is not None
    columns = int((~np.isnan(result.Vt[0])).sum())
    return ridge_for(result.error / columns, result.explained_variance_ratio)

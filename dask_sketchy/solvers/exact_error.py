"""Measuring a result's error against its matrix."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, cut_all, largest_tile, tile_blocks
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run, working_dtype
from dask_sketchy.linalg.dense import double, norm, remainder, residual_norm
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.auto.tiles import multiply
from dask_sketchy.solvers.matching import laid_out_as
from dask_sketchy.solvers.moments import measured
from dask_sketchy.solvers.sources import opened, same_view
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import reading_memory
from dask_sketchy.text import format_shape


@dataclass(frozen=True)
class ResidualFold:
    """Sums ‖A − LR‖_F. It forms the difference, since subtracting squared norms would lose a small error."""

    L: np.ndarray
    R: np.ndarray
    skips_gaps: bool = False
    takes_sparse = True

    def start(self) -> float:
        return 0.0

    def add(self, state: float, tile: Tile) -> float:
        L, R = self.L[tile.row_indices], self.R[:, tile.col_indices]
        if self.skips_gaps and tile.missing is not None:
            return math.hypot(state, norm(np.where(tile.missing, 0, tile.data - L @ R)))
        return math.hypot(state, residual_norm(tile.data, L, R))

    def merge(self, states: list[float]) -> float:
        return math.hypot(*states)


def exact_error(
    source: Any,
    result: Result,
    *,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> float:
    """Measure a result's squared relative error, ‖A − Â‖²_F / ‖A‖²_F, in one pass over the data.

    This is the number that `result.error` holds or estimates. A is centred, scaled and weighted as it was for the
    result, which takes one more pass if the result lacks the means. If the result has the vectors of one side only, Â
    is the projection of A on them. With missing="fit", only the entries that are present count.

    Parameters
    ----------
    source
        The data that the result was computed from. A labelled source is matched to the result by its labels.
    result
        What a solver or `load` returned.
    dtype
        The precision to compute in. By default it is the higher of the data's and the result's.
    memory, progress, checkpoint
        As for `svd`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; give what a solver or `load` returned.")
    matrix = matrix_of(source, result)
    factors = [np.nan_to_num(side) for side in (result.U, result.Vt) if side is not None]
    if (fits_gaps := result.settings.get("missing") == "fit") and len(factors) < 2:
        raise ValueError('With missing="fit", the error needs the vectors of both sides; run svd with vectors="both".')
    if dtype is None:
        dtype = np.result_type(working_dtype(matrix.dtype, None), *factors)
    call = {"method": "exact-error"}
    with Run(matrix, call, seed=0, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint) as run:
        patches = cut_all(matrix, tile_blocks(matrix, run.limit))
        cost = Cost(
            {"exact_error": patches},
            {"the factors, and their copy in the working precision": 2 * sum(side.nbytes for side in factors)},
            {"reading a tile": reading_memory(matrix, math.prod(largest_tile(matrix, patches)), run.dtype)},
        )
        run.reserve(cost, "The factors and tiles", "Use smaller chunks")
        view = _prepared_as_before(run, patches, result)
        if len(factors) == 2:
            fold = ResidualFold((factors[0] * result.s).astype(run.dtype), factors[1].astype(run.dtype), fits_gaps)
            outcome = run.sweep("exact_error", fold, patches, view)
            residual, size = outcome.state, outcome.norm
        else:
            along_rows = result.U is not None
            basis = orthonormal((factors[0] if along_rows else factors[0].T).conj().astype(double(run.dtype)))
            product, size = multiply(run, "exact_error", view, patches, basis, along_rows)
            residual = remainder(size, norm(product))
    return (residual / size) ** 2 if size else 0.0


def matrix_of(source: Any, result: Result) -> Matrix:
    """The source as the matrix that the result was computed for: through its view, and in its order."""
    steps = result.settings.get("view", ())
    matrix = same_view(opened(source, result._labels, steps), result._labels, steps)
    if matrix.shape != result.shape:
        raise ValueError(
            f"The result is of a {format_shape(result.shape)} matrix, but {matrix.name} is "
            f"{format_shape(matrix.shape)}; open it with the same dataset and rows."
        )
    # A side for which the result has no vectors or statistics need not match, so held-out samples can be measured.
    held = (result.U, result.row_weights), (result.Vt, result.mean, result.scale, result.weights)
    rows, cols = (any(values is not None for values in side) for side in held)
    try:
        return laid_out_as(matrix, result._labels, (rows, cols))
    except ValueError as error:
        raise ValueError(f"{error} Give the data that the result was computed from.") from None


def _prepared_as_before(run: Run, patches: list[Patch], result: Result) -> View:
    """The result's preparation, with any means or deviations that it does not hold measured again."""
    held, asked = result._preparation(), result.settings
    view = View(run.matrix, replace(held, center=bool(asked.get("center")), scale=bool(asked.get("scale"))))
    needs_means = asked.get("center") or (asked.get("missing") == "mean" and run.matrix.dtype.kind in "fc")
    lacks_means = needs_means and result.mean is None
    if not lacks_means and (held.scale or not asked.get("scale")):
        return view
    found = measured(run, view, patches).preparation
    deviation = held.deviation if held.scale else found.deviation
    return view.with_preparation(replace(found, mean=found.mean if lacks_means else held.mean, deviation=deviation))

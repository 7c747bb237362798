"""The sweeps that must come before a matrix can be prepared: for the moments of its columns, and for its sums."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.pieces import Pieces, add_piece, assemble, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.dense import double
from dask_sketchy.operand.moments import Moments, MomentsByBand, of_all_columns
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View

MOMENTS, SUMS, CLIPPED = "column_moments", "sums", "clipped_means"


@dataclass(frozen=True)
class MomentsFold:
    row_weights: np.ndarray | None = None
    with_spread: bool = True
    takes_sparse = True

    def start(self) -> MomentsByBand:
        return {}

    def add(self, state: MomentsByBand, tile: Tile) -> MomentsByBand:
        view = View(tile.matrix, Preparation(row_weights=self.row_weights))
        return sum_pieces([state, view.moments_of(tile, self.with_spread)])

    def merge(self, states: list[MomentsByBand]) -> MomentsByBand:
        return sum_pieces(states)


@dataclass(frozen=True)
class SumsFold:
    """The sum of each row, and the sum of each column with each row counted `copies` times."""

    copies: np.ndarray | None = None
    takes_sparse = True

    def start(self) -> list[Pieces]:
        return [{}, {}]

    def add(self, state: list[Pieces], tile: Tile) -> list[Pieces]:
        A, dtype = tile.data, double(tile.data.dtype)
        copies = np.ones(len(A)) if self.copies is None else self.copies[tile.row_indices]
        add_piece(state[0], tile.rows, A @ np.ones((A.shape[1], 1), dtype))
        add_piece(state[1], tile.cols, A.T @ copies[:, None].astype(dtype))
        return state

    def merge(self, states: list[list[Pieces]]) -> list[Pieces]:
        return [sum_pieces(list(side)) for side in zip(*states, strict=True)]


def measured(run: Run, view: View, patches: list[Patch]) -> View:
    """The view with the means and deviations of these patches."""
    return _knowing(run, view, _moments(run, view, patches))


def first_sweeps(call: dict[str, Any], preparation: Preparation) -> tuple[str, ...]:
    """The whole passes that come before any method's own."""
    wanted = {
        SUMS: call.get("weights") == "poisson",
        MOMENTS: preparation.needs_moments and (preparation.clip or (preparation.fill and call["missing"] == "fit")),
        CLIPPED: preparation.clip and preparation.center,
    }
    return tuple(name for name, is_wanted in wanted.items() if is_wanted)


def as_it_will_be(view: View, sweeps: tuple[str, ...]) -> View:
    """The view with stand-ins for what these sweeps will find, so that a plan can be made without reading."""
    preparation, (M, N) = view.preparation, view.shape
    if SUMS in sweeps:
        preparation = replace(preparation, weights=np.broadcast_to(1.0, N), row_weights=np.broadcast_to(1.0, M))
    if MOMENTS in sweeps:
        preparation = replace(preparation, mean=np.broadcast_to(0.0, N))
    return view.with_preparation(preparation)


def after_first_sweeps(run: Run, view: View, sweeps: dict[str, list[Patch]]) -> View:
    """Make the `first_sweeps`. The view must have the user's rows as its rows."""
    if SUMS in sweeps:
        view = _with_poisson_weights(run, view, sweeps[SUMS])
    if MOMENTS in sweeps:
        view = _knowing(run, view, moments := _moments(run, view, sweeps[MOMENTS]))
    if CLIPPED in sweeps:
        preparation, row_weights = view.preparation, view.preparation.row_weights
        unweighted = view.with_preparation(replace(preparation, weights=None, row_weights=None))
        sums = _sums(run, CLIPPED, unweighted, sweeps[CLIPPED], None if row_weights is None else row_weights**2)[1]
        view = view.with_preparation(
            replace(preparation, clipped_mean=sums / np.where(moments.count, moments.count, 1))
        )
    return view


def _moments(run: Run, view: View, patches: list[Patch]) -> Moments:
    # The deviations cost little beside dense means, but several times as much as sparse ones.
    fold = MomentsFold(view.preparation.row_weights, view.preparation.scale or not view.is_sparse)
    return of_all_columns(run.sweep(MOMENTS, fold, patches, view.as_stored()).state, run.matrix.cols)


def _knowing(run: Run, view: View, moments: Moments) -> View:
    preparation = view.preparation.knowing(moments)
    if preparation.fill and not preparation.center:
        preparation = replace(preparation, rows_present=run.presence().rows)
    return view.with_preparation(preparation)


def _sums(run: Run, name: str, view: View, patches: list[Patch], copies: np.ndarray | None = None) -> list[np.ndarray]:
    found = zip(run.sweep(name, SumsFold(copies), patches, view).state, (view.rows, view.cols), strict=True)
    return [assemble(pieces, side, 1, double(run.dtype))[:, 0] for pieces, side in found]


def _with_poisson_weights(run: Run, view: View, patches: list[Patch]) -> View:
    """Divide rows and columns by the square roots of their sums, which evens out the noise of counts."""
    weights, both = [], _sums(run, SUMS, view.as_stored(), patches)
    if gaps := run.presence().gaps:
        raise ValueError(
            f'weights="poisson" needs the sums of whole rows and columns, but {run.matrix.name} has {gaps} gaps. '
            "Fill them first (reconstruct --fill), or give the weights as arrays."
        )
    for line, sums in zip(("row", "column"), both, strict=True):
        if (sums < 0).any():
            raise ValueError(
                f'weights="poisson" is for counts, but {line} {sums.argmin()} of {run.matrix.name} sums to '
                f"{sums.min():g}. Remove the background that was subtracted, or give other weights."
            )
        weights.append(1 / np.sqrt(np.where(sums > 0, sums, np.inf)))
    given = view.preparation.row_weights
    row_weights = weights[0] if given is None else weights[0] * given
    return view.with_preparation(replace(view.preparation, row_weights=row_weights, weights=weights[1]))

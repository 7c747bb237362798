"""The sweep that finds the columns' means and deviations, where tiles cannot be prepared without them."""

from dataclasses import dataclass, replace

from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.pieces import sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.operand.moments import MomentsByBand
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View

MOMENTS = "column_moments"


@dataclass(frozen=True)
class MomentsFold:
    def start(self) -> MomentsByBand:
        return {}

    def add(self, state: MomentsByBand, tile: Tile) -> MomentsByBand:
        return sum_pieces([state, View(tile.matrix).moments_of(tile)])

    def merge(self, states: list[MomentsByBand]) -> MomentsByBand:
        return sum_pieces(states)


def measured(run: Run, view: View, patches: list[Patch]) -> View:
    """The view with the means and deviations of these patches."""
    view = view.knowing(run.sweep(MOMENTS, MomentsFold(), patches, view.as_stored()).state)
    if view.preparation.fill and not view.preparation.center:
        return view.with_preparation(replace(view.preparation, rows_present=run.presence().rows))
    return view

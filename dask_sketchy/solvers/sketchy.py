"""SketchySVD (Tropp, Yurtsever, Udell and Cevher, 2019): three sketches of the whole matrix."""

from typing import Any

from numpy.typing import DTypeLike

from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.engine.tiling import cut_all
from dask_sketchy.linalg.core import Basis, solve_core
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import checked_rank, one_of, sketch_sizes
from dask_sketchy.solvers.finish import finish
from dask_sketchy.solvers.linear import (
    SketchFold,
    draw_maps,
    reserve_sketches,
    sketch_tile,
    sketched_residual,
)
from dask_sketchy.storage.opening import open_matrix
from dask_sketchy.text import format_shape


def sketchy_svd(
    source: Any,
    rank: int,
    *,
    k: int | None = None,
    s: int | None = None,
    maps: str = "gaussian",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """The paper's comparator: one pass, in any order. The arguments are those of `sketchy_core_svd`."""
    matrix = open_matrix(source)
    rank = checked_rank(rank, matrix.shape)
    bound = f"the shorter side of this {format_shape(matrix.shape)} matrix; lower it"
    k, s = sketch_sizes(rank, k, s, min(matrix.shape), bound, whole=True)
    call = {"method": "sketchy", "rank": rank, "k": k, "s": s, "maps": one_of(maps, "maps", KINDS)}
    with Run(
        matrix, call, seed=seed, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint
    ) as run:
        drawn = draw_maps(
            maps, run.seed, matrix.shape, run.dtype, {"Gamma": k, "Omega": k, "Phi": s, "Psi": s}
        )
        assert drawn.Phi and drawn.Psi and drawn.Theta
        fold, patches = SketchFold(drawn), cut_all(matrix, sketch_tile(run))
        reserve_sketches(run, drawn, patches)
        outcome = run.sweep("sketch", fold, patches)
        refuse_gaps(matrix, presence := run.presence())
        Xt, Y, Z, Wt = fold.assemble(outcome.state, matrix)
        factors = solve_core(Basis.of(Y), Basis.of(Xt), Z, drawn.Phi, drawn.Psi, rank)
        residual = sketched_residual(Wt, drawn.Theta, factors)
        return finish(run, factors, presence, residual=residual, norm=outcome.norm, exact=False)

"""SketchySVD (Tropp, Yurtsever, Udell and Cevher, 2019), and the pass that it shares with its forerunners."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.patches import Patch, cut_all
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.linalg.factors import Basis, Factors
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.operand.view import View
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets, one_of
from dask_sketchy.solvers.finish import Fit, finish
from dask_sketchy.solvers.paper.sizes import whole_sizes
from dask_sketchy.solvers.paper.sketches import (
    Maps,
    MapShapes,
    Sketches,
    build_sketches,
    draw_maps,
    reserve_sketches,
    sketch_tile,
    sketched_residual,
)
from dask_sketchy.solvers.paper.sketchy_core import solve_core
from dask_sketchy.storage.matrix import Matrix, Rows
from dask_sketchy.storage.opening import open_matrix


class Algorithm(NamedTuple):
    """An algorithm that finds the factors from sketches of the whole matrix. `solve` may overwrite X and Y."""

    name: str
    solve: Callable[[Sketches, Maps, int], Factors]
    has_core: bool

    def maps(self, kind: str, seed: int, shape: tuple[int, int], dtype: np.dtype, k: int, s: int) -> Maps:
        """Draw the maps. An algorithm without Z solves its least-squares problem with X, so X then has s rows."""
        M, N = shape
        shapes: MapShapes = {"Gamma": (k if self.has_core else s, M, None), "Omega": (k, N, None)}
        return draw_maps(
            kind, seed, dtype, shapes | ({"Phi": (s, M, None), "Psi": (s, N, None)} if self.has_core else {})
        )

    def fit(self, run: Run, view: View, maps: Maps, patches: list[Patch], rank: int) -> Fit:
        """Sketch the whole view in one pass, and solve."""
        sketches, outcome = build_sketches(run, maps, patches, view)
        factors = self.solve(sketches, maps, rank)
        return Fit(*factors, sketched_residual(sketches.Wt, maps, factors), outcome.norm, False, view)


def _solve(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """SketchySVD is SketchyCoreSVD with every row and column in the samples."""
    return solve_core(Basis.of(sketches.Y), Basis.of(sketches.Xt), sketches.Z, maps, rank)


SKETCHY = Algorithm("sketchy", _solve, has_core=True)


def sketchy_svd(
    source: Any,
    rank: int,
    *,
    k: int | None = None,
    s: int | None = None,
    maps: str = "gaussian",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """Compute a truncated SVD by SketchySVD (Tropp, Yurtsever, Udell and Cevher, 2019), in one pass.

    The paper compares SketchyCoreSVD with this algorithm. It sketches every entry, where that one samples.

    Parameters
    ----------
    k, s, maps
        The sizes of the sketches and the kind of random map, as for `sketchy_core_svd`.
    source, rank, dataset, rows, seed, dtype, memory, progress, checkpoint
        As for `svd`.
    """
    running = {"seed": seed, "dtype": dtype, "memory": memory, "progress": progress, "checkpoint": checkpoint}
    return one_pass(SKETCHY, open_matrix(source, dataset, rows), rank, k, s, maps, running)


def one_pass(
    algorithm: Algorithm, matrix: Matrix, rank: Any, k: Any, s: Any, kind: Any, running: dict[str, Any]
) -> Result:
    """Check the arguments, sketch the whole matrix and solve. `running` has the options of a `Run`."""
    rank, k, s = whole_sizes(matrix.shape, rank, k, s)
    call = {"method": algorithm.name, "rank": rank, "k": k, "s": s, "maps": one_of(kind, "maps", KINDS)}
    with Run(matrix, call, **running) as run:
        maps = algorithm.maps(kind, run.seed, matrix.shape, run.dtype, k, s)
        patches = cut_all(matrix, sketch_tile(run))
        reserve_sketches(run, maps, patches)
        return finish(run, algorithm.fit(run, View(matrix), maps, patches, rank))

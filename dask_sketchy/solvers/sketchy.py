"""SketchySVD (Tropp, Yurtsever, Udell and Cevher, 2019), and the pass that it shares with its forerunners."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.engine.tiling import cut_all
from dask_sketchy.linalg.core import Basis, Factors, solve_core
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.finish import finish
from dask_sketchy.solvers.linear import Maps, Sketches, SketchFold, draw_maps, sketched_residual
from dask_sketchy.solvers.sizes import whole_sizes
from dask_sketchy.solvers.sketch_layout import reserve_sketches, sketch_tile
from dask_sketchy.storage.opening import open_matrix


class Algorithm(NamedTuple):
    """A way to the factors from sketches of the whole matrix. `solve` may overwrite X and Y."""

    name: str
    solve: Callable[[Sketches, Maps, int], Factors]
    has_core: bool

    def sizes(self, k: int, s: int) -> dict[str, int]:
        """Without Z, it is X that a least-squares problem is solved against, so X has the larger size."""
        return {"Gamma": k, "Omega": k, "Phi": s, "Psi": s} if self.has_core else {"Gamma": s, "Omega": k}


def _solve(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    assert maps.Phi and maps.Psi
    return solve_core(Basis.of(sketches.Y), Basis.of(sketches.Xt), sketches.Z, maps.Phi, maps.Psi, rank)


SKETCHY = Algorithm("sketchy", _solve, has_core=True)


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
    running = {"seed": seed, "dtype": dtype, "memory": memory, "progress": progress, "checkpoint": checkpoint}
    return one_pass(SKETCHY, source, rank, k, s, maps, running)


def one_pass(
    algorithm: Algorithm, source: Any, rank: Any, k: Any, s: Any, kind: Any, running: dict[str, Any]
) -> Result:
    """Check the arguments, sketch the whole matrix and solve. `running` has the options of a `Run`."""
    matrix = open_matrix(source)
    rank, k, s = whole_sizes(matrix.shape, rank, k, s)
    call = {"method": algorithm.name, "rank": rank, "k": k, "s": s, "maps": one_of(kind, "maps", KINDS)}
    with Run(matrix, call, **running) as run:
        maps = draw_maps(kind, run.seed, matrix.shape, run.dtype, algorithm.sizes(k, s))
        assert maps.Theta
        fold, patches = SketchFold(maps), cut_all(matrix, sketch_tile(run))
        reserve_sketches(run, maps, patches)
        outcome = run.sweep("sketch", fold, patches)
        refuse_gaps(matrix, presence := run.presence())
        sketches = fold.assemble(outcome.state, matrix)
        factors = algorithm.solve(sketches, maps, rank)
        residual = sketched_residual(sketches.Wt, maps.Theta, factors)
        return finish(run, factors, presence, residual=residual, norm=outcome.norm, exact=False)

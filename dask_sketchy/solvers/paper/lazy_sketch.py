"""SketchyCoreSVD's sketches as Dask arrays."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.lazy import lazy_arrays
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.engine.sweep import Outcome, Sweep, presence_in
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets
from dask_sketchy.solvers.paper import sketchy_core
from dask_sketchy.solvers.paper.sizes import Ratio, Ratios, sampled_call
from dask_sketchy.solvers.paper.sketches import CoreFold, SketchFold
from dask_sketchy.storage.matrix import Rows
from dask_sketchy.storage.opening import open_matrix

if TYPE_CHECKING:
    import dask.array


class Incoherences(NamedTuple):
    """μ and ν of the rank-r result's U and V, and μ′ and ν′ of the sketches' bases Q and P."""

    mu: float
    nu: float
    mu_prime: float
    nu_prime: float


class Sketch:
    """The sketches of SketchyCoreSVD, as Dask arrays that share one graph. `svd()` finishes the algorithm.

    Compute them together, with `dask.compute(sketch.X, sketch.Y, sketch.Z)`, to read each chunk once.
    """

    def __init__(self, start: Callable[..., Run], seed: int | None) -> None:
        run = start(seed=seed)
        self.seed, self._call, self._start = run.seed, run.call, partial(start, seed=run.seed)
        self._reading = sketchy_core.prepare(run)[2]

    @property
    def X(self) -> "dask.array.Array":
        """The k × N sketch of the sampled rows."""
        return self._arrays["X"]

    @property
    def Y(self) -> "dask.array.Array":
        """The M × k sketch of the sampled columns."""
        return self._arrays["Y"]

    @cached_property
    def Z(self) -> "dask.array.Array":
        """The s × s core sketch. With q="auto" it depends on X and Y, so asking for it runs the algorithm at once."""
        if self._call["q"] != "auto":
            return self._arrays["Z"]
        run, s = self._start(), self._call["s"]
        samples, maps = sketchy_core.draw(run, Ratios(*self.svd().settings["q"]))
        sweep = Sweep("sketch_core", run.matrix, run.dtype, CoreFold(*maps.core))
        return lazy_arrays(sweep, [samples.core_patches(run)], _as_in_the_paper, {"Z": ((s,), s)})["Z"]

    def svd(self) -> Result:
        """Build the sketches, then take the QRs and solve the core problem in this process."""
        with self._start() as run:
            return sketchy_core.solve(run).result

    def incoherence(self) -> Incoherences:
        """Run the algorithm, and measure the four incoherences that the paper's theorems ask for."""
        with self._start() as run:
            (U, _, Vt), Q, P = sketchy_core.solve(run)
        mu, nu = (Basis(np.nan_to_num(side), np.eye(side.shape[1])).incoherence() for side in (U, Vt.T))
        return Incoherences(mu, nu, Q.incoherence(), P.incoherence())

    def __repr__(self) -> str:
        rank, k, s, p, q = (self._call[name] for name in ("rank", "k", "s", "p", "q"))
        q = q if q == "auto" else Ratios(*q)
        return f"<Sketch: rank {rank}, k={k}, s={s}, p={Ratios(*p)}, q={q}, seed {self.seed}>"

    @cached_property
    def _arrays(self) -> dict[str, "dask.array.Array"]:
        run, reading = self._start(), self._reading
        (M, N), k, s = run.matrix.shape, self._call["k"], self._call["s"]
        sweep = Sweep("sketch", run.matrix, run.dtype, SketchFold(reading.maps))
        return lazy_arrays(sweep, [reading.sampled], _as_in_the_paper, {"X": ((k,), N), "Y": ((M,), k), "Z": ((s,), s)})


def _as_in_the_paper(sweep: Sweep[Any], patches: list[Patch], outcome: Outcome[Any]) -> dict[str, np.ndarray]:
    presence_in(sweep.view, patches, outcome.holes)
    if not isinstance(sweep.fold, SketchFold):
        return {"Z": outcome.state.astype(sweep.dtype)}
    Xt, Y, Z, _ = sweep.fold.assemble(outcome.state, sweep.matrix)
    return {"X": Xt.T, "Y": Y, "Z": Z.astype(sweep.dtype)}


def sketch(
    source: Any,
    rank: int,
    *,
    p: Ratio = None,
    q: Ratio | Literal["auto"] = None,
    k: int | None = None,
    s: int | None = None,
    sampling: str = "uniform",
    maps: str = "gaussian",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Sketch:
    """Set up the sketches of `sketchy_core_svd` as lazy arrays, without reading any data.

    Parameters
    ----------
    p, q, k, s, sampling, maps
        As for `sketchy_core_svd`.
    source, rank, dataset, rows, seed, dtype, memory, progress, checkpoint
        As for `svd`.

    Returns
    -------
    Sketch
        It has the Dask arrays `X`, `Y` and `Z`. Its `svd()` finishes the algorithm, and its `incoherence()` measures
        what the paper's theorems need.
    """
    matrix = open_matrix(source, dataset, rows)
    call = sampled_call(matrix.shape, rank, p, q, k, s, sampling, maps)
    start = partial(Run, matrix, call, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    return Sketch(start, seed)

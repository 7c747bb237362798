"""The steps of SketchyCoreSVD: draw the samples, build the sketches, solve the core problem."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_sketchy.engine.lazy import lazy_arrays
from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.errors import warn
from dask_sketchy.linalg.core import Basis, Factors, dithered, solve_core
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.finish import finish
from dask_sketchy.solvers.linear import (
    CoreFold,
    Maps,
    Partial,
    SketchFold,
    draw_maps,
    refuse_overflow,
    sketched_residual,
)
from dask_sketchy.solvers.probes import PROBES, Probe, Probed, probed_error
from dask_sketchy.solvers.sampling import Samples, check_coherence
from dask_sketchy.solvers.sizes import Ratios, core_ratio
from dask_sketchy.solvers.sketch_layout import reserve_sketches, sketch_tile
from dask_sketchy.solvers.sketchy import SKETCHY
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import format_shape

if TYPE_CHECKING:
    import dask.array


class Incoherences(NamedTuple):
    """μ and ν of the rank-r result's U and V, and μ′ and ν′ of the sketches' bases Q and P."""

    mu: float
    nu: float
    mu_prime: float
    nu_prime: float


class _Built(NamedTuple):
    """What the first sweep leaves. With q="auto", Z is empty, and `q` and `samples` are sized from Q and P."""

    Q: Basis
    P: Basis
    Z: np.ndarray
    Wt: np.ndarray
    q: Ratios
    samples: Samples
    outcome: Outcome[Partial]


class Sketch:
    """X (k × N), Y (M × k) and Z (s × s) as Dask arrays of one graph; `svd()` finishes the algorithm.

    Compute them together, `dask.compute(sketch.X, sketch.Y, sketch.Z)`, to read each chunk once. With
    q="auto" the graph of Z depends on X and Y, so asking for Z builds those two at once.
    """

    def __init__(self, start: Callable[..., Run], seed: int | None) -> None:
        run = start(seed=seed)
        self.seed = run.seed
        self._start = partial(start, seed=run.seed)
        call: dict[str, Any] = run.call
        self._rank, self._k, self._s, self._auto = call["rank"], call["k"], call["s"], call["q"] == "auto"
        self._p = Ratios(*call["p"])
        self._q = Ratios(1, 1) if self._auto else Ratios(*call["q"])  # memory must allow for the largest
        # Refuse a size that cannot fit before drawing samples, which takes time and memory of that order.
        least = self._k * sum(run.matrix.shape) * run.dtype.itemsize
        run.reserve(least, 0, "The sketches", "Lower the rank or k")
        self._choose_chunks(run)
        self._maps = self._draw(run, self._samples)
        reserve_sketches(run, self._maps, self._patches)

    @property
    def X(self) -> "dask.array.Array":
        return self._arrays["X"]

    @property
    def Y(self) -> "dask.array.Array":
        return self._arrays["Y"]

    @property
    def Z(self) -> "dask.array.Array":
        return self._later_core if self._auto else self._arrays["Z"]

    def svd(self) -> Result:
        """Build the sketches, then take the QRs and solve the core problem in this process."""
        with self._start() as run:
            return self._solve(run, self._build(run))

    def incoherence(self) -> Incoherences:
        """Run the algorithm, and measure the four incoherences that the paper's theorems ask for."""
        with self._start() as run:
            built = self._build(run)
            U, _, Vt = self._solve(run, built)
        mu, nu = (Basis(np.nan_to_num(side), np.eye(side.shape[1])).incoherence() for side in (U, Vt.T))
        return Incoherences(mu, nu, built.Q.incoherence(), built.P.incoherence())

    def __repr__(self) -> str:
        q = "auto" if self._auto else self._q
        return f"<Sketch: rank {self._rank}, k={self._k}, s={self._s}, p={self._p}, q={q}, seed {self.seed}>"

    def _choose_chunks(self, run: Run) -> None:
        matrix, by_chunks = run.matrix, run.call["sampling"] == "chunks"
        if by_chunks:
            self._samples = Samples.of_chunks(run.seed, matrix, self._p, least=self._s)
        else:
            self._samples = Samples.uniform(run.seed, matrix.shape, self._p, self._q)
        self._patches = self._samples.patches(matrix, sketch_tile(run), core=not self._auto)
        self._chunks = sum(patch.chunks for patch in self._patches)
        self._held_out = self._samples.held_out(matrix, run.seed, self._chunks) if by_chunks else []
        if by_chunks and self._chunks == matrix.total_chunks:
            _warn_no_saving(matrix)

    def _draw(self, run: Run, samples: Samples) -> Maps:
        sizes = SKETCHY.sizes(self._k, self._s)
        sampled = {} if self._p == (1, 1) else samples._asdict()
        return draw_maps(run.call["maps"], run.seed, run.matrix.shape, run.dtype, sizes, sampled)

    def _fold(self, probe: Probe | None = None) -> SketchFold:
        return SketchFold(self._maps._replace(Phi=None, Psi=None) if self._auto else self._maps, probe)

    def _build(self, run: Run) -> _Built:
        matrix, q, samples = run.matrix, self._q, self._samples
        probes = min(PROBES, run.limit // 1024) if run.limit else PROBES  # each takes about 100 bytes to judge
        rate = probes * matrix.total_chunks / (math.prod(matrix.shape) * self._chunks)
        fold = self._fold(None if self._maps.Theta else Probe(run.seed, rate))
        reserve_sketches(run, self._maps, self._patches)
        outcome = run.sweep("sketch", fold, self._patches + self._held_out)
        refuse_gaps(matrix, run.presence())
        Xt, Y, Z, Wt = fold.assemble(outcome.state, matrix)
        Q, P = Basis.of(dithered(Y)), Basis.of(dithered(Xt))
        if self._auto:
            q = Ratios(*map(core_ratio, (Q, P), self._p))
            samples = Samples.uniform(run.seed, matrix.shape, self._p, q)
        return _Built(Q, P, Z, Wt, q, samples, outcome)

    def _core_sweep(self, run: Run, samples: Samples) -> tuple[CoreFold, list[Patch]]:
        """The fold for Z, and the chunks that it still needs."""
        maps = self._draw(run, samples) if self._auto else self._maps
        assert maps.Phi and maps.Psi
        return CoreFold(maps.Phi, maps.Psi), samples.core_patches(run.matrix, sketch_tile(run)) if self._auto else []

    def _solve(self, run: Run, built: _Built) -> Result:
        (core, patches), Z = self._core_sweep(run, built.samples), built.Z
        if self._auto:
            Z = run.sweep("sketch_core", core, patches).state
            refuse_overflow([Z], run.matrix.name, run.dtype)
        refuse_gaps(run.matrix, presence := run.presence())
        factors = solve_core(built.Q, built.P, Z, core.Phi, core.Psi, self._rank)
        residual, norm = self._errors(run.matrix, built, factors)
        result = finish(run, factors, presence, residual=residual, norm=norm, exact=False)
        return replace(result, settings=result.settings | {"q": list(built.q)})

    def _errors(self, matrix: Matrix, built: _Built, factors: Factors) -> tuple[float, float]:
        """‖A − Â‖_F and ‖A‖_F."""
        outcome, samples = built.outcome, built.samples
        if self._maps.Theta:
            return sketched_residual(built.Wt, self._maps.Theta, factors), outcome.norm
        check_coherence(factors, built.Q, built.P, samples)
        probed, unused = Probed.join(outcome.state.probed), samples.unused_entries(matrix.shape)
        used, read_all = samples.uses(probed.rows, probed.cols), outcome.chunks == matrix.total_chunks
        if used.all() and unused and not read_all:
            warn("Every entry that was read went into the fit, so `error` may be too low; exact_error measures it.")
        residual, norm = probed_error(probed, factors, used, unused)
        return residual, outcome.norm if read_all else max(norm, outcome.norm)

    @cached_property
    def _arrays(self) -> dict[str, "dask.array.Array"]:
        run = self._start()
        (M, N), k, s = run.matrix.shape, self._k, self._s
        sweep = Sweep("sketch", run.matrix, run.dtype, self._fold())
        shapes = {"X": (k, N), "Y": (M, k)} | ({} if self._auto else {"Z": (s, s)})
        return lazy_arrays(run.executor, sweep, self._patches, _paper_sketches, shapes)

    @cached_property
    def _later_core(self) -> "dask.array.Array":
        with self._start() as run:
            core, patches = self._core_sweep(run, self._build(run).samples)
        sweep, s = Sweep("sketch_core", run.matrix, run.dtype, core), core.Phi.size
        return lazy_arrays(self._start().executor, sweep, patches, _paper_core, {"Z": (s, s)})["Z"]


def _paper_sketches(sweep: Sweep[Partial], state: Partial) -> dict[str, np.ndarray]:
    assert isinstance(sweep.fold, SketchFold)
    Xt, Y, Z, _ = sweep.fold.assemble(sweep.fold.merge([state]), sweep.matrix)  # merging copies the state
    return {"X": Xt.T, "Y": Y, "Z": Z.astype(sweep.dtype)}


def _paper_core(sweep: Sweep[np.ndarray], Z: np.ndarray) -> dict[str, np.ndarray]:
    return {"Z": Z.astype(sweep.dtype)}


def _warn_no_saving(matrix: Matrix) -> None:
    grid = format_shape((matrix.rows.blocks, matrix.cols.blocks))
    warn(
        f'sampling="chunks" saves no reading on this grid of {grid} chunks: the sampled rows and columns cross '
        'them all. Use sampling="uniform" or svd, which are more accurate, or store the matrix in smaller tiles.'
    )

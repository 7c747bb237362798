"""SketchyCoreSVD (Bajaj, Wang and Wang, 2019, section 2.1), as the paper states it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.lazy import lazy_arrays
from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.errors import warn
from dask_sketchy.linalg.core import Basis, Factors, solve_core
from dask_sketchy.linalg.dense import eps
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import checked_rank, one_of, sketch_sizes
from dask_sketchy.solvers.finish import finish
from dask_sketchy.solvers.linear import (
    Partial,
    SketchFold,
    draw_maps,
    reserve_sketches,
    sketch_tile,
    sketched_residual,
)
from dask_sketchy.solvers.probes import PROBES, Probe, Probed, probed_error
from dask_sketchy.solvers.sampling import Ratios, Samples, coverage
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.opening import open_matrix
from dask_sketchy.text import format_shape

if TYPE_CHECKING:
    import dask.array

Ratio = float | tuple[float, float] | None


def sketchy_core_svd(
    source: Any,
    rank: int,
    *,
    p: Ratio = None,
    q: Ratio = None,
    k: int | None = None,
    s: int | None = None,
    sampling: str = "uniform",
    maps: str = "gaussian",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """The paper's algorithm: a truncated SVD from sketches of sampled rows and columns.

    No chunk is read twice, and none that holds no sampled entry, bar the few that `sampling="chunks"`
    reads to estimate the error. `svd` gets a smaller error from the same reading.

    Parameters
    ----------
    p, q
        The share of the rows and columns that is sampled for X and Y, and for the core sketch Z; a pair
        sets rows and columns apart. By default p gives 2s of each, but is at least 0.05, and q = p.
    k, s
        The sizes of X and Y, and of Z: 4 rank + 1 and 2k + 1, or less for a small matrix.
    sampling
        "uniform" draws single rows and columns, which touches nearly every chunk. "chunks" draws whole
        rows and columns of chunks, which saves reading and costs accuracy.
    maps
        The kind of random map.
    source, rank, seed, dtype, memory, progress, checkpoint
        As for `svd`.
    """
    options: dict[str, Any] = {
        "dtype": dtype,
        "memory": memory,
        "progress": progress,
        "checkpoint": checkpoint,
    }
    return sketch(source, rank, p=p, q=q, k=k, s=s, sampling=sampling, maps=maps, seed=seed, **options).svd()


def sketch(
    source: Any,
    rank: int,
    *,
    p: Ratio = None,
    q: Ratio = None,
    k: int | None = None,
    s: int | None = None,
    sampling: str = "uniform",
    maps: str = "gaussian",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> "Sketch":
    """The sketches of `sketchy_core_svd`, which has the same arguments, as lazy arrays. It reads no data."""
    matrix = open_matrix(source)
    call = {
        "method": "sketchy-core",
        **_sizes(matrix.shape, checked_rank(rank, matrix.shape), p, q, k, s),
        "sampling": one_of(sampling, "sampling", ("uniform", "chunks")),
        "maps": one_of(maps, "maps", KINDS),
    }
    if sampling == "chunks" and call["p"] != call["q"]:
        raise ValueError(
            f'q={q} differs from p, but sampling="chunks" takes Z from the sample for X and Y; omit q.'
        )
    start = partial(Run, matrix, call, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    return Sketch(start, seed)


def _sizes(shape: tuple[int, int], rank: int, p: Any, q: Any, k: Any, s: Any) -> dict[str, Any]:
    short = min(shape)
    advice = f"the shorter side of this {format_shape(shape)} matrix; lower it"
    usual = sketch_sizes(rank, k, s, short, advice, whole=True)
    q = None if q is None else Ratios.checked(q, "q")
    if p is None:
        enough = min(1.0, max(0.05, 2 * usual[1] / short))
        p = Ratios(*(min(enough, most) for most in q or (1, 1)))
    p = Ratios.checked(p, "p")
    q = q or p
    if p.rows > q.rows or p.cols > q.cols:
        raise ValueError(f"p={p} is more than q={q}; keep p ≤ q.")
    m, n = p.counts(shape)
    advice = f"since p={p} samples {m} rows and {n} columns; lower it, or raise p to {_rounded_up(usual[1] / short)}"
    k, s = sketch_sizes(rank, k, s, min(m, n), advice, whole=(m, n) == shape)
    if s < usual[1]:
        warn(
            f"p={p} samples only {m} rows and {n} columns, so the sketches shrink to k={k} and s={s}, which "
            f"costs accuracy. Raise p to {_rounded_up(usual[1] / short)} for k={usual[0]} and s={usual[1]}."
        )
    return {"rank": rank, "k": k, "s": s, "p": list(p), "q": list(q)}


def _rounded_up(ratio: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(ratio)) - 1)
    return f"{math.ceil(ratio / unit) * unit:.2g}"


class Sketch:
    """X (k × N), Y (M × k) and Z (s × s) as Dask arrays of one graph; `svd()` finishes the algorithm.

    Compute them together, `dask.compute(sketch.X, sketch.Y, sketch.Z)`, to read each chunk once.
    """

    def __init__(self, start: Callable[..., Run], seed: int | None) -> None:
        run = start(seed=seed)
        matrix, call = run.matrix, run.call
        self.seed = run.seed
        self._start = partial(start, seed=run.seed)
        p, q = Ratios(*call["p"]), Ratios(*call["q"])
        # Refuse a size that cannot fit before drawing samples, which takes time and memory of that order.
        run.reserve(
            call["k"] * sum(matrix.shape) * run.dtype.itemsize, 0, "The sketches", "Lower the rank or k"
        )
        if call["sampling"] == "uniform":
            self._samples = Samples.uniform(run.seed, matrix.shape, p, q)
        else:
            self._samples = Samples.of_chunks(run.seed, matrix, p, least=call["s"])
        self._patches = self._samples.patches(matrix, sketch_tile(run))
        chunks = sum(patch.chunks for patch in self._patches)
        self._held_out = (
            self._samples.held_out(matrix, run.seed, chunks) if call["sampling"] == "chunks" else []
        )
        if call["sampling"] == "chunks" and chunks == matrix.total_chunks:
            _warn_no_saving(matrix)

        sizes = {"Gamma": call["k"], "Omega": call["k"], "Phi": call["s"], "Psi": call["s"]}
        whole = p == (1, 1)
        maps = draw_maps(
            call["maps"], run.seed, matrix.shape, run.dtype, sizes, {} if whole else self._samples._asdict()
        )
        rate = PROBES / (math.prod(matrix.shape) * chunks / matrix.total_chunks)
        self._fold = SketchFold(maps, None if whole else Probe(run.seed, rate))
        reserve_sketches(run, maps, self._patches)

    @property
    def X(self) -> "dask.array.Array":
        return self._arrays["X"]

    @property
    def Y(self) -> "dask.array.Array":
        return self._arrays["Y"]

    @property
    def Z(self) -> "dask.array.Array":
        return self._arrays["Z"]

    @cached_property
    def _arrays(self) -> dict[str, "dask.array.Array"]:
        run = self._start()
        (M, N), k, s = run.matrix.shape, run.call["k"], run.call["s"]
        sweep = Sweep("sketch", run.matrix, run.dtype, replace(self._fold, probe=None))
        return lazy_arrays(
            run.executor, sweep, self._patches, _paper_sketches, {"X": (k, N), "Y": (M, k), "Z": (s, s)}
        )

    def svd(self) -> Result:
        """Build the sketches, then take the QRs and solve the core problem in this process."""
        with self._start() as run:
            maps = self._fold.maps
            assert maps.Phi and maps.Psi
            reserve_sketches(run, maps, self._patches)
            outcome = run.sweep("sketch", self._fold, self._patches + self._held_out)
            refuse_gaps(run.matrix, presence := run.presence())
            Xt, Y, Z, Wt = self._fold.assemble(outcome.state, run.matrix)
            factors = solve_core(Basis.of(Y), Basis.of(Xt), Z, maps.Phi, maps.Psi, run.call["rank"])
            del Xt, Y
            if maps.Theta:
                residual, norm = sketched_residual(Wt, maps.Theta, factors), outcome.norm
            else:
                residual, norm = self._probed_error(run.matrix, outcome, factors)
                self._check_coherence(factors)
            return finish(run, factors, presence, residual=residual, norm=norm, exact=False)

    def _probed_error(
        self, matrix: Matrix, outcome: Outcome[Partial], factors: Factors
    ) -> tuple[float, float]:
        probed, unused = Probed.join(outcome.state.probed), self._samples.unused_entries(matrix.shape)
        used = self._samples.uses(probed.rows, probed.cols)
        if used.all() and outcome.chunks < matrix.total_chunks:
            warn(
                "There are too few chunks to hold any out, so `error` may be too low; exact_error measures it."
            )
        residual, norm = probed_error(probed, factors, used, unused)
        return residual, outcome.norm if outcome.chunks == matrix.total_chunks else max(norm, outcome.norm)

    def _check_coherence(self, factors: Factors) -> None:
        U, s, Vt = factors
        real = int(np.count_nonzero(s > 100 * eps(U.dtype) * s[0]))
        sides = zip((U[:, :real], Vt[:real].T) * 2, self._samples, ("rows", "columns") * 2, strict=True)
        if real and (poor := [name for vectors, sample, name in sides if coverage(vectors, sample) < 0.1]):
            warn(
                f"The matrix looks too coherent for this sample: a few {poor[0]} carry a whole component, so the "
                "factors and `error` may be far off. Raise p, or use svd, which reads everything."
            )


def _paper_sketches(sweep: Sweep[Partial], state: Partial) -> dict[str, np.ndarray]:
    assert isinstance(sweep.fold, SketchFold)
    Xt, Y, Z, _ = sweep.fold.assemble(sweep.fold.merge([state]), sweep.matrix)
    return {"X": Xt.T, "Y": Y, "Z": Z.astype(sweep.dtype)}


def _warn_no_saving(matrix: Matrix) -> None:
    grid = format_shape((matrix.rows.blocks, matrix.cols.blocks))
    warn(
        f'sampling="chunks" saves no reading on this grid of {grid} chunks: the sampled rows and columns cross '
        'them all. Use sampling="uniform" or svd, which are more accurate, or store the matrix in smaller tiles.'
    )

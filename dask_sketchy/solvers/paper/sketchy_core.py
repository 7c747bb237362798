"""SketchyCoreSVD (Bajaj, Wang and Wang, 2019, section 2.1), in the paper's order and letters.

A is M × N, and r ≤ k ≤ s. The maps on the right, and P, are the conjugates of the paper's. That turns each
adjoint on that side into a transpose, so nothing large is ever conjugated.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.linalg.factors import Basis, Factors, dithered, pseudo_inverse, truncate
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets
from dask_sketchy.solvers.finish import Fit, finish
from dask_sketchy.solvers.paper.samples import Reading, Samples, sampled_error
from dask_sketchy.solvers.paper.sizes import Ratio, Ratios, core_ratio, sampled_call
from dask_sketchy.solvers.paper.sketches import Maps, MapShapes, build_core, build_sketches, draw_maps, reserve_sketches
from dask_sketchy.storage.matrix import Rows
from dask_sketchy.storage.opening import open_matrix


def draw(run: Run, q: Ratios | None = None) -> tuple[Samples, Maps]:
    """The samples and the maps that act on them. With q="auto", the core sample is everything until `q` is known."""
    (M, N), k, s = run.matrix.shape, run.call["k"], run.call["s"]
    Delta, Theta, Delta_prime, Theta_prime = samples = Samples.draw(run, q)
    maps: MapShapes = {
        "Gamma": (k, M, Delta),  # X = Γ A[Δ, :]
        "Omega": (k, N, Theta),  # Y = A[:, Θ] Ω*
        "Phi": (s, M, Delta_prime),  # Z = Φ A[Δ′, Θ′] Ψ*
        "Psi": (s, N, Theta_prime),
    }
    return samples, draw_maps(run.call["maps"], run.seed, run.dtype, maps)


def solve(run: Run) -> "Solution":
    # Step 1: build the sketches.
    samples, maps, reading = prepare(run)
    (Xt, Y, Z, Wt), outcome = build_sketches(run, reading.maps, reading.patches, probe=reading.probe)

    # Step 2: take X* = P R₁ and Y = Q R₂, and solve the core problem.
    P, Q = Basis.of(dithered(Xt)), Basis.of(dithered(Y))
    if (q := run.call["q"]) == "auto":  # the remark after Theorem 2: size the core sample from Q and P
        q = Ratios(*map(core_ratio, (Q, P), run.call["p"]))
        samples, maps = draw(run, q)
        Z = build_core(run, maps, samples.core_patches(run))
    factors = solve_core(Q, P, Z, maps, run.call["rank"])

    residual, norm = sampled_error(run, factors, (Q, P), samples, maps, Wt, outcome)
    result = finish(run, Fit(*factors, residual, norm, exact=False))
    return Solution(replace(result, settings=result.settings | {"q": list(q)}), Q, P)


def solve_core(Q: Basis, P: Basis, Z: np.ndarray, maps: Maps, r: int) -> Factors:
    """Q [[C]]_r P*, where C = (Φ Q[Δ′, :])† Z ((Ψ P[Θ′, :])†)*."""
    Phi, Psi = maps.core
    C = pseudo_inverse(Q.mapped(Phi), Phi.dtype) @ Z @ pseudo_inverse(P.mapped(Psi), Psi.dtype).T
    return truncate(Q, C, P, r)


class Solution(NamedTuple):
    result: Result
    Q: Basis
    P: Basis


def prepare(run: Run) -> tuple[Samples, Maps, Reading]:
    """Draw the samples and maps, choose what the first sweep reads, and make sure that it fits in memory."""
    # Drawing the samples takes time and memory in proportion to the sides, so an impossible size is refused first.
    least = run.call["k"] * sum(run.matrix.shape) * run.dtype.itemsize
    run.reserve(Cost({}, {"X and Y": least}, {}), "The sketches", "Lower the rank or k")
    samples, maps = draw(run)
    reading = samples.reading(run, maps)
    reserve_sketches(run, maps, reading.patches)
    return samples, maps, reading


def sketchy_core_svd(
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
) -> Result:
    """Compute a truncated SVD by SketchyCoreSVD (Bajaj, Wang and Wang, 2019), from sampled rows and columns.

    It multiplies three samples by random maps: some rows give the sketch X, some columns give Y, and a submatrix
    gives the core sketch Z. It reads each chunk that holds a sampled entry once, unless q is "auto". For everyday
    work use `svd`, which gets a smaller error from the same reading.

    Parameters
    ----------
    p
        The share of the rows that is sampled for X, and of the columns for Y. A pair gives the rows and the columns
        different shares. The default samples at least 2s of each, and is at least 0.05.
    q
        The same for Z. It must be at least p, which is its default. "auto" chooses it from the incoherence of the
        first two sketches, and reads that sample in a second pass.
    k, s
        X has k rows, Y has k columns, and Z is s × s. The defaults are k = 4 × rank + 1 and s = 2k + 1, or less for a
        small matrix.
    sampling
        "uniform" draws single rows and columns, which touches nearly every chunk. "chunks" draws whole rows and
        columns of chunks, and a few more chunks to estimate the error. That reads less, and is less accurate.
    maps
        The kind of random map: "gaussian", "sparse" (sparse signs) or "ssrft" (a scrambled, subsampled Fourier
        transform). They are about equally accurate. Every process keeps a whole SSRFT, so that needs more memory.
    source, rank, dataset, rows, seed, dtype, memory, progress, checkpoint
        As for `svd`. With uniform sampling, one seed gives the same result however the data is chunked.
    """
    matrix = open_matrix(source, dataset, rows)
    call = sampled_call(matrix.shape, rank, p, q, k, s, sampling, maps)
    with Run(matrix, call, seed=seed, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint) as run:
        return solve(run).result

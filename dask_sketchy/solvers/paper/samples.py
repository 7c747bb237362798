"""SketchyCoreSVD's samples of rows and columns: the chunks that hold them, and the error that they leave."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.patches import Patch, cut
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Outcome
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import adjoint, eps, gram, norm, pieces
from dask_sketchy.linalg.factors import Basis, Factors, estimated_norm
from dask_sketchy.linalg.random import Sample, UniformSample, stratified, stratified_cells, stream
from dask_sketchy.operand.probes import Probe, Probed
from dask_sketchy.solvers.paper.sizes import Ratios, share
from dask_sketchy.solvers.paper.sketches import Maps, sketch_tile, sketched_residual
from dask_sketchy.storage.grid import Side, as_band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import format_shape

HELD_OUT = 0.03  # chunks read for the error estimate alone, as a share of those read for the sketches
PROBES = 2**17  # single entries that estimate the error


@dataclass(frozen=True)
class BlockSample:
    """A sample that has every row, or every column, of some blocks."""

    side: Side
    chosen: np.ndarray

    @classmethod
    def draw(cls, key: int, side: Side, ratio: float, least: int) -> "BlockSample":
        """Draw a share `ratio` of the blocks, spread along the side, or more if that holds under `least` lines."""
        count = share(ratio, side.blocks)
        while side.sizes[blocks := stratified(key, side.blocks, count)].sum() < least:
            count += 1
        return cls(side, np.isin(np.arange(side.blocks), blocks))

    @property
    def count(self) -> int:
        return int(self.side.sizes[self.chosen].sum())

    def contains(self, indices: np.ndarray) -> np.ndarray:
        return self.chosen[self.side.blocks_of(indices)]


class Reading(NamedTuple):
    """The first sweep: its maps, the patches that hold the samples, and those that only test the fit."""

    maps: Maps
    sampled: list[Patch]
    held_out: list[Patch]
    probe: Probe | None

    @property
    def patches(self) -> list[Patch]:
        return self.sampled + self.held_out


class Samples(NamedTuple):
    """The rows Δ for X, the columns Θ for Y, and the rows Δ′ and columns Θ′ for Z."""

    Delta: Sample
    Theta: Sample
    Delta_prime: Sample
    Theta_prime: Sample

    @classmethod
    def draw(cls, run: Run, q: Ratios | None) -> "Samples":
        call, shape = run.call, run.matrix.shape
        p, q = Ratios(*call["p"]), q or Ratios(*((1, 1) if call["q"] == "auto" else call["q"]))
        if call["sampling"] == "chunks":
            return cls.of_chunks(run.seed, run.matrix, p, least=call["s"])
        draws = zip(("Gamma", "Omega", "Phi", "Psi"), shape * 2, p.counts(shape) + q.counts(shape), strict=True)
        return cls(*(UniformSample.draw(stream(run.seed, f"{name} sample"), *sizes) for name, *sizes in draws))

    @classmethod
    def of_chunks(cls, seed: int, matrix: Matrix, p: Ratios, least: int) -> "Samples":
        rows = BlockSample.draw(stream(seed, "Gamma sample"), matrix.rows, p.rows, least)
        cols = BlockSample.draw(stream(seed, "Omega sample"), matrix.cols, p.cols, least)
        return cls(rows, cols, rows, cols)

    def uses(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Whether each of these entries goes into a sketch."""
        in_core = self.Delta_prime.contains(rows) & self.Theta_prime.contains(cols)
        return self.Delta.contains(rows) | self.Theta.contains(cols) | in_core

    def unused_entries(self, shape: tuple[int, int]) -> int:
        rows, cols = np.arange(shape[0]), np.arange(shape[1])
        rows, cols = rows[~self.Delta.contains(rows)], cols[~self.Theta.contains(cols)]
        in_core = int(self.Delta_prime.contains(rows).sum()) * int(self.Theta_prime.contains(cols).sum())
        return len(rows) * len(cols) - in_core

    def reading(self, run: Run, maps: Maps) -> Reading:
        """The first sweep reads each chunk that holds a sampled entry once. With q="auto" it leaves Z for later."""
        matrix, by_chunks = run.matrix, run.call["sampling"] == "chunks"
        rows, cols, core_rows, core_cols = map(_blocks_hit, self, (matrix.rows, matrix.cols) * 2)
        # The sample is a cross. Its larger arm is not split, so that its tiles can be views of an array in memory.
        if rows.mean() >= cols.mean():
            sampled = _cut(run, rows, np.ones_like(cols)) + _cut(run, ~rows, cols)
        else:
            sampled = _cut(run, np.ones_like(rows), cols) + _cut(run, rows, ~cols)
        if run.call["q"] == "auto":
            maps = maps._replace(Phi=None, Psi=None)
        else:
            sampled += _cut(run, core_rows & ~rows, core_cols & ~cols)
        chunks = sum(patch.chunks for patch in sampled)
        if by_chunks and chunks == matrix.total_chunks:
            warn(
                f'sampling="chunks" saves no reading on this grid of {format_shape((len(rows), len(cols)))} chunks: '
                'the sampled rows and columns cross them all. Use sampling="uniform" or svd, which are more '
                "accurate, or store the matrix in smaller tiles."
            )
        probes = min(PROBES, run.limit // 1024) if run.limit else PROBES  # each needs about 100 bytes
        probe = Probe(run.seed, probes * matrix.total_chunks / (math.prod(matrix.shape) * chunks))
        held_out = _held_out(run.seed, ~rows, ~cols, int(HELD_OUT * chunks)) if by_chunks else []
        return Reading(maps, sampled, held_out, None if maps.error else probe)

    def core_patches(self, run: Run) -> list[Patch]:
        return _cut(run, *map(_blocks_hit, self[2:], (run.matrix.rows, run.matrix.cols)))


def sampled_error(
    run: Run,
    factors: Factors,
    bases: tuple[Basis, Basis],
    samples: Samples,
    maps: Maps,
    Wt: np.ndarray,
    outcome: Outcome[Any],
) -> tuple[float, float]:
    """Estimates of ‖A − Â‖_F and ‖A‖_F, from the error sketch or else from the entries that were probed."""
    run.presence()  # gaps are refused before any warning about the fit
    if maps.error:
        return sketched_residual(Wt, maps, factors), outcome.norm
    _check_coherence(factors, *bases, samples)
    probed, shape = Probed.join(outcome.probed), run.matrix.shape
    probed = replace(probed, values=np.nan_to_num(probed.values))
    used, unused = samples.uses(probed.rows, probed.cols), samples.unused_entries(shape)
    read_all = outcome.chunks == run.matrix.total_chunks
    if used.all() and unused and not read_all:
        warn("Every entry that was read went into the fit, so `error` may be too low; exact_error measures it.")
    # The fit is closer on the entries that it used, so used and unused entries are weighted as two separate groups.
    weight, entries = probed.weight.copy(), math.prod(shape)
    if used.any() and not used.all():
        weight[used] *= (entries - unused) / weight[used].sum()
        weight[~used] *= unused / weight[~used].sum()
    fitted, root = probed.fitted(factors), np.sqrt(weight * (entries / weight.sum()))
    size = estimated_norm(factors, norm(root * probed.values), norm(root * fitted))
    return norm(root * (probed.values - fitted)), outcome.norm if read_all else max(size, outcome.norm)


def _check_coherence(factors: Factors, Q: Basis, P: Basis, samples: Samples) -> None:
    """Warn if a sample nearly misses a component of the result, or the core sample misses a direction of Q or P."""
    U, s, Vt = factors
    if not (real := int(np.count_nonzero(s > 100 * eps(U.dtype) * s[0]))):
        return
    for lines, vectors, basis, sample, core in (
        ("rows", U[:, :real], Q, samples.Delta, samples.Delta_prime),
        ("columns", Vt[:real].T, P, samples.Theta, samples.Theta_prime),
    ):
        components = Basis(vectors, np.eye(real))
        if min(coverage(components, sample), coverage(components, core)) < 0.1 or coverage(basis, core) < 1e-4:
            return warn(
                f"The matrix looks too coherent for this sample: a few {lines} carry a whole component, so the "
                "factors and `error` may be far off. Raise p, or use svd, which reads everything."
            )


def _held_out(seed: int, free_rows: np.ndarray, free_cols: np.ndarray, count: int) -> list[Patch]:
    """A few chunks outside a sample of whole chunks, spread over the rows and the columns."""
    rows, cols = np.flatnonzero(free_rows), np.flatnonzero(free_cols)
    i, j = stratified_cells(stream(seed, "held out"), (len(rows), len(cols)), min(count, len(rows) * len(cols), 256))
    return [Patch((int(row),), (int(col),)) for row, col in zip(rows[i], cols[j], strict=True)]


def _cut(run: Run, rows: np.ndarray, cols: np.ndarray) -> list[Patch]:
    return cut(run.matrix, as_band(np.flatnonzero(rows)), as_band(np.flatnonzero(cols)), sketch_tile(run))


def _blocks_hit(sample: Sample, side: Side) -> np.ndarray:
    if isinstance(sample, BlockSample):
        return sample.chosen
    hit = np.zeros(side.blocks, bool)
    for run in pieces(side.length, 1):
        lines = np.arange(*run.indices(side.length))
        hit[side.blocks_of(lines[sample.contains(lines)])] = True
    return hit


def coverage(Q: Basis, sample: Sample) -> float:
    """How well a sample of Q's rows sees the least visible direction in its span.

    It is near 1 if the rows are alike, as for Gaussian vectors, and 0 if the sample misses a direction.
    """
    (length, rank), count = Q.F.shape, sample.count
    if count == length or count <= rank:
        return 1.0
    seen = adjoint(Q.R_inverse) @ gram(Q.F[sample.contains(np.arange(length))]) @ Q.R_inverse
    # What Gaussian vectors would give: Marchenko and Pastur's lower edge.
    expected = count / length * (1 - math.sqrt(rank / count)) ** 2
    return float(np.linalg.eigvalsh(seen)[0]) / expected

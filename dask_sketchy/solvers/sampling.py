"""SketchyCoreSVD's samples of rows and columns, and the chunks that hold them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_sketchy.engine.tiling import Patch, cut
from dask_sketchy.errors import warn
from dask_sketchy.linalg.core import Basis, Factors
from dask_sketchy.linalg.dense import adjoint, eps, gram, pieces
from dask_sketchy.linalg.random import Sample, UniformSample, stratified, stratified_cells, stream
from dask_sketchy.solvers.sizes import Ratios, share
from dask_sketchy.storage.grid import Side, as_band
from dask_sketchy.storage.matrix import Matrix

HELD_OUT = 0.03  # chunks read for the error estimate alone, as a share of those read for the sketches


@dataclass(frozen=True)
class BlockSample:
    """Every line of some blocks."""

    side: Side
    chosen: np.ndarray

    @classmethod
    def draw(cls, key: int, side: Side, ratio: float, least: int) -> "BlockSample":
        """Stratified blocks: their share is `ratio`, or more if it takes more to hold `least` lines."""
        count = share(ratio, side.blocks)
        while side.sizes[blocks := stratified(key, side.blocks, count)].sum() < least:
            count += 1
        return cls(side, np.isin(np.arange(side.blocks), blocks))

    @property
    def count(self) -> int:
        return int(self.side.sizes[self.chosen].sum())

    def contains(self, indices: np.ndarray) -> np.ndarray:
        return self.chosen[self.side.blocks_of(indices)]


class Samples(NamedTuple):
    """The paper's Δ, Θ, Δ′ and Θ′, by the names of the maps that act on them."""

    Gamma: Sample
    Omega: Sample
    Phi: Sample
    Psi: Sample

    @classmethod
    def uniform(cls, seed: int, shape: tuple[int, int], p: Ratios, q: Ratios) -> "Samples":
        draws = zip(cls._fields, shape * 2, p.counts(shape) + q.counts(shape), strict=True)
        return cls(*(UniformSample.draw(stream(seed, f"{name} sample"), *sizes) for name, *sizes in draws))

    @classmethod
    def of_chunks(cls, seed: int, matrix: Matrix, p: Ratios, least: int) -> "Samples":
        rows = BlockSample.draw(stream(seed, "Gamma sample"), matrix.rows, p.rows, least)
        cols = BlockSample.draw(stream(seed, "Omega sample"), matrix.cols, p.cols, least)
        return cls(rows, cols, rows, cols)

    def uses(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Whether each of these entries goes into a sketch."""
        in_core = self.Phi.contains(rows) & self.Psi.contains(cols)
        return self.Gamma.contains(rows) | self.Omega.contains(cols) | in_core

    def unused_entries(self, shape: tuple[int, int]) -> int:
        rows, cols = np.arange(shape[0]), np.arange(shape[1])
        rows, cols = rows[~self.Gamma.contains(rows)], cols[~self.Omega.contains(cols)]
        return len(rows) * len(cols) - int(self.Phi.contains(rows).sum()) * int(self.Psi.contains(cols).sum())

    def patches(self, matrix: Matrix, tile: tuple[int, int], *, core: bool = True) -> list[Patch]:
        """Each chunk that holds a sampled entry, once. Without `core`, those for X and Y only."""
        rows, cols, core_rows, core_cols = map(_blocks_hit, self, (matrix.rows, matrix.cols) * 2)
        # The larger arm stays whole, since a tile with no gaps can be a view of an array in memory.
        if rows.mean() >= cols.mean():
            cross = _cut(matrix, rows, np.ones_like(cols), tile) + _cut(matrix, ~rows, cols, tile)
        else:
            cross = _cut(matrix, np.ones_like(rows), cols, tile) + _cut(matrix, rows, ~cols, tile)
        return cross + _cut(matrix, core_rows & ~rows, core_cols & ~cols, tile) if core else cross

    def core_patches(self, matrix: Matrix, tile: tuple[int, int]) -> list[Patch]:
        return _cut(matrix, _blocks_hit(self.Phi, matrix.rows), _blocks_hit(self.Psi, matrix.cols), tile)

    def held_out(self, matrix: Matrix, seed: int, chunks_read: int) -> list[Patch]:
        """A few chunks outside a sample of whole chunks, spread over its rows and its columns."""
        rows, cols = (np.flatnonzero(~hit) for hit in map(_blocks_hit, self[:2], (matrix.rows, matrix.cols)))
        count = min(int(HELD_OUT * chunks_read), len(rows) * len(cols), 256)
        i, j = stratified_cells(stream(seed, "held out"), (len(rows), len(cols)), count)
        return [Patch((int(row),), (int(col),)) for row, col in zip(rows[i], cols[j], strict=True)]


def check_coherence(factors: Factors, Q: Basis, P: Basis, samples: Samples) -> None:
    """Warn if a sample all but misses a component of the result, or the core's is blind to a part of Q or P."""
    U, s, Vt = factors
    if not (real := int(np.count_nonzero(s > 100 * eps(U.dtype) * s[0]))):
        return
    for lines, vectors, basis, sample, core in (
        ("rows", U[:, :real], Q, samples.Gamma, samples.Phi),
        ("columns", Vt[:real].T, P, samples.Omega, samples.Psi),
    ):
        components = Basis(vectors, np.eye(real))
        if min(coverage(components, sample), coverage(components, core)) < 0.1 or coverage(basis, core) < 1e-4:
            return warn(
                f"The matrix looks too coherent for this sample: a few {lines} carry a whole component, so the "
                "factors and `error` may be far off. Raise p, or use svd, which reads everything."
            )


def _cut(matrix: Matrix, rows: np.ndarray, cols: np.ndarray, tile: tuple[int, int]) -> list[Patch]:
    return cut(matrix, as_band(np.flatnonzero(rows)), as_band(np.flatnonzero(cols)), tile)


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
    seen = adjoint(Q.T) @ gram(Q.F[sample.contains(np.arange(length))]) @ Q.T
    # What Gaussian vectors would give: Marchenko and Pastur's lower edge.
    expected = count / length * (1 - math.sqrt(rank / count)) ** 2
    return float(np.linalg.eigvalsh(seen)[0]) / expected

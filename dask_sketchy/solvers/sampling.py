"""SketchyCoreSVD's samples of rows and columns, and the chunks that hold them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.tiling import Patch, cut
from dask_sketchy.linalg.random import Sample, UniformSample, stratified, stream
from dask_sketchy.solvers.arguments import positive_number
from dask_sketchy.storage.grid import Side, as_band
from dask_sketchy.storage.matrix import Matrix

HELD_OUT = 0.03  # chunks read for the error estimate alone, as a share of those read for the sketches


class Ratios(NamedTuple):
    """The shares of the rows and of the columns that a sample takes."""

    rows: float
    cols: float

    @classmethod
    def checked(cls, value: Any, name: str) -> "Ratios":
        pair = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, value)
        if len(pair) != 2:
            raise ValueError(
                f"{name}={value!r} has {len(pair)} values; give one, or a pair for rows and columns."
            )
        return cls(*(positive_number(ratio, name, most=1) for ratio in pair))

    def counts(self, shape: tuple[int, int]) -> tuple[int, int]:
        return _share(self.rows, shape[0]), _share(self.cols, shape[1])

    def __str__(self) -> str:
        return f"{self.rows:g}" if self.rows == self.cols else f"({self.rows:g}, {self.cols:g})"


def _share(ratio: float, length: int) -> int:
    return max(1, math.ceil(ratio * length * (1 - 1e-12)))  # 0.07 × 100 is a hair above 7


@dataclass(frozen=True)
class BlockSample:
    """Every line of some blocks."""

    side: Side
    chosen: np.ndarray

    @classmethod
    def draw(cls, key: int, side: Side, ratio: float, least: int) -> "BlockSample":
        """Stratified blocks: their share is `ratio`, or more if it takes more to hold `least` lines."""
        count = _share(ratio, side.blocks)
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

    def patches(self, matrix: Matrix, tile: tuple[int, int]) -> list[Patch]:
        """Each chunk that holds a sampled entry, once."""
        rows, cols, core_rows, core_cols = map(_blocks_hit, self, (matrix.rows, matrix.cols) * 2)
        rectangles = (rows, np.ones_like(cols)), (~rows, cols), (core_rows & ~rows, core_cols & ~cols)
        bands = (
            (as_band(np.flatnonzero(down)), as_band(np.flatnonzero(across))) for down, across in rectangles
        )
        return [patch for down, across in bands for patch in cut(matrix, down, across, tile)]

    def held_out(self, matrix: Matrix, seed: int, chunks_read: int) -> list[Patch]:
        """A few chunks outside a sample of whole chunks, spread over its rows and its columns."""
        rows, cols = (np.flatnonzero(~hit) for hit in map(_blocks_hit, self[:2], (matrix.rows, matrix.cols)))
        count = min(int(HELD_OUT * chunks_read), len(rows) * len(cols), 256)
        i, j = np.divmod(
            stratified(stream(seed, "held out"), len(rows) * len(cols), count), max(len(cols), 1)
        )
        return [Patch((int(row),), (int(col),)) for row, col in zip(rows[i], cols[j], strict=True)]


def _blocks_hit(sample: Sample, side: Side) -> np.ndarray:
    if isinstance(sample, BlockSample):
        return sample.chosen
    hit = np.zeros(side.blocks, bool)
    hit[side.blocks_of(np.flatnonzero(sample.contains(np.arange(side.length))))] = True
    return hit


def coverage(vectors: np.ndarray, sample: Sample) -> float:
    """How well a sample of lines sees the least visible direction in the span of orthonormal `vectors`.

    It is near 1 if the lines are alike, as for Gaussian vectors, and 0 if the sample misses a direction.
    """
    (length, rank), seen = vectors.shape, vectors[sample.contains(np.arange(len(vectors)))]
    if len(seen) == length or len(seen) <= rank:
        return 1.0
    expected = (
        len(seen) / length * (1 - math.sqrt(rank / len(seen))) ** 2
    )  # Marchenko and Pastur's lower edge
    return float(np.linalg.eigvalsh(seen.conj().T @ seen)[0]) / expected

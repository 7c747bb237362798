"""Dimension-reduction maps (Tropp and others, 2019, section 3), drawn a few columns at a time.

Saved sketches hold a seed in place of their maps, so what a seed draws must never change.
"""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_sketchy.linalg.dense import pieces
from dask_sketchy.linalg.random import Sample, distinct, normal, permutation, signs, stream

KINDS = ("gaussian", "ssrft", "sparse")
NONZEROS = 8  # in each column of a sparse sign map, as Tropp and others advise
_SPARE = 24  # a matrix of signs with this many more columns than rows is singular about once in 2²⁴

_building = threading.Lock()


@dataclass(frozen=True)
class RandomMap:
    """A `size` × `length` random matrix that acts on the indices in `sample`, or on all of them."""

    kind: str
    key: int
    size: int
    length: int
    dtype: np.dtype
    sample: Sample | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_whole"}

    @property
    def lines(self) -> int:
        """How many indices the map acts on."""
        return self.length if self.sample is None else self.sample.count

    @property
    def held_bytes(self) -> int:
        """What each process that uses the map keeps of it, with the work space for building that."""
        return self.lines * ((self.size + 24) * self.dtype.itemsize + 32) if self.kind == "ssrft" else 0

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The map's columns for these sampled indices, as the rows of a len(indices) × size array."""
        if self.kind == "ssrft":
            with _building:
                support, columns = self._whole
            return columns[support.searchsorted(indices)]
        if self.kind == "sparse" and self.lines >= self.size + _SPARE:
            return sparse_sign(self.key, indices, self.size, self.dtype)
        return normal(self.key, indices, self.size, self.dtype)

    def support(self) -> np.ndarray:
        """The indices that the map acts on, in order."""
        indices = np.arange(self.length)
        return indices if self.sample is None else indices[self.sample.contains(indices)]

    def times(self, B: np.ndarray) -> np.ndarray:
        """The size × n product of the map with B, which is length × n. It is computed in pieces."""
        indices = self.support()
        product = np.zeros((self.size, B.shape[1]), np.result_type(B, np.float64))
        for run in pieces(len(indices), self.size, least=1024):
            product += self.at(indices[run]).T @ B[run if self.sample is None else indices[run]]
        return product

    @cached_property
    def _whole(self) -> tuple[np.ndarray, np.ndarray]:
        return self.support(), ssrft(self.key, self.lines, self.size, self.dtype)


def sparse_sign(key: int, indices: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """len(indices) × size, with a few random signs in each row.

    It is dense: up to a size of about 200, SciPy's sparse product loses more on one side of a tile than it
    gains on the other.
    """
    count, out = min(NONZEROS, size), np.zeros((len(indices), size), dtype)
    for run in pieces(len(indices), 4 * count):
        places = distinct(stream(key, "places"), indices[run], count, size)
        np.put_along_axis(out[run], places, signs(key, indices[run], count, dtype), axis=1)
    return out


def ssrft(key: int, length: int, size: int, dtype: np.dtype) -> np.ndarray:
    """The transpose of R F Π F Π′: signed permutations, cosine (or Fourier) transforms, a restriction.

    The transform mixes a whole side of the matrix, and a chunk holds only a part of one. So the map's
    `size` rows are written out by transforming unit vectors, and a chunk takes the columns that it needs.
    """
    import scipy.fft

    transposed_transform = scipy.fft.fft if dtype.kind == "c" else scipy.fft.idct
    kept = permutation(stream(key, "restriction"), length)[:size]
    rounds = [
        (permutation(stream(key, f"order {n}"), length), signs(stream(key, n), np.arange(length), 1, dtype).T)
        for n in ("outer", "inner")
    ]
    out = np.empty((length, size), dtype)
    for run in pieces(size, length, least=8):
        rows = (kept[run, None] == np.arange(length)).astype(dtype)
        for order, sign in rounds:
            rows = transposed_transform(rows, norm="ortho", overwrite_x=True).take(order, axis=1)
            rows *= sign
        out[:, run] = rows.T
    return out

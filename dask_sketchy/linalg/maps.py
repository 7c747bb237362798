"""Dimension-reduction maps, drawn a few columns at a time."""

from dataclasses import dataclass

import numpy as np

from dask_sketchy.linalg.random import Sample, normal

KINDS = ("gaussian",)


@dataclass(frozen=True)
class RandomMap:
    """A `size` × `length` random matrix that acts on the indices in `sample`, or on all of them."""

    kind: str
    key: int
    size: int
    length: int
    dtype: np.dtype
    sample: Sample | None = None

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The map's columns for these sampled indices, as the rows of a len(indices) × size array."""
        return normal(self.key, indices, self.size, self.dtype)

    def support(self) -> np.ndarray:
        """The indices that the map acts on, in order."""
        indices = np.arange(self.length)
        return indices if self.sample is None else indices[self.sample.contains(indices)]

    def times(self, B: np.ndarray) -> np.ndarray:
        """atᵀ B, over the support: the size × n product with a length × n matrix, in pieces."""
        indices, step = self.support(), max(1, 2**22 // self.size)
        product = np.zeros((self.size, B.shape[1]), np.result_type(B, np.float64))
        for start in range(0, len(indices), step):
            some = indices[start : start + step]
            product += self.at(some).T @ (B[start : start + step] if self.sample is None else B[some])
        return product

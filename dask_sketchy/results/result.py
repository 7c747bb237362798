"""The result of every solver."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.results.labels import Labels
from dask_sketchy.text import format_bytes, format_shape, format_table

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A truncated SVD, A ≈ U diag(s) Vt. It unpacks as `U, s, Vt = result`.

    Attributes
    ----------
    U, s, Vt
        M × r, r and r × N arrays, as `numpy.linalg.svd` orders them. The largest entry of each vector
        on the shorter side is real and positive. Wholly missing rows and columns are NaN, and a side
        that `vectors` left out is None.
    error, error_is_exact
        ‖A − Â‖²_F / ‖A‖²_F, the share of the energy left over, and whether it is measured or estimated.
    norm
        ‖A‖_F, estimated if not every chunk was read.
    reads
        `chunks`, `total_chunks` and `bytes`.
    seed, method, settings
        What it takes to repeat the run.
    mean, scale, weights
        One number for each column, or None. The factors, `error` and `norm` are those of
        (A − mean) / scale × weights.
    """

    U: np.ndarray | None
    s: np.ndarray
    Vt: np.ndarray | None
    error: float
    error_is_exact: bool
    norm: float
    reads: Reads
    seed: int
    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    mean: np.ndarray | None = None
    scale: np.ndarray | None = None
    weights: np.ndarray | None = None
    _labels: Labels
    _rows_present: int

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vt))

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix."""
        labels = self._labels
        return int(np.prod(labels.shape_of(labels.rows))), int(np.prod(labels.shape_of(labels.cols)))

    @property
    def explained_variance(self) -> np.ndarray:
        """s² / (rows − 1): the variance along each component, if the matrix was centred."""
        return self.s.astype(np.float64) ** 2 / max(self._rows_present - 1, 1)

    @property
    def explained_variance_ratio(self) -> np.ndarray:
        """Each component's share of ‖A‖²_F."""
        return (self.s.astype(np.float64) / (self.norm or 1)) ** 2

    def to_dask(self, chunks: Any = "auto") -> "dask.array.Array":
        """The M × N approximation as a lazy array, with weights, scaling and centring undone."""
        import dask.array as da

        if self.U is None or self.Vt is None:
            raise ValueError('This result has the vectors of one side only; run svd with vectors="both".')
        right = self.s[:, None] * self.Vt
        if self.weights is not None:
            right /= np.where(self.weights == 0, 1, self.weights)
        if self.scale is not None:
            right *= self.scale
        rows, cols = da.core.normalize_chunks(chunks, self.shape, dtype=right.dtype)
        left_blocks, right_blocks = da.from_array(self.U, (rows, -1)), da.from_array(right, (-1, cols))
        product = da.blockwise(
            np.matmul, "ij", left_blocks, "ik", right_blocks, "kj", concatenate=True, dtype=right.dtype
        )
        return product if self.mean is None else product + da.from_array(self.mean.astype(right.dtype), (cols,))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, whole or not at all. With `overwrite` it may replace a result, and nothing else."""
        from dask_sketchy.results.store import save

        save(self, path, overwrite)

    def _summary(self) -> list[tuple[str, str]]:
        shown = "  ".join(f"{value:.6g}" for value in self.s[:10]) + ("  …" if self.rank > 10 else "")
        return [
            ("matrix", f"{self._labels.name}, {format_shape(self.shape)}"),
            ("method", f"{self.method}, rank {self.rank}, seed {self.seed}"),
            ("singular values", shown),
            ("error", f"{self.error:.4g} of the energy ({'exact' if self.error_is_exact else 'estimated'})"),
            ("read", f"{self.reads}, {format_bytes(self.reads.bytes)}"),
        ]

    def __repr__(self) -> str:
        return format_table(self._summary())

"""What the caller of `svd` asks for, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketchy.linalg.dense import norm
from dask_sketchy.solvers.arguments import checked_rank, one_of, positive_number
from dask_sketchy.storage.matrix import Matrix


@dataclass(frozen=True)
class Request:
    rank: int | None
    energy: float | None
    read: float | None
    vectors: str
    center: bool
    scale: bool
    missing: str
    rounding: float = 0.0
    """The error that the working precision leaves even of energy=1."""

    @classmethod
    def checked(
        cls, matrix: Matrix, rank: Any, energy: Any, read: Any, vectors: Any, center: Any, scale: Any, missing: Any
    ) -> "Request":
        if (rank is None) == (energy is None):
            raise ValueError("Give either a rank, such as 10, or the energy to keep, such as energy=0.99; not both.")
        for name, value in (("center", center), ("scale", scale)):
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name}={value!r} is not valid; use True or False.")
        return cls(
            None if rank is None else checked_rank(rank, matrix.shape),
            None if energy is None else positive_number(energy, "energy", most=1),
            None if read is None else positive_number(read, "read"),
            one_of(vectors, "vectors", ("both", "left", "right")),
            bool(center),
            bool(scale),
            one_of(missing, "missing", ("raise", "mean")),
        )

    def wants_rows(self, matrix: Matrix) -> bool:
        """Whether the vectors along the rows of `matrix`, which may be the transpose, are wanted."""
        return self.vectors in ("both", "right" if matrix.flipped else "left")

    def fills(self, matrix: Matrix) -> bool:
        """Whether there may be gaps to fill. Integers have no NaN."""
        return self.missing == "mean" and matrix.dtype.kind in "fc"

    def rank_for(self, s: np.ndarray, residual: float, size: float) -> int:
        """The rank to return, given singular values, the norm that lies beyond them, and ‖A‖_F."""
        if self.rank is not None:
            return self.rank
        shares = (np.append(s[1:], residual) / (size or 1)) ** 2
        enough = np.cumsum(shares[::-1])[::-1] <= self.tolerance
        return int(np.argmax(enough)) + 1 if enough.any() else max(1, len(s))

    def is_met(self, residual: float, size: float) -> bool:
        return self.energy is None or (residual / (size or 1)) ** 2 <= self.tolerance

    @property
    def tolerance(self) -> float:
        """The largest error that `energy` allows."""
        return max(1 - (self.energy or 0), self.rounding)


def checked_weights(weights: Any, matrix: Matrix) -> np.ndarray | None:
    """One weight for each column, from as many, or from an array that broadcasts to the column axes."""
    if weights is None:
        return None
    shape = matrix.cols.shape
    names = [matrix.source.dims[axis] for axis in matrix.cols.axes] if matrix.source.dims else []
    if names and hasattr(weights, "expand_dims") and set(weights.dims) <= set(names):  # xarray goes by name
        weights = weights.expand_dims([name for name in names if name not in weights.dims]).transpose(*names)
    values = np.asarray(weights)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"weights has type {values.dtype}; give real numbers.")
    try:
        values = values if values.shape == (matrix.shape[1],) else np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"weights has shape {values.shape}; give one for each of the {matrix.shape[1]} columns, "
            f"or an array that broadcasts to their axes, {shape}."
        ) from None
    values = values.astype(np.float64).ravel()
    if not np.isfinite(norm(values)):
        raise ValueError(f"weights is not finite at column {np.argmin(np.isfinite(values))}; use 0 to leave one out.")
    return values

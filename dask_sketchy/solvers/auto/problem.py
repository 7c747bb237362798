"""The checked arguments of `svd`, with the memory and the passes that a method may use."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.patches import Patch, cut_all, tile_blocks
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import DEFAULT_TOL, Errors, rounding_errors
from dask_sketchy.linalg.dense import eps
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.arguments import checked_rank, one_of, positive_number
from dask_sketchy.solvers.moments import as_it_will_be, first_sweeps
from dask_sketchy.solvers.weights import Weights
from dask_sketchy.storage.matrix import Matrix

DEFAULT_PASSES = 12  # the most that are made unless `read` says otherwise
MOST_PASSES = 20  # whatever `read` says
MARGIN = 0.75  # passes aim at this share of the tolerance, since the error figures are only estimates
FAR = 0.04  # a value's error after one pass, beyond which one more pass is seldom enough
READ_AIM = 1e-6  # with `read` and no `tol`, passes go on until the values have about this error

Judged = int | Callable[[np.ndarray, float], int] | None
"""A count of leading components, or a rule that finds it from each one's share of ‖A‖²_F and the share left over."""


def width_for(rank: int) -> int:
    """The rank with its oversampling, k = 2r + 10: at least 24, and a multiple of 8, which costs BLAS no more."""
    return max(24, in_eights(2 * rank + 10))


def in_eights(count: int) -> int:
    return -(-count // 8) * 8


@dataclass(frozen=True)
class Problem:
    """All that the planner and the methods go by. From `seed` to `edition`, it is the run's `PlanInputs`."""

    view: View
    dtype: np.dtype
    rank: int | None
    energy: float | None
    tol: float | None
    read: float | None
    vectors: str
    seed: int
    memory: int
    limit: int | None
    edition: int
    first_sweeps: tuple[str, ...] = ()
    """The whole passes that come before the method's. Until then, the view has stand-ins for what they will find."""
    fits_gaps: bool = False
    judged: Judged = None
    """How many leading components must meet the tolerance, if not all. The others are spares."""
    stores: bool = False
    """Whether the workers can write the long side's arrays to `out`."""
    passes_after: int = 0
    """The passes that come after the method's, and that it must leave room for."""

    @classmethod
    def of(cls, run: Run, preparation: Preparation) -> "Problem":
        view = View(run.matrix, preparation)
        sweeps: tuple[str, ...] = ()
        if preparation.clip or run.call.get("missing") == "fit" or run.call.get("weights") == "poisson":
            view = as_it_will_be(view, sweeps := first_sweeps(run.call, preparation))
        asked = {name: run.call[name] for name in ("rank", "energy", "tol", "read", "vectors")}
        fits_gaps = preparation.fill and run.call["missing"] == "fit"
        return cls(view, run.dtype, **asked, **vars(run.inputs), first_sweeps=sweeps, fits_gaps=fits_gaps)

    def first_patches(self) -> dict[str, list[Patch]]:
        matrix = self.view.matrix
        return {name: cut_all(matrix, tile_blocks(matrix, self.limit)) for name in self.first_sweeps}

    @property
    def passes_left(self) -> int:
        """The passes that the method itself may make."""
        return self.most_passes - len(self.first_sweeps)

    @property
    def is_sampled(self) -> bool:
        """Whether the budget is less than one pass."""
        return self.read is not None and self.read < 1

    def wants_left(self, view: View) -> bool:
        """Whether the vectors along the rows of this view, which may be the transpose, are wanted."""
        return self.vectors in ("both", view.sides("left", "right")[0])

    @property
    def most_passes(self) -> int:
        """The reading that is allowed by the method's end, in units of the whole matrix."""
        return (DEFAULT_PASSES if self.read is None else min(math.floor(self.read), MOST_PASSES)) - self.passes_after

    def judging(self, s: np.ndarray, residual: float, size: float) -> "Problem":
        """If `judged` is a rule, apply it to these values, the norm that lies beyond them, and ‖A‖_F."""
        if not callable(self.judged) or not len(s) or not size:
            return self
        return replace(self, judged=self.judged((s.astype(np.float64) / size) ** 2, (residual / size) ** 2))

    @property
    def _leading(self) -> slice:
        """The components that are judged. Until a rule has been applied, all are."""
        return slice(None if callable(self.judged) else self.judged)

    def excess(self, s: np.ndarray, errors: Errors) -> float:
        """How many times too large the worst value's error is. No pass can bring an error below the rounding."""
        aim = READ_AIM if self.tol is None and self.read is not None else MARGIN * (self.tol or DEFAULT_TOL)
        floor = rounding_errors(s, self.dtype)[: len(errors.values)][self._leading]
        floor = np.pad(floor, (0, len(errors.values[self._leading]) - len(floor)))
        return float((errors.values[: len(floor)] / np.maximum(aim, 2 * floor)).max(initial=0))

    def is_far(self, s: np.ndarray, errors: Errors, far: float = FAR) -> bool:
        """Whether a value is so far off that the spectrum must be flat, and several more passes will be needed."""
        return self.excess(s, errors) > 1 and errors.values[self._leading].max() > far

    def chunk_budget(self) -> int:
        return math.floor((self.read or 0) * self.view.matrix.total_chunks * (1 + 1e-12))

    def rank_for(self, s: np.ndarray, residual: float, size: float) -> int:
        """The rank to return, given singular values, the norm that lies beyond them, and ‖A‖_F."""
        if self.rank is not None:
            return self.rank
        shares = (np.append(s[1:], residual) / (size or 1)) ** 2
        enough = np.cumsum(shares[::-1])[::-1] <= self.largest_error
        return int(np.argmax(enough)) + 1 if enough.any() else max(1, len(s))

    def keeps_energy(self, residual: float, size: float) -> bool:
        return self.energy is None or (residual / (size or 1)) ** 2 <= self.largest_error

    @property
    def largest_error(self) -> float:
        """The largest error that `energy` allows. Even energy=1 must allow for rounding."""
        return max(1 - (self.energy or 0), (100 * eps(self.dtype)) ** 2)


def checked_call(matrix: Matrix, given: dict[str, Any]) -> tuple[dict[str, Any], Weights | None]:
    """`svd`'s arguments in plain JSON types, with digests in place of the weights; and the weights, if any."""
    rank, energy, tol, read, clip = (given[name] for name in ("rank", "energy", "tol", "read", "clip"))
    if (rank is None) == (energy is None):
        raise ValueError("Give either a rank, such as 10, or the energy to keep, such as energy=0.99; not both.")
    for name in ("center", "scale"):
        if not isinstance(given[name], bool | np.bool_):
            raise TypeError(f"{name}={given[name]!r} is not valid; use True or False.")
    call = {
        "method": "auto",
        "rank": None if rank is None else checked_rank(rank, matrix.shape),
        "energy": None if energy is None else positive_number(energy, "energy", most=1),
        "tol": None if tol is None else positive_number(tol, "tol", most=1),
        "read": None if read is None else positive_number(read, "read"),
        "vectors": one_of(given["vectors"], "vectors", ("both", "left", "right")),
        "center": bool(given["center"]),
        "scale": bool(given["scale"]),
        "clip": None if clip is None else positive_number(clip, "clip"),
        "missing": one_of(given["missing"], "missing", ("raise", "mean", "fit")),
    }
    is_poisson = isinstance(given["weights"], str) and given["weights"] == "poisson"
    if matrix.dtype.kind == "c" and (clip or is_poisson):
        raise ValueError(f'{matrix.name} is complex, but clip and weights="poisson" are for real data; leave them out.')
    if call["missing"] == "fit" and energy is not None:
        raise ValueError('missing="fit" fills the gaps from a model of a given rank; give a rank in place of energy.')
    arrays = None if is_poisson else given["weights"], given["row_weights"]
    weights = None if all(array is None for array in arrays) else Weights.asked(matrix, *arrays)
    digests = [_digest(weights.cols), _digest(weights.rows)] if weights else [None, None]
    return call | {"weights": "poisson" if is_poisson else digests[0], "row_weights": digests[1]}, weights


def _digest(weights: np.ndarray | None) -> str | None:
    return None if weights is None else hashlib.sha256(weights.tobytes()).hexdigest()[:16]

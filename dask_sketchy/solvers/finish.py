"""From a solver's factors to the result that the user sees."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.engine.reads import Reads
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import DEFAULT_TOL, Errors
from dask_sketchy.linalg.dense import norm, phase
from dask_sketchy.linalg.qr import made_orthonormal
from dask_sketchy.operand.view import View
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result


@dataclass(frozen=True)
class Fit:
    """Â = U diag(s) Vt for a view A. `residual` is ‖A − Â‖_F, which is `exact` or estimated, and `norm` is ‖A‖_F."""

    U: np.ndarray | None
    s: np.ndarray
    Vt: np.ndarray
    residual: float
    norm: float
    exact: bool
    view: View | None = None
    """With the means and deviations that were found. It is None for a matrix that was not prepared or transposed."""
    errors: Errors | None = None
    limit: str | None = None
    """What ended the run before its tolerance was met, if anything did: "passes" or "memory"."""
    filling: Any = None
    """For a fit around gaps, what filled them in its last pass."""
    along_rows: dict[str, Any] = field(default_factory=dict)
    """What a pass of its own has found along the view's rows: "mean", "scale", and "vectors" in place of U.

    With "vectors", both factors are finished already.
    """

    def with_rank(self, rank: int) -> "Fit":
        """The fit truncated to this rank, or padded to it with zeros."""
        if rank == len(self.s):
            return self
        more = max(0, rank - len(self.s))
        return replace(
            self,
            U=None if self.U is None else np.pad(self.U[:, :rank], ((0, 0), (0, more))),
            s=np.pad(self.s[:rank], (0, more)),
            Vt=np.pad(self.Vt[:rank], ((0, more), (0, 0))),
            residual=math.hypot(self.residual, norm(self.s[rank:])),
            errors=self.errors and self.errors.leading(rank),
        )


def finish(run: Run, fit: Fit, lazy_labels: bool = False) -> Result:
    return as_result(fit, run.call, run.seed, Labels.of(run.matrix, lazy_labels), run.presence(), run.reads())


def as_result(fit: Fit, call: dict[str, Any], seed: int, labels: Labels, presence: Presence, reads: Reads) -> Result:
    """The fit in the user's orientation, with missing lines restored as NaN. Its factors are overwritten."""
    present, real = presence.counts, np.finfo(call["dtype"])
    refuse_impossible(fit, labels.name, present, call["dtype"])
    finished = dict(fit.along_rows)
    U, V = finished.pop("vectors", fit.U), fit.Vt.T
    U, V = fit.view.sides(U, V) if fit.view else (U, V)
    if "vectors" not in fit.along_rows:
        U, V = on_present(U, presence.rows), on_present(V, presence.cols)
        _fix_signs(U, V)
    share_read = min(1, call.get("read") or 1)
    per_line = fit.view.preparation.per_line(presence.rows, presence.cols) if fit.view else {}
    if call.get("missing") == "fit":  # the means only start the fit off
        per_line.pop("_gap_means", None)
    return Result(
        U=None if call.get("vectors") == "right" else U,
        s=fit.s.astype(real.dtype),
        Vt=None if V is None or call.get("vectors") == "left" else V.T,
        error=(fit.residual / fit.norm) ** 2 if fit.norm else 0.0,
        error_is_exact=fit.exact,
        norm=fit.norm,
        reads=reads,
        seed=seed,
        method=call["method"],
        settings={name: value for name, value in call.items() if name != "method"},
        value_errors=fit.errors and fit.errors.values,
        vector_errors=fit.errors and fit.errors.vectors,
        converged=fit.errors and bool(fit.errors.values.max() <= (call.get("tol") or DEFAULT_TOL)),
        filled=None if call.get("missing", "raise") == "raise" else presence.gaps / math.prod(present) / share_read,
        _labels=labels,
        _rows_present=present[0],
        **per_line | finished,
    )


def refuse_impossible(fit: Fit, name: str, present: tuple[int, int], dtype: str) -> None:
    """Raise if the rows and columns that are present are too few for the fit's rank, or if its values overflow."""
    if len(fit.s) > min(present):
        raise ValueError(
            f"Only {present[0]} rows and {present[1]} columns of {name} are not wholly missing (NaN), "
            f"too few for rank {len(fit.s)}; lower the rank, or check the data."
        )
    if not fit.s[0] < np.finfo(dtype).max:
        raise ValueError(f"The singular values of {name} overflow {dtype}; use dtype='float64'.")


def on_present(vectors: Any, present: np.ndarray) -> Any:
    """The vectors made orthonormal over the lines that are present, and NaN on the others."""
    if vectors is None or present.all():
        return None if vectors is None else made_orthonormal(vectors)
    vectors[present] = made_orthonormal(vectors[present])
    vectors[~present] = np.nan
    return vectors


def _fix_signs(U: np.ndarray | None, V: np.ndarray | None) -> None:
    """Make the largest entry of each of the shorter vectors positive, in place. V is Vtᵀ."""
    lead, *others = sorted((side for side in (V, U) if side is not None), key=len)
    turns = sign_turns(lead)
    lead *= turns.conj()
    for other in others:
        other *= turns


def sign_turns(vectors: np.ndarray) -> np.ndarray:
    """The phase of the largest entry of each column."""
    size = np.nan_to_num(np.abs(vectors))
    # Symmetric data has largest entries that differ by rounding alone, so take the first that comes close.
    first = np.argmax(size >= 0.999 * size.max(axis=0), axis=0)
    return phase(vectors[first, np.arange(vectors.shape[1])])

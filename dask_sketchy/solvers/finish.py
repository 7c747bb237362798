"""From a solver's factors to the result that the user sees."""

import math
from dataclasses import dataclass, replace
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


def finish(run: Run, fit: Fit) -> Result:
    return as_result(fit, run.call, run.seed, Labels.of(run.matrix), run.presence(), run.reads())


def as_result(fit: Fit, call: dict[str, Any], seed: int, labels: Labels, presence: Presence, reads: Reads) -> Result:
    """The fit in the user's orientation, with missing lines restored as NaN. Its factors are overwritten."""
    present, real = (int(presence.rows.sum()), int(presence.cols.sum())), np.finfo(call["dtype"])
    if len(fit.s) > min(present):
        raise ValueError(
            f"Only {present[0]} rows and {present[1]} columns of {labels.name} are not wholly missing (NaN), "
            f"too few for rank {len(fit.s)}; lower the rank, or check the data."
        )
    if not fit.s[0] < real.max:
        raise ValueError(f"The singular values of {labels.name} overflow {call['dtype']}; use dtype='float64'.")
    U, V = fit.view.sides(fit.U, fit.Vt.T) if fit.view else (fit.U, fit.Vt.T)
    U, V = _on_present(U, presence.rows), _on_present(V, presence.cols)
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
        **per_line,
    )


def _on_present(vectors: np.ndarray | None, present: np.ndarray) -> np.ndarray | None:
    """The vectors made orthonormal over the lines that are present, and NaN on the others."""
    if vectors is None or present.all():
        return None if vectors is None else made_orthonormal(vectors)
    vectors[present] = made_orthonormal(vectors[present])
    vectors[~present] = np.nan
    return vectors


def _fix_signs(U: np.ndarray | None, V: np.ndarray | None) -> None:
    """Make the largest entry of each of the shorter vectors positive, in place. V is Vtᵀ."""
    lead, *others = sorted((side for side in (V, U) if side is not None), key=len)
    size = np.nan_to_num(np.abs(lead))
    # Symmetric data has largest entries that differ by rounding alone, so take the first that comes close.
    first = np.argmax(size >= 0.999 * size.max(axis=0), axis=0)
    turn = phase(lead[first, np.arange(lead.shape[1])])
    lead *= turn.conj()
    for other in others:
        other *= turn

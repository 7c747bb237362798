"""From a solver's factors to the result that the user sees."""

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.dense import phase
from dask_sketchy.linalg.qr import made_orthonormal
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result


def finish(
    run: Run,
    factors: tuple[np.ndarray | None, np.ndarray, np.ndarray | None],
    presence: Presence,
    *,
    residual: float,
    norm: float,
    exact: bool,
) -> Result:
    """`residual` is ‖A − Â‖_F and `norm` is ‖A‖_F. The factors are overwritten."""
    U, s, Vt = factors
    present = int(presence.rows.sum()), int(presence.cols.sum())
    if len(s) > min(present):
        raise ValueError(
            f"Only {present[0]} rows and {present[1]} columns of {run.matrix.name} are not wholly missing (NaN), "
            f"too few for rank {len(s)}; lower the rank, or check the data."
        )
    if not s[0] < np.finfo(run.dtype).max:
        raise ValueError(f"The singular values of {run.matrix.name} overflow {run.dtype}; use dtype='float64'.")
    U, V = _on_present(U, presence.rows), _on_present(None if Vt is None else Vt.T, presence.cols)
    fix_signs(U, V)
    return Result(
        U=U,
        s=s.astype(np.finfo(run.dtype).dtype),
        Vt=None if V is None else V.T,
        error=(residual / norm) ** 2 if norm else 0.0,
        error_is_exact=exact,
        norm=norm,
        reads=run.reads(),
        seed=run.seed,
        method=run.call["method"],
        settings={name: value for name, value in run.call.items() if name != "method"},
        _labels=Labels.of(run.matrix),
        _rows_present=present[0],
    )


def _on_present(vectors: np.ndarray | None, present: np.ndarray) -> np.ndarray | None:
    """Orthonormal over the lines that are present, and NaN on the others."""
    if vectors is None or present.all():
        return None if vectors is None else made_orthonormal(vectors)
    vectors[present] = made_orthonormal(vectors[present])
    vectors[~present] = np.nan
    return vectors


def fix_signs(U: np.ndarray | None, V: np.ndarray | None) -> None:
    """Make the largest entry of each of the shorter vectors positive, in place. V is Vtᵀ."""
    lead, *others = sorted((side for side in (V, U) if side is not None), key=len)
    size = np.nan_to_num(np.abs(lead))
    # Symmetric data has largest entries that differ by rounding alone, so take the first that comes close.
    first = np.argmax(size >= 0.999 * size.max(axis=0), axis=0)
    turn = phase(lead[first, np.arange(lead.shape[1])])
    lead *= turn.conj()
    for other in others:
        other *= turn

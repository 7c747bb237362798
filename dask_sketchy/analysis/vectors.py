"""Measures of singular vectors: how evenly they are spread, and how close they are to the true ones."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from dask_sketchy.linalg.dense import column_norms, double, eps, phase
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.storage.memory import plain
from dask_sketchy.text import format_shape


def incoherence(basis: ArrayLike) -> float:
    """The paper's Definition 1: M/r times the largest squared row norm of an orthonormal M × r basis.

    It runs from 1, where all rows weigh the same, to M/r, where one row carries a whole direction and
    uniform sampling is likely to miss it. Any columns will do, since it belongs to their span: `result.U`
    gives μ and `result.Vt.T` gives ν. Rows of NaN, which stand for missing ones, are left out.
    """
    (B,) = _present(_columns(basis, "basis"))
    if B.shape[1] > len(B):
        raise ValueError(f"basis is {format_shape(B.shape)}, so its columns cannot be a basis; pass its transpose.")
    if not (lengths := column_norms(B)).any():
        raise ValueError("basis is all zeros, which spans nothing; give at least one vector that is not zero.")
    Q = scipy.linalg.orth(B[:, lengths > 0] / lengths[lengths > 0], rcond=10 * eps(B.dtype))
    return Basis(Q, np.eye(Q.shape[1])).incoherence()


def psnr(reference: ArrayLike, estimate: ArrayLike) -> Any:
    """10 log₁₀(max |u|² / mean |u − û|²) in decibels, for each column, with û turned to the sign of u."""
    u, error = _difference(reference, estimate)
    return _decibels(np.abs(u).max(axis=0) * np.sqrt(len(u)), error, np.ndim(reference))


def snr(reference: ArrayLike, estimate: ArrayLike) -> Any:
    """10 log₁₀(‖u‖² / ‖u − û‖²) in decibels, for each column, with û turned to the sign of u."""
    u, error = _difference(reference, estimate)
    return _decibels(column_norms(u), error, np.ndim(reference))


def _difference(reference: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    u, v = _columns(reference, "reference"), _columns(estimate, "estimate")
    if u.shape != v.shape:
        raise ValueError(
            f"reference is {format_shape(u.shape)} and estimate is {format_shape(v.shape)}; "
            "give the same vectors of each, as columns."
        )
    u, v = (side.astype(double(side.dtype)) for side in _present(u, v))
    return u, column_norms(u - v * phase(np.vecdot(v.T, u.T)))


def _decibels(signal: np.ndarray, error: np.ndarray, ndim: int) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(error == 0, np.inf, 20 * np.log10(signal / error))
    return float(ratios[0]) if ndim == 1 else ratios


def _columns(vectors: Any, name: str) -> np.ndarray:
    B = plain(vectors)
    if B.dtype.kind not in "biufc":
        raise TypeError(f"{name} has type {B.dtype}, which is not numeric; give an array such as result.U.")
    if B.ndim not in (1, 2) or not B.size:
        raise ValueError(f"{name} has shape {B.shape}; give a vector, or a matrix whose columns are vectors.")
    return B.reshape(len(B), -1).astype(np.result_type(B.dtype, np.float32), copy=False)


def _present(*arrays: np.ndarray) -> list[np.ndarray]:
    """Without the rows that are all NaN in one of them."""
    present = ~np.any([np.isnan(B).all(axis=1) for B in arrays], axis=0)
    kept = [B[present] for B in arrays]
    if not present.any() or not all(np.isfinite(B).all() for B in kept):
        raise ValueError("The vectors have NaN or infinite entries; only some whole rows may be NaN.")
    return kept

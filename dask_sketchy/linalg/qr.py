"""Orthonormal bases that are quick in the usual case and right in every case."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_sketchy.linalg.dense import double, eps, gram, multiply_in_place, norm, phase, unit_scale


def orthonormalise(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tall F and a small R⁻¹ such that Q = FR⁻¹ has orthonormal columns and spans Y, which is overwritten.

    Shifted Cholesky QR (Fukaya and others, 2020) until F is well conditioned. Its last step is left to
    the caller, who can apply R⁻¹ to something small. Householder QR takes over if Y lacks full rank.
    """
    if (scale := unit_scale(norm(Y), Y.dtype)) != 1:
        Y *= scale
    for _ in range(4):
        if (step := cholesky_step(Y)) is None:
            break
        if step.is_last:
            return Y, step.R_inverse
        multiply_in_place(Y, step.R_inverse)
    Q = scipy.linalg.qr(Y, mode="economic", overwrite_a=True, check_finite=False)[0]
    return Q, np.eye(Q.shape[1], dtype=double(Y.dtype))


class CholeskyStep(NamedTuple):
    """YR⁻¹ is better conditioned than Y, and if the step `is_last` it is orthonormal."""

    R_inverse: np.ndarray
    is_last: bool


def cholesky_step(Y: np.ndarray) -> CholeskyStep | None:
    """Take one step of Cholesky QR. It returns None if Y is not tall, or nearly lacks full rank."""
    m, k = Y.shape
    if m <= 2 * k:
        return None
    C = gram(Y)
    lengths = np.sqrt(C.diagonal().real)
    if not lengths.min() ** 2 > np.finfo(Y.dtype).tiny / eps(Y.dtype):
        return None
    C /= np.outer(lengths, lengths)
    try:
        T = _inverse_cholesky(C + 8 * math.sqrt(k) * eps(Y.dtype) * np.eye(k))
    except np.linalg.LinAlgError:
        return None
    is_last = np.vecdot(T, T).real.max() < 4  # the diagonal of C⁻¹: no column is near the others' span
    return CholeskyStep((_inverse_cholesky(C) if is_last else T) / lengths[:, None], is_last)


def _inverse_cholesky(C: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(C, upper=True))


def orthonormal(Y: np.ndarray) -> np.ndarray:
    """Q of Y = QR. Y is overwritten."""
    Q, T = orthonormalise(Y)
    multiply_in_place(Q, T)
    return Q


def made_orthonormal(U: np.ndarray) -> np.ndarray:
    """Return U if it is orthonormal. Otherwise replace the vectors of zero singular values with orthonormal ones."""
    if np.abs(gram(U) - np.eye(U.shape[1])).max(initial=0) < 100 * eps(U.dtype):
        return U
    Q, R = scipy.linalg.qr(U, mode="economic", check_finite=False)
    return Q * phase(R.diagonal())

"""The paper's formulas on dense matrices, written as it writes them."""

import numpy as np
from dense import H
from numpy.linalg import pinv, qr, svd

from dask_sketchy.linalg.maps import RandomMap
from dask_sketchy.linalg.random import UniformSample, stream

BASELINES = ("halko", "woodruff", "cohen", "boutsidis", "tropp")
KINDS = ("gaussian", "ssrft", "sparse")


def best(A, r):
    U, s, Vh = svd(A, full_matrices=False)
    return U[:, :r] * s[:r] @ Vh[:r]


def draw(result, name, size, sample=None):
    """The run's own random numbers: the indices that a map acts on, and the paper's map as a dense matrix."""
    on_right, settings = name in ("Omega", "Psi"), result.settings
    dtype, length = np.dtype(settings["dtype"]), result.shape[on_right]
    drawn = RandomMap(settings["maps"], stream(result.seed, name), size, length, dtype, sample)
    dense = drawn.at(drawn.support()).T.astype(np.result_type(dtype, np.float64))
    return drawn.support(), dense.conj() if on_right else dense


def uniform_samples(result):
    ratios, lengths = (*result.settings["p"], *result.settings["q"]), result.shape * 2
    return [
        UniformSample.draw(stream(result.seed, f"{name} sample"), length, int(np.ceil(round(ratio * length, 9))))
        for name, ratio, length in zip(("Gamma", "Omega", "Phi", "Psi"), ratios, lengths, strict=True)
    ]


def sketchy_core(A, result, samples=(None,) * 4):
    """Section 2.1: X, Y, Z and [[Â]]_r. Without samples it is SketchySVD."""
    k, s = result.settings["k"], result.settings["s"]
    (rows, Gamma), (cols, Omega), (core_rows, Phi), (core_cols, Psi) = (
        draw(result, *which) for which in zip(("Gamma", "Omega", "Phi", "Psi"), (k, k, s, s), samples, strict=True)
    )
    X, Y, Z = Gamma @ A[rows], A[:, cols] @ H(Omega), Phi @ A[np.ix_(core_rows, core_cols)] @ H(Psi)
    P, Q = qr(H(X)).Q, qr(Y).Q
    C = pinv(Phi @ Q[core_rows]) @ Z @ H(pinv(Psi @ P[core_cols]))
    return X, Y, Z, Q @ best(C, result.rank) @ H(P)


def baseline(A, result):
    """Appendix A, with its misprints mended."""
    method, r, k, s = result.method, result.rank, result.settings["k"], result.settings["s"]
    Gamma, Omega = draw(result, "Gamma", k if method == "boutsidis" else s)[1], draw(result, "Omega", k)[1]
    X, Y = Gamma @ A, A @ H(Omega)
    if method == "halko":
        P, Q = svd(H(X), full_matrices=False).U[:, :r], svd(Y, full_matrices=False).U[:, :r]
        C1, C2 = H(Q) @ Y @ H(pinv(Omega @ P)), pinv(Gamma @ Q) @ X @ P
        return Q @ ((C1 + C2) / 2) @ H(P)
    if method == "boutsidis":
        Phi, Psi, P, Q = draw(result, "Phi", s)[1], draw(result, "Psi", s)[1], qr(H(X)).Q, qr(Y).Q
        (U1, S1, V1h), (U2, S2, V2h) = svd(Phi @ Q, full_matrices=False), svd(Psi @ P, full_matrices=False)
        return Q @ H(V1h) @ np.diag(1 / S1) @ best(H(U1) @ Phi @ A @ H(Psi) @ U2, r) @ np.diag(1 / S2) @ V2h @ H(P)
    Q = svd(Y, full_matrices=False).U[:, :r] if method == "cohen" else qr(Y).Q
    if method == "tropp":
        return Q @ best(pinv(Gamma @ Q) @ X, r)
    U, T = qr(Gamma @ Q)
    return Q @ pinv(T) @ best(H(U) @ X, r)

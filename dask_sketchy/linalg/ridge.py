"""Predicting a row's coefficients from some of its entries, and choosing which entries to read.

The model: a row is cL + noise, where L is K × N, the K coefficients c are independent with variance 1,
and the noise has variance 1 in every entry.
"""

import numpy as np

from dask_sketchy.linalg.dense import adjoint, double, pieces

ROUNDS = 32  # beyond this many blocks, each round of the greedy choice takes several


def choose_blocks(blocks: list[np.ndarray], worth: np.ndarray, count: int) -> np.ndarray:
    """Choose, greedily, the `count` blocks of L's columns that best predict the leading coefficients.

    `worth` is the energy of each of those coefficients. A block's gain is how much of that energy it explains beyond
    what the blocks already chosen do.
    """
    K = len(blocks[0])
    height = min(K, max(block.shape[1] for block in blocks))
    X = np.zeros((len(blocks), height, K), blocks[0].dtype)  # the blocks' adjoints, given what is chosen
    for rows, block in zip(X, blocks, strict=True):
        rows[: block.shape[1]] = np.linalg.qr(adjoint(block), mode="r") if block.shape[1] > K else adjoint(block)
    target = np.eye(K, len(worth), dtype=X.dtype) * np.sqrt(worth)
    free = np.arange(len(blocks))
    rounds = min(count, ROUNDS)
    for size in np.diff(np.arange(rounds + 1) * count // rounds):
        gains = _gains(X, target)
        # Neighbours are alike, so several blocks at once come from different parts of the side.
        best = [part[np.argmax(gains[part])] for part in np.array_split(np.arange(len(free)), size)]
        _, s, Vh = np.linalg.svd(np.concatenate(X[best]), full_matrices=False)
        shrink = (1 - 1 / np.hypot(1, s))[:, None] * Vh  # I − V shrink is the root of what stays uncertain
        X, free = np.delete(X, best, axis=0), np.delete(free, best)
        X -= (X.reshape(-1, K) @ adjoint(Vh) @ shrink).reshape(X.shape)
        target -= adjoint(Vh) @ (shrink @ target)
    return np.setdiff1d(np.arange(len(blocks)), free)


def _gains(X: np.ndarray, target: np.ndarray) -> np.ndarray:
    C = X @ X.conj().swapaxes(1, 2)
    noise = 1 + 1e-12 * np.trace(C, axis1=1, axis2=2).real  # raised so that rounding cannot lose it
    seen = X @ target
    explained = np.linalg.solve(C + noise[:, None, None] * np.eye(C.shape[1]), seen)
    return np.sum(seen.conj() * explained, axis=(1, 2)).real


def ridge(L: np.ndarray) -> np.ndarray:
    """The n × K matrix that takes a row's entries in these n columns to its expected coefficients."""
    W, s, Vh = np.linalg.svd(L, full_matrices=False)
    return adjoint(Vh) * (s / (1 + s**2)) @ adjoint(W)


def fill_gaps(A: np.ndarray, gaps: np.ndarray, L: np.ndarray) -> None:
    """Fill each gap with its expected value, given the other entries of its row. What the gaps held is ignored."""
    rows = np.flatnonzero(gaps.any(axis=1))
    for some in pieces(len(rows), max(A.shape[1], len(L) ** 2), least=64):
        part, holes = A[rows[some]], gaps[rows[some]]
        A[rows[some]] = np.where(holes, expected_coefficients(part, holes, L) @ L, part)


def expected_coefficients(A: np.ndarray, gaps: np.ndarray, L: np.ndarray) -> np.ndarray:
    """Each row's c, from the entries outside its gaps. Each row has normal equations of its own."""
    (K, N), L = L.shape, L.astype(double(L.dtype))
    normal = np.zeros((len(A), K * K), L.dtype)
    for cols in pieces(N, K * K):
        normal += ~gaps[:, cols] @ (L[:, None, cols].conj() * L[:, cols]).reshape(K * K, -1).T
    seen = np.where(gaps, 0, A) @ adjoint(L)
    return np.linalg.solve(normal.reshape(-1, K, K) + np.eye(K), seen[:, :, None])[:, :, 0]

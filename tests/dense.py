"""Synthetic matrices, and dense NumPy as the judge of a result."""

from collections import Counter

import numpy as np
import zarr
from numpy.linalg import qr, svd
from zarr.storage import MemoryStore, WrapperStore


def H(A):
    return A.conj().T


def gaussian(rng, shape, dtype):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def with_spectrum(shape, values, dtype="float64", seed=0):
    """A synthetic matrix with these singular values."""
    rng = np.random.default_rng(seed)
    U, V = (qr(gaussian(rng, (length, len(values)), dtype)).Q for length in shape)
    return (U * values @ H(V)).astype(dtype)


def decaying(shape, dtype="float64", seed=0, rate=0.8):
    return with_spectrum(shape, rate ** np.arange(min(shape)), dtype, seed)


def precise(A):
    return A.astype(np.result_type(A, np.float64))


def product(result):
    U, s, Vt = result
    return precise(U) * s @ Vt


def distance(A, B):
    return np.linalg.norm(A - B) / np.linalg.norm(B)


def true_error(A, result):
    return distance(product(result), precise(A)) ** 2


def optimum(A, rank):
    squares = svd(precise(A), compute_uv=False) ** 2
    return squares[rank:].sum() / squares.sum()


def component_errors(result, oracle):
    """Each value's relative error, and the sine of each vector's angle on the worse side, given a dense SVD."""
    r = result.rank
    sides = [
        (ours, true[:, :r]) for ours, true in ((result.U, oracle.U), (result.Vt, H(oracle.Vh))) if ours is not None
    ]
    cosines = [np.abs(np.vecdot(ours.T if ours is result.U else ours.conj(), true.T)) for ours, true in sides]
    return np.abs(1 - result.s / oracle.S[:r]), np.sqrt(1 - np.min(cosines, axis=0).clip(max=1) ** 2)


def interrupt_at(share):
    """A `progress` that acts as Ctrl-C does."""

    def progress(done, total):
        if done >= share * total:
            raise KeyboardInterrupt

    return progress


def prepared(A, center=False, scale=False, clip=None, weights=1, row_weights=None):
    """What `svd` is to factor, given these options."""
    A, w = precise(A), np.ones(len(A)) if row_weights is None else row_weights
    if isinstance(weights, str):
        w, weights = (1 / np.sqrt(np.where(sums > 0, sums, np.inf)) for sums in (A.sum(axis=1), A.sum(axis=0)))
    mean = np.average(A, axis=0, weights=w**2)
    deviation = np.sqrt(np.average(np.abs(A - mean) ** 2, axis=0, weights=w**2))
    A = (A - mean * center) / (np.where(deviation > 0, deviation, 1) if scale else 1)
    if clip:
        A = A.clip(-clip, clip)
        A -= np.average(A, axis=0, weights=w**2) * center
    return w[:, None] * A * weights


def passes(result):
    return result.reads.chunks / result.reads.total_chunks


def assert_is_svd(result, tolerance=1e-10):
    U, s, Vt = result
    np.testing.assert_allclose(H(U) @ U, np.eye(len(s)), atol=tolerance)
    np.testing.assert_allclose(Vt @ H(Vt), np.eye(len(s)), atol=tolerance)
    assert (np.diff(s) <= 0).all() and s[-1] >= 0


def assert_same_factors(first, second, tolerance=1e-9):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


class CountingStore(WrapperStore):
    def __init__(self, store):
        super().__init__(store)
        self.fetched = Counter()

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            self.fetched[tuple(map(int, key.split("/")[1:]))] += 1
        return await super().get(key, prototype, byte_range)


def counted(A, chunks):
    """A as a Zarr array, and how often the store has been asked for each of its chunks."""
    store = CountingStore(MemoryStore())
    array = zarr.create_array(store, data=A, chunks=chunks, compressors=None)
    store.fetched.clear()
    return array, store.fetched

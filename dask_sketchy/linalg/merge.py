"""The truncated SVD of a short, wide matrix S that is given as parts stacked on one another.

S may be as long as a video frame, so it is never formed: each step takes a few columns at a time.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from dask_sketchy.linalg.dense import adjoint, double, eps, norm, pieces, spans, unit_scale
from dask_sketchy.linalg.threads import for_each, shared_out

Parts = list[np.ndarray]
SMALL = 2**19  # with no more entries than this, S is so small that the more accurate method is used
Known = Sequence[np.ndarray | None]
"""For the first parts: their singular values, where their rows are known to be orthogonal."""


class Compressed(NamedTuple):
    """S ≈ WB, where W has orthonormal columns, B = W*S and `lost` is ‖S − WB‖_F. `s` is what is `Known` of B."""

    W: np.ndarray
    B: np.ndarray
    lost: float
    s: np.ndarray | None = None


def compress(parts: Parts, keep: int, size: float, out: np.ndarray | None = None, known: Known = ()) -> Compressed:
    """Keep the best `keep` dimensions. `size` is ‖S‖_F, roughly. B goes to `out`, which may be a part."""
    W, s = left_svd(parts, size, keep, known)
    return Compressed(W[:, :keep], project(parts, W[:, :keep], out), norm(s[keep:]), s[:keep])


def project(parts: Parts, W: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """W*S."""
    Wh = np.ascontiguousarray(adjoint(W), W.dtype if parts[0].dtype.kind in "iu" else parts[0].dtype)
    B = np.empty((len(Wh), parts[0].shape[1]), Wh.dtype) if out is None else out

    def fill(span: slice) -> None:
        for columns, S in _columns(parts, Wh.dtype, span):
            np.matmul(Wh, S, out=B[:, span][:, columns])

    for_each(fill, _spans(parts), B.size)
    return B


def left_svd(parts: Parts, size: float, keep: int | None = None, known: Known = ()) -> tuple[np.ndarray, np.ndarray]:
    """S's left singular vectors and values, in double precision.

    The Gram matrix SS* is quick, but loses values below √ε of the largest. It is used where the energy
    beyond the first `keep` is well above its rounding error. With no `keep`, every value is accurate.
    """
    dtype, precise = parts[0].dtype, double(parts[0].dtype)
    small = sum(part.size for part in parts) <= SMALL
    if keep is not None and not (small and dtype != precise):
        W, s, rounding = _by_gram(parts, dtype, size, () if small else known)
        if norm(rounding[keep:]) ** 2 <= 2 * math.sqrt(eps(dtype)) * norm(s[keep:]) ** 2:
            return W, s / unit_scale(size, dtype)
    if dtype != precise:  # squaring in double precision loses nothing that single precision holds
        W, s, _ = _by_gram(parts, precise, size)
        return W, s / unit_scale(size, precise)
    R = np.zeros((0, sum(map(len, parts))), dtype)
    for _, S in _columns(parts, dtype):
        R = np.asarray(np.linalg.qr(np.concatenate([R, adjoint(S)]), mode="r"))
    W, s, _ = np.linalg.svd(adjoint(R))
    return W, np.pad(s, (0, len(W) - len(s)))


def svd_from_gram(C: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values and right vectors of a Y with Y*Y = C.

    Y's columns are scaled to one length first, so small values survive if they have columns of their own.
    """
    lengths = np.sqrt(C.diagonal().real.clip(0))
    units = np.where(lengths > 0, lengths, 1)
    energies, W = np.linalg.eigh(C / units / units[:, None])
    _, s, Vh = np.linalg.svd(np.sqrt(energies.clip(0))[:, None] * adjoint(W) * lengths)
    return s[:rank], adjoint(Vh[:rank])


def _by_gram(
    parts: Parts, dtype: np.dtype, size: float, known: Known = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vectors, values times `unit_scale`, and the size below which rounding hides each value."""
    scale, edges = unit_scale(size, dtype), np.cumsum([0, *map(len, parts)])
    diagonal = list(zip_longest(map(slice, edges, edges[1:]), known))

    def lower_triangle(span: slice) -> np.ndarray:
        C = np.zeros((edges[-1], edges[-1]), double(dtype))
        for _, S in _columns(parts, dtype, span):
            if scale != 1:
                S *= scale
            for rows, s in diagonal:
                C[rows, : rows.start] += S[rows] @ adjoint(S[: rows.start])
                if s is None:
                    C[rows, rows] += S[rows] @ adjoint(S[rows])
        return C

    C = reduce(np.add, shared_out(lower_triangle, _spans(parts)))
    for rows, s in diagonal:
        if s is not None:
            np.fill_diagonal(C[rows, rows], (s * scale) ** 2)
    energies, W = np.linalg.eigh(C, "L")
    energies, W = energies[::-1].clip(0), W[:, ::-1]
    rounding = eps(dtype) * (C.diagonal().real @ np.abs(W) ** 2) + eps(C.dtype) * energies[0]
    return W, np.sqrt(energies), np.sqrt(rounding)


def _spans(parts: Parts) -> list[slice]:
    return spans(parts[0].shape[1], sum(map(len, parts)))


def _columns(parts: Parts, dtype: np.dtype, span: slice = slice(None)) -> Iterator[tuple[slice, np.ndarray]]:
    """Pieces of S[:, span], each valid until the next, with their columns in it."""
    parts, height, room = [part[:, span] for part in parts], sum(map(len, parts)), None
    for columns in pieces(parts[0].shape[1], height, least=2 * height):
        some = [part[:, columns] for part in parts]
        room = np.empty((height, some[0].shape[1]), dtype) if room is None else room
        yield columns, np.concatenate(some, out=room[:, : some[0].shape[1]])

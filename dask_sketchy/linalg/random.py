"""Random numbers that depend on a seed and a position, and on nothing else.

Any task can draw its own part of a map or a sample, so neither is ever sent, and neither depends on the
chunking. NumPy's generators cannot jump to many positions at once; SplitMix64 (Steele, Lea and Flood,
2014) is a pure function of its counter.
"""

import hashlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

_STEP = np.uint64(0x9E3779B97F4A7C15)
_LINE = np.uint64(2**24)  # counters set aside for each index
_PIECE = 2**16  # values drawn at a time, so that the temporaries stay in cache


def stream(seed: int, name: str) -> int:
    """The key of an independent stream of numbers."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=8).digest(), "little")


def bits(key: int, indices: np.ndarray, width: int) -> np.ndarray:
    """len(indices) × width random 64-bit words. Within a stream, no two are equal."""
    starts = indices.astype(np.uint64) * _LINE * _STEP + np.uint64(key)
    z = starts[:, None] + np.arange(width, dtype=np.uint64) * _STEP
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def normal(key: int, indices: np.ndarray, width: int, dtype: np.dtype) -> np.ndarray:
    """len(indices) × width standard normal numbers, real or complex, by Box and Muller's transform."""
    real = np.finfo(dtype).dtype.type
    pairs = width if dtype.kind == "c" else (width + 1) // 2
    out = np.empty((len(indices), width), dtype)
    step = max(1, _PIECE // max(pairs, 1))
    for start in range(0, len(indices), step):
        words = bits(key, indices[start : start + step], pairs)
        high = (words >> np.uint64(40)).astype(np.int32).astype(real)  # 24 bits: exact in either precision
        radius = np.sqrt(real(-1 if dtype.kind == "c" else -2) * np.log((high + 1) * real(2.0**-24)))
        angle = words.astype(np.int32).astype(real) * real(np.pi / 2**31)
        part = out[start : start + step]
        first, second = (part.real, part.imag) if dtype.kind == "c" else (part[:, :pairs], part[:, pairs:])
        first[...] = radius * np.cos(angle)
        second[...] = (radius * np.sin(angle))[:, : second.shape[1]]
    return out


def signs(key: int, indices: np.ndarray, width: int, dtype: np.dtype) -> np.ndarray:
    """len(indices) × width numbers of modulus 1: ±1, or uniform on the complex unit circle."""
    turns = bits(key, indices, width).view(np.int64)
    return (np.exp(1j * np.pi / 2**63 * turns) if dtype.kind == "c" else (turns >> 63) | 1).astype(dtype)


def sketch_signs(key: int, indices: np.ndarray, width: int, dtype: np.dtype) -> np.ndarray:
    """len(indices) × width real signs. A row of at most 64 takes one random word, so they cost next to nothing."""
    octets = bits(key, indices, 1).astype("<u8").view(np.uint8)
    return np.array([1, -1], dtype)[np.unpackbits(octets, axis=1, count=width)]


def distinct(key: int, indices: np.ndarray, width: int, below: int) -> np.ndarray:
    """For each index, `width` different numbers from range(below), by Floyd's algorithm."""
    words = np.ascontiguousarray(bits(key, indices, width).T >> np.uint64(32)).view(np.int64)
    chosen = np.empty_like(words)
    for step, top in enumerate(range(below - width, below)):
        drawn = words[step] * (top + 1) >> 32
        chosen[step] = np.where((chosen[:step] == drawn).any(axis=0), top, drawn)
    return chosen.T


def permutation(key: int, length: int) -> np.ndarray:
    return _words(key, range(length)).argsort()


def _words(key: int, indices: np.ndarray | range) -> np.ndarray:
    """One word for each of any number of indices."""
    words = np.empty(len(indices), np.uint64)
    for start in range(0, len(indices), _PIECE // 4):
        some = slice(start, start + _PIECE // 4)
        part = indices[some]
        words[some] = bits(key, np.arange(part.start, part.stop) if isinstance(part, range) else part, 1)[:, 0]
    return words


class Sample(Protocol):
    """Some of the indices below a length."""

    @property
    def count(self) -> int: ...

    def contains(self, indices: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class UniformSample:
    """A draw without replacement: the `count` indices with the smallest random words."""

    key: int
    count: int
    largest_word: int

    @classmethod
    def draw(cls, key: int, length: int, count: int) -> "UniformSample":
        words = _words(key, range(length))
        words.partition(count - 1)
        return cls(key, count, int(words[count - 1]))

    def contains(self, indices: np.ndarray) -> np.ndarray:
        return _words(self.key, indices) <= np.uint64(self.largest_word)


def uniform(key: int, count: int) -> np.ndarray:
    """`count` numbers in [0, 1)."""
    return (bits(key, np.arange(count), 1).ravel() >> np.uint64(11)) * 2.0**-53


def stratified(key: int, length: int, count: int) -> np.ndarray:
    """One index from each of `count` equal runs of range(length), in order."""
    edges = np.arange(count + 1) * length // max(count, 1)
    return edges[:-1] + (uniform(key, count) * np.diff(edges)).astype(np.int64)


def stratified_cells(key: int, shape: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of `count` cells of a grid, stratified in C order."""
    height, width = shape
    return np.divmod(stratified(key, height * width, count), max(width, 1))

"""Decoding chunks in the common encodings, into memory that is reused and with the GIL released.

The compression libraries trust their input: given a short or truncated chunk, some fill part of the output
and report success. So every size is checked here.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import deflate
import google_crc32c
import numcodecs
import numpy as np

from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.storage.source import native

BYTE = np.dtype(np.uint8)


@dataclass(frozen=True)
class Encoding:
    """A chunk's values, with their axes in `order`, then perhaps shuffled, compressed and checksummed."""

    shape: tuple[int, ...]
    stored: np.dtype
    order: tuple[int, ...]
    shuffled: bool
    compressor: str | None
    checksum: str | None

    @classmethod
    def of(
        cls, shape: tuple[int, ...], stored: np.dtype, order: Sequence[int], steps: Sequence[str]
    ) -> "Encoding | None":
        """The encoding with these steps, if it is one that `Decoder` knows."""
        rest = list(steps)
        shuffle, compressor, checksum = (
            rest.pop(0) if rest and rest[0] in known else None for known in (["shuffle"], _DECOMPRESSORS, _VERIFIERS)
        )
        if rest or stored.kind not in "biufc":
            return None
        return cls(shape, stored, tuple(order), bool(shuffle) and stored.itemsize > 1, compressor, checksum)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.stored.itemsize


class Decoder:
    """Decodes one chunk after another. With `reuse`, each result lasts only until the next."""

    def __init__(self, encoding: Encoding, *, reuse: bool) -> None:
        self.encoding, self.nbytes = encoding, encoding.nbytes
        self._buffers = (Buffer(), Buffer()) if reuse else None
        self._stored_shape = tuple(encoding.shape[axis] for axis in encoding.order)
        self._back = tuple(np.argsort(encoding.order))
        self._as_is = encoding.stored.isnative and list(encoding.order) == sorted(encoding.order)

    def __call__(self, data: Any, shape: tuple[int, ...], out: np.ndarray | None) -> np.ndarray:
        """The first `shape` of a chunk's values, in `out` where that saves a copy."""
        encoding = self.encoding
        first, second = self._buffers or (Buffer(), Buffer())
        whole = shape == encoding.shape
        direct = out is not None and whole and self._as_is
        target = out.reshape(-1).view(BYTE) if out is not None and direct else first.array((self.nbytes,), BYTE)
        if encoding.checksum:
            data = _verified(data, encoding.checksum)
        if encoding.compressor:
            into = second.array((self.nbytes,), BYTE) if encoding.shuffled else target
            data = _DECOMPRESSORS[encoding.compressor](data, into)
        _check_size(len(data), self.nbytes)
        if encoding.shuffled:
            data = _unshuffle(data, encoding.stored.itemsize, target)
        if out is not None and direct and data is target:
            return out
        values = np.frombuffer(data, encoding.stored).reshape(self._stored_shape).transpose(self._back)
        return (values if whole else values[tuple(map(slice, shape))]).astype(native(encoding.stored), copy=False)


def check_blosc(data: Any) -> int:
    """The decoded size of a Blosc frame. Blosc itself would read on past the end of a truncated one."""
    decoded, _, encoded = struct.unpack_from("<III", data, 4) if len(data) >= 16 else (0, 0, 16)
    if encoded > len(data):
        raise ValueError(f"it has {len(data):,} of its {encoded:,} bytes")
    return decoded


def _check_size(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"it holds {found:,} bytes instead of {expected:,}")


def _zstd(data: Any, into: np.ndarray) -> Any:
    stated = _zstd_size(data)
    if stated is not None and stated < len(into):
        return numcodecs.zstd.decompress(data)  # several frames, or too few values: the length tells which
    numcodecs.zstd.decompress(data, into)
    return into


def _zstd_size(data: Any) -> int | None:
    """The decoded size that the first Zstd frame states. It is None if it states none, and 0 if there is no frame."""
    header = bytes(data[:18])
    if len(header) < 6 or header[:4] != b"\x28\xb5\x2f\xfd":
        return 0
    flags = header[4]
    single_segment = flags >> 5 & 1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    width = (single_segment, 2, 4, 8)[flags >> 6]
    return int.from_bytes(header[start : start + width], "little") + 256 * (width == 2) if width else None


def _blosc(data: Any, into: np.ndarray) -> Any:
    _check_size(check_blosc(data), len(into))
    numcodecs.blosc.decompress(data, into)
    return into


def _lz4(data: Any, into: np.ndarray) -> Any:
    _check_size(int.from_bytes(data[:4], "little"), len(into))
    numcodecs.lz4.decompress(data, into)
    return into


def _unshuffle(data: Any, itemsize: int, into: np.ndarray) -> np.ndarray:
    for byte, plane in enumerate(np.frombuffer(data, BYTE).reshape(itemsize, -1)):
        into[byte::itemsize] = plane
    return into


def _verified(data: Any, checksum: str) -> Any:
    if len(data) <= 4 or not _VERIFIERS[checksum](np.frombuffer(data, BYTE)):
        raise ValueError(f"its {checksum} checksum does not match")
    return memoryview(data)[:-4]


def _crc32c(data: np.ndarray) -> bool:
    return google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:].data, "little")


def _fletcher32(data: np.ndarray) -> bool:
    try:
        numcodecs.Fletcher32().decode(data)
    except RuntimeError:
        return False
    return True


_DECOMPRESSORS: dict[str, Callable[[Any, np.ndarray], Any]] = {
    "blosc": _blosc,
    "gzip": lambda data, into: deflate.gzip_decompress(data, len(into)),
    "lz4": _lz4,
    "zlib": lambda data, into: deflate.zlib_decompress(data, len(into)),
    "zstd": _zstd,
}
_VERIFIERS = {"crc32c": _crc32c, "fletcher32": _fletcher32}

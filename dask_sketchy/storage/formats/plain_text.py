"""Text files as any editor saved them, compressed or not."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from dask_sketchy.storage.formats.location import Location

GZIP, BZIP2 = b"\x1f\x8b", b"BZh"


def decode(data: bytes) -> str:
    """Bytes that are not UTF-8 count as Windows-1252; they can only be in labels."""
    if (encoding := _encoding(data)) != "utf-8-sig":
        return data.decode(encoding, "replace")
    content = data.decode(encoding, "surrogateescape").rstrip("\0\x1a")
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), content)


def is_guessed(data: bytes) -> bool:
    """Whether `decode` has to assume Windows-1252 for some of these bytes."""
    return _encoding(data) == "utf-8-sig" and data.decode(errors="ignore").encode() != data


@contextmanager
def unpacked(location: Location) -> Iterator[Any]:
    """The file's bytes as a stream, without its gzip or bzip2 compression."""
    with location.stream() as stream:
        head = stream.read(3)
        stream.seek(0)
        buffered = io.BufferedReader(stream, 2**22) if location.concurrency > 1 else stream  # type: ignore[type-var]
        yield gzip.open(buffered) if head.startswith(GZIP) else bz2.open(buffered) if head == BZIP2 else buffered  # noqa: SIM115


@contextmanager
def open_text(location: Location) -> Iterator[IO[str]]:
    with unpacked(location) as stream:
        yield io.TextIOWrapper(stream, _encoding(stream.peek(4)), "replace")


def first_words(location: Location) -> str:
    """The text that a file starts with; nothing if it only looks compressed."""
    head = bytes(location.read(span=(0, 2048)) or b"")
    try:
        if head.startswith(GZIP):
            head = zlib.decompressobj(31).decompress(head, 512)
    except zlib.error:
        return ""
    if head.startswith(BZIP2):  # it yields nothing before the end of its first block, which is under 1 MB
        block = bytes(location.read(span=(0, 2**20)) or b"")
        with suppress(OSError):
            head = bz2.BZ2Decompressor().decompress(block, 512)
    return decode(head).lstrip()


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"

"""Decoding videos (PyAV) and images (tifffile and Pillow) into frames."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from dask_sketchy.conversion.tiff import SIGNATURES, Decode, Tiff
from dask_sketchy.errors import DataError, require, warn
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.text import printable

IMAGE_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM")


class Frame(NamedTuple):
    pixels: np.ndarray
    """y × x, or y × x × 3 for red, green and blue."""
    origin: str
    seconds: float | None = None


class Footage(Protocol):
    def count(self) -> int:
        """How many frames to expect; 0 if there is no telling."""

    def frames(self, start: int, stop: int | None, colour: bool) -> Iterator[Frame]:
        """Frames `start` to `stop`, decoded one at a time."""


class Videos:
    """One video after another."""

    def __init__(self, files: Sequence[Location]) -> None:
        self.files, self.av = files, require("av", "video", "Converting a video")

    def count(self) -> int:
        total = 0
        for file in self.files:
            with self._opened(file) as stream:
                seconds = (stream.container.duration or 0) / self.av.time_base
                total += stream.frames or round(seconds * (stream.guessed_rate or 0))
        return total

    def frames(self, start: int, stop: int | None, colour: bool) -> Iterator[Frame]:
        for frame, origin in islice(self._decoded(), start, stop):
            deep = frame.format.components[0].bits > 8 and not frame.format.has_palette
            layout = (("gray", "gray16le"), ("rgb24", "rgb48le"))[colour][deep]
            upright = np.rot90(frame.to_ndarray(format=layout), round(frame.rotation / 90))
            yield Frame(upright, origin, frame.time if len(self.files) == 1 else None)

    def _decoded(self) -> Iterator[tuple[Any, str]]:
        for file in self.files:
            with self._opened(file) as stream:
                count, last = 0, 0.0
                for count, frame in enumerate(stream.container.decode(stream), start=1):
                    last = max(last, frame.time or 0)
                    yield frame, f"frame {count - 1} of {file.name}"
                # A file may count repeated frames that it does not store, so its last timestamp must be early too.
                listed = stream.frames
                if count < listed and last * (stream.average_rate or 0) + 3 < listed:
                    warn(f"{printable(file.name)} lists {listed:,} frames but holds {count:,}; it may be truncated.")

    @contextmanager
    def _opened(self, file: Location) -> Iterator[Any]:
        # With no protocol allowed, a playlist cannot make FFmpeg open other files or addresses.
        options = {"protocol_whitelist": "none"}
        with (
            _named_in_errors(file, "a video"),
            file.stream() as data,
            self.av.open(data, "r", options=options) as container,
        ):
            if not container.streams.video:
                raise ValueError("it has no video stream")
            yield container.streams.best("video")


class Images:
    """Each file is a frame, or several if it has pages, as TIFF stacks do."""

    def __init__(self, files: Sequence[Location]) -> None:
        self.files = files

    def count(self) -> int:
        with _opened(self.files[0]) as (frames, _):
            return len(self.files) * len(frames)

    def frames(self, start: int, stop: int | None, colour: bool) -> Iterator[Frame]:
        for file, decode in islice(self._undecoded(), start, stop):
            with _named_in_errors(file, "an image"):
                pixels = decode(colour)
            yield Frame(pixels, file.name)

    def _undecoded(self) -> Iterator[tuple[Location, Decode]]:
        told: set[str] = set()  # the files of a series are alike, so one warning stands for all
        for file in self.files:
            with _opened(file) as (frames, remarks):
                for remark in sorted(remarks - told):
                    warn(f"{printable(file.name)} {remark}")
                told |= remarks
                yield from ((file, decode) for decode in frames)


@contextmanager
def _opened(file: Location) -> Iterator[tuple[list[Decode], set[str]]]:
    """Open an image file. It gives a decoder for each frame, and any warnings about the file."""
    with _named_in_errors(file, "an image"), file.stream() as data:
        is_tiff = data.read(4) in SIGNATURES
        data.seek(0)
        if is_tiff:
            frames = (tiff := Tiff(data)).frames()
            yield frames, set(tiff.remarks(len(frames)))
        else:
            with require("PIL.Image", "video", "Converting images").open(data, formats=IMAGE_FORMATS) as image:
                yield [partial(_pixels, image, page) for page in range(_pages(image))], set()


def _pages(image: Any) -> int:
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's JPEG holds its previews


def _pixels(image: Any, page: int, colour: bool) -> np.ndarray:
    image.seek(page)
    upright = require("PIL.ImageOps", "video", "Converting images").exif_transpose(image)
    if not image.mode.startswith(("I", "F")):
        return np.asarray(upright.convert("RGB" if colour else "L"))
    deep = np.asarray(upright)  # Pillow's own conversion would clip these to 8 bits
    deep = deep.astype(deep.dtype.newbyteorder("="), copy=False)
    return np.stack([deep] * 3, axis=-1) if colour else deep


@contextmanager
def _named_in_errors(file: Location, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ImportError, Warning):
        raise
    except NotImplementedError as error:
        raise DataError(
            printable(f"{file.name} is {kind} of a kind that is not read: {error}. Save it again as grey or RGB.")
        ) from error
    except Exception as error:  # each decoder has exceptions of its own
        reason = getattr(error, "strerror", None) or str(error).partition(" <")[0]
        raise DataError(
            printable(f"Cannot read {file.name} as {kind}: {reason}. It may be damaged or truncated; restore it.")
        ) from error

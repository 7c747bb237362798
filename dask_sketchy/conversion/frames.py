"""Converting a series of frames, a slab of them at a time."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr
from tqdm import tqdm

from dask_sketchy.conversion.footage import Footage, Frame
from dask_sketchy.conversion.store import BLOCK_BYTES, create_data, tile_shape, write_coordinates
from dask_sketchy.errors import warn
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.text import format_shape, printable

GUESSED_FRAMES = 1000
"""The number of frames that tiles are sized for, if a video does not state its length."""


@dataclass(frozen=True)
class FrameOptions:
    """Which frames to keep, and in what form."""

    start: int = 0
    stop: int | None = None
    downscale: int = 1
    colour: bool = False


def write_frames(footage: Footage, options: FrameOptions, path: Path, *, progress: bool) -> zarr.Array:
    """Write time × y × x (× channel). Videos misstate their length, so the array grows as frames arrive."""
    start, stop = options.start, options.stop
    expected = len(range(footage.count())[start:stop])
    frames = _checked_alike(footage.frames(start, stop, options.colour))
    if (first := next(frames, None)) is None:
        raise ValueError(f"There are no frames from {start} on; choose a range that starts earlier.")
    data = _create(path, downscaled(first.pixels, options.downscale), expected or GUESSED_FRAMES)
    slab = np.empty((data.chunks[0], *data.shape[1:]), data.dtype)
    seconds: list[float | None] = []
    every = itertools.chain([first], frames)
    with tqdm(every, "convert", expected or None, leave=False, unit=" frames", disable=not progress) as bar:
        for frame in bar:
            slab[len(seconds) % len(slab)] = downscaled(frame.pixels, options.downscale)
            seconds.append(frame.seconds)
            if len(seconds) % len(slab) == 0:
                data.append(slab)
    if rest := len(seconds) % len(slab):
        data.append(slab[:rest])
    if stop is not None and start + len(seconds) < stop:
        warn(f"The frames end at {start + len(seconds):,}, before the {stop:,} that was asked for.")
    if None not in seconds:
        write_coordinates(path, data, {"time": Coordinate(("time",), np.array(seconds, float), {"units": "s"})})
    return data


def downscaled(pixels: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each `factor` × `factor` square. Pixels beyond the last whole square are dropped."""
    if factor == 1:
        return pixels
    height, width = (length // factor for length in pixels.shape[:2])
    if not height or not width:
        size = format_shape(pixels.shape[:2])
        raise ValueError(f"Downscaling frames of {size} by {factor} leaves nothing; use a smaller factor.")
    cropped = pixels[: height * factor, : width * factor]
    rows = cropped.reshape(height, factor, *cropped.shape[1:]).sum(axis=1, dtype=np.result_type(pixels, float))
    mean = np.sum([rows[:, offset::factor] for offset in range(factor)], axis=0) / factor**2
    return (mean if pixels.dtype.kind in "fc" else np.rint(mean)).astype(pixels.dtype)


def _create(path: Path, model: np.ndarray, count: int) -> zarr.Array:
    tile = tile_shape((count, *model.shape), (0,), model.itemsize, max(1, BLOCK_BYTES // model.nbytes))
    dims = ("time", "y", "x", "channel")[: model.ndim + 1]
    return create_data(path, (0, *model.shape), tile, model.dtype, dims, {})


def _checked_alike(frames: Iterable[Frame]) -> Iterator[Frame]:
    first = None
    for frame in frames:
        first = first or frame
        if _form(frame) != _form(first):
            raise ValueError(
                printable(f"{frame.origin} is {_form(frame)}, but {first.origin} is {_form(first)}. ")
                + "Frames must be alike; resize it or leave it out."
            )
        yield frame


def _form(frame: Frame) -> str:
    return f"{format_shape(frame.pixels.shape)} {frame.pixels.dtype}"

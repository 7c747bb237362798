"""Synthetic sources that note what is read from them, and a way to see all of a matrix."""

from contextlib import nullcontext

import numpy as np
import xarray as xr

from dask_sketchy.storage.reading import read_tiles
from dask_sketchy.storage.source import Source


class Chunked(Source):
    """An array in chunks. Like a real reader, it returns a buffer that its next call overwrites."""

    name = "the chunked array"

    def __init__(self, values, chunks, chunkwise=True):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.chunks, self.chunkwise, self.boxes = chunks, chunkwise, []

    def open(self):
        buffer = np.empty(self.values.size, self.dtype)

        def read(box, out):
            self.boxes.append(box)
            found = buffer[: self.values[box].size].reshape(self.values[box].shape) if out is None else out
            found[...] = self.values[box]
            return found

        return nullcontext(read)


def values_of(matrix):
    """The whole matrix, read as one tile."""
    rows, cols = range(matrix.rows.blocks), range(matrix.cols.blocks)
    with matrix.source.open() as read:
        (tile,) = (tile.copy() for tile in read_tiles(matrix, read, [(rows, cols)]))
    return matrix.rows.in_order(matrix.cols.in_order(tile).T).T


def rebuilt(result):
    return (result.U * result.s) @ result.Vt


def winds(calendar="standard"):
    """Four years of months on a grid whose latitudes fall. `v` has its own longitudes, and `sea` is a mask."""
    random = np.random.default_rng(0)
    time = xr.date_range("2000-01-01", periods=48, freq="MS", calendar=calendar, use_cftime=calendar != "standard")
    return xr.Dataset(
        {
            "u": (("time", "lat", "lon"), random.random((48, 6, 8)), {"units": "m/s"}),
            "v": (("lat", "time", "edge"), random.random((6, 48, 3)), {"units": "knots"}),
            "sea": (("lon", "lat"), (random.random((8, 6)) < 0.7).astype("i1")),
            "good": ("time", np.arange(48) % 5 > 0),
        },
        {"time": time, "lat": np.linspace(50, 0, 6), "lon": np.arange(8) * 10.0, "edge": ["a", "b:c", "d"]},
    )

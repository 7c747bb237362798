"""The choice between Zarr and netCDF, for results and for the arrays that are computed from them."""

import math
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from dask_sketchy.results import in_netcdf, in_zarr
from dask_sketchy.results.dataset import Saved
from dask_sketchy.storage.source import Coordinate

_CHUNK_ENTRIES = 2**22


def names_netcdf(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".nc", ".nc4")


def require_library(path: str | os.PathLike[str]) -> None:
    """Raise, before any computation, if the package that writes this kind of file is not installed."""
    if names_netcdf(path):
        in_netcdf.library()


def write(draft: Path, name: str | os.PathLike[str], arrays: dict[str, Coordinate], attrs: dict[str, Any]) -> None:
    """Write at `draft` the container that belongs under this name."""
    (in_netcdf if names_netcdf(name) else in_zarr).write(draft, arrays, attrs, _chunks)


def opened(path: Path) -> AbstractContextManager[Saved | None]:
    """The name does not tell the container: earlier releases wrote Zarr under any name."""
    return in_zarr.opened(path) if path.is_dir() else in_netcdf.opened(path)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks = [max(length, 1) for length in shape]
    while math.prod(chunks) > _CHUNK_ENTRIES:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    return tuple(chunks)

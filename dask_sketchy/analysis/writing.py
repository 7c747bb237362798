"""Writing scores or a reconstruction as Zarr or netCDF, a block at a time."""

import itertools
import json
import math
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.diagnostics import ProgressBar
from zarr.codecs import Crc32cCodec, ZstdCodec

from dask_sketchy.analysis.labelled import Labelled
from dask_sketchy.atomic import Output
from dask_sketchy.engine.executors import Threads, current_executor
from dask_sketchy.linalg.threads import one_thread
from dask_sketchy.results import containers, in_netcdf
from dask_sketchy.storage.netcdf_lock import netcdf_lock
from dask_sketchy.storage.source import Coordinate

MARK = "dask_sketchy_arrays"
"""The attribute that lists the arrays that were written, by which `--overwrite` knows what it may replace."""
WORKING_BYTES = 2**29
COPIES_OF_A_BLOCK = 6  # the data, the model and their difference, and Zarr's three as it encodes that


def output(path: str | os.PathLike[str], overwrite: bool) -> Output:
    containers.require_library(path)
    return Output(path, "an output of transform or reconstruct with nothing added", _is_only_ours, overwrite)


def write(arrays: list[Labelled], draft: Path, name: str | os.PathLike[str], progress: bool = False) -> None:
    """Write at `draft` what belongs under this name. On a cluster, each worker writes its own blocks."""
    arrays, coords = _with_coordinates(arrays)
    attrs = {MARK: json.dumps([*coords, *(array.name for array in arrays)])}
    containers.write(draft, name, coords, attrs)
    if not containers.names_netcdf(name):
        _write_zarr(arrays, draft, progress)
        with warnings.catch_warnings(action="ignore"):  # it warns that Zarr v3 has yet to specify this
            zarr.consolidate_metadata(draft)
        return
    if any(array.values.dtype.kind == "c" for array in arrays):
        raise ValueError("The values are complex, and netCDF has no such type; give an output name that ends in .zarr.")
    # Only one process can write a netCDF file, so the blocks gather in a Zarr store first.
    for array, staged in zip(arrays, _write_zarr(arrays, draft.with_name("blocks"), progress), strict=True):
        _append_to_netcdf(draft, array, staged)


def _with_coordinates(arrays: list[Labelled]) -> tuple[list[Labelled], dict[str, Coordinate]]:
    """The arrays, each naming its auxiliary coordinates as CF asks, and all their coordinates together."""
    taken = {array.name for array in arrays}

    def free(name: str) -> str:
        return f"source_{name}" if name in taken else name

    coords: dict[str, Coordinate] = {}
    marked = []
    for array in arrays:
        coords |= {free(name): replace(c, dims=tuple(map(free, c.dims))) for name, c in array.coords.items()}
        auxiliary = " ".join(free(name) for name in array.coords if name not in array.dims)
        attrs = array.attrs | ({"coordinates": auxiliary} if auxiliary else {})
        marked.append(replace(array, values=da.asarray(array.values), dims=tuple(map(free, array.dims)), attrs=attrs))
    return marked, coords


def _write_zarr(arrays: list[Labelled], path: Path, progress: bool) -> list[zarr.Array]:
    targets: list[Any] = [
        zarr.create_array(
            path,
            name=array.name,
            shape=array.values.shape,
            chunks=array.values.chunksize,
            dtype=array.values.dtype,
            fill_value=np.nan,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=array.dims,
            attributes=dict(array.attrs),
            config={"write_empty_chunks": True},
        )
        for array in arrays
    ]
    run = partial(da.store, [array.values for array in arrays], targets, lock=False)
    if isinstance(executor := current_executor(), Threads):
        block = max(math.prod(target.chunks) * target.dtype.itemsize for target in targets)
        threads = max(1, min(executor.threads, WORKING_BYTES // (COPIES_OF_A_BLOCK * block)))
        # Leaving a pool of our own waits for its threads, so none of them writes after a failure is cleared away.
        with one_thread(), ExitStack() as stack:
            if progress:
                stack.enter_context(ProgressBar(minimum=2, out=sys.stderr))
            run(scheduler="threads", pool=stack.enter_context(ThreadPoolExecutor(threads, "sketchy")))
    else:
        run()
    if any(target.nchunks_initialized < target.nchunks for target in targets):
        raise OSError(
            "Some workers wrote their blocks where this machine cannot see them, so nothing was saved. "
            "Choose an output on a file system that it shares with the workers."
        )
    return targets


def _append_to_netcdf(path: Path, array: Labelled, staged: zarr.Array) -> None:
    with netcdf_lock(), in_netcdf.library().Dataset(path, "a") as file:
        for dim, length in zip(array.dims, staged.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, length)
        layout = {"chunksizes": staged.chunks, "fletcher32": True, "fill_value": np.nan}
        variable = file.createVariable(array.name, staged.dtype.name, array.dims, **layout)
        variable.setncatts(array.attrs)
        steps = zip(staged.shape, staged.chunks, strict=True)
        for box in itertools.product(*([slice(i, i + step) for i in range(0, n, step)] for n, step in steps)):
            variable[box] = staged[box]


def _is_only_ours(path: Path) -> bool:
    try:
        with containers.opened(path) as saved:
            return saved is not None and saved.members() <= set(json.loads(saved.attrs[MARK]))
    except (ImportError, KeyError, TypeError, ValueError):
        return False

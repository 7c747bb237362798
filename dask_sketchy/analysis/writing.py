"""Writing scores or a reconstruction as Zarr or netCDF, a block at a time."""

import json
from typing import Any

import dask.array as da

from dask_sketchy.analysis.labelled import Labelled
from dask_sketchy.results.chunked import Chunked, active_client
from dask_sketchy.results.drafts import Destination, Draft, Kind
from dask_sketchy.results.folders import Options, Where
from dask_sketchy.results.lazy import with_dims

MARK = "dask_sketchy_arrays"
"""The attribute that lists the arrays that were written, by which `--overwrite` knows what it may replace."""
_ARRAYS = Kind("an output of transform or reconstruct with nothing added", lambda attrs: json.loads(attrs[MARK]))


def output(path: Where, overwrite: bool, storage_options: Options = None) -> Destination:
    return Destination(path, _ARRAYS, overwrite, storage_options)


def write(arrays: list[Labelled], draft: Draft, progress: bool = False) -> None:
    """Write the arrays with their coordinates. On a cluster, each worker writes its own blocks."""
    if draft.as_netcdf and any(array.values.dtype.kind == "c" for array in arrays):
        raise ValueError("The values are complex, and netCDF has no such type; give an output name that ends in .zarr.")
    if active_client() and not draft.is_shared_with_workers():
        raise OSError(
            "Some workers cannot see the place where the output is to be written, so nothing was saved. "
            "Choose an output on storage that this machine shares with the workers."
        )
    taken = {array.name for array in arrays}

    def free(*names: str) -> tuple[str, ...]:
        return tuple(f"source_{name}" if name in taken else name for name in names)

    contents: dict[str, Chunked] = {}
    for array in arrays:
        for name, coord in zip(free(*array.coords), array.coords.values(), strict=True):
            contents[name] = Chunked.in_bands(with_dims(coord, free(*coord.dims)))
    for array in arrays:
        auxiliary = " ".join(free(*(name for name in array.coords if name not in array.dims)))  # as CF asks
        attrs: dict[str, Any] = array.attrs | ({"coordinates": auxiliary} if auxiliary else {})
        values = da.asarray(array.values)
        contents[array.name] = Chunked(free(*array.dims), values, attrs, values.chunksize, nan_is_missing=True)
    draft.publish(contents, {MARK: json.dumps(list(contents))}, progress)

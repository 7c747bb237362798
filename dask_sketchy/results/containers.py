"""The choice between Zarr and netCDF, for results and for the arrays that are computed from them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_sketchy.errors import warn
from dask_sketchy.results import in_netcdf, in_zarr, lazy
from dask_sketchy.results.chunked import Chunked
from dask_sketchy.results.folders import LocalFolder
from dask_sketchy.results.saved import Saved
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.urls import Url
from dask_sketchy.text import printable

LITTER = {".DS_Store", "Thumbs.db"}  # what a file browser leaves in any folder that it shows
OTHER_FORMATS = {".csv", ".h5", ".h5ad", ".hdf", ".hdf5", ".hdr", ".img", ".mat", ".npy", ".npz", ".tif", ".tiff"}


def names_netcdf(name: str) -> bool:
    return Path(name).suffix.lower() in (".nc", ".nc4")


def warn_if_misnamed(name: str) -> None:
    """This cannot be an error, because earlier releases wrote Zarr under any name."""
    if (suffix := Path(name).suffix.lower()) in OTHER_FORMATS:
        warn(
            f"{printable(name)} will be a Zarr store, and not a {suffix} file. Give a name that ends in .zarr, or in "
            ".nc for netCDF, which HDF5 readers can open too."
        )


def write_zarr(path: Path, arrays: Mapping[str, Chunked], attrs: dict[str, Any], progress: bool) -> None:
    path.mkdir()
    for key, data in in_zarr.write(folder := LocalFolder(path), arrays, attrs, progress).items():
        folder.write(key, data)


def write_netcdf(path: Path, arrays: Mapping[str, Chunked], attrs: dict[str, Any], progress: bool) -> None:
    """Only one process can write a netCDF file, so the chunks of Dask arrays first gather in a Zarr group beside it."""
    numeric = {name: a for name, a in arrays.items() if lazy.is_lazy(a.values) and a.values.dtype.kind in "biufc"}
    staged = {}
    if numeric:
        write_zarr(blocks := path.with_suffix(".blocks"), numeric, {}, progress)
        staged = {name: in_zarr.Group(LocalPath.of(blocks), {}).array(name).read for name in numeric}
    held = {name: a if name in staged else replace(a, values=lazy.computed(a.values)) for name, a in arrays.items()}
    in_netcdf.write(path, held, attrs, staged)


def opened(where: Path | Url) -> Saved | None:
    """The name does not tell the container: earlier releases wrote Zarr under any name."""
    if isinstance(where, Url):
        return in_zarr.opened(where)
    return in_zarr.opened(LocalPath.of(where)) if where.is_dir() else in_netcdf.opened(where)


def members(path: Path) -> set[str]:
    """The name of everything in a local container, whoever put it there."""
    if path.is_dir():
        return {entry.name for entry in path.iterdir()} - {in_zarr.METADATA, *LITTER}
    file = in_netcdf.opened(path)
    return file.members if file else set()

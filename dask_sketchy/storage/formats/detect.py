"""Telling a format by its content."""

from pathlib import Path

from dask_sketchy.storage.formats.catalog import Catalog
from dask_sketchy.storage.formats.hdf5 import Hdf5Catalog
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.npy import NpyCatalog
from dask_sketchy.storage.formats.zarr import ZarrCatalog


def open_catalog(location: LocalPath) -> Catalog:
    if not Path(location.path).exists():
        raise FileNotFoundError(f"{location.name} does not exist; check the path.")
    if Path(location.path).is_dir():
        return ZarrCatalog(location)
    return (NpyCatalog if location.read(span=(0, 6)) == b"\x93NUMPY" else Hdf5Catalog)(location)

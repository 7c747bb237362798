"""Telling a format by its content. Each format's libraries are imported only when it is met."""

import shlex
import zipfile
from pathlib import Path, PurePosixPath

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.catalog import Catalog
from dask_sketchy.storage.formats.envi import EnviCatalog, header_beside, is_envi_header
from dask_sketchy.storage.formats.location import LocalPath, Location
from dask_sketchy.storage.formats.media import media_kind
from dask_sketchy.storage.formats.netcdf3 import Netcdf3Catalog
from dask_sketchy.storage.formats.npy import NpyCatalog
from dask_sketchy.storage.formats.sparse import npz, tenx
from dask_sketchy.storage.formats.sparse.matrix_market import MatrixMarketCatalog, is_matrix_market
from dask_sketchy.storage.formats.zipped import ZipFolder
from dask_sketchy.text import printable

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
FORMATS = (
    "Zarr, HDF5, netCDF, MATLAB (v5 and later), ENVI (with its .hdr beside it), Matrix Market, .npy and SciPy's .npz"
)

# The first bytes of files that cannot be read, and what to tell the user about each.
REFUSED = {
    b"\x80": "looks like a pickle, which could run any code and is never loaded; save the array as .npy",
    b"\x1f\x8b": "is compressed with gzip as a whole, so no part can be read alone; gunzip it first",
    b"\x0e\x03\x13\x01": "is HDF4, which is not read; convert it with h4toh5",
    b"GRIB": "is GRIB, which is not read; open it with xarray and cfgrib, and pass the DataArray",
    b"version https://git-lfs": "is a Git LFS pointer, not the data; run `git lfs pull`",
    b"<!doctype html": "is a web page, not the data; look for the link to the file itself",
    b"<html": "is a web page, not the data; look for the link to the file itself",
}


def open_catalog(location: Location) -> Catalog:
    if catalog := _catalog(location):
        return catalog
    raise _why_unreadable(location)


def media_of(location: Location) -> str | None:
    """Which kind of video or images this is, unless it is an array: a store may have a thumbnail in it."""
    kind = media_kind(location)
    return kind if kind and _catalog(location) is None else None


def _catalog(location: Location) -> Catalog | None:
    if not location.is_file():
        return _folder_catalog(location)
    # Asked about a folder, a web server may send a page.
    return _file_catalog(location) or (None if location.listable else _folder_catalog(location))


def _folder_catalog(location: Location) -> Catalog | None:
    return _zarr_catalog(location) or tenx.folder_catalog(location)


def _file_catalog(location: Location) -> Catalog | None:
    head = _head(location)
    if head.startswith(b"\x93NUMPY"):
        return NpyCatalog(location)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return Netcdf3Catalog(location)
    if head.startswith(b"PK\x03\x04"):
        return _zip_catalog(location)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI"):
        from dask_sketchy.storage.formats.matlab import Mat5Catalog, Mat73Catalog

        return (Mat5Catalog if 1 in head[124:126] else Mat73Catalog)(location)
    if is_envi_header(head):
        return EnviCatalog(location)
    if head.startswith(HDF5_SIGNATURE) or _has_user_block(location):
        from dask_sketchy.storage.formats.hdf5 import Hdf5Catalog

        return Hdf5Catalog(location)
    if is_matrix_market(location):
        return MatrixMarketCatalog(location)
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return None
    header = None if media_kind(location) else header_beside(location)
    return EnviCatalog(header, location) if header else None


def _has_user_block(location: Location) -> bool:
    starts = (2**power for power in range(9, location.size().bit_length()))
    return any(location.read(span=(start, start + 8)) == HDF5_SIGNATURE for start in starts)


def _zarr_catalog(location: Location) -> Catalog | None:
    if not any(location.probe(filename) is not None for filename in ZARR_METADATA):
        return None
    from dask_sketchy.storage.formats.zarr import ZarrCatalog

    return ZarrCatalog(location)


def _zip_catalog(location: Location) -> Catalog:
    shown = printable(location.name)
    try:
        folder = ZipFolder(location)
        catalog = npz.NpzCatalog(location) if folder.members.keys() >= npz.MEMBERS else _zarr_catalog(folder)
    except DataError:
        raise
    except (zipfile.BadZipFile, EOFError, NotImplementedError, ValueError) as error:
        raise DataError(
            f"Cannot read the zip file {shown}: {printable(error)}. It may be truncated; restore it."
        ) from None
    if catalog is None:
        raise DataError(
            f"{shown} is a zip file that holds no Zarr store and no sparse matrix; unzip it. NumPy's .npz "
            "files unzip to .npy files, which are read."
        )
    return catalog


def _head(location: Location) -> bytes:
    return bytes(location.read(span=(0, 512)) or b"")


def _why_unreadable(location: Location) -> Exception:
    shown = printable(location.name)
    if kind := media_kind(location):
        output = f"{PurePosixPath(location.filename).stem.lstrip('-') or 'converted'}.zarr"
        return ValueError(conversion_advice(f"{shown} is {kind}", [location.name], output))
    if isinstance(location, LocalPath) and Path(location.path).is_dir():
        pattern = printable(shlex.quote(str(Path(location.path, "*.nc"))))
        return DataError(
            f"{shown} is a folder, but not a Zarr store: it has no {', '.join(ZARR_METADATA)}. "
            f"To join the files in it, give a pattern such as {pattern}."
        )
    if not location.is_file():
        absent = FileNotFoundError(f"{shown} does not exist, as a file or as a Zarr store; check the path.")
        return location.refusal or absent
    if location.filename in ZARR_METADATA:
        return DataError(f"{shown} is the metadata of a Zarr store; give the folder that holds it.")
    if not (head := _head(location).lower()):
        return DataError(f"{shown} is an empty file; restore it or write it again.")
    reasons = (reason for start, reason in REFUSED.items() if head.lstrip().startswith(start.lower()))
    return DataError(f"{shown} {next(reasons, f'is in none of the formats that are read: {FORMATS}')}.")


def conversion_advice(what: str, paths: list[str], output: str) -> str:
    command = shlex.join(["dask-sketchy", "convert", *paths, output])
    return f"{what}, which cannot be read in tiles. Convert it first:\n  {printable(command)}"

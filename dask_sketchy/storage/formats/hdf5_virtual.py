"""The files behind a virtual HDF5 dataset. Where one is absent, HDF5 silently gives the fill value."""

import os
from dataclasses import dataclass
from pathlib import Path

import h5py

from dask_sketchy.storage.formats.hdf5_file import open_hdf5
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.text import printable


@dataclass(frozen=True)
class Member:
    """One source of a virtual dataset."""

    filename: str
    key: str
    location: LocalPath | None
    """None if the file or its dataset is absent."""
    chunks: tuple[int, ...] | None = None


def members_of(dataset: h5py.Dataset, path: str, most: int | None = None) -> list[Member]:
    """The sources of a virtual dataset in the file at `path`. Patterns are left out, as they match only what exists."""
    properties = dataset.id.get_create_plist()
    count = properties.get_virtual_count()
    named = ((properties.get_virtual_filename(i), properties.get_virtual_dsetname(i)) for i in range(count)[:most])
    return [_member(*pair, Path(path)) for pair in dict.fromkeys(named) if "%b" not in "".join(pair)]


def absent_note(name: str, members: list[Member], fill: object) -> list[str]:
    absent = [member for member in members if member.location is None]
    if not absent:
        return []
    return [
        printable(
            f"{len(absent):,} of the {len(members):,} sources of the virtual dataset {name} are absent (the first "
            f"is {absent[0].filename}:{absent[0].key}), and read as the fill value ({fill}); restore them."
        )
    ]


def _member(filename: str, key: str, holder: Path) -> Member:
    """Look for a source's file in the places where HDF5 looks, and in the same order."""
    given = holder if filename == "." else Path(filename.replace("%%", "%"))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent)).split(os.pathsep)
    relative = given.name if given.is_absolute() else given
    places = [Path(folder, relative) for folder in (*filter(None, prefixes), str(holder.parent), ".")]
    found = next((place for place in [given] * given.is_absolute() + places if place.is_file()), None)
    if found is not None:
        with open_hdf5(LocalPath.of(found)) as file:
            if isinstance(source := file.get(key), h5py.Dataset):
                return Member(filename, key, LocalPath.of(found), source.chunks)
    return Member(filename, key, None)

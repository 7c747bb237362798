"""Opening HDF5 files, and reading their attributes and filters."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from dask_sketchy.errors import DataError, require
from dask_sketchy.storage.formats.cf import text
from dask_sketchy.storage.formats.location import LocalPath, Location
from dask_sketchy.text import printable

UNUSABLE = (LookupError, OSError, RuntimeError, TypeError, ValueError)
"""What h5py raises for an object, a link or an attribute that it cannot make sense of."""
MOST_SOFT_LINKS = 16
"""HDF5 follows at most this many links in one path."""


@contextmanager
def open_hdf5(location: Location, *, ours: bool = False) -> Iterator[h5py.File]:
    """The file, read-only. With `ours`, the caller has it open for writing, so a lock on it is expected."""
    with ExitStack() as stack:
        if isinstance(location, LocalPath):
            yield stack.enter_context(_open_path(location.path, ours))
        else:
            yield stack.enter_context(h5py.File(stack.enter_context(location.stream()), "r"))


def _open_path(path: str, ours: bool) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "already open for write" in str(error):
            raise DataError(
                f"{printable(path)} is marked as open for writing. If no program is writing it, one left it "
                "so; clear the mark with `h5clear -s` from the HDF5 tools."
            ) from None
        if error.errno == errno.EAGAIN and not ours:
            raise DataError(
                f"{printable(path)} is locked by a program that has it open for writing; close it there first."
            ) from None
        if "lock" not in str(error).replace("block", ""):
            raise
    return h5py.File(path, "r", locking=False)  # network file systems may have no locks


def attributes_of(node: h5py.HLObject) -> dict[str, Any]:
    """The attributes that are numbers, text or lists of text."""
    found: dict[str, Any] = {}
    for name in node.attrs:
        with suppress(*UNUSABLE):  # a type that NumPy lacks
            value = np.asarray(node.attrs[name])
            if value.dtype.kind in "iuf":
                found[name] = value
            elif value.size and all(isinstance(item, str | bytes) for item in value.flat):
                found[name] = text(value.item()) if value.size == 1 else list(map(text, value.ravel().tolist()))
    return found


def linked_file(group: h5py.Group, path: str | bytes) -> str | None:
    """The first other file that a link along this path names, found without opening that file."""
    parts, hops = (path if isinstance(path, bytes) else path.encode()).split(b"/"), 0
    while parts and hops <= MOST_SOFT_LINKS:
        if (part := parts.pop(0)) in (b"", b"."):
            continue
        if (kind := link_kind(group, part)) == h5py.h5l.TYPE_EXTERNAL:
            return text(group.id.links.get_val(part)[0])
        if kind == h5py.h5l.TYPE_SOFT:
            target = group.id.links.get_val(part)
            group, hops = group["/"] if target.startswith(b"/") else group, hops + 1
            parts[:0] = target.split(b"/")
        elif kind is None or not parts or not isinstance(group := group[part], h5py.Group):
            break
    return None


def link_kind(group: h5py.Group, name: str | bytes) -> int | None:
    """How a group holds a member, if it does. h5py's own way to ask fails on a name that is not UTF-8."""
    links, spelled = group.id.links, name if isinstance(name, bytes) else name.encode()
    return links.get_info(spelled).type if links.exists(spelled) else None


def fill_of(dataset: h5py.Dataset) -> Any:
    """What unwritten entries read as."""
    undefined = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_UNDEFINED
    return 0 if undefined else dataset.fillvalue


def filters_of(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]


def load_filters(name: str, dataset: h5py.Dataset) -> None:
    """Register the filters that a dataset needs. Without them, HDF5 fails with an error about a missing folder."""
    if dataset.is_virtual:
        with suppress(ImportError):
            import_module("hdf5plugin")
    for number in filters_of(dataset):
        if not h5py.h5z.filter_avail(number):
            require("hdf5plugin", "formats", f"HDF5 filter {number} of {printable(name)}")
        if not h5py.h5z.filter_avail(number):
            raise DataError(
                f"{printable(name)} needs HDF5 filter {number}, which neither h5py nor hdf5plugin has; "
                "set HDF5_PLUGIN_PATH to a folder that holds it."
            )

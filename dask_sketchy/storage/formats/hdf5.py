"""HDF5 files: plain ones, netCDF 4, AnnData's .h5ad and 10x's counts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.catalog import Catalog, Entry, is_anndata, sparse_shape
from dask_sketchy.storage.formats.hdf5_file import UNUSABLE, attributes_of, fill_of, link_kind, linked_file, open_hdf5
from dask_sketchy.storage.formats.hdf5_source import decoded_type, hdf5_source
from dask_sketchy.storage.formats.location import LocalPath, Location, join
from dask_sketchy.storage.formats.sparse import anndata, tenx
from dask_sketchy.storage.source import Source
from dask_sketchy.text import printable

RENAMED = "_nc4_non_coord_"
"""netCDF's prefix for a variable that has a dimension's name but is not its coordinate."""


class Hdf5Catalog(Catalog):
    format = "HDF5"

    def scan(self) -> Iterator[Entry]:
        with open_hdf5(self.location) as file:
            found = list(self._walk(file, "", {file["/"].id}))
        auxiliary = cf.auxiliary_names({entry.name: attributes for entry, attributes in found})
        for entry, _ in found:
            yield replace(entry, name=entry.name.replace(RENAMED, ""), auxiliary=entry.name in auxiliary)

    def entry(self, path: str, node: h5py.HLObject, attributes: dict[str, Any]) -> Entry:
        if isinstance(node, h5py.Group):
            return Entry(path, self.sparse_shape(node) or (), "sparse")
        try:
            dtype = decoded_type(node.dtype)
        except (TypeError, ValueError):
            return Entry(path, node.shape or (), "unreadable", False)
        named = "string" if h5py.check_string_dtype(dtype) else "compound" if dtype.names else dtype.name
        return Entry(path, node.shape or (), named, dtype.kind in "biufc")

    def default(self) -> str:
        with open_hdf5(self.location) as file:
            if "X" in list(file) and is_anndata(attributes_of(file), file):
                return "X"
        return super().default()

    def find(self, name: str) -> Source | None:
        with open_hdf5(self.location) as file:
            group, _, last = name.rpartition("/")
            key = name or "/" if self._usable(file, renamed := join(group, RENAMED + last)) is None else renamed
            node = self._follow(file, key, name)
            if isinstance(node, h5py.Group) and self.sparse_shape(node) is not None:
                return self.read_sparse(name, attributes_of(node))
            if not isinstance(node, h5py.Dataset) or _is_bare_dimension(attributes := attributes_of(node)):
                return None
            if self.entry(name, node, attributes).dtype == "unreadable":
                raise TypeError(
                    f"{printable(self.label(name))} has a type that NumPy cannot hold; choose another array."
                )
            location, key = self._home(file, key, node)
            return anndata.named(self, name, self.read_as(location, name, key, node, attributes))

    def stored(self, path: str) -> Source | None:
        with open_hdf5(self.location) as file:
            if not isinstance(node := self._follow(file, path, path), h5py.Dataset):
                return None
            location, key = self._home(file, path, node)
            return hdf5_source(location, self.label(path), key, node)

    def attributes_at(self, path: str) -> dict[str, Any] | None:
        with open_hdf5(self.location) as file:
            return self._attributes_at(file, path)

    def read_sparse(self, name: str, attributes: dict[str, Any]) -> Source:
        if sparse_shape(attributes) is None:
            return tenx.tenx_group(self, name)
        return anndata.sparse_group(self, name, attributes)

    def read_as(
        self, location: Location, name: str, key: str, dataset: h5py.Dataset, attributes: dict[str, Any]
    ) -> Source:
        scales = _dimension_scales(dataset, attributes)
        netcdf = "_NCProperties" in dataset.file.attrs or any("_Netcdf4Dimid" in s.attrs for s in scales)
        # Older netCDF files lack those marks, but still have netCDF's fill value.
        netcdf |= dataset.dtype.str[1:] in cf.DEFAULT_FILLS and bool(scales) and _has_default_fill(dataset)
        shape = tuple(map(_dimension_length, scales, dataset.shape)) if netcdf and scales else None
        stored = hdf5_source(location, self.label(name), key, dataset, shape)
        stored.dims = dimension_names(dataset)
        variable = cf.Variable(stored, attributes, partial(self._neighbour, name), netcdf=netcdf)
        return variable.noting_scaling(key.strip("/"), attributes, partial(self._attributes_at, dataset.file))

    def sparse_shape(self, group: h5py.Group) -> tuple[int, ...] | None:
        shape = sparse_shape(attributes_of(group))
        if shape is None and all(link_kind(group, member) == h5py.h5l.TYPE_HARD for member in tenx.MEMBERS):
            stored = group["shape"]
            usable = isinstance(stored, h5py.Dataset) and not (stored.external or stored.is_virtual)
            return tuple(map(int, stored[:][::-1])) if usable and stored.shape == (2,) else ()
        return shape

    def _home(self, file: h5py.File, key: str, dataset: h5py.Dataset) -> tuple[Location, str]:
        """The file that holds a dataset, and its path there. An external link may have led to it."""
        return (
            (self.location, key) if dataset.file == file else (LocalPath.of(dataset.file.filename), _own_key(dataset))
        )

    def _follow(self, file: h5py.File, key: str, name: str) -> h5py.HLObject | None:
        try:
            return self._member(file, key)
        except _Unfollowed as error:
            raise DataError(printable(f"Cannot read {self.label(name)}: {error}; name that file itself.")) from None
        except RuntimeError as error:  # soft links that go round in a circle
            raise DataError(printable(f"Cannot read {self.label(name)}: {error}. Choose another array.")) from None

    def _member(self, group: h5py.Group, path: str | bytes) -> h5py.HLObject | None:
        """Every look-up goes through here: over a URL, HDF5 would look for a link's target in the wrong place."""
        other = linked_file(group, path)
        node = group.get(path) if other is None or isinstance(self.location, LocalPath) else None
        if other is not None and node is None:
            raise _Unfollowed(f"it links to {other}, which cannot be opened")
        return node

    def _usable(self, file: h5py.File, path: str) -> h5py.HLObject | None:
        with suppress(*UNUSABLE):
            return self._member(file, path)
        return None

    def _attributes_at(self, file: h5py.File, path: str) -> dict[str, Any] | None:
        return None if (node := self._usable(file, path)) is None else attributes_of(node)

    def _neighbour(self, path: str, name: str) -> Source | None:
        return next(filter(None, map(self.find, cf.scopes(path, name))), None)

    def _walk(self, group: h5py.Group, path: str, seen: set[Any]) -> Iterator[tuple[Entry, dict[str, Any]]]:
        """Datasets and sparse matrices, with their attributes, each once however many links lead to it."""
        for name in group:
            if name in ("#refs#", "#subsystem#"):
                continue
            below = join(path, cf.text(name))
            try:
                hard = link_kind(group, name) == h5py.h5l.TYPE_HARD  # then a failure to open it is damage
                node = group[name] if hard else self._member(group, name)
                if not isinstance(node, h5py.Dataset | h5py.Group) or node.id in seen:
                    continue
                seen.add(node.id)
                if isinstance(node, h5py.Group) and self.sparse_shape(node) is None:
                    yield from self._walk(node, below, seen)
                elif isinstance(node, h5py.Dataset) and node.is_virtual and not node.size:
                    yield Entry.unreadable(below, "it takes its shape from other files, which cannot be opened"), {}
                elif not _is_bare_dimension(attributes := attributes_of(node)):
                    yield self.entry(below, node, attributes), attributes
            except UNUSABLE as error:
                yield Entry.unreadable(below, error), {}


class _Unfollowed(OSError):
    """A link to another file that is absent, or that is not followed because this file is at a URL."""


def dimension_names(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    scales = _dimension_scales(dataset, attributes_of(dataset))
    names = [scale.name.rpartition("/")[2] for scale in scales]
    if not names:
        with suppress(*UNUSABLE):
            names = [cf.text(label) for label in np.ravel(dataset.attrs.get("DIMENSION_LABELS", ())).tolist()]
    return tuple(names) if all(names) and len(set(names)) == len(names) == dataset.ndim else None


def _dimension_scales(dataset: h5py.Dataset, attributes: dict[str, Any]) -> list[h5py.Dataset]:
    """Find the dimension scale of every axis, or of none. A coordinate variable is its own scale."""
    if str(attributes.get("CLASS")) == "DIMENSION_SCALE":
        return [dataset] if dataset.ndim == 1 else []
    try:
        references = dataset.attrs.get("DIMENSION_LIST", ())
        scales = [_referred(dataset, axis[0]) for axis in references if len(axis)]
    except UNUSABLE:
        return []
    usable = [scale for scale in scales if scale is not None and scale.name and scale.ndim]
    return usable if len(usable) == len(scales) == dataset.ndim else []


def _referred(holder: h5py.Dataset, reference: object) -> h5py.Dataset | None:
    """A reference may dangle, if a dataset has been copied or deleted."""
    with suppress(*UNUSABLE):
        if isinstance(reference, h5py.Reference) and isinstance(found := holder.file[reference], h5py.Dataset):
            return found
    return None


def _dimension_length(scale: h5py.Dataset, stored: int) -> int:
    """An unlimited dimension is as long as its longest variable, though each is stored only as far as written."""
    if scale.maxshape[0] is not None:
        return stored
    users = [(_referred(scale, reference), axis) for reference, axis in scale.attrs.get("REFERENCE_LIST", ())]
    own = 0 if _is_bare_dimension(attributes_of(scale)) else scale.shape[0]
    return max(stored, own, *(user.shape[axis] for user, axis in users if user is not None and axis < user.ndim))


def _has_default_fill(dataset: h5py.Dataset) -> bool:
    return bool(fill_of(dataset) == cf.DEFAULT_FILLS[dataset.dtype.str[1:]])


def _is_bare_dimension(attributes: dict[str, Any]) -> bool:
    return str(attributes.get("NAME")).startswith("This is a netCDF dimension but not a netCDF variable")


def _own_key(dataset: h5py.Dataset) -> str:
    """A dataset's path in its own file; its `name` may be that of the link that led to it."""
    return dataset.file[dataset.ref].name

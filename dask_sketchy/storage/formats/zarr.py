"""Zarr stores: plain groups and arrays, xarray's, AnnData's and OME-Zarr."""

import base64
import json
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.catalog import Catalog, Entry, is_anndata, sparse_shape
from dask_sketchy.storage.formats.location import Forbidden, LocalPath, join, natural_key
from dask_sketchy.storage.formats.sparse import anndata
from dask_sketchy.storage.formats.zarr_chunks import Metadata
from dask_sketchy.storage.formats.zarr_source import ZarrSource
from dask_sketchy.storage.source import Source

MAX_METADATA_BYTES = 2**28


class _BadMetadata(ValueError):
    """The metadata of one array or group cannot be used."""


@dataclass(frozen=True)
class Node:
    """An array or a group."""

    metadata: Metadata
    attributes: dict[str, Any]
    problem: str | None = None

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    @property
    def multiscale(self) -> dict[str, Any] | None:
        """OME-Zarr's description of an image, whose first dataset has the full resolution."""
        with suppress(LookupError, TypeError):  # other programs use these names in their own ways
            image = self.attributes.get("ome", self.attributes)["multiscales"][0]
            if {type(level["path"]) for level in image["datasets"]} == {str}:
                return image
        return None


class ZarrCatalog(Catalog):
    format = "Zarr"

    def scan(self) -> Iterator[Entry]:
        nodes = dict(self._walk(""))
        auxiliary = cf.auxiliary_names({path: node.attributes for path, node in nodes.items()})
        for path, node in nodes.items():
            if image := node.multiscale:
                auxiliary.update(join(path, level["path"]) for level in image["datasets"][1:])
        for path, node in nodes.items():
            if node.problem:
                yield Entry.unreadable(path, node.problem)
            elif node.is_array:
                dtype, numeric = _type_name(node.metadata)
                yield Entry(path, tuple(node.metadata["shape"]), dtype, numeric, path in auxiliary)
            elif (shape := sparse_shape(node.attributes)) is not None:
                yield Entry(path, shape, "sparse")

    def default(self) -> str:
        root = self._described("") or Node({}, {})
        if root.is_array:
            return ""
        if image := root.multiscale:
            return image["datasets"][0]["path"]
        if is_anndata(root.attributes, self.location.folders()) and self._node("X"):
            return "X"
        return super().default()

    def find(self, name: str) -> Source | None:
        if (node := self._node(name)) is None:
            return None
        if image := None if node.is_array else node.multiscale:
            return self.find(join(name, image["datasets"][0]["path"]))
        if not node.is_array:
            return None if sparse_shape(node.attributes) is None else anndata.sparse_group(self, name, node.attributes)
        stored = ZarrSource(self.location, self.label(name), name, node.metadata)
        image = (self._parent(name) or Node({}, {})).multiscale
        stored.dims = dimension_names(node, image)
        variable = cf.Variable(stored, _cf_attributes(node, stored, bool(image)), partial(self._neighbour, name))
        return anndata.named(self, name, variable.noting_scaling(name, node.attributes, self.attributes_at))

    def stored(self, path: str) -> Source | None:
        if (node := self._node(path)) is None or not node.is_array:
            return None
        return ZarrSource(self.location, self.label(path), path, node.metadata)

    def attributes_at(self, path: str) -> dict[str, Any] | None:
        return node.attributes if (node := self._described(path)) else None

    def _neighbour(self, path: str, name: str) -> Source | None:
        if not path:
            return self._outer().find(name) if isinstance(self.location, LocalPath) else None
        return next(filter(None, map(self.find, cf.scopes(path, name))), None)

    def _parent(self, path: str) -> Node | None:
        if not path:
            return self._outer()._described("") if isinstance(self.location, LocalPath) else None
        return self._described(path.rpartition("/")[0])

    def _outer(self) -> "ZarrCatalog":
        """The group that this store may be an array of."""
        return ZarrCatalog(self.location.beside(""))

    def _walk(self, path: str) -> Iterator[tuple[str, Node]]:
        if (node := self._described(path)) is None:
            return
        yield path, node
        if not node.is_array and sparse_shape(node.attributes) is None:
            for member in sorted(self._members(path, node), key=natural_key):
                yield from self._walk(join(path, member))

    def _members(self, path: str, group: Node) -> set[str]:
        """Consolidated metadata goes stale, so it only supplies names where there is no listing."""
        try:
            members = set(self.location.folders(path))
        except PermissionError:
            if not group.problem:
                raise
            return set()
        if not self.location.listable or not members:
            root = group if not path else self._described("") or group
            listing = root.metadata.get("consolidated_metadata") or self._consolidated()
            paths = [join(path, level["path"]) for level in (group.multiscale or {}).get("datasets", ())]
            prefix = path and f"{path}/"
            below = (p.removeprefix(prefix) for p in (*listing.get("metadata", ()), *paths) if p.startswith(prefix))
            members.update(p.partition("/")[0] for p in below if p and not p.startswith("."))
        return members

    def _consolidated(self) -> dict[str, Any]:
        with suppress(_BadMetadata):
            return self._json(".zmetadata") or {}
        return {}

    def _described(self, path: str) -> Node | None:
        """Like `_node`, but a fault in one node is noted, so that it does not stop us from reading another."""
        try:
            return self._node(path)
        except (_BadMetadata, PermissionError, Forbidden) as error:
            return Node({}, {}, str(error).rstrip("."))

    def _node(self, path: str) -> Node | None:
        for filename in ("zarr.json", ".zarray", ".zgroup"):
            if (metadata := self._json(key := join(path, filename))) is not None:
                attributes = (
                    metadata.get("attributes") if filename == "zarr.json" else self._json(join(path, ".zattrs"))
                )
                shape = metadata.get("shape", [])
                if not isinstance(shape, list) or not isinstance(attributes or {}, dict):
                    raise _BadMetadata(f"{key} is not valid metadata")
                return Node(metadata, attributes or {})
        return None

    def _json(self, key: str) -> dict[str, Any] | None:
        if ".." in key.split("/"):
            return None
        data = self.location.probe(key, (0, MAX_METADATA_BYTES) if self.location.concurrency == 1 else (0, None))
        try:
            return None if data is None else dict(json.loads(bytes(data).decode("utf-8-sig", "replace")))
        except (TypeError, ValueError) as error:
            raise _BadMetadata(f"{key} is not valid metadata ({error})") from None


def dimension_names(array: Node, image: dict[str, Any] | None = None) -> tuple[str, ...] | None:
    with suppress(LookupError, TypeError):  # Anything but a list of strings is ignored.
        names = array.metadata.get("dimension_names") or array.attributes.get("_ARRAY_DIMENSIONS")
        names = names or [axis["name"] if isinstance(axis, dict) else axis for axis in (image or {}).get("axes", ())]
        if len(set(names)) == len(names) == len(array.metadata["shape"]) and set(map(type, names)) <= {str}:
            return tuple(names)
    return None


def _cf_attributes(array: Node, stored: ZarrSource, is_image: bool) -> dict[str, Any]:
    """xarray keeps `_FillValue` as the fill value in version 2, and in base64 for floats in version 3."""
    attributes = dict(array.attributes)
    if array.metadata["zarr_format"] == 2 and "_ARRAY_DIMENSIONS" in attributes and not is_image:
        if array.metadata.get("fill_value") is not None:
            attributes.setdefault("_FillValue", stored.fill)
    elif isinstance(fill := attributes.get("_FillValue"), str) and len(fill) == 12 and fill.endswith("="):
        with suppress(ValueError, struct.error):  # free text, which `cf` reports
            (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    return attributes


def _type_name(metadata: Metadata) -> tuple[str, bool]:
    """What to call an array's type, and whether it is numeric."""
    spelled = metadata.get("data_type", metadata.get("dtype"))
    if not isinstance(spelled, str):
        return str(spelled.get("name")) if isinstance(spelled, dict) else "structured", False
    try:
        return np.dtype(spelled).name, np.dtype(spelled).kind in "biufc"
    except (SyntaxError, TypeError, ValueError):
        return spelled, False

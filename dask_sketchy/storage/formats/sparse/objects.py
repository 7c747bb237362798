"""AnnData objects, in memory or backed, and sparse groups that are handed in as h5py or Zarr objects."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.catalog import sparse_shape
from dask_sketchy.storage.formats.sparse import names
from dask_sketchy.storage.formats.sparse.anndata import layout_of
from dask_sketchy.storage.formats.sparse.stored import PARTS, HeldSparse, StoredSparse
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.source import Source
from dask_sketchy.text import printable

Opener = Callable[[Any], Source]
"""Gives the source for an array object."""


def group_source(group: Any, open_array: Opener) -> Source | None:
    """The matrix that a group holds, if AnnData marks it as sparse."""
    if (shape := sparse_shape(group.attrs)) is None:
        return None
    parts = [open_array(group[part]) if part in group else None for part in PARTS]
    held = any(isinstance(part, MemorySource) for part in parts)
    name = "the sparse group" if held or parts[0] is None else parts[0].name.removesuffix("data").rstrip("/:")
    return (HeldSparse if held else StoredSparse)(name, layout_of(name, group.attrs), shape, parts)


def anndata_source(adata: Any, dataset: str | None, open_array: Opener) -> Source:
    """`dataset` is a path as in an .h5ad file."""
    path, layers = (dataset or "X").strip("/"), {f"layers/{name}": name for name in adata.layers if name is not None}
    owner = adata.raw if path in ("raw/X", "raw.X") else adata if path == "X" or path in layers else None
    array = None if owner is None else owner.layers[layers[path]] if path in layers else owner.X
    if owner is None or array is None:
        known = [*(["X"] if adata.X is not None else []), *layers, *(["raw/X"] if adata.raw is not None else [])]
        raise ValueError(
            printable(
                f"The AnnData object has no {path!r}. Choose one with dataset=: {', '.join(known) or 'it has none'}."
            )
        )
    source = open_array(array)
    if source.identity() is None:
        source.name = f"{path} of the AnnData object"
    return _FrameNames(source, adata.obs, owner.var).attach(source)


class _FrameNames(names.Names):
    def __init__(self, source: Source, *frames: Any) -> None:
        super().__init__(source.name, source.shape)
        self.frames = frames

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"frames": ()}  # they may be large, and would go to the workers with each pass

    def columns(self, axis: int) -> names.Columns:
        for frame in self.frames[axis : axis + 1]:
            yield None, partial(names.plain, np.asarray(frame.index.astype(str), object))
            yield from ((str(name), partial(_series, series)) for name, series in frame.items())


def _series(series: Any) -> np.ndarray | None:
    if series.dtype == "category":
        return names.categorical(np.asarray(series.cat.codes), np.asarray(series.cat.categories))
    missing, nullable = np.asarray(series.isna()), getattr(series.dtype, "numpy_dtype", None)
    if nullable is not None and nullable.kind in "biuf":
        return names.plain(series.to_numpy(nullable, na_value=0), missing)
    return names.plain(np.asarray(series), missing)

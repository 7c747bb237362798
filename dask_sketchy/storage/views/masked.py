"""A source with some rows and columns left out. They read as NaN or, if it is sparse, store nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.views import stripes
from dask_sketchy.storage.views.base import Viewed, digest_of, floating, own_copy
from dask_sketchy.storage.views.gather import Gatherer


@dataclass(frozen=True, eq=False)
class Masks:
    """Which lines are kept. Each mask has all the source's axes, with a length of 1 along those of the other side."""

    masks: tuple[np.ndarray, ...]

    def within(self, box: Box) -> list[np.ndarray]:
        return [
            mask[tuple(part if length > 1 else slice(None) for part, length in zip(box, mask.shape, strict=True))]
            for mask in self.masks
        ]

    def keep_any(self, box: Box) -> bool:
        return all(mask.any() for mask in self.within(box))

    def of_stripe(self, stripe: Any, box: Box) -> Any:
        for whole, mask in zip(self.masks, self.within(box), strict=True):
            stripe = stripes.only(stripe, int(whole.shape[1] > 1), mask.ravel())
        return stripe

    def kept(self, source: Source) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The `kept` of a sparse source, once these masks apply too."""
        kept = list(source.kept)
        for mask in self.masks:
            axis = int(mask.shape[1] > 1)
            kept[axis] = mask.ravel() if (before := kept[axis]) is None else mask.ravel() & before
        return kept[0], kept[1]


class Masked(Viewed):
    def __init__(self, inner: Source, rows: tuple[int, ...], masks: Masks) -> None:
        super().__init__(inner, rows)
        self.masks, self.dtype, self.fixed_rows = masks, floating(inner.dtype), rows
        if self.sparse:
            self.kept = masks.kept(inner)
        elif inner.chunks is not None and not inner.chunkwise:  # a box of several chunks would fetch them all
            self.chunkwise = any(_leaves_out_a_chunk(mask, Gatherer(inner).edges) for mask in masks.masks)

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        if self.sparse:
            if not self.masks.keep_any(box):
                return stripes.empty(self.sparse, box_shape(box), self.dtype)
            return stripes.as_type(self.masks.of_stripe(reads[0](box, None), box), self.dtype)
        if not self.masks.keep_any(box):
            return own_copy(np.broadcast_to(self.dtype.type(np.nan), box_shape(box)), out, self.dtype)
        values = own_copy(reads[0](box, out if self.dtype == self.inner.dtype else None), out, self.dtype)
        for mask in self.masks.within(box):
            if not mask.all():
                np.copyto(values, np.nan, where=~mask)
        return values

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        return [(0, box)] if self.masks.keep_any(box) else []

    def facts(self) -> tuple[Any, ...]:
        return "where", digest_of(*self.masks.masks)


def _leaves_out_a_chunk(mask: np.ndarray, edges: tuple[np.ndarray, ...]) -> bool:
    for axis, along in enumerate(edges):
        if mask.shape[axis] > 1:
            mask = np.logical_or.reduceat(mask, along[:-1], axis)
    return not mask.all()

"""Saving and loading results."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.results import containers, dataset
from dask_sketchy.results.drafts import Destination, Draft, Kind, Scratch
from dask_sketchy.results.folders import Options, Where, locate
from dask_sketchy.results.lazy import Shape, from_reader
from dask_sketchy.results.result import Result
from dask_sketchy.results.saved import SavedArray
from dask_sketchy.storage.formats.location import digest
from dask_sketchy.storage.formats.urls import Url
from dask_sketchy.storage.source import Box
from dask_sketchy.text import printable


def _arrays_of_result(attrs: dict[str, Any]) -> list[str]:
    if attrs.get("format") != dataset.FORMAT:
        raise ValueError("This is not a result.")
    return dataset.array_names(attrs)


_RESULT = Kind("a saved result with nothing added", _arrays_of_result)


def output(path: Where, overwrite: bool, storage_options: Options = None) -> Destination:
    return Destination(path, _RESULT, overwrite, storage_options)


@dataclass(frozen=True)
class ResultDraft:
    _draft: Draft

    @property
    def scratch(self) -> Scratch:
        return self._draft.scratch

    def save(self, result: Result) -> None:
        """Write the result and put it in place. Its Dask arrays may read from `scratch`."""
        self._draft.publish(*dataset.contents(result))


@contextmanager
def saving(
    out: Where, overwrite: bool, resume: str | None = None, storage_options: Options = None
) -> Iterator[ResultDraft]:
    """The draft of a result. An `out` that cannot be written is refused on entry.

    The scratch place is removed at the end. With `resume`, which identifies a run that has a checkpoint, it is kept
    until a result has been saved at `out`, and the next attempt with the same `resume` finds it.
    """
    with output(out, overwrite, storage_options).drafting(resume) as draft:
        yield ResultDraft(draft)


def save(result: Result, path: Where, overwrite: bool, storage_options: Options = None) -> None:
    with saving(path, overwrite, storage_options=storage_options) as draft:
        draft.save(result)


def load(
    path: str | os.PathLike[str], lazy: bool = False, *, storage_options: Mapping[str, Any] | None = None
) -> Result:
    """Open a result that `Result.save`, `svd(out=...)` or `dask-sketchy svd --out` wrote, at a path or a URL.

    With `lazy`, the arrays along the longer side of the matrix are Dask arrays, which read the saved result when they
    are computed. For a tall or square matrix those are `U` and `row_weights`. For a wide one they are `Vt`, `mean`,
    `scale`, `weights` and `clipped_mean`. `storage_options` are passed to fsspec for a URL.

    Raises `FileNotFoundError` if nothing is there, and `DataError` for anything but an undamaged result. A lazy array
    raises `DataError` when it is computed, if a chunk is lost or corrupt or if the result has been replaced.
    """
    place = locate(path, storage_options)
    shown = printable(place if isinstance(place, Path) else place.name)
    saved = containers.opened(place)
    if saved is None or saved.attrs.get("format") != dataset.FORMAT:
        if isinstance(place, Path):
            exists, damaged = place.exists(), "its zarr.json is damaged" if place.is_dir() else "it is damaged"
        elif containers.names_netcdf(place.filename) and place.is_file():
            raise ValueError("A result in netCDF cannot be loaded from a URL; download it first.")
        else:
            exists, damaged = place.read("zarr.json") is not None, "its zarr.json is damaged"
        if not exists:
            raise FileNotFoundError(f"There is no saved result at {shown}; check the path.")
        raise DataError(f"{shown} is not a saved result, or {damaged}; give what `save` or `--out` wrote.")
    if (version := saved.attrs.get("format_version")) not in range(1, dataset.FORMAT_VERSION + 1):
        raise DataError(
            f"{shown} has format version {version!r}, and this release reads versions 1 to "
            f"{dataset.FORMAT_VERSION}; upgrade dask-sketchy."
        )
    origin = _Origin(
        shown, dataset.identity(saved.attrs), os.fspath(place.absolute()) if isinstance(place, Path) else ""
    )
    with origin.reading(lambda: getattr(containers.opened(place), "attrs", None)):
        return Result(**dataset.fields(saved, origin.deferred if lazy else None))


def is_there(path: Where, storage_options: Options) -> Callable[[], bool]:
    """A function that tells whether the process that calls it sees the result that this process sees."""
    place = locate(path, storage_options)
    return partial(_has_identity, place.absolute() if isinstance(place, Path) else place, _identity_at(place))


def _has_identity(place: Path | Url, identity: str | None) -> bool:
    return _identity_at(place) == identity


def _identity_at(place: Path | Url) -> str | None:
    saved = containers.opened(place)
    return None if saved is None else dataset.identity(saved.attrs)


@dataclass(frozen=True)
class _Origin:
    """The saved result that was loaded."""

    shown: str
    identity: str
    path: str

    def deferred(self, name: str, array: SavedArray, chunks: Shape, side: slice | None) -> Any:
        key = f"load-{self.identity}{digest([self.shown, self.path, name])[:16]}"
        return from_reader(key, partial(self.read, array), array.shape, chunks, array.dtype, side)

    def read(self, array: SavedArray, box: Box) -> np.ndarray:
        with self.reading(array.current_attrs):
            return array.read(box)

    @contextmanager
    def reading(self, current_attrs: Callable[[], dict[str, Any] | None]) -> Iterator[None]:
        """What the block reads belongs to this result only if the result is still there afterwards."""
        try:
            yield
        except DataError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            self._check_unchanged(current_attrs())
            cause = printable(f"{error} is missing" if isinstance(error, KeyError) else error)
            raise DataError(f"The result at {self.shown} is damaged ({cause}); restore it or run again.") from error
        self._check_unchanged(current_attrs())

    def _check_unchanged(self, attrs: dict[str, Any] | None) -> None:
        if attrs is None:
            raise DataError(
                f"The result that was loaded from {self.shown} is no longer there, or a worker cannot see it. "
                "Restore it, or keep it on storage that every machine shares."
            )
        if dataset.identity(attrs) != self.identity:
            raise DataError(f"The result at {self.shown} has been replaced since it was loaded; load it again.")

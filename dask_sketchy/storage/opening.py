"""`open_matrix`: from whatever the user has to a `Matrix`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.detect import open_catalog
from dask_sketchy.storage.formats.objects import object_source
from dask_sketchy.storage.formats.paths import locate, open_files
from dask_sketchy.storage.matrix import Matrix, Rows
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.views import steps


def open_matrix(
    source: Any,
    dataset: str | Sequence[str] | None = None,
    rows: Rows = None,
    storage_options: dict[str, Any] | None = None,
    *,
    stack: bool = False,
    missing_value: float | None = None,
) -> Matrix:
    """See an array as a matrix, reading only its metadata and, to join files, their coordinates.

    `source` is a path or URL of a Zarr, HDF5, netCDF, MATLAB, ENVI or .npy file; a pattern or a list of them,
    to be joined along the first axis; or a NumPy, Dask, Zarr, h5py or xarray array.

    `dataset` names the array, where a file holds several. `rows` names the axes that form the rows, by
    number or by dimension name; the others, in order, form the columns. The default is the first axis or, in
    an N-D array, the first that is longer than 1. `storage_options` go to fsspec, for URLs.

    With `stack`, each file is one step of a new first axis, which forms the rows unless `rows` names others.
    Use it where each file holds one snapshot. Either way, files are aligned by dimension name and coordinate.

    With a list as `dataset`, those arrays stand side by side. They share the row axes, and a result gives each
    its own variables. Entries that equal `missing_value` are read as NaN.

    Raises `FileNotFoundError` for a missing file, `DataError` for one that cannot be read, and `ValueError`
    or `TypeError` for an array that is absent or is no matrix, or for files that do not fit together.
    """
    names = _names(dataset)
    if not isinstance(stack, bool | np.bool_):
        raise TypeError(f"stack takes True or False; got {stack!r}.")
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise ValueError("The source is an empty list; give at least one path.")
    if all(isinstance(path, str | os.PathLike) for path in paths):
        matrix = _Files(paths, storage_options, stack).matrix(names, 0 if stack and rows is None else rows)
    elif stack:
        raise ValueError(
            "stack=True joins files, but the source is not a path, a pattern or a list of them. "
            "Stack arrays with their own library, such as by xarray.concat or dask.array.stack."
        )
    elif isinstance(source, Matrix):
        if dataset is not None:
            raise ValueError(f"dataset={dataset!r} chooses an array in a file, but {source.name} is open already.")
        matrix = source if rows is None else source.with_rows(rows)
    else:
        matrix = _Held(source).matrix(names, rows)
    return matrix if missing_value is None else steps.marked(matrix, missing_value)


class Origin(ABC):
    """What a matrix was opened from, in which other arrays can be found by name."""

    @abstractmethod
    def source(self, dataset: str | None) -> Source: ...

    def variable(self, name: str, data: Source, *, along_first: bool) -> Source:
        """An array that describes `data`, on the side that has the first axis of `data` or on the other."""
        return self.source(name)

    def matrix(self, names: Sequence[str], rows: Rows) -> Matrix:
        """The datasets side by side or, with no names, the only plausible one."""
        first = Matrix(self.source(names[0] if names else None), rows)
        first.origin = self
        return steps.side_by_side(first, names, [*map(self.source, names[1:])]) if len(names) > 1 else first


class _Files(Origin):
    def __init__(self, paths: Sequence[Any], storage_options: dict[str, Any] | None, stack: bool) -> None:
        self.given, self.options, self.stack = [os.fsdecode(path) for path in paths], storage_options, stack
        self.absolute = [
            path if "://" in path or path.startswith("~") else str(Path(path).absolute()) for path in self.given
        ]

    @property
    def paths(self) -> list[str]:
        """As they were given, unless the working directory has changed since."""
        return self.given if _Files(self.given, None, False).absolute == self.absolute else self.absolute

    def source(self, dataset: str | None) -> Source:
        return open_files(self.paths, dataset, self.options, stack=self.stack)

    def variable(self, name: str, data: Source, *, along_first: bool) -> Source:
        """Of joined files, it is joined too if it has the axis along which they are. Otherwise it is the first's."""
        found = open_catalog(locate(self.paths, self.options)[0]).source(name)
        if found.dims and data.dims and not self.stack:
            along_first = data.dims[0] in found.dims
        return self.source(name) if along_first else found


class _Held(Origin):
    """An array, or a group of them. It stays in this process, since tasks need only the sources."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def source(self, dataset: str | None) -> Source:
        return object_source(self.held, dataset)

    def variable(self, name: str, data: Source, *, along_first: bool) -> Source:
        if hasattr(self.held, "shape"):
            raise ValueError("An array has no other variables; give the mask as an array too.")
        return self.source(name)


def _names(dataset: Any) -> list[str]:
    names = [] if dataset is None else list(dataset) if isinstance(dataset, list | tuple) else [dataset]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"dataset takes the name of an array, as a string, or a list of names; got {dataset!r}.")
    if dataset is not None and not names:
        raise ValueError("dataset is an empty list; name at least one array.")
    if len({name.strip("/") for name in names}) < len(names):
        raise ValueError(f"dataset={dataset!r} names an array twice; name each once.")
    return names

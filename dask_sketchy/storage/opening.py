"""`open_matrix`, which turns a path, a URL or an array object into a `Matrix`."""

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
    """Open an array as a matrix. It reads only metadata and, where it joins files, their coordinates.

    Every solver opens its source in this way. Call it yourself to take a view of the matrix, or to give an argument
    that the solvers lack. The source is never written to.

    Parameters
    ----------
    source
        A path or URL of a Zarr, HDF5, netCDF, MATLAB, ENVI, .npy, .h5ad, 10x, Matrix Market or SciPy .npz file; or a
        NumPy, SciPy, Dask, Zarr, h5py, xarray or AnnData object. A pattern or a list of paths joins the files along
        their first axis, after aligning them by dimension name and coordinate.
    dataset
        The name of the array, where a file holds several. A list of names sets those arrays side by side. They then
        share the row axes, and a result gives each array its own variables.
    rows
        The axes that form the rows, by number or by dimension name. The other axes, in order, form the columns. The
        default is the first axis or, with three or more axes, the first that is longer than 1.
    storage_options
        Options for fsspec, such as credentials, if the source is a URL.
    stack
        Whether to make each file one step of a new first axis, which forms the rows unless `rows` names others. Use
        it where each file holds one snapshot.
    missing_value
        Entries that equal this value are read as NaN.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    DataError
        If a file cannot be read.
    ValueError, TypeError
        If the array is absent or is not a numeric matrix, or if the files do not fit together.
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
        matrix = _Object(source).matrix(names, rows)
    return matrix if missing_value is None else steps.marked(matrix, missing_value)


class Origin(ABC):
    """What a matrix was opened from, in which other arrays can be found by name."""

    @abstractmethod
    def source(self, dataset: str | None) -> Source: ...

    def variable(self, name: str, data: Source, *, along_first: bool) -> Source:
        """Open a variable that goes with `data`, such as a mask. `along_first` is whether it has data's first axis."""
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
        """The paths as they were given, or their absolute forms if the working directory has changed since."""
        return self.given if _Files(self.given, None, False).absolute == self.absolute else self.absolute

    def source(self, dataset: str | None) -> Source:
        return open_files(self.paths, dataset, self.options, stack=self.stack)

    def variable(self, name: str, data: Source, *, along_first: bool) -> Source:
        """A variable that runs along the joined axis is joined too. Any other is taken from the first file."""
        found = open_catalog(locate(self.paths, self.options)[0]).source(name)
        if found.dims and data.dims and not self.stack:
            along_first = data.dims[0] in found.dims
        return self.source(name) if along_first else found


class _Object(Origin):
    """An array object, or a group of them. It is pickled as None, since tasks need only the sources."""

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

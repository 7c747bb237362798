"""Saving and loading results, and telling what a new one may replace."""

import os
from pathlib import Path

from dask_sketchy.atomic import Output
from dask_sketchy.errors import DataError
from dask_sketchy.results import containers, dataset
from dask_sketchy.results.result import Result
from dask_sketchy.text import printable


def output(path: str | os.PathLike[str], overwrite: bool) -> Output:
    containers.require_library(path)
    return Output(path, "a saved result with nothing added", _is_only_a_result, overwrite)


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    with output(path, overwrite).writing() as draft:
        containers.write(draft, path, *dataset.contents(result))


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` or `dask-sketchy svd --out` wrote, as Zarr or netCDF.

    Raises `FileNotFoundError` if nothing is there, and `DataError` for anything but an undamaged result.
    """
    if "://" in str(path):
        raise ValueError("A result is loaded from a local path, not a URL; download it first.")
    local, shown = Path(path).expanduser(), printable(path)
    if not local.exists():
        raise FileNotFoundError(f"There is no saved result at {shown}; check the path.")
    with containers.opened(local) as saved:
        if saved is None or not _is_result(saved):
            damaged = "its zarr.json is damaged" if local.is_dir() else "it is damaged"
            raise DataError(f"{shown} is not a saved result, or {damaged}; give what `save` or `--out` wrote.")
        if (version := saved.attrs.get("format_version")) not in range(1, dataset.FORMAT_VERSION + 1):
            raise DataError(
                f"{shown} has format version {version!r}, and this release reads versions 1 to "
                f"{dataset.FORMAT_VERSION}; upgrade dask-sketchy."
            )
        try:
            return Result(**dataset.fields(saved))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            cause = printable(f"{error} is missing" if isinstance(error, KeyError) else error)
            raise DataError(f"The result at {shown} is damaged ({cause}); restore it or run again.") from error


def _is_result(saved: dataset.Saved) -> bool:
    return saved.attrs.get("format") == dataset.FORMAT


def _is_only_a_result(path: Path) -> bool:
    """A user may have put notes in the folder, or built a larger dataset on a result and kept its attributes."""
    try:
        with containers.opened(path) as saved:
            return saved is not None and _is_result(saved) and saved.members() <= set(dataset.array_names(saved))
    except (ImportError, KeyError, TypeError, ValueError):
        return False

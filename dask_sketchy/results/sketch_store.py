"""Streaming sketches on disk: a folder with sketch.json and sketches.npz.

docs/paper.md describes the format. Every release must open what earlier ones wrote.
"""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.atomic import Output
from dask_sketchy.errors import DataError
from dask_sketchy.text import printable
from dask_sketchy.version import __version__

FORMAT = "dask-sketchy streaming sketch"
FORMAT_VERSION = 1
_ARGUMENTS = {"shape", "rank", "k", "s", "maps", "dtype", "seed"}


class Saved(NamedTuple):
    arguments: dict[str, Any]
    arrays: Mapping[str, np.ndarray]

    def read(self, name: str, out: np.ndarray) -> None:
        values = self.arrays[name]
        if values.shape != out.shape or values.dtype.name != out.dtype.name or not np.isfinite(values).all():
            raise ValueError(f"{name} is not a finite {out.dtype} array of shape {out.shape}")
        out[...] = values


def save(path: str | os.PathLike[str], overwrite: bool, arguments: dict[str, Any], arrays: dict[str, Any]) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": f"dask-sketchy {__version__}"}
    with Output(path, "a saved sketch", _is_sketch, overwrite).writing() as draft:
        draft.mkdir()
        (draft / "sketch.json").write_text(json.dumps(header | {"arguments": arguments}, indent=2) + "\n")
        np.savez(draft / "sketches.npz", **arrays)  # a zip file has a checksum for each member


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Saved]:
    """What goes wrong inside the block is put down to the file."""
    folder, shown = Path(path).expanduser(), printable(path)
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved sketch at {shown}; check the path.")
    if not _is_sketch(folder):
        raise DataError(f"{shown} is not a saved sketch; give a folder that StreamingSketch.save wrote.")
    header = _header(folder)
    if (version := header.get("format_version")) != FORMAT_VERSION:
        raise DataError(
            f"The sketch at {shown} has format version {version!r}, not {FORMAT_VERSION}; upgrade dask-sketchy."
        )
    try:
        if set(header["arguments"]) != _ARGUMENTS or None in header["arguments"].values():
            raise ValueError("sketch.json does not have the arguments of a sketch")
        with (folder / "sketches.npz").open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            yield Saved(header["arguments"], arrays)
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot load the sketch at {shown}, which may be damaged: {printable(error)}") from error


def _header(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "sketch.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _is_sketch(folder: Path) -> bool:
    return _header(folder).get("format") == FORMAT

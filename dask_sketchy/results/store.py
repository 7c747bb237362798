"""Results on disk: a Zarr group that Zarr and xarray can read without this package.

docs/result-format.md describes the format. Every release must open what earlier ones wrote.
"""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from dask_sketchy.atomic import Output
from dask_sketchy.engine.reads import Reads
from dask_sketchy.errors import DataError
from dask_sketchy.results import dataset
from dask_sketchy.results.labels import OWN_NAMES, Labels
from dask_sketchy.results.result import Result
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.text import printable
from dask_sketchy.version import __version__

FORMAT = "dask-sketchy result"
FORMAT_VERSION = 1
_CHUNK_ENTRIES = 2**22
_LITTER = {".DS_Store", "Thumbs.db"}  # what a file browser leaves in any folder that it shows


def output(path: str | os.PathLike[str], overwrite: bool) -> Output:
    return Output(path, "a saved result with nothing added", _is_only_a_result, overwrite)


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    reads = Coordinate(("chunk_row", "chunk_column"), result.reads.map, {"long_name": "times each chunk was read"})
    arrays = dataset.variables(result) | dataset.coordinates(result) | {"reads": reads}
    with output(path, overwrite).writing() as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        group = zarr.create_group(draft, zarr_format=3, attributes=_group_attributes(result, sorted(arrays)))
        for name, array in arrays.items():
            _write(group, name, array)
        zarr.consolidate_metadata(draft)


def _group_attributes(result: Result, arrays: list[str]) -> dict[str, Any]:
    labels = result._labels
    layout = {"shape": labels.shape, "dims": labels.dims, "rows": labels.rows, "units": labels.units, "arrays": arrays}
    auxiliary = " ".join(name for name in labels.coords if name not in labels.dims)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"dask-sketchy {__version__}",
        **dataset.attributes(result),
        "layout": json.dumps(layout),
        **({"coordinates": auxiliary} if auxiliary else {}),
    }


def _write(group: zarr.Group, name: str, array: Coordinate) -> None:
    values = array.values
    if values.dtype.kind in "OSU":
        values = values.astype(str).astype(np.dtypes.StringDType())
    stored = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=_chunks(values.shape),
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        dimension_names=array.dims,
        attributes=array.attrs,
        config={"write_empty_chunks": True},  # so that a chunk that is absent is known to be lost
    )
    stored[...] = values


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks = [max(length, 1) for length in shape]
    while np.prod(chunks) > _CHUNK_ENTRIES:
        longest = int(np.argmax(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    return tuple(chunks)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` or `dask-sketchy svd --out` wrote.

    Raises `FileNotFoundError` if nothing is there, and `DataError` for anything but an undamaged result.
    """
    if "://" in str(path):
        raise ValueError("A result is loaded from a local path, not a URL; download its folder first.")
    folder, shown = Path(path).expanduser(), printable(path)
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved result at {shown}; check the path.")
    attrs = _attributes(folder)
    if attrs.get("format") != FORMAT:
        raise DataError(
            f"{shown} is not a saved result, or its zarr.json is damaged; give a folder that `save` or `--out` wrote."
        )
    if (version := attrs.get("format_version")) != FORMAT_VERSION:
        raise DataError(
            f"{shown} has format version {version!r}, and this release reads version {FORMAT_VERSION}; "
            "upgrade dask-sketchy."
        )
    try:
        return _read(folder, attrs)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"The result at {shown} is damaged ({printable(cause)}); restore it or run again.") from error


def _read(folder: Path, attrs: dict[str, Any]) -> Result:
    layout = json.loads(attrs["layout"])
    shape, rows, dims = (tuple(layout[name]) for name in ("shape", "rows", "dims"))
    arrays = {name: _open_array(folder, name) for name in layout["arrays"]}
    (rank,) = arrays["s"].shape
    _check_shapes(arrays, dict(zip(dims, shape, strict=True), component=rank))
    found = {name: _read_array(name, array) for name, array in arrays.items()}
    own = {name: found.pop(name).values for name in OWN_NAMES if name in found}
    return Result(
        U=own["U"].reshape(-1, rank) if "U" in own else None,
        s=own["s"],
        Vt=own["Vt"].reshape(rank, -1) if "Vt" in own else None,
        error=float(attrs["error"]),
        error_is_exact=bool(attrs["error_is_exact"]),
        norm=float(attrs["norm"]),
        reads=Reads(int(attrs["chunks_read"]), int(attrs["total_chunks"]), int(attrs["bytes_read"]), own["reads"]),
        seed=int(attrs["seed"]),
        method=attrs["method"],
        settings=json.loads(attrs["settings"]),
        _labels=Labels(attrs["source"], shape, rows, dims, found, layout["units"]),
        _rows_present=int(attrs["rows_present"]),
        **{name: own[name].ravel() for name in dataset.PER_COLUMN if name in own},
    )


def _open_array(folder: Path, name: str) -> zarr.Array:
    try:
        return zarr.open_array(folder, path=name, mode="r", zarr_format=3)
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the metadata of {name} is lost or unreadable") from error


def _dims(array: zarr.Array) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or ())


def _check_shapes(arrays: dict[str, zarr.Array], lengths: dict[str, int]) -> None:
    for name, array in arrays.items():
        if name != "reads" and array.shape != (expected := tuple(map(lengths.get, _dims(array)))):
            raise ValueError(f"{name} has shape {array.shape}, not {expected}")


def _read_array(name: str, array: zarr.Array) -> Coordinate:
    if array.size and array.nchunks_initialized < array.nchunks:
        raise ValueError(f"chunks of {name} are lost")
    try:
        values = np.asarray(array[...])
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each codec has an exception of its own
        raise ValueError(f"a chunk of {name} is corrupt") from error
    values = np.array(values.tolist(), str) if values.dtype.kind in "OT" else values
    return Coordinate(_dims(array), values, dict(array.attrs))


def _attributes(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "zarr.json").read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def _is_only_a_result(folder: Path) -> bool:
    """A user may have put notes in the folder, or built a larger dataset on a result and kept its attributes."""
    attrs = _attributes(folder)
    try:
        ours = {"zarr.json", *json.loads(attrs["layout"])["arrays"], *_LITTER}
    except (KeyError, TypeError, ValueError):
        return False
    return attrs.get("format") == FORMAT and all(entry.name in ours for entry in folder.iterdir())

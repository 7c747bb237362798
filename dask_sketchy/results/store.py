"""Results on disk: a Zarr group that Zarr and xarray can read without this package.

docs/api.md describes the format. Every release must open what earlier ones wrote.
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
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result
from dask_sketchy.storage.source import Coordinate
from dask_sketchy.text import printable
from dask_sketchy.version import __version__

FORMAT = "dask-sketchy result"
FORMAT_VERSION = 1
_PER_COLUMN = ("mean", "scale", "weights")


def output(path: str | os.PathLike[str], overwrite: bool) -> Output:
    return Output(path, "a saved result", _is_result, overwrite)


def variables(result: Result) -> dict[str, Coordinate]:
    """The result's arrays, in the shapes of the source's axes."""
    labels = result._labels
    rows, row_shape = labels.dims_of(labels.rows), labels.shape_of(labels.rows)
    cols, col_shape = labels.dims_of(labels.cols), labels.shape_of(labels.cols)
    arrays = {"s": Coordinate(("component",), result.s)}
    if result.U is not None:
        arrays["U"] = Coordinate((*rows, "component"), result.U.reshape(*row_shape, -1))
    if result.Vt is not None:
        arrays["Vt"] = Coordinate(("component", *cols), result.Vt.reshape(-1, *col_shape))
    for name in _PER_COLUMN:
        if (values := getattr(result, name)) is not None:
            arrays[name] = Coordinate(cols, values.reshape(col_shape))
    return arrays


def attributes(result: Result) -> dict[str, Any]:
    labels, reads = result._labels, result.reads
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"dask-sketchy {__version__}",
        "method": result.method,
        "seed": result.seed,
        "settings": result.settings,
        "error": result.error,
        "error_is_exact": result.error_is_exact,
        "norm": result.norm,
        "rows_present": result._rows_present,
        "reads": {"chunks": reads.chunks, "total_chunks": reads.total_chunks, "bytes": reads.bytes},
        "source": {
            "name": labels.name,
            "shape": labels.shape,
            "rows": labels.rows,
            "dims": labels.dims,
            "units": labels.units,
        },
    }


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    coords = result._labels.coords
    arrays = variables(result) | coords | {"reads": Coordinate(("chunk_row", "chunk_column"), result.reads.map)}
    contents = {"arrays": sorted(arrays)} | ({"coordinates": " ".join(coords)} if coords else {})
    with output(path, overwrite).writing() as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        group = zarr.create_group(draft, zarr_format=3, attributes=attributes(result) | contents)
        for name, array in arrays.items():
            _write(group, name, array)
        zarr.consolidate_metadata(draft)


def _write(group: zarr.Group, name: str, array: Coordinate) -> None:
    values = array.values
    if values.dtype.kind in "OSU":
        values = values.astype(str).astype(np.dtypes.StringDType())
    stored = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        dimension_names=array.dims,
        attributes=json.loads(json.dumps(array.attrs, default=_plain)),
        config={"write_empty_chunks": True},  # so that a chunk that is absent is known to be lost
    )
    stored[...] = values


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` or `dask-sketchy svd --out` wrote."""
    folder, shown = Path(path).expanduser(), printable(path)
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved result at {shown}; check the path.")
    if not _is_result(folder):
        raise DataError(f"{shown} is not a saved result; give a folder that `save` or `--out` wrote.")
    version = _attributes(folder).get("format_version")
    if version != FORMAT_VERSION:
        raise DataError(
            f"{shown} has format version {version!r}, and this release reads version {FORMAT_VERSION}; "
            "upgrade dask-sketchy."
        )
    try:
        return _read(zarr.open_group(folder, mode="r", use_consolidated=False))
    except Exception as error:  # each codec has an exception of its own
        raise DataError(f"The result at {shown} is damaged ({printable(error)}); restore it or run again.") from error


def _read(group: Any) -> Result:
    attrs = dict(group.attrs)
    arrays = {name: _read_array(group[name]) for name in attrs["arrays"]}
    own = {name: arrays.pop(name).values for name in ("U", "s", "Vt", "reads", *_PER_COLUMN) if name in arrays}
    source, rank = attrs["source"], len(own["s"])
    shape, rows, dims = (tuple(source[name]) for name in ("shape", "rows", "dims"))
    return Result(
        U=own["U"].reshape(-1, rank) if "U" in own else None,
        s=own["s"],
        Vt=own["Vt"].reshape(rank, -1) if "Vt" in own else None,
        reads=Reads(**attrs["reads"], map=own["reads"]),
        _labels=Labels(source["name"], shape, rows, dims, arrays, source["units"]),
        _rows_present=attrs["rows_present"],
        **{name: own[name].ravel() for name in _PER_COLUMN if name in own},
        **{name: attrs[name] for name in ("error", "error_is_exact", "norm", "seed", "method", "settings")},
    )


def _read_array(array: zarr.Array) -> Coordinate:
    if array.size and array.nchunks_initialized < array.nchunks:
        raise ValueError(f"chunks of {array.basename} are lost")
    dims = getattr(array.metadata, "dimension_names", None) or ()
    return Coordinate(tuple(dims), np.asarray(array[...]), dict(array.attrs))


def _attributes(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_result(folder: Path) -> bool:
    return _attributes(folder).get("format") == FORMAT

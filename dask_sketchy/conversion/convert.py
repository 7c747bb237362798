"""Choosing how to convert a source."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask_sketchy.conversion.arrays import write_matrix
from dask_sketchy.conversion.footage import Footage, Images, Videos
from dask_sketchy.conversion.frames import FrameOptions, write_frames
from dask_sketchy.conversion.sparse import write_anndata
from dask_sketchy.conversion.store import finishing_writes, output_at
from dask_sketchy.storage.formats.detect import media_of
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.media import IMAGE_FOLDER, VIDEO, images_in
from dask_sketchy.storage.formats.paths import locate, open_files
from dask_sketchy.storage.matrix import Matrix, Rows
from dask_sketchy.storage.opening import open_matrix
from dask_sketchy.storage.sparse import SparseSource
from dask_sketchy.text import printable


def convert(
    sources: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    rows: Rows = None,
    stack: bool = False,
    storage_options: dict[str, Any] | None = None,
    frame_options: FrameOptions | None = None,
    view: Callable[[Matrix], Matrix] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Matrix:
    """Write `sources` to `out`, and open the new store. A conversion that fails leaves nothing half written."""
    output = output_at(out, overwrite)
    output.check()
    footage = _footage(locate(sources, storage_options))
    if footage and (dataset is not None or rows is not None):
        raise ValueError("--dataset and --rows are for arrays, not videos or images; give --rows to svd instead.")
    if footage and stack:
        raise ValueError("--stack is for arrays; the frames of images and videos are always stacked, so leave it out.")
    if footage and view:
        raise ValueError("--select and the other steps are for arrays; convert first, and give them to svd.")
    if isinstance(dataset, list):
        raise ValueError("convert writes one array; give one --dataset at a time.")
    write: Callable[..., object]
    if footage:
        write = partial(write_frames, footage, frame_options or FrameOptions())
    else:
        # Not `open_matrix`, which would load a sparse matrix that can only be read in order.
        source = open_files(sources, dataset, storage_options, stack=stack)
        if frame_options is not None:
            raise ValueError(
                f"--frames, --downscale and --colour are for videos and images, not {printable(source.name)}."
            )
        if isinstance(source, SparseSource):
            if rows is not None:
                raise ValueError("A sparse matrix is always written by its own rows; give --rows to svd instead.")
            if view:
                raise ValueError("A sparse matrix is always written whole; give --select and the other steps to svd.")
            write = partial(write_anndata, source)
        else:
            matrix = Matrix(source, 0 if stack and rows is None else rows)
            if view:  # it is opened again, so that a mask can be found by name in the same file
                matrix = view(open_matrix(list(sources), dataset, rows, storage_options, stack=stack))
            write, rows = partial(write_matrix, matrix), matrix.rows.axes
    with output.writing() as draft, finishing_writes():
        write(draft, progress=progress)
    return open_matrix(output.path, rows=rows)


def _footage(locations: list[Location]) -> Footage | None:
    kind = media_of(locations[0])
    if kind == VIDEO:
        return Videos(locations)
    if kind == IMAGE_FOLDER:
        return Images([image for location in locations for image in images_in(location) or [location]])
    return Images(locations) if kind else None

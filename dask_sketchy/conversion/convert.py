"""Choosing how to convert a source."""

import os
from collections.abc import Sequence
from typing import Any

from dask_sketchy.conversion.arrays import write_matrix
from dask_sketchy.conversion.footage import Footage, Images, Videos
from dask_sketchy.conversion.frames import Preparation, write_frames
from dask_sketchy.conversion.store import output_at
from dask_sketchy.storage.formats.detect import media_of
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.media import IMAGE_FOLDER, VIDEO, images_in
from dask_sketchy.storage.formats.paths import locate
from dask_sketchy.storage.matrix import Matrix, Rows
from dask_sketchy.storage.opening import open_matrix


def convert(
    sources: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    rows: Rows = None,
    stack: bool = False,
    storage_options: dict[str, Any] | None = None,
    preparation: Preparation | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Matrix:
    """Write `sources` to `out`, whole or not at all, and open it."""
    output = output_at(out, overwrite)
    output.check()
    footage = _footage(locate(sources, storage_options))
    if footage and (dataset is not None or rows is not None):
        raise ValueError("--dataset and --rows are for arrays, not videos or images; give --rows to svd instead.")
    if footage and stack:
        raise ValueError("--stack is for arrays; images and videos always become one frame to a step, so leave it out.")
    if not footage:
        matrix = open_matrix(list(sources), dataset, rows, storage_options, stack=stack)
        if preparation is not None:
            raise ValueError(f"--frames, --downscale and --colour are for videos and images, not {matrix.name}.")
        rows = matrix.rows.axes
    with output.writing() as draft:
        if footage:
            write_frames(footage, preparation or Preparation(), draft, progress=progress)
        else:
            write_matrix(matrix, draft, progress=progress)
    return open_matrix(output.path, rows=rows)


def _footage(locations: list[Location]) -> Footage | None:
    kind = media_of(locations[0])
    if kind == VIDEO:
        return Videos(locations)
    if kind == IMAGE_FOLDER:
        return Images([image for location in locations for image in images_in(location) or [location]])
    return Images(locations) if kind else None

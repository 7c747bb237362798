"""From the paths, patterns and URLs that the user gave to the array in those files."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import unquote

from dask_sketchy.storage.formats.detect import conversion_advice, media_of, open_catalog
from dask_sketchy.storage.formats.joining import join
from dask_sketchy.storage.formats.location import LocalPath, Location, natural_key
from dask_sketchy.storage.formats.media import IMAGE
from dask_sketchy.storage.formats.urls import Url, is_url, redact
from dask_sketchy.storage.source import Source
from dask_sketchy.text import printable

Path = str | os.PathLike[str]


def locate(paths: Sequence[Path], storage_options: Mapping[str, Any] | None = None) -> list[Location]:
    """The files meant, in the order in which they are joined.

    A list keeps its order, unless that is the alphabetical one that a shell gives, with 10 before 2.
    """
    texts = [os.fsdecode(path) for path in paths]
    if texts == sorted(texts):
        texts.sort(key=natural_key)
    return [location for text in texts for location in _matches(text, storage_options or {})]


def open_files(
    paths: Sequence[Path], dataset: str | None, storage_options: Mapping[str, Any] | None, *, stack: bool = False
) -> Source:
    locations = locate(paths, storage_options)
    if len(locations) > 1 and media_of(locations[0]) == IMAGE:
        given = [redact(os.fsdecode(path)) for path in paths]
        raise ValueError(conversion_advice("The source is a series of images", given, "images.zarr"))
    with ThreadPoolExecutor(locations[0].concurrency) as pool:
        each = pool.map if locations[0].concurrency > 1 else map
        parts = list(each(lambda location: open_catalog(location).source(dataset), locations))
        if len(set(locations)) == len(locations):  # a pattern may match both an ENVI header and its data
            parts = list({part.name: part for part in parts}.values())
        if len(parts) == 1 and not stack:
            return parts[0]
        return join(parts, [location.name for location in locations], stack=stack, each=each)


def _matches(text: str, options: Mapping[str, Any]) -> list[Location]:
    if text.startswith("file://"):
        text = text.removeprefix("file://")
        text = text if os.path.lexists(text) else unquote(text)
    if not text:
        raise FileNotFoundError("The path is empty; name a file or a store.")
    found: list[Location]
    if is_url(text):
        if "*" not in (url := Url(text, dict(options))).name:
            return [url]
        found = [*url.glob()]
    elif os.path.lexists((path := LocalPath.of(text)).path) or not re.search(r"[*?[]", text):
        return [path]
    else:
        found = [LocalPath.of(match) for match in glob.glob(os.path.expanduser(text), recursive=True)]  # noqa: PTH111, PTH207
    if not found:
        raise FileNotFoundError(f"No file matches {printable(redact(text))}; check the pattern.")
    return sorted(found, key=lambda location: natural_key(location.name))

"""Recognising videos and images, which `dask-sketchy convert` reads and nothing else does."""

import re
from pathlib import Path

from dask_sketchy.storage.formats.location import LocalPath, Location, natural_key

VIDEO, IMAGE, IMAGE_FOLDER = "a video", "an image", "a folder of images"

_VIDEO_SUFFIXES = (".mts", ".m2ts", ".ts", ".mxf", ".h264", ".hevc", ".mjpeg", ".dv", ".cine", ".ser")
_VIDEO_START = re.compile(
    rb"RIFF....AVI |....(ftyp|moov|mdat|wide)|\x1aE\xdf\xa3|OggS|FLV\x01|\0\0\x01[\xba\xb3]|0&\xb2u|YUV4MPEG",
    re.DOTALL,
)
_IMAGE_START = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|BM....\0\0\0\0|GIF8[79]a|RIFF....WEBP|P[1-6]\s", re.DOTALL
)
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm")


def media_kind(location: Location) -> str | None:
    if not location.is_file():
        return IMAGE_FOLDER if images_in(location) else None
    head = bytes(location.read(span=(0, 16)) or b"")
    if _VIDEO_START.match(head) or location.filename.lower().endswith(_VIDEO_SUFFIXES):
        return VIDEO
    return IMAGE if _IMAGE_START.match(head) else None


def images_in(folder: Location) -> list[Location]:
    """In natural order. A damaged image still counts by its name, so that it is reported, not skipped."""
    if not isinstance(folder, LocalPath) or not Path(folder.path).is_dir():
        return []
    files = [LocalPath.of(p) for p in Path(folder.path).iterdir() if p.is_file() and not p.name.startswith(".")]
    images = (f for f in files if f.filename.lower().endswith(_IMAGE_SUFFIXES) or media_kind(f) == IMAGE)
    return sorted(images, key=lambda image: natural_key(image.filename))

"""The frames of a TIFF file. tifffile decodes them; this file decides what their samples mean."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from dask_sketchy.errors import require
from dask_sketchy.storage.formats.cf import Packing

Decode = Callable[[bool], np.ndarray]
"""Gives one frame: in red, green and blue if its argument is true, and otherwise in grey."""

SIGNATURES = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
LUMA = np.array([19595, 38470, 7471]) / 2**16
"""The weights of red, green and blue in grey, as Pillow has them for other images."""

# tifffile's names for the kinds of file that instruments and analysis programs write. Their values are
# measurements, and a colour table only says how to show them.
MEASURED = ("imagej", "ome", "shaped", "lsm", "stk", "micromanager", "scanimage", "fluoview", "nih", "geotiff")
# These kinds of TIFF name other files, which tifffile would otherwise open too.
ONLY_THIS_FILE = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}


class Tiff:
    def __init__(self, stream: IO[bytes]) -> None:
        self.tifffile = require("tifffile", "video", "Converting a TIFF file")
        self.file = self.tifffile.TiffFile(stream, **ONLY_THIS_FILE)
        first = self.file.pages.first
        self.measured = np.max(first.bitspersample) > 8 or any(getattr(first, f"is_{kind}", False) for kind in MEASURED)
        self._last: tuple[Any, np.ndarray] = None, np.empty(0)

    def frames(self) -> list[Decode]:
        """A decoder for each page, except thumbnails and masks. Each band of a page is a frame of its own."""
        self._check_chain()
        file, pages = self.file, list(self.file.pages)
        # A large stack may list only its first page. The values of its other images then follow that page's.
        imagej_or_metamorph = len(pages) == 1 and (file.is_imagej or file.is_stk)
        if not imagej_or_metamorph and not any('"truncated": true' in page.keyframe.description for page in pages):
            return [frame for page in pages for frame in self._of(page)]
        frames = [frame for series in file.series for frame in self._of_series(series)]
        if len(frames) < self._listed() and file.filehandle.size > 2 * pages[0].nbytes + pages[0].dataoffsets[0]:
            raise ValueError(f"it ends before its {self._listed():,} images do")
        return frames

    def remarks(self, count: int) -> Iterator[str]:
        """Warnings about scalings that are not applied, and about images that are missing from the `count` found."""
        imagej, gdal = self.file.imagej_metadata or {}, self.file.pages.first.tags.valueof("GDAL_METADATA", "")
        scalings = {
            "ImageJ's calibration": "cf" in imagej,
            "GDAL's scale and offset": _gdal_scales(gdal),
            "MD Gel's scaling": self.file.is_mdgel,
        }
        for scaling in filter(scalings.get, scalings):
            yield f"has {scaling}, which is not applied: values are read as stored."
        if count < self._listed():
            yield f"lists {self._listed():,} images but holds {count:,}; it may be truncated."

    def _listed(self) -> int:
        """ImageJ's count of images. A program that saves one image of a stack may leave it as it was."""
        return (self.file.imagej_metadata or {}).get("images", 0)

    def _of_series(self, series: Any) -> Iterator[Decode]:
        model = series.keyframe
        if series.dataoffset is not None and series.size > model.size * len(series):
            for number in range(series.size // model.size):
                yield from self._of(model, series.dataoffset + number * model.nbytes)
        else:
            for page in series:
                yield from self._of(page)

    def _of(self, page: Any, offset: int | None = None) -> Iterator[Decode]:
        if page.keyframe.is_reduced or page.keyframe.is_mask:
            return iter(())
        separate, depth, _, _, contiguous = page.keyframe.shaped
        extras = page.keyframe.extrasamples
        bands = 1 if self._is_colour(page.keyframe) else separate * contiguous - sum(map(bool, extras))  # less alpha
        samples = partial(self._samples, page, offset)
        return (partial(self._frame, page.keyframe, samples, z, band) for z in range(depth) for band in range(bands))

    def _samples(self, page: Any, offset: int | None) -> np.ndarray:
        """A page as depth × y × x × sample. The last is kept, since it may hold many frames."""
        if self._last[0] != (id(page), offset):
            model, handle = page.keyframe, self.file.filehandle
            if offset is not None:
                values = handle.read_array(self.file.byteorder + model.dtype.char, model.size, offset)
            elif max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > handle.size:
                raise ValueError("it ends before its last image does")
            else:
                values = page.asarray()
            values = np.moveaxis(values.reshape(model.shaped), 0, -1)
            # NumPy has two spellings of its 64-bit integers, and Zarr knows only the one that `str` gives.
            self._last = (id(page), offset), values.reshape(*values.shape[:3], -1).view(values.dtype.str)
        return self._last[1]

    def _frame(self, page: Any, samples: Callable[[], np.ndarray], z: int, band: int, colour: bool) -> np.ndarray:
        plane = samples()[z]
        pixels = self._rgb(page, plane) if self._is_colour(page) else self._shades(page, plane[..., band], colour)
        if pixels.ndim == 3 and not colour:
            grey = pixels @ LUMA
            pixels = (grey if pixels.dtype.kind in "fc" else np.floor(grey + 0.5)).astype(pixels.dtype)
        elif pixels.ndim == 2 and colour:
            pixels = np.stack([pixels] * 3, axis=-1)
        return _upright(pixels, page.tags.valueof("Orientation", 1))

    def _is_colour(self, page: Any) -> bool:
        return page.samplesperpixel >= 3 and page.photometric not in (0, 1)

    def _rgb(self, page: Any, samples: np.ndarray) -> np.ndarray:
        kind = self.tifffile.PHOTOMETRIC(page.photometric).name
        if kind == "RGB" or (kind == "YCBCR" and page.compression in (6, 7)):  # JPEG's decoder has converted it
            return samples[..., :3]
        mode, count = {"SEPARATED": ("CMYK", 4), "YCBCR": ("YCbCr", 3)}.get(kind, ("", 0))
        if not mode or samples.dtype != np.uint8:
            raise NotImplementedError(f"its colours are {samples.dtype} {kind}")
        pillow = require("PIL.Image", "video", "Converting images")
        return np.asarray(pillow.frombytes(mode, samples.shape[1::-1], samples[..., :count].tobytes()).convert("RGB"))

    def _shades(self, page: Any, values: np.ndarray, colour: bool) -> np.ndarray:
        """Decode one band. Measurements are kept as they are stored, and a picture is converted to how it looks."""
        values = values.astype(np.uint8) if values.dtype == bool else values
        if page.photometric == self.tifffile.PHOTOMETRIC.PALETTE and (colour or not self.measured):
            return (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)[values]
        if (nodata := page.tags.valueof("GDAL_NODATA")) is not None:
            return Packing.of(values.dtype, {"_FillValue": nodata}, netcdf=False).unpack(values)
        if self.measured or values.dtype != np.uint8:
            return values
        shades = values * np.uint8(255 // (2**page.bitspersample - 1))
        return 255 - shades if page.photometric == self.tifffile.PHOTOMETRIC.MINISWHITE else shades

    def _check_chain(self) -> None:
        """Where a file is cut short, tifffile only logs it, and gives the pages before the cut."""
        file, form, count = self.file, self.file.tiff, len(self.file.pages)
        if (link := file.pages.next_page_offset) is None:  # tifffile computes the pages of some kinds of file
            return
        file.filehandle.seek(link)
        if file.filehandle.read(form.offsetsize) != bytes(form.offsetsize):
            raise ValueError(f"its list of pages breaks off after {count:,}")


def _gdal_scales(metadata: str) -> bool:
    items = re.findall(r'role="(scale|offset)"[^>]*>([-+.\deE]+)<', metadata)
    return any(float(value) != (role == "scale") for role, value in items)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo the rotation or reflection that TIFF's Orientation tag, from 1 to 8, describes."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

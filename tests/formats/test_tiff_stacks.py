"""Measurements must come out as they were written. For pictures, Pillow's own TIFF reader is the oracle."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

STACK = np.random.default_rng(0).integers(0, 120, (6, 16, 24))
PICTURE = Image.fromarray(np.random.default_rng(1).integers(0, 256, (16, 24, 3), np.uint8))
TABLE = np.random.default_rng(2).integers(0, 256, (3, 256), np.uint16) * 257


@pytest.fixture
def convert(cli, tmp_path, monkeypatch):
    """Converts a.tif, expecting these words or none at all on the error stream."""
    monkeypatch.chdir(tmp_path)

    def run(*options, source="a.tif", says=""):
        status, _, err = cli("convert", source, "out.zarr", "--overwrite", *options)
        assert status == 0 and (says in err if says else not err), err
        return zarr.open_array("out.zarr/data")[...]

    return run


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8"])
@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"compression": "lzw", "tile": (16, 16), "bigtiff": True}])
def test_every_type(convert, dtype, options):
    stack = (STACK * -1001.5 if dtype[0] in "fc" else STACK - 60).clip(-6e4).astype(dtype)
    tifffile.imwrite("a.tif", stack, **options)
    assert_array_equal(convert(), stack, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"imagej": True, "compression": "zlib"},
        {"truncate": True},
        {"ome": True},
        {"metadata": None},
        {"volumetric": True, "tile": (2, 16, 16)},
        {"photometric": "minisblack", "planarconfig": "separate"},
    ],
    ids=str,
)
def test_ways_to_stack(convert, web, options):
    tifffile.imwrite("a.tif", STACK.astype("u2"), **options)
    assert_array_equal(convert(), STACK)
    assert_array_equal(convert("--frames", "2:5", source=f"{web.url}/a.tif"), STACK[2:5])


@pytest.mark.parametrize("metadata", [None, {}])
def test_appended_pages_count_and_thumbnails_do_not(convert, metadata):
    with tifffile.TiffWriter("a.tif") as file:
        for number, frame in enumerate(STACK.astype("u2")):
            file.write(frame, compression=[None, "zlib"][number % 2], metadata=metadata)
        file.write(frame[::4, ::4], subfiletype=1, metadata=metadata)
    assert_array_equal(convert(), STACK)


@pytest.mark.parametrize("options", [{"imagej": True, "colormap": TABLE}, {"photometric": "miniswhite"}])
def test_a_display_table_changes_no_measurement(convert, options):
    tifffile.imwrite("a.tif", STACK.astype("u1"), **options)
    assert_array_equal(convert(), STACK)


@pytest.mark.parametrize(
    ("mode", "options"),
    [(mode, {}) for mode in ("1", "L", "LA", "P", "RGBA", "CMYK", "YCbCr")]
    + [("1", {"compression": "group4"}), ("RGB", {"compression": "jpeg"}), ("L", {"tiffinfo": {262: 0}})]
    + [("RGB", {"tiffinfo": {274: turn}, "compression": "tiff_lzw"}) for turn in range(2, 9)],
    ids=str,
)
def test_pictures_look_as_they_should(convert, mode, options):
    PICTURE.convert(mode).save("a.tif", **options)
    with Image.open("a.tif") as image:
        assert_allclose(convert()[0], image.convert("L"), atol=1)
        assert_allclose(convert("--colour")[0], image.convert("RGB"), atol=1)


def test_colour_keeps_sixteen_bits(convert):
    deep = (np.moveaxis(STACK.reshape(2, 3, 16, 24), 1, -1) * 500).astype("u2")
    tifffile.imwrite("a.tif", np.moveaxis(deep, -1, 1), photometric="rgb", planarconfig="separate")
    assert_array_equal(convert("--colour"), deep, strict=True)
    assert_allclose(convert(), deep @ [0.299, 0.587, 0.114], atol=1.5)


def test_gdals_no_data_is_missing(convert):
    tifffile.imwrite("a.tif", STACK.astype("i2"), extratags=[(42113, "s", 0, "7", False)])
    assert_array_equal(convert(), np.where(STACK == 7, np.nan, STACK))


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}, "ImageJ's calibration"),
        ({"extratags": [(42112, "s", 0, '<Item name="SCALE" role="scale">0.1</Item>', True)]}, "GDAL's scale"),
        ({"extratags": [(42112, "s", 0, '<Item name="SCALE" role="scale">1</Item>', True)]}, ""),
    ],
)
def test_a_scaling_that_is_not_applied_is_named(convert, options, says):
    tifffile.imwrite("a.tif", STACK.astype("u2"), **options)
    assert_array_equal(convert(says=says), STACK)


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"compression": "lzw"}, {"truncate": True}], ids=str)
@pytest.mark.parametrize("imagej", [False, True])
def test_a_truncated_stack_is_refused(cli, convert, options, imagej):
    tifffile.imwrite("a.tif", STACK.astype("u2"), imagej=imagej, **options)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-1500])
    status, _, err = cli("convert", "a.tif", "out.zarr")
    assert status == 1 and "truncated" in err

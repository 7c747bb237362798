"""The cubes are written by Spectral Python."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from spectral.io import envi

import dask_sketchy as sk

CUBE = np.arange(60, dtype="i2").reshape(3, 4, 5)


@pytest.fixture
def header(tmp_path):
    metadata = {"wavelength": [1.5, 2, 3, 4, 5], "wavelength units": "µm", "description": "scan\nbands = 9"}
    envi.save_image(str(tmp_path / "a.hdr"), CUBE, interleave="bil", metadata=metadata)
    return tmp_path / "a.hdr"


def replace(header, old, new):
    assert old in header.read_text()
    header.write_text(header.read_text().replace(old, new))


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f4", "f8", "c8"])
def test_every_layout_reads_alike(read, tmp_path, interleave, order, dtype):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE.astype(dtype), interleave=interleave, byteorder=order)
    for name in ("a.hdr", "a.img", "a.*"):
        assert_array_equal(
            read(tmp_path / name, rows=("line", "sample")), CUBE.reshape(12, 5).astype(dtype), strict=True
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_headers_as_editors_save_them(header, encoding, newline):
    text = header.read_text().replace("interleave = bil", "; lines = 1\n  Interleave\t=BIL ")
    header.write_text(text, encoding, newline=newline)
    source = sk.open_matrix(header).source
    wavelength = source.coordinates()["wavelength"]
    assert (source.shape, source.notes()) == (CUBE.shape, [])
    assert (wavelength.dims, wavelength.values[0], wavelength.attrs) == (("band",), 1.5, {"units": "µm"})


def test_header_offset_and_ignored_value(read, header):
    data = header.with_suffix(".img")
    data.write_bytes(b"odd" + data.read_bytes())
    replace(header, "header offset = 0", "header offset = 3\ndata ignore value = 7.0e+000")
    assert_array_equal(read(header), np.where(CUBE == 7, np.nan, CUBE).reshape(3, 20))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("lines = 3", "lines = 99999999999", "truncated"),
        ("lines = 3", "lines = three", "whole number"),
        ("lines = 3", "lines = 3\nlines = 2", "twice"),
        ("byte order = 0", "", "no `byte order`"),
        ("interleave = bil", "", "bsq, bil or bip"),
        ("data type = 2", "data type = 7", "data type = 7"),
        ("lines = 3", "lines = 3\nfile compression = 1", "uncompressed"),
    ],
)
def test_a_wrong_header_is_refused(header, old, new, complaint):
    replace(header, old, new)
    with pytest.raises(sk.DataError, match=rf"a\.(hdr|img).*{complaint}"):
        sk.open_matrix(header)


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("lines = 3", "lines = 2", "40 bytes"),
        ("1.5", "1,5", "wavelengths"),
        ("lines = 3", "lines = 3\nreflectance scale factor = 10000", "not applied"),
    ],
)
def test_a_doubtful_header_is_noted(header, old, new, note):
    replace(header, old, new)
    assert note in "".join(sk.open_matrix(header).source.notes())


def test_the_data_file_must_be_there_and_alone(header):
    header.with_suffix(".raw").touch()
    with pytest.raises(ValueError, match=r"a\.img, a\.raw"):
        sk.open_matrix(header)
    for suffix in (".raw", ".img"):
        header.with_suffix(suffix).unlink()
    with pytest.raises(FileNotFoundError, match="no data file"):
        sk.open_matrix(header)


@pytest.mark.parametrize(
    "key", ["data ignore value", "data gain values", "data offset values", "reflectance scale factor"]
)
def test_free_text_in_a_field_of_numbers_gets_a_note(read, header, key):
    header.write_text(f"{header.read_text()}{key} = {{none since 7}}\n")
    assert_array_equal(read(header), CUBE.reshape(3, -1))
    (note,) = sk.open_matrix(header, rows=0).notes()
    assert key in note

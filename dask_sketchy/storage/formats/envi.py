"""ENVI cubes: a text header beside a file of raw values. Any interleave reads as line × sample × band."""

import math
import re
from collections.abc import Iterator

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.plain_text import decode
from dask_sketchy.storage.formats.raw import RawSource, dense_strides
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.text import printable

TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
INTERLEAVES = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".cube", ".envi", ".sli")
UNAPPLIED = ("reflectance scale factor", "data gain values", "data offset values")
MAX_HEADER_BYTES = 2**24


class EnviCatalog(Catalog):
    """`location` is the header. Without `data`, the values are in the file beside it that has its name."""

    format = "ENVI"

    def __init__(self, location: Location, data: Location | None = None) -> None:
        super().__init__(location)
        self.data = data

    def scan(self) -> Iterator[Entry]:
        header = _Header(self.location)
        yield Entry("", header.shape(), header.dtype().name)

    def find(self, name: str) -> Source | None:
        if name:
            return None
        header = _Header(self.location)
        header.check_layout()
        shape, dtype, offset = header.shape(), header.dtype(), header.integer("header offset", 0, default=0)
        data = self.data or self._data_file()
        stored = RawSource(data, data.name, shape, dtype, offset, dense_strides(shape, dtype, header.order()))
        stored.dims = ("line", "sample", "band")
        cube = cf.Variable(stored, {"missing_value": header.marks()})
        cube.labels = header.wavelengths()
        cube.remarks = tuple(header.remarks(data.size() - offset - math.prod(shape) * dtype.itemsize))
        return cube

    def _data_file(self) -> Location:
        stem = self.location.filename.rpartition(".")[0] or self.location.filename
        for cased in (str.lower, str.upper):
            candidates = (self.location.beside(stem + cased(suffix)) for suffix in DATA_SUFFIXES)
            found = [file for file in candidates if file != self.location and file.is_file()]
            if len(found) == 1:
                return found[0]
            if found:
                names = printable(", ".join(file.filename for file in found))
                raise ValueError(f"{self.shown} could describe any of {names}; give the path of the one to read.")
        raise FileNotFoundError(
            f"{self.shown} is an ENVI header, but no data file such as {printable(stem)}.img lies beside it; "
            "put it there, or give the path of the data file."
        )


def is_envi_header(head: bytes) -> bool:
    return decode(head).lstrip().upper().startswith("ENVI")


def header_beside(data: Location) -> Location | None:
    stems = dict.fromkeys([data.filename, data.filename.rpartition(".")[0] or data.filename])
    candidates = (data.beside(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR"))
    return next((file for file in candidates if is_envi_header(bytes(file.read(span=(0, 256)) or b""))), None)


class _Header:
    def __init__(self, location: Location) -> None:
        self.shown = printable(location.name)
        self.fields: dict[str, list[str]] = {}
        content = "\n".join(decode(bytes(location.read(span=(0, MAX_HEADER_BYTES)) or b"")).splitlines())
        uncommented = re.sub(r"(?m)^[ \t]*;.*", "", content)
        for key, value in re.findall(r"(?m)^([^=\n]+)=((?:\s*\{[^{}]*\})|.*)", uncommented):
            self.fields.setdefault(" ".join(key.lower().split()), []).append(value.strip().strip("{}").strip())

    def text(self, key: str) -> str | None:
        values = list(dict.fromkeys(self.fields.get(key, [])))
        if len(values) > 1:
            raise self._fault(f"gives `{key}` twice, as {values[0][:40]!r} and {values[1][:40]!r}")
        return values[0] if values else None

    def integer(self, key: str, least: int, default: int | None = None) -> int:
        if (value := self.text(key)) is None:
            if default is None:
                raise self._fault(f"has no `{key}`")
            return default
        if not re.fullmatch(r"\+?\d{1,30}(\.0)?", value) or int(value.partition(".")[0]) < least:
            raise self._fault(f"has `{key} = {value[:40]}`, but it must be a whole number of at least {least}")
        return int(value.partition(".")[0])

    def numbers(self, key: str) -> list[float]:
        words = (self.text(key) or "").replace(",", " ").split()
        try:
            return [float(word) for word in words]
        except ValueError as error:
            raise self._fault(f"has a `{key}` that is not all numbers ({error})") from None

    def items(self, key: str) -> list[np.float64 | None]:
        """Each word as a number, or None if it is not one. For fields in which people also write remarks."""
        return [cf.number(word) for word in (self.text(key) or "").replace(",", " ").split()]

    def marks(self) -> list[float]:
        """The values that mark missing data. A number inside a remark, as in "none before 2010", does not count."""
        items = self.items("data ignore value")
        return [] if None in items else self.numbers("data ignore value")

    def shape(self) -> tuple[int, ...]:
        return tuple(self.integer(key, 1) for key in ("lines", "samples", "bands"))

    def dtype(self) -> np.dtype:
        if (code := self.integer("data type", 1)) not in TYPES:
            raise self._fault(f"has `data type = {code}`, which is none of {', '.join(map(str, TYPES))}")
        if (order := self.integer("byte order", 0, default=0 if code == 1 else None)) > 1:
            raise self._fault(f"has `byte order = {order}`, which is neither 0 nor 1")
        return np.dtype("<>"[order] + TYPES[code])

    def order(self) -> tuple[int, ...]:
        interleave = self.text("interleave") or ("bsq" if self.shape()[2] == 1 else "")
        if interleave.lower() not in INTERLEAVES:
            raise self._fault(f"has `interleave = {interleave[:40]}`, but it must be bsq, bil or bip")
        return INTERLEAVES[interleave.lower()]

    def check_layout(self) -> None:
        keys = ("file compression", "major frame offsets", "minor frame offsets")
        unusual = [key for key in keys if any(self.numbers(key))]
        if re.search("tiff|meta|hdf|jpeg", self.text("file type") or "", re.IGNORECASE):
            unusual.append("file type")
        if unusual:
            raise DataError(
                f"{self.shown} has `{unusual[0]} = {printable(self.text(unusual[0]))}`, and only plain arrays "
                "of values are read; save the cube as ENVI Standard, uncompressed."
            )

    def wavelengths(self) -> dict[str, Coordinate]:
        """A spectral library has one spectrum to a line, so its wavelengths run along the samples."""
        library = "spectral library" in (self.text("file type") or "").lower()
        dim, length = ("sample", self.shape()[1]) if library else ("band", self.shape()[2])
        try:
            values, units = self.numbers("wavelength"), self.text("wavelength units")
        except DataError:  # `remarks` reports it
            return {}
        labels = Coordinate((dim,), np.array(values), {"units": units} if units else {})
        return {"wavelength": labels} if len(values) == length else {}

    def remarks(self, spare_bytes: int) -> Iterator[str]:
        if spare_bytes:
            yield f"{self.shown} leaves {spare_bytes:,} bytes of its data file undescribed; check its sizes and type."
        if any(self.fields.get("wavelength", ())) and not self.wavelengths():
            yield f"The wavelengths in {self.shown} are not one number for each band, so they are left out."
        if None in self.items(key := "data ignore value"):
            yield (
                f"{self.shown} has `{key} = {printable(self.text(key))[:40]}`, which is not a number and so is "
                "ignored. If it should mark missing values, write only the number there."
            )
        for key, neutral in zip(UNAPPLIED, (1, 1, 0), strict=True):
            if set(self.items(key)) - {neutral}:
                yield f"{self.shown} has `{key}`, which is not applied: values are read as stored."

    def _fault(self, what: str) -> DataError:
        return DataError(f"The ENVI header {self.shown} {printable(what)}; correct it in a text editor.")

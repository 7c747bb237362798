"""What an axis stands for, going by its name and its coordinates, and which axes that suggests as the rows.

These guesses only ever choose the words of a warning or an error. They never change a matrix.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Literal

from dask_sketchy.storage.axes import counts_time
from dask_sketchy.storage.source import Coordinate, Source

Role = Literal["time", "space", "spectrum"]

_NAMES: dict[Role, str] = {
    "time": r"t|(.*_)?(time|date|datetime)s?(_.*|\d+)?|times?(step|stamp)s?|(day|month|year|frame)s?",
    "space": (
        r"[nr]?(lat|lon)(itude|gitude)?s?(_.*)?|n?[xyz]|[xyz][ct]|[xy]t_ocean|lev(el)?|plev|depth|height|altitude"
        r"|line|northing|easting|south_north|west_east|(down|cross|along|across)_?track"
    ),
    "spectrum": r"(.*_)?(bands?|wavelengths?|wavenumbers?)|wvl|wl|channels?|energy|mz|spectral|spectrum",
}


def role_of(name: str, coord: Coordinate | None = None) -> Role | None:
    """The role of a dimension or a coordinate. What its CF attributes say counts before its name."""
    attrs = coord.attrs if coord else {}
    if (coord and counts_time(coord)) or attrs.get("axis") == "T":
        return "time"
    if attrs.get("axis") in ("X", "Y", "Z") or re.match(r"degrees?_?[NE]", attrs.get("units", ""), re.IGNORECASE):
        return "space"
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, name, re.IGNORECASE)), None)


def roles_of(dims: Iterable[str], coords: Mapping[str, Coordinate]) -> list[Role | None]:
    """The role of each axis. One whose name says nothing takes the role of any times or wavelengths along it."""
    found = {
        coord.dims: role for name, coord in coords.items() if (role := role_of(name, coord)) in ("time", "spectrum")
    }
    return [role_of(dim, coords.get(dim)) or found.get((dim,)) for dim in dims]


def better_rows(source: Source, rows: tuple[int, ...]) -> str | None:
    """Suggest other rows if each row is one line of a map or an image, and another axis is a time or a spectrum."""
    long = [axis for axis, length in enumerate(source.shape) if length > 1]
    if not (dims := source.dims) or len(long) < 3 or len(rows) > 1 or role_of(dims[rows[0]]) == "time":
        return None
    roles = roles_of(dims, source.coordinates())
    if roles[rows[0]] != "space":
        return None
    others = " × ".join(dims[axis] for axis in long if axis not in rows)
    assumed = f"Each row is one {dims[rows[0]]!r}, with {others} as the columns."
    if times := [dims[axis] for axis in long if roles[axis] == "time"]:
        return f"{assumed} To make each time a row, pass rows={times[0]!r} (--rows {times[0]})."
    if spectra := [axis for axis in long if roles[axis] == "spectrum"]:
        pixels = tuple(dim for axis, dim in enumerate(dims) if axis != spectra[-1])
        return f"{assumed} To make each spectrum a row, pass rows={pixels!r} (--rows {','.join(pixels)})."
    return None

"""Formats that are built on HDF5, netCDF or Zarr and scale their values in a way of their own.

Only CF's scaling is applied. These are recognised so that the user hears that the values are read as stored.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dask_sketchy.text import printable

Attributes = Mapping[str, Any]
Lookup = Callable[[str], Attributes | None]
"""Gives the attributes of the array or group at a path in the same file, or None if there is none."""

# Each convention's name, its attribute that multiplies, and its attribute that is added. Only the multiplier
# identifies a convention, since an attribute called "offset" can mean anything.
CONVENTIONS = [
    ("HDF-EOS", "ScaleFactor", "Offset"),
    ("NeXus", "scaling_factor", "offset"),
    ("NWB", "conversion", "offset"),
    ("openPMD", "unitSI", ""),
    ("NEON", "Scale_Factor", ""),
    ("LSA SAF", "SCALING_FACTOR", "OFFSET"),
    ("AMSR2", "SCALE FACTOR", ""),
    ("PROBA-V", "SCALE", "OFFSET"),
    ("Fengyun and SeaWiFS", "Slope", "Intercept"),
    ("NIfTI", "scl_slope", "scl_inter"),
    ("DICOM", "RescaleSlope", "RescaleIntercept"),
    ("FITS", "BSCALE", "BZERO"),
]


def scaling_remarks(name: str, path: str, stored: np.dtype, attributes: Attributes, lookup: Lookup) -> tuple[str, ...]:
    """A note on the array at `path`, if it has a scaling that is not applied."""
    if (scaling := next(_scalings(path, stored, attributes, lookup), None)) is None:
        return ()
    return (
        printable(f"{name} has {scaling}, which is not applied: values are read as stored. ")
        + "For the real values, open the file with its format's own reader and pass the array.",
    )


def _scalings(path: str, stored: np.dtype, attributes: Attributes, lookup: Lookup) -> Iterator[str]:
    folder, slash, last = path.rpartition("/")
    if stored.kind == "c" and _changes(attributes, "scale_factor", "add_offset"):
        yield "CF's scaling of complex values (scale_factor and add_offset)"
    # A file with CF's attributes may repeat them under its own names.
    for users, factor, offset in () if "scale_factor" in attributes else CONVENTIONS:
        if factor in attributes and _changes(attributes, factor, offset):
            yield f"the scaling of {users} ({' and '.join(filter(attributes.__contains__, (factor, offset)))})"
    if last == "image" and stored.kind in "iu" and lookup(f"{folder}{slash}image-max") is not None:
        yield "the scaling of MINC (image-min and image-max)"
    if last == "data" and folder.startswith("dataset"):
        groups = (lookup(f"{group}/what") or {} for group in (folder, folder.partition("/")[0]))
        if any(_changes(what, "gain", "offset") for what in groups):
            yield "the scaling of ODIM radar data (gain and offset)"
    if folder.startswith("All_Data/") and stored.kind in "iu" and lookup(f"{path}Factors") is not None:
        yield f"the scaling of JPSS ({last}Factors)"


def _changes(attributes: Attributes, factor: str, offset: str) -> bool:
    """Whether these attributes are numbers that would change a value."""
    try:
        factors, offsets = np.asarray(attributes.get(factor, 1), float), np.asarray(attributes.get(offset, 0), float)
    except (TypeError, ValueError):
        return False
    return bool((factors != 1).any() or (offsets != 0).any())

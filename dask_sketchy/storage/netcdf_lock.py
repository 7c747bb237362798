"""The lock to hold around calls of netCDF4, whose C library must not be entered by two threads at once."""

import sys
import threading
from contextlib import AbstractContextManager
from typing import Any

_OWN_LOCK = threading.Lock()


def netcdf_lock() -> AbstractContextManager[Any]:
    """xarray's lock if xarray is in use, since its threads may be reading other files meanwhile."""
    return getattr(sys.modules.get("xarray.backends.netCDF4_"), "NETCDF4_PYTHON_LOCK", _OWN_LOCK)

"""What Zarr and netCDF both provide for reading."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dask_sketchy.results.lazy import Shape
from dask_sketchy.storage.source import Box


@dataclass(frozen=True)
class SavedArray(ABC):
    """An array in a container. It holds no open file, and can be sent to a worker. Text has the dtype `object`."""

    name: str
    dims: tuple[str, ...]
    shape: Shape
    chunks: Shape
    dtype: np.dtype
    attrs: dict[str, Any]

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """Raises `ValueError` for a chunk that is lost or corrupt."""

    @abstractmethod
    def current_attrs(self) -> dict[str, Any] | None:
        """The attributes of the container that is now at this array's address, if there is one."""


class Saved(Protocol):
    """A Zarr group or a netCDF file."""

    @property
    def attrs(self) -> dict[str, Any]: ...

    def array(self, name: str) -> SavedArray:
        """Raises `ValueError` for an array that is lost or damaged."""

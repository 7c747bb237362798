"""Keeping BLAS to one thread where Dask's threads already fill the cores."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # listing them takes longer than a small SVD


def one_thread(api: str = "blas") -> AbstractContextManager[Any]:
    """Limit "blas", for the process, or "openmp", for this thread. It holds from the call to the block's end."""
    return _libraries().limit(limits=1, user_api=api)

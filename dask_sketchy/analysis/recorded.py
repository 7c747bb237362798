"""Finding the source that a result names."""

import re
from pathlib import Path

from dask_sketchy.results.result import Result
from dask_sketchy.solvers.sources import opened
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.text import printable


def recorded_source(result: Result) -> Matrix:
    """Open the result's source if it is a local file. A URL is never followed, as the result may be someone else's.

    The result names its source as `path` or `path:dataset`, and either part may have colons of its own.
    """
    name = result._labels.name
    ends = [len(name), *(end for end, character in enumerate(name) if character == ":")]
    for end in ends if not re.search(r" and \d+ more", name) else ():
        if (path := Path(name[:end])).is_absolute() and path.exists():
            dataset = None if result._labels.datasets else name[end + 1 :] or None
            return opened(path, result._labels, result.settings.get("view", ()), dataset)
    raise FileNotFoundError(
        f"The result was computed from {printable(name)}, which is not one file on this machine; give --source."
    )

"""Finding the dataset in a source's name, which is all that a result keeps of where its data came from."""

import re

_FORMS = (
    r"(?P<dataset>.+) of the AnnData object",
    r"the DataArray '(?P<dataset>.+)'",
    r".*:(?![/\\])(?P<dataset>[^:]+?)( and \d+ more)?",  # a slash follows the colon of a URL or of a drive
)


def dataset_in(name: str) -> str | None:
    """The dataset's part of a source's name, such as "sst" in "/data/ocean.nc:sst"."""
    found = _parsed(name)
    return found["dataset"] if found else None


def with_dataset(name: str, dataset: str) -> str:
    """The name with another dataset in place of its own, if it has one."""
    found = _parsed(name)
    return name[: found.start("dataset")] + dataset + name[found.end("dataset") :] if found else name


def _parsed(name: str) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(form, name) for form in _FORMS)), None)

"""Signs that files were not joined as the user meant."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from dask_sketchy.storage.axes import Axes, counts_time, same
from dask_sketchy.storage.formats.location import natural_key
from dask_sketchy.storage.roles import role_of, roles_of

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])")
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_YEAR_LAST = re.compile(r"(?<!\d)(?:(\d\d?)[-_.])?(\d\d?)[-_.]((?:19|20)\d\d)(?![-_.]?\d)")
_SORT_THEM = "To change that, give a list of the paths in the right order."


def snapshot_notes(files: Sequence[Axes]) -> Iterator[str]:
    """Warn if each file seems to hold one map. Joining those makes a tall strip, where stacking was probably meant."""
    first = files[0]
    if not first.dims or first.shape[0] == 1 or any(file.shape != first.shape for file in files):
        return
    dim, roles = first.dims[0], roles_of(first.dims, first.coords)
    if roles[0] == "time" or "spectrum" in [role for role, n in zip(roles[1:], first.shape[1:], strict=True) if n > 1]:
        return  # the pixels of several spectral images are often meant to be pooled
    repeated = {name for name, c in first.coords.items() if all(same(f.coords.get(name, c), c) for f in files)}
    if any(dim in coord.dims and name not in repeated for name, coord in first.coords.items()):
        return  # the axis goes on from file to file
    dated = any(role_of(name, coord) == "time" and name not in repeated for name, coord in first.coords.items())
    along = [role_of(name, coord) for name, coord in first.coords.items() if dim in coord.dims]
    if dated or "space" in (roles[0], *along) or (dim in first.coords and not _is_count(first.coords[dim].values)):
        yield (
            f"The files are joined along their first axis, {dim!r}, but each seems to hold one snapshot on the same "
            "grid. To make each file one row, pass stack=True (--stack)."
        )


def _is_count(values: np.ndarray) -> bool:
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))


def order_notes(paths: Sequence[str], joined: Axes, edges: Sequence[int]) -> Iterator[str]:
    """Warn if the files seem to be out of order, going by their times or, if they have none, by their names."""
    dim = joined.dims[0] if joined.dims else None
    for name, coord in sorted(joined.coords.items(), key=lambda item: item[0] != dim):
        if coord.dims != (dim,) or role_of(name, coord) != "time" or coord.values.dtype.kind not in "iuf":
            continue
        # A bare count, such as the month of the year or a frame's number, may well start again in each file.
        if counts_time(coord) or len(np.unique(coord.values)) == len(coord.values):
            yield from _time_notes(name, coord.values.astype(np.longdouble), edges, strictly=name == dim)
            return
    if len(set(paths)) < len(paths):
        return
    if len({re.sub(r"\d+", "", _MONTH.sub("", path.lower())) for path in paths}) > 1:
        return
    if readings := [dates for dates in _dates_in([path.lower() for path in paths]) if len(set(dates)) > 1]:
        if all(dates != sorted(dates) for dates in readings):
            yield f"The files are joined in an order that is not that of the dates in their names. {_SORT_THEM}"
    elif list(paths) != sorted(paths, key=natural_key):  # `glob.glob` lists files in no order
        yield "The files are joined in the order given, which is not that of their numbers; a pattern sorts them."


def _time_notes(name: str, times: np.ndarray, edges: Sequence[int], *, strictly: bool) -> Iterator[str]:
    """Warn if time goes the wrong way between two files. Within a file it may run backwards, as ages do."""
    steps, seams = np.diff(times), np.array(edges[1:-1], int) - 1
    inside = np.delete(steps, seams)
    if (inside < 0).any() and (inside > 0).any():
        return
    between = -steps[seams] if (inside < 0).any() else steps[seams]
    if len(wrong := np.flatnonzero(between <= 0 if strictly else between < 0)):
        yield (
            f"The files are not joined in time order: {name!r} goes back or repeats from file {wrong[0] + 1} to file "
            f"{wrong[0] + 2}. A pattern sorts them by name. {_SORT_THEM} If they are separate runs over the same "
            "times, stack=True (--stack) makes each one row."
        )


def _dates_in(paths: Sequence[str]) -> Iterator[list[tuple[int, ...]]]:
    """Each way to read a date from every file's name, where dates are written in a form that does not sort."""
    names = [re.split(r"[/\\]", path)[-1] for path in paths]
    if len(months := [found[1] for name in names if (found := _MONTH.search(name))]) == len(names):
        years = [int([0, *_YEAR.findall(path)][-1]) for path in paths]
        yield list(zip(years, map(_MONTHS.index, months), strict=True))
    elif len(numbers := [found.groups("0") for name in names if (found := _YEAR_LAST.search(name))]) == len(names):
        for month, day in ((0, 1), (1, 0)):  # either may come first
            dates: list[tuple[int, ...]] = [(int(date[2]), int(date[month]), int(date[day])) for date in numbers]
            if all(1 <= date[1] <= 12 for date in dates):
                yield dates

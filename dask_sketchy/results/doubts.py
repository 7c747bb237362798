"""What a user must be told about a result that falls short of what was asked."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from dask_sketchy.errors import warn
from dask_sketchy.linalg.accuracy import DEFAULT_TOL, rounding_errors
from dask_sketchy.linalg.dense import double, eps
from dask_sketchy.results.result import Result

MANY_GAPS = 0.05  # filling more than this share of the entries with means earns a warning


def warn_of_doubts(result: Result, limit: str | None, passes: float, judged: int | None = None) -> None:
    """Warn of each shortfall. `limit` is what ended the run early, "passes" or "memory", if anything did.

    If `judged` is given, only that many leading components must meet the tolerance.
    """
    if judged and result.value_errors is not None:
        errors = result.value_errors[:judged]
        met = bool(errors.max() <= (result.settings["tol"] or DEFAULT_TOL))
        result = replace(result, s=result.s[:judged], value_errors=errors, converged=met)
    for doubt in _doubts(result, limit, passes):
        warn(doubt)


def _doubts(result: Result, limit: str | None, passes: float) -> Iterator[str]:
    asked, dtype = result.settings, np.dtype(result.settings["dtype"])
    tol, remedy = asked["tol"] or DEFAULT_TOL, _remedy(limit, asked["read"], passes)
    if asked["energy"] and result.error > max(1 - asked["energy"], (100 * eps(dtype)) ** 2) * (1 + 1e-9):
        yield (
            f"energy={asked['energy']:g} is out of reach: the best found, of rank {result.rank}, keeps "
            f"{1 - result.error:.4g} of the squared norm. {remedy} Or give a rank."
        )
    elif result.value_errors is None:
        # No value can be further off than the norm of what the whole fit misses.
        if (limit or asked["tol"]) and result.norm * result.error**0.5 > tol * result.s[-1]:
            yield f"This run cannot tell whether its singular values are within tol={tol:g}. {remedy}"
    elif not result.converged:
        errors, floor = result.value_errors, rounding_errors(result.s, dtype)
        if limit is None or ((errors <= tol) | (errors <= 2 * floor)).all():
            better = "Raise `tol`." if dtype == double(dtype) else f"Use dtype='{double(dtype)}', or raise `tol`."
            remedy = f"The precision of {dtype} cannot reach that tolerance. {better}"
        worst = int(errors.argmax())
        yield (
            f"Not every singular value is within tol={tol:g}: {_listed(np.flatnonzero(errors > tol))} "
            f"may be further off, s[{worst}] by about {100 * errors[worst]:.2g}%. {remedy} "
            "`value_errors` and `vector_errors` have a figure for each component."
        )
    if asked["missing"] == "mean" and (result.filled or 0) > MANY_GAPS:
        yield (
            f'{result.filled:.0%} of the entries are missing, and missing="mean" lowers the singular values by '
            'about that share. Use missing="fit" to fit the model to the entries that are present.'
        )


def _remedy(limit: str | None, read: float | None, passes: float) -> str:
    if limit == "memory":
        return "There was no room in memory for the passes that it needs. Raise `memory`, or lower the rank."
    if read is not None and read >= passes + 2:
        return f"The run stopped after {passes:.3g} passes, the most that any run makes. Raise `tol`."
    if read is not None:
        return f"read={read:g} allows no further pass. Raise `read`, or leave it out."
    return f"The run stopped after {passes:.3g} passes. Raise `read` to allow more, or raise `tol`."


def _listed(indices: np.ndarray) -> str:
    """Name some components in words, such as "components 2 and 5 to 9 (counted from 0)"."""
    runs = [[i for _, i in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])]
    names = [name for run in runs for name in (map(str, run) if len(run) < 3 else [f"{run[0]} to {run[-1]}"])]
    names = names if len(names) <= 6 else [*names[:5], "others"]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"component{'s' * (len(indices) > 1)} {listed} (counted from 0)"

"""The steps that a result records: saying them in words, and taking them again.

Each step is a JSON object, and docs/result-format.md lists them. Every release must read the earlier ones.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.views import steps as take
from dask_sketchy.storage.views.wording import listed
from dask_sketchy.text import printable

Step = Mapping[str, Any]


def describe(steps: Iterable[Step]) -> list[str]:
    """One plain phrase for each step."""
    return [printable(_phrase(step)) for step in steps]


def replayed(matrix: Matrix, steps: Iterable[Step]) -> Matrix:
    """A freshly opened source after these steps. Any first steps that it has had already are not taken again.

    Steps that depend on the rows record them, bar `normalize`; so open the source with the result's rows if
    the steps change no axis. Raises `ValueError` for a mask or a long list that is recorded only by its digest.
    """
    steps, done = list(steps), list(matrix.source.steps)
    if steps[: len(done)] != done:
        raise ValueError(
            f"{matrix.name} is a view ({'; '.join(describe(done))}), but not the result's "
            f"({'; '.join(describe(steps)) or 'none'}). Give the source as it is stored, or the same view."
        )
    for number in range(len(done), len(steps)):
        # The steps that record no rows keep the axes, so they had the rows of the next step that does.
        rows = next((tuple(step["rows"]) for step in steps[number:] if "rows" in step), matrix.rows.axes)
        matrix = _taken(matrix if rows == matrix.rows.axes else matrix.with_rows(rows), steps[number])
    return matrix


def _taken(matrix: Matrix, step: Step) -> Matrix:
    match step["step"]:
        case "datasets":
            if matrix.origin is None:
                raise ValueError(f"The result is of {_phrase(step)}; give the file or the group that holds them.")
            return matrix.origin.matrix(step["names"], matrix.rows.axes)
        case "missing_value":
            return take.marked(matrix, _indexer(step["value"], step))
        case "isel" | "sel":
            given = {key: _indexer(value, step) for key, value in step["indexers"].items()}
            options = {name: step[name] for name in ("method", "tolerance") if name in step}
            return take.select(matrix, step["step"], given, options, step.get("dropped", ()))
        case "where":
            if any("name" not in mask for mask in step["masks"].values()):
                raise _not_recorded(step)
            return matrix.where(**{side: mask["name"] for side, mask in step["masks"].items()})
        case "normalize":
            return matrix.normalize(step["total"])
        case "log1p":
            return matrix.log1p()
    raise ValueError(printable(f"This release does not know the step {step['step']!r}; upgrade dask-sketchy."))


def _indexer(value: Any, step: Step) -> Any:
    if not isinstance(value, Mapping):
        return value
    if "slice" in value:
        return slice(*(_indexer(end, step) for end in value["slice"]))
    if "float" in value:
        return float(value["float"])
    raise _not_recorded(step)


def _not_recorded(step: Step) -> ValueError:
    return ValueError(
        printable(f"The step '{_phrase(step)}' was given an array, which the result does not keep. ")
        + "Make the same view in Python, and give that as the source."
    )


def _phrase(step: Step) -> str:
    match step["step"]:
        case "datasets":
            return f"{listed(step['names'])} side by side"
        case "missing_value":
            return f"{_indexer(step['value'], step)} read as missing"
        case "isel" | "sel":
            how = f" ({step['method']})" if "method" in step else ""
            by_label = step["step"] == "sel"
            return ", ".join(_selection(key, value, by_label) for key, value in step["indexers"].items()) + how
        case "where":
            return ", ".join(
                f"{mask['count']:,} of {mask['of']:,} {side} kept by {mask.get('name', 'a mask')}"
                for side, mask in step["masks"].items()
            )
        case "normalize":
            return f"each row scaled to a sum of {step['total']:g}"
        case "log1p":
            return "log(1 + x) of each value"
    return str(step["step"])


def _selection(key: str, value: Any, by_label: bool) -> str:
    if isinstance(value, list):
        return f"{key} at {'' if by_label else 'positions '}{listed(value, most=5)}"
    if not isinstance(value, Mapping):
        return f"{key} at {'' if by_label else 'position '}{value}"
    if "slice" not in value:
        return f"{value.get('count', 1):,} chosen along {key}"
    start, stop, stride = (end["float"] if isinstance(end, Mapping) else end for end in value["slice"])
    if not by_label:
        return f"{key} at positions " + ":".join(
            "" if n is None else str(n) for n in (start, stop, stride)
        ).removesuffix(":")
    ends = f"from {'the start' if start is None else start} to {'the end' if stop is None else stop}"
    return f"{key} {ends}" + (f" in steps of {stride}" if stride else "")

"""A result in a few lines: for terminals, for notebooks and the report, and as JSON."""

from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy import markup
from dask_sketchy.linalg.accuracy import DEFAULT_TOL
from dask_sketchy.storage.views import describe
from dask_sketchy.text import format_bytes, format_columns, format_shape, format_share, format_table

if TYPE_CHECKING:
    from dask_sketchy.results.result import Result

MOST_COMPONENTS = 12  # a longer table is cut
_FILLINGS = {
    "mean": "filled with column means, which lowers the values by about that share",
    "fit": "filled by the fit",
}
_ERROR_FIGURES = (
    "The errors are estimates: a value's is relative to that value, and a vector's\n"
    "is the sine of its angle to the true one (0 is right, and 1 is undetermined)."
)


def as_text(result: "Result", more: Iterable[tuple[str, str]] = ()) -> str:
    """The summary as text. `more` are further labels and values, which follow the result's own."""
    parts = [format_table([*rows(result), *more]), format_columns(_components(result)), _footnote(result)]
    return "\n\n".join(filter(None, parts))


def as_html(result: "Result") -> str:
    shares = result.explained_variance_ratio[:40]
    chart = markup.captioned(markup.columns(shares.tolist()), f"{shared_quantity(result)} by component")
    return markup.card("Truncated SVD", rows(result), markup.table(_components(result), _footnote(result)) + chart)


def as_json(result: "Result") -> dict[str, Any]:
    """The summary in plain JSON types, with every component. Programs rely on these keys."""
    labels, reads, shares = result._labels, result.reads, result.explained_variance_ratio
    return {
        "source": labels.name,
        "shape": result.shape,
        "row_axes": dict(zip(labels.dims_of(labels.rows), labels.shape_of(labels.rows), strict=True)),
        "column_axes": [
            {"dataset": part.name or None, "axes": dict(zip(part.dims, part.shape, strict=True))}
            for part in labels.parts
        ],
        "view": describe(result.settings.get("view", ())),
        "left_out": _left_out(result),
        "filled": result.filled,
        "method": result.method,
        "rank": result.rank,
        "seed": result.seed,
        "singular_values": result.s.tolist(),
        "share_of": shared_quantity(result),
        "shares": shares.tolist(),
        "cumulative_shares": shares.cumsum().tolist(),
        "value_errors": None if result.value_errors is None else result.value_errors.tolist(),
        "vector_errors": None if result.vector_errors is None else result.vector_errors.tolist(),
        "converged": result.converged,
        "error": result.error,
        "error_is_exact": result.error_is_exact,
        "reads": {"chunks": reads.chunks, "total_chunks": reads.total_chunks, "bytes": reads.bytes},
        "settings": result.settings,
    }


def rows(result: "Result") -> list[tuple[str, str]]:
    """The summary's labels and values, without the table of components."""
    labels, left_out = result._labels, _left_out(result)
    one_side = ", right vectors only" if result.U is None else ", left vectors only" if result.Vt is None else ""
    columns = (f"{part.name}: " * bool(part.name) + _axes(part.dims, part.shape) for part in labels.parts)
    sides = _axes(labels.dims_of(labels.rows), labels.shape_of(labels.rows)), "; ".join(columns)
    if set(labels.dims) == {"row", "column"}:  # these names are made up, and would say nothing
        sides = f"axis {labels.rows[0]} ({result.shape[0]})", f"axis {labels.cols[0]} ({result.shape[1]})"
    absent = " and ".join(
        f"{count:,} of {length:,} {lines}"
        for (lines, count), length in zip(left_out.items(), result.shape, strict=True)
        if count
    )
    how_known, restored = "exact" if result.error_is_exact else "estimated", result.reads.restored
    measured = "the entries that are present" if result.settings.get("missing") == "fit" else "the matrix"
    found = [
        ("matrix", f"{labels.name}, {format_shape(result.shape)}"),
        *zip(("rows", "columns"), sides, strict=True),
        *(("view", phrase) for phrase in describe(result.settings.get("view", ()))),
        ("left out", absent and f"{absent}, which are wholly missing or masked"),
        ("gaps", _gaps(result)),
        ("prepared", _preparation(result)),
        ("method", f"{result.method}, rank {result.rank}{one_side}, seed {result.seed}"),
        ("error", f"{result.error:.4g} of the squared norm of {measured} is left over ({how_known})"),
        ("converged", _convergence(result)),
        ("read", f"{result.reads}, {format_bytes(result.reads.bytes)}"),
        ("resumed", f"a checkpoint had the work of {restored} more chunks" if restored else ""),
    ]
    return [(label, value) for label, value in found if value]


def shared_quantity(result: "Result") -> str:
    """What `explained_variance_ratio` is a share of. A squared norm is a variance only once it is centred."""
    return "energy" if result.mean is None else "variance"


def tolerance(result: "Result") -> float:
    return float(result.settings.get("tol") or DEFAULT_TOL)


def _axes(dims: Iterable[str], shape: Iterable[int]) -> str:
    return format_shape(f"{dim} ({length})" for dim, length in zip(dims, shape, strict=True)) or "one value"


def _left_out(result: "Result") -> dict[str, int | None]:
    """How many rows and columns were left out. The columns are None if the result has no array along them."""
    columns = result._count_columns()
    return {
        "rows": result.shape[0] - result._rows_present,
        "columns": None if columns is None else result.shape[1] - columns,
    }


def _gaps(result: "Result") -> str:
    if not result.filled:
        return ""
    return f"{format_share(result.filled)} of the entries, {_FILLINGS.get(result.settings['missing'], 'filled')}"


def _preparation(result: "Result") -> str:
    clip, weights = result.settings.get("clip"), result.settings.get("weights")
    steps = {
        "centred": result.mean is not None,
        "scaled": result.scale is not None,
        f"clipped to ±{clip or 0:g}": clip is not None,
        "columns weighted": result.weights is not None,
        "rows weighted": result.row_weights is not None,
    }
    named = f" ({weights})" if weights == "poisson" else ""
    return ", ".join(step for step, taken in steps.items() if taken) + named


def _convergence(result: "Result") -> str:
    tol, errors = f"{100 * tolerance(result):.3g}%", result.value_errors
    if result.converged is None or errors is None:
        return "not known: this result has no error figures for its components"
    if result.converged:
        return f"yes: every value is estimated to be within {tol}"
    doubtful = int((errors > tolerance(result)).sum())
    return (
        f"NO: {doubtful} of {result.rank} values may be more than {tol} off; "
        f"the worst is component {errors.argmax()}, by about {100 * errors.max():.2g}%"
    )


def _components(result: "Result") -> list[list[str]]:
    """A table, with its headings first. A long one keeps its first components, its last, and its worst.

    A row that stands for hidden components gives the largest of their errors.
    """
    shares = result.explained_variance_ratio
    columns: dict[str, tuple[np.ndarray | None, Any]] = {
        "component": (np.arange(result.rank), str),
        "value": (result.s, "{:.6g}".format),
        shared_quantity(result): (shares, format_share),
        "running total": (shares.cumsum(), format_share),
        "value error": (result.value_errors, lambda error: _figure(100 * error, "%")),
        "vector error": (result.vector_errors, _figure),
    }
    known = {name: (values, write) for name, (values, write) in columns.items() if values is not None}
    shown = set(range(result.rank))
    if result.rank > MOST_COMPONENTS:
        worst = 0 if result.value_errors is None or result.converged else int(result.value_errors.argmax())
        shown = {*range(MOST_COMPONENTS - 2), worst, result.rank - 1}
    table = [list(known)]
    for before, number in pairwise([-1, *sorted(shown)]):
        if number > before + 1:
            worst_hidden = {name: write(values[before + 1 : number].max()) for name, (values, write) in known.items()}
            table.append(["…", *(f"≤ {worst_hidden[name]}" if "error" in name else "" for name in list(known)[1:])])
        table.append([write(values[number]) for values, write in known.values()])
    return table


def _figure(error: float, unit: str = "") -> str:
    """An error figure is only an estimate, so it is shown to two digits."""
    return f"{error:.0e}{unit}" if 0 < error < 1e-4 else f"{float(f'{error:.2g}'):g}{unit}"


def _footnote(result: "Result") -> str:
    return "" if result.value_errors is None else _ERROR_FIGURES

"""Each step of a view, from a `Matrix` and the user's arguments to a new `Matrix` that records the step."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.views import indexers
from dask_sketchy.storage.views.base import digest_of, other_axes
from dask_sketchy.storage.views.gather import Positions, compact
from dask_sketchy.storage.views.masked import Masked, Masks
from dask_sketchy.storage.views.masks import mask_of
from dask_sketchy.storage.views.normalized import Normalized
from dask_sketchy.storage.views.selection import Picks, Selection, as_positions
from dask_sketchy.storage.views.side_by_side import SideBySide, sharing_rows
from dask_sketchy.storage.views.values import Logarithm, Marked
from dask_sketchy.text import printable


def side_by_side(first: Matrix, names: Sequence[str], others: Sequence[Source]) -> Matrix:
    source = sharing_rows(names, [first.source, *others], first.rows.axes)
    return _then(first, source, {"step": "datasets", "names": list(names), "rows": list(first.rows.axes)})


def marked(matrix: Matrix, value: Any) -> Matrix:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"missing_value={value!r} is not a real number; give the one value that marks a gap.")
    if math.isnan(value):
        return matrix
    mark, source = int(value) if isinstance(value, numbers.Integral) else float(value), matrix.source
    step = {"step": "missing_value", "value": indexers.recorded(mark)}
    if isinstance(source, SideBySide):  # each dataset rounds the mark to its own type
        inputs = [Marked(inner, rows, mark) for inner, rows in zip(source.inputs, source.input_rows, strict=True)]
        return _then(matrix, SideBySide(source.names, inputs, source.input_rows), step)
    return _then(matrix, Marked(source, matrix.rows.axes, mark), step)


def select(
    matrix: Matrix, kind: str, given: Mapping[str, Any], options: dict[str, Any], dropped: Sequence[str] = ()
) -> Matrix:
    """`kind` is "isel" or "sel". `dropped` is for a recorded step: a date, once it is text, may keep its axis."""
    if not given:
        return matrix
    source, rows = matrix.source, matrix.rows.axes
    each = selectable(matrix)
    picks: list[dict[str, int | Positions]] = [{} for _ in each]
    for key, indexer in given.items():
        dims = [indexers.axis_of(axes, key, by_label=kind == "sel") for axes in each]
        if not any(dims):
            raise indexers.unknown_axis(key, matrix.name, each)
        for axes, dim, own in zip(each, dims, picks, strict=True):
            if dim in own:
                raise ValueError(printable(f"The axis {dim!r} is selected twice in one step; use two steps."))
            if dim is not None and kind == "sel":
                own[dim] = indexers.by_label(axes, key, indexer, options)
            elif dim is not None:
                own[dim] = indexers.by_position(axes, dim, indexer)
    for own in picks:
        own |= {dim: int(p[0]) for dim in dropped if not isinstance(p := own.get(dim, 0), int) and len(p) == 1}
    _check_axes_remain(matrix, picks[0])
    step: dict[str, Any] = {"step": kind, "indexers": {key: indexers.recorded(given[key]) for key in given}}
    step |= {name: indexers.recorded(value) for name, value in options.items()} | {"rows": list(rows)}
    step["dropped"] = sorted({dim for own in picks for dim, pick in own.items() if isinstance(pick, int)})
    if isinstance(source, SideBySide):
        return _then(matrix, _select_in_each(source, picks[0], picks[1:]), step)
    flat = {(source.dims or ())[-1]: _flat_columns(matrix, picks[1:])} if any(picks[1:]) else {}
    selection = Selection(source, rows, picks[0] | flat, picks[1:])
    return _then(matrix, selection, step, selection.new_rows)


def selectable(matrix: Matrix) -> list[Axes]:
    """The axes that `isel` and `sel` can name: all of them or, for several datasets, the rows and then each one's."""
    whole, parts = Axes.named(matrix.source, matrix.rows.axes), matrix.source.datasets()
    if not parts:
        return [whole]
    return [whole.along(matrix.rows.axes), *(Axes(part.name, part.shape, part.dims, part.coords) for part in parts)]


def where(matrix: Matrix, rows: Any, columns: Any) -> Matrix:
    given = {side: mask for side, mask in (("rows", rows), ("columns", columns)) if mask is not None}
    if not given:
        return matrix
    flat = {side: mask_of(matrix, side, mask) for side, mask in given.items()}
    kept = {
        side: ({"name": given[side]} if isinstance(given[side], str) else {})
        | {"digest": digest_of(mask), "count": int(mask.sum()), "of": len(mask)}
        for side, mask in flat.items()
    }
    source = _masked(matrix.source, matrix.rows.axes, flat.get("rows"), flat.get("columns"))
    return _then(matrix, source, {"step": "where", "masks": kept, "rows": list(matrix.rows.axes)})


def normalize(matrix: Matrix, total: Any) -> Matrix:
    if isinstance(total, bool) or not isinstance(total, numbers.Real):
        raise TypeError(f"total={total!r} is not a number; give the sum that each row is to have, such as 1e4.")
    if not 0 < float(total) < math.inf:
        raise ValueError(f"total={total} is not valid; give the positive sum that each row is to have, such as 1e4.")
    _check_real(matrix, "normalize")
    source = Normalized(matrix.source, matrix.rows.axes, float(total))
    return _then(matrix, source, {"step": "normalize", "total": float(total)})


def log1p(matrix: Matrix) -> Matrix:
    _check_real(matrix, "log1p")
    return _then(matrix, Logarithm(matrix.source, matrix.rows.axes), {"step": "log1p"})


def _then(matrix: Matrix, source: Source, step: dict[str, Any], rows: tuple[int, ...] | None = None) -> Matrix:
    """The matrix of a new source. Where a selection has dropped every row axis, the default rows apply again."""
    source.steps = (*matrix.source.steps, step)
    view = Matrix(source, source.fixed_rows or (matrix.rows.axes if rows is None else rows) or None)
    view.rows_given, view.origin = matrix.rows_given and view.rows_given, matrix.origin
    return view


def _check_real(matrix: Matrix, step: str) -> None:
    if matrix.dtype.kind == "c":
        raise TypeError(f"{step} takes real values, but {matrix.name} is {matrix.dtype}; leave the step out.")


def _check_axes_remain(matrix: Matrix, picks: Picks) -> None:
    names = Axes.named(matrix.source, matrix.rows.axes).dims or ()
    rows, cols = (
        [a for a in side.axes if not isinstance(picks.get(names[a]), int)] for side in (matrix.rows, matrix.cols)
    )
    may_choose_again = matrix.source.fixed_rows is None and len(cols) >= 2
    if not cols or not (rows or may_choose_again):
        dim = names[(matrix.rows if cols else matrix.cols).axes[0]]
        raise ValueError(
            printable(f"Selecting a single {dim!r} drops that axis, and leaves {matrix.name} with no ")
            + f"{'rows' if cols else 'columns'}. To keep the axis, give a list or a range."
        )


def _select_in_each(source: SideBySide, of_rows: Picks, of_columns: Sequence[Picks]) -> SideBySide:
    """Selecting within each dataset spares the chunks that a selection of the flat columns would read."""
    inputs = []
    for inner, rows, picks in zip(source.inputs, source.input_rows, of_columns, strict=True):
        names = Axes.named(inner, rows).dims or ()
        own = {names[axis]: of_rows[dim] for axis, dim in zip(rows, source.dims or (), strict=False) if dim in of_rows}
        if inner.sparse and any(isinstance(pick, int) for pick in picks.values()):
            picks = {dim: as_positions(pick) for dim, pick in picks.items()}  # a sparse array keeps both its axes
        inputs.append(Selection(inner, rows, {**own, **picks}))
    return SideBySide(source.names, inputs, [selection.new_rows for selection in inputs])


def _flat_columns(matrix: Matrix, each: Sequence[Picks]) -> Positions:
    found = []
    for part, picks in zip(matrix.source.datasets(), each, strict=True):
        along = [as_positions(picks.get(dim, range(n))) for dim, n in zip(part.dims, part.shape, strict=True)]
        found.append(np.arange(part.columns.start, part.columns.stop).reshape(part.shape)[np.ix_(*along)].ravel())
    return compact(np.concatenate(found))


def _masked(source: Source, rows: tuple[int, ...], of_rows: np.ndarray | None, of_cols: np.ndarray | None) -> Source:
    """The masks go as far down the view as gives the same values, so that less is read and computed."""
    if isinstance(source, Logarithm):
        return Logarithm(_masked(source.inner, rows, of_rows, of_cols), rows)
    if isinstance(source, SideBySide) and not source.sparse:
        columns = [None] * len(source.inputs) if of_cols is None else np.split(of_cols, source.starts[1:-1])
        each = zip(source.inputs, source.input_rows, columns, strict=True)
        return SideBySide(source.names, [_masked(s, own, of_rows, mask) for s, own, mask in each], source.input_rows)
    sides = ((rows, of_rows), (other_axes(source, rows), of_cols))
    masks = Masks(tuple(_laid_along(source, axes, mask) for axes, mask in sides if mask is not None and not mask.all()))
    if isinstance(source, Normalized) and source.sparse:
        return source.then_masked(masks)
    return Masked(source, rows, masks)


def _laid_along(source: Source, axes: tuple[int, ...], flat: np.ndarray) -> np.ndarray:
    folded = flat.reshape([source.shape[axis] for axis in axes]).transpose(np.argsort(axes))
    return np.expand_dims(folded, other_axes(source, axes))

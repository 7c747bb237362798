"""Opening a source in the way that a fit's source was opened: through the same view, and with the same columns."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dask_sketchy.errors import warn
from dask_sketchy.results.labels import Labels
from dask_sketchy.solvers.matching import column_positions, narrowed, oriented
from dask_sketchy.storage.axes import same
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.naming import dataset_in
from dask_sketchy.storage.opening import open_matrix
from dask_sketchy.storage.views import describe, replayed
from dask_sketchy.storage.views.steps import selectable
from dask_sketchy.text import printable

Step = Mapping[str, Any]
SELECTIONS, CHANGES_OF_VALUES = ("isel", "sel"), ("normalize", "log1p")


def opened(source: Any, fitted: Labels, steps: Sequence[Step], dataset: Any = None, **options: Any) -> Matrix:
    """Open the source, choosing the datasets that were fitted unless `dataset` or the source itself decides."""
    holds_several = not hasattr(source, "shape") or hasattr(type(source), "obs_names")  # AnnData has a shape too
    may_choose = dataset is None and holds_several
    if (several := _of_kind(steps, "datasets")) and (may_choose or isinstance(dataset, list)):
        return _side_by_side(source, dataset or several[0]["names"], fitted, several[0]["rows"], options)
    if may_choose and (wanted := dataset_in(fitted.name)):
        return _preferring(source, wanted, options)
    return open_matrix(source, dataset, **options)


def _preferring(source: Any, wanted: str, options: dict[str, Any]) -> Matrix:
    """The dataset of this name if the source has one, and otherwise the one that it gives by default."""
    with suppress(ValueError):
        return open_matrix(source, wanted, **options)
    matrix = open_matrix(source, **options)
    if wanted.startswith(("layers/", "raw/", "raw.")) and dataset_in(matrix.name) == "X":
        warn(
            f"The fit was of {wanted}, which cannot be opened in this source, so {matrix.name} is used. "
            'If that holds the same kind of values, choose it with dataset="X" in open_matrix (--dataset X).'
        )
    return matrix


def _side_by_side(source: Any, names: list[str], fitted: Labels, rows: list[int], options: dict[str, Any]) -> Matrix:
    """Open several datasets. The row axes are chosen by name if possible, since their order may differ here."""
    dims, wanted = open_matrix(source, names[0], **options).source.dims or (), fitted.dims_of(fitted.rows)
    return open_matrix(
        source, names, wanted if len(wanted) == len(rows) and set(wanted) < set(dims) else rows, **options
    )


def same_view(matrix: Matrix, fitted: Labels, steps: Sequence[Step]) -> Matrix:
    """Apply the fit's steps to the matrix. One that already has the fit's shape by other means is left as it is."""
    if not matrix.source.steps and matrix.source.shape == fitted.shape:  # the result knows which axes were its rows
        matrix = matrix.with_rows(None)
    matrix = oriented(matrix, fitted, steps)
    others = [[step for step in own if step["step"] not in SELECTIONS] for own in (matrix.source.steps, steps)]
    fits_already = others[0] == others[1] and math.prod(matrix.shape) == math.prod(fitted.shape)
    try:
        view = replayed(matrix, steps)
    except (ValueError, IndexError):
        if fits_already:
            return matrix
        raise
    # The steps record their rows by number, but this source may have its axes in another order.
    if not view.source.fixed_rows and set(dims := view.source.dims or ()) == set(fitted.dims):
        view = view.with_rows([dims.index(dim) for dim in fitted.dims_of(fitted.rows)])
    return matrix if fits_already and view.shape != matrix.shape else view


def with_fitted_columns(
    matrix: Matrix, fitted: Labels, steps: Sequence[Step], *, replay: bool = False
) -> tuple[Matrix, np.ndarray]:
    """Prepare new rows for projection. It returns their matrix, and where each of the fit's columns lies in it.

    With `replay`, the fit's `normalize` and `log1p` steps are applied. Otherwise the matrix must already have them.
    """
    matrix, steps = oriented(matrix, fitted, steps), _on_columns(steps, fitted)
    if (marks := _of_kind(steps, "missing_value")) and not _of_kind(matrix.source.steps, "missing_value"):
        if _of_kind(matrix.source.steps, *CHANGES_OF_VALUES):
            warn(f"The fit had {describe(marks)[0]}, but {matrix.name} does not; open it with that missing_value.")
        else:
            matrix = _applied(matrix, marks)
    if replay and not _of_kind(matrix.source.steps, *CHANGES_OF_VALUES):
        matrix = _applied(matrix, [step for step in _before_normalizing(steps) if step["step"] != "missing_value"])
        matrix = _applied(matrix, _of_kind(steps[len(_before_normalizing(steps)) :], *CHANGES_OF_VALUES))
    matrix = _selected_again(matrix, fitted, _of_kind(steps, *SELECTIONS))
    _check_values(matrix, fitted, steps)
    try:
        matrix = narrowed(matrix, column_positions(Labels.of(matrix), fitted))
        return matrix, column_positions(Labels.of(matrix), fitted)
    except ValueError as error:
        raise ValueError(f"{error} Give data with the columns that were fitted.") from None


def _of_kind(steps: Sequence[Step], *kinds: str) -> list[Step]:
    return [step for step in steps if step["step"] in kinds]


def _applied(matrix: Matrix, steps: Sequence[Step]) -> Matrix:
    return replayed(matrix, [*matrix.source.steps, *steps])


def _on_columns(steps: Sequence[Step], labels: Labels) -> list[Step]:
    """Keep only what the steps do to the columns, since new rows need not be selected as the fit's rows were."""
    rows = labels.dims_of(labels.rows)
    of_rows = {*rows, *(name for name, coord in labels.coords.items() if set(coord.dims) & set(rows))}
    kept: list[Step] = []
    for step in steps:
        own = {name: value for name, value in step.items() if name != "rows"}
        if "indexers" in own:
            own["indexers"] = {key: value for key, value in own["indexers"].items() if key not in of_rows}
        if "masks" in own:
            own["masks"] = {side: mask for side, mask in own["masks"].items() if side == "columns"}
        if own["step"] != "datasets" and own.get("indexers", True) and own.get("masks", True):
            kept.append(own)
    return kept


def _before_normalizing(steps: Sequence[Step]) -> Sequence[Step]:
    """The steps up to the last `normalize`, and that one. They decide which columns count in a row's sum."""
    return steps[: max((n + 1 for n, step in enumerate(steps) if step["step"] == "normalize"), default=0)]


def _selected_again(matrix: Matrix, fitted: Labels, selections: Sequence[Step]) -> Matrix:
    """Repeat the selections that matching by label cannot replace: those of a dropped axis or an unlabelled one."""
    coords = {name: coord for part in fitted.parts for name, coord in part.coords.items()}
    lengths = {dim: length for part in fitted.parts for dim, length in zip(part.dims, part.shape, strict=True)}
    for key in sorted({key for step in selections for key in step["indexers"]}):
        done, steps = _along(key, matrix.source.steps), _along(key, selections)
        if steps[: len(done)] != done:  # the user chose otherwise
            continue
        steps = steps[len(done) :]
        along = [axes for axes in selectable(matrix) if key in (axes.dims or ())]
        if not along or (key in lengths and any(key in c.dims and n in along[0].coords for n, c in coords.items())):
            continue
        if key in lengths:  # if selecting does not give the fit's length, the source was cut already, so keep it
            with suppress(ValueError, IndexError):
                view = _applied(matrix, steps)
                if any(key in (axes.dims or ()) and axes.length_of(key) == lengths[key] for axes in selectable(view)):
                    matrix = view
            continue
        matrix = _applied(matrix, steps)
        found = next((part.coords[key] for part in matrix.parts if key in part.coords), None)
        if found and key in coords and not same(found, coords[key]):
            raise ValueError(
                printable(f"The fit was at {key} = {coords[key].values}, but its selection gives {found.values} ")
                + f"in {matrix.name}; select that axis yourself."
            )
    return matrix


def _along(key: str, steps: Sequence[Step]) -> list[Step]:
    """What the selections among these steps do along one axis."""
    return [
        {name: value for name, value in step.items() if name != "rows"}
        | {"indexers": {key: step["indexers"][key]}, "dropped": [key] if key in step["dropped"] else []}
        for step in steps
        if key in step.get("indexers", ())
    ]


def _check_values(matrix: Matrix, fitted: Labels, steps: Sequence[Step]) -> None:
    """Refuse other `normalize` and `log1p` steps than the fit's, and warn of other units: scores would be wrong."""
    labels = Labels.of(matrix)
    own = _on_columns(matrix.source.steps, labels)
    ours, theirs = (_of_kind(each, *CHANGES_OF_VALUES) for each in (own, steps))
    if ours == theirs and not _sums_differ(own, steps, matrix.shape[1] == math.prod(fitted.shape_of(fitted.cols))):
        units = {part.name: part.units for part in labels.parts}
        for part in fitted.parts:
            if part.units and (found := units.get(part.name)) and found != part.units:
                warn(
                    f"The units of {part.name or matrix.name} are {found!r}, but those of the fit were {part.units!r}. "
                    "Convert the data, unless they are two names for one unit."
                )
        return
    raise ValueError(
        f"The fit's steps were: {'; '.join(describe(steps)) or 'none'}. Those of {matrix.name} are: "
        f"{'; '.join(describe(own)) or 'none'}. Open it with open_matrix, and take the same `normalize` and `log1p` "
        "steps, over the same columns."
    )


def _sums_differ(own: Sequence[Step], fitted: Sequence[Step], equally_wide: bool) -> bool:
    """Whether `normalize` summed over other columns than it did for the fit."""
    before = [_before_normalizing(steps) for steps in (own, fitted)]
    if not before[1]:
        return False
    counts = [[step["masks"]["columns"]["count"] for step in _of_kind(steps, "where")] for steps in before]
    cuts = [_of_kind(steps, *SELECTIONS) for steps in before]
    cut_later = any(
        _of_kind(steps[len(first) :], *SELECTIONS) for steps, first in zip((own, fitted), before, strict=True)
    )
    return counts[0] != counts[1] or (cuts[0] != cuts[1] and (cut_later or not equally_wide))

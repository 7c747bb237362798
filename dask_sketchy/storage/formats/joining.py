"""Fitting several files together: aligning them with the first, and joining their coordinates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Axes, align, conflicts, in_units_of
from dask_sketchy.storage.formats.join_notes import order_notes, snapshot_notes
from dask_sketchy.storage.formats.joined import JoinedSource
from dask_sketchy.storage.formats.rearranged import Aligned, Step
from dask_sketchy.storage.formats.sparse.joined import join_rows
from dask_sketchy.storage.formats.sparse.names import Names
from dask_sketchy.storage.roles import role_of
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.text import printable


class _Join(JoinedSource):
    """Joined files. Tasks do not need the coordinates, which may be large, so a pickled copy reads them on demand."""

    def __init__(self, aligned: Sequence[Source], stored: Sequence[Source], stack: bool) -> None:
        super().__init__(aligned)
        self.stored, self.stack = stored, stack

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"labels": None}

    def coordinates(self) -> dict[str, Coordinate]:
        if self.labels is None:
            self.labels = join(self.stored, (), stack=self.stack).labels
        return super().coordinates()


def join(
    parts: Sequence[Source], paths: Sequence[str], *, stack: bool, each: Callable[..., Iterable[Any]] = map
) -> Source:
    """The parts along their first axis or, with `stack`, along a new one. `each` maps a function over them."""
    for part in parts:
        _check_values(parts[0], part)
    if stack and (sparse := next((part for part in parts if part.sparse), None)):
        raise ValueError(
            f"{printable(sparse.name)} is sparse, and sparse files are only joined by their rows; "
            "leave out stack=True (--stack)."
        )
    if not stack and (any(part.sparse for part in parts) or all(isinstance(part.labels, Names) for part in parts)):
        return join_rows(parts)
    aligned, files = map(list, zip(*_aligned(parts, each(Axes.of, parts), stack), strict=True))
    notes: list[str] = []
    if stack:
        files = _as_steps(files)
        aligned = [Step(part, file.dims) for part, file in zip(aligned, files, strict=True)]
    else:
        notes += snapshot_notes(files)
    joined, files = _Join(aligned, parts, stack), [file for file in files if file.shape[0]] or files[:1]
    joined.labels, lost = _joined_labels(files)
    notes += [*lost, *order_notes(paths, Axes.of(joined), joined.edges)]
    joined.remarks = tuple(map(printable, notes))
    return joined


def _check_values(first: Source, part: Source) -> None:
    if part.dtype.kind not in "biufc" or not part.shape:
        raise TypeError(f"{printable(part.name)} is not an array of numbers, so it cannot be joined.")
    if first.units and part.units and first.units != part.units:
        raise ValueError(
            printable(f"{part.name} has units {part.units!r}, but {first.name} has {first.units!r}. ")
            + "Convert the files to the same units first."
        )


def _aligned(parts: Sequence[Source], labels: Iterable[Axes], stack: bool) -> Iterator[tuple[Source, Axes]]:
    """Each part and its axes, laid out as the first is."""
    model: Axes | None = None
    for part, axes in zip(parts, labels, strict=True):
        model = model or axes
        # A snapshot often keeps its own time on an axis of length 1.
        single = [axis for axis, length in enumerate(model.shape) if length == 1]
        snapshot = single if sorted(axes.shape) == sorted(model.shape) else []
        try:
            alignment = align(axes, model, free=snapshot if stack else [0])
        except ValueError as error:
            raise ValueError(f"{error} {_remedy(model, stack)}") from None
        axes = alignment.apply_to_labels(axes)
        # A label that the first file lacks is taken from the first that has it.
        model = replace(model, dims=model.dims or axes.dims, coords={**axes.coords, **model.coords})
        # A grid that every file repeats is kept once, however many files there are.
        repeated = {name: c for name, c in model.coords.items() if _identical(c, axes.coords.get(name))}
        axes = replace(axes, coords={**axes.coords, **repeated})
        yield part if alignment.changes_nothing else Aligned(part, alignment), axes


def _remedy(model: Axes, stack: bool) -> str:
    if stack:
        return "Stacked files must agree on every axis: put them on one grid, or leave out stack=True (--stack)."
    advice = "Files are joined along the first axis, and must agree on the others: put them on one grid"
    return advice + (", or pass stack=True (--stack) if each holds one snapshot." if 1 in model.shape[1:] else ".")


def _identical(first: Coordinate, second: Coordinate | None) -> bool:
    if second is None or (first.dims, first.attrs) != (second.dims, second.attrs):
        return False
    return first.values.shape == second.values.shape and first.values.tobytes() == second.values.tobytes()


def _as_steps(files: list[Axes]) -> list[Axes]:
    """Put a new first axis before each file's. A single value that differs by file, such as a time, labels it."""
    first = files[0]
    if first.dims is None:
        return [Axes(file.name, (1, *file.shape)) for file in files]
    single = [name for name, coord in first.coords.items() if coord.values.size == 1]
    varying = [name for name in single if not all(_identical(first.coords[name], f.coords.get(name)) for f in files)]
    renamed = {name: f"file_{name}" if name in first.dims else name for name in varying}
    # The new axis takes the name of a time if one varies, as `xarray.concat` would be told to.
    ranked = sorted(varying, key=lambda name: (name != "time", role_of(name, first.coords[name]) != "time"))
    dim = renamed[ranked[0]] if ranked else "file"
    while not ranked and (dim in first.dims or dim in first.coords):
        dim += "_"

    def step(file: Axes) -> Axes:
        coords = dict(file.coords)
        for name in renamed.keys() & coords.keys():
            coord = coords.pop(name)
            coords[renamed[name]] = Coordinate((dim,), coord.values.ravel(), coord.attrs)
        return Axes(file.name, (1, *file.shape), file.dims and (dim, *file.dims), coords)

    return [step(file) for file in files]


def _joined_labels(files: list[Axes]) -> tuple[dict[str, Coordinate], list[str]]:
    """The coordinates of the joined array, and a note on each that had to be left out."""
    first, notes = files[0], []
    dim = first.dims[0] if first.dims else None
    labels = {name: coord for name, coord in first.coords.items() if dim not in coord.dims}
    for file in files[1:]:
        for name in conflicts(file, replace(first, coords=labels)):
            if labels.pop(name).dims:
                notes.append(
                    f"The coordinate {name!r} differs between {first.name} and {file.name}, so it is left out and "
                    "the files are joined by position. If they are on different grids, put them on one first."
                )
    for name, coord in first.coords.items():
        if dim in coord.dims and all(name in file.coords for file in files):
            try:
                values = [in_units_of(coord, file.coords[name]) for file in files]
                labels[name] = replace(coord, values=np.concatenate(values, coord.dims.index(dim)))
            except (ImportError, TypeError, ValueError) as error:
                notes.append(f"The coordinate {name!r} of {first.name} and the other files is left out: {error}")
    return {name: labels[name] for name in first.coords if name in labels}, notes

"""The sweep that every sketching solver shares: linear sketches of A, built in one reading, and what they cost."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, largest_tile, tile_blocks
from dask_sketchy.engine.pieces import Pieces, add_piece, assemble, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Outcome
from dask_sketchy.linalg.dense import double, norm, pieces, residual_norm, times
from dask_sketchy.linalg.factors import Factors
from dask_sketchy.linalg.maps import RandomMap
from dask_sketchy.linalg.random import Sample, stream
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.operand.probes import Probe
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import density, reading_memory

ERROR_ROWS = 16  # the estimate of the error has a relative spread of at most √(2/16)
LARGE_TILE = 2**26  # entries

MapShapes = dict[str, tuple[int, int, Sample | None]]
"""For each map by name: its size, the length of the side that it acts on, and its sample of that side."""


class Maps(NamedTuple):
    """X = ΓA, Y = AΩᵀ and Z = ΦAΨᵀ. If nothing is sampled, the `error` map times A gives the error sketch W.

    The paper writes Ω* and Ψ*. A map's conjugate is as random as the map, so these are their conjugates.
    """

    Gamma: RandomMap
    Omega: RandomMap
    Phi: RandomMap | None = None
    Psi: RandomMap | None = None
    error: RandomMap | None = None

    @property
    def core(self) -> tuple[RandomMap, RandomMap]:
        assert self.Phi and self.Psi
        return self.Phi, self.Psi


def draw_maps(kind: str, seed: int, dtype: np.dtype, shapes: MapShapes) -> Maps:
    sampled = any(sample and sample.count < length for _, length, sample in shapes.values())
    maps = {
        name: RandomMap(kind, stream(seed, name), size, length, dtype, sample if sampled else None)
        for name, (size, length, sample) in shapes.items()
    }
    if not sampled:  # saved sketches depend on the name of this stream, which is Tropp's letter for the map
        maps["error"] = RandomMap("gaussian", stream(seed, "Theta"), ERROR_ROWS, maps["Gamma"].length, dtype)
    return Maps(**maps)


@dataclass
class PartialSketches:
    """The sketches of some tiles. Xt and Wt are transposes, with one row for each column of A."""

    Z: np.ndarray
    Xt: Pieces = field(default_factory=dict)
    Y: Pieces = field(default_factory=dict)
    Wt: Pieces = field(default_factory=dict)


class Sketches(NamedTuple):
    Xt: np.ndarray
    Y: np.ndarray
    Z: np.ndarray
    Wt: np.ndarray


@dataclass(frozen=True)
class SketchFold:
    maps: Maps
    takes_sparse = True

    def start(self) -> PartialSketches:
        s = self.maps.Phi.size if self.maps.Phi else 0
        return PartialSketches(np.zeros((s, s), double(self.maps.Gamma.dtype)))

    @np.errstate(over="ignore", invalid="ignore")  # `assemble` reports it
    def add(self, state: PartialSketches, tile: Tile) -> PartialSketches:
        A, maps = tile.data, self.maps
        if maps.error:
            self._add_from_the_left(state, tile)
        else:
            if len(part := _part(maps.Gamma, tile, 0)):
                add_piece(state.Xt, tile.cols, (part.block.T @ _take(A, part.lines, 0)).T)
            if maps.Phi and maps.Psi:
                CoreFold(maps.Phi, maps.Psi).add(state.Z, tile)
        if len(part := _part(maps.Omega, tile, 1)):
            add_piece(state.Y, tile.rows, times(_take(A, part.lines, 1), part.block))
        return state

    def _add_from_the_left(self, state: PartialSketches, tile: Tile) -> None:
        """With no sample, Γ, Φ and the error map act on the same rows, and one wide product is quicker than three."""
        Gamma, _, Phi, Psi, error = self.maps
        lefts = [left for left in (Gamma, error, Phi) if left]
        if tile.cache.get("rows") != tile.rows:
            tile.cache["rows"] = tile.rows
            tile.cache["stacked"] = _side_by_side(lefts, tile.row_indices)
        X, W, PhiA = np.split(tile.cache["stacked"].T @ tile.data, np.cumsum([left.size for left in lefts[:2]]))
        add_piece(state.Xt, tile.cols, X.copy().T)
        add_piece(state.Wt, tile.cols, W.copy().T)
        if Psi:
            state.Z += PhiA @ _part(Psi, tile, 1).block

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, states: list[PartialSketches]) -> PartialSketches:
        return PartialSketches(
            np.sum([state.Z for state in states], axis=0),
            sum_pieces([state.Xt for state in states]),
            sum_pieces([state.Y for state in states]),
            sum_pieces([state.Wt for state in states]),
        )

    @np.errstate(over="ignore", invalid="ignore")
    def assemble(self, state: PartialSketches, matrix: Matrix) -> Sketches:
        """The whole sketches. `state` is emptied."""
        Gamma, Omega, _, _, error = self.maps
        sketches = Sketches(
            assemble(state.Xt, matrix.cols, Gamma.size, Gamma.dtype),
            assemble(state.Y, matrix.rows, Omega.size, Gamma.dtype),
            state.Z,
            assemble(state.Wt, matrix.cols, error.size if error else 0, Gamma.dtype),
        )
        refuse_overflow(sketches, matrix.name, Gamma.dtype)
        return sketches


@dataclass(frozen=True)
class CoreFold:
    """Builds the core sketch Z alone."""

    Phi: RandomMap
    Psi: RandomMap
    takes_sparse = True

    def start(self) -> np.ndarray:
        return np.zeros((self.Phi.size, self.Psi.size), double(self.Phi.dtype))

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, state: np.ndarray, tile: Tile) -> np.ndarray:
        if len(Phi := _part(self.Phi, tile, 0)) and len(Psi := _part(self.Psi, tile, 1)):
            A = _submatrix(tile.data, Phi.lines, Psi.lines)
            state += Phi.block.T @ A @ Psi.block if A.shape[0] > A.shape[1] else Phi.block.T @ (A @ Psi.block)
        return state

    def merge(self, states: list[np.ndarray]) -> np.ndarray:
        return np.sum(states, axis=0)


def build_sketches(
    run: Run, maps: Maps, patches: list[Patch], view: View | None = None, probe: Probe | None = None
) -> tuple[Sketches, Outcome[PartialSketches]]:
    fold = SketchFold(maps)
    outcome = run.sweep("sketch", fold, patches, view, probe)
    return fold.assemble(outcome.state, run.matrix), outcome


def build_core(run: Run, maps: Maps, patches: list[Patch]) -> np.ndarray:
    Z = run.sweep("sketch_core", CoreFold(*maps.core), patches).state
    refuse_overflow([Z], run.matrix.name, run.dtype)
    return Z


def refuse_overflow(sketches: Iterable[np.ndarray], name: str, dtype: np.dtype) -> None:
    if not all(norm(sketch) < float(np.finfo(dtype).max) for sketch in sketches):
        wider = "" if dtype == double(dtype) else f"use dtype='{double(dtype)}', or "
        raise ValueError(f"The sketches of {name} overflow {dtype}; {wider}scale the data down.")


@dataclass(frozen=True)
class _Part:
    """The lines of a tile that a map acts on (None for all), and the map's entries for them."""

    lines: np.ndarray | None
    block: np.ndarray

    def __len__(self) -> int:
        return len(self.block)


def _part(of: RandomMap, tile: Tile, axis: int) -> _Part:
    band = (tile.rows, tile.cols)[axis]
    if of.key not in tile.cache or tile.cache[of.key][0] != band:  # successive tiles often share a band
        indices = tile.col_indices if axis else tile.row_indices
        lines = None if of.sample is None else np.flatnonzero(of.sample.contains(indices))
        if lines is None or len(lines) == len(indices):
            tile.cache[of.key] = band, _Part(None, of.at(indices))
        else:
            tile.cache[of.key] = band, _Part(lines, of.at(indices[lines]))
    return tile.cache[of.key][1]


def _side_by_side(maps: list[RandomMap], indices: np.ndarray) -> np.ndarray:
    stacked = np.empty((len(indices), sum(of.size for of in maps)), maps[0].dtype)
    for run in pieces(*stacked.shape):
        np.concatenate([of.at(indices[run]) for of in maps], axis=1, out=stacked[run])
    return stacked


def _take(A: np.ndarray, lines: np.ndarray | None, axis: int) -> np.ndarray:
    if lines is None:
        return A
    if isinstance(A, SparsePlusOuter):
        return A.T[lines].T if axis else A[lines]
    if A.flags.f_contiguous:
        return A.T.take(lines, 1 - axis, mode="clip").T
    if A.flags.c_contiguous:
        return A.take(lines, axis, mode="clip")
    return A[:, lines] if axis else A[lines]  # `take` would first copy all of a strided array


def _submatrix(A: np.ndarray, rows: np.ndarray | None, cols: np.ndarray | None) -> np.ndarray:
    if isinstance(A, np.ndarray) and A.strides[0] < A.strides[1]:
        return _take(_take(A, cols, 1), rows, 0)
    return _take(_take(A, rows, 0), cols, 1)


def sketched_residual(Wt: np.ndarray, maps: Maps, factors: Factors) -> float:
    """‖A − Â‖_F, estimated from the error sketch of A and that of Â (Tropp and others, 2019, section 6)."""
    assert maps.error
    U, s, Vt = factors
    return residual_norm(Wt.T, (maps.error.times(U) * s).astype(Wt.dtype), Vt) / math.sqrt(maps.error.size)


def sketch_tile(run: Run) -> tuple[int, int]:
    """Choose the tile's size. If memory allows it has 32 to 128 lines each way, or drawing the maps would dominate."""
    longest = max(run.matrix.rows.largest, run.matrix.cols.largest)
    return tile_blocks(run.matrix, run.limit, least=1 if run.limit else min(128, max(32, LARGE_TILE // longest)))


def sketch_memory(maps: Maps) -> dict[str, float]:
    """The bytes that a process holds while it solves for the factors."""
    M, N, dtype = maps.Gamma.length, maps.Omega.length, maps.Gamma.dtype
    sketches = (_rows_of_X_and_W(maps) * N + maps.Omega.size * M) * dtype.itemsize
    return {
        "the sketches": sketches,
        "their pieces before they are assembled, or their bases": sketches,
        "the factors, of at most half the sketches' width": sketches / 2,
        "Z and three arrays of work on it": 4 * max(of.size for of in maps if of) ** 2 * double(dtype).itemsize,
        "maps that are kept whole": sum(of.held_bytes for of in maps if of),
    }


def sketch_cost(matrix: Matrix, maps: Maps, patches: list[Patch]) -> Cost:
    (M, N), (m, n), dtype = matrix.shape, largest_tile(matrix, patches), maps.Gamma.dtype
    # A tile may hold up to twice its share of a sample.
    drawn = (
        of.size * lines * min(1, 2 * of.lines / of.length)
        for of, lines in zip(maps, (m, n, m, n, m), strict=True)
        if of
    )
    down, across = max(patch.down for patch in patches), max(patch.across for patch in patches)
    partial = maps.Omega.size * (min(M, m * down) + m) + _rows_of_X_and_W(maps) * (min(N, n * across) + n)
    per_task: dict[str, float] = {
        "reading a tile": reading_memory(matrix, m * n, dtype),
        "the maps' entries for a tile": sum(drawn) * dtype.itemsize,
        "the task's sketches, and their copy in a merge": 2 * partial * dtype.itemsize,
        "the sampled part of a tile": 0 if maps.error else m * n * density(matrix) / 2 * dtype.itemsize,
    }
    return Cost({"sketch": patches}, sketch_memory(maps), per_task)


def reserve_sketches(run: Run, maps: Maps, patches: list[Patch]) -> None:
    cost = sketch_cost(run.matrix, maps, patches)
    if maps.Gamma.held_bytes:
        run.reserve(cost, "The sketches and the SSRFT maps", "Lower the rank or k, use maps='sparse'")
    single = "dtype='float32' or " * (run.dtype == double(run.dtype))
    run.reserve(cost, "The sketches", f"Lower the rank or k, use {single}smaller chunks")


def _rows_of_X_and_W(maps: Maps) -> int:
    return maps.Gamma.size + (maps.error.size if maps.error else 0)

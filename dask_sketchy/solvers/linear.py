"""The sweep that every sketching solver shares: linear sketches of A, built in one reading."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_sketchy.engine.pieces import Pieces, add_piece, assemble, sum_pieces
from dask_sketchy.engine.sweep import Tile
from dask_sketchy.linalg.core import Factors
from dask_sketchy.linalg.dense import double, norm, pieces, residual_norm, times
from dask_sketchy.linalg.maps import RandomMap
from dask_sketchy.linalg.random import Sample, stream
from dask_sketchy.solvers.probes import Probe, Probed
from dask_sketchy.storage.matrix import Matrix

ERROR_ROWS = 16  # the estimate of the error has a relative spread of at most √(2/16)


class Maps(NamedTuple):
    """X = ΓA, Y = AΩᵀ, Z = ΦAΨᵀ and the error sketch W = ΘA.

    The paper writes Ω* and Ψ*. A map's conjugate is as random as the map, so these are their conjugates.
    """

    Gamma: RandomMap
    Omega: RandomMap
    Phi: RandomMap | None = None
    Psi: RandomMap | None = None
    Theta: RandomMap | None = None


def draw_maps(
    kind: str,
    seed: int,
    shape: tuple[int, int],
    dtype: np.dtype,
    sizes: dict[str, int],
    samples: dict[str, Sample] | None = None,
) -> Maps:
    """The maps named in `sizes`. If none acts on a sample, Θ comes too."""
    samples = samples or {}
    maps = {
        name: RandomMap(kind, stream(seed, name), size, shape[name in ("Omega", "Psi")], dtype, samples.get(name))
        for name, size in sizes.items()
    }
    if not samples:
        maps["Theta"] = RandomMap("gaussian", stream(seed, "Theta"), ERROR_ROWS, shape[0], dtype)
    return Maps(**maps)


@dataclass
class Partial:
    """The sketches of some tiles. Xt and Wt are transposes, with one row for each column of A."""

    Z: np.ndarray
    Xt: Pieces = field(default_factory=dict)
    Y: Pieces = field(default_factory=dict)
    Wt: Pieces = field(default_factory=dict)
    probed: list[Probed] = field(default_factory=list)


class Sketches(NamedTuple):
    Xt: np.ndarray
    Y: np.ndarray
    Z: np.ndarray
    Wt: np.ndarray


@dataclass(frozen=True)
class SketchFold:
    maps: Maps
    probe: Probe | None = None

    def start(self) -> Partial:
        s = self.maps.Phi.size if self.maps.Phi else 0
        return Partial(np.zeros((s, s), double(self.maps.Gamma.dtype)))

    @np.errstate(over="ignore", invalid="ignore")  # `assemble` reports it
    def add(self, state: Partial, tile: Tile) -> Partial:
        A, maps = tile.data, self.maps
        if maps.Theta:
            self._add_from_the_left(state, tile)
        else:
            if len(part := _part(maps.Gamma, tile, 0)):
                add_piece(state.Xt, tile.cols, (part.block.T @ _take(A, part.lines, 0)).T)
            if maps.Phi and maps.Psi:
                CoreFold(maps.Phi, maps.Psi).add(state.Z, tile)
        if len(part := _part(maps.Omega, tile, 1)):
            add_piece(state.Y, tile.rows, times(_take(A, part.lines, 1), part.block))
        if self.probe:
            state.probed.append(self.probe(tile))
        return state

    def _add_from_the_left(self, state: Partial, tile: Tile) -> None:
        """With no sample, Γ, Θ and Φ act on the same rows, and one wide product is quicker than three."""
        Gamma, _, Phi, Psi, Theta = self.maps
        lefts = [left for left in (Gamma, Theta, Phi) if left]
        if tile.cache.get("rows") != tile.rows:
            tile.cache["rows"] = tile.rows
            tile.cache["stacked"] = _side_by_side(lefts, tile.row_indices)
        X, W, PhiA = np.split(tile.cache["stacked"].T @ tile.data, np.cumsum([left.size for left in lefts[:2]]))
        add_piece(state.Xt, tile.cols, X.copy().T)
        add_piece(state.Wt, tile.cols, W.copy().T)
        if Psi:
            state.Z += PhiA @ _part(Psi, tile, 1).block

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, states: list[Partial]) -> Partial:
        return Partial(
            np.sum([state.Z for state in states], axis=0),
            sum_pieces([state.Xt for state in states]),
            sum_pieces([state.Y for state in states]),
            sum_pieces([state.Wt for state in states]),
            [probed for state in states for probed in state.probed],
        )

    @np.errstate(over="ignore", invalid="ignore")
    def assemble(self, state: Partial, matrix: Matrix) -> Sketches:
        """The whole sketches. `state` is emptied."""
        Gamma, Omega, _, _, Theta = self.maps
        sketches = Sketches(
            assemble(state.Xt, matrix.cols, Gamma.size, Gamma.dtype),
            assemble(state.Y, matrix.rows, Omega.size, Gamma.dtype),
            state.Z,
            assemble(state.Wt, matrix.cols, Theta.size if Theta else 0, Gamma.dtype),
        )
        refuse_overflow(sketches, matrix.name, Gamma.dtype)
        return sketches


@dataclass(frozen=True)
class CoreFold:
    """Z alone."""

    Phi: RandomMap
    Psi: RandomMap

    def start(self) -> np.ndarray:
        return np.zeros((self.Phi.size, self.Psi.size), double(self.Phi.dtype))

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, state: np.ndarray, tile: Tile) -> np.ndarray:
        if len(Phi := _part(self.Phi, tile, 0)) and len(Psi := _part(self.Psi, tile, 1)):
            state += np.linalg.multi_dot([Phi.block.T, _submatrix(tile.data, Phi.lines, Psi.lines), Psi.block])
        return state

    def merge(self, states: list[np.ndarray]) -> np.ndarray:
        return np.sum(states, axis=0)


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
    if of.key not in tile.cache or tile.cache[of.key][0] != band:  # tiles in turn share one band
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
    if A.flags.f_contiguous:
        return A.T.take(lines, 1 - axis, mode="clip").T
    if A.flags.c_contiguous:
        return A.take(lines, axis, mode="clip")
    return A[:, lines] if axis else A[lines]  # `take` would first copy all of a strided array


def _submatrix(A: np.ndarray, rows: np.ndarray | None, cols: np.ndarray | None) -> np.ndarray:
    if A.strides[0] < A.strides[1]:
        return _take(_take(A, cols, 1), rows, 0)
    return _take(_take(A, rows, 0), cols, 1)


def sketched_residual(Wt: np.ndarray, Theta: RandomMap, factors: Factors) -> float:
    """‖A − Â‖_F, estimated as ‖W − ΘÂ‖_F / √q (Tropp and others, 2019, section 6)."""
    U, s, Vt = factors
    return residual_norm(Wt.T, (Theta.times(U) * s).astype(Wt.dtype), Vt) / math.sqrt(Theta.size)

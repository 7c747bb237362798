"""A long factor that is found a band at a time, in one more pass, after a method has found the short side's V.

The pass makes Y = AV diag(s)⁻¹, which is nearly orthonormal, and sums only G = Y*Y. With G = R*R and the small SVD
R diag(s) = W₁ diag(s′) W₂*, the factors are U = YR⁻¹W₁, s′ and VW₂. That is the Rayleigh-Ritz step on V, so U is
orthonormal to rounding, A(VW₂) = U diag(s′), and no value gets worse. Any means and deviations along the long side
are found in the same pass.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_sketchy.engine import archive
from dask_sketchy.engine.bands import Bands, Kept, LongArray, Scratch, rounds_for
from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import TILE_ENTRIES, input_bytes, largest_tile
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import rounding_errors
from dask_sketchy.linalg.dense import adjoint, double, gram, norm
from dask_sketchy.linalg.random import normal, stream
from dask_sketchy.linalg.stripe import projection_residual
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.gaps import Filling, GapFit
from dask_sketchy.solvers.auto.problem import Problem, width_for
from dask_sketchy.solvers.auto.sparse import SparseKrylov
from dask_sketchy.solvers.auto.stripes import AllStripes
from dask_sketchy.solvers.finish import Fit, on_present, refuse_impossible, sign_turns
from dask_sketchy.storage.reading import reading_memory

SWEEP = "long_factor"
ALWAYS_HELD = 2**27  # bytes along the long side that are not worth a pass to avoid
NEVER_HELD = 2**30
MOMENT_BYTES = 48  # for each line: its count, mean and spread, in pieces and then whole
WORTH_A_FILE = 2**20  # bytes of bands
COPIES_WHILE_SAVING = 4  # of a chunk: its bands, their product with T, the chunk, and its encoding


def is_worth_a_pass(problem: Problem) -> bool:
    """Whether a method would hold so much along the long side that it should leave that side to another pass."""
    view = max(problem.view, problem.view.transposed(), key=lambda view: view.shape[0])
    per_line = width_for(problem.rank or 1) * problem.dtype.itemsize * problem.wants_left(view)
    if not problem.stores:
        return per_line * view.shape[0] > min(max(ALWAYS_HELD, view.matrix.nbytes / 8), NEVER_HELD)
    per_line += MOMENT_BYTES * _has_long_moments(view)
    return per_line * view.shape[0] > min(ALWAYS_HELD, (problem.limit or math.inf) / 8)


def _has_long_moments(view: View) -> bool:
    """Whether the view's rows have means or deviations that nothing but their own stripes need to know."""
    needs_own = view.prepares_rows and view.preparation.needs_moments and not view.stripes_need_moments
    return needs_own and _may_forget_rows(view)


def _may_forget_rows(view: View) -> bool:
    """Weights along the rows are held anyway, and must be checked against the rows that are missing."""
    return view.sides(view.preparation.row_weights, view.preparation.weights)[0] is None


@dataclass
class Projected:
    """For some rows of A: G, ‖A − AVV*‖_F, and the bands of each array along the rows, by its name."""

    G: np.ndarray
    outside: float = 0.0
    kept: dict[str, Kept] = field(default_factory=dict)
    waiting: dict[str, Kept] = field(default_factory=dict)
    """The bands that a running task has yet to put away."""


@dataclass(frozen=True)
class LongFold:
    """V has the vectors whose values are not zero. Y gets `null` random columns more, to complete its basis.

    Without a V, only the moments that are named are kept.
    """

    V: np.ndarray | None
    scale: np.ndarray
    null: int
    key: int
    moments: tuple[str, ...]
    bands: Bands
    filling: Filling | None
    takes_sparse = True

    def start(self) -> Projected:
        return Projected(np.zeros((len(self.scale) + self.null,) * 2))

    def add(self, state: Projected, tile: Tile) -> Projected:
        absent = np.flatnonzero([] if tile.rows_present is None else ~tile.rows_present)
        arrays = {} if self.V is None else {"vectors": self._project(state, tile, self.V, absent)}
        if own := tile.own_moments:
            arrays |= {name: np.c_[own.mean if name == "mean" else own.deviation()] for name in self.moments}
        for name, values in arrays.items():
            values[absent] = np.nan
            state.waiting.setdefault(name, {})[tile.rows] = values
        if archive.nbytes(state.waiting) >= WORTH_A_FILE:
            self.finish(state)
        return state

    def finish(self, state: Projected) -> None:
        while state.waiting:
            name, adjacent = state.waiting.popitem()
            state.kept.setdefault(name, {}).update(self.bands.put(name, adjacent))

    def merge(self, states: list[Projected]) -> Projected:
        kept = {name: {b: v for state in states for b, v in state.kept[name].items()} for name in states[0].kept}
        return Projected(np.sum([state.G for state in states], axis=0), math.hypot(*(s.outside for s in states)), kept)

    def _project(self, state: Projected, tile: Tile, V: np.ndarray, absent: np.ndarray) -> np.ndarray:
        if self.filling:
            self.filling.fill(tile)
        Y = AV = tile.data @ V
        missed = projection_residual(tile.data, tile.norm, norm(AV), lambda: (AV, adjoint(V)))
        Y *= self.scale
        if self.null:
            random = normal(self.key, tile.row_indices, self.null, Y.dtype) / math.sqrt(tile.matrix.shape[0])
            Y = np.concatenate([Y, random], axis=1)
        Y[absent] = 0
        state.G, state.outside = state.G + gram(Y), math.hypot(state.outside, missed)
        return Y


@dataclass(frozen=True)
class LongFactor:
    """`first` finds the short side's vectors, from stripes that run along the long side. `problem` is the user's."""

    first: AllStripes | SparseKrylov | GapFit
    problem: Problem
    error_is_exact = True

    @classmethod
    def after(cls, first: object, problem: Problem) -> "LongFactor | None":
        """None if this method does not read such stripes, or if there is nothing along the long side to find."""
        if not isinstance(first, AllStripes | SparseKrylov | GapFit) or first.view.shape[0] <= first.view.shape[1]:
            return None
        is_needed = problem.wants_left(first.view) or (problem.stores and _has_long_moments(first.view))
        return cls(first, problem) if is_needed else None

    @property
    def view(self) -> View:
        return self.first.view

    @property
    def description(self) -> tuple[str, str]:
        name, reason = self.first.description
        fate = "writes it to `out` a band at a time" if self.problem.stores else "finds it, to hold it only once"
        return name, f"{reason} The factor along the {self.first.stripes.noun} is large, and one more pass {fate}."

    @cached_property
    def cost(self) -> Cost:
        problem, view, patches, rank = self.problem, self.view, self.first.stripes.cut(), self.first.stripes.rank
        (M, N), (m, _), size = view.shape, largest_tile(view.matrix, patches), problem.dtype.itemsize
        per_line = self._bytes_per_line
        whole = M * per_line * (not problem.stores)
        held = {"V, and its copies": 4 * rank * N * size, "the long side's arrays": whole}
        held["a round of their bands, in transit"] = 2 * whole // rounds_for(whole, len(patches))
        passing = reading_memory(view.matrix, m * N, problem.dtype) + input_bytes(view.matrix, patches)
        passing += m * (3 * per_line + MOMENT_BYTES)
        saving = COPIES_WHILE_SAVING * min(self._chunk_entries, M * rank) * size * problem.stores
        own = Cost({}, held, {"a stripe and its bands, or a chunk that is being saved": max(passing, saving)})
        first = self.first.cost
        return replace(max(first, own, key=lambda cost: cost.memory(2)), sweeps=first.sweeps | {SWEEP: patches})

    def further_costs(self) -> list[Cost]:
        return self.first.further_costs()

    def solve(self, run: Run, view: View) -> Fit:
        """The fit of the short side alone."""
        forgetful = replace(view.preparation, forgets_rows=_may_forget_rows(view))
        return self.first.solve(run, view.with_preparation(forgetful))

    def completed(self, run: Run, fit: Fit, scratch: Scratch | None) -> Fit:
        """The fit with its long side: in NumPy arrays or, if there is a `scratch` place, in Dask arrays over that."""
        assert fit.view is not None
        view, real, wants_left = fit.view, np.finfo(run.dtype), self.problem.wants_left(fit.view)
        refuse_impossible(fit, run.matrix.name, (presence := run.presence()).counts, run.dtype.name)
        live = int(np.count_nonzero(rounding_errors(fit.s, run.dtype)))
        V = np.ascontiguousarray(adjoint(fit.Vt[:live, view.cols.selector(range(view.cols.blocks))]), run.dtype)
        scale = np.clip(1 / fit.s[:live], real.tiny, real.max).astype(real.dtype)
        wanted = {"mean": view.preparation.center, "scale": view.preparation.scale}
        moments = tuple(name for name in wanted if wanted[name] and _has_long_moments(view))
        bands, key = Bands(view.rows, scratch, self._chunk_entries), stream(run.seed, "null vectors")
        fold = LongFold(V if wants_left else None, scale, len(fit.s) - live, key, moments, bands, fit.filling)
        found, arrays = fold.start(), {name: LongArray(bands, name) for name in (*moments, "vectors")}
        for patches in bands.rounds(self.cost.sweeps[SWEEP], self._bytes_per_line * view.shape[0]):
            some = run.sweep(SWEEP, fold, patches, view).state
            for name, kept in some.kept.items():
                arrays[name].take(kept)
            found = Projected(found.G + some.G, math.hypot(found.outside, some.outside))
        along_rows = {name: arrays[name].whole()[:, 0] for name in moments}
        if not wants_left:
            return replace(fit, along_rows=along_rows)

        R = np.linalg.cholesky(found.G.astype(double(run.dtype)), upper=True)
        W1, s, W2h = np.linalg.svd(R[:live, :live] / scale)
        Vt = np.concatenate([W2h.astype(run.dtype) @ fit.Vt[:live], fit.Vt[live:]])
        Vt = on_present(Vt.T, view.sides(presence.rows, presence.cols)[1]).T
        T, turns = np.linalg.inv(R), sign_turns(Vt.T)
        T[:, :live] = T[:, :live] @ W1
        Vt *= turns.conj()[:, None]
        along_rows["vectors"] = arrays["vectors"].whole(T * turns)
        residual = fit.residual if fit.filling else found.outside  # a fit around gaps counts only the entries present
        return replace(fit, s=np.concatenate([s, fit.s[live:]]), Vt=Vt, residual=residual, along_rows=along_rows)

    @property
    def _bytes_per_line(self) -> int:
        """Of the arrays along the long side. A mean and a deviation are in double precision."""
        vectors = self.first.stripes.rank * self.problem.dtype.itemsize * self.problem.wants_left(self.view)
        return vectors + 16 * _has_long_moments(self.view)

    @property
    def _chunk_entries(self) -> int:
        """Of a chunk that is saved. Several can be on their way at once within `memory`."""
        limit = self.problem.limit
        return TILE_ENTRIES if limit is None else min(TILE_ENTRIES, limit // (32 * self.problem.dtype.itemsize))

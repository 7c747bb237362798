"""Further passes, until the singular values meet the tolerance: a block Krylov method with LOBPCG's short memory.

A step takes directions V (N × b), finds Y = AV and Y*A, and so projects A on the span of Y. That span is then
joined with the best vectors of the two steps before (Knyazev, 2001), which about halves the passes of plain
subspace iteration. V is near the singular vectors and is scaled by their values, so Y is well conditioned however
steep the spectrum is.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, input_bytes, largest_tile
from dask_sketchy.engine.pieces import Pieces, place, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import ROUNDING_LEVEL, SKETCH_ROWS
from dask_sketchy.linalg.dense import (
    adjoint,
    column_norms,
    double,
    eps,
    gram,
    norm,
    remainder,
    residual_norm,
    times,
    unit_scale,
)
from dask_sketchy.linalg.merge import left_svd, project
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.linalg.random import normal, sketch_signs, stream
from dask_sketchy.linalg.sparse import by_rows
from dask_sketchy.linalg.stripe import projection_residual
from dask_sketchy.linalg.threads import for_each
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.problem import Problem, width_for
from dask_sketchy.solvers.auto.summary import Spectrum
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.grid import Band, Side
from dask_sketchy.storage.reading import density, reading_memory

WIDE = 256  # directions; a step with these takes about twice as long as reading compressed chunks does
FEW_VALUES = 2**24  # of a sparse matrix, few enough that even wide steps take only a moment
PLATEAU_STEPS = 3  # taken where the values level off, whatever the error figures say, so that a hidden one can show
MODEST = 2**28  # bytes that wide steps may always hold; they may hold more only up to an eighth of the matrix's size


@dataclass
class Products:
    """For some rows of A, with Y = AV·scale: Y*A above ΘA, and Y*Y above ΘY. `outside` is ‖A − AVV*‖_F."""

    of_A: np.ndarray
    of_Y: np.ndarray
    outside: float = 0.0
    Y: Pieces = field(default_factory=dict)


@dataclass(frozen=True)
class PowerFold:
    """Both products of a step, from one reading of each stripe. `key` draws the Θ of the error sketch."""

    V: np.ndarray
    scale: np.ndarray
    key: int
    keep_left: bool
    takes_sparse = True

    def start(self) -> Products:
        b = self.V.shape[1]
        return Products(np.zeros(0), np.zeros((b + SKETCH_ROWS, b), double(self.V.dtype)))

    def add(self, state: Products, tile: Tile) -> Products:
        Y = self.multiply(state, tile.data, tile.norm, tile.row_indices)
        if self.keep_left:
            state.Y[tile.rows] = Y
        return state

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is taken again with a smaller scale
    def multiply(self, state: Products, A: Any, size: float, rows: np.ndarray) -> np.ndarray:
        """Add the products of these rows of A, whose norm is `size`, and return their Y."""
        V, Y = self.V, times(A, self.V)
        state.outside = math.hypot(state.outside, projection_residual(A, size, norm(Y), lambda: (Y, adjoint(V))))
        Y *= self.scale
        left = np.concatenate([Y, sketch_signs(self.key, rows, SKETCH_ROWS, A.dtype)], axis=1)
        term = times(A.T, left.conj()).T  # the first is kept as it is, so that all have one order in memory
        state.of_A = np.add(state.of_A, term, out=state.of_A) if state.of_A.size else term
        state.of_Y += gram(left)[:, : V.shape[1]]
        return Y

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, states: list[Products]) -> Products:
        return Products(
            sum((state.of_A for state in states[1:]), states[0].of_A),
            np.sum([state.of_Y for state in states], axis=0),
            math.hypot(*(state.outside for state in states)),
            sum_pieces([state.Y for state in states]),
        )


@dataclass
class Space:
    """A = QB + E, as a `Decomposition`. Q = YT, and Y is empty unless the left vectors are wanted.

    H is ΘE, and `sketch_Q` is ΘQ. `rounding` estimates how far from orthonormal each column of Q is.

    In a space that `with_step` has made, the first `best` columns of Q are the best left vectors so far, and the
    others are what the best of the step before add to those. Its Q is [earlier_Y Y]T until `form_Q` is called.
    """

    B: np.ndarray
    norm: float
    residual: float
    H: np.ndarray
    sketch_Q: np.ndarray
    Y: Pieces
    T: np.ndarray
    best: int
    rounding: np.ndarray
    earlier_Y: Pieces = field(default_factory=dict)

    @classmethod
    def of_step(cls, fold: PowerFold, products: Products, size: float) -> "Space":
        """The span of one step's Y."""
        V, b, dtype = fold.V, fold.V.shape[1], fold.V.dtype
        lengths = np.sqrt(products.of_Y[:b].diagonal().real)
        lengths[lengths == 0] = 1
        energies, W = np.linalg.eigh(products.of_Y[:b] / lengths / lengths[:, None])
        clear = energies > math.sqrt(eps(dtype))  # any other direction is so nearly redundant that rounding swamps it
        T = W[:, clear] / np.sqrt(energies[clear]) / lengths[:, None]
        B, sketch_Q = project([products.of_A[:b]], T), products.of_Y[b:] @ T
        # Along V, only the dropped directions are left over. Outside V, no large energies cancel.
        dropped = norm(W[:, ~clear] * np.sqrt(energies[~clear].clip(0)) * (lengths / fold.scale)[:, None])
        residual = math.hypot(remainder(products.outside, residual_norm(B, B @ V, adjoint(V))), dropped)
        # A product with A is off by ε‖A‖, and a long sum by some tens of ε; T magnifies both.
        largest = max((norm(row) for row in B), default=0)
        rounding = eps(dtype) * (
            column_norms(fold.scale[:, None] * T * largest) + 30 * (1 / energies[clear] - 1).clip(0)
        )
        H = products.of_A[b:] - sketch_Q.astype(dtype) @ B
        return cls(B, size, residual, H, sketch_Q, products.Y, T, len(B), rounding)

    def with_step(self, step: "Space", overlap: np.ndarray, remembered: int | None = None) -> "Space":
        """The best vectors in this space's Q and a step's Q′ together, given Q*Q′.

        This space's own best vectors stay in the span too: all of them, or the leading `remembered`.
        """
        self.form_Q()
        dtype, b = self.B.dtype, len(step.B)
        squared_sines, L = np.linalg.eigh(np.eye(len(overlap)) - overlap @ adjoint(overlap))
        # A part of Q that barely leaves the step's span must be magnified, and its rounding with it.
        blur = self.rounding @ np.abs(L) ** 2 + step.rounding.max()
        clear = squared_sines > np.maximum(30 * blur, np.sqrt(step.rounding.max()))
        sines, L = np.sqrt(squared_sines[clear]), L[:, clear]
        rounding = np.concatenate([step.rounding, blur[clear] / sines**2])

        # [Q Q′] `joint` is an orthonormal basis of both spans: Q′, and then the part of Q that lies outside it.
        joint = np.block([[np.zeros((len(L), b)), L / sines], [np.eye(b), -adjoint(overlap) @ L / sines]])
        outside = project([self.B, step.B], joint[:, b:])
        if norm(outside) > step.residual:  # it cannot hold more than the step left over, except by rounding
            return step
        best = left_svd([step.B, outside], step.norm, b)[0][:, :b]
        before = np.concatenate([adjoint(overlap), sines[:, None] * adjoint(L)])[:, : self.best]
        if remembered is not None and remembered < self.best:
            before = before @ left_svd([self.B[: self.best]], self.norm, remembered)[0][:, :remembered]
        C = np.linalg.qr(np.concatenate([best, before], axis=1), mode="complete").Q
        kept, left_out = np.split(C, [b + before.shape[1]], axis=1)

        B, lost = project([step.B, outside], kept), project([step.B, outside], left_out)
        sketch = np.concatenate([self.sketch_Q, step.sketch_Q], axis=1) @ joint
        H = step.H - sketch[:, b:].astype(dtype) @ outside + (sketch @ left_out).astype(dtype) @ lost
        residual = math.hypot(remainder(step.residual, norm(outside)), norm(lost))
        own, steps = np.split(joint @ kept, [len(L)])
        T = np.concatenate([self.T @ own, step.T @ steps]) if step.Y else np.eye(len(B))
        return Space(B, step.norm, residual, H, sketch @ kept, step.Y, T, b, rounding @ np.abs(kept) ** 2, self.Y)

    def form_Q(self) -> None:
        """Replace both Ys by Q, which is narrower, to make room for another step. The last step is spared this."""
        if not self.earlier_Y:
            return
        T = self.T.astype(self.B.dtype)

        def replace_band(band: Band) -> None:
            self.Y[band] = self._Y_times(band, T)
            del self.earlier_Y[band]

        for_each(replace_band, list(self.Y), sum(Y.size for Y in self.Y.values()))
        self.T = np.eye(len(self.B))

    def _Y_times(self, band: Band, C: np.ndarray) -> np.ndarray:
        Y = self.Y[band]
        product = Y @ C[len(C) - Y.shape[1] :]
        if band in self.earlier_Y:
            product += self.earlier_Y[band] @ C[: -Y.shape[1]]
        return product

    def resolved(self, examined: int) -> int:
        """How many values to trust: none beyond the `best`, nor a wide step's last quarter, which comes out too low."""
        return min(self.best, max(2 * examined, self.best * 3 // 4))

    def error_sketch(self) -> np.ndarray:
        return self.H

    def left_times(self, C: np.ndarray, rows: Side) -> np.ndarray:
        product, C = np.zeros((rows.length, C.shape[1]), self.B.dtype, "F"), (self.T @ C).astype(self.B.dtype)
        for_each(lambda band: place(product, rows.indices(band), self._Y_times(band, C)), list(self.Y), product.size)
        return product


def directions(spectrum: Spectrum, width: int, key: int, is_whole: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
    """A step's V and the scale of each column: the leading right vectors, and random ones if those are too few.

    If the spectrum `is_whole`, not a sample's, and ends in rounding, A has no more, and no random ones are added.
    """
    s, real = spectrum.s[:width], np.finfo(spectrum.of.B.dtype)
    known = int(np.count_nonzero(s > ROUNDING_LEVEL * real.eps * s[:1]))
    more = 0 if is_whole and 0 < known < len(s) else width - known
    rows = spectrum.leading(known)
    V = np.concatenate([adjoint(rows), normal(key, np.arange(rows.shape[1]), more, rows.dtype)], axis=1)
    if not known:
        return orthonormal(V), None
    scale = np.clip(1 / np.pad(s[:known], (0, more), "edge"), real.tiny, real.max).astype(real.dtype)
    V[:, :known] *= scale[:known]
    return orthonormal(V), scale


class Shape(NamedTuple):
    """How many directions a step has, and whether the steps before it are remembered."""

    width: int
    remembers: bool


@dataclass(frozen=True)
class Iteration:
    """The further passes over stripes. Each step is one sweep of these patches."""

    problem: Problem
    view: View
    patches: list[Patch]
    passes_per_step = 1

    def start(self, run: Run, V: np.ndarray, scale: np.ndarray | None) -> Fit:
        """Iterate from these directions, with no first pass. At least two steps are taken."""
        return self.refine(run, Spectrum.find(self.step(run, None, V, scale), self.problem.rank), needs_a_step=True)

    def refine(self, run: Run, spectrum: Spectrum, *, needs_a_step: bool = False) -> Fit:
        """Go on from a first pass until the tolerance is met, or no further step is allowed.

        The first pass `needs_a_step` if it cannot give the vectors that are wanted.
        """
        space = spectrum.of if isinstance(spectrum.of, Space) else None
        limit, wide, is_cramped, found = None, False, False, 0
        searches = PLATEAU_STEPS * spectrum.may_hide_more(spectrum.rank_for(self.problem)) - bool(space)
        while True:
            errors = spectrum.errors(rank := spectrum.rank_for(self.problem))
            if space and found < len(spectrum.s) < rank:  # steps are still finding new directions, so there may be more
                errors.values[len(spectrum.s) :] = 1
            found = len(spectrum.s)
            problem = self.problem.judging(spectrum.s[:rank], spectrum.residual(rank), spectrum.of.norm)
            is_settled = problem.excess(spectrum.s, errors) <= 1
            is_settled &= problem.keeps_energy(spectrum.residual(rank), spectrum.of.norm)
            wide = wide or problem.is_far(spectrum.s, errors)
            if is_settled and searches > 0 and problem.judged is None:
                is_settled, wide = False, True
            if is_settled and not needs_a_step:
                break
            searches -= 1
            if run.passes + self.passes_per_step > problem.most_passes:
                limit = "memory" if is_cramped and problem.read is None else "passes"
                break
            if not (shape := self.shape(rank, wide, is_settled)):
                limit = "memory"
                break
            run.reserve(self.cost(shape, rank), "Further passes", "Lower the rank")
            V, scale = directions(spectrum, shape.width, stream(run.seed, f"directions {run.passes}"))
            spectrum.release()
            is_cramped, needs_a_step = not (shape.remembers or is_settled), False
            if space := space if shape.remembers else None:
                space.form_Q()
            space = self.step(run, space, V, scale)
            spectrum = Spectrum.find(space, rank)
        return replace(spectrum.fit(rank, self.view, problem.wants_left(self.view)), errors=errors, limit=limit)

    def step(self, run: Run, space: Space | None, V: np.ndarray, scale: np.ndarray | None) -> Space:
        """The space after one more step. `scale` is None if nothing is known of the size of AV."""
        ones, key = np.ones(V.shape[1], V.real.dtype), stream(run.seed, "error sketch")
        V = by_rows(V) if self.view.is_sparse else V  # once, and not for each stripe
        fold = PowerFold(V, ones if scale is None else scale, key, self.problem.wants_left(self.view))
        products, size = self.products(run, fold)
        if scale is None and (unit := unit_scale(size, V.dtype)) != 1:  # the products have left the range
            return self.step(run, space, V, ones * unit)
        step = Space.of_step(fold, products, size)
        del products
        if space is None or not (len(space.B) and len(step.B)):
            return step
        return space.with_step(step, (space.B @ V * fold.scale) @ step.T, self._remembered)

    @property
    def _remembered(self) -> int | None:
        """A step's Y can be as large as a sparse matrix itself, so fewer vectors of the step before are kept."""
        return self.problem.rank + 10 if self.problem.rank and self.view.is_sparse else None

    def products(self, run: Run, fold: PowerFold) -> tuple[Products, float]:
        """One step's products, and ‖A‖_F."""
        outcome = run.sweep("krylov_step", fold, self.patches, self.view)
        return outcome.state, outcome.norm

    def shape(self, rank: int, wide: bool = False, is_settled: bool = False) -> Shape | None:
        """The steps for this rank that converge soonest, of those that fit in memory."""
        problem, k, side = self.problem, width_for(rank), min(self.view.shape)
        values = math.prod(self.view.shape) * density(self.view.matrix)
        modest = max(MODEST, values * problem.dtype.itemsize / 8)
        wide = wide and not (self.view.is_sparse and values > FEW_VALUES)  # sparse products cost more than reading
        wider = [Shape(min(width, side), True) for width in (WIDE, WIDE // 2, WIDE // 4) if wide and width > k]
        shapes = [shape for shape in wider if sum(self.cost(shape, rank).held.values()) <= modest]
        shapes += [Shape(min(width, side), remembers) for remembers in (True, False) for width in (k, rank + 10)]
        shapes = shapes[-1:] if is_settled else shapes  # the step is then only for the long side's vectors
        return next((shape for shape in shapes if self.cost(shape, rank).memory() <= problem.memory), None)

    def largest_cost(self, rank: int) -> Cost | None:
        """The cost of the widest step that may be taken, if any fits in memory."""
        shape = self.shape(rank, wide=True)
        return shape and self.cost(shape, rank)

    def cost(self, shape: Shape, rank: int) -> Cost:
        matrix, dtype, b = self.view.matrix, self.problem.dtype, shape.width
        (M, N), (m, _), sketched = matrix.shape, largest_tile(matrix, self.patches), b + SKETCH_ROWS
        left, levels = M * self.problem.wants_left(self.view), math.log2(len(self.patches))
        space = (b + min(b, self._remembered or b)) * shape.remembers
        held = {
            "a step's Y, and the left vectors": (b + rank) * left,
            "V, and the right vectors with two copies": (b + 3 * rank) * N,
            "the remembered space, on the left and twice on the right": space * (left + 2 * N),
            "a waiting product for each level of the tree, or the step's B": max(2, levels) * sketched * N,
        }
        per_task = {
            "the task's product, and a stripe's": 2 * sketched * N,
            "a stripe's Y, with and without Θ": 2 * sketched * m,
        }
        reading = reading_memory(matrix, m * N, dtype) + input_bytes(matrix, self.patches)
        return Cost.of_entries({"krylov_step": self.patches}, held, per_task, dtype, reading)

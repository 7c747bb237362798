"""SketchySVD for a matrix that arrives in pieces. Its sketches are linear, so they can be summed and scaled."""

import cmath
import numbers
import os
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dask_sketchy.engine import settings
from dask_sketchy.engine.executors import free_memory
from dask_sketchy.engine.missing import Presence
from dask_sketchy.engine.reads import Reads
from dask_sketchy.engine.run import checked_seed, working_dtype
from dask_sketchy.linalg.dense import double, norm
from dask_sketchy.linalg.factors import estimated_norm
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.results import sketch_store
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.finish import Fit, as_result
from dask_sketchy.solvers.paper.sizes import checked_shape, whole_sizes
from dask_sketchy.solvers.paper.sketches import ERROR_ROWS, Sketches, refuse_overflow, sketch_memory, sketched_residual
from dask_sketchy.solvers.paper.sketchy import SKETCHY
from dask_sketchy.storage.memory import plain
from dask_sketchy.text import format_bytes, format_shape

Index = int | slice | None
_NAME = "the streamed matrix"


class StreamingSketch:
    """SketchySVD for a matrix that arrives in pieces. The matrix starts as zeros, and `update` adds blocks to it.

    Only the sketches are kept. `sketch *= 0.9` scales everything that has been added so far, and `a + b` joins two
    sketches that have the same arguments and seed. `svd()` gives the factors that `sketchy_svd` would give with that
    seed and dtype.

    Parameters
    ----------
    shape
        The numbers of rows and of columns. Those that have not arrived count as zeros, so leave room for them.
    rank, seed, memory
        As for `svd`.
    k, s, maps
        The sizes of the sketches and the kind of random map, as for `sketchy_core_svd`.
    dtype
        The precision of the sketches. Complex blocks need a complex one.
    """

    __array_ufunc__ = None  # so that a NumPy number times a sketch comes to `__rmul__`

    def __init__(
        self,
        shape: tuple[int, int],
        rank: int,
        *,
        k: int | None = None,
        s: int | None = None,
        maps: str = "gaussian",
        seed: int | None = None,
        dtype: DTypeLike = np.float64,
        memory: int | str | None = None,
    ) -> None:
        M, N = self.shape = checked_shape(shape)
        self.rank, k, s = whole_sizes(self.shape, rank, k, s)
        self.seed, self.dtype = checked_seed(seed), working_dtype(np.dtype(np.float64), dtype)
        self._settings = {"rank": self.rank, "k": k, "s": s, "maps": maps, "dtype": self.dtype.name}
        self._maps = SKETCHY.maps(one_of(maps, "maps", KINDS), self.seed, self.shape, self.dtype, k, s)
        self._reserve(settings.memory_limit(memory) or free_memory())
        shapes = (N, k), (M, k), (s, s), (N, ERROR_ROWS)
        self._sketches = Sketches(*(np.zeros(shape, self.dtype) for shape in shapes))
        self._drawn: dict[str, tuple[range, np.ndarray]] = {}

    def update(self, block: ArrayLike, rows: Index = None, cols: Index = None) -> Self:
        """Add a block to the matrix, as `A[rows, cols] += block` would, and return this sketch.

        Parameters
        ----------
        block
            The values to add. A single row or column may be 1-D, but larger blocks are much quicker. A block with
            NaN, infinity or the wrong shape is refused, and changes nothing.
        rows, cols
            Where the block belongs. Each is a slice, an integer, or None for the whole side.
        """
        i, j = _lines(rows, "rows", self.shape[0]), _lines(cols, "cols", self.shape[1])
        H = _checked_block(block, i, j, self.dtype)
        Gamma, Phi, error = (self._at(name, i) for name in ("Gamma", "Phi", "error"))
        Omega, Psi = (self._at(name, j) for name in ("Omega", "Psi"))
        places = _as_slice(j), _as_slice(i), slice(None), _as_slice(j)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = Sketches(H.T @ Gamma, H @ Omega, np.linalg.multi_dot([Phi.T, H, Psi]), H.T @ error)
            for total, sketch, place in zip(sums, self._sketches, places, strict=True):
                total += sketch[place]
        refuse_overflow(sums, _NAME, self.dtype)
        for total, sketch, place in zip(sums, self._sketches, places, strict=True):
            sketch[place] = total
        return self

    def svd(self) -> Result:
        """Compute the truncated SVD of what has been added so far. Its `error` and `norm` are estimates.

        The sketch is unchanged, so more blocks may be added afterwards.
        """
        (Xt, Y, Z, Wt), maps = self._sketches, self._maps
        assert maps.error
        U, s, _ = factors = SKETCHY.solve(Sketches(Xt.copy(), Y.copy(), Z, Wt), maps, self.rank)
        refuse_overflow([s], _NAME, self.dtype)
        size = estimated_norm(factors, *(norm(W) / ERROR_ROWS**0.5 for W in (Wt, maps.error.times(U) * s)))
        fit = Fit(*factors, sketched_residual(Wt, maps, factors), size, exact=False)
        call = {"method": SKETCHY.name, **self._settings}
        everything = Presence(np.ones(self.shape[0], bool), np.ones(self.shape[1], bool))
        return as_result(fit, call, self.seed, Labels.plain(self.shape, _NAME), everything, Reads(0, 0, 0))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the sketch. A save that fails leaves nothing half written.

        Parameters
        ----------
        path
            The folder to write.
        overwrite
            Whether to replace a sketch that is already there. Nothing else is ever replaced.
        """
        sketch_store.save(path, overwrite, self._arguments(), self._sketches._asdict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved sketch, to which more blocks may then be added.

        Parameters
        ----------
        path
            The folder that `save` wrote.
        """
        with sketch_store.opened(path) as saved:
            sketch = cls(**saved.arguments)
            for name, values in sketch._sketches._asdict().items():
                saved.read(name, values)
        return sketch

    def __add__(self, other: "StreamingSketch") -> Self:
        if not isinstance(other, StreamingSketch):
            return NotImplemented
        for (name, mine), theirs in zip(self._arguments().items(), other._arguments().values(), strict=True):
            if mine != theirs:
                raise ValueError(
                    f"These sketches cannot be added: one has {name}={mine} and the other {name}={theirs}. "
                    "Create both with the same arguments and the same seed."
                )
        return self._with_sketches(map(np.add, self._sketches, other._sketches))

    def __mul__(self, factor: complex) -> Self:
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        if not cmath.isfinite(factor) or (factor.imag and self.dtype.kind != "c"):
            raise ValueError(f"A {self.dtype} sketch cannot be scaled by {factor}; give a finite real number.")
        number = complex(factor) if factor.imag else float(factor.real)  # a NumPy scalar could widen the dtype
        return self._with_sketches(sketch * number for sketch in self._sketches)

    __rmul__ = __mul__

    def __iadd__(self, other: "StreamingSketch") -> Self:
        self._sketches = (self + other)._sketches
        return self

    def __imul__(self, factor: complex) -> Self:
        self._sketches = (self * factor)._sketches
        return self

    def __copy__(self) -> Self:
        return self * 1

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drawn": {}}

    def __repr__(self) -> str:
        return f"StreamingSketch({', '.join(f'{name}={value!r}' for name, value in self._arguments().items())})"

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, **self._settings, "seed": self.seed}

    @np.errstate(over="ignore", invalid="ignore")
    def _with_sketches(self, sketches: Iterable[np.ndarray]) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _sketches=Sketches(*sketches), _drawn=dict(self._drawn))
        refuse_overflow(other._sketches, _NAME, self.dtype)
        return other

    def _at(self, name: str, lines: range) -> np.ndarray:
        """A map's columns. They are kept, since the next block usually has the same rows or the same columns."""
        if name not in self._drawn or self._drawn[name][0] != lines:
            indices = np.arange(lines.start, lines.stop, lines.step)
            self._drawn[name] = lines, getattr(self._maps, name).at(indices)
        return self._drawn[name][1]

    def _reserve(self, limit: int) -> None:
        """There must be room for the sketches, and for the maps' entries along a whole side."""
        drawn = sum(of.size * of.length for of in self._maps if of) * self.dtype.itemsize
        needed = sum(sketch_memory(self._maps).values()) + drawn
        if needed > limit:
            single = "use dtype='float32', " * (self.dtype == double(self.dtype))
            raise ValueError(
                f"The sketches would need {format_bytes(needed)}, but memory is limited to {format_bytes(limit)}. "
                f"Lower the rank or k, {single}or raise `memory`."
            )


def _lines(index: Any, name: str, length: int) -> range:
    if index is None or isinstance(index, slice):
        return range(length)[index or slice(None)]
    if isinstance(index, bool) or not isinstance(index, numbers.Integral):
        raise TypeError(f"{name} must be a slice, an integer or None, not {type(index).__name__}; try slice(0, 10).")
    if not -length <= int(index) < length:
        raise ValueError(f"{name}={index} is outside the matrix, which has {length}; use 0 to {length - 1}.")
    return range(int(index) % length, int(index) % length + 1)


def _as_slice(lines: range) -> slice:
    return slice(lines.start, None if lines.stop < 0 else lines.stop, lines.step) if lines else slice(0)


def _checked_block(block: Any, rows: range, cols: range, dtype: np.dtype) -> np.ndarray:
    H, shape = plain(block), (len(rows), len(cols))
    if H.dtype.kind not in "biufc":
        raise TypeError(f"The block has type {H.dtype}, which is not numeric; give an array of numbers.")
    if H.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"The block is complex and the sketch is {dtype}; create it with dtype='complex128'.")
    if H.shape != shape and not (H.ndim < 2 and 1 in shape and H.size == shape[0] * shape[1]):
        raise ValueError(
            f"The block has shape {H.shape}, but `rows` and `cols` select {format_shape(shape)} entries; "
            "give the slices where it belongs, such as cols=slice(0, 10), within the sketch's shape."
        )
    with np.errstate(over="ignore"):
        H = H.astype(dtype, copy=False).reshape(shape)
    if not (finite := np.isfinite(H)).all():
        i, j = np.unravel_index(finite.argmin(), shape)
        raise ValueError(
            f"The block is {H[i, j]} (in {dtype}) at row {rows[i]}, column {cols[j]} of the matrix; "
            "replace it with a number, or with 0 to add nothing there."
        )
    return H

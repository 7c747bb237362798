"""How often a sampled `error` misleads: `python -m benchmarks.estimates FOLDER [SEEDS]`.

FOLDER holds the HDF5 files that docs/benchmarks.md lists, each with a dataset A. Any that is absent is skipped.
Each matrix is run raw, centred, and centred and scaled, by both sampled methods. The video, which is slow, gets
one seed.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

import dask_sketchy as sk
from benchmarks.accuracy import MATRICES, matrices
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource

READS = (0.1, 0.2, 0.3, 0.5)
PREPARATIONS = ({}, {"center": True}, {"center": True, "scale": True})
FAR = 1.5  # an estimate that is off by more than this factor, either way, misleads
SEEDS = 5


class Case(NamedTuple):
    name: str
    A: np.ndarray
    rank: int
    tiles: tuple[int, int]


class Trial(NamedTuple):
    """One run. `is_sound` means a good estimate, and an error within twice the optimum."""

    method: str
    read: float
    is_off: bool
    is_sound: bool
    warned: bool


def weak_components(shape: tuple[int, int], rank: int) -> np.ndarray:
    """Synthetic: white noise, and components from 4 times down to 1.2 times its largest singular value."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((length, rank))).Q for length in shape)
    values = np.geomspace(4, 1.2, rank) * np.sqrt(shape).sum()
    return (rng.standard_normal(shape) + (U * values) @ V.T).astype("float32")


def cases(folder: Path) -> Iterator[Case]:
    for name, A in matrices(folder):
        yield Case(name, A, *MATRICES[name])
    if (path := folder / "hapmap3.h5").exists():
        with h5py.File(path) as file:
            counts = np.ma.masked_less(file["A"][:], 0)
        yield Case("hapmap3", np.where(counts.mask, counts.mean(axis=0), counts).astype("float32"), 10, (32, 256))
    yield Case("synthetic", weak_components((4000, 400), 6), 6, (50, 10))


def optimum(A: np.ndarray, rank: int, center: bool = False, scale: bool = False) -> float:
    """The least error at this rank, from the Gram matrix of the short side. Slabs keep the video within memory."""
    slabs = np.array_split(A, 20)
    mean = A.mean(axis=0, dtype=float)
    deviation = np.sqrt(sum(((slab - mean) ** 2).sum(axis=0) for slab in slabs) / len(A))
    mean, deviation = mean * center, np.where((deviation > 0) & scale, deviation, 1)
    parts = ((slab - mean) / deviation for slab in slabs) if len(A) >= A.shape[1] else [((A - mean) / deviation).T]
    energies = np.linalg.eigvalsh(sum(part.T @ part for part in parts))
    return energies[:-rank].sum() / energies.sum()


def trials(case: Case, seeds: int) -> Iterator[Trial]:
    source = MemorySource(case.A)
    source.chunks, source.chunkwise = case.tiles, True
    short_side = "right" if len(case.A) >= case.A.shape[1] else "left"
    for number, options in enumerate(PREPARATIONS):
        best = optimum(case.A, case.rank, **options)
        # Each preparation has seeds of its own, or all three would draw the same stripes.
        for read, vectors, seed in product(READS, ("both", short_side), range(number * seeds, (number + 1) * seeds)):
            asked = {"read": read, "vectors": vectors, "seed": seed} | options
            try:
                sk.plan(Matrix(source), case.rank, **asked)
            except ValueError:  # too few chunks for the rank
                continue
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = sk.svd(Matrix(source), case.rank, progress=False, **asked)
            error = sk.exact_error(case.A, result, progress=False)
            is_off = not error / FAR <= result.error <= error * FAR
            warned = any(issubclass(warning.category, sk.SketchyWarning) for warning in caught)
            yield Trial(result.method, read, is_off, not is_off and error <= 2 * best, warned)


def share(flags: Iterable[bool]) -> str:
    listed = list(flags)
    return f"{np.mean(listed):.1%} ({sum(listed)} of {len(listed)})" if listed else "no runs"


def table(done: list[Trial]) -> Iterator[str]:
    yield f"| `read` | method | off by over {FAR} times | off, with no warning | sound runs that warn |"
    yield "|--:|---|--:|--:|--:|"
    for read, method in product(READS, ("both", "cross", "sample")):
        some = [trial for trial in done if trial.read == read and method in ("both", trial.method)]
        off, silent = share(t.is_off for t in some), share(t.is_off and not t.warned for t in some)
        yield f"| {read} | {method} | {off} | {silent} | {share(t.warned for t in some if t.is_sound)} |"


def main(folder: Path, seeds: int = SEEDS) -> None:
    done = [trial for case in cases(folder) for trial in trials(case, 1 if case.name == "video" else seeds)]
    print(*table(done), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:])) if len(sys.argv) in (2, 3) else sys.exit(__doc__)

"""`svd`'s components beside a dense SVD's: `python -m benchmarks.accuracy FOLDER [MATRIX ...]`.

FOLDER holds the real matrices that docs/benchmarks.md lists. Any that is absent is skipped.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import scipy.linalg
import scipy.sparse

import dask_sketchy as sk
from benchmarks.data import STREET, VIDEO

SEEDS = range(3)
MATRICES = {  # rank and tiles
    "video": (25, (4096, 16)),
    "faces": (20, (50, 16)),
    "pines": (6, (8, 256)),
    "cardiac": (5, (1024, 8)),
    "cylinder": (7, (100, 8)),
    "fermentation": (6, (32, 32)),
}
NOISY = {"hapmap3": (10, (100, 1000)), "pbmc_facs": (30, (250, 2000))}
WEAK = {  # shape and tiles of the synthetic matrices, which are factored at rank 12
    "tall": ((40_000, 600), (1000, 600)),
    "wide": ((800, 20_000), (100, 2000)),
    "square": ((3000, 3000), (250, 250)),
    "small chunks": ((20_000, 500), (100, 100)),
    "sorted classes": ((20_000, 1500), (500, 1500)),
}
PREPARATIONS = {"raw": {}, "centred": {"center": True}, "scaled": {"center": True, "scale": True}}


def matrices(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The real matrices of MATRICES."""
    if VIDEO.exists():
        yield "video", STREET.array()
    for name in MATRICES:
        if (path := folder / f"{name}.h5").exists():
            with h5py.File(path) as file:
                yield name, file["A"][:]


def noisy_matrix(folder: Path, name: str) -> np.ndarray | None:
    """Genotypes with their gaps at the mean, or log-normalised counts made dense."""
    if not (path := next(folder.glob(f"{name}.h5*"), None)):
        return None
    with h5py.File(path) as file:
        if "A" in file:
            A = np.ma.masked_less(file["A"][:].astype("float32"), 0)
            return np.where(A.mask, A.mean(axis=0).data, A.data).astype("float32")
        X = file["X"]
        A = scipy.sparse.csr_array(tuple(X[part][:] for part in ("data", "indices", "indptr")), X.attrs["shape"])
        return np.log1p(A.toarray().astype("float32") / A.sum(axis=1)[:, None].astype("float32") * 1e4)


def weak_components(name: str) -> np.ndarray:
    """Ten components in white noise, from well above its largest singular value down to that value."""
    (M, N), rng = WEAK[name][0], np.random.default_rng(0)
    left = np.repeat(np.eye(10), M // 10, axis=0) if name == "sorted classes" else rng.normal(size=(M, 10))
    U, V = np.linalg.qr(left).Q * np.geomspace(4, 1.05, 10) * (M * N) ** 0.25, np.linalg.qr(rng.normal(size=(N, 10))).Q
    return rng.standard_normal((M, N), dtype="float32") + (U @ V.T).astype("float32")


def cases(folder: Path, names: list[str]) -> Iterator[tuple[str, np.ndarray, int, tuple[int, int]]]:
    def is_wanted(name: str) -> bool:
        return not names or name in names

    if any(map(is_wanted, MATRICES)):
        yield from ((name, A, *MATRICES[name]) for name, A in matrices(folder) if is_wanted(name))
    for name in filter(is_wanted, NOISY):
        if (A := noisy_matrix(folder, name)) is not None:
            yield name, A, *NOISY[name]
    yield from ((f"synthetic, {name}", weak_components(name), 12, WEAK[name][1]) for name in filter(is_wanted, WEAK))


def oracle(A: np.ndarray, count: int, center: bool = False, scale: bool = False) -> tuple[np.ndarray, ...]:
    """The leading U, s and V, from the short side's Gram matrix in double precision."""
    A = A.astype(float)
    A -= A.mean(axis=0) * center
    A /= np.where((deviation := A.std(axis=0)) > 0, deviation, 1) if scale else 1
    tall = A if len(A) >= A.shape[1] else A.T
    energies, short = scipy.linalg.eigh(tall.T @ tall, subset_by_index=(tall.shape[1] - count, tall.shape[1] - 1))
    s, short = np.sqrt(energies[::-1]), short[:, ::-1]
    return (tall @ short / s, s, short) if tall is A else (short, s, tall @ short / s)


def run(source: da.Array, rank: int, **options) -> tuple[sk.Result, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return sk.svd(source, rank, progress=False, **options), bool(caught)


def passes(result: sk.Result) -> float:
    return result.reads.chunks / result.reads.total_chunks


def main(folder: Path, names: list[str]) -> None:
    print("| matrix | rank | passes | worst value | least cosine | `read=1`: worst value | `tol=1e-6`: passes, worst |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    truths, figures, silent = [], [], 0
    for name, A, rank, tiles in cases(folder, names):
        tiles = (8 * tiles[0], 4 * tiles[1]) if name == "video" else tiles  # or Dask's overhead would take most time
        source, rows = da.from_array(A, tiles, name=False), []
        for label, options in PREPARATIONS.items():
            U, s, V = oracle(A, rank + 1, **options)
            gaps = -np.diff(s) / s[:-1]
            apart, s = np.minimum(gaps, np.append(1, gaps[:-1])) > 0.05, s[:-1]
            for seed in SEEDS:
                result, (once, warned) = (
                    run(source, rank, seed=seed, **options, read=read)
                    for read in (None, 1 + _needs_moments(source, rank, options))
                )
                result = result[0]
                sides = np.vecdot(result.U.T, U[:, :-1].T), np.vecdot(result.Vt, V[:, :-1].T)
                truths.append(errors := np.abs(1 - once.s / s))
                figures.append(once.value_errors)
                silent += errors.max() > 0.02 and not warned
                cosine = np.abs(sides).min(axis=0)[apart].min(initial=1)
                rows.append((passes(result), np.abs(1 - result.s / s).max(), -cosine, errors.max(), 0, 0))
            if label == "centred":
                strict = run(source, rank, seed=0, tol=1e-6, dtype="float64", **options)[0]
                rows.append((0, 0, -1, 0, passes(strict), np.abs(1 - strict.s / s).max()))
        most, worst, cosine, once_worst, strict_passes, strict_worst = np.max(rows, axis=0)
        cells = f"{most:.3g} | {worst:.2%} | {-cosine:.4f} | {once_worst:.2%} | {strict_passes:.3g}, {strict_worst:.0e}"
        print(f"| {name} | {rank} | {cells} |", flush=True)
    truth, stated = np.concatenate(truths), np.concatenate(figures)
    large = truth > 1e-3
    print(
        f"\nAfter one pass, {np.mean(truth <= 2 * stated):.1%} of {len(truth)} true errors are within twice the stated "
        f"ones. Where the truth is over 0.1%, the stated error is {np.median(stated[large] / truth[large]):.2f} "
        f"times it, in the median. {silent} runs had a value over 2% off and no warning."
    )


def _needs_moments(source: da.Array, rank: int, options: dict) -> bool:
    return sk.plan(source, rank, **options).fewest_passes > 1


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:]) if len(sys.argv) > 1 else sys.exit(__doc__)

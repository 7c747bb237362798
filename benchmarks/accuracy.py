"""`svd`'s error over the optimum on real matrices: `python -m benchmarks.accuracy FOLDER`.

FOLDER holds the HDF5 files that docs/benchmarks.md lists, each with a dataset A. Any that is absent is skipped.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import zarr

import dask_sketchy as sk
from benchmarks.data import STREET, VIDEO

SEEDS = range(5)
MATRICES = {  # rank and tiles
    "video": (25, (4096, 16)),
    "faces": (20, (50, 16)),
    "pines": (6, (8, 256)),
    "cardiac": (5, (1024, 8)),
    "cylinder": (7, (100, 8)),
    "fermentation": (6, (32, 32)),
}
RUNS = {  # layout and options
    "tiles": ("tiles", {}),
    "stripes": ("stripes", {}),
    "frames": ("frames", {}),
    "centred": ("tiles", {"center": True}),
    "centred, 1e5 added": ("offset", {"center": True}),
    "`read=2`": ("tiles", {"read": 2}),
    "`read=1/2`": ("tiles", {"read": 1 / 2}),
    "`read=1/3`": ("tiles", {"read": 1 / 3}),
}


def matrices(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    if VIDEO.exists():
        yield "video", STREET.array()
    for name in MATRICES:
        if (path := folder / f"{name}.h5").exists():
            with h5py.File(path) as file:
                yield name, file["A"][:]


def optimum(A: np.ndarray, rank: int, center: bool) -> float:
    mean = A.mean(axis=0, dtype=float) * center
    parts = (part - mean for part in np.array_split(A, 20)) if A.shape[0] >= A.shape[1] else [(A - mean).T]
    energies = np.linalg.eigvalsh(sum(part.T @ part for part in parts))
    return energies[:-rank].sum() / energies.sum()


def cells(A: np.ndarray, rank: int, tiles: tuple[int, int], folder: Path) -> Iterator[str]:
    """Medians over the seeds of error / optimum and, where the error is estimated, of estimate / error."""
    (M, N), (m, n) = A.shape, tiles
    grids = {"stripes": (m, N), "frames": (M, 1)} if M > N else {"stripes": (M, n), "frames": (1, N)}
    for layout, options in RUNS.values():
        values = (A + np.float32(1e5)).astype("float32") if layout == "offset" else A
        if not (path := folder / f"{layout}.zarr").exists():
            zarr.create_array(path, data=values, chunks=grids.get(layout, tiles), config={"write_empty_chunks": True})
        results = [sk.svd(path, rank, seed=seed, progress=False, **options) for seed in SEEDS]
        errors = np.array([sk.exact_error(values, result, progress=False) for result in results])
        ratio = np.median(errors) / optimum(values, rank, options.get("center", False))
        estimate = np.median([result.error for result in results] / errors)
        yield f"{ratio:.4f}" if results[0].error_is_exact else f"{ratio:.3f} ({estimate:.2f})"


def main(folder: Path) -> None:
    print(f"| matrix | rank | {' | '.join(RUNS)} |\n|---|{'--:|' * (len(RUNS) + 1)}")
    for name, A in matrices(folder):
        with tempfile.TemporaryDirectory() as scratch:
            row = " | ".join(cells(A, *MATRICES[name], Path(scratch)))
        print(f"| {name} | {MATRICES[name][0]} | {row} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)

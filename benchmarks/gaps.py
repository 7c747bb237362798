"""missing="fit" with 30% of a real matrix hidden, beside the SVD of all of it: `python -m benchmarks.gaps FOLDER`."""

import sys
from pathlib import Path

import numpy as np
import scipy.ndimage

from benchmarks.accuracy import MATRICES, matrices, oracle, passes, run

HIDDEN = 0.3
FRAMES = {"faces": (50, 50), "pines": (145, 145), "cardiac": (256, 256), "cylinder": (50, 100)}


def hidden(shape: tuple[int, int], frame: tuple[int, int] | None) -> np.ndarray:
    """Single entries or, given the shape of the frame that each row is, smooth patches that differ between frames."""
    noise = np.random.default_rng(0).standard_normal(shape, dtype="float32")
    if frame:
        noise = scipy.ndimage.gaussian_filter(noise.reshape(-1, *frame), (0, *np.divide(frame, 20)), mode="wrap")
    return noise.reshape(shape) < np.quantile(noise, HIDDEN)


def main(folder: Path) -> None:
    print("| matrix | rank | gaps | passes | worst of three values | hidden RMS / best | warns |")
    print("|---|--:|---|--:|--:|--:|---|")
    for name, A in matrices(folder):
        if name == "video":
            continue
        A, rank = (A.T if len(A) > A.shape[1] else A).astype(float), MATRICES[name][0]
        U, s, V = oracle(A, rank, center=True)
        best = U * s @ V.T + A.mean(axis=0) - A
        for kind, frame in {"random": None, **({"clouds": FRAMES[name]} if name in FRAMES else {})}.items():
            gaps = hidden(A.shape, frame)
            result, warned = run(np.where(gaps, np.nan, A), rank, center=True, missing="fit", seed=0)
            ratio = np.linalg.norm((result.reconstruct() - A)[gaps]) / np.linalg.norm(best[gaps])
            cells = f"{passes(result):.3g} | {np.abs(result.s[:3] / s[:3] - 1).max():.1%} | {ratio:.2f}"
            print(f"| {name} | {rank} | {kind} | {cells} | {'yes' if warned else 'no'} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)

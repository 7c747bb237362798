"""`svd` on real matrices, as a ratio to the error of a dense SVD."""

from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from svd_layouts import chunked

import dask_sketchy as sk

VIDEO = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")
CASES = {
    "cardiac": (5, (1024, 8)),
    "cylinder": (7, (100, 8)),
    "faces": (20, (50, 16)),
    "fermentation": (6, (32, 32)),
    "pines": (6, (8, 256)),
    "video": (25, (4096, 16)),
}


@cache
def read(path):
    if path != VIDEO:
        with h5py.File(path) as file:
            return file["A"][:]
    with pytest.importorskip("av").open(VIDEO) as video:
        return np.stack([frame.to_ndarray(format="gray").ravel() for frame in video.decode(video=0)], axis=1)


@pytest.fixture(params=[name if name == "pines" else pytest.param(name, marks=pytest.mark.slow) for name in CASES])
def case(request):
    """The matrix, its rank and its chunks."""
    name = request.param
    if name == "pines":
        cube = pytest.importorskip("tensorly.datasets").load_indian_pines().tensor
        return cube.reshape(-1, 200).T.astype("uint16"), *CASES[name]
    if name == "video" and not VIDEO.exists():
        pytest.skip("needs vtest.avi, from Debian's opencv-doc")
    return read(VIDEO if name == "video" else request.getfixturevalue("reference") / f"data/{name}.h5"), *CASES[name]


def optimum(A, rank, center=False):
    mean, tall = A.mean(axis=0, dtype=float) * center, A.shape[0] >= A.shape[1]
    parts = (part - mean for part in np.array_split(A, 20)) if tall else [(A - mean).T]
    energies = np.linalg.eigvalsh(sum(part.T @ part for part in parts))
    return energies[:-rank].sum() / energies.sum()


def most_passes(rank):
    """The video's later values lie close together, and it takes a second pass to part them."""
    return 2 if rank == CASES["video"][0] else 1


def layouts(A, tiles):
    (M, N), (m, n) = A.shape, tiles
    return [chunked(A, chunks) for chunks in ((tiles, (m, N), (M, 1)) if M > N else (tiles, (M, n), (1, N)))]


def test_the_default_is_within_a_percent_on_every_layout(case):
    A, rank, tiles = case
    best = optimum(A, rank)
    for matrix in layouts(A, tiles):
        result = sk.svd(matrix, rank, seed=0)
        assert matrix.total_chunks <= result.reads.chunks <= most_passes(rank) * matrix.total_chunks
        assert best * (1 - 1e-3) <= result.error <= 1.01 * best
        assert result.error == pytest.approx(sk.exact_error(A, result), rel=1e-3)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_centred_too_even_far_from_zero(case, offset):
    A, rank, tiles = case
    A = (A + np.float32(offset)).astype("float32") if offset else A
    best = optimum(A, rank, center=True)
    for matrix in layouts(A, tiles)[::2]:
        result = sk.svd(matrix, rank, center=True, seed=0)
        assert matrix.total_chunks <= result.reads.chunks <= most_passes(rank) * matrix.total_chunks
        assert best * (1 - 1e-3) <= result.error <= 1.01 * best
        assert result.error == pytest.approx(sk.exact_error(A, result), rel=1e-3)


@pytest.mark.parametrize(("share", "most"), [(1 / 2, 1.3), (1 / 3, 1.5)])
def test_part_of_a_pass(case, share, most):
    A, rank, tiles = case
    results = [sk.svd(chunked(A, tiles), rank, read=share, seed=seed) for seed in range(5)]
    errors = np.array([sk.exact_error(A, result) for result in results])
    if rank == CASES["faces"][0] and share < 0.5:
        most = 2  # a third of the faces holds too few rows and columns for 20 components
    assert np.median(errors) <= most * optimum(A, rank)
    assert 1 / 1.5 <= np.median([result.error for result in results] / errors) <= 1.5
    assert all(result.reads.chunks <= share * result.reads.total_chunks for result in results)

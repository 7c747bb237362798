"""The paper's five experiments with its published figures, and the matrices to run them on."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

import dask_sketchy as sk
from dask_sketchy.engine.run import working_dtype
from dask_sketchy.storage.reading import read_tiles


@dataclass(frozen=True)
class Experiment:
    """`errors` and `seconds` are SketchySVD's, then SketchyCoreSVD's at each of the `ratios`."""

    name: str
    shape: tuple[int, int]
    rank: int
    ratios: tuple[float, ...]
    optimal: float
    errors: tuple[float, ...]
    seconds: tuple[float, ...]
    incoherences: tuple[float, ...] = ()  # μ, ν, μ′, ν′
    decibels: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())  # of each method's first vectors
    measure: str = "psnr"
    trials: int = 20
    stand_in: str | None = None


EXPERIMENTS = (
    Experiment(
        name="faces",
        shape=(2500, 640),
        rank=20,
        ratios=(0.3, 0.35, 0.4),
        optimal=0.033,
        errors=(0.066, 0.0765, 0.0737, 0.0717),
        seconds=(0.0239, 0.0134, 0.0146, 0.0166),
        incoherences=(4.1137, 2.7068, 5.9454, 4.1355),
        decibels=((44.0,), (44.3,)),
    ),
    Experiment(
        name="cardiac",
        shape=(45056, 160),
        rank=5,
        ratios=(0.3, 0.35, 0.4),
        optimal=0.0011,
        errors=(0.0019, 0.0021, 0.0021, 0.0019),
        seconds=(0.0567, 0.0316, 0.038, 0.0396),
        incoherences=(127.5935, 2.1507, 159.8982, 2.2260),
        decibels=((68.5, 59.1), (69.6, 58.3)),
    ),
    Experiment(
        name="br1003",
        shape=(1506, 783090),
        rank=6,
        ratios=(0.04, 0.06, 0.08),
        optimal=0.002,
        errors=(0.0025, 0.0031, 0.0029, 0.0027),
        seconds=(3.2049, 0.816, 1.1643, 1.3614),
        incoherences=(5.4270, 32.8387, 5.2750, 57.4357),
        decibels=((56.6, 41.9, 37.9, 32.6, 25.4, 18.6), (54.3, 39.1, 34.9, 31.8, 23.0, 15.6)),
        measure="snr",
        stand_in="pines",
    ),
    Experiment(
        name="video",
        shape=(518400, 2200),
        rank=25,
        ratios=(0.1, 0.15, 0.2),
        optimal=0.0066,
        errors=(0.0148, 0.0213, 0.0177, 0.0165),
        seconds=(8.0062, 2.3224, 2.6266, 3.5619),
        incoherences=(20.3505, 14.0194, 22.8109, 6.7429),
        decibels=((55.6, 50.2), (55.8, 49.3)),
        trials=3,
    ),
    Experiment(
        name="cylinder",
        shape=(5000, 200),
        rank=7,
        ratios=(0.3,),
        optimal=0.0016,
        errors=(0.0016, 0.0016),
        seconds=(0.0097, 0.0062),
        decibels=((115.4, 116.2, 112.3, 96.9, 97.7, 88.8), (107.3, 107.2, 98.2, 84.5, 83.7, 85.8)),
    ),
)


@dataclass
class Case:
    """An experiment on a matrix in memory. Each run is made once, whichever tables ask for it."""

    paper: Experiment
    name: str
    A: np.ndarray
    trials: int
    _errors: dict[str, float] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return self.paper.rank

    @property
    def ratios(self) -> list[tuple[float, float]]:
        """The paper's p. On a short side that is shorter than the paper's, it is raised to sample as many lines."""
        short, stretch = np.argmin(self.A.shape), max(1, min(self.paper.shape) / min(self.A.shape))
        pairs = ((min(1.0, p * stretch), p) for p in self.paper.ratios)
        return [pair[::-1] if short else pair for pair in pairs]

    @cached_property
    def exact(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first r left vectors, all singular values and the first r right vectors, in double precision."""
        tall = self.A.shape[0] >= self.A.shape[1]
        B = self.A if tall else self.A.T
        squares, V = np.linalg.eigh(sum(part.T @ part for part in _stripes(B)))
        s, V = np.sqrt(squares[::-1].clip(0)), V[:, ::-1][:, : self.rank]
        U = np.vstack([part @ V for part in _stripes(B)]) / s[: self.rank]
        return (U, s, V) if tall else (V, s, U)

    @property
    def optimal(self) -> float:
        squares = self.exact[1] ** 2
        return squares[self.rank :].sum() / squares.sum()

    @cached_property
    def incoherences(self) -> tuple[float, ...]:
        """μ and ν of the exact vectors; μ′ and ν′ of one run at the largest p."""
        U, _, V = self.exact
        return sk.incoherence(U), sk.incoherence(V), *self.sketch(self.ratios[-1]).incoherence()[2:]

    def sketch(self, p: tuple[float, float]):
        return sk.sketch(self.A, self.rank, p=p, seed=0)

    def error(self, solve, **options) -> float:
        """The paper's err, measured, as a mean over the trials."""
        key = repr((solve.__name__, sorted(({"maps": "gaussian"} | options).items())))
        if key not in self._errors:
            results = (solve(self.A, self.rank, seed=seed, **options) for seed in range(self.trials))
            self._errors[key] = np.mean([sk.exact_error(self.A, result) for result in results])
        return self._errors[key]


def find(paper: Experiment, folder: Path) -> Path | None:
    stems = (stem for stem in (paper.name, paper.stand_in) if stem)
    return next((path for stem in stems for path in sorted(folder.glob(f"{stem}.*"))), None)


def load(path: Path) -> np.ndarray:
    """A stored matrix, or a video in grey with a frame to a column, in the precision that the solvers use."""
    if path.suffix in (".avi", ".mp4", ".mov", ".mkv"):
        import av

        with av.open(str(path)) as video:
            frames = [frame.to_ndarray(format="gray").ravel() for frame in video.decode(video=0)]
        return np.array(frames, np.float32).T
    matrix = sk.open_matrix(path)
    if len(matrix.source.shape) != 2:
        warnings.warn(f"{path} is not 2-D; it is read as {matrix}.", stacklevel=1)
    with matrix.source.open() as read:
        (whole,) = read_tiles(matrix, read, [(range(matrix.rows.blocks), range(matrix.cols.blocks))])
        return whole.astype(working_dtype(matrix.dtype, None))


def _stripes(B: np.ndarray) -> Iterator[np.ndarray]:
    return (part.astype(np.float64) for part in np.array_split(B, math.ceil(B.size / 2**24)))

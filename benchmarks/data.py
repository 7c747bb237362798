"""The matrices that the benchmarks read. Each is written once, under benchmarks/data."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import zarr

FOLDER = Path(os.environ.get("SKETCHY_BENCHMARK_DATA", Path(__file__).parent / "data"))
VIDEO = Path(os.environ.get("SKETCHY_VIDEO", "/usr/share/doc/opencv-doc/examples/data/vtest.avi"))
SLAB = 16384  # lines of the long side that are made, or measured, at a time


@dataclass(frozen=True)
class Values:
    """A matrix's values. Synthetic ones decay to a floor of noise that leaves about `tail` beyond the rank.

    If they `sink`, the last wanted components are weaker than the noise's largest, as in genotypes or single cells.
    """

    name: str
    shape: tuple[int, int]
    rank: int
    tail: float | None = None
    sink: bool = False

    @property
    def label(self) -> str:
        return f"{'synthetic' if self.tail else 'real'} {self.name}, {self.shape[0]} × {self.shape[1]}"

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The matrix, or its transpose if that is tall, in runs of rows."""
        for start in range(0, max(self.shape), SLAB):
            rows = slice(start, min(start + SLAB, max(self.shape)))
            yield rows, self._synthetic(rows) if self.tail else _video()[rows]

    def _synthetic(self, rows: slice) -> np.ndarray:
        short, count, terms = min(self.shape), rows.stop - rows.start, 4 * self.rank
        strengths = np.arange(1, terms + 1) ** -1.5
        strengths[self.rank :] *= np.sqrt(self.tail / 2) * np.linalg.norm(strengths)
        strengths[self.rank :] /= np.linalg.norm(np.arange(self.rank + 1, terms + 1) ** -1.5)
        if self.sink:  # a component is lost in the noise below a strength of (short / long)^¼ of one entry's noise
            noise = np.sqrt(self.tail / 2 / short)
            strengths = (
                noise * (short / max(self.shape)) ** 0.25 * (np.arange(1, terms + 1) / (0.9 * self.rank)) ** -1.0
            )
        basis = np.linalg.qr(np.random.default_rng(0).standard_normal((short, terms))).Q.T * strengths[:, None]
        rng = np.random.default_rng([1, rows.start])
        # Neighbouring lines are alike, as neighbouring pixels are.
        patches = np.repeat(rng.standard_normal((count // 64 + 1, terms)), 64, axis=0)[:count]
        amounts = np.sqrt(0.5) * (patches + rng.standard_normal((count, terms)))
        slab = rng.standard_normal((count, short), dtype=np.float32)
        slab *= np.sqrt(self.tail / 2 / short) * (1 if self.sink else np.linalg.norm(strengths))
        slab += amounts.astype(np.float32) @ basis.astype(np.float32)
        return slab

    def array(self) -> np.ndarray:
        """In memory, in C order."""
        return self.fill(np.empty(self.shape, self.dtype))

    @property
    def dtype(self) -> str:
        return "float32" if self.tail else "uint8"

    def fill(self, target):
        for rows, slab in self.slabs():
            if self.shape[0] >= self.shape[1]:
                target[rows] = slab
            else:
                target[:, rows] = slab.T
        return target

    def gram(self, centred: bool = False) -> np.ndarray:
        """The short side's second moments in double precision: the oracle for the optimal error."""
        path = FOLDER / f"{self.name}-moments.npz"
        if not path.exists():
            moments, total = 0, 0
            for _, slab in self.slabs():
                precise = slab.astype(float)
                moments, total = moments + precise.T @ precise, total + precise.sum(axis=0)
            FOLDER.mkdir(parents=True, exist_ok=True)
            np.savez(path, moments=moments, total=total)
        with np.load(path) as kept:
            return kept["moments"] - centred * np.outer(kept["total"], kept["total"]) / max(self.shape)

    def singular_values(self, centred: bool = False) -> np.ndarray:
        return np.sqrt(np.linalg.eigvalsh(self.gram(centred))[::-1][: self.rank])

    def optimum(self, centred: bool = False) -> float:
        energies = np.linalg.eigvalsh(self.gram(centred))
        return float(energies[: -self.rank].sum() / energies.sum())


@dataclass(frozen=True)
class Case:
    """Values in a store: Zarr with Zstd, or HDF5 with gzip."""

    name: str
    values: Values
    chunks: tuple[int, int]
    hdf5: bool = False

    @property
    def label(self) -> str:
        return f"{self.values.label}, {'HDF5' if self.hdf5 else 'Zarr'} chunks of {self.chunks[0]} × {self.chunks[1]}"

    def path(self) -> Path:
        """Where the store is, having written it if need be."""
        path, values = FOLDER / f"{self.name}.{'h5' if self.hdf5 else 'zarr'}", self.values
        if not path.exists():
            FOLDER.mkdir(parents=True, exist_ok=True)
            draft, layout = path.with_suffix(".partial"), {"chunks": self.chunks}
            if self.hdf5:
                with h5py.File(draft, "w") as file:
                    file.create_dataset("A", data=values.array(), compression="gzip", **layout)
            elif values.tail:
                values.fill(zarr.create_array(draft, shape=values.shape, dtype=values.dtype, overwrite=True, **layout))
            else:
                zarr.create_array(draft, data=values.array(), overwrite=True, **layout)
            draft.rename(path)
        return path

    def open(self):
        """With the format's own library."""
        return h5py.File(self.path())["A"] if self.hdf5 else zarr.open_array(self.path(), mode="r")


@cache
def _video() -> np.ndarray:
    import av

    with av.open(VIDEO) as video:
        return np.stack([frame.to_ndarray(format="gray").ravel() for frame in video.decode(video=0)]).T


# The shapes, ranks and optimal errors of the paper's BR1003 and video, whose own data is not available.
SPECTRA = Values("spectra", (1506, 783_090), 6, tail=0.002)
FILM = Values("film", (518_400, 2200), 25, tail=0.0066)
STREET = Values("video", (442_368, 795), 25)

CASES = {
    case.name: case
    for case in (
        Case("spectra", SPECTRA, (1506, 4096)),
        Case("spectra-tiles", SPECTRA, (32, 16384)),
        Case("film", FILM, (4096, 128)),
        Case("video-tiles", STREET, (4096, 16)),
        Case("video-frames", STREET, (442_368, 1)),
        Case("video-hdf5", STREET, (4096, 16), hdf5=True),
        Case("noisy", Values("noisy", (200_000, 2000), 50, tail=1, sink=True), (2000, 2000)),
        Case("narrow", Values("narrow", (20_000_000, 64), 16, tail=0.01), (65_536, 64)),
        Case("spectra-tenth", Values("spectra-tenth", (1506, 78_309), 6, tail=0.002), (1506, 4096)),
    )
}

"""The scree curves, and the left singular vectors beside the exact ones."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dask_sketchy as sk
from benchmarks.paper.experiments import Case

# A column's shape as a picture, by its length. The faces are absent: their terms forbid publishing them.
FRAMES = {5000: (50, 100), 45056: (256, 176), 65536: (256, 256), 442368: (576, 768), 518400: (540, 960)}
METHODS = ("exact", "SketchySVD", "SketchyCoreSVD")


def draw(case: Case, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    scree(case).savefig(folder / f"scree-{case.name}.png", dpi=100)
    if case.paper.name != "faces":
        vectors(case).savefig(folder / f"vectors-{case.name}.png", dpi=100)


def scree(case: Case) -> Figure:
    curve, squares = sk.scree(case.A, max(30, 2 * case.rank), seed=0), case.exact[1] ** 2
    ranks = np.arange(len(curve.errors))
    figure = Figure((4.2, 3), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(ranks, [squares[r:].sum() / squares.sum() for r in ranks], color="0.6", label="exact")
    axes.semilogy(ranks, curve.errors, ".", label="scree")
    axes.axvline(case.rank, color="0.3", linestyle=":", label=f"the paper's rank, {case.rank}")
    axes.plot(curve.knee, curve.errors[curve.knee], "o", color="C3", fillstyle="none", label=f"knee, {curve.knee}")
    axes.set(title=case.name, xlabel="rank", ylabel="share of the energy left")
    axes.legend(framealpha=1, edgecolor="none")
    return figure


def vectors(case: Case) -> Figure:
    count, exact, frame = len(case.paper.decibels[0]), case.exact[0], FRAMES.get(len(case.A))
    found = sk.sketchy_svd(case.A, case.rank, seed=0).U, case.sketch(case.ratios[-1]).svd().U
    bases = exact, *(U * np.sign((U * exact).sum(axis=0)) for U in found)
    height = 2.8 * frame[0] / frame[1] if frame else 1.4
    figure = Figure((9, 0.4 + height * count), layout="constrained")
    for (i, j), axes in np.ndenumerate(figure.subplots(count, 3, squeeze=False, sharey="row")):
        if frame:
            limit = np.quantile(np.abs(exact[:, i]), 0.999)
            axes.imshow(bases[j][:, i].reshape(frame), cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(xticks=[], yticks=[])
        else:
            axes.plot(bases[j][:, i], linewidth=1)
        axes.set(title=METHODS[j] if i == 0 else "", ylabel=f"vector {i + 1}" if j == 0 else "")
    return figure

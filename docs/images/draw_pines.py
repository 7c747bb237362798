"""Draw pines.png, the picture in the README. It needs the `plot` and `demo` extras."""

import io
from pathlib import Path

import dask.array as da
from matplotlib.figure import Figure
from PIL import Image
from tensorly.datasets import load_indian_pines

import dask_sketchy as sk

pines = load_indian_pines()
cube = da.from_array(pines.tensor, (15, 29, 10))
result = sk.svd(sk.open_matrix(cube, rows=(0, 1)), 3, center=True, seed=0)

figure = Figure((9, 4.4), layout="constrained")
maps, spectra = figure.subplots(2, 3, height_ratios=[3, 1.2])
for i, (above, below) in enumerate(zip(maps, spectra, strict=True)):
    scores = result.U[:, i].reshape(cube.shape[:2])
    above.imshow(scores, cmap="RdBu_r", clim=(-3 * scores.std(), 3 * scores.std()))
    above.set(title=f"component {i}: {result.explained_variance_ratio[i]:.1%} of the variance", xticks=[], yticks=[])
    above.title.set_fontsize("medium")
    below.plot(pines.ticks[1], result.Vt[i], linewidth=1)
    below.axhline(0, color="0.7", linewidth=0.6)
    below.set(xlabel="wavelength (nm)", ylabel="" if i else "loading")

figure.savefig(drawn := io.BytesIO(), dpi=100)
small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
small.save(Path(__file__).with_name("pines.png"), optimize=True)

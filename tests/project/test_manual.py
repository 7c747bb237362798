"""The manual's examples run, its guides get the right answers, and it covers the interface.

`make docs` checks its links.
"""

import os
import pkgutil
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import dask_sketchy as sk
from dask_sketchy.cli import _COMMANDS

ROOT = Path(__file__).parents[2]
GUIDES = ROOT / "docs/guides"
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# The commands in benchmarks.md take an hour.
PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.name != "benchmarks.md")]
VIDEO = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")
WINDS = Path("/usr/share/ferret-vis/data/monthly_navy_winds.cdf")


def run_examples(page, folder, **variables):
    """Run a page's Python and shell examples in order, as one session, in a folder that has the cluster files."""
    (folder / "cluster_configs").symlink_to(ROOT / "cluster_configs")
    steps = [
        code if language == "python" else f"subprocess.run(['sh', '-euc', {code!r}], check=True)"
        for language, code in EXAMPLE.findall(page.read_text())
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"MPLBACKEND": "agg", "PATH": path} | variables
    command = [sys.executable, "-c", "\n".join(["import subprocess", *steps])]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"SketchyWarning|^(dask-sketchy: )?warning", done.stderr, re.MULTILINE), done.stderr


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


def follow(guide, folder, **variables):
    """Run a guide, check that it draws the pictures that it shows, and return its text."""
    page = GUIDES / f"{guide}.md"
    run_examples(page, folder, **variables)
    shown = re.findall(r"\(\.\./images/(.*?)\)", page.read_text())
    assert shown and sorted(shown) == sorted(path.name for path in folder.glob("*.png"))
    assert all(np.asarray(Image.open(folder / name).convert("L")).std() > 10 for name in shown)
    return page.read_text()


def assert_is_pca(A, text, *saved, quoted=1):
    """The saved results have LAPACK's values, and the guide quotes the share of the first `quoted` components."""
    s = np.linalg.svdvals(A - A.mean(axis=0))
    for result in map(sk.load, saved):
        assert result.converged
        np.testing.assert_allclose(result.s, s[: result.rank], rtol=0.01)
    assert f"{(s[:quoted] ** 2).sum() / (s**2).sum():.1%} of the variance" in text


def by_area(field, latitude="latitude"):
    """A field as a matrix with a time in each row, weighted by area and without its land."""
    weights = np.sqrt(np.cos(np.deg2rad(field[latitude].astype(float))))
    A = (field * weights).to_numpy().reshape(len(field), -1)
    return A[:, ~np.isnan(A[0])]


@pytest.mark.slow
def test_the_climate_guide(tmp_path):
    text = follow("climate", tmp_path)
    field = xr.load_dataset(tmp_path / "sst.nc").sst.sel(time=slice("1963", "2002"))
    assert_is_pca(by_area(field), text, tmp_path / "eofs.zarr", tmp_path / "eofs.nc")
    first = xr.load_dataset(tmp_path / "pcs.nc").scores.sel(component=0).to_series()
    assert list(first.nlargest(2).index.year) == [1998, 1983]  # the two great El Niño winters


@pytest.mark.slow
def test_the_spectral_guide(tmp_path):
    from tensorly.datasets import load_indian_pines

    text = follow("spectral-images", tmp_path)
    spectra = load_indian_pines().tensor.reshape(-1, 200)
    assert_is_pca(spectra, text, tmp_path / "pines.zarr", tmp_path / "pca.zarr", quoted=6)


@pytest.mark.slow
@pytest.mark.skipif(not (VIDEO.exists() and WINDS.exists()), reason="install opencv-doc and ferret-datasets")
def test_the_video_and_flow_guide(tmp_path):
    text = follow("videos-and-flows", tmp_path)
    foreground = xr.load_dataset(tmp_path / "foreground.zarr", engine="zarr", consolidated=False)["data"]
    assert 0.005 < (abs(foreground) > 30).mean() < 0.05  # a few walkers, and no scenery
    winds = xr.load_dataset(WINDS)
    both = np.hstack([by_area(winds[name], "FNOCY") for name in ("UWND", "VWND")])
    assert_is_pca(both, text, tmp_path / "pod.zarr", tmp_path / "pod.nc")


@pytest.mark.slow
def test_the_single_cell_guide(tmp_path):
    import anndata

    text = follow("single-cells", tmp_path)
    cells = anndata.read_h5ad(tmp_path / "blood.h5ad")
    counts = cells.X.toarray().astype(float)
    A = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))[:, cells.var.highly_variable]
    A = ((A - A.mean(axis=0)) / A.std(axis=0)).clip(-10, 10)
    assert_is_pca(A, text, tmp_path / "blood.zarr", tmp_path / "pca.zarr")


@pytest.mark.slow
def test_the_cluster_guide(tmp_path, cluster):
    text = follow("cluster", tmp_path, SCHEDULER=cluster.scheduler_address)
    deadline = time.monotonic() + 120
    while not (tmp_path / "job.zarr").exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    field = xr.load_dataset(tmp_path / "air.nc").air_temperature
    assert_is_pca(by_area(field), text, tmp_path / "air.zarr", tmp_path / "job.zarr")


def test_the_api_page_names_every_function_and_command():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in (*sk.__all__, *_COMMANDS) if f"`{name}`" not in text] == []


def test_the_map_of_the_paper_names_functions_that_are_in_their_files():
    rows = re.findall(r"\| `([\w/]+)\.py` \| (.*) \|", (ROOT / "docs/architecture.md").read_text())
    assert rows
    for file, names in rows:
        module = f"dask_sketchy.{file.replace('/', '.')}"
        functions = [pkgutil.resolve_name(f"{module}:{name}") for name in re.findall("`(.*?)`", names)]
        assert {function.__module__ for function in functions} == {module}

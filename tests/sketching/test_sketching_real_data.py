"""The paper's figures, and the maps and baselines side by side, on real matrices."""

from functools import cache

import h5py
import numpy as np
import pytest
import zarr
from dense import distance, optimum, product
from sketching_oracle import BASELINES

import dask_sketchy as sk


@cache
def dense(path, rank):
    with h5py.File(path) as file:
        A = file["A"][...]
    return A, optimum(A, rank)


def mean_ratio(solve, path, rank, trials, source=None, **options):
    """The mean error over the optimal one."""
    A, best = dense(path, rank)
    results = (solve(A if source is None else source, rank, seed=seed, **options) for seed in range(trials))
    return np.mean([distance(product(result), A) ** 2 for result in results]) / best


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("client")


@pytest.fixture(params=["HDF5", "Zarr"])
def stored(request, tmp_path):
    def stored(path, rank):
        if request.param == "Zarr":
            zarr.create_array(tmp_path / "A.zarr", data=dense(path, rank)[0], chunks=(1250, 100))
        return tmp_path / "A.zarr" if request.param == "Zarr" else path

    return stored


def test_the_cylinder_wake_has_the_papers_error(reference, stored, anywhere):
    path = reference / "data/cylinder.h5"
    result = sk.sketchy_core_svd(stored(path, 7), 7, p=0.3, seed=0)
    assert round(distance(product(result), dense(path, 7)[0]) ** 2, 4) == round(result.error, 4) == 0.0016


@pytest.mark.slow
def test_the_faces_have_the_ratios_of_a_dense_version(reference, stored, anywhere):
    path = reference / "data/faces.h5"
    source = stored(path, 20)
    assert mean_ratio(sk.sketchy_svd, path, 20, 1, source) == pytest.approx(1.81, rel=0.1)
    assert mean_ratio(sk.sketchy_core_svd, path, 20, 1, source, p=0.3) == pytest.approx(2.34, rel=0.1)
    assert mean_ratio(sk.sketchy_core_svd, path, 20, 1, source, p=0.4) == pytest.approx(2.07, rel=0.1)


@pytest.mark.parametrize(("solve", "options"), [(sk.sketchy_svd, {}), (sk.sketchy_core_svd, {"p": 0.4})])
@pytest.mark.parametrize("maps", ["ssrft", "sparse"])
@pytest.mark.slow
def test_other_maps_are_within_15_percent_of_gaussian(reference, solve, options, maps):
    ratios = [mean_ratio(solve, reference / "data/faces.h5", 20, 2, maps=m, **options) for m in (maps, "gaussian")]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.15)


@pytest.mark.parametrize("method", BASELINES)
def test_no_baseline_is_over_four_times_the_optimum_on_the_faces(reference, method):
    assert 1 < mean_ratio(sk.baseline_svd, reference / "data/faces.h5", 20, 1, method=method) < 4


def test_spectra_whose_energy_lies_in_a_few_rows_draw_the_warning(reference):
    with pytest.warns(sk.SketchyWarning, match="too coherent for this sample: a few rows"):
        sk.sketchy_core_svd(dense(reference / "data/fermentation.h5", 6)[0], 6, p=0.3, seed=0)

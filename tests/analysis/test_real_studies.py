"""Whole studies of real data with the default settings, against eofs, scanpy and ARPACK."""

from pathlib import Path

import anndata
import numpy as np
import pytest
import xarray as xr
from eofs.examples import example_data_path
from eofs.multivariate.standard import MultivariateEof
from scipy.sparse.linalg import svds

import dask_sketchy as sk
from dask_sketchy.cli import main

FERRET = Path("/usr/share/ferret-vis/data")
RANK = 4
# The file, its variables, the period that is fitted, and the region, whose first axis is the latitude.
FIELDS = {
    "sea temperature": (
        example_data_path("sst_ndjfm_anom.nc"),
        ["sst"],
        {"time": ("1963", "1999")},
        {"latitude": (-15, 50), "longitude": (130, 250)},
    ),
    "pressure height": (
        example_data_path("hgt_djf.nc"),
        ["z"],
        {"time": ("1950", "2000")},
        {"latitude": (30, 80), "longitude": (-70, 20)},
    ),
    "east wind": (
        FERRET / "monthly_navy_winds.cdf",
        ["UWND"],
        {"TIME": ("1982", "1989")},
        {"FNOCY": (-20, 70), "FNOCX": (120, 280)},
    ),
    "both winds": (
        FERRET / "monthly_navy_winds.cdf",
        ["UWND", "VWND"],
        {"TIME": ("1982", "1989")},
        {"FNOCY": (-75, 75)},
    ),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*words):
    assert main([str(word) for word in words]) == 0


def slices(ranges):
    return {name: slice(*ends) for name, ends in ranges.items()}


def assert_within(share, found, expected):
    """The difference is measured against the largest entry that is expected."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.nanmax(np.abs(expected)))


def study_in_python(path, names, ranges):
    result = sk.svd(sk.open_matrix(path, names).sel(slices(ranges)), RANK, center=True, weights="coslat", seed=0)
    rebuilt = result.reconstruct()
    return result, result.transform(path), [rebuilt[name] for name in names] if len(names) > 1 else [rebuilt]


def study_by_commands(path, names, ranges):
    flags = [f"--dataset={name}" for name in names] + [f"--select={name}={a}:{b}" for name, (a, b) in ranges.items()]
    command("svd", path, *flags, "--rank", RANK, "--center", "--weights", "coslat", "--seed", 0, "--out", "eofs.nc")
    command("transform", "eofs.nc", path, "--out", "scores.nc")
    command("reconstruct", "eofs.nc", "--out", "rebuilt.nc")
    return sk.load("eofs.nc"), xr.load_dataset("scores.nc").scores, list(xr.load_dataset("rebuilt.nc").values())


@pytest.mark.filterwarnings("ignore:Ambiguous reference date")
@pytest.mark.parametrize("study", [study_in_python, study_by_commands])
@pytest.mark.parametrize("field", FIELDS)
def test_a_study_of_a_field_agrees_with_eofs(field, study):
    path, names, period, region = FIELDS[field]
    if not Path(path).exists():
        pytest.skip("needs Debian's ferret-datasets")
    data, (time,), latitude = xr.load_dataset(path)[names].sel(slices(region)).astype(float), period, next(iter(region))
    fitted = data.sel(slices(period))
    mean, weights = fitted.mean(time), np.sqrt(np.cos(np.deg2rad(data[latitude].values.astype(float))))[:, None]
    oracle = MultivariateEof([fitted[name].values for name in names], weights=[weights] * len(names))

    result, scores, rebuilt = study(path, names, period | region)
    np.testing.assert_allclose(result.explained_variance_ratio, oracle.varianceFraction(RANK), rtol=1e-3)
    projected = oracle.projectField([(data - mean)[name].values for name in names], neofs=RANK)
    for found, expected in zip(scores.values.T, projected.T, strict=True):
        assert_within(1e-3, found * np.sign(found @ expected), expected)
    for name, found, expected in zip(names, rebuilt, oracle.reconstructedField(RANK), strict=True):
        xr.testing.assert_equal(found.coords.to_dataset(), fitted[name].coords.to_dataset())
        assert_within(1e-3, found - mean[name], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="centred"),
        pytest.param({"scale": True}, id="scaled"),
        pytest.param({"scale": True, "clip": 10}, id="clipped"),
    ],
)
def test_single_cells_agree_with_scanpy(reference, options):
    scanpy = pytest.importorskip("scanpy")
    theirs = anndata.read_h5ad(path := reference / "data/pbmc_facs.h5ad")
    scanpy.pp.normalize_total(theirs, target_sum=1e4)
    scanpy.pp.log1p(theirs)
    if options:
        theirs.X = theirs.X.toarray()
        scanpy.pp.scale(theirs, max_value=options.get("clip"))
    scanpy.pp.pca(theirs, 50)

    result = sk.svd(sk.open_matrix(path).normalize(1e4).log1p(), 50, center=True, seed=0, **options)
    np.testing.assert_allclose(result.s, np.sqrt(theirs.uns["pca"]["variance"] * (theirs.n_obs - 1)), rtol=0.01)


@pytest.mark.slow
def test_scanpy_finds_neighbours_from_what_annotate_wrote(reference):
    scanpy = pytest.importorskip("scanpy")
    path = reference / "data/pbmc_facs.h5ad"
    command("svd", path, "--normalize", 1e4, "--log1p", "--center", "--rank", 10, "--seed", 0, "--out", "pca.zarr")
    ours, theirs = anndata.read_h5ad(path), anndata.read_h5ad(path)
    sk.load("pca.zarr").annotate(ours)
    scanpy.pp.normalize_total(theirs, target_sum=1e4)
    scanpy.pp.log1p(theirs)
    scanpy.pp.pca(theirs, 10)
    for cells in (ours, theirs):
        scanpy.pp.neighbors(cells)
    found, expected = (cells.obsp["distances"] > 0 for cells in (ours, theirs))
    assert found.multiply(expected).sum() > 0.95 * expected.sum()


@pytest.mark.slow
def test_text_at_rank_100_agrees_with_arpack(reference):
    counts = anndata.read_h5ad(path := reference / "data/newsgroups.h5ad").X.astype(float)
    expected = svds(counts, 100, return_singular_vectors=False, random_state=0)
    np.testing.assert_allclose(sk.svd(path, 100, seed=0).s, np.sort(expected)[::-1], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rank", "preparation"),
    [("newsgroups", 100, {}), ("pbmc_facs", 50, {"center": True, "scale": True, "clip": 10})],
)
def test_csc_gives_the_same_as_csr(reference, name, rank, preparation):
    data = anndata.read_h5ad(path := reference / f"data/{name}.h5ad")
    data.X = data.X.tocsc()
    data.write_h5ad("by_columns.h5ad")
    matrices = [sk.open_matrix(source) for source in (path, "by_columns.h5ad")]
    csr, csc = (sk.svd(A.normalize().log1p() if preparation else A, rank, seed=0, **preparation) for A in matrices)
    np.testing.assert_allclose(csc.s, csr.s, rtol=0.01)
    assert_within(1e-3, csc.U[:, :5], csr.U[:, :5])  # later vectors are of values that lie close together
    assert_within(1e-3, csc.Vt[:5], csr.Vt[:5])


@pytest.mark.slow
def test_clouds_over_a_real_sea_are_filled(reference):
    """Another day's clouds hide more of three clear days, and the filling is compared with what they hid."""
    data = xr.load_dataset(reference / "data/alboran_sst.nc")
    truth = data.SST.where(data["mask"] == 1).values
    data.SST.values[:3] = np.where(np.isnan(truth[3:6]), np.nan, truth[:3])
    data.to_netcdf("cloudy.nc")
    flags = "--dataset SST --columns-where mask --center --missing fit --rank 3 --seed 0"
    command("svd", "cloudy.nc", *flags.split(), "--out", "eofs.zarr")
    command("reconstruct", "eofs.zarr", "--fill", "--out", "filled.nc")

    given, filled = data.SST.where(data["mask"] == 1), xr.load_dataset("filled.nc").data
    xr.testing.assert_equal(filled.where(given.notnull()), given)
    assert (filled.notnull() == given.notnull().any("time")).all()  # all the sea that was ever seen, and no land
    hidden = given.isnull().values & filled.notnull().values & ~np.isnan(truth)
    with_means = given.fillna(given.mean("time"))
    assert np.linalg.norm((filled.values - truth)[hidden]) < np.linalg.norm((with_means.values - truth)[hidden])

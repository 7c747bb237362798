import pickle
import subprocess
import sys
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from dense import counted, decaying
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import datasets, decomposition
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dask_sketchy as sk

FITTED = [
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "mean_",
    "noise_variance_",
    "n_components_",
    "n_samples_",
    "n_features_in_",
]


def exact(X, n_components, **options):
    return decomposition.PCA(n_components, svd_solver="full", **options).fit(X.astype(float))


def assert_agree(pca, oracle, tolerance=1e-8):
    for name in FITTED:
        expected = getattr(oracle, name)
        np.testing.assert_allclose(getattr(pca, name), expected, 0, tolerance * np.abs(expected).max(), err_msg=name)


@pytest.fixture(scope="module")
def digits():
    return datasets.load_digits(return_X_y=True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("pca", [sk.PCA(), sk.PCA(2, whiten=True), sk.PCA(0.9, missing="mean")], ids=repr)
def test_scikit_learns_checks(pca):
    check_estimator(pca)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("n_components", [1, 10, 0.5, 0.95])
def test_it_agrees_with_the_exact_pca(digits, n_components, whiten):
    X, _ = digits
    pca, oracle = sk.PCA(n_components, whiten=whiten), exact(X, n_components, whiten=whiten)
    scores = pca.fit_transform(X)
    assert_agree(pca, oracle)
    np.testing.assert_array_equal(scores, pca.transform(X))
    np.testing.assert_allclose(scores, oracle.transform(X), atol=1e-8)
    np.testing.assert_allclose(pca.inverse_transform(scores), oracle.inverse_transform(scores), atol=1e-8)


@pytest.mark.parametrize("shape", [(2500, 300), (300, 2500)])
def test_a_larger_array_converges_on_the_exact_pca(shape):
    X = decaying(shape, rate=0.9) + 1
    assert_agree(sk.PCA(5, random_state=0).fit(X), exact(X, 5), 1e-3)


def test_tol_is_met_or_said_to_be_out_of_reach():
    X = decaying((2500, 300), rate=0.97)
    found = sk.PCA(3, tol=1e-8, random_state=0).fit(da.from_array(X, 100)).singular_values_
    np.testing.assert_allclose(found, exact(X, 3).singular_values_, rtol=1e-8)
    with pytest.warns(sk.SketchyWarning, match="tol=1e-12"):
        sk.PCA(3, tol=1e-12).fit(X.astype("float32"))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array])
def test_sparse_samples(digits, kind):
    X, oracle = digits[0], exact(digits[0], 5)
    scores = (pca := sk.PCA(5, random_state=0)).fit_transform(kind(X))
    assert_agree(pca, oracle, 1e-6)
    assert type(scores) is np.ndarray and pca.score(kind(X)) == pytest.approx(oracle.score(X))
    np.testing.assert_allclose(scores, oracle.transform(X), atol=1e-4)


def test_in_a_pipeline_with_named_features():
    X, y = datasets.load_wine(return_X_y=True, as_frame=True)
    ours, theirs = (
        make_pipeline(StandardScaler(), pca, LogisticRegression()).set_output(transform="pandas").fit(X, y)
        for pca in (sk.PCA(3), decomposition.PCA(3))
    )
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert list(ours[:-1].transform(X).columns) == ["pca0", "pca1", "pca2"]
    assert list(ours[1].feature_names_in_) == list(X.columns)


def test_a_file_goes_through_a_pipeline(digits, tmp_path):
    X, y = digits
    zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(500, 16))
    pipeline = make_pipeline(sk.PCA(20, whiten=True), LogisticRegression()).fit(tmp_path / "X.zarr", y)
    assert pickle.loads(pickle.dumps(pipeline)).score(X, y) > 0.95


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_kind_of_source_gives_lazy_scores(tmp_path, request, on_cluster):
    if on_cluster:
        request.getfixturevalue("client")
    X = decaying((90, 24)) + 3
    oracle = exact(X, 3)
    stored = zarr.create_array(tmp_path / "X.zarr", data=X.reshape(90, 4, 6), chunks=(40, 3, 4))
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file.create_dataset("X", data=X, chunks=(89, 5))
    np.save(tmp_path / "0.npy", X[:50]), np.save(tmp_path / "1.npy", X[50:])
    with h5py.File(tmp_path / "X.h5") as file:
        objects = [stored, zarr.array(X), file["X"], da.from_array(X, (30, 10)), xr.DataArray(X).chunk(45)]
        for source in [str(tmp_path / "X.zarr"), [tmp_path / "0.npy", tmp_path / "1.npy"], *objects]:
            pca = sk.PCA(3)
            scores = pca.fit_transform(source)
            assert_agree(pca, oracle)
            rebuilt = pca.inverse_transform(scores)
            assert isinstance(scores, da.Array) and isinstance(rebuilt, da.Array)
            np.testing.assert_allclose(scores.compute(), oracle.transform(X), atol=1e-10)
            np.testing.assert_allclose(rebuilt.compute(), oracle.inverse_transform(oracle.transform(X)))


@settings(max_examples=15)
@given(
    st.tuples(*[st.integers(2, 5)] * 3), st.sampled_from([(0,), (2,), (0, 1), (2, 0)]), st.sampled_from([None, 2000])
)
def test_scores_do_not_depend_on_the_grid(chunks, rows, memory):
    cube = decaying((7, 30)).reshape(7, 5, 6)
    matrix = sk.open_matrix(da.from_array(cube, chunks), rows=rows)
    X = np.moveaxis(cube, rows, range(len(rows))).reshape(matrix.shape)
    pca = sk.PCA(2).fit(X).set_params(memory=memory)
    np.testing.assert_allclose(pca.transform(matrix).compute(), exact(X, 2).transform(X), atol=1e-10)


def test_scores_of_scores():
    X = decaying((40, 9))
    twice = sk.PCA(2).fit_transform(sk.PCA(5).fit_transform(da.from_array(X, (10, 4))))
    np.testing.assert_allclose(twice.compute(), exact(X, 2).transform(X), atol=1e-10)


def test_fit_reads_once_and_transform_reads_only_what_is_asked_for():
    X = decaying((20_000, 64), "float32")
    array, fetched = counted(X, (1000, 32))
    scores = (pca := sk.PCA(3).fit(array)).transform(array)
    assert sorted(fetched.values()) == [1] * 40
    fetched.clear()
    np.testing.assert_allclose(scores[-5:].compute(), pca.transform(X[-5:]), atol=1e-6, strict=True)
    assert 0 < fetched.total() <= 12
    fetched.clear()
    sk.PCA(3, read=0.5).fit(array)
    assert fetched.total() <= 20


@pytest.mark.parametrize("batches", [1, 7, 30])
def test_partial_fit_is_exact_where_it_keeps_everything(batches):
    X = decaying((30, 12)) + np.linspace(0, 1, 30)[:, None] ** 2  # the mean drifts
    pca = sk.PCA(3)
    for batch in np.array_split(X, batches):
        pca.partial_fit(batch)
    assert_agree(pca, exact(X, 3))


@pytest.mark.parametrize("n_components", [5, 0.6])
def test_partial_fit_beats_incremental_pca_on_sorted_samples(digits, n_components):
    X = digits[0][np.argsort(digits[1])]
    oracle = exact(X, n_components)
    ours, theirs = sk.PCA(n_components, random_state=0), decomposition.IncrementalPCA(oracle.n_components_)
    for batch in np.array_split(X, 10):
        ours.partial_fit(da.from_array(batch, 100)), theirs.partial_fit(batch)
    errors = [np.abs(pca.explained_variance_ / oracle.explained_variance_ - 1).max() for pca in (ours, theirs)]
    assert errors[0] < min(0.01, errors[1])


@pytest.mark.filterwarnings("error::dask_sketchy.SketchyWarning")
@pytest.mark.parametrize("read", [None, 1])
def test_partial_fit_neither_refines_its_spare_directions_nor_warns_of_them(read):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 2)) @ rng.standard_normal((2, 1200)) + rng.standard_normal((3000, 1200))
    array, fetched = counted(X.astype("float32"), (100, 1200))
    sk.PCA(2, read=read, random_state=0).partial_fit(array)
    assert set(fetched.values()) == {1}


def test_partial_fit_says_when_a_fraction_is_out_of_reach():
    noise = np.random.default_rng(0).standard_normal((500, 400))  # it needs more components than a stored batch gives
    with pytest.warns(sk.SketchyWarning, match="short of 0.99"):
        sk.PCA(0.99).partial_fit(da.from_array(noise))


def test_partial_fit_carries_on_from_fit_and_fit_starts_afresh():
    X = decaying((50, 6))
    pca = sk.PCA(4).fit(X[:4]).partial_fit(X[4:])
    assert_agree(pca, exact(X, 4))
    assert_agree(pca.fit(X[:20, :5]), exact(X[:20, :5], 4))


def fitted_both_ways(X, **options):
    stepwise = sk.PCA(**options)
    for batch in np.array_split(X, 5):
        stepwise.partial_fit(batch)
    return sk.PCA(**options).fit(X), stepwise


def test_single_precision_far_from_zero():
    X = (1e4 + 5 * np.random.default_rng(0).standard_normal((20_000, 8))).astype("float32")
    oracle = exact(X, 8)
    for pca in fitted_both_ways(X):
        np.testing.assert_allclose(pca.explained_variance_, oracle.explained_variance_, rtol=1e-4)
        np.testing.assert_allclose(pca.transform(X).var(axis=0, ddof=1), oracle.explained_variance_, rtol=1e-3)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(10, 50), (30_000, 20)])
def test_null_components_are_whitened_to_zero(shape, dtype, offset):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1])) + offset).astype(dtype)
    for pca in fitted_both_ways(X, n_components=8, whiten=True):
        np.testing.assert_allclose(pca.transform(X)[:, :3].std(axis=0, ddof=1), 1, rtol=1e-3)
        assert not pca.transform(rng.standard_normal((4, shape[1])))[:, 3:].any()
        np.testing.assert_allclose(pca.components_ @ pca.components_.T, np.eye(8), atol=1e-4)


def test_small_variances_are_not_taken_for_null():
    X = np.random.default_rng(0).standard_normal((200, 4)) * [1e6, 1, 1e-5, 0] + [0, 0, 0, 1e9]
    np.testing.assert_allclose(sk.PCA(whiten=True).fit_transform(X).std(axis=0, ddof=1), [1, 1, 1, 0], atol=1e-3)


def test_constant_data_has_no_variance_and_no_nan():
    for pca in fitted_both_ways(np.full((10, 3), 2.0), n_components=0.9, whiten=True):
        assert pca.explained_variance_ratio_.tolist() == [0]
        assert pca.inverse_transform(pca.transform([[1, 2, 3]])).tolist() == [[2, 2, 2]]


@pytest.mark.parametrize("wrap", [np.array, np.ma.masked_invalid, lambda X: da.from_array(X, (8, 2))])
def test_a_mask_is_left_out_and_restored(wrap):
    X = decaying((30, 8))
    oracle, rows = exact(X[1:, 2:], 3), np.arange(30) > 0
    X[0], X[:, :2] = np.nan, np.nan
    for pca in (sk.PCA(3).fit(wrap(X)), sk.PCA(3).partial_fit(X[:15]).partial_fit(X[15:])):
        scores = np.asarray(pca.transform(wrap(X)))
        np.testing.assert_allclose(pca.components_[:, 2:], oracle.components_, atol=1e-10)
        np.testing.assert_allclose(pca.noise_variance_, oracle.noise_variance_)
        np.testing.assert_allclose(scores[rows], oracle.transform(X[1:, 2:]), atol=1e-10)
        np.testing.assert_array_equal(np.isnan(pca.inverse_transform(scores)), np.isnan(X))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_all_the_components_of_a_stored_masked_array(tmp_path, method):
    X = decaying((30, 8))
    oracle = exact(X[:, 2:], None)
    X[:, :2] = np.nan
    pca = getattr(sk.PCA(), method)(zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(8, 3)))
    np.testing.assert_allclose(pca.components_[:, 2:], oracle.components_, atol=1e-9)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(("shape", "n_components"), [((60, 9), 3), ((60, 9), 9), ((12, 20), 4)])
def test_the_probabilistic_model_is_scikit_learns(shape, n_components, whiten):
    X = 5 * decaying(shape) + 2
    new = X[:5] + np.random.default_rng(0).standard_normal((5, shape[1])) / 10
    oracle = exact(X, n_components, whiten=whiten)
    masked, masked_new = (np.insert(rows, 0, np.nan, axis=1) for rows in (X, new))
    pca = sk.PCA(n_components, whiten=whiten).fit(masked)
    for name in ("get_covariance", "get_precision"):
        found, expected = getattr(pca, name)(), getattr(oracle, name)()
        np.testing.assert_allclose(found[1:, 1:], expected, atol=1e-7 * np.abs(expected).max())
        assert np.isnan(found[0]).all() and np.isnan(found[:, 0]).all()
    lazy = pca.score_samples(da.from_array(masked_new, (2, 4)))
    np.testing.assert_allclose(lazy.compute(), oracle.score_samples(new), rtol=1e-6)
    with_an_empty_row = np.insert(np.insert(new, 0, 7.0, axis=1), 0, np.nan, axis=0)
    for source in (with_an_empty_row, da.from_array(with_an_empty_row, 3)):
        assert pca.score(source) == pytest.approx(oracle.score(new))


def test_a_singular_model_says_so():
    pca = sk.PCA().fit(X := decaying((5, 9)))
    with pytest.warns(sk.SketchyWarning, match="singular"):
        assert pca.score(X) == -np.inf
    with pytest.raises(np.linalg.LinAlgError, match="fewer components"):
        pca.get_precision()


def test_other_gaps_are_refused_or_count_as_the_mean():
    X = decaying((30, 8))
    pca = sk.PCA(3).fit(X)
    X[4, 5] = np.nan
    for step in (sk.PCA(3).fit, pca.transform, lambda X: pca.transform(da.from_array(X, 4)).compute()):
        with pytest.raises(ValueError, match=r'row 4, column 5.*missing="mean"'):
            step(X)
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    np.testing.assert_allclose(sk.PCA(3, missing="mean").fit_transform(X), exact(filled, 3).transform(filled))


def test_a_refused_batch_leaves_the_fit_as_it_was():
    X = decaying((30, 8))
    pca = sk.PCA(3).partial_fit(X)
    with pytest.raises(ValueError, match="Feature 0 is wholly missing"):
        pca.partial_fit(np.where(np.arange(8), X, np.nan))
    with pytest.raises(ValueError, match="7 features"):
        pca.partial_fit(X[:, 1:])
    assert_agree(pca, exact(X, 3))


@pytest.mark.parametrize("n_components", [0, -1, 1.0, 2.5, True, "mle", 9])
def test_a_bad_count_is_named(n_components):
    for method in ("fit", "partial_fit"):
        with pytest.raises(ValueError, match=f"n_components={n_components!r}"):
            getattr(sk.PCA(n_components), method)(np.ones((20, 8)))


@pytest.mark.slow
def test_without_the_extras_the_names_are_there_and_say_what_to_install(tmp_path):
    program = """
import sys
from pathlib import Path
sys.modules.update(sklearn=None, matplotlib=None, xarray=None)
import pydoc, dask_sketchy
from dask_sketchy import *
assert "PCA" in pydoc.render_doc(dask_sketchy)
result = svd([[1.0, 2], [3, 4]], 1)
for use in (PCA, lambda: plot.spectrum(result), lambda: plot.report(result, "r.html"), result.to_xarray):
    try:
        use()
    except ImportError as error:
        print(str(error).split("'")[-4])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.split() == ["sklearn", "plot", "plot", "formats"], done.stderr


def test_a_pca_that_release_94c5397_pickled_still_works():
    X = np.sin(np.arange(400.0).reshape(50, 8) ** 2)  # it has seen the first 30 rows
    pca = pickle.loads((Path(__file__).parents[1] / "samples/pca-v1.pickle").read_bytes())
    expected = decomposition.PCA(3, whiten=True)
    np.testing.assert_allclose(pca.transform(X), expected.fit(X[:30]).transform(X), atol=1e-10)
    np.testing.assert_allclose(pca.partial_fit(X[30:]).transform(X), expected.fit(X).transform(X), atol=1e-10)
    np.testing.assert_allclose(clone(pca).fit(X).components_, expected.components_, atol=1e-10)

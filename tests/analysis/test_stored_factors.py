"""Applying and drawing a result whose long side stays in its store. The data is synthetic."""

import anndata
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.results import in_zarr


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr("dask_sketchy.results.lazy.CHUNK_ENTRIES", 48)
    monkeypatch.setattr("dask_sketchy.results.lazy.RUN_LINES", 7)
    monkeypatch.setattr("dask_sketchy.results.dataset._MOST_LABELS_READ", 4)
    monkeypatch.setattr("dask_sketchy.analysis.transform.MOST_BYTES_SENT", 0)
    monkeypatch.setattr("dask_sketchy.analysis.plots.lines.ENTRIES_PER_SWEEP", 20)


def cube():
    """Time × y × x. It has rank 3 once it is centred, and one pixel is always missing."""
    random = np.random.default_rng(0)
    values = (random.normal(size=(8, 3)) @ random.normal(size=(3, 90)) + random.normal(size=90)).reshape(8, 9, 10)
    values[:, 2, 3] = np.nan
    kinds = (("y", "x"), np.resize(["sea", "ice", "lake", "sea"], (9, 10)))
    return xr.DataArray(values, {"y": np.arange(9.0), "x": np.arange(10.0), "kind": kinds}, ("time", "y", "x"), "v")


def stored(result, folder):
    result.save(folder / "r.zarr")
    return sk.load(folder / "r.zarr", lazy=True)


def wide(**options):
    return sk.svd(cube(), 3, center=True, scale=True, weights=np.arange(1.0, 11), seed=0, **options)


def tall():
    weights = np.arange(1.0, 91)
    return sk.svd(sk.open_matrix(cube(), rows=("y", "x")), 4, center=True, row_weights=weights, seed=0)


@pytest.mark.parametrize("fit", [wide, tall])
def test_the_data_is_rebuilt_from_the_stored_factor(tmp_path, fit):
    loaded, data = stored(fit(), tmp_path), cube()
    rows = data.values.reshape(8, -1)
    assert_allclose(loaded.to_dask((5, 7)).compute(), rows if fit is wide else rows.T, atol=1e-9)
    assert_allclose(loaded.reconstruct(), data, atol=1e-9)
    assert_array_equal(loaded.reconstruct().kind, data.kind)
    assert loaded.to_xarray().kind.chunks
    data.to_netcdf(tmp_path / "data.nc")
    words = [str(tmp_path / "r.zarr"), "--source", str(tmp_path / "data.nc"), "--out", str(tmp_path / "left.nc")]
    assert main(["reconstruct", "--residual", *words]) == 0
    assert_allclose(xr.load_dataarray(tmp_path / "left.nc"), 0 * data, atol=1e-9)


@pytest.mark.parametrize("missing", ["raise", pytest.param("fit", marks=pytest.mark.slow)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_new_rows_are_scored_on_the_stored_factor(tmp_path, shuffled, missing):
    loaded, data = stored(result := wide(missing=missing), tmp_path), cube()
    if missing == "fit":
        data[1, 4:6] = np.nan
    if shuffled:
        data = data.reindex(x=[3.0, 77, 9, 0, 1, 2, 8, 7, 6, 5, 4])
    for source in (data, data.chunk(time=3, y=2, x=4)):
        assert_allclose(loaded.transform(source), result.U * result.s, atol=1e-5)


@pytest.mark.slow
def test_workers_read_the_factor_and_write_the_chunks(tmp_path, client, monkeypatch):
    loaded = stored(result := wide(), tmp_path)
    scores = loaded.transform(cube().chunk(y=2))
    with monkeypatch.context() as patch:  # the workers are other processes, which this does not touch
        patch.setattr(in_zarr.Array, "read", None)
        assert_allclose(scores, result.U * result.s, atol=1e-9)
    reading = in_zarr.Array.read
    monkeypatch.setattr(in_zarr.Array, "read", lambda array, box: None if array.name == "Vt" else reading(array, box))
    loaded.save(tmp_path / "copy.zarr")
    assert_array_equal(xr.load_dataset(tmp_path / "copy.zarr").Vt.values.reshape(3, -1), result.Vt)


@pytest.mark.slow
def test_annotate_takes_the_scores_from_the_store(tmp_path):
    values = cube().fillna(0).values.reshape(8, -1).T.copy()
    cells = anndata.AnnData(values)
    result, reordered = sk.svd(cells, 2, center=True), cells[::-2].copy()
    stored(result, tmp_path).annotate(reordered)
    assert_allclose(reordered.obsm["X_pca"], (values - values.mean(axis=0))[::-2] @ result.Vt.T, atol=1e-9)


def drawn(figure):
    """Every number and word in a figure."""
    found = [figure.get_suptitle()]
    for ax in figure.axes:
        found += [ax.get_title(), *(label.get_text() for label in ax.get_yticklabels())]
        found += [line.get_xydata() for line in ax.lines] + [image.get_array().filled(np.nan) for image in ax.images]
        found += [bar.get_width() for bar in ax.patches]
        found += [part for dots in ax.collections for part in (dots.get_offsets().data, dots.get_facecolor())]
    return found


@pytest.mark.parametrize(
    ("fit", "draw", "options"),
    [
        (wide, "vectors", {"components": 1}),
        (wide, "loadings", {"components": 2, "names": "kind", "top": 3}),
        (tall, "scores", {"color": "kind"}),
        (tall, "frame", {"source": cube().chunk(y=2, x=5), "shape": [90]}),
    ],
)
def test_pictures_are_those_of_the_result_in_memory(tmp_path, monkeypatch, fit, draw, options):
    draw, result = getattr(sk.plot, draw), fit()
    found = drawn(draw(stored(result, tmp_path), figure=Figure(), **options))
    monkeypatch.undo()
    expected = drawn(draw(result, figure=Figure(), **options))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == theirs if isinstance(ours, str) else np.allclose(ours, theirs, atol=1e-9, equal_nan=True)


def test_a_very_long_curve_keeps_its_extremes_where_they_are(tmp_path, monkeypatch):
    monkeypatch.undo()
    depth, values = np.arange(300_000) / 2, np.ones((300_000, 2))
    values[123_457], values[200_001] = 50, -20
    result = sk.svd(xr.DataArray(values, {"depth": depth}, ("depth", "probe")), 1)
    figure = sk.plot.vectors(stored(result, tmp_path), figure=Figure())
    x, y = figure.axes[0].lines[0].get_xydata().T
    assert (len(x), y.min(), y.max()) == (4000, result.U.min(), result.U.max())
    assert 0 <= depth[123_457] - x[y.argmax()] < 75 and 0 <= depth[200_001] - x[y.argmin()] < 75
    assert "least to the greatest of 150 entries" in figure.get_suptitle()
    title = sk.plot.frame(sk.load(tmp_path / "r.zarr", lazy=True), values, row=123_457, figure=Figure()).get_suptitle()
    assert "depth 61728.5" in title

"""Projecting new rows on a result, and writing its approximation back in the source's form."""

from dataclasses import replace

import anndata
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from dense import counted, decaying
from hypothesis import given, settings
from hypothesis import strategies as st
from labelled_fields import LAYOUTS, field, flat, land

import dask_sketchy as sk

FIELD, NEW = field(), field(5, seed=1)


def by_hand(A, new, rank, center=True, scale=False, weights=1.0):
    """The scores of new rows, up to each one's sign, and the approximation of A."""
    mean, factor = A.mean(axis=0) * center, weights / (A.std(axis=0) if scale else 1)
    V = np.linalg.svd((A - mean) * factor, full_matrices=False)[2][:rank].conj().T
    return (new - mean) * factor @ V, (A - mean) * factor @ V @ V.conj().T / factor + mean


def assert_same_scores(found, expected, tolerance=1e-7):
    found = np.asarray(found)
    turn = (found * expected.conj()).sum(axis=0)
    np.testing.assert_allclose(found, expected * turn / np.abs(turn), atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("scale", [False, True])
def test_the_fitted_preparation_is_applied_and_undone(dtype, center, scale):
    A, options = decaying((40, 9), dtype) + 0.1, {"center": center, "scale": scale, "weights": np.linspace(1, 3, 9)}
    result = sk.svd(A[:30], 3, **options)
    scores, rebuilt = by_hand(A[:30], A[30:], 3, **options)
    assert type(result.transform(A)) is type(result.reconstruct()) is np.ndarray
    assert_same_scores(result.transform(A[30:]), scores)
    np.testing.assert_allclose(result.transform(A[:30]), result.U * result.s, atol=1e-9)
    np.testing.assert_allclose(result.reconstruct(), rebuilt)
    np.testing.assert_allclose(result.reconstruct(2), by_hand(A[:30], A, 2, **options)[1])


@settings(max_examples=12)
@given(st.tuples(*[st.integers(1, 5)] * 3), st.sampled_from([(0,), (1,), (2,), (0, 1), (2, 0)]))
def test_any_grid_and_any_rows_come_back_in_the_sources_shape(chunks, rows):
    cube = decaying((7, 30)).reshape(7, 5, 6)
    moved = np.moveaxis(cube, rows, range(len(rows)))
    A = moved.reshape(np.prod(moved.shape[: len(rows)]), -1)
    result = sk.svd(sk.open_matrix(lazy := da.from_array(cube, chunks), rows=rows), 2, center=True)
    scores, rebuilt = by_hand(A, A, 2)
    found = result.transform(lazy)
    assert found.shape == (*moved.shape[: len(rows)], 2)
    assert_same_scores(found.compute().reshape(-1, 2), scores)
    expected = np.moveaxis(rebuilt.reshape(moved.shape), range(len(rows)), rows)
    np.testing.assert_allclose(result.reconstruct().compute(), expected, atol=1e-10)


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_loaded_result_keeps_labels_units_and_land(tmp_path, name):
    sea = FIELD.where(~land(FIELD)).transpose("lat", "time", "lon")
    sea.to_netcdf(tmp_path / "t.nc")
    sk.svd(sk.open_matrix(tmp_path / "t.nc", rows="time"), 23, center=True).save(tmp_path / name)
    result = sk.load(tmp_path / name)
    rebuilt, scores = result.reconstruct(), result.transform(tmp_path / "t.nc")
    assert rebuilt.chunks and scores.chunks and rebuilt.attrs == {"units": "K"}
    xr.testing.assert_allclose(rebuilt, sea)
    xr.testing.assert_allclose(scores, result.to_xarray().U * result.s, atol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_wider_source_is_narrowed_by_its_labels(layout):
    region = {"lat": [1, 2, 3], "lon": [4, 0]}
    result = sk.svd(FIELD[region], 2, center=True)
    scores = result.transform(layout(NEW))
    assert scores.dims == ("time", "component") and not scores.chunks
    assert_same_scores(scores, by_hand(flat(FIELD[region]), flat(NEW[region]), 2)[0])


def test_only_the_chunks_of_the_fitted_region_and_the_wanted_rows_are_read():
    A = decaying((40_000, 64), "float32")
    labelled = xr.DataArray(A, {"x": np.arange(64)}, ("time", "x"))
    result = sk.svd(labelled[:500, 32:], 3)
    array, fetched = counted(A, (1000, 32))
    scores = result.transform(labelled.copy(data=da.from_zarr(array)))
    assert not fetched and len(set(scores.chunks[0][:-1])) == 1
    np.testing.assert_allclose(scores[-5:], A[-5:, 32:] @ result.Vt.T, atol=1e-6)
    assert 0 < fetched.total() <= 10


def test_a_snapshot_is_one_row_and_further_axes_are_more_rows():
    result, expected = sk.svd(FIELD, 2, center=True), by_hand(flat(FIELD), flat(NEW), 2)[0]
    assert_same_scores(one := result.transform(NEW[3]), expected[3:4])
    assert one.time.values == NEW.time.values[3]
    members = result.transform(xr.concat([NEW + 1, NEW], "member"))
    assert_same_scores(members.isel(member=1), expected)


def test_other_units_are_pointed_out():
    with pytest.warns(sk.SketchyWarning, match="'degC', but those of the fit were 'K'"):
        sk.svd(FIELD, 2).transform((NEW - 273.15).assign_attrs(units="degC"))


def test_gaps_are_refused_or_count_as_the_fitted_mean():
    A, new = flat(FIELD), flat(NEW).copy()
    new[2, 5] = new[4] = np.nan
    with pytest.raises(ValueError, match=r'row 2, column 5.*missing="mean"'):
        sk.svd(A, 2, center=True).transform(new)
    scores = sk.svd(A, 2, center=True, scale=True, missing="mean").transform(new)
    assert_same_scores(scores[:4], by_hand(A, np.where(np.isnan(new), A.mean(axis=0), new), 2, scale=True)[0][:4])
    assert np.isnan(scores[4]).all()


def test_gaps_count_as_the_fitted_mean_without_centring_too(tmp_path):
    A = np.where(np.random.default_rng(0).random((24, 36)) < 0.02, np.nan, flat(FIELD))
    sk.svd(A, 2, missing="mean").save(tmp_path / "r.zarr")
    filled = np.where(np.isnan(A), np.nanmean(A, axis=0), A)
    assert_same_scores(sk.load(tmp_path / "r.zarr").transform(A), by_hand(filled, filled, 2, center=False)[0])


def test_gaps_are_refused_where_the_result_has_no_means():
    result = replace(sk.svd(flat(FIELD), 2, missing="mean"), _gap_means=None)
    with pytest.raises(ValueError, match="does not hold the means"):
        result.transform(np.where(np.arange(36) == 5, np.nan, flat(NEW)))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("shape", "chunks"), [((300, 40), (70, 15)), ((30, 20_000), (30, 2500))])
def test_a_fit_to_the_entries_present_scores_gappy_rows_by_least_squares(shape, chunks, dtype):
    A = decaying(shape, dtype, rate=0.5) + 1
    result = sk.svd(A, 4, center=True)
    result = replace(result, settings=result.settings | {"missing": "fit"})
    hidden = np.random.default_rng(0).random(shape) < 0.4
    hidden[0] = False
    scores = result.transform(da.from_array(np.where(hidden, np.nan, A), chunks)).compute()
    ridge = np.diag(np.sqrt(result.error / shape[1]) * result.norm / result.s)
    np.testing.assert_allclose(scores[0], result.U[0] * result.s, atol=1e-9)
    for row in range(1, 30):
        system = np.vstack([result.Vt.T[~hidden[row]], ridge])
        wanted = np.append((A[row] - result.mean)[~hidden[row]], np.zeros(4))
        np.testing.assert_allclose(scores[row], np.linalg.lstsq(system, wanted)[0], atol=1e-9)
    left = np.where(hidden, 0, A - result.to_dask().compute())
    expected = (np.linalg.norm(left) / np.linalg.norm(np.where(hidden, 0, A - result.mean))) ** 2
    assert sk.exact_error(np.where(hidden, np.nan, A), result) == pytest.approx(expected)


def test_chosen_components():
    result = sk.svd(A := flat(FIELD), 3, center=True)
    without_the_second = result.reconstruct() - np.outer(result.U[:, 1] * result.s[1], result.Vt[1])
    np.testing.assert_allclose(result.reconstruct([0, 2]), without_the_second)
    for components in (0, 4, [3], [1, 1], [], 1.5, True):
        with pytest.raises((TypeError, ValueError), match="components="):
            result.reconstruct(components)
    with pytest.raises(ValueError, match='vectors="both"'):
        sk.svd(A, 3, vectors="right").reconstruct()
    with pytest.raises(ValueError, match="no right vectors"):
        sk.svd(A, 3, vectors="left").transform(A)


def test_a_large_approximation_has_small_regular_chunks():
    shape = (3001, 210, 330)
    result = sk.svd(zarr.array(flat(FIELD).reshape(24, 6, 6)), 2)
    large = replace(
        result, U=np.ones((3001, 2)), Vt=np.ones((2, 210 * 330)), _labels=replace(result._labels, shape=shape)
    ).reconstruct()
    assert large.shape == shape and 2**20 < np.prod(large.chunksize) <= 2**22
    assert all(len(set(lengths[:-1])) <= 1 and lengths[-1] <= lengths[0] for lengths in large.chunks)


COUNTS = xr.DataArray(
    np.random.default_rng(0).poisson(np.linspace(1, 9, 12), (40, 12)).astype(float),
    {"gene": list("abcdefghijkl"), "chosen": ("gene", np.arange(12) % 3 > 0)},
    ("cell", "gene"),
)


def test_the_source_must_have_the_fits_normalize_and_log1p():
    matrix = sk.open_matrix(COUNTS)
    result = sk.svd(matrix.normalize(100).log1p().where(columns="chosen"), 2, center=True)
    A = np.log1p(100 * COUNTS / COUNTS.sum("gene")).values[:, COUNTS.chosen]
    assert_same_scores(result.transform(sk.open_matrix(COUNTS[:, ::-1]).normalize(100).log1p()), by_hand(A, A, 2)[0])
    wrong = [COUNTS, matrix.log1p(), matrix.normalize(10).log1p(), matrix.log1p().normalize(100)]
    for source in (*wrong, matrix.where(columns="chosen").normalize(100).log1p()):
        with pytest.raises(ValueError, match="same `normalize` and `log1p`"):
            result.transform(source)
    for fitted in (matrix, matrix.isel(gene=slice(6)).normalize(100)):
        for model in (sk.svd(fitted, 2), sk.PCA(2).fit(fitted)):
            with pytest.raises(ValueError, match="same `normalize` and `log1p`"):
                model.transform(matrix.normalize(100))


@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_sparse_cells_and_genes_go_by_name(layout):
    cells = anndata.AnnData(layout(COUNTS.values))
    cells.obs_names, cells.var_names = [f"cell {i}" for i in range(40)], list(COUNTS.gene.values)
    result = sk.svd(cells[:, 2:].copy(), 2, center=True, scale=True)
    A, turned = COUNTS.values[:, 2:], cells[::-1, ::-1].copy()
    assert_same_scores(result.transform(turned), by_hand(A, A[::-1], 2, scale=True)[0])
    assert sk.exact_error(turned[:, :10].copy(), result) == pytest.approx(result.error)


def test_selections_that_labels_cannot_show_are_taken_again():
    A = flat(FIELD)
    for columns in (slice(10, 30), slice(None, None, -1)):
        result = sk.svd(sk.open_matrix(A).isel(row=slice(20), column=columns), 2, center=True)
        assert_same_scores(result.transform(A), by_hand(A[:20, columns], A[:, columns], 2)[0])
    result = sk.svd(sk.open_matrix(FIELD).isel(lon=2), 2, center=True)
    for source in (NEW, NEW.isel(lon=2)):
        assert_same_scores(result.transform(source), by_hand(FIELD.values[..., 2], NEW.values[..., 2], 2)[0])
    with pytest.raises(ValueError, match="The fit was at lon = 120"):
        result.transform(NEW[..., ::-1])


def test_the_fits_missing_value_marks_gaps_in_new_rows_too():
    result = sk.svd(sk.open_matrix(flat(FIELD), missing_value=-1), 2, center=True)
    with pytest.raises(ValueError, match="row 0, column 5"):
        result.transform(np.where(np.arange(36) == 5, -1, flat(NEW)))


def test_exact_error_takes_the_view_again():
    view = sk.open_matrix(FIELD).sel(time="2002", lat=slice(10, 70)).log1p()
    result = sk.svd(view, 2, center=True)
    A = np.log1p(flat(FIELD.sel(time="2002", lat=slice(10, 70))))
    s = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    for source in (FIELD, FIELD[..., ::-1], view):
        assert sk.exact_error(source, result) == pytest.approx((s[2:] ** 2).sum() / (s**2).sum())


def test_several_datasets_come_back_each_in_its_own_shape():
    zonal = field(seed=2).mean("lon").assign_attrs(units="m/s")
    both = xr.Dataset({"t": FIELD, "u": zonal})
    root = np.sqrt(np.cos(np.deg2rad(FIELD.lat)))
    A, weights = np.hstack([flat(FIELD), zonal]), np.append(np.repeat(root.values, 6), root)
    scores, rebuilt = by_hand(A, A, 3, weights=weights)
    for given_weights in ("coslat", root[::-1]):
        result = sk.svd(sk.open_matrix(both, ["t", "u"]), 3, center=True, weights=given_weights)
        found = result.reconstruct()
        xr.testing.assert_allclose(found.t, FIELD.copy(data=rebuilt[:, :36].reshape(24, 6, 6)))
        xr.testing.assert_allclose(found.u, zonal.copy(data=rebuilt[:, 36:]))
    assert (found.t.units, found.u.units) == ("K", "m/s")
    turned = both.sortby("lat", ascending=False).transpose("time", "lon", "lat")
    for source in (turned, sk.open_matrix(both, ["u", "t"])):
        assert_same_scores(result.transform(source), scores)
    assert sk.exact_error(turned, result) == pytest.approx(result.error)
    with pytest.raises(ValueError, match="t, u in the fit, but one array"):
        result.transform(FIELD)


def cells_with_a_layer():
    rng = np.random.default_rng(0)
    cells = anndata.AnnData(rng.random((20, 6)), layers={"counts": rng.poisson(3.0, (20, 6)).astype(float)})
    cells.raw = anndata.AnnData(rng.random((20, 6)))
    return cells


@pytest.mark.parametrize("dataset", ["layers/counts", "raw/X"])
@pytest.mark.parametrize("fitted", ["file", "object", "backed"])
def test_the_layer_that_was_fitted_is_the_one_that_is_projected(tmp_path, dataset, fitted):
    (cells := cells_with_a_layer()).write_h5ad(path := tmp_path / "cells.h5ad")
    sources = {"file": path, "object": cells, "backed": anndata.read_h5ad(path, "r")}
    A = cells.raw.X if dataset == "raw/X" else cells.layers["counts"]
    result = sk.svd(sources[fitted], 2, dataset=dataset)
    left_over = np.linalg.svd(A, compute_uv=False)[2:]
    for source in sources.values():
        np.testing.assert_allclose(result.transform(source), A @ result.Vt.T)
        assert sk.exact_error(source, result) == pytest.approx((left_over**2).sum() / (A**2).sum())


def test_a_source_without_the_fitted_layer_gets_a_warning():
    result = sk.svd(cells := cells_with_a_layer(), 2, dataset="layers/counts")
    with pytest.warns(sk.SketchyWarning, match="The fit was of layers/counts.* X of the AnnData object is used"):
        np.testing.assert_allclose(result.transform(anndata.AnnData(cells.X)), cells.X @ result.Vt.T)


def test_the_fitted_variable_is_found_in_an_xarray_dataset():
    both = xr.Dataset({"other": field(seed=1), "t": field()})
    result = sk.svd(both, 2, dataset="t")
    np.testing.assert_allclose(result.transform(both), flat(field()) @ result.Vt.T)

"""`Result.annotate`, against what scanpy wrote."""

import anndata
import numpy as np
import pytest
import xarray as xr

import dask_sketchy as sk


def labelled(adata):
    coords = {"cell": list(adata.obs_names), "gene": list(adata.var_names)}
    return xr.DataArray(adata.to_df().values, coords, ("cell", "gene"))


@pytest.fixture
def adata():
    adata = anndata.AnnData(np.random.default_rng(0).random((20, 6)))
    adata.obs_names, adata.var_names = [f"cell {i}" for i in range(20)], list("fedcba")
    return adata


def test_it_writes_what_scanpy_does(reference, tmp_path):
    theirs = anndata.read_h5ad(path := reference / "sparse-files/made_scanpy_pca.h5ad")
    ours = anndata.AnnData(theirs.X)
    ours.obs_names, ours.var_names = list(theirs.obs_names), list(theirs.var_names)
    sk.svd(sk.open_matrix(path).where(columns="highly_variable"), 10, center=True, read=12).annotate(ours)
    ours.write_h5ad(tmp_path / "ours.h5ad")
    ours = anndata.read_h5ad(tmp_path / "ours.h5ad")
    signs = np.sign((ours.varm["PCs"] * theirs.varm["PCs"]).sum(axis=0))
    np.testing.assert_allclose(ours.varm["PCs"] * signs, theirs.varm["PCs"], atol=1e-3, strict=True)
    np.testing.assert_allclose(ours.obsm["X_pca"] * signs.astype("f4"), theirs.obsm["X_pca"], atol=1e-2, strict=True)
    assert ours.uns["pca"]["params"] == theirs.uns["pca"]["params"]
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(ours.uns["pca"][name], theirs.uns["pca"][name], rtol=1e-3, strict=True)


def test_cells_and_genes_go_by_name(adata):
    result = sk.svd(labelled(adata)[:, 1:5], 4, center=True)
    other = adata[[7, 3, 11], ::-1].copy()
    result.annotate(other)
    expected = (other.X - adata.X.mean(axis=0)[::-1]) * [0, 1, 1, 1, 1, 0]
    np.testing.assert_allclose(other.obsm["X_pca"] @ other.varm["PCs"].T, expected, atol=1e-12)


def test_a_result_with_no_names_goes_by_position(adata):
    sk.svd(adata.X, 6).annotate(adata)
    np.testing.assert_allclose(adata.obsm["X_pca"] @ adata.varm["PCs"].T, adata.X)
    assert adata.uns["pca"]["params"]["zero_center"] is False


def test_an_object_that_does_not_match_is_left_as_it_was(adata):
    with pytest.raises(ValueError, match="Every cell must be one that was fitted"):
        sk.svd(labelled(adata)[1:], 2).annotate(adata)
    with pytest.raises(ValueError, match="every gene that was fitted"):
        sk.svd(labelled(adata), 2).annotate(fewer := adata[:, 1:].copy())
    assert not (adata.obsm or fewer.obsm or fewer.uns)

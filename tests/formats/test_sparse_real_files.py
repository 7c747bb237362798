"""Sparse files written by other tools, against a dense SVD of what each format's own reader returns."""

import json

import anndata
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk


@pytest.mark.filterwarnings("error::dask_sketchy.SketchyWarning")
def test_singular_values(reference, subtests):
    for case in json.loads((reference / "sparse-files/expected.json").read_text()):
        with subtests.test(case["file"], dataset=case["dataset"]):
            matrix, expected = sk.open_matrix(reference / case["file"], case["dataset"]), case["singular_values"]
            assert list(matrix.shape) == case["shape"]
            found = sk.svd(matrix, len(expected), read=6, seed=0).s
            assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * expected[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore", "error::dask_sketchy.SketchyWarning")
@pytest.mark.parametrize(
    ("file", "dataset"),
    [
        ("files/h5ad/anndata_v0.5.0.h5ad", "X"),
        ("files/h5ad/anndata_v0.5.0.h5ad", "raw.X"),
        ("files/h5ad/anndataR_example.h5ad", "X"),
        ("sparse-files/anndata_v0.7.0.h5ad", "raw/X"),
        ("sparse-files/anndata_v0.7.0.zarr", "layers/array"),
        ("sparse-files/made_v3_sharded_uint16.zarr", "X"),
        ("sparse-files/made_scanpy_pca.h5ad", "X"),
    ],
)
def test_names_are_those_that_anndata_reads(reference, file, dataset):
    adata = (anndata.read_zarr if file.endswith("zarr") else anndata.read_h5ad)(reference / file)
    coords = sk.open_matrix(reference / file, dataset).source.coordinates()
    for dim, frame in (("obs", adata.obs), ("var", (adata.raw if "raw" in dataset else adata).var)):
        assert_array_equal(coords[dim].values, frame.index)
        for name, column in frame.dropna(axis=1).items():
            found = coords.get(name) or coords[f"{dim}_{name}"]
            assert found.dims == (dim,)
            assert_array_equal(found.values, column.astype(str) if column.dtype == "category" else column)


def test_10x_gives_the_same_names_in_both_forms(reference):
    made = anndata.read_h5ad(reference / "sparse-files/made_csc.h5ad")
    for file in ("10x_v3.h5", "10x_v3_mtx"):
        coords = sk.open_matrix(reference / "sparse-files" / file).source.coordinates()
        assert_array_equal(coords["obs"].values, made.obs_names)
        assert_array_equal(coords["var"].values, made.var_names)
        assert coords["gene_ids"].values[0] == "ENSG00000279493"

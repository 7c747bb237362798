"""Sparse files and objects, their names, and joins of them."""

import bz2
import json
import pickle

import anndata
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sparse_files import WRITERS, annotated, counts, stripes_of, write, write_10x_folder, write_anndata, write_parts

import dask_sketchy as sk
from dask_sketchy.storage.formats.sparse import in_order, matrix_market, npz

pytestmark = pytest.mark.filterwarnings("error::dask_sketchy.SketchyWarning", "ignore:Constructing a DIA")
A = counts()


def assert_svd(source, dense, **options):
    assert_allclose(sk.svd(source, 3, read=8, seed=0, **options).s, np.linalg.svd(dense)[1][:3], rtol=1e-3)


def coordinates(source, dataset=None):
    return {name: c.values for name, c in sk.open_matrix(source, dataset).source.coordinates().items()}


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(npz, "STRIPE_VALUES", 37)
    monkeypatch.setattr(matrix_market, "BLOCK_CHARACTERS", 200)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_from_a_path_and_a_url(tmp_path, web, small_batches, name):
    source = sk.open_matrix(write(tmp_path / name, A)).source
    for each in (source, source, pickle.loads(pickle.dumps(source)), sk.open_matrix(f"{web.url}/{name}").source):
        assert_array_equal(stripes_of(each), A)
    assert source.notes() == []


@pytest.mark.parametrize("options", [{}, {"chunks": (7,)}, {"chunks": (2100,), "compression": "gzip", "shuffle": True}])
@pytest.mark.parametrize("order", "<>")
def test_layouts_of_hdf5_vectors(tmp_path, options, order):
    matrix = scipy.sparse.csr_array(dense := counts(2200, 12))
    parts = matrix.data.astype(f"{order}f4"), matrix.indices.astype(f"{order}u4"), matrix.indptr.astype(f"{order}i8")
    path = write_parts(tmp_path / "a.h5ad", "csr", dense.shape, *parts, **options)
    assert_array_equal(stripes_of(sk.open_matrix(path).source), dense)


def test_uncompressed_chunks_are_read_without_h5py(tmp_path, monkeypatch):
    source = sk.open_matrix(write(tmp_path / "csr.h5ad", A)).source
    stripes_of(source)
    monkeypatch.delattr(h5py, "File")
    assert_array_equal(stripes_of(source), A)


def test_stripes_follow_the_stored_values():
    dense = np.zeros((320, 200))
    dense[:32] = 1
    assert max(sk.open_matrix(scipy.sparse.csr_array(dense)).source.stored_values) <= 600


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_symmetries(tmp_path, small_batches, symmetry, kind):
    B = A[:9, :9] + 1j * A[9:18, :9]
    B = {"general": B, "symmetric": B + B.T, "skew-symmetric": B - B.T, "hermitian": B + B.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", kind(B), symmetry=symmetry)
    (tmp_path / "a.bz2").write_bytes(bz2.compress((tmp_path / "a.mtx").read_bytes()))
    assert_array_equal(stripes_of(sk.open_matrix(tmp_path / "a.bz2").source), B)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_matrix_market_as_people_write_it(tmp_path, encoding):
    lines = ["%%MatrixMarket MATRIX Coordinate Real General", "% café", "", "2 10 2", " 1\t1e+01  2.5D-01", "", "2 1 3"]
    (tmp_path / "a.mtx").write_bytes("\r\n".join(lines).encode(encoding))
    assert_array_equal(stripes_of(sk.open_matrix(tmp_path / "a.mtx").source)[:, [0, 9]], [[0, 0.25], [3, 0]])


@pytest.mark.parametrize("kind", ["csr_array", "csc_matrix", "coo_matrix", "lil_array", "dok_array", "bsr_array"])
def test_scipy_objects_are_left_as_they_were(kind):
    for dense in (A, A[3:4]):  # SciPy itself copies a small part of an array, but not the whole of one
        array = getattr(scipy.sparse, kind)(dense)
        assert_array_equal(stripes_of(sk.open_matrix(array).source), dense)
        assert_array_equal(array.toarray(), dense)


@pytest.mark.parametrize("chunks", [(20, -1), (-1, 10), (20, 10), ((30, 0, 30), (25,))])
def test_dask_arrays_of_sparse_blocks(chunks):
    array = da.from_array(A, chunks).map_blocks(
        scipy.sparse.coo_matrix, meta=scipy.sparse.csr_matrix((0, 0), dtype="f4")
    )
    assert_array_equal(stripes_of(sk.open_matrix(array).source), A)
    assert_svd(array, A)


def test_dask_blocks_that_are_sparse_without_saying_so():
    assert_svd(da.from_array(A, 20).map_blocks(scipy.sparse.csr_array, meta=A[:0, :0]), A)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize(
    "form", ["a.h5ad", "memory", "r", *(pytest.param(form, marks=pytest.mark.slow) for form in ("a.zarr", "r+"))]
)
def test_anndata_with_layers_raw_and_names(read, tmp_path, kind, form):
    whole = annotated(kind(A))
    whole.layers["twice"], whole.raw = kind(2 * A), whole.copy()
    source = whole[:, :20].copy()
    if form != "memory":
        source = write_anndata(tmp_path / (form if "." in form else "a.h5ad"), source)
    if form in ("r", "r+"):
        source = anndata.read_h5ad(source, backed=form)
    for dataset, dense in [(None, A[:, :20]), ("layers/twice", 2 * A[:, :20]), ("raw/X", A)]:
        assert_array_equal(read(source, dataset), dense)
        assert_array_equal(coordinates(source, dataset)["var"], whole.var_names[: dense.shape[1]])
    found = coordinates(source)
    assert list(found) == ["obs", "type", "obs_total", "age", "var", "highly_variable", "var_total"]
    assert found["type"][:3].tolist() == ["", "B", "Tγδ"] and found["highly_variable"].dtype == bool
    assert_array_equal(found["age"][:2], [np.nan, 1])
    with pytest.raises(ValueError, match="layers/twice"):
        sk.open_matrix(source, "layers/thrice")


def test_open_groups(read, tmp_path):
    with h5py.File(write(tmp_path / "csc.h5ad", A)) as file, h5py.File(tmp_path / "m", "w", "core") as held:
        file.copy("X", held)
        for group in (file, file["X"], held["X"], zarr.open_group(write(tmp_path / "csr.zarr", A), mode="r")):
            assert_array_equal(read(group), A)


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_results_keep_the_names(tmp_path, name):
    path = write(tmp_path / "csr.h5ad", A)
    sk.svd(path, 2, seed=0).save(tmp_path / name)
    loaded = sk.load(tmp_path / name).to_xarray()
    assert loaded.U.dims == ("obs", "component")
    for column, values in coordinates(path).items():
        assert_array_equal(loaded[column], values)


def test_tasks_are_not_sent_the_names(tmp_path):
    source = sk.open_matrix(write(tmp_path / "csr.h5ad", A)).source
    assert "cell59" in source.coordinates()["obs"].values
    assert b"type" not in pickle.dumps(source.labels).replace(str(tmp_path).encode(), b"")
    assert len(pickle.loads(pickle.dumps(source)).coordinates()) == 7


def test_an_unusable_column_is_left_out(tmp_path):
    with h5py.File(path := write(tmp_path / "csr.h5ad", A), "a") as file:
        file["obs/type/codes"][4] = -2
    with pytest.warns(sk.SketchyWarning, match="'type' .* codes"):
        assert "type" not in coordinates(path)


def test_10x_features_of_several_types(tmp_path):
    path = write_10x_folder(tmp_path / "a", A, kinds=["Gene Expression"] * 23 + ["Antibody Capture"] * 2)
    assert "mix 'Antibody Capture', 'Gene Expression'" in sk.open_matrix(path).notes()[0]
    assert coordinates(path)["gene_expression"].tolist() == [True] * 23 + [False] * 2


def test_10x_tables_as_spreadsheets_save_them(tmp_path):
    path = write_10x_folder(tmp_path / "a", A)
    text = (path / "features.tsv").read_text().replace("gene0", '"gène"').replace(" ", "\xa0") + "\t\t\n"
    (path / "features.tsv").write_text(text, "utf-16", newline="\r\n")
    assert coordinates(path)["var"][0] == "gène" and coordinates(path)["gene_expression"].all()
    (path / "features.tsv").write_text(text, "cp1252")
    with pytest.warns(sk.SketchyWarning, match="not UTF-8"):
        assert coordinates(path)["var"][0] == "gène"


@pytest.mark.parametrize("kinds", ["csr csr", "csc csc", "csr csc", "dense dense"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_joined_files_match_columns_by_name(read, tmp_path, kinds, shuffled):
    first, second = (getattr(scipy.sparse, f"{kind}_matrix", np.asarray) for kind in kinds.split())
    order, B = np.random.default_rng(0).permutation(25) if shuffled else np.arange(25), counts(40, seed=1) / 3
    write_anndata(tmp_path / "1.h5ad", annotated(first(A.astype(np.int16))))
    write_anndata(tmp_path / "2.h5ad", annotated(second(B), "other")[:, order].copy())
    matrix = sk.open_matrix(tmp_path / "*.h5ad")
    assert_array_equal(stripes_of(matrix.source) if matrix.source.sparse else read(matrix), np.vstack([A, B]))
    found = coordinates(matrix)
    assert found["obs"][59:61].tolist() == ["cell59", "other0"] and found["var_total"].tolist() == list(range(25))
    assert matrix.notes() == []


def test_10x_genes_with_one_name_are_matched_by_id(tmp_path):
    names = [(f"ID{i}", "twin") for i in range(25)]
    paths = [write_10x_folder(tmp_path / "a", A, names), write_10x_folder(tmp_path / "b", A[:, ::-1], names[::-1])]
    assert_array_equal(stripes_of(sk.open_matrix(paths).source), np.vstack([A, A]))


def test_files_that_do_not_join(tmp_path):
    first, other = write(tmp_path / "csr.h5ad", A), annotated(scipy.sparse.csr_matrix(A))
    other.var_names = ["odd", *other.var_names[1:]]
    with pytest.raises(ValueError, match=r"odd\.h5ad.*Only one of them has 'gene0'"):
        sk.open_matrix([first, write_anndata(tmp_path / "odd.h5ad", other)])
    with pytest.raises(ValueError, match="length of axis 'var'"):
        sk.open_matrix([first, write(tmp_path / "csc.npz", A[:, 1:])])
    with pytest.raises(ValueError, match="is dense"):
        sk.open_matrix([first, write_anndata(tmp_path / "dense.h5ad", annotated(A))])
    with pytest.raises(ValueError, match="leave out stack"):
        sk.open_matrix([first, first], stack=True)
    assert "does not name its columns" in sk.open_matrix([first, write(tmp_path / "csr.npz", A)]).notes()[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["csr.h5ad", "csc.zarr", "a.mtx", "10x"])
def test_identities_follow_the_files(tmp_path, name):
    path = write(tmp_path / name, A)
    before = sk.open_matrix(path).source.identity()
    assert before and before == sk.open_matrix(path).source.identity()
    assert_svd(path, A, checkpoint=tmp_path / "checkpoint")
    path.rename(tmp_path / "earlier")
    assert sk.open_matrix(write(path, 2 * A)).source.identity() != before


@pytest.mark.slow
def test_files_on_a_cluster(client, tmp_path):
    paths = [write(tmp_path / name, A) for name in ("csc.zarr", "csr.h5ad", "csr.npz")]
    with pytest.warns(sk.SketchyWarning, match="does not name"):
        assert_svd(paths, np.vstack([A, A, A]))


@pytest.mark.parametrize("name", ["10x", "csc.h5ad", "coo.npz", "a.mat"])
def test_anndata_reads_what_convert_writes(cli, tmp_path, small_batches, monkeypatch, name):
    path, out = write(tmp_path / name, A), tmp_path / "out.zarr"
    names = coordinates(path)
    monkeypatch.setattr(in_order, "MAX_LOADED_VALUES", 0)
    status, printed, _ = cli("convert", path, path, out)
    assert status == 0 and f"{2 * np.count_nonzero(A)} stored values (CSR)" in printed
    adata = anndata.read_zarr(out)
    assert_array_equal(adata.X.toarray(), np.vstack([A, A]))
    if names:
        assert adata.obs_names.tolist() == 2 * names["obs"].tolist() and adata.var_names[-1] == "gene24"
    if "type" in names:
        assert adata.obs["type"].cat.codes[:3].tolist() == [-1, 0, 1] and adata.var["highly_variable"].sum() == 13


def test_dense_anndata_converts_with_its_names(cli, tmp_path):
    assert cli("convert", write_anndata(tmp_path / "a.h5ad", annotated(A)), tmp_path / "out.zarr")[0] == 0
    assert coordinates(tmp_path / "out.zarr")["type"][:3].tolist() == ["", "B", "Tγδ"]


def test_a_large_file_that_is_read_in_order_gets_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(in_order, "ADVISED_VALUES", 100)
    assert "dask-sketchy convert" in sk.open_matrix(write(tmp_path / "csr.npz", A)).notes()[0]
    (tmp_path / "b.mtx").write_text("%%MatrixMarket matrix coordinate real general\n9 9 3000000000\n")
    with pytest.raises(ValueError, match=r"3,000,000,000 stored values .* limit .*dask-sketchy convert"):
        sk.open_matrix(tmp_path / "b.mtx")


def test_info_counts_stored_values_and_wraps_between_words(cli, tmp_path, monkeypatch):
    path = write(tmp_path / "csc.h5ad", A)
    matrix = json.loads(cli("info", path, "--json")[1])["matrix"]
    assert (matrix["sparse"], matrix["stored_values"]) == ("csc", np.count_nonzero(A))
    monkeypatch.setenv("COLUMNS", "500")
    wide = cli("info", path)[1]
    monkeypatch.setenv("COLUMNS", "40")
    narrow = cli("info", path)[1]
    assert narrow.split() == wide.split() and "stored values (CSC)" in wide
    assert all(len(line) <= 40 or len(line.split()) == 1 for line in narrow.splitlines())


@pytest.mark.slow
def test_objects_on_a_cluster(client):
    blocks = da.from_array(A, (20, 10)).map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array(A[:0]))
    for source in (scipy.sparse.csc_array(A), annotated(scipy.sparse.csr_matrix(A)), blocks):
        assert_svd(source, A)


def test_limits_count_only_stored_values():
    assert sk.open_matrix(scipy.sparse.eye_array(10**6, format="csr")).shape == (10**6, 10**6)


def test_the_size_of_a_sparse_matrix_is_that_of_its_stored_values():
    matrix = sk.open_matrix(stored := scipy.sparse.eye_array(5000, format="csr"))
    assert matrix.nbytes == stored.data.nbytes + stored.indices.nbytes
    assert all("float64, 5,000 stored values (CSR)" in shown for shown in (repr(matrix), matrix._repr_html_()))
    assert "at most 5,000 stored values" in repr(matrix.isel(column=slice(2500)))

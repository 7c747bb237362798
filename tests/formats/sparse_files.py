"""Synthetic sparse matrices, written by each format's own library."""

import gzip
import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import zarr


def counts(rows=60, cols=25, seed=0):
    """With an empty row and an empty column, and one row much fuller than the rest."""
    rng = np.random.default_rng(seed)
    dense = rng.poisson(3, (rows, cols)) * (rng.random((rows, cols)) < 0.3)
    dense[3] = rng.integers(1, 9, cols)
    dense[1], dense[:, 2] = 0, 0
    return dense.astype(np.float32)


def annotated(X, prefix="cell"):
    rows, cols = X.shape
    obs = pd.DataFrame(index=[f"{prefix}{i}" for i in range(rows)])
    obs["type"] = pd.Categorical.from_codes(np.arange(rows) % 3 - 1, ["B", "Tγδ"])
    obs["total"] = np.arange(rows) / 2
    obs["age"] = pd.array([None, *range(1, rows)], "Int64")
    var = pd.DataFrame({"highly_variable": np.arange(cols) % 2 == 0, "total": np.arange(cols)})
    var.index = [f"gene{i}" for i in range(cols)]
    return anndata.AnnData(X, obs, var)


def write_anndata(path, adata, zarr_format=2, **options):
    with warnings.catch_warnings(action="ignore"):
        if path.suffix == ".h5ad":
            adata.write_h5ad(path, **options)
        else:  # From anndata 0.14, `write_zarr` has no setting for the Zarr format.
            anndata.io.write_elem(zarr.open_group(path, mode="w", zarr_format=zarr_format), "/", adata)
            zarr.consolidate_metadata(path)
    return path


def write_parts(path, layout, shape, data, indices, indptr, **options):
    """The three vectors exactly as given, which no library would write."""
    if path.suffix == ".npz":
        np.savez(path, format=layout, shape=shape, data=data, indices=indices, indptr=indptr)
        return path
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file.create_group("X").attrs.update({"encoding-type": f"{layout}_matrix", "shape": shape})
        for name, values in {"data": data, "indices": indices, "indptr": indptr}.items():
            file.create_dataset(f"X/{name}", data=values, **options)
    return path


def write_10x_folder(path, dense, names=None, kinds=None):
    rows, cols = dense.shape
    path.mkdir()
    with gzip.open(path / "matrix.mtx.gz", "wb") as stream:
        scipy.io.mmwrite(stream, scipy.sparse.coo_array(dense.T.astype(int)), symmetry="general")
    features = zip(
        names or [(f"ID{i}", f"gene{i}") for i in range(cols)], kinds or ["Gene Expression"] * cols, strict=True
    )
    (path / "features.tsv").write_text("".join(f"{key}\t{name}\t{kind}\n" for (key, name), kind in features))
    (path / "barcodes.tsv").write_text("".join(f"cell{i}\n" for i in range(rows)))
    return path


def _10x_hdf5(path, dense):
    matrix = scipy.sparse.csc_array(dense.T)
    with h5py.File(path, "w") as file:
        parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}
        for name, values in (parts | {"barcodes": np.arange(len(dense)).astype("S")}).items():
            file[f"matrix/{name}"] = values


def _anndata(kind, **options):
    return lambda path, dense: write_anndata(path, annotated(kind(dense)), **options)


def _npz(kind):
    return lambda path, dense: scipy.sparse.save_npz(path, kind(dense))


WRITERS = {
    "csr.h5ad": _anndata(scipy.sparse.csr_matrix),
    "csc.h5ad": _anndata(scipy.sparse.csc_matrix, compression="gzip"),
    "csr.zarr": _anndata(scipy.sparse.csr_matrix, zarr_format=3),
    "csc.zarr": _anndata(scipy.sparse.csc_matrix),
    "10x.h5": _10x_hdf5,
    "10x": write_10x_folder,
    **{f"{kind}.npz": _npz(getattr(scipy.sparse, f"{kind}_array")) for kind in ("csr", "csc", "coo", "bsr", "dia")},
    "a.mtx": lambda path, dense: scipy.io.mmwrite(path, scipy.sparse.coo_array(dense)),
    "a.mat": lambda path, dense: scipy.io.savemat(path, {"A": scipy.sparse.csc_array(dense.astype(float))}),
}


def write(path, dense):
    """In the format that the end of the path's name stands for."""
    next(writer for end, writer in WRITERS.items() if path.name.endswith(end))(path, dense)
    return path


def stripes_of(source):
    """The matrix, read with a check of all that a sparse source promises."""
    found = []
    with source.open() as read:
        for box, most in zip(source.boxes(), source.stored_values, strict=True):
            stripe = read(box, None)
            assert isinstance(stripe, scipy.sparse.sparray)
            assert (stripe.format, stripe.dtype) == (source.sparse, source.dtype) and stripe.nnz <= most
            stripe.check_format(full_check=True)
            assert len(set(zip(*stripe.tocoo().coords, strict=True))) == stripe.nnz
            found.append(stripe.toarray())
            stripe.data[:], stripe.indices[:], stripe.indptr[:] = 99, 0, 0
    return np.concatenate(found, axis=int(source.sparse == "csc"))

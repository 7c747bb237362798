"""Synthetic single-cell counts, written once as an uncompressed .h5ad under benchmarks/data."""

from pathlib import Path

import h5py
import numpy as np

from benchmarks.data import FOLDER

GENES, CHOSEN, TYPES, PROGRAMMES = 30_000, 2000, 24, 10
MOLECULES = 3350  # in a typical cell, which gives it about 1850 genes
BATCH = 500


def counts(cells: int) -> Path:
    """Poisson counts with log-normal gene means and depths, cell types of uneven size, and smooth programmes."""
    path = FOLDER / f"counts-{cells}.h5ad"
    if path.exists():
        return path
    FOLDER.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    level = rng.normal(0, 2.2, GENES)
    effects = rng.normal(size=(TYPES + PROGRAMMES, GENES)) * (rng.random((TYPES + PROGRAMMES, GENES)) < 0.03)
    effects[TYPES:] *= 0.3
    shares = rng.dirichlet(np.ones(TYPES))
    # As a real choice of variable genes would, this favours those that differ most and are not too rare.
    chosen = np.argsort(-(effects**2).sum(axis=0) * np.minimum(np.exp(level), 3))[:CHOSEN]
    with h5py.File(draft := path.with_suffix(".partial"), "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        X, indptr = _group(file, "X", "csr_matrix", "0.1.0", shape=(cells, GENES)), [0]
        data, indices = (
            X.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**18,))
            for name, dtype in (("data", "f4"), ("indices", "i4"))
        )
        for _ in range(cells // BATCH):
            states = np.hstack(
                [np.eye(TYPES)[rng.choice(TYPES, BATCH, p=shares)], rng.normal(size=(BATCH, PROGRAMMES))]
            )
            rates = np.exp(states.astype("f4") @ effects.astype("f4") + level.astype("f4"))
            rates *= (MOLECULES * rng.lognormal(0, 0.35, (BATCH, 1)) / rates.sum(axis=1, keepdims=True)).astype("f4")
            # A gene's first molecule comes after an exponential wait, and the others are Poisson in what time is left.
            rates -= rng.standard_exponential(rates.shape, dtype="f4")
            rows, cols = np.nonzero(rates > 0)
            for vector, values in ((data, 1 + rng.poisson(rates[rows, cols])), (indices, cols)):
                vector.resize((indptr[-1] + len(cols),))
                vector[indptr[-1] :] = values
            indptr += (indptr[-1] + np.bincount(rows, minlength=BATCH).cumsum()).tolist()
        X["indptr"] = np.array(indptr, "i4" if indptr[-1] < 2**31 else "i8")
        _table(file, "obs", cells, {})
        _table(file, "var", GENES, {"highly_variable": np.isin(np.arange(GENES), chosen)})
    return draft.rename(path)


def _group(parent: h5py.Group, name: str, kind: str, version: str, **attrs) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update({"encoding-type": kind, "encoding-version": version, **attrs})
    return group


def _table(file: h5py.File, name: str, length: int, columns: dict[str, np.ndarray]) -> None:
    order = np.array(list(columns), h5py.string_dtype())
    table = _group(file, name, "dataframe", "0.2.0", _index="_index", **{"column-order": order})
    names = np.array([f"{name}{number}" for number in range(length)], h5py.string_dtype())
    for key, values in {"_index": names, **columns}.items():
        kind = "string-array" if key == "_index" else "array"
        table.create_dataset(key, data=values).attrs.update({"encoding-type": kind, "encoding-version": "0.2.0"})

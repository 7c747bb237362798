"""Putting a result into an AnnData object, where scanpy keeps a PCA."""

from typing import Any

import numpy as np

from dask_sketchy.results.lazy import BandReader, computed
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.matching import positions, side_of
from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.source import Coordinate


def annotate(result: Result, adata: Any) -> None:
    if not all(hasattr(adata, name) for name in ("obs_names", "var_names", "obsm", "varm", "uns")):
        raise TypeError(f"annotate takes an AnnData object, and got a {type(adata).__name__}; use anndata.read_h5ad.")
    if result.U is None or result.Vt is None:
        raise ValueError('annotate needs the vectors of both sides; run svd with vectors="both".')
    labels, Vt = result._labels, computed(result.Vt)
    used = ~np.isnan(Vt[0])
    cells, genes = _names(adata.obs_names, "obs_names"), _names(adata.var_names, "var_names")
    fitted_cells, fitted_genes = (_fitted(side_of(labels, axes)) for axes in (labels.rows, labels.cols))
    try:
        rows = positions(fitted_cells, cells)
    except ValueError as error:
        raise ValueError(f"{error} Every cell must be one that was fitted; `transform` scores others.") from None
    try:
        cols = _places(fitted_genes, genes, used)
    except ValueError as error:
        raise ValueError(f"{error} The object must have every gene that was fitted.") from None

    loadings = np.zeros((adata.n_vars, result.rank), np.result_type(result.Vt.dtype, np.float64))
    loadings[cols] = Vt.T[used]
    params: dict[str, Any] = {"zero_center": result.mean is not None, "use_highly_variable": False}
    if (mask := _mask_name(result)) is not None:
        params |= {"mask_var": mask, "use_highly_variable": mask == "highly_variable"}
    real = result.s.dtype
    scores = BandReader(result.U)[rows]
    scores *= result.s
    adata.obsm["X_pca"] = scores
    adata.varm["PCs"] = loadings
    adata.uns["pca"] = {
        "params": params,
        "variance": result.explained_variance.astype(real),
        "variance_ratio": result.explained_variance_ratio.astype(real),
    }


def _names(index: Any, name: str) -> Axes:
    return _line(f"the AnnData object's {name}", np.asarray(index, str))


def _line(name: str, names: np.ndarray) -> Axes:
    return Axes(name, names.shape, ("name",), {"name": Coordinate(("name",), names)})


def _fitted(side: Axes) -> Axes:
    """One side of the result by its names, or by position if it has none."""
    own = side.coords.get(side.dims[0]) if side.dims and len(side.dims) == 1 else None
    if own is None or own.values.dtype.kind != "U":
        return Axes("the result", side.shape)
    return _line("the result", own.values)


def _places(fitted: Axes, genes: Axes, used: np.ndarray) -> np.ndarray:
    """Where the object has each gene that was used. It may lack those that were masked."""
    if not fitted.dims:
        return positions(genes, fitted)[used]
    names = fitted.coords["name"].values
    if np.array_equal(names, genes.coords["name"].values):  # which holds even where a name is repeated
        return np.flatnonzero(used)
    return positions(genes, _line(fitted.name, names[used]))


def _mask_name(result: Result) -> str | None:
    masks = [step["masks"].get("columns", {}) for step in result.settings.get("view", ()) if step["step"] == "where"]
    return next((mask["name"] for mask in masks if "name" in mask), None)

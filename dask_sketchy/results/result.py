"""The result of every solver."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_sketchy.engine.reads import Reads
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.results import dataset, lazy, summary
from dask_sketchy.results.labels import Labels

if TYPE_CHECKING:
    import dask.array
    import xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A truncated SVD, A ≈ U diag(s) Vt. It unpacks as `U, s, Vt = result`.

    Its arrays are NumPy arrays. After `svd(out=...)` or `load(lazy=True)`, those along the longer side of the matrix
    are Dask arrays that read the saved result.

    Attributes
    ----------
    U, s, Vt
        M × r, r and r × N arrays, in the order of `numpy.linalg.svd`. The largest entry of each vector on the
        shorter side is real and positive. Wholly missing rows and columns are NaN. `U` or `Vt` is None if
        `vectors` did not ask for it.
    error, error_is_exact
        `error` is ‖A − Â‖²_F / ‖A‖²_F, the share of the squared norm that the approximation Â leaves out. It is a
        squared quantity: 0.02 means that the norm of A − Â is 14% of the norm of A. `error_is_exact` is true if
        it was measured, and false if it is an estimate.
    value_errors, vector_errors
        Estimates of each value's relative error, and of the sine of the angle between each vector and the
        true one, which is at most 1. They are None where the method cannot tell.
    converged
        Whether every value is within `tol` (0.01 if none was given). It is None where the method cannot tell.
    filled
        The share of the entries that were gaps and were filled, or None if `missing` is "raise".
    norm
        ‖A‖_F, estimated if not every chunk was read.
    reads
        How much was read: `chunks` of the matrix's `total_chunks`, and their `bytes`.
    seed, method, settings
        The random seed, the name of the method and the solver's arguments, with which the run can be repeated.
    mean, scale, weights
        One number for each column, or None. The factors, `error` and `norm` are those of
        (A − mean) / scale × weights.
    row_weights
        One number for each row, or None. The prepared rows were multiplied by these.
    clipped_mean
        With `clip`, the mean of each column after clipping. It is subtracted before the weights apply.
    """

    U: np.ndarray | None
    s: np.ndarray
    Vt: np.ndarray | None
    error: float
    error_is_exact: bool
    norm: float
    reads: Reads
    seed: int
    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    mean: np.ndarray | None = None
    scale: np.ndarray | None = None
    weights: np.ndarray | None = None
    row_weights: np.ndarray | None = None
    clipped_mean: np.ndarray | None = None
    value_errors: np.ndarray | None = None
    vector_errors: np.ndarray | None = None
    converged: bool | None = None
    filled: float | None = None
    _labels: Labels
    _rows_present: int
    _gap_means: np.ndarray | None = None
    """The means that filled the gaps of a matrix that was not centred, and so has no `mean`."""
    _columns_present: int | None = None
    """How many columns are not wholly missing. Where it is known, a summary need not read a lazy `Vt` to count them."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vt))

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (M, N) of the matrix that was factored."""
        labels = self._labels
        return math.prod(labels.shape_of(labels.rows)), math.prod(labels.shape_of(labels.cols))

    @property
    def explained_variance(self) -> np.ndarray:
        """s² / (rows − 1): the variance along each component, if the matrix was centred.

        A row of weight √n counts as n rows.
        """
        rows: float = self._rows_present
        if self.row_weights is not None and self.settings.get("weights") != "poisson":
            rows = sum(np.nansum(np.square(band)) for _, band in lazy.BandReader(self.row_weights))
        return self.s.astype(np.float64) ** 2 / max(rows - 1, 1)

    @property
    def explained_variance_ratio(self) -> np.ndarray:
        """Each component's share of ‖A‖²_F."""
        return (self.s.astype(np.float64) / (self.norm or 1)) ** 2

    def transform(self, source: Any) -> Any:
        """The scores of a source's rows: they are prepared as the fit's were, and projected on the components.

        Columns are matched by their dimensions' names and coordinates, and any that were not fitted are ignored.
        The source must have taken the same `normalize` and `log1p` steps as the fit's.
        Gaps are treated as `missing` was in the fit; with "fit", a row is scored by least squares on the entries
        that it has. The scores lie along the source's row axes and then `component`. They are a DataArray if the
        source has labels. They are lazy unless the source is in memory.
        """
        from dask_sketchy.analysis.labelled import for_user
        from dask_sketchy.analysis.transform import transformed

        return for_user([transformed(self, source)])

    def reconstruct(self, components: int | Sequence[int] | None = None) -> Any:
        """The approximation, in the source's own shape, axis order and units.

        `components` says how many to use, or lists them, counting from 0. The approximation is a DataArray if the
        source had labels, and a Dataset if it had several datasets. It is lazy unless the source was a NumPy array.
        Wholly missing rows and columns are NaN. Any `normalize` and `log1p` steps are not undone.
        """
        from dask_sketchy.analysis.reconstruction import for_source

        return for_source(self, components)

    def annotate(self, adata: Any) -> None:
        """Set `obsm["X_pca"]`, `varm["PCs"]` and `uns["pca"]` of an AnnData object, as `scanpy.pp.pca` does.

        Cells and genes are matched by name, if the result has names. Genes that were left out are zero in `PCs`.
        """
        from dask_sketchy.analysis.annotation import annotate

        annotate(self, adata)

    def to_dask(self, chunks: Any = "auto") -> "dask.array.Array":
        """The M × N approximation as a lazy array, with weights, scaling and centring undone.

        Wholly missing rows and columns are NaN. A column of weight zero comes back as its mean, or as zero.
        """
        import dask.array as da

        left, right, mean = self._unprepared(slice(None))
        rows, cols = da.core.normalize_chunks(chunks, self.shape, dtype=right.dtype)
        left_blocks, right_blocks = lazy.rechunked(left, (rows, -1)), lazy.rechunked(right, (-1, cols))
        product = da.blockwise(
            np.matmul, "ij", left_blocks, "ik", right_blocks, "kj", concatenate=True, dtype=right.dtype
        )
        return product if mean is None else product + lazy.rechunked(mean.astype(right.dtype), (cols,))

    def to_xarray(self) -> "xarray.Dataset":
        """The result's arrays as a Dataset, with the source's dimensions and coordinates.

        `U` has the row dimensions and then `component`; `Vt` has `component` and then the column dimensions.
        Dask arrays stay lazy. A coordinate that indexes a dimension is read, since xarray holds those in memory.
        """
        return dataset.to_xarray(self)

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Save the result at a path or a URL, as a Zarr group or, if a path ends in .nc or .nc4, as a netCDF file.

        It is written whole or not at all. With `overwrite` it may replace an earlier result, but never anything else.
        Dask arrays are written a chunk at a time. `storage_options` are passed to fsspec for a URL, and are not saved.
        """
        from dask_sketchy.results.store import save

        save(self, path, overwrite, storage_options)

    @property
    def _along_columns(self) -> Any:
        """An array that is NaN in the columns that were left out, or None if the result has none."""
        if self.Vt is None or (lazy.is_lazy(self.Vt) and self.mean is not None):
            return self.mean
        return self.Vt[0]

    def _count_columns(self) -> int | None:
        """How many columns are not wholly missing, or None if the result does not tell."""
        if (along := self._along_columns) is None:
            return None
        if lazy.is_lazy(along) and self._columns_present is not None:
            return self._columns_present
        return sum(int((~np.isnan(band)).sum()) for _, band in lazy.BandReader(along))

    def _preparation(self, select: Callable[[Any, float], Any] | None = None) -> Preparation:
        """The preparation that was fitted. It is harmless in the columns that were left out.

        For new rows, `select` turns each array along the fit's columns into one along theirs. It is also given the
        number that is to replace NaN.
        """
        means = self._gap_means if self.mean is None else self.mean
        if means is None:  # without any, each tile would be scaled by its own moments
            means = lazy.zeros(self.shape[1]) if lazy.is_lazy(self.Vt) else np.zeros(self.shape[1])

        def along(values: Any, blank: float = 0) -> Any:
            if values is None:
                return None
            return select(values, blank) if select else np.nan_to_num(lazy.computed(values), nan=blank)

        return Preparation(
            center=self.mean is not None,
            scale=self.scale is not None,
            fill=self.settings.get("missing", "raise") != "raise",
            weights=along(self.weights),
            mean=along(means),
            deviation=along(self.scale, 1),
            row_weights=None if select else along(self.row_weights),
            clip=self.settings.get("clip"),
            clipped_mean=along(self.clipped_mean),
        )

    def _unprepared(self, cols: slice) -> tuple[Any, Any, Any]:
        """L, R and a mean or None, such that these columns of the source are about LR + mean. Each may be lazy."""
        if self.U is None or self.Vt is None:
            raise ValueError('This result has the vectors of one side only; run svd with vectors="both".')
        mean, scale, weights, clipped_mean = (
            None if values is None else values[cols]
            for values in (self.mean, self.scale, self.weights, self.clipped_mean)
        )
        left = self.U if self.row_weights is None else lazy.by_bands(_unweighted, self.U, self.row_weights)
        right = lazy.by_bands(partial(_unscaled, self.s), self.Vt[:, cols].T, scale, weights).T
        offset = partial(_offset, self.settings.get("clip"))
        return left, right, None if mean is None else lazy.by_bands(offset, mean, scale, clipped_mean)

    def _summary(self) -> list[tuple[str, str]]:
        return summary.rows(self)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def _unweighted(U: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
    return Preparation(row_weights=np.nan_to_num(row_weights)).unweighted_rows(U)


def _unscaled(s: np.ndarray, V: np.ndarray, scale: np.ndarray | None, weights: np.ndarray | None) -> np.ndarray:
    return Preparation(weights=weights, deviation=_filled(scale, 1)).unscaled(s[:, None] * V.T).T


def _offset(clip: float | None, mean: np.ndarray, scale: np.ndarray | None, clipped_mean: np.ndarray | None) -> Any:
    known = {"mean": _filled(mean, 0), "deviation": _filled(scale, 1), "clipped_mean": _filled(clipped_mean, 0)}
    return Preparation(center=True, clip=clip, **known).offset(slice(None))


def _filled(values: np.ndarray | None, blank: float) -> Any:
    return None if values is None else np.nan_to_num(values, nan=blank)

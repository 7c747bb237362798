"""Principal component analysis, as a scikit-learn estimator."""

import numbers
import os
from dataclasses import replace
from typing import Any, Self

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_sketchy.analysis.pca.gaussian import Gaussian
from dask_sketchy.analysis.pca.model import Model
from dask_sketchy.analysis.scores import Projection, in_memory, ridge_for, scores
from dask_sketchy.engine import settings
from dask_sketchy.engine.patches import cut_all, tile_blocks
from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Run, working_dtype
from dask_sketchy.errors import warn
from dask_sketchy.linalg.accuracy import DEFAULT_TOL
from dask_sketchy.linalg.dense import phase
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.view import View
from dask_sketchy.results.labels import Labels
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.auto.problem import width_for
from dask_sketchy.solvers.auto.svd import solved
from dask_sketchy.solvers.moments import measured
from dask_sketchy.solvers.sources import opened, with_fitted_columns
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource, plain
from dask_sketchy.storage.opening import open_matrix

PASSES_IN_MEMORY = 12  # the most passes over an array in memory; they stop earlier if the values converge
STORED_COMPONENTS = 256  # how many `partial_fit` takes from a stored batch when n_components is a fraction
_SINGULAR = "The model's covariance is singular, since its components leave no noise; use fewer components."
_ARRAY_LIBRARIES = {"anndata", "dask", "h5py", "netCDF4", "xarray", "zarr"}


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal component analysis, as a scikit-learn estimator, of any source that `svd` takes.

    Rows are samples, and columns are features. Features and samples that are wholly missing (NaN) are left out, and
    are NaN in the results. It needs the `sklearn` extra.

    Parameters
    ----------
    n_components
        The number of components. A fraction between 0 and 1 is the share of the variance to explain, and None keeps
        all the components.
    whiten
        Whether to scale the scores to unit variance. Components with no variance then score zero.
    tol, read
        The relative error allowed in each singular value, and the most that `fit` may read, as in `svd`. If neither
        is given, an array in memory gets up to 12 passes, until the values stop changing.
    random_state
        The source of the seed: an integer, a `RandomState`, a `Generator` or None.
    missing, dtype, memory, progress
        As in `svd`.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_, noise_variance_
        As in `sklearn.decomposition.PCA`, with the same signs.
    n_components_, n_samples_, n_samples_seen_, n_features_in_, feature_names_in_
        As in scikit-learn's `PCA` and `IncrementalPCA`.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        tol: float | None = None,
        read: float | None = None,
        random_state: Any = None,
        missing: str = "raise",
        dtype: DTypeLike | None = None,
        memory: int | str | None = None,
        progress: Progress = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.tol = tol
        self.read = read
        self.random_state = random_state
        self.missing = missing
        self.dtype = dtype
        self.memory = memory
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the samples, and forget any earlier fit.

        Parameters
        ----------
        X
            The samples: a table, or any source that `svd` takes.
        y
            It is ignored, as in scikit-learn.
        """
        count, fraction = self._wanted()
        matrix = self._open(X)
        most = min(_present_shape(matrix))
        if count is not None and count > most:
            raise ValueError(
                f"n_components={count} is more than min(n_samples, n_features)={most}; use {most} or fewer."
            )
        model = self._summarise(matrix, None if fraction else count or most, fraction)
        self._note_features(X, matrix, model)
        return self._set_attributes(model, len(model.s))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Update the fit with more samples.

        About 2 × n_components + 10 directions are carried from batch to batch, so that a component which only shows
        in later batches is not lost. Until n_components samples have come, there are fewer components.

        Parameters
        ----------
        X
            A batch of any size, from any source. It must have the same features as the earlier batches.
        y
            It is ignored, as in scikit-learn.
        """
        count, fraction = self._wanted()
        if first := not self.__sklearn_is_fitted__():
            matrix = self._open(X)
        else:
            matrix, columns = self._matched(X)
            if len(columns) < matrix.shape[1]:
                raise ValueError(f"{matrix.name} has features that the earlier batches lack; select the same ones.")
        if count is not None and count > matrix.shape[1]:
            raise ValueError(f"n_components={count} is more than n_features={matrix.shape[1]}; use fewer.")
        most = min(_present_shape(matrix))
        if fraction and not in_memory(matrix):  # all the components of a stored array may not fit in memory
            most = min(most, max(STORED_COMPONENTS, 0 if first else len(self._model.s)))
        model = self._summarise(matrix, min(width_for(count), most) if count else most, None, count or fraction)
        if first:
            self._note_features(X, matrix, model)
        else:
            model = self._model.joined(model.reordered(columns))
        if fraction:  # spare components are kept, since later batches may need them
            return self._set_attributes(
                model.leading(width_for(model.count_for((1 + fraction) / 2))), _count(model, fraction)
            )
        count = count or len(model.s)
        return self._set_attributes(model.leading(width_for(count)), count)

    def transform(self, X: Any) -> Any:
        """Project samples on the components.

        Parameters
        ----------
        X
            Samples with the features that were fitted. Labelled features are matched by their labels.

        Returns
        -------
        array
            The scores: a NumPy array for an array in memory, and a lazy Dask array for any other source.
        """
        check_is_fitted(self)
        spread = self._score_scale()
        whitening = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        ridge = ridge_for(self.noise_variance_, self.explained_variance_) if self.missing == "fit" else None
        found = self._projected(X, self.components_, self._dtype, ridge=ridge)
        return found * whitening.astype(found.dtype) if self.whiten else found

    def score_samples(self, X: Any) -> Any:
        """Compute each sample's log-likelihood under probabilistic PCA. The result is lazy where `transform`'s is.

        Features that were wholly missing are left out. Where `missing` allows gaps, they count as the mean.

        Parameters
        ----------
        X
            The samples, as for `transform`.
        """
        check_is_fitted(self)
        gaussian = self._gaussian()
        if gaussian.is_singular:
            warn(f"{_SINGULAR} Every log-likelihood is −∞.")
        found = self._projected(X, gaussian.directions, np.dtype(np.float64), with_squares=True)
        return gaussian.log_density(found[:, :-1], found[:, -1]).astype(self._dtype)

    def score(self, X: Any, y: Any = None) -> float:
        """Compute the mean log-likelihood of the samples that are not wholly missing.

        Parameters
        ----------
        X
            The samples, as for `transform`.
        y
            It is ignored, as in scikit-learn.
        """
        return float(np.nanmean(self.score_samples(X), dtype=np.float64))

    def get_covariance(self) -> np.ndarray:
        """The model's covariance of the features. It is NaN for those that were wholly missing."""
        check_is_fitted(self)
        return self._gaussian().power(1).astype(self._dtype)

    def get_precision(self) -> np.ndarray:
        """The inverse of `get_covariance`, over the features that are present."""
        check_is_fitted(self)
        if (gaussian := self._gaussian()).is_singular:
            raise np.linalg.LinAlgError(_SINGULAR)
        return gaussian.power(-1).astype(self._dtype)

    def inverse_transform(self, X: Any) -> Any:
        """Turn scores back into samples, as a matrix. The result is lazy if the scores are a Dask array.

        Parameters
        ----------
        X
            The scores, with one column for each component.
        """
        check_is_fitted(self)
        if not isinstance(X, da.Array):
            X = check_array(X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        elif X.ndim == 2:  # scores are narrow, so their blocks are tall, and would be huge once widened
            X = X.rechunk((max(1, min(X.chunksize[0], 2**24 // self.n_features_in_)), -1))
        if X.ndim != 2 or X.shape[1] != self.n_components_:
            raise ValueError(
                f"The scores have shape {X.shape}; give one column for each of {self.n_components_} components."
            )
        dtype = np.result_type(X.dtype, self._dtype)
        return X @ (self._score_scale()[:, None] * self.components_).astype(dtype) + self.mean_.astype(dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a PCA pickled by the first release, which had no `tol` and kept only the features' dimension names."""
        if "_dims" in state:
            state = dict(state, tol=None, _steps=(), _labels=Labels.plain((1, state["n_features_in_"]), "the fit"))
            state["_earlier_dims"] = state.pop("_dims")
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"] if self.dtype is None else []
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _wanted(self) -> tuple[int | None, float | None]:
        """Check `n_components`, and return it as a count or as a fraction. Both are None if all are wanted."""
        wanted: Any = self.n_components
        if not isinstance(self.whiten, bool | np.bool_):
            raise TypeError(f"whiten={self.whiten!r} is not valid; use True or False.")
        if wanted is None:
            return None, None
        if isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool) and int(wanted) >= 1:
            return int(wanted), None
        if isinstance(wanted, numbers.Real) and 0 < float(wanted) < 1:
            return None, float(wanted)
        raise ValueError(
            f"n_components={wanted!r} is not valid; give a whole number from 1, a fraction between 0 and 1, or None."
        )

    def _open(self, X: Any, fitted: bool = False) -> Matrix:
        """Open X. Tables go through scikit-learn's checks, but NaN is dealt with later, as the data is read."""
        if not _is_source(X):
            X = check_array(X, accept_sparse=["csr", "csc"], ensure_all_finite=False, estimator=self)
        matrix = opened(X, self._labels, self._steps) if fitted else open_matrix(X)
        if working_dtype(matrix.dtype, self.dtype).kind == "c":
            raise ValueError("Complex data not supported by PCA, as by scikit-learn; use svd with center=True.")
        return matrix

    def _note_features(self, X: Any, matrix: Matrix, model: Model) -> None:
        validate_data(self, X if hasattr(X, "columns") else matrix, skip_check_array=True, reset=True)
        self._dtype, self._labels = model.Vt.dtype, _without_samples(Labels.of(matrix))
        self._steps = matrix.source.steps
        self._earlier_dims: list[str] = []

    def _matched(self, X: Any) -> tuple[Matrix, np.ndarray]:
        """The matrix with its samples as rows, and the column in which it has each fitted feature."""
        matrix = self._open(X, fitted=True)
        by_position = not matrix.source.dims and not self._steps
        table = matrix if by_position else np.empty((0, self.n_features_in_))  # labelled X may have extra features
        validate_data(self, X if hasattr(X, "columns") else table, skip_check_array=True, reset=False)
        dims = [matrix.source.dims[axis] for axis in matrix.cols.axes] if matrix.source.dims else []
        if dims != self._earlier_dims and sorted(dims) == sorted(self._earlier_dims):
            raise ValueError(
                f"The features of {matrix.name} run along {dims}, but the PCA was fitted along {self._earlier_dims}; "
                "transpose the array."
            )
        return with_fitted_columns(
            matrix.with_rows(matrix.rows.axes) if by_position else matrix, self._labels, self._steps
        )

    def _projected(self, X: Any, Vt: np.ndarray, precision: np.dtype, **options: Any) -> Any:
        matrix, columns = self._matched(X)
        width, dtype = matrix.shape[1], np.result_type(precision, working_dtype(matrix.dtype, self.dtype))
        mean = np.zeros(width)
        mean[columns] = np.nan_to_num(self.mean_)
        if one_of(self.missing, "missing", ("raise", "mean", "fit")) == "raise":
            options["remedy"] = 'Fill them in, or use missing="mean" to count each as its feature\'s mean.'
        return scores(
            "pca_transform",
            matrix,
            Preparation(center=True, mean=mean),
            Projection.on(Vt, columns, width, dtype, **options),
            lazy=not (in_memory(matrix) or isinstance(X, np.ndarray)),
            memory=settings.memory_limit(self.memory),
        )

    def _gaussian(self) -> Gaussian:
        variances = np.where(self._null, 0, self.explained_variance_)
        return Gaussian.of(self.components_, variances, self.noise_variance_, whitened=self.whiten)

    def _summarise(self, matrix: Matrix, rank: int | None, energy: float | None, judged: float | None = None) -> Model:
        """Run `svd`. `judged` says which components must meet `tol`: a count, or a share of the variance."""
        read = PASSES_IN_MEMORY if self.read is None and self.tol is None and in_memory(matrix) else self.read
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        options = {name: getattr(self, name) for name in ("tol", "missing", "dtype", "memory", "progress")}
        options |= {"energy": energy, "read": read, "vectors": "right", "center": True, "seed": seed}
        try:
            return _solved(matrix, options | {"rank": rank}, judged)
        except ValueError:
            # Masked rows or columns may have made the rank too high. Counting them takes a pass, so it comes last.
            if rank is None or rank == self.n_components or (most := self._most_present(matrix)) >= rank:
                raise
        return _solved(matrix, options | {"rank": most}, judged)

    def _most_present(self, matrix: Matrix) -> int:
        """The highest rank that the samples and features which are not wholly missing allow."""
        with Run(matrix, {}, seed=0, dtype=self.dtype, memory=self.memory, progress=self.progress) as run:
            patches = cut_all(matrix, tile_blocks(matrix, run.limit))
            measured(run, View(matrix, Preparation(center=True, fill=self.missing != "raise")), patches)
            return max(1, min(int(present.sum()) for present in run.presence()[:2]))

    def _set_attributes(self, model: Model, count: int) -> Self:
        kept, dtype, degrees = model.leading(count), self._dtype, max(model.samples - 1, 1)
        count, s = len(kept.s), kept.s
        signs = phase(kept.Vt[np.arange(count), np.abs(kept.Vt).argmax(axis=1)])
        others = min(model.samples, int(model.present.sum())) - count

        self._model, self._null = model, kept.is_null(dtype)
        self.components_ = np.where(model.present, signs[:, None] * kept.Vt, np.nan).astype(dtype)
        self.mean_ = np.where(model.present, model.mean, np.nan)
        self.singular_values_ = s.astype(dtype)
        self.explained_variance_ = s**2 / degrees
        self.explained_variance_ratio_ = (s / (model.size or 1)) ** 2
        self.noise_variance_ = kept.residual**2 / degrees / others if others > 0 else 0.0
        self.n_components_ = count
        self.n_samples_ = self.n_samples_seen_ = model.samples
        return self

    def _score_scale(self) -> np.ndarray:
        """What each score is divided by."""
        return np.where(self._null, 0, np.sqrt(self.explained_variance_)) if self.whiten else np.ones(len(self._null))


def _is_source(X: Any) -> bool:
    """Whether X must go straight to `open_matrix`, since `check_array` would load it, refuse it or drop its mask."""
    first = X[0] if isinstance(X, list | tuple) and X else X
    return (
        isinstance(first, str | os.PathLike)
        or isinstance(X, Matrix | np.ma.MaskedArray)
        or (isinstance(X, np.memmap) and X.ndim == 2 and X.size > 0)
        or (isinstance(X, np.ndarray) and X.ndim > 2)
        or (type(X).__module__.partition(".")[0] in _ARRAY_LIBRARIES and not hasattr(X, "columns"))
    )


def _solved(matrix: Matrix, options: dict[str, Any], judged: float | None) -> Model:
    if not isinstance(judged, float):
        return Model.of(solved(matrix, options, judged))
    # How many components a share takes is known only after a first run, which is often accurate enough.
    model = Model.of(result := solved(matrix, options, 1))
    count, errors = model.count_for(judged), result.value_errors
    if count == 1 or errors is None or errors[:count].max() <= (options["tol"] or DEFAULT_TOL):
        return model
    return Model.of(solved(matrix, options, count))


def _without_samples(labels: Labels) -> Labels:
    """A fitted model is often shared, so it keeps neither the samples' labels nor the source's path."""
    features = set(labels.dims_of(labels.cols))
    coords = {name: coord for name, coord in labels.coords.items() if set(coord.dims) <= features}
    return replace(labels, name="the fit", coords=coords)


def _count(model: Model, fraction: float) -> int:
    if model.size and (kept := 1 - (model.residual / model.size) ** 2) < fraction:
        warn(
            f"The components kept so far explain {kept:.4g} of the variance, short of {fraction:g}. "
            "Give n_components as a whole number, or use `fit`."
        )
    return model.count_for(fraction)


def _present_shape(matrix: Matrix) -> tuple[int, int]:
    """Count the samples and features that are not wholly missing. A stored array is assumed to have none missing."""
    source = matrix.source
    if not isinstance(source, MemorySource) or not isinstance(source.array, np.ndarray) or matrix.dtype.kind != "f":
        return matrix.shape
    present = ~np.isnan(plain(source.array))
    return max(1, int(present.any(matrix.cols.axes).sum())), max(1, int(present.any(matrix.rows.axes).sum()))

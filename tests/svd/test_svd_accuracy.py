"""Each component against a dense SVD, and the error figures against the true errors. The matrices are synthetic."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse
from dense import assert_is_svd, component_errors, gaussian, passes, true_error, with_spectrum
from svd_layouts import chunked

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error")

# Shapes and chunks that are large enough to take the usual routes with no setting changed.
GRIDS = {
    "tall": ((8000, 300), (250, 300)),
    "wide": ((300, 8000), (50, 100)),
    "square": ((1300, 1300), (100, 100)),
    "small chunks": ((6000, 400), (20, 50)),
    "classes": ((6000, 400), (100, 400)),
}


@cache
def weak(name, dtype="float32"):
    """Eight components in white noise, the last of which barely rise above it, and the dense SVD."""
    (M, N), rng = GRIDS[name][0], np.random.default_rng(0)
    left = np.repeat(np.eye(8), M // 8, axis=0) if name == "classes" else gaussian(rng, (M, 8), dtype)
    U, V = np.linalg.qr(left).Q, np.linalg.qr(gaussian(rng, (N, 8), dtype)).Q
    A = (gaussian(rng, (M, N), dtype) + (M * N) ** 0.25 * U * np.geomspace(5, 1.2, 8) @ V.T).astype(dtype)
    return A, chunked(A, GRIDS[name][1]), np.linalg.svd(A.astype(np.result_type(A, float)), full_matrices=False)


def assert_right(result, oracle, tol=0.01):
    values, sines = component_errors(result, oracle)
    gaps = -np.diff(oracle.S[: result.rank + 1]) / oracle.S[: result.rank]
    apart = np.minimum(gaps, np.append(1, gaps[:-1])) > 0.05
    assert result.converged and result.value_errors.max() <= tol
    assert values.max() <= tol and (sines[apart] < np.sqrt(1 - 0.97**2)).all()


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize(("vectors", "seed"), [("both", 0), ("left", 1), ("right", 2)])
def test_weak_components_are_right_by_default(name, vectors, seed):
    A, matrix, oracle = weak(name)
    result = sk.svd(matrix, 10, vectors=vectors, seed=seed)
    assert_right(result, oracle)
    assert passes(result) <= 5
    assert result.error == pytest.approx(sk.exact_error(A, result), rel=1e-4)


@pytest.mark.parametrize("name", GRIDS)
def test_one_pass_states_its_errors_honestly_and_warns(name):
    _, matrix, oracle = weak(name)
    with pytest.warns(sk.SketchyWarning, match=r"components .* 9 .*s\[\d\] by about \d.*read=1 allows no further"):
        results = [sk.svd(matrix, 10, read=1, seed=seed) for seed in range(4)]
    values, sines = np.concatenate([component_errors(result, oracle) for result in results], axis=1)
    stated, stated_sines = np.concatenate([(r.value_errors, r.vector_errors) for r in results], axis=1)
    assert values.max() > 0.02 and not any(result.converged for result in results)
    assert np.mean(values <= 2 * stated) >= 0.95 and np.median((stated / values)[values > 1e-3]) <= 3
    assert np.mean(sines <= 2 * stated_sines) >= 0.95 and stated_sines[0] < 0.5 and stated_sines.max() <= 1


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("tall", "float64"),
        ("square", "float64"),
        pytest.param("square", "complex128", marks=pytest.mark.slow),
        ("tall", "complex128"),
    ],
)
def test_a_strict_tolerance_is_met_in_double_precision(name, dtype):
    A, matrix, oracle = weak(name, dtype)
    result = sk.svd(matrix, 10, tol=1e-6, seed=0)
    assert_right(result, oracle, 1e-6)
    assert_is_svd(result, 1e-7)
    assert result.error == pytest.approx(true_error(A, result), rel=1e-7)


def test_a_tolerance_beyond_the_precision_is_said_to_be_so():
    _, matrix, oracle = weak("tall")
    with pytest.warns(sk.SketchyWarning, match="precision of float32 cannot reach.*float64"):
        result = sk.svd(matrix, 3, tol=1e-9, seed=0)
    assert result.converged is False and passes(result) < 12
    assert (component_errors(result, oracle)[0] <= 2 * result.value_errors).all()


def test_easy_data_takes_one_quiet_pass():
    A = with_spectrum((8000, 300), 1 / np.arange(1, 301) ** 1.5, "float32")
    result = sk.svd(chunked(A, (250, 300)), 10, seed=0)
    assert passes(result) == 1
    assert_right(result, np.linalg.svd(A.astype(float), full_matrices=False))


@pytest.mark.parametrize("name", ["tall", "square"])
@pytest.mark.parametrize(("size", "offset"), [(1e25, 0), (1e-25, 0), (1, 300)])
def test_further_passes_keep_extreme_scales_and_a_huge_first_value(name, size, offset):
    A = (weak(name)[0] + np.float32(offset)) * np.float32(size)
    result = sk.svd(chunked(A, GRIDS[name][1]), 10, seed=0)
    assert passes(result) > 1
    assert_right(result, np.linalg.svd(A.astype(float), full_matrices=False))
    assert result.error == pytest.approx(true_error(A, result), rel=0.01)


@pytest.mark.parametrize("name", ["tall", "wide", "square"])
@pytest.mark.parametrize("scale", [False, True])
def test_centred_and_weighted_too(name, scale):
    A = weak(name)[0] + np.linspace(0, 0.3, GRIDS[name][0][0], dtype="float32")[:, None] + 1000
    weights, precise = np.linspace(1, 1.1, A.shape[1]), A.astype(float)
    prepared = (precise - precise.mean(axis=0)) / (precise.std(axis=0) if scale else 1) * weights
    result = sk.svd(chunked(A, GRIDS[name][1]), 10, center=True, scale=scale, weights=weights, seed=0)
    assert_right(result, np.linalg.svd(prepared, full_matrices=False))
    assert passes(result) <= 5
    np.testing.assert_allclose(result.mean, precise.mean(axis=0), rtol=1e-8)


def test_energy_goes_on_until_the_values_are_right():
    _, matrix, oracle = weak("square")
    result = sk.svd(matrix, energy=np.sum(oracle.S[:12] ** 2) / np.sum(oracle.S**2), tol=1e-4, seed=0)
    assert result.rank in (12, 13)
    assert_right(result, oracle, 1e-4)


def test_memory_that_cuts_the_passes_is_named():
    matrix = chunked(weak("square")[0], (10, 1300))
    assert sk.svd(matrix, 10, tol=1e-3, seed=0).converged
    with pytest.warns(sk.SketchyWarning, match="no room in memory for the passes that it needs. Raise `memory`"):
        assert not sk.svd(matrix, 10, tol=1e-3, memory="4MB", seed=0).converged


def test_tiles_converge_or_say_that_they_have_not():
    A, _, oracle = weak("square", "float64")
    matrix, options = chunked(A, (650, 260)), {"memory": int(0.8 * A.nbytes), "seed": 0}
    result = sk.svd(matrix, 3, **options)
    assert result.method == "tiles"
    assert_right(result, oracle)
    with pytest.warns(sk.SketchyWarning, match="Not every singular value"):
        assert sk.svd(matrix, 3, read=2, **options).converged is False
    with pytest.warns(sk.SketchyWarning, match="cannot tell"):
        assert sk.svd(matrix, 3, read=1, **options).converged is None


def test_methods_that_cannot_tell_say_none():
    A = with_spectrum((8000, 300), 0.5 ** np.arange(30))
    for result in (sk.sketchy_svd(A, 3), sk.svd(chunked(A, (250, 20)), 3, read=0.5, seed=0)):
        assert (result.value_errors, result.vector_errors, result.converged) == (None, None, None)
    with pytest.warns(sk.SketchyWarning, match="cannot tell whether .* tol=0.001.*Raise `read`"):
        sk.svd(chunked(A, (250, 20)), 3, read=0.5, tol=1e-3, seed=0)


def test_equal_values_leave_their_vectors_open():
    result = sk.svd(with_spectrum((300, 50), [3, 2, 2, 1]), 5)
    assert result.converged and result.value_errors.max() < 1e-12
    assert result.vector_errors[[0, 3]].max() < 1e-10 and result.vector_errors[[1, 2, 4]].min() > 0.3


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_the_share_that_is_filled_is_reported_and_a_large_one_warns(share, recwarn):
    A = with_spectrum((300, 50), [3, 2, 1])
    A[np.random.default_rng(0).random(A.shape) < share] = A[:, 7] = np.nan
    result = sk.svd(A, 2, missing="mean")
    assert result.filled == pytest.approx(np.isnan(np.delete(A, 7, axis=1)).mean())
    assert ["lowers the singular values" in str(warning.message) for warning in recwarn] == [True] * (share > 0.05)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_component_that_is_weak_in_every_stripe_is_found_above_a_plateau(form):
    A = np.zeros((2200, 1100), "float32")
    A[::2] = np.diag(np.linspace(1.1, 1, 1100))
    A[:, 0] = np.arange(2200) % 2 * 0.05
    assert sk.svd(form(A), 3, seed=0).s[0] == pytest.approx(0.05 * 1100**0.5, rel=0.01)

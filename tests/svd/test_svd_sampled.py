"""`svd` with `read` below 1, on synthetic matrices."""

import re
import warnings

import numpy as np
import pytest
from dense import assert_is_svd, counted, optimum, true_error, with_spectrum
from hypothesis import given
from hypothesis import strategies as st
from svd_layouts import chunked

import dask_sketchy as sk

pytestmark = pytest.mark.usefixtures("small_is_large")
quietly = pytest.mark.filterwarnings("error")


def noisy(shape=(1200, 300), dtype="float64"):
    return with_spectrum(shape, [10, 6, 4, 3, *[0.1] * (min(shape) - 4)], dtype)


@quietly
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("read", [0.5, 0.25])
def test_a_cross_is_near_the_optimum_and_estimates_its_error(wide, dtype, read):
    A = noisy(dtype=dtype).T if wide else noisy(dtype=dtype)
    matrix = chunked(A, (10, 30) if wide else (30, 10))
    result = sk.svd(matrix, 4, read=read, seed=0)
    assert result.method == "cross" and not result.error_is_exact
    assert_is_svd(result, 1e-5)
    assert true_error(A, result) <= 1.2 * optimum(A, 4)
    assert result.error == pytest.approx(true_error(A, result), rel=0.15)
    assert sk.exact_error(matrix, result) == pytest.approx(true_error(A, result), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"vectors": "right"}, {"scale": True}])
def test_the_store_sees_no_more_than_the_budget(options):
    array, fetched = counted(noisy((600, 200)), (30, 20))
    result, plan = sk.svd(array, 4, read=0.4, seed=0, **options), sk.plan(array, 4, read=0.4, **options)
    assert 0.3 * 200 < fetched.total() == result.reads.chunks == plan.chunks <= 0.4 * 200
    assert result.reads.bytes == plan.bytes
    assert {at: result.reads.map[at] for at in zip(*np.nonzero(result.reads.map), strict=True)} == fetched


@pytest.mark.filterwarnings("ignore:The matrix looks too coherent", "ignore:The estimate in `error` is unsure")
@given(
    st.tuples(st.integers(1, 130), st.integers(1, 70)),
    st.floats(0.01, 0.99),
    st.sampled_from(["both", "left", "right"]),
    st.booleans(),
    st.booleans(),
)
def test_any_budget_is_kept_or_refused_with_one_that_works(chunks, read, vectors, center, scale):
    matrix = chunked(noisy((130, 70)), [max(3, length) for length in chunks])
    options = {"vectors": vectors, "center": center, "scale": scale, "seed": 0}
    try:
        result = sk.svd(matrix, 3, read=read, **options)
    except ValueError as error:
        side, least = re.search(r'Use (?:vectors="(\w+)" with )?read=([\d.]+)', str(error)).groups()
        read = float(least) if float(least) < 1 else None
        result = sk.svd(matrix, 3, read=read, **options | {"vectors": side or vectors})
    assert result.reads.chunks <= (read or 2) * matrix.total_chunks
    assert result.rank == 3 and 0 < result.error <= 1 and np.isfinite(sk.exact_error(matrix, result))


@quietly
@pytest.mark.parametrize(("dtype", "size"), [("float64", 1), ("float32", 1e25), ("float32", 1e-25)])
def test_a_cross_recovers_a_matrix_of_low_rank(dtype, size):
    values = np.geomspace(1, 1e-9 if dtype == "float64" else 1e-4, 5)
    A = with_spectrum((1200, 300), values * size, dtype)
    result = sk.svd(chunked(A, (30, 10)), 7, read=0.3, seed=0)
    assert_is_svd(result, 1e-5)
    np.testing.assert_allclose(result.s[:5] / size, values, rtol=1e-2)
    assert result.error < 1e-10


@pytest.mark.parametrize("vectors", ["both", "right"])
def test_a_sample_of_zeros(vectors):
    with pytest.warns(sk.SketchyWarning, match="only zeros"):
        result = sk.svd(chunked(np.zeros((300, 100)), (10, 10)), 2, read=0.4, vectors=vectors)
    assert not result.s.any() and result.error == 0
    np.testing.assert_allclose(result.Vt @ result.Vt.T, np.eye(2), atol=1e-12)


@quietly
def test_spectra_come_from_a_twentieth_of_a_cube():
    A = noisy((20_000, 120), "float32").T
    result = sk.svd(chunked(A, (120, 100)), 4, read=0.05, vectors="left", seed=0)
    U, s, _ = np.linalg.svd(A.astype(float), full_matrices=False)
    assert (result.method, result.reads.chunks, result.Vt) == ("sample", 10, None)
    np.testing.assert_allclose(result.s, s[:4], rtol=0.1)
    assert np.linalg.svd(U[:, :4].T @ result.U, compute_uv=False).min() > 0.999
    assert result.error == pytest.approx(sk.exact_error(A, result), rel=0.15)


def test_stripes_cannot_give_the_long_side_and_the_error_says_what_would_work():
    with pytest.raises(ValueError, match=r'each chunk holds whole columns.*vectors="left" with read=0.1 .*read=1'):
        sk.svd(chunked(noisy().T, (300, 60)), 4, read=0.5)


@quietly
@pytest.mark.parametrize("vectors", ["both", "right"])
def test_energy_from_a_sample(vectors):
    A = noisy()
    result = sk.svd(chunked(A, (30, 10)), energy=0.96, read=0.5, vectors=vectors, seed=0)
    assert optimum(A, 4) < 0.04 < optimum(A, 3) and result.rank == 4


@quietly
def test_energy_from_a_cross_judges_the_rank_that_it_returns():
    A = with_spectrum((3000, 400), 1 / np.arange(1, 401))
    result = sk.svd(chunked(A, (100, 20)), energy=0.97, read=0.5, seed=0)
    assert result.error <= 0.03 and result.error == pytest.approx(true_error(A, result), rel=0.1)


def test_a_few_rows_with_a_component_of_their_own_draw_a_warning():
    A = noisy()
    A[::300] = 5 * np.random.default_rng(1).standard_normal((4, 300))
    with pytest.warns(sk.SketchyWarning, match="too coherent"):
        sk.svd(chunked(A, (20, 10)), 6, read=0.3, seed=0)


def uneven(spread):
    """Synthetic: rank 4, and noise whose level differs from chunk to chunk of 30 × 10 by a lognormal factor."""
    rng = np.random.default_rng(2)
    levels = np.exp(spread * (rng.standard_normal((40, 1)) + rng.standard_normal((40, 30))))
    noise = np.kron(levels, np.ones((30, 10))) * rng.standard_normal((1200, 300))
    return with_spectrum((1200, 300), [10, 6, 4, 3]) + 0.02 * noise / np.linalg.norm(noise) * np.sqrt(1200)


def with_local_patterns():
    """Synthetic: rank 4, and in each stripe of 30 rows a pattern of its own, of lognormal strength."""
    rng = np.random.default_rng(2)
    patterns = np.exp(0.7 * rng.standard_normal((40, 1))) * rng.standard_normal((40, 300))
    return noisy() + 0.003 * np.repeat(patterns, 30, axis=0)


def projected_error(A, result):
    """The true error, for a result with or without its left vectors."""
    return true_error(A, result) if result.U is not None else 1 - np.sum((A @ result.Vt.T) ** 2) / np.sum(A**2)


def sampled_runs(A, rank, vectors, read=0.15, seeds=12):
    """For each seed, the estimate over the true error, and the text of any warnings."""
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = sk.svd(chunked(A, (30, 10)), rank, read=read, vectors=vectors, seed=seed)
        assert result.method == ("cross" if vectors == "both" else "sample")
        yield result.error / projected_error(A, result), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(("vectors", "least"), [("both", 0.9), ("right", 0.5)])
def test_estimates_that_are_far_off_draw_a_warning_that_says_by_how_much(vectors, least):
    """A sample catches fewer, since its two groups of stripes can agree by chance."""
    A = uneven(0.7) if vectors == "both" else with_local_patterns()
    far = [run for run in sampled_runs(A, 4, vectors) if not 1 / 1.5 <= run[0] <= 1.5]
    assert len(far) >= 3 and least <= np.mean([len(said) for _, said in far]) <= 1
    pattern = r"`error` is unsure.*factor of (?:about )?([\d.]+).*Raise `read`, or call `exact_error`"
    stated = [(ratio, float(found[1])) for ratio, said in far if (found := re.search(pattern, "".join(said)))]
    assert stated and 0.5 < np.median([factor / max(ratio, 1 / ratio) for ratio, factor in stated]) < 3


@pytest.mark.parametrize("vectors", ["both", "right"])
@pytest.mark.parametrize("read", [0.1, 0.3])
def test_even_noise_gives_good_estimates_and_no_warning(vectors, read):
    for ratio, said in sampled_runs(uneven(0), 4, vectors, read, seeds=4):
        assert ratio == pytest.approx(1, rel=0.3) and not said


@quietly
def test_one_test_chunk_is_enough_for_even_noise():
    A = with_spectrum((1200, 1200), [10, 6, 4, 3]) + 0.05 * np.random.default_rng(2).standard_normal((1200, 1200))
    result = sk.svd(chunked(A, (60, 60)), 4, read=0.1, seed=0)
    assert result.reads.chunks == 20 + 19 + 1  # a stripe, a column block, and the test
    assert result.error == pytest.approx(true_error(A, result), rel=0.2)


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_a_sample_whose_test_stripes_are_empty_is_unsure(nothing):
    A = noisy()
    A[300:900] = nothing
    with pytest.warns(sk.SketchyWarning, match="unsure.*10 or more"):
        sk.svd(chunked(A, (100, 10)), 4, read=0.25, vectors="right", seed=0)


def test_a_sample_estimates_the_error_of_the_merged_fit():
    """A fit to two thirds of these few rows is clearly worse than the one that is returned."""
    ratios = [ratio for ratio, _ in sampled_runs(with_spectrum((1200, 300), 1 / np.arange(1, 301)), 30, "right", 0.075)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_a_cross_that_fits_noise_does_not_count_it_as_energy_kept():
    A = np.random.default_rng(0).standard_normal((1200, 300))
    ratios = [ratio for ratio, _ in sampled_runs(A, 10, "both", 0.1, seeds=3)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


def test_a_sample_that_is_fitted_perfectly_still_estimates_a_large_error():
    A = np.repeat(np.random.default_rng(0).standard_normal((40, 300)), 30, axis=0)  # each stripe has rank 1
    for ratio, (said,) in sampled_runs(A, 6, "right", seeds=2):
        assert 0.4 < ratio < 1.5 and "too coherent" in said

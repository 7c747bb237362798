"""What the sampled solver really reads, counted at the store, and what it can tell of its own error."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import sketching_oracle as oracle
from dense import counted, decaying, distance, product, with_spectrum

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error::dask_sketchy.SketchyWarning")


def test_a_fifth_of_the_chunk_rows_and_columns_is_36_percent_of_the_chunks():
    array, fetched = counted(decaying((400, 250), rate=0.5), (20, 10))
    result = sk.sketchy_core_svd(array, 3, p=0.2, sampling="chunks", seed=0)
    assert 0.36 * 500 <= len(fetched) <= 0.36 * 500 * 1.03
    assert set(fetched.values()) == {1}
    reads = result.reads
    assert (reads.chunks, reads.total_chunks, reads.bytes) == (len(fetched), 500, len(fetched) * 20 * 10 * 8)
    assert set(zip(*np.nonzero(reads.map), strict=True)) == set(fetched)


def test_uniform_sampling_reads_just_the_chunks_with_a_sampled_entry():
    A = decaying((60, 50), rate=0.3)
    array, fetched = counted(A, (3, 2))
    result = sk.sketchy_core_svd(array, 1, k=2, s=5, p=0.1, q=0.2, seed=0)
    rows, cols, core_rows, core_cols = (
        sample.contains(np.arange(n)) for sample, n in zip(oracle.uniform_samples(result), A.shape * 2, strict=True)
    )
    sampled = rows[:, None] | cols | np.outer(core_rows, core_cols)
    assert fetched == dict.fromkeys(((i // 3, j // 2) for i, j in np.argwhere(sampled)), 1)
    assert result.reads.chunks == len(fetched) < 0.7 * 500


def test_lazy_sketches_read_nothing_until_computed_and_then_each_chunk_once():
    array, fetched = counted(decaying((200, 120)), (50, 40))
    sketch = sk.sketch(array, 2, p=0.3, seed=0)
    lazy = sketch.X, sketch.Y, sketch.Z
    assert not fetched
    dask.compute(*lazy)
    assert list(fetched.values()) == [1] * 12


def test_an_automatic_core_sample_takes_a_second_pass_that_is_counted():
    array, fetched = counted(decaying((200, 120)), (50, 40))
    assert sk.sketchy_core_svd(array, 2, p=0.3, q="auto", seed=0).reads.chunks == fetched.total() == 24


def test_a_layout_on_which_whole_chunks_save_nothing_is_named():
    with pytest.warns(sk.SketchyWarning, match="saves no reading on this grid of 20 × 1"):
        sk.sketchy_core_svd(da.from_array(decaying((400, 100)), (20, 100)), 2, p=0.3, sampling="chunks", seed=0)


def test_a_grid_too_coarse_to_hold_a_chunk_out_is_named():
    with pytest.warns(sk.SketchyWarning, match="`error` may be too low"):
        sk.sketchy_core_svd(da.from_array(decaying((400, 200)), (100, 50)), 2, p=0.25, sampling="chunks", seed=0)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize(
    ("solve", "options", "tolerance"),
    [
        (sk.sketchy_core_svd, {"p": 0.15}, 0.03),
        (sk.sketchy_core_svd, {"p": 0.15, "q": "auto"}, 0.03),
        (sk.sketchy_core_svd, {"p": 0.2, "sampling": "chunks"}, 0.15),
        (sk.sketchy_svd, {}, 0.25),
    ],
)
def test_the_estimated_error_is_near_the_true_one(solve, options, tolerance, dtype):
    A = with_spectrum((900, 500), 1 / np.arange(1, 101), dtype)
    for seed in range(3):
        result = solve(A, 5, seed=seed, **options)
        assert not result.error_is_exact
        assert result.error == pytest.approx(distance(product(result), A) ** 2, rel=tolerance)
        assert result.norm == pytest.approx(np.linalg.norm(A), rel=0.05)


@pytest.mark.parametrize("lines", ["rows", "columns"])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_component_that_the_sample_misses_never_goes_unremarked(lines, noise):
    rng = np.random.default_rng(1)
    A = with_spectrum((600, 300), [3, 2]) + noise * rng.standard_normal((600, 300))
    A[[17, 400]] += rng.standard_normal((2, 300)) / 10
    A = A if lines == "rows" else A.T
    for seed in range(8):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = sk.sketchy_core_svd(A, 4, p=0.15, seed=seed)
        warned = any(f"too coherent for this sample: a few {lines}" in str(w.message) for w in caught)
        assert warned or distance(product(result), A) ** 2 < 1e-3, seed


def test_an_automatic_core_sample_grows_on_the_coherent_side_only():
    A = with_spectrum((2000, 1500), 0.7 ** np.arange(30))
    assert sk.sketchy_core_svd(A, 2, p=0.2, q="auto", seed=0).settings["q"] == [0.2, 0.2]
    A[5] *= 300
    with warnings.catch_warnings(action="ignore"):
        assert sk.sketchy_core_svd(A, 2, p=0.2, q="auto", seed=0).settings["q"] == [1.0, 0.2]

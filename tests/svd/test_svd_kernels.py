"""The shortcuts that only large matrices take, against dense NumPy. The matrices are synthetic."""

import threading

import dask
import numpy as np
import pytest
from dense import H, assert_is_svd, decaying, gaussian, optimum, precise, true_error, with_spectrum
from hypothesis import given
from hypothesis import strategies as st
from svd_layouts import chunked

import dask_sketchy as sk
from dask_sketchy.engine.pieces import place
from dask_sketchy.linalg.dense import norm, times
from dask_sketchy.linalg.merge import compress
from dask_sketchy.linalg.stripe import Projection
from dask_sketchy.linalg.threads import shared_out, with_cores

pytestmark = pytest.mark.filterwarnings("error")


@given(
    st.tuples(*[st.sampled_from([3, 256, 300, 1100])] * 2),
    st.sampled_from([1, 16, 40]),
    st.sampled_from("CF"),
    st.sampled_from(["float32", "complex128"]),
    st.booleans(),
)
def test_a_product_in_pieces_is_the_product(shape, width, order, dtype, is_a_part):
    rng = np.random.default_rng(0)
    A = np.asarray(gaussian(rng, np.add(shape, is_a_part), dtype), dtype, order)[: shape[0], : shape[1]]
    X = gaussian(rng, (shape[1], width), dtype).astype(dtype)
    product = times(A, X)
    assert product.dtype == dtype and product.flags.f_contiguous
    np.testing.assert_allclose(product, precise(A) @ X, rtol=0, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("true_rank", [0, 3, 11, 60])
def test_a_widened_projection_is_the_projection_on_both_spans(dtype, true_rank):
    A = with_spectrum((400, 60), 0.9 ** np.arange(true_rank), dtype)
    Omega = gaussian(np.random.default_rng(1), (60, 14), dtype).astype(dtype)
    (F, R_inverse), B, sketch = Projection.of(A, A @ Omega[:, :8], np.ones((400, 1), dtype)).widened(A, Omega[:, 8:])
    Q, expected = F @ R_inverse, np.linalg.qr(precise(A) @ Omega).Q
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(H(Q) @ Q, np.eye(14), atol=tolerance)
    np.testing.assert_allclose(sketch[0], A.sum(axis=0), atol=tolerance)
    np.testing.assert_allclose(B, H(Q) @ A, atol=tolerance)
    np.testing.assert_allclose(Q @ B, expected @ (H(expected) @ A), atol=tolerance)


@pytest.mark.parametrize(("dtype", "size"), [("float32", 1), ("float32", 1e25), ("complex128", 1e-200)])
@pytest.mark.parametrize("known", [(True, True), (True, False), (False, True)])
def test_a_merge_that_knows_its_parts_is_the_truncated_svd(dtype, size, known):
    S = decaying((25, 30_000), "complex128" if "complex" in dtype else "float64", rate=0.9)
    halves = [np.linalg.svd(half, full_matrices=False) for half in (S[:12], S[12:24])]
    parts = [(part * size).astype(dtype) for part in (*(s[:, None] * Vh for _, s, Vh in halves), S[24:])]
    values = [half.S * size if told else None for half, told in zip(halves, known, strict=True)]
    merged = compress(parts, 10, size, known=values)
    np.testing.assert_allclose(merged.s / size, 0.9 ** np.arange(10), rtol=1e-5)
    np.testing.assert_allclose(np.linalg.svd(precise(merged.B) / size, compute_uv=False), merged.s / size, rtol=1e-5)
    assert merged.lost / size == pytest.approx(np.linalg.norm(0.9 ** np.arange(10, 25)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "center"), [("uint8", False), ("int32", False), ("uint8", True)])
def test_long_frames_give_one_answer_on_any_number_of_cores(dtype, center):
    A = with_spectrum((200, 180_000), 1 / np.arange(1, 40))  # long enough for merges to be shared among cores
    A = (127 + 127 * A / np.abs(A).max()).astype(dtype)
    results = []
    for threads in (1, 5):
        with dask.config.set(num_workers=threads):
            results.append(sk.svd(chunked(A, (1, 180_000)), 6, center=center, seed=0, memory="1GB"))
    for alone, shared in zip(*results, strict=True):
        np.testing.assert_array_equal(alone, shared)
    A, result = A - center * A.mean(axis=0), results[0]
    assert result.method == "merge"
    assert_is_svd(result, 1e-5)
    assert result.error == pytest.approx(true_error(A, result), rel=1e-3)
    assert result.error <= 1.01 * optimum(A, 6)


def test_integer_frames_are_planned_no_more_memory_than_floats():
    def planned(dtype, **options):
        frames = chunked(np.broadcast_to(np.zeros((), dtype), (800, 400_000)), (1, 400_000))
        return sk.plan(frames, 25, read=1, **options)

    assert planned("uint8").method == "merge"
    assert planned("uint8").peak_memory < min(planned("float32").peak_memory, planned("uint8", center=True).peak_memory)


def test_kernels_use_other_threads_only_when_allowed():
    def threads_used():
        return set(shared_out(lambda _: threading.current_thread(), range(8)))

    with with_cores(2):
        assert threading.current_thread() not in threads_used()
    assert threads_used() == {threading.current_thread()}


@pytest.mark.parametrize("dtype", ["int8", "uint16", "int64", "uint64"])
def test_the_norm_of_integers_does_not_overflow(dtype):
    A = np.full((3, 200_000), np.iinfo(dtype).max, dtype)
    assert norm(A) == pytest.approx(np.linalg.norm(A.astype(float)), rel=1e-5)


@given(st.lists(st.integers(1, 200), min_size=1, max_size=5), st.randoms())
def test_place_is_assignment_to_those_lines(lengths, random):
    runs = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    lines = np.concatenate(random.sample(runs, random.randint(1, len(runs))))
    found, expected = np.zeros((2, sum(lengths), 1))
    expected[lines] = values = 1 + np.arange(len(lines))[:, None]
    place(found, lines, values)
    np.testing.assert_array_equal(found, expected)

"""Matrices and arguments at the edges, for every sketching solver."""

from functools import partial
from itertools import product as pairs

import dask.array as da
import numpy as np
import pytest
from dense import assert_is_svd, decaying, distance, product, with_spectrum
from sketching_oracle import BASELINES, KINDS

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::dask_sketchy.SketchyWarning")

SOLVERS = {
    "core": partial(sk.sketchy_core_svd, seed=0),
    "core-auto": partial(sk.sketchy_core_svd, q="auto", seed=0),
    "sketchy": partial(sk.sketchy_svd, seed=0),
    **{method: partial(sk.baseline_svd, method=method, seed=0) for method in BASELINES},
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
every_driver = pytest.mark.parametrize("solve", [SOLVERS[name] for name in ("core", "sketchy", "halko")])
SHAPE = 260, 170


@every_solver
@pytest.mark.parametrize("maps", KINDS)
def test_a_low_rank_matrix_is_recovered_to_rounding(solve, maps):
    for dtype, shape in zip(("float64", "complex128", "float32", "complex64"), (SHAPE, SHAPE[::-1]) * 2, strict=True):
        A = with_spectrum(shape, [9, 3, 1, 0.01], dtype)
        result, rounding = solve(A, 4, maps=maps), np.finfo(dtype).eps
        assert distance(product(result), A) < 100 * rounding
        assert result.error < (100 * rounding) ** 2
        assert result.U.dtype == result.Vt.dtype == dtype


@every_solver
@pytest.mark.parametrize("values", [[], [2.0], [2.0, 1.0]])
def test_a_rank_beyond_the_matrixs_gives_zeros_and_orthonormal_vectors(solve, values):
    result = solve(with_spectrum(SHAPE, values), 4)
    np.testing.assert_allclose(result.s, [*values, 0, 0, 0, 0][:4], atol=1e-12)
    assert_is_svd(result)
    assert result.error < 1e-24


@every_solver
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_matrix_whose_lines_repeat_loses_none(solve, dtype):
    stripes = np.add.outer(np.arange(1300) % 2, np.arange(170) % 3) + 1
    for A in (np.full(SHAPE, 7), stripes, stripes.T):
        np.testing.assert_allclose(product(solve(A, 3, dtype=dtype)), A, rtol=3000 * np.finfo(dtype).eps)


@every_solver
@pytest.mark.parametrize("maps", KINDS)
def test_tiny_matrices_at_full_rank_are_exact(solve, maps):
    for seed, shape in enumerate([(1, 1), (1, 6), (6, 1), (2, 2), (3, 2), (3, 40), (5, 5), (40, 4)]):
        A = decaying(shape, seed=seed)
        assert distance(product(solve(A, min(shape), maps=maps, seed=seed)), A) < 1e-9


@pytest.mark.parametrize("name", ["core", "sketchy", "tropp"])
def test_a_short_side_within_k_gives_the_exact_svd(name):
    A = np.random.default_rng(0).standard_normal((500, 9))
    np.testing.assert_allclose(SOLVERS[name](A, 2).s, np.linalg.svd(A, compute_uv=False)[:2])


@every_solver
@pytest.mark.parametrize(("dtype", "size"), [*pairs(["float32"], [1e25, 1e-25]), *pairs(["float64"], [1e200, 1e-200])])
def test_entries_whose_squares_are_out_of_range(solve, dtype, size):
    A = decaying(SHAPE, dtype)
    expected, result = solve(A, 3), solve(A * A.dtype.type(size), 3)
    np.testing.assert_allclose(result.s / size, expected.s, rtol=1e-3)
    np.testing.assert_allclose(result.U, expected.U, atol=1e-3)
    assert (result.error, result.norm / size) == pytest.approx((expected.error, expected.norm), rel=1e-3)


@every_solver
def test_sketches_that_overflow_name_the_remedy(solve):
    A = np.random.default_rng(0).uniform(1e37, 3e37, SHAPE).astype(np.float32)
    with pytest.raises(ValueError, match=r"overflow float32; use dtype='float64'"):
        solve(A, 2)
    assert solve(A, 2, dtype="float64").s[0] == pytest.approx(2e37 * A.size**0.5, rel=0.3)


@every_solver
def test_wholly_missing_lines_come_back_as_nan(solve):
    A = with_spectrum(SHAPE, [3, 2, 1])
    A[50:100], A[:, [3, 169]] = np.nan, np.nan  # the rows fill whole chunks
    A.flags.writeable = False
    result = solve(da.from_array(A, (50, 60)), 3)
    np.testing.assert_allclose(product(result), A, atol=1e-12)
    assert (np.isnan(result.U).any(axis=1).sum(), np.isnan(result.Vt).any(axis=0).sum()) == (50, 2)


@every_driver
@pytest.mark.parametrize(("value", "message"), [(np.nan, "1 missing"), (-np.inf, "infinite")])
def test_a_stray_entry_is_located(solve, value, message):
    A = decaying(SHAPE)
    A[201, 33] = value
    with pytest.raises(ValueError, match=f"{message}.*row 201, column 33"):
        solve(A, 3)


def test_lazy_sketches_refuse_a_gap_too():
    A = decaying(SHAPE)
    A[201, 33] = np.nan
    with pytest.raises(ValueError, match="row 201, column 33"):
        sk.sketch(A, 3).Y.compute()


def unreadable(shape, chunks="auto"):
    def fail(block):
        raise AssertionError("data was read")

    return da.zeros(shape, chunks=chunks).map_blocks(fail, meta=np.empty((0, 0)))


@every_driver
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank=0 is too small"),
        ({"rank": 101}, ValueError, "rank=101 .* 1 to 100"),
        ({"rank": 2.5}, TypeError, "rank=2.5 is not an integer"),
        ({"rank": True}, TypeError, "rank=True"),
        ({"k": 2}, ValueError, "k=2 is less than rank=3"),
        ({"k": 101}, ValueError, "k=101 is more than 100"),
        ({"k": 10, "s": 9}, ValueError, "s=9 is less than k=10"),
        ({"s": 101}, ValueError, "s=101 is more than 100"),
        ({"s": "7"}, TypeError, "s='7'"),
        ({"maps": "fourier"}, ValueError, "maps='fourier' .* 'gaussian', 'ssrft', 'sparse'"),
        ({"seed": -1}, ValueError, "seed=-1"),
        ({"seed": 1.5}, TypeError, "seed=1.5"),
        ({"dtype": "int8"}, ValueError, "dtype='int8'"),
        ({"memory": "lots"}, ValueError, "memory='lots'"),
        ({"memory": "20kB"}, ValueError, "would need .* limited to 20 kB"),
    ],
)
def test_bad_arguments_are_refused_before_reading(solve, options, error, message):
    with pytest.raises(error, match=message):
        solve(unreadable((200, 100)), **{"rank": 3} | options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"p": 0}, ValueError, "p=0 is out of range"),
        ({"p": 30}, ValueError, "p=30 .* at most 1"),
        ({"p": np.nan}, ValueError, "p=nan"),
        ({"p": "auto"}, TypeError, "p='auto' is not a number"),
        ({"p": (0.3, 0.3, 0.3)}, ValueError, "3 values"),
        ({"p": 0.5, "q": (0.6, 0.4)}, ValueError, r"p=0.5 is more than q=\(0.6, 0.4\)"),
        ({"q": "all"}, ValueError, "q='all' .* 'auto'"),
        ({"p": 0.02}, ValueError, "rank=3 is more than 2, since p=0.02 .* raise p to 0.27"),
        ({"p": 0.2, "s": 30}, ValueError, "s=30 is more than 20"),
        ({"sampling": "rows"}, ValueError, "sampling='rows'"),
        ({"sampling": "chunks", "p": 0.3, "q": 0.5}, ValueError, "omit q"),
        ({"sampling": "chunks", "q": "auto"}, ValueError, "omit q"),
    ],
)
def test_bad_samples_are_refused_before_reading(options, error, message):
    with pytest.raises(error, match=message):
        sk.sketchy_core_svd(unreadable((200, 100)), 3, **options)


def test_an_unknown_baseline_lists_the_known():
    with pytest.raises(ValueError, match=r"method='qr' .* 'halko'.*'tropp'"):
        sk.baseline_svd(unreadable((200, 100)), 3, method="qr")


@every_driver
def test_sketches_beyond_any_machine_are_refused_without_a_limit(solve):
    with pytest.raises(ValueError, match=r"would need .* TB"):
        solve(np.broadcast_to(0.0, (10**10, 1000)), 50)


@pytest.mark.parametrize("name", ["core-auto", "sketchy", "tropp"])
def test_an_ssrft_counts_towards_memory(name):
    A = unreadable((200_000, 100), (2000, 100))
    with pytest.raises(Exception, match="data was read"):
        SOLVERS[name](A, 3, memory="90MB", maps="sparse")
    with pytest.raises(ValueError, match=r"SSRFT maps would need .* maps='sparse'"):
        SOLVERS[name](A, 3, memory="90MB", maps="ssrft")


@pytest.mark.parametrize(
    ("shape", "k", "s", "p"),
    [((5000, 2000), 21, 43, 0.05), ((5000, 200), 21, 43, 0.43), ((60, 5000), 21, 43, 1), ((30, 30), 14, 29, 1)],
)
def test_default_sizes(shape, k, s, p):
    settings = sk.sketchy_core_svd(np.broadcast_to(np.float32(0), shape), 5).settings
    assert (settings["k"], settings["s"], settings["p"], settings["q"]) == (k, s, [p, p], [p, p])


def test_a_small_sample_shrinks_the_sketches_and_says_so():
    with pytest.warns(sk.SketchyWarning, match="shrink to k=8 and s=17.* Raise p to 0.16"):
        result = sk.sketchy_core_svd(with_spectrum(SHAPE, [3, 2, 1]), 3, p=0.1, seed=0)
    np.testing.assert_allclose(result.s, [3, 2, 1])

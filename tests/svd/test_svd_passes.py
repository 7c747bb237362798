"""`svd` when it reads everything, against a dense SVD of synthetic matrices."""

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from dense import H, assert_is_svd, assert_same_factors, counted, decaying, optimum, precise, true_error, with_spectrum
from hypothesis import given
from hypothesis import strategies as st
from svd_layouts import LAYOUTS, SHAPE, chunked, laid_out, scaled_down

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error")


def slowly_decaying(dtype="float64"):
    return with_spectrum(SHAPE, 1 / np.arange(1, SHAPE[1] + 1), dtype)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_one_pass_is_within_a_percent_and_knows_its_error(layout, wide, dtype):
    A, matrix, options = laid_out(slowly_decaying(dtype), layout, wide)
    result = sk.svd(matrix, 6, seed=0, **options)
    assert dtype != "float32" or result.method == LAYOUTS[layout][2]
    assert result.reads.chunks == matrix.total_chunks
    assert result.U.dtype == result.Vt.dtype == dtype
    assert_is_svd(result, 1e-5)
    assert true_error(A, result) <= 1.01 * optimum(A, 6)
    assert result.error_is_exact and result.error == pytest.approx(true_error(A, result), rel=1e-4)


@st.composite
def arrays_on_grids(draw):
    shape = draw(st.sampled_from([(1, 9), (70, 45), (33, 210), (6, 11, 40), (5, 4, 9, 13), (2, 150, 3)]))
    chunks = [draw(st.integers(max(1, length // 6), length + 2)) for length in shape]
    rows = draw(st.permutations(range(len(shape))))[: draw(st.integers(1, len(shape) - 1))]
    return shape, chunks, rows


@given(
    arrays_on_grids(),
    st.sampled_from(["float16", "float32", ">f8", "complex64", "int16", "uint8", "int64"]),
    st.integers(1, 4),
    st.sampled_from([None, 1, 2.5]),
    st.booleans(),
)
def test_any_shape_grid_dtype_and_rows(array, dtype, rank, read, center):
    shape, chunks, rows = array
    order = [*rows, *(axis for axis in range(len(shape)) if axis not in rows)]
    flat = int(np.prod([shape[axis] for axis in rows])), -1
    A = decaying(np.empty(shape).reshape(flat).shape, "complex128" if "complex" in dtype else "float64")
    A = (50 * (1 + A / np.abs(A).max())).astype(dtype)
    stored = A.reshape([shape[axis] for axis in order]).transpose(np.argsort(order)).copy()
    stored.flags.writeable = False
    rank, center = min(rank, *A.shape), center and len(A) > 1
    weights = np.linspace(1, 2, A.shape[1]) if center else None
    with scaled_down():
        result = sk.svd(chunked(stored, chunks, rows), rank, read=read, center=center, weights=weights, seed=1)
    A = (precise(A) - center * precise(A).mean(axis=0)) * (1 if weights is None else weights)
    assert_is_svd(result, 1e-5)
    assert true_error(A, result) <= 1.01 * optimum(A, rank) + 1e-12
    assert result.error == pytest.approx(true_error(A, result), rel=0.01, abs=1e-12)


@pytest.mark.parametrize(("dtype", "smallest", "tolerance"), [("float64", 1e-9, 1e-3), ("float32", 1e-4, 1e-2)])
@pytest.mark.parametrize("read", [None, 3])
def test_small_singular_values_survive(layout, wide, dtype, smallest, tolerance, read):
    values = np.geomspace(1, smallest, 8)
    _, matrix, options = laid_out(with_spectrum(SHAPE, [*values, *[smallest / 100] * 30], dtype), layout, wide)
    result = sk.svd(matrix, 8, read=read, seed=0, **options)
    np.testing.assert_allclose(result.s, values, rtol=tolerance)
    assert_is_svd(result, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("dtype", "size"), [("float32", 1e25), ("float32", 1e-25), ("f8", 1e200), ("f8", 1e-200)])
@pytest.mark.parametrize("center", [False, True])
def test_numbers_too_large_or_small_to_square(layout, dtype, size, center):
    A = slowly_decaying()
    _, matrix, options = laid_out((A * size).astype(dtype), layout)
    result = sk.svd(matrix, 4, center=center, seed=0, **options)
    A = A - center * A.mean(axis=0)
    np.testing.assert_allclose(result.s / size, np.linalg.svd(A, compute_uv=False)[:4], rtol=2e-3)
    assert result.error == pytest.approx(optimum(A, 4), rel=0.01)


def test_the_error_is_right_where_the_energies_cancel(layout, wide):
    kelvin = 290 + 0.3 * np.random.default_rng(0).standard_normal(SHAPE) + 500 * decaying(SHAPE, rate=0.3)
    A, matrix, options = laid_out(kelvin.astype("float32"), layout, wide)
    result = sk.svd(matrix, 4, seed=0, **options)
    assert 5e-7 < true_error(A, result) < 2e-6
    assert result.error == pytest.approx(true_error(A, result), rel=0.01)


@pytest.mark.parametrize("true_rank", [0, 3])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_beyond_the_true_rank_come_zeros_with_orthonormal_vectors(layout, true_rank, dtype):
    A, matrix, options = laid_out(with_spectrum(SHAPE, np.ones(true_rank), dtype), layout)
    result = sk.svd(matrix, 7, read=2, seed=0, **options)
    assert_is_svd(result, 1e-5)
    np.testing.assert_allclose(result.s, np.arange(7) < true_rank, atol=2e-6)
    np.testing.assert_allclose(result.U * result.s @ result.Vt, A, atol=1e-6)
    assert result.error < 1e-11


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_further_pass_is_never_worse_and_they_converge(layout, dtype, recwarn):
    A, matrix, options = laid_out(with_spectrum(SHAPE, np.arange(1, SHAPE[1] + 1) ** -0.3, dtype), layout)
    results = [sk.svd(matrix, 4, read=read, seed=3, **options) for read in (1, 1.25, 2, 3, 19)]
    ratios = [true_error(A, result) / optimum(A, 4) for result in results]
    assert (np.diff(ratios) <= 1e-7).all() and ratios[-1] < 1.0001
    assert len(recwarn) == sum(not result.converged for result in results)
    assert results[-1].reads.chunks < 10 * matrix.total_chunks


def test_a_component_that_the_first_stripes_do_not_show(small_is_large):
    """Each stripe has columns of its own, so no sample says anything of the others."""
    rng = np.random.default_rng(0)
    A = np.zeros((4000, 200))
    for block in range(20):
        A[200 * block : 200 * (block + 1), 10 * block : 10 * (block + 1)] = rng.random() * rng.normal(size=(200, 10))
    for seed in range(3):
        assert true_error(A, sk.svd(chunked(A, (200, 50)), 8, seed=seed)) <= 1.01 * optimum(A, 8)


@pytest.mark.parametrize("drifts", [False, True])
def test_tall_stripes_take_fewer_directions_and_stay_within_a_percent(small_is_large, drifts):
    rng, sizes = np.random.default_rng(0), np.arange(1, 301) ** -0.7
    windows = np.exp(-(((np.linspace(0, 1, 12_000)[:, None] - rng.random(300)) / 0.05) ** 2)) if drifts else 1
    A = rng.normal(size=(12_000, 300)) * sizes * windows
    assert "on 32 directions" in sk.plan(chunked(A, (250, 100)), 20).reason  # the sample has 56
    result = sk.svd(chunked(A, (250, 100)), 20, seed=0)
    assert result.error == pytest.approx(true_error(A, result))
    assert result.error <= 1.01 * optimum(A, 20)


def test_a_narrow_matrix_is_solved_exactly(wide):
    A = np.random.default_rng(0).standard_normal((100_000, 20))
    A = A.T if wide else A
    result, (U, s, Vt) = sk.svd(A, 1), np.linalg.svd(A, full_matrices=False)
    assert result.method == "exact"
    assert result.s == pytest.approx(s[:1], rel=1e-12)
    assert abs(result.U[:, 0] @ U[:, 0]) == pytest.approx(1) == abs(result.Vt[0] @ Vt[0])
    assert result.error > 0.94  # the spectrum is flat, and the error says so


@pytest.mark.parametrize("vectors", ["left", "right"])
def test_one_side_alone_is_that_side_of_both(layout, vectors):
    A, matrix, options = laid_out(slowly_decaying("complex128"), layout)
    both, one = (sk.svd(matrix, 3, vectors=which, seed=0, **options) for which in ("both", vectors))
    kept, expected = (one.U, both.U) if vectors == "left" else (H(one.Vt), H(both.Vt))
    assert (one.Vt if vectors == "left" else one.U) is None
    np.testing.assert_allclose(np.abs(H(kept) @ expected), np.eye(3), atol=1e-9)
    projected = H(kept) @ A if vectors == "left" else A @ kept
    assert sk.exact_error(matrix, one) == pytest.approx(1 - np.vdot(projected, projected).real / np.vdot(A, A).real)


@pytest.mark.parametrize("energy", [0.5, 0.9, 0.98])
def test_energy_finds_the_smallest_rank(layout, energy):
    A, matrix, options = laid_out(slowly_decaying(), layout)
    result = sk.svd(matrix, energy=energy, seed=0, **options)
    assert result.error <= 1 - energy < optimum(A, result.rank - 1)
    assert result.error == pytest.approx(true_error(A, result))


@pytest.mark.parametrize("seed", range(3))
def test_energy_needs_more_than_the_first_stripes_suggest(seed):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4000, 3)) @ rng.normal(size=(3, 400))
    A[2000:2100] = 3 * rng.normal(size=(100, 400))
    result = sk.svd(chunked(A, (100, 20)), energy=0.99, seed=seed)
    assert result.error <= 0.01 < optimum(A, result.rank - 1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_all_the_energy_is_the_true_rank(layout, dtype):
    _, matrix, options = laid_out(with_spectrum(SHAPE, [1, 0.1, 1e-3], dtype), layout)
    assert sk.svd(matrix, energy=1, **options).rank == 3


def test_energy_out_of_reach_warns_and_more_passes_reach_it():
    A = np.random.default_rng(0).standard_normal((1100, 1000), dtype="float32")
    with pytest.warns(sk.SketchyWarning, match="energy=0.97 is out of reach.*read=1 allows no further pass"):
        short = sk.svd(A, energy=0.97, read=1, seed=0)
    assert short.error == pytest.approx(true_error(A, short), rel=1e-4) and short.error > 0.03
    enough = sk.svd(A, energy=0.97, seed=0)
    assert true_error(A, enough) <= 0.03 < optimum(A, enough.rank - 1) and enough.converged


@pytest.mark.parametrize(("read", "most"), [(1, 3), (2, 1.3), (3, 1.02), (8, 1.001), (None, 1.02)])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_where_no_stripe_fits_tiles_are_taken_in_any_order(read, most, dtype, recwarn):
    values = 1 / np.arange(1, 70)
    A = with_spectrum((1500, 1400), values, dtype)
    matrix, memory = chunked(A, (500, 470)), A.nbytes
    plan, result = sk.plan(matrix, 2, read=read, memory=memory), sk.svd(matrix, 2, read=read, memory=memory, seed=0)
    assert plan.method == "tiles" and "No stripe" in plan.reason
    assert len(recwarn) == (not result.converged)
    assert result.error_is_exact == plan.error_is_exact == (read != 1)
    assert true_error(A, result) <= most * (values[2:] @ values[2:]) / (values @ values)
    assert result.error == pytest.approx(true_error(A, result), rel=0.4 if read == 1 else 1e-4)


def test_each_chunk_is_fetched_once_as_planned(small_is_large):
    array, fetched = counted(slowly_decaying(), (100, 48))
    plan = sk.plan(array, 5)
    assert not fetched
    result = sk.svd(array, 5)
    assert set(fetched.values()) == {1}
    assert (result.reads.chunks, result.reads.bytes) == (len(fetched), array.nbytes) == (plan.chunks, plan.bytes)


def test_every_kind_of_source_gives_one_answer_on_threads_and_on_a_cluster(tmp_path, cluster):
    from distributed import Client

    A, chunks = with_spectrum((3001, 300), 1 / np.arange(1, 100)), (250, 64)  # the last chunk has one row
    stored = zarr.create_array(tmp_path / "a.zarr", data=A, chunks=chunks)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=chunks, compression="gzip")
    expected = sk.svd(stored, 5, seed=2)
    assert true_error(A, expected) <= 1.01 * optimum(A, 5)
    with Client(cluster), h5py.File(tmp_path / "a.h5") as file:
        for source in (stored, tmp_path / "a.h5", file["A"], da.from_zarr(stored), chunked(A, chunks)):
            assert_same_factors(sk.svd(source, 5, seed=2), expected)


def test_a_float16_memory_map_is_converted_a_tile_at_a_time(tmp_path):
    import tracemalloc

    A = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "float16", (60_000, 400))
    A[:] = np.outer(np.linspace(1, 2, 60_000), np.ones(400))
    A.flush()
    tracemalloc.start()
    result = sk.svd(np.load(tmp_path / "a.npy", mmap_mode="r"), 1, memory="30MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes and result.error < 1e-10

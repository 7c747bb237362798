"""StreamingSketch: blocks in any order, sums, forgetting, and its form on disk."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from dense import assert_is_svd, assert_same_factors, decaying, distance, product
from hypothesis import given
from hypothesis import strategies as st
from sketching_oracle import KINDS

import dask_sketchy as sk

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAMPLES = Path(__file__).parents[1] / "samples"
A = decaying((70, 50))


def sketch_of(matrix, **options):
    return sk.StreamingSketch(matrix.shape, 3, **{"seed": 5, "dtype": matrix.dtype} | options).update(matrix)


def cuts(length):
    return st.sets(st.integers(1, length - 1), max_size=4).map(lambda inner: [0, *sorted(inner), length + 9])


@given(cuts(70), cuts(50), st.randoms(), st.sampled_from(KINDS), st.sampled_from(["float64", "complex128", "float32"]))
def test_blocks_in_any_order_give_sketchy_svd(down, across, random, maps, dtype):
    matrix = decaying((70, 50), dtype)
    sketch = sk.StreamingSketch(matrix.shape, 3, maps=maps, seed=5, dtype=dtype)
    blocks = [
        (slice(*down[i : i + 2]), slice(*across[j : j + 2])) for i, j in np.ndindex(len(down) - 1, len(across) - 1)
    ]
    random.shuffle(blocks)
    for rows, cols in blocks:
        sketch.update(matrix[rows, cols], rows=rows, cols=cols)
    result, expected = sketch.svd(), sk.sketchy_svd(matrix, 3, maps=maps, seed=5)
    assert_same_factors(result, expected, 1000 * np.finfo(dtype).eps)
    assert (result.U.dtype, result.settings) == (dtype, expected.settings)
    assert result.error * result.norm**2 == pytest.approx(expected.error * expected.norm**2, rel=1e-3)
    assert result.norm == pytest.approx(expected.norm, rel=0.1)


def test_single_lines_steps_and_negative_indices():
    sketch = sk.StreamingSketch(A.shape, 3, seed=5)
    for column in range(-50, -25):
        sketch.update(A[:, column], cols=np.int64(column))
    sketch.update(A[::-2, 25:].tolist(), rows=slice(None, None, -2), cols=slice(-25, None))
    sketch.update(A[2::2, 25:], slice(2, None, 2), slice(25, None)).update(A[0, 25:49], 0, slice(25, 49))
    sketch.update(A[0, 49], 0, 49).update(A[:0], rows=slice(0))
    assert_same_factors(sketch.svd(), sketch_of(A).svd())


def test_svd_at_any_time_leaves_the_sketch_as_it_was(tmp_path):
    sketch = sk.StreamingSketch(A.shape, 3, seed=5)
    assert_is_svd(empty := sketch.svd())
    assert (empty.s.max(), empty.error) == (0, 0)
    early = sketch.update(A[:, :2], cols=slice(2)).svd()
    assert distance(product(early), np.where(np.arange(50) < 2, A, 0)) < 1e-12
    sketch.update(A[:, 2:], cols=slice(2, None)).svd().save(tmp_path / "result.zarr")
    assert_same_factors(sk.load(tmp_path / "result.zarr"), sketch_of(A).svd())


def test_sums_and_multiples_are_the_sketches_of_sums_and_multiples():
    B = decaying(A.shape, seed=1)
    a, b, expected = sketch_of(A), pickle.loads(pickle.dumps(sketch_of(B))), sk.sketchy_svd(0.5 * A + B, 3, seed=5)
    assert_same_factors((np.float64(0.5) * a + b).svd(), expected)
    kept, same = copy.copy(a), a
    a *= 0.5
    assert_same_factors(copy.copy(a).update(B).svd(), expected)
    a += b
    assert_same_factors(same.svd(), expected)
    assert_same_factors(kept.svd(), sketch_of(A).svd())


@pytest.mark.parametrize("change", [{"seed": 6}, {"maps": "sparse"}, {"k": 9}, {"dtype": "float32"}])
def test_sketches_with_other_maps_cannot_be_added(change):
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=f"cannot be added: one has {name}=.* the other {name}={value}"):
        sketch_of(A) + sketch_of(A, **change)


@pytest.mark.parametrize(
    ("block", "where", "error", "message"),
    [
        (A.T, {}, ValueError, r"shape \(50, 70\), but .* 70 × 50"),
        (A[:, :10], {"cols": slice(45, 55)}, ValueError, "70 × 5 entries"),
        (A[0], {"rows": 70}, ValueError, "rows=70 is outside"),
        (A[:2], {"rows": [0, 1]}, TypeError, "rows must be a slice"),
        (A * 1j, {}, TypeError, "dtype='complex128'"),
        ([["a"]], {"rows": 0, "cols": 0}, TypeError, "not numeric"),
        ([1, np.nan], {"rows": 4, "cols": slice(7, 9)}, ValueError, "nan .* row 4, column 8"),
        (np.ma.masked_equal([1, 2], 2), {"rows": 4, "cols": slice(7, 9)}, ValueError, "row 4, column 8"),
        (np.full(A.shape, 1e308), {}, ValueError, "overflow float64"),
    ],
)
def test_a_refused_block_changes_nothing(block, where, error, message):
    sketch = sketch_of(A)
    with pytest.raises(error, match=message):
        sketch.update(block, **where)
    assert_same_factors(sketch.svd(), sketch_of(A).svd(), 0)


@pytest.mark.parametrize(
    ("factor", "error"), [(np.nan, ValueError), (1j, ValueError), (1e308, ValueError), ("2", TypeError)]
)
def test_a_refused_factor_changes_nothing(factor, error):
    sketch = sketch_of(A)
    with pytest.raises(error):
        sketch *= factor
    assert_same_factors(sketch.svd(), sketch_of(A).svd(), 0)


@pytest.mark.parametrize(
    ("shape", "rank", "message"),
    [
        ((5,), 1, "give \\(rows, columns\\)"),
        ((5, 0), 1, "too small"),
        ((5, 4), 5, "1 to 4"),
        ((10**12, 99), 9, "would need"),
    ],
)
def test_bad_shapes_and_ranks(shape, rank, message):
    with pytest.raises(ValueError, match=message):
        sk.StreamingSketch(shape, rank)


def test_a_saved_sketch_goes_on_and_replaces_only_a_sketch_when_asked(tmp_path):
    path, half = tmp_path / "stream", sk.StreamingSketch(A.shape, 3).update(A[:30], rows=slice(30))
    half.save(path)
    loaded = sk.StreamingSketch.load(path).update(A[30:], rows=slice(30, None))
    assert_same_factors(loaded.svd(), sk.sketchy_svd(A, 3, seed=half.seed))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        loaded.save(path)
    with pytest.raises(FileExistsError, match="never replaced"):
        loaded.save(tmp_path, overwrite=True)
    loaded.save(path, overwrite=True)
    assert_same_factors(sk.StreamingSketch.load(path).svd(), loaded.svd(), 0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda header, data: (header, data[:-100]), "may be damaged"),
        (lambda header, data: (header, data[:999] + bytes([data[999] ^ 1]) + data[1000:]), "CRC"),
        (lambda header, data: (header | {"arguments": header["arguments"] | {"k": 12}}, data), "shape"),
        (lambda header, data: (header | {"arguments": header["arguments"] | {"seed": None}}, data), "arguments"),
        (lambda header, data: (header | {"format_version": 2}, data), "upgrade"),
        (lambda header, data: ({}, data), "not a saved sketch"),
    ],
)
def test_a_damaged_sketch_is_refused(tmp_path, damage, message):
    sketch_of(A).save(path := tmp_path / "stream")
    header, data = damage(json.loads((path / "sketch.json").read_text()), (path / "sketches.npz").read_bytes())
    (path / "sketch.json").write_text(json.dumps(header))
    (path / "sketches.npz").write_bytes(data)
    with pytest.raises(sk.DataError, match=message):
        sk.StreamingSketch.load(path)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("maps", KINDS)
def test_sketches_saved_in_format_1_still_have_their_maps(maps, dtype):
    """Each sample holds the first 20 columns of this synthetic matrix. Its seed must draw the same maps for ever."""
    matrix = np.outer(np.sin(np.arange(32)), np.cos(np.arange(31) / 3)).astype(dtype)
    sketch = sk.StreamingSketch.load(SAMPLES / "sketch-v1" / f"{maps}-{dtype}")
    result = sketch.update(matrix[:, 20:], cols=slice(20, None)).svd()
    assert distance(product(result), matrix) < 1e-5
    assert result.error < 1e-10

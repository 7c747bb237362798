"""The random numbers, samples and maps: their moments, their structure, and their independence of order."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.stats
from sketching_oracle import KINDS

from dask_sketchy.linalg import random
from dask_sketchy.linalg.maps import RandomMap

REAL, COMPLEX = np.dtype("float64"), np.dtype("complex128")
KEY = random.stream(0, "test")


def test_words_are_those_of_splitmix64():
    """The generator's widely published first outputs for the state 1234567."""
    words = random.bits(1234567, np.array([0]), 4)[0, 1:]
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_normal_numbers_are_standard_and_uncorrelated(dtype):
    G = random.normal(KEY, np.arange(40_000), 7, np.dtype(dtype))
    parts = np.hstack([G.real, G.imag]) * np.sqrt(2) if G.dtype.kind == "c" else G
    assert G.dtype == dtype
    assert scipy.stats.kstest(parts.ravel(), "norm").pvalue > 0.001
    other = random.normal(random.stream(1, "test"), np.arange(40_000), 7, REAL)
    columns = np.hstack([parts, np.roll(parts, 1, axis=0), other])
    np.testing.assert_allclose(columns.T @ columns / 40_000, np.eye(columns.shape[1]), atol=0.03)


def test_uniform_samples_have_their_size_and_take_every_pair_equally_often():
    draws = [random.UniformSample.draw(random.stream(seed, "test"), 10, 3) for seed in range(4000)]
    taken = np.array([sample.contains(np.arange(10)) for sample in draws], float)
    assert set(taken.sum(axis=1)) == {3}
    expected = np.where(np.eye(10), 3 / 10, 3 / 10 * 2 / 9)
    np.testing.assert_allclose(taken.T @ taken / 4000, expected, atol=0.025)


def test_stratified_samples_take_one_index_of_each_run():
    draws = np.array([random.stratified(random.stream(seed, "test"), 12, 3) for seed in range(2000)])
    assert (draws // 4 == [0, 1, 2]).all()
    assert scipy.stats.chisquare(np.bincount(draws.ravel())).pvalue > 0.001


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize(("size", "nonzeros"), [(3, 3), (21, 8)])
def test_a_sparse_map_has_a_few_fair_signs_in_each_column(dtype, size, nonzeros):
    S = RandomMap("sparse", KEY, size, 30_000, dtype).at(np.arange(30_000))
    assert set(np.count_nonzero(S, axis=1)) == {nonzeros}
    np.testing.assert_allclose(np.abs(S[S != 0]), 1)
    np.testing.assert_allclose(S.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(S.conj().T @ S / 30_000, np.eye(size) * nonzeros / size, atol=0.02)
    assert abs(np.mean(S[S != 0] ** 2)) == pytest.approx(0 if dtype.kind == "c" else 1, abs=0.02)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_an_ssrft_is_two_signed_permutations_and_transforms_then_a_restriction(dtype):
    sample = random.UniformSample.draw(KEY, 100, 37)
    drawn = RandomMap("ssrft", KEY, 9, 100, dtype, sample)
    F = (scipy.fft.fft if dtype.kind == "c" else scipy.fft.dct)(np.eye(37), axis=0, norm="ortho")
    outer, inner = (
        np.eye(37)[:, random.permutation(random.stream(KEY, f"order {name}"), 37)]
        * random.signs(random.stream(KEY, name), np.arange(37), 1, dtype).T
        for name in ("outer", "inner")
    )
    R = np.eye(37)[random.permutation(random.stream(KEY, "restriction"), 37)[:9]]
    np.testing.assert_allclose(drawn.at(drawn.support()).T, R @ F @ outer @ F @ inner, atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_a_map_is_the_same_in_any_order_and_travels_as_its_seed(kind):
    drawn, some = RandomMap(kind, KEY, 11, 5000, REAL), np.array([4999, 3, 2500, 4])
    whole = drawn.at(np.arange(5000))
    sent = pickle.dumps(drawn)
    assert len(sent) < 1000
    np.testing.assert_allclose(pickle.loads(sent).at(some), whole[some], rtol=1e-14)

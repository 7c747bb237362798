"""The theorems, incoherence, the comparisons of vectors, and the scree curve."""

import math

import dask
import numpy as np
import pytest
import scipy.linalg
import zarr
from dense import H, decaying, product, with_spectrum

import dask_sketchy as sk
from dask_sketchy import theory

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::dask_sketchy.SketchyWarning")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            {"rank": 20, "p": 0.3},
            (19.6448563938, 11.2081567509, 1691.43473415, 60511.4182932, 32851.837209, 57580.3531825),
        ),
        (
            {"rank": 3, "p": (0.5, 0.04), "q": (0.5, 0.25), "k": 7, "s": 11},
            (149.805228414, 193.470595267, 70085.1301238, 18306611.6926, 23485863.844, 18185219.2722),
        ),
    ],
)
def test_constants(arguments, expected):
    """C₁, C₂, C, C₃, C₄ and the printed C₃, worked out from the paper's formulas with bc to 30 digits."""
    assert tuple(theory.constants(**arguments)) == pytest.approx(expected, rel=1e-10)


def test_sample_sizes():
    assert theory.sample_size(4.1137, 20) == 1972  # 658.192 × 2.99573
    assert theory.sample_size(1, 1) == 0


@pytest.mark.parametrize(
    ("shape", "rank", "p", "incoherences"),
    [
        ((2500, 640), 20, 0.4, (4.1137, 2.7068, 5.9454, 4.1355)),
        ((45056, 160), 5, 0.4, (127.5935, 2.1507, 159.8982, 2.2260)),
        ((1506, 783090), 6, 0.08, (5.4270, 32.8387, 5.2750, 57.4357)),
        ((518400, 2200), 25, 0.2, (20.3505, 14.0194, 22.8109, 6.7429)),
    ],
)
def test_theorem_2_applies_to_none_of_the_papers_matrices(shape, rank, p, incoherences):
    named = dict(zip(("mu", "nu", "mu_prime", "nu_prime"), incoherences, strict=True))
    answer = theory.theorem_2(shape, rank, p=p, **named)
    assert (answer.applies, answer.probability, answer.bound(1, 1)) == (False, 0, math.inf)
    assert f"for Z, and the matrix has only {min(shape)}" in str(answer)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"rank": 1}, "it needs rank ≥ 2"),
        ({"k": 6}, "it needs k ≥ rank + 4 = 7, and k is 6"),
        ({"k": 13, "s": 16}, "it needs s ≥ k + 4 = 17, and s is 16"),
        ({"nu": 40}, "it needs 1055 columns for X and Y, and the sample has 1000"),
        ({"mu_prime": 10}, "it needs 2668 rows for Z, and the sample has 2000"),
    ],
)
def test_each_unmet_condition_is_named(change, reason):
    arguments = {"rank": 3, "p": 0.1, "mu": 2, "nu": 2, "mu_prime": 2, "nu_prime": 2} | change
    assert str(theory.theorem_2((20_000, 10_000), **arguments)) == f"Theorem 2 says nothing here: {reason}."


def test_the_theorems_hold_on_a_matrix_that_meets_their_conditions():
    values = np.array([1, 1, *np.full(30, 1e-8)])
    A, p = with_spectrum((2000, 1500), values), 0.8
    sketch = sk.sketch(A, 2, p=p, seed=0)
    found, C, tail = sketch.incoherence(), theory.constants(2, p=p), (np.linalg.norm(values[2:]), values[2])
    first = theory.theorem_1(A.shape, 2, p=p, mu=found.mu, nu=found.nu)
    second = theory.theorem_2(A.shape, 2, p=p, **found._asdict())
    assert (first.probability, second.probability) == pytest.approx((1 / 2 - 4 / 729, 1 / 2 - 8 / 729 - 6 / 6859))
    assert first.bound(*tail) == pytest.approx((C.C1 + 1) * tail[0] + C.C2 * tail[1])
    assert second.bound(*tail) == pytest.approx((2 * C.C3 + 1) * tail[0] + 2 * C.C4 * tail[1])
    Q = np.linalg.qr(sketch.Y.compute()).Q
    assert np.linalg.norm(A - Q @ (Q.T @ A)) < first.bound(*tail)
    assert np.linalg.norm(A - product(sketch.svd())) < second.bound(*tail) < np.linalg.norm(A)


def test_flops():
    assert theory.flops((1000, 200), 2, p=0.1, q=0.5) == {
        "X": 180_000,
        "Y": 180_000,
        "Z": 950_000 + 36_100,
        "QR of X": 16_200,
        "QR of Y": 81_000,
        "C": 1539 + 3249 + 102_600,
        "SVD of C": 729,
        "approximation": 21_600 + 800 + 400_000,
    }
    assert theory.flops((1000, 200), 2)["Z"] == 3_800_000 + 72_200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.constants(5, p=0.1, k=4), "keep rank ≤ k ≤ s"),
        (lambda: theory.constants(5, p=0.5, q=0.1), "keep p ≤ q"),
        (lambda: theory.sample_size(0.5, 3), "below 1"),
        (lambda: sk.incoherence(np.ones((2, 9))), "pass its transpose"),
        (lambda: sk.incoherence(np.zeros((9, 2))), "all zeros"),
        (lambda: sk.incoherence(np.ones((9, 2, 2))), "has shape"),
        (lambda: sk.incoherence([[1, np.nan], [1, 2], [3, 4]]), "NaN or infinite"),
        (lambda: theory.psnr(np.ones(4), np.ones(5)), "the same vectors"),
        (lambda: sk.scree(np.eye(4), 0), "max_rank=0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_incoherence_runs_from_one_to_the_length_over_the_rank():
    assert sk.incoherence(scipy.linalg.hadamard(16)[:, :3]) == pytest.approx(1)
    assert sk.incoherence(scipy.linalg.dft(12)[:, 2:6]) == pytest.approx(1)
    assert sk.incoherence(np.eye(12, 3)) == pytest.approx(4)
    assert sk.incoherence([3, np.nan, 4]) == pytest.approx(2 * 16 / 25)


def test_incoherence_belongs_to_the_span():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 2))).Q
    assert sk.incoherence(Q @ [[1, 1e-30, 2, 0], [5, 0, 1, 0]]) == pytest.approx(25 * (Q**2).sum(axis=1).max())


def test_a_runs_incoherences_are_those_of_its_factors_and_sketches():
    sketch = sk.sketch(decaying((300, 200), "complex128"), 3, p=0.3, seed=0)
    (U, _, Vt), (X, Y) = sketch.svd(), dask.compute(sketch.X, sketch.Y)
    assert tuple(sketch.incoherence()) == pytest.approx([sk.incoherence(B) for B in (U, H(Vt), Y, H(X))])


def test_psnr_and_snr_ignore_sign_and_phase():
    u, v = np.array([3.0, 4, 0, 0]), np.array([3, 4, 0.5, 0])
    assert theory.snr(u, -v) == pytest.approx(20)
    assert theory.psnr(u, 1j * v) == pytest.approx(10 * math.log10(16 / (0.25 / 4)))
    np.testing.assert_allclose(theory.snr(np.c_[u, u], np.c_[v, -u]), [20, np.inf])


def test_the_scree_curve_of_a_store_is_the_dense_one(tmp_path):
    values = 1 / np.arange(1, 401) ** 1.5
    zarr.create_array(tmp_path / "A.zarr", data=with_spectrum((3000, 400), values), chunks=(100, 200))
    curve = sk.scree(tmp_path / "A.zarr", 15, seed=0)
    np.testing.assert_allclose(
        curve.errors, [(values[r:] ** 2).sum() / (values**2).sum() for r in range(16)], rtol=0.02
    )
    assert f"{curve.errors[curve.knee]:.4g}  ← knee" in repr(curve)


@pytest.mark.parametrize(
    "values", [[5], [1, 1, 1, 1], [100, 10, 1], [1000, 3, 2, 2, 1, 1], np.linspace(9, 1, 12)], ids=len
)
@pytest.mark.parametrize(("noise", "dtype"), [(0, "float64"), (0, "float32"), (2e-3, "float64")])
@pytest.mark.parametrize("shape", [(500, 200), (25, 300)])
def test_the_knee_is_the_rank_that_stands_above_the_noise(shape, values, noise, dtype):
    A = with_spectrum(shape, values) + noise * np.random.default_rng(1).standard_normal(shape)
    assert sk.scree(A.astype(dtype), 30, seed=0).knee == len(values)


def test_curves_without_a_knee():
    with pytest.warns(sk.SketchyWarning, match="no knee up to rank 6"):
        assert sk.scree(with_spectrum((90, 60), np.ones(10)), 6).knee == 6
    assert sk.scree(np.zeros((9, 6)), 4).knee == 1
    assert sk.scree(np.ones((1, 6)), 4).knee == 1
    assert sk.scree(np.eye(5), 9).knee == 5


@pytest.mark.filterwarnings("error")
def test_only_the_components_up_to_the_knee_cost_passes_or_give_warnings():
    noise = np.random.default_rng(0).standard_normal((3000, 400))
    A = with_spectrum(noise.shape, [9000, 5000, 3000]) + noise
    curve, plain = sk.scree(A, 12, seed=0), sk.svd(A, 12, seed=0)
    assert curve.knee == 3 and curve.result.reads.chunks == plain.reads.total_chunks < plain.reads.chunks
    np.testing.assert_allclose(curve.result.s[:3], np.linalg.svd(A, compute_uv=False)[:3], rtol=0.01)
    with pytest.warns(sk.SketchyWarning, match="components 0 to 2 .* read=1 allows no further pass"):
        sk.scree(A, 12, read=1, tol=1e-12, seed=0)
    with pytest.raises(TypeError, match="centre"):
        sk.scree(A, 12, centre=True)

"""Theorems 1 and 2 of the paper, and its flop counts. Logarithms are natural."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask_sketchy.solvers.arguments import positive_number, whole_number
from dask_sketchy.solvers.paper.sizes import Ratio, Ratios, checked_ratios, checked_shape, whole_sizes


class Constants(NamedTuple):
    """The constants of Theorems 1 and 2.

    The paper prints C₃ with a factor of C₁, but its proof supports only C₁ + 1. `C3` follows the proof, and
    `C3_as_printed` follows the paper's statement.
    """

    C1: float
    C2: float
    C: float
    C3: float
    C4: float
    C3_as_printed: float


@dataclass(frozen=True)
class Guarantee:
    """What a theorem promises for a run: that the error is at most `frobenius` ‖Σ₂‖_F + `spectral` ‖Σ₂‖₂.

    Σ₂ holds the singular values beyond the rank.

    Attributes
    ----------
    name
        "Theorem 1" or "Theorem 2".
    frobenius, spectral
        The two coefficients of the bound.
    probability
        The least probability with which the bound holds. It is 0 if the theorem does not apply.
    rows, cols
        How many rows and columns the theorem needs in the sample.
    unmet
        The theorem's conditions that fail, in words.
    """

    name: str
    frobenius: float
    spectral: float
    probability: float
    rows: int
    cols: int
    unmet: tuple[str, ...]

    @property
    def applies(self) -> bool:
        """Whether all the theorem's conditions hold."""
        return not self.unmet

    def bound(self, tail_norm: float, next_singular_value: float) -> float:
        """Evaluate the bound. It is infinite if the theorem does not apply.

        Parameters
        ----------
        tail_norm
            ‖Σ₂‖_F, the norm of the singular values beyond the rank.
        next_singular_value
            ‖Σ₂‖₂, the first singular value beyond the rank.
        """
        return self.frobenius * tail_norm + self.spectral * next_singular_value if self.applies else math.inf

    def __str__(self) -> str:
        if self.unmet:
            return f"{self.name} says nothing here: {'; '.join(self.unmet)}."
        return (
            f"{self.name}: the error is at most {self.frobenius:.4g} ‖Σ₂‖_F + {self.spectral:.4g} ‖Σ₂‖₂, "
            f"with probability at least {self.probability:.6g}."
        )


def constants(rank: int, *, p: Ratio, q: Ratio = None, k: int | None = None, s: int | None = None) -> Constants:
    """Compute the theorems' constants C₁(p, k, r), C₂(p, k, r), C(q, s, k), C₃ and C₄.

    Parameters
    ----------
    rank, p, q, k, s
        As for `sketchy_core_svd`. Where p or q is a pair, the smaller of the two shares is used.
    """
    r = whole_number(rank, "rank")
    k = 4 * r + 1 if k is None else whole_number(k, "k")
    s = 2 * k + 1 if s is None else whole_number(s, "s")
    if not r <= k <= s:
        raise ValueError(f"rank={r}, k={k} and s={s} are out of order; keep rank ≤ k ≤ s.")
    least_p, least_q = map(min, _ratios(p, q))
    common = math.e / math.sqrt(least_p) * k ** (3 / (k - r + 1)) / (k - r + 1)
    C1, C2 = math.sqrt(6) * k * common, 6 * math.sqrt(k * math.log(k)) * common
    gap = s - k + 1
    C = 6 * math.e**2 / least_q * s ** (1 + 6 / gap) / gap**2 * (math.sqrt(s) + math.sqrt(6 * math.log(s))) ** 2
    core = math.sqrt(3) * C + math.sqrt(2)
    return Constants(C1, C2, C, (C1 + 1) * core, C2 * core, C1 * core)


def sample_size(incoherence: float, dimension: int) -> int:
    """How many rows or columns the theorems need in a sample: ⌈8μ d log d⌉.

    Parameters
    ----------
    incoherence
        The incoherence μ of the basis that is sampled, which is at least 1.
    dimension
        The number d of vectors in that basis.
    """
    if positive_number(incoherence, "incoherence") < 1 - 1e-4:  # a measured 1 may be a little less
        raise ValueError(f"incoherence={incoherence} is below 1, which no basis has; measure it with `incoherence`.")
    return math.ceil(8 * incoherence * whole_number(dimension, "dimension") * math.log(dimension))


def theorem_1(shape: tuple[int, int], rank: int, *, p: Ratio, mu: float, nu: float, k: int | None = None) -> Guarantee:
    """Apply Theorem 1, which bounds `‖A − QQ*A‖_F` and `‖A − APP*‖_F` for Gaussian maps and uniform sampling.

    Parameters
    ----------
    shape
        The numbers of rows and of columns in the matrix.
    rank, p, k
        As for `sketchy_core_svd`.
    mu, nu
        The incoherences of the leading left and right singular vectors. `sketch(...).incoherence()` estimates them.
    """
    shape = checked_shape(shape)
    r, k, _ = whole_sizes(shape, rank, k, None)
    C, needed = constants(r, p=p, k=k), (sample_size(mu, r), sample_size(nu, r))
    unmet = ["it needs rank ≥ 2"] if r < 2 else []
    unmet += [f"it needs k ≥ rank + 4 = {r + 4}, and k is {k}"] if k < r + 4 else []
    unmet += _too_few("X and Y", needed, Ratios.checked(p, "p"), shape)
    chance = 0.0 if unmet else 1 - 4 / r**3 - 4 / k**3
    return Guarantee("Theorem 1", C.C1 + 1, C.C2, chance, *needed, tuple(unmet))


def theorem_2(
    shape: tuple[int, int],
    rank: int,
    *,
    p: Ratio,
    mu: float,
    nu: float,
    mu_prime: float,
    nu_prime: float,
    q: Ratio = None,
    k: int | None = None,
    s: int | None = None,
) -> Guarantee:
    """Apply Theorem 2, which bounds the Frobenius norm of the final approximation's error.

    Its conditions and its probability include those of Theorem 1.

    Parameters
    ----------
    shape, mu, nu
        As for `theorem_1`.
    rank, p, q, k, s
        As for `sketchy_core_svd`.
    mu_prime, nu_prime
        The incoherences of Q and P, the bases of the sketches. `sketch(...).incoherence()` measures them.
    """
    shape = checked_shape(shape)
    r, k, s = whole_sizes(shape, rank, k, s)
    first = theorem_1(shape, r, p=p, mu=mu, nu=nu, k=k)
    C, needed = constants(r, p=p, q=q, k=k, s=s), (sample_size(mu_prime, k), sample_size(nu_prime, k))
    unmet = list(first.unmet)
    unmet += [f"it needs s ≥ k + 4 = {k + 4}, and s is {s}"] if s < k + 4 else []
    unmet += _too_few("Z", needed, _ratios(p, q)[1], shape)
    chance = 0.0 if unmet else first.probability - 4 / k**3 - 6 / s**3
    return Guarantee("Theorem 2", 2 * C.C3 + 1, 2 * C.C4, chance, *needed, tuple(unmet))


def flops(
    shape: tuple[int, int], rank: int, *, p: Ratio = 1.0, q: Ratio = None, k: int | None = None, s: int | None = None
) -> dict[str, int]:
    """Count the operations in each step of SketchyCoreSVD, as the paper's table does, with each constant taken as 1.

    The last step, "approximation", multiplies the factors out. No solver here takes it.

    Parameters
    ----------
    shape
        The numbers of rows and of columns in the matrix.
    rank, p, q, k, s
        As for `sketchy_core_svd`. With p = 1, the counts are those of SketchySVD.
    """
    M, N = shape = checked_shape(shape)
    r, k, s = whole_sizes(shape, rank, k, s)
    (m, n), (core_m, core_n) = (ratios.counts(shape) for ratios in _ratios(p, q))
    return {
        "X": k * m * N,
        "Y": k * M * n,
        "Z": s * core_m * core_n + s**2 * min(core_m, core_n),
        "QR of X": k**2 * N,
        "QR of Y": k**2 * M,
        "C": k**2 * s + k * s**2 + k * s * (core_m + core_n),
        "SVD of C": k**3,
        "approximation": k * r * (M + N) + r**2 * min(M, N) + r * M * N,
    }


def _ratios(p: Any, q: Any) -> tuple[Ratios, Ratios]:
    return checked_ratios(Ratios.checked(p, "p"), q, default=1.0)


def _too_few(sketches: str, needed: tuple[int, int], ratios: Ratios, shape: tuple[int, int]) -> list[str]:
    sides = zip(("rows", "columns"), needed, ratios.counts(shape), shape, strict=True)
    return [
        f"it needs {need} {lines} for {sketches}, and "
        + (f"the matrix has only {length}" if need > length else f"the sample has {count}")
        for lines, need, count, length in sides
        if count < need
    ]

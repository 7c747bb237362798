"""Judging whether a sampled fit and its estimated error can be trusted, for the `sample` and `cross` methods."""

import math
from dataclasses import dataclass

from dask_sketchy.errors import warn

UNSEEN_RATIO = 3  # warn if held-out entries have a residual this many times that of the fitted ones
TOLERATED_FACTOR = 1.5  # warn if the estimate may be off by more than this factor, either way
STANDARD_ERRORS = 1.645  # the half-width of a 90% interval
# The share of an extrapolation that may be wrong. It was chosen on real matrices: less lets bad estimates of smooth
# data pass, and more warns of many good ones.
EXTRAPOLATION_ERROR = 0.4
LARGEST_FACTOR = 10  # a sample cannot measure an uncertainty beyond this factor


@dataclass(frozen=True)
class Trust:
    """What a sample shows of its own reliability.

    The two variances are of log(lost / kept), where `lost` is the energy that the fit misses and `kept` is the rest.
    """

    seen: float
    """The size of the residual in a typical line or entry that the fit was made from."""
    unseen: float
    """The same, for one that was held out."""
    rounding: float
    """A residual below this size may be nothing but rounding."""
    measured_variance: float
    """The variance that the held-out parts show. They are few, so they can agree by chance."""
    expected_variance: float
    """The variance that the unevenness of the whole sample predicts. It rests on more data, but also on a model."""
    growth: float
    """The estimated squared residual, over what it would be if everything fitted as well as the seen part."""
    lost: float
    """The share of the energy that the fit misses. The nearer it is to 1, the less room `error` has to be wrong."""

    @property
    def factor(self) -> float:
        """The factor by which the estimate may be off, either way. It is at most LARGEST_FACTOR."""
        chance = STANDARD_ERRORS * math.sqrt((self.measured_variance + self.expected_variance) / 2)
        margin = math.hypot(chance, EXTRAPOLATION_ERROR * log_ratio(self.growth, 1))
        return (
            LARGEST_FACTOR
            if margin > LARGEST_FACTOR
            else min(self.lost + (1 - self.lost) * math.exp(margin), LARGEST_FACTOR)
        )

    def warn_if_low(self) -> None:
        if self.unseen > max(UNSEEN_RATIO * self.seen, self.rounding):
            warn(
                "The matrix looks too coherent for this sample: the parts that were read differ so much from one "
                "another that the factors and `error` may be far off. Raise `read`; read=1 sees everything."
            )
        elif max(self.seen, self.unseen) > self.rounding and (factor := self.factor) > TOLERATED_FACTOR:
            amount = f"about {factor:.1f}" if factor < LARGEST_FACTOR else f"{LARGEST_FACTOR} or more"
            warn(
                f"The estimate in `error` is unsure: it may be too low or too high by a factor of {amount}, because "
                "the chunks that it comes from are few or unlike one another. Raise `read`, or call `exact_error`, "
                "which measures the error in one pass."
            )


def log_ratio(a: float, b: float) -> float:
    """How far apart two sizes are, as |log(a / b)|. It is infinite if only one of them is zero."""
    if a == b:
        return 0.0
    return abs(math.log(a) - math.log(b)) if a and b else math.inf

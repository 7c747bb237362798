"""Whether a sampled fit and its estimated error can be trusted. Both sampled methods ask this file."""

import math
from dataclasses import dataclass

from dask_sketchy.errors import warn

UNLIKE = 3  # unseen entries whose residual is this many times the fit's own, in norm, are a bad sign
FAR = 1.5  # an estimate that is off by more than this factor, either way, misleads
STANDARD_ERRORS = 1.645  # a normal variable stays within so many nine times in ten
# The share of an extrapolation that may be wrong. It was chosen on real matrices: less lets bad estimates of smooth
# data pass, and more warns of many good ones.
DOUBTED = 0.4
VAST = 10  # a sample that is unsure by more than this factor cannot tell by how much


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
    """From how much the held-out parts differ. They are few, so they can agree by chance."""
    expected_variance: float
    """From how uneven the rest of the sample is. It rests on more data, but also on a model."""
    growth: float
    """The estimated squared residual, over what it would be if everything fitted as well as the seen part."""
    lost: float
    """The share of the energy that the fit misses. The nearer it is to 1, the less room `error` has to be wrong."""

    @property
    def factor(self) -> float:
        """The factor by which the estimate may be off, either way. It is at most VAST."""
        chance = STANDARD_ERRORS * math.sqrt((self.measured_variance + self.expected_variance) / 2)
        margin = math.hypot(chance, DOUBTED * log_ratio(self.growth, 1))
        return VAST if margin > VAST else min(self.lost + (1 - self.lost) * math.exp(margin), VAST)

    def warn_if_low(self) -> None:
        if self.unseen > max(UNLIKE * self.seen, self.rounding):
            warn(
                "The matrix looks too coherent for this sample: the parts that were read differ so much from one "
                "another that the factors and `error` may be far off. Raise `read`; read=1 sees everything."
            )
        elif max(self.seen, self.unseen) > self.rounding and (factor := self.factor) > FAR:
            amount = f"about {factor:.1f}" if factor < VAST else f"{VAST} or more"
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

"""The check of a measured MSE against the formula's."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

SIGMAS = 4
BIAS_SHARE = 0.01  # of the MSE, that the delay filter may account for
MOST_ALLOWANCE = 0.03  # of the MSE, for terms that are approximations
ROUNDINGS = 100  # an error's RMS must be this many, for the formula to describe it
RESOLUTION = 2.5e-7  # of an MSE of complex64 samples: its least standard error
FEWEST_SYMBOLS = 30  # for a standard error that the check can lean on
NEARLY_NOTHING = 0.8  # of the MSE of sending nothing


@attrs.frozen(kw_only=True)
class Comparison:
    """Two MSEs of one run. ``filter_bias`` is what the delay filter adds to the analytical one.

    ``errors`` says by how much each of its terms may be off, and ``count_gap`` by how many
    standard errors a count of wrong sums is off its prediction.
    """

    measured: float
    analytical: float
    filter_bias: float
    standard_error: float
    errors: Mapping[str, float] = attrs.Factory(dict)
    count_gap: float = 0.0

    def __attrs_post_init__(self) -> None:
        # Errors that are all alike do not scatter, but are still rounded.
        error = max(self.standard_error, RESOLUTION * float(self.analytical))
        object.__setattr__(self, "standard_error", error)

    @property
    def allowance(self) -> float:
        """For the terms that are approximations."""
        return sum(self.errors.values(), 0.0)

    @property
    def agrees(self) -> bool:
        """Whether |measured - analytical - bias| is within 4 standard errors and the allowance."""
        gap = self.measured - self.analytical - self.filter_bias
        close = abs(gap) <= SIGMAS * self.standard_error + self.allowance
        return close and abs(self.count_gap) <= SIGMAS

    @property
    def caveats(self) -> tuple[str, ...]:
        """The bias comes from the waveform's own filter, so it may excuse only a little."""
        found = []
        if abs(self.filter_bias) > max(BIAS_SHARE * self.analytical, self.standard_error):
            share = self.filter_bias / self.analytical if self.analytical else math.inf
            found.append(
                f"the channel's delay filter shifts the MSE by {share:+.1%}; raise channel.taps, "
                "and the prefix with it"
            )
        return (*found, *inaccurate_terms(self.errors, self.analytical))


def inaccurate_terms(errors: Mapping[str, float], mse: float) -> tuple[str, ...]:
    """Names the worst, if together they may be off by more than the check allows for."""
    if not sum(errors.values()) > MOST_ALLOWANCE * mse:
        return ()
    worst = max(errors, key=errors.__getitem__)
    if math.isinf(errors[worst]):
        return (f"the term {worst} is over the limit on size, and left out",)
    return (f"the term {worst} is not known here to {MOST_ALLOWANCE:.0%} of the MSE",)


def sample_caveats(mse: float, *, symbols: int, users: int, dtype: str) -> tuple[str, ...]:
    """Why samples cannot show an MSE of the sum of unit-power symbols well enough to check it."""
    found = []
    if mse < users * (ROUNDINGS * np.finfo(dtype).eps) ** 2:
        found.append(f"the MSE is near the rounding of {dtype} samples (see run.dtype)")
    if symbols < FEWEST_SYMBOLS:
        found.append(f"under {FEWEST_SYMBOLS} data symbols give no dependable standard error")
    return tuple(found)

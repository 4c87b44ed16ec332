"""The signature of a channel model, and what the standard ones share."""

import warnings
from typing import Protocol

import attrs
import numpy as np

from ofdmfas.errors import ModelWarning
from ofdmfas.model import Numerology
from ofdmfas.model.channel import Channel
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, number
from ofdmfas.validation.settings import Reach, setting


class ChannelModel(Protocol):
    """A function that draws a channel, and the same one for the same ``rng``."""

    def __call__(
        self, rng: np.random.Generator, *, users: int, numerology: Numerology
    ) -> Channel: ...


@attrs.frozen(kw_only=True)
class Scattering:
    """The settings of a model with many rays."""

    delay_spread_ns: float = setting(
        30.0,
        number(0, 1e9),
        "The RMS delay spread of the CDL and isotropic models",
        label="Delay spread",
        unit="ns",
        models=("standard",),
    )
    doppler: float = setting(
        0.0,
        number(0, 0.5),
        "The largest Doppler shift of a path, in subcarrier spacings",
        label="Doppler",
        unit="subcarrier spacings",
        reach=Reach.SIMULATION,
    )

    def _spread(self, numerology: Numerology) -> float:
        """The delay spread in samples of 1 / bandwidth."""
        if 0 < self.delay_spread_ns < 1e-3:
            warnings.warn(
                f"delay_spread_ns = {self.delay_spread_ns:g} looks like seconds, and gives a flat "
                f"channel; write {self.delay_spread_ns * 1e9:g} for nanoseconds, or 0",
                ModelWarning,
                stacklevel=3,
            )
        return self.delay_spread_ns * 1e-9 * numerology.bandwidth_hz

    @staticmethod
    def _streams(rng: np.random.Generator | int, users: int) -> list[np.random.Generator]:
        """A generator for each user, so that adding users leaves the others' rays alone."""
        check_whole("users", users, 1, limits.USERS)
        seeds = np.random.default_rng(rng).integers(2**63, size=users)
        return [np.random.default_rng(seed) for seed in seeds]

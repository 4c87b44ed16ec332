"""The OFDM grid."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import ArrayLike, Integers, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, number, whole
from ofdmfas.validation.settings import setting

A_NUMEROLOGY = "a Numerology, such as Numerology(subcarriers=128)"
SPEED_OF_LIGHT = 299_792_458.0


def _signed(nulls: Any) -> tuple[int, ...] | None:
    listed = [] if nulls is None else np.ravel(np.array(nulls, object)).tolist()
    for null in listed:
        check_whole("nulls", null, -limits.SUBCARRIERS, limits.SUBCARRIERS)
    return tuple(sorted(set(map(int, listed)))) or None


@attrs.frozen(kw_only=True)
class Numerology:
    """The OFDM grid: the subcarriers, the cyclic prefix, the band and the carrier.

    ``cp``, like every delay, is in samples of 1 / bandwidth, whatever the oversampling.

    Args:
        subcarriers: The number of subcarriers N.
        cp: Cyclic prefix, in samples of 1 / bandwidth.
        oversampling: Samples to each 1 / bandwidth, for the sake of the delay filter.
        guard: Empty subcarriers at each of the two band edges.
        bandwidth_hz: The width of the N subcarriers together, in Hz.
        carrier_hz: The carrier frequency, in Hz, which sets the wavelength.
        nulls: Signed numbers of further subcarriers that stay empty, such as ``[0]``.
        window: Samples of raised-cosine overlap between symbols, which the prefix must spare.

    Example:
        >>> from ofdmfas import Numerology
        >>> wifi = Numerology(guard=5, nulls=[-27, 0])
        >>> int(wifi.active.sum()), wifi.symbol_samples
        (52, 160)
    """

    subcarriers: int = setting(64, whole(1, limits.SUBCARRIERS), "N", label="Subcarriers $N$")
    cp: int = setting(
        16,
        whole(0, limits.DELAY),
        "Cyclic prefix, in samples of 1 / bandwidth",
        label="Cyclic prefix (samples)",
    )
    oversampling: int = setting(
        2,
        whole(1, limits.OVERSAMPLING),
        "Samples to each 1 / bandwidth, for the sake of the delay filter",
    )
    guard: int = setting(0, whole(0), "Empty subcarriers at each of the two band edges")
    bandwidth_hz: float = setting(
        20e6, number(1, 1e12), "The width of the N subcarriers together", label="Bandwidth (Hz)"
    )
    carrier_hz: float = setting(
        2.4e9, number(1, 1e12), "The carrier frequency", label="Carrier frequency (Hz)"
    )
    nulls: tuple[int, ...] | None = setting(
        None,
        lambda *_: None,
        "Signed numbers of further subcarriers that stay empty, such as `[0]`",
        converter=_signed,
    )
    window: int = setting(
        0,
        whole(0, limits.DELAY),
        "Samples of raised-cosine overlap between symbols, which the prefix must spare",
    )

    def __attrs_post_init__(self) -> None:
        if 2 * self.guard >= self.subcarriers:
            raise InputError(
                f"guard of {self.guard} at each edge leaves none of {self.subcarriers} subcarriers"
            )
        for null in self.nulls or ():
            check_whole("nulls", null, -(self.subcarriers // 2), (self.subcarriers - 1) // 2)
        if not self.active.any():
            raise InputError("nulls leave no subcarrier")
        if self.window > self.cp:
            raise InputError(f"window of {self.window} is longer than the prefix of {self.cp}")

    @property
    def indices(self) -> Integers:
        """The signed subcarrier numbers n in FFT order: 0, 1, ..., then the negative ones."""
        half = self.subcarriers // 2
        return (np.arange(self.subcarriers) + half) % self.subcarriers - half

    @property
    def active(self) -> Mask:
        """Which subcarriers carry anything, in FFT order."""
        active, edge = np.ones(self.subcarriers, bool), (self.subcarriers + 1) // 2
        active[edge - self.guard : edge + self.guard] = False
        for null in self.nulls or ():
            active[null] = False
        return active

    @property
    def fft_size(self) -> int:
        """Samples in a symbol without its prefix, oversampling included."""
        return self.subcarriers * self.oversampling

    @property
    def symbol_samples(self) -> int:
        """Samples in one tick, prefix and oversampling included."""
        return (self.subcarriers + self.cp) * self.oversampling

    @property
    def sample_rate(self) -> float:
        """Samples a second, oversampling included."""
        return self.bandwidth_hz * self.oversampling

    @property
    def tick_length(self) -> int:
        """One tick in samples of 1 / bandwidth."""
        return self.subcarriers + self.cp

    @property
    def spacings_a_ppm(self) -> float:
        """The carrier offset that a crystal's error of one millionth makes."""
        return 1e-6 * self.carrier_hz * self.subcarriers / self.bandwidth_hz

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength, in metres."""
        return SPEED_OF_LIGHT / self.carrier_hz

    def centre(self, tick: ArrayLike) -> Real:
        """The middle of a tick's DFT window, in units of 1 / subcarrier spacing.

        An offset of f subcarrier spacings has turned by 2 pi f centre(tick) there.
        """
        end = (np.asarray(tick, float) + 1) * self.symbol_samples
        return np.asarray((end - (self.fft_size + 1) / 2) / self.fft_size)

"""The few shapes across frequency that a user's channel is made of."""

import functools

import attrs
import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.estimator import by_half_samples
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real

ROUNDS = 12
MOST_DELAYS = 192
FALSE_PATH = 1e-5  # of one pilot; a long run has ten thousand, of all users
FAINTEST = 0.01  # of one pilot's noise: a weaker mode is dropped
BEST_SNR = 1e9  # beyond it, rounding and the delay filter's error stand in for the noise


@attrs.frozen(eq=False)
class Modes:
    """h = spectra @ z, where z (Q,) has uncorrelated entries.

    spectra  (N, Q), orthonormal on the ``active`` subcarriers
    power    (Q,), the mean of |z|^2
    taps     (D, Q), each shape as gains at ``delay`` (D,)
    """

    spectra: Complex
    active: Mask
    power: Real
    delay: Real
    taps: Complex

    @functools.cached_property
    def subcarriers(self) -> int:
        """n, the active ones."""
        return int(self.active.sum())

    def overlap(self, other: "Modes") -> Complex:
        """The matrix that takes the other's z into these modes."""
        return np.asarray(self.spectra[self.active].conj().T @ other.spectra[self.active])

    def project(self, h: Complex, variance: float) -> tuple[Complex, float]:
        """z (M, Q) for h (M, N), and its noise: ``variance``, or what the rest of h shows."""
        h = h * self.active
        z = (h.conj() @ self.spectra).conj()
        spare = len(h) * self.subcarriers - z.size
        outside = float((np.vdot(h, h) - np.vdot(z, z)).real) / spare if spare else 0.0
        return z, max(variance, outside, float(self.power.sum()) / BEST_SNR, 1e-300)


def estimate_modes(h: Complex, variance: float, numerology: Numerology) -> Modes:
    """From measurements h (rows, n), by way of the power at each half sample of delay.

    Rays scatter independently, so that profile settles the covariance across frequency. It is
    fitted by maximum likelihood, with the fixed-point steps of sparse Bayesian learning.
    """
    indices, size = numerology.indices[numerology.active], numerology.subcarriers
    delay, matched = _candidates(h, numerology)
    seen = (abs(matched) ** 2).mean(0) / len(indices)
    # In an orthonormal basis of the atoms, whose size the delays set and not the band.
    steps = np.rint(2 * np.subtract.outer(delay, delay)).astype(int)
    power, frame = np.linalg.eigh(by_half_samples(np.ones(len(indices)), indices, size)[steps])
    frame, singular = frame[:, spanned := power > 1e-13 * power[-1]], np.sqrt(power[spanned])
    a, z = (frame * singular).conj().T, matched @ (frame / singular).conj()
    spare, energy = h.size - z.size, float((abs(h) ** 2).sum())
    outside = (energy - (abs(z) ** 2).sum()) / spare if spare > 30 else 0.0
    noise = max(variance, outside, energy / len(h) / BEST_SNR, 1e-300)
    covariance, profile = z.T @ z.conj() / len(h) / noise, seen / noise / len(indices) + 1e-12
    for _ in range(ROUNDS):
        solved = np.linalg.solve((a * profile) @ a.conj().T + np.eye(len(a)), a)
        explained = (solved.conj() * (covariance @ solved)).sum(0).real
        profile *= np.maximum(explained / (a.conj() * solved).sum(0).real, 1e-3)
    kept = (profile * len(indices) > FAINTEST / 10) | (profile == profile.max())
    root = np.sqrt(profile[kept])
    _, singular, right = np.linalg.svd(a[:, kept] * root, full_matrices=False)
    count = max(int((singular**2 > FAINTEST).sum()), 1)
    taps = root[:, None] * right[:count].conj().T / singular[:count]
    # Neighbouring delays may cancel in the data, so the profile's sum is no measure of h's power.
    spectra = delay_response(numerology.indices, delay[kept], size) @ taps
    measured = (abs(matched[:, kept] @ taps.conj()) ** 2).mean(0) - noise
    power = np.maximum(measured, 0.1 * singular[:count] ** 2 * noise)
    return Modes(spectra, numerology.active, power, delay[kept], taps)


def shows_a_path(residual: Complex, variance: float, numerology: Numerology) -> bool:
    """Test what a model leaves of a pilot (M, N) for a peak in its delay profile.

    Noise passes with the chance ``FALSE_PATH``. Its level is the profile's median, so distortion
    and other users' leaks count as noise too.
    """
    used, halves, freedom = numerology.active, _halves(numerology), 2 * len(residual)
    matched = by_half_samples(residual[:, used], numerology.indices[used], numerology.subcarriers)
    profile = 2 * (abs(matched) ** 2).sum(0) / used.sum()
    noise = max(variance, np.median(profile) / chdtri(freedom, 0.5), 1e-300)
    return bool(profile[halves].max() > noise * chdtri(freedom, FALSE_PATH / len(halves)))


def _halves(numerology: Numerology) -> Integers:
    """The delays that the prefix allows, with room for a timing offset, in half samples."""
    size, cp = numerology.subcarriers, numerology.cp
    earliest = -min(max(cp // 2, 4), size // 4)
    return np.arange(2 * earliest, min(2 * max(cp, 12) + 4, 2 * (earliest + size)))


def _candidates(h: Complex, numerology: Numerology) -> tuple[Real, Complex]:
    """Those of the delays with the most energy, and h at each."""
    size, halves = numerology.subcarriers, _halves(numerology)
    matched = by_half_samples(h, numerology.indices[numerology.active], size)[:, halves]
    strongest = np.sort(np.argsort((abs(matched) ** 2).sum(0))[-MOST_DELAYS:])
    return halves[strongest] / 2, matched[:, strongest]

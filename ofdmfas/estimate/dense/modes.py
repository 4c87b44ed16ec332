"""The few shapes across frequency that a user's channel is made of."""

import attrs
import numpy as np

from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.numerics.arrays import Complex, Real

ROUNDS = 12
MOST_DELAYS = 192
FAINTEST = 0.01  # of one pilot's noise: a weaker mode is dropped
BEST_SNR = 1e9  # beyond it, rounding and the delay filter's error stand in for the noise


@attrs.frozen(eq=False)
class Modes:
    """h = shapes @ z on the active subcarriers, where z (Q,) has uncorrelated entries.

    shapes   (n, Q), orthonormal
    power    (Q,), the mean of |z|^2
    taps     (D, Q), each shape as gains at ``delay`` (D,)
    spectra  (N, D), of those delays on all subcarriers
    """

    shapes: Complex
    power: Real
    delay: Real
    taps: Complex
    spectra: Complex

    def project(self, h: Complex, variance: float) -> tuple[Complex, float]:
        """z (M, Q) for h (M, n), and its noise: ``variance``, or what the rest of h shows."""
        z = h @ self.shapes.conj()
        spare = h.size - z.size
        outside = float((abs(h - z @ self.shapes.T) ** 2).sum()) / spare if spare else 0.0
        return z, max(variance, outside, float(self.power.sum()) / BEST_SNR, 1e-300)


def estimate_modes(h: Complex, variance: float, numerology: Numerology) -> Modes:
    """From measurements h (rows, n), by way of the power at each half sample of delay.

    Rays scatter independently, so that profile settles the covariance across frequency. It is
    fitted by maximum likelihood, with the fixed-point steps of sparse Bayesian learning.
    """
    indices, size = numerology.indices[numerology.active], numerology.subcarriers
    delay, seen = _candidates(h, numerology)
    atoms = delay_response(indices, delay, size)
    span, singular, _ = np.linalg.svd(atoms, full_matrices=False)
    span = span[:, singular > 1e-7 * singular[0]]
    a, z = span.conj().T @ atoms, h @ span.conj()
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
    shapes, singular, right = np.linalg.svd(atoms[:, kept] * root, full_matrices=False)
    count = max(int((singular**2 > FAINTEST).sum()), 1)
    taps = root[:, None] * right[:count].conj().T / singular[:count]
    # Neighbouring delays may cancel in the data, so the profile's sum is no measure of h's power.
    shapes, power = shapes[:, :count], singular[:count] ** 2 * noise
    measured = (abs(h @ shapes.conj()) ** 2).mean(0) - noise
    spectra = delay_response(numerology.indices, delay[kept], size)
    return Modes(shapes, np.maximum(measured, 0.1 * power), delay[kept], taps, spectra)


def _candidates(h: Complex, numerology: Numerology) -> tuple[Real, Real]:
    """The delays that the prefix allows, with room for a timing offset, and h's power at each."""
    size, cp = numerology.subcarriers, numerology.cp
    earliest = -min(max(cp // 2, 4), size // 4)
    halves = np.arange(2 * earliest, min(2 * max(cp, 12) + 4, 2 * (earliest + size)))
    padded = np.zeros((len(h), 2 * size), complex)
    padded[:, numerology.indices[numerology.active]] = h
    seen = (abs(np.fft.ifft(padded, norm="forward")[:, halves]) ** 2).mean(0) / h.shape[1]
    strongest = np.sort(np.argsort(seen)[-MOST_DELAYS:])
    return halves[strongest] / 2, seen[strongest]

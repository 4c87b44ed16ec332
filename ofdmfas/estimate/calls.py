"""Each user's frequency and delay, from the ticks on which it called alone."""

import attrs
import numpy as np

from ofdmfas.arrays import Complex, Mask, Real
from ofdmfas.dsp.detection import delay_centre, middle
from ofdmfas.model.preamble import Preamble

STEPS = 8192  # of the search over a tick's turn


@attrs.frozen(eq=False)
class Offsets:
    """For each user, with zeros where it was not ``heard``.

    frequency  in subcarrier spacings
    lateness   of the middle of its delays against that of the prefix, in samples
    """

    heard: Mask
    frequency: Real
    lateness: Real


def offsets_of(calls: Complex, preamble: Preamble, bulk: float) -> Offsets:
    """From the demodulated calls (K repeats, M, N), out of which ``bulk`` samples were taken."""
    grid, repeats = preamble.numerology, preamble.repeats
    each = (calls * preamble.call.conj()).reshape(preamble.users, repeats, -1, grid.subcarriers)
    # Most delays hold only noise and the leak between subcarriers, which would blur the turn.
    profile = np.fft.ifft(each)
    strength = (abs(profile) ** 2).mean((1, 2), keepdims=True)
    rows = (profile * (strength > 2 * np.median(strength, axis=3, keepdims=True))).reshape(
        *each.shape[:2], -1
    )
    gram, whole = (z @ z.conj().swapaxes(1, 2) for z in (rows, each.reshape(rows.shape)))
    lags = np.array([np.trace(gram, -lag, 1, 2) for lag in range(repeats)]).T
    turns = np.fft.fftfreq(STEPS)[np.fft.fft(lags, STEPS).real.argmax(1)]
    alike = abs(np.trace(whole, -1, 1, 2)) / (np.trace(whole, 0, 1, 2).real + 1e-300)
    heard = alike > 3.5 * np.sqrt((repeats - 1) / (each.shape[2] * grid.active.sum())) / repeats
    steady = (
        each * np.exp(-2j * np.pi * np.outer(turns, np.arange(repeats)))[..., None, None]
    ).mean(1)
    near = middle(grid) - bulk
    lateness = np.array([delay_centre(h[:, grid.active], grid, near) for h in steady]) - near
    return Offsets(heard, heard * turns * grid.fft_size / grid.symbol_samples, heard * lateness)

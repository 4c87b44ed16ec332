"""Each user's CFO and timing error, from the ranging symbols that it sends alone."""

import attrs
import numpy as np

from ofdmfas.dsp.detection import delay_centre, middle
from ofdmfas.model.preamble import Preamble
from ofdmfas.numerics.arrays import Complex, Mask, Real

STEPS = 8192  # of the search over a tick's turn
SIGNIFICANT = 3.5  # standard errors


@attrs.frozen(eq=False)
class Offsets:
    """For each user, with zeros where it was not ``heard``.

    frequency     in subcarrier spacings
    timing_error  of the middle of its delays against that of the prefix, in samples
    """

    heard: Mask
    frequency: Real
    timing_error: Real


def offsets_of(symbols: Complex, preamble: Preamble, bulk: float) -> Offsets:
    """From the demodulated ranging symbols (K repeats, M, N), less ``bulk`` samples of delay."""
    grid, near = preamble.numerology, middle(preamble.numerology) - bulk
    each = (symbols * preamble.ranging.conj()).reshape(
        preamble.users, preamble.repeats, -1, grid.subcarriers
    )
    found = np.zeros((preamble.users, 3))
    for user, h in enumerate(each):
        if (turn := _turn(h, preamble.users)) is not None:
            steady = np.tensordot(np.exp(-2j * np.pi * turn * np.arange(len(h))), h, 1)
            timing_error = delay_centre(steady[:, grid.active], grid, near) - near
            found[user] = 1, turn * grid.fft_size / grid.symbol_samples, timing_error
    return Offsets(found[:, 0] > 0, found[:, 1], found[:, 2])


def _turn(h: Complex, users: int) -> float | None:
    """In cycles a tick, of h (repeats, M, N): zero unless it matters, None for noise alone."""
    repeats, profile = len(h), np.fft.ifft(h)
    # Most delays hold only noise, which would blur the turn.
    strength = (abs(profile) ** 2).mean((0, 1))
    rows = profile[..., strength >= np.quantile(strength, 0.75)].reshape(repeats, -1)
    gram = rows @ rows.conj().T
    lags = np.array([np.trace(gram, -lag) for lag in range(repeats)])
    energy, steady = lags[0].real / repeats, abs(lags[1]) / (repeats - 1)
    if steady <= SIGNIFICANT * energy / np.sqrt((repeats - 1) * rows.shape[1]):
        return None
    turn = float(np.fft.fftfreq(STEPS)[np.fft.fft(lags, STEPS).real.argmax()])
    noise = max(energy - steady, 0) / rows.shape[1]
    variance = 6 * noise * energy / steady**2 / (repeats * (repeats**2 - 1))
    # Coded pilots take what is left for another user's beyond 1 / 2K, so less proof will do there.
    wanted = SIGNIFICANT / 2 if abs(turn) > 0.2 / users else SIGNIFICANT
    return turn if (2 * np.pi * turn) ** 2 > wanted**2 * variance else 0.0

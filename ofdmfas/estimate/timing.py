"""Each user's carrier and sample clock: ranged at first, then followed from pilot to pilot."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ofdmfas.dsp.detection import delay_centre, is_white, middle, without_interference
from ofdmfas.estimate.estimates import Pilot
from ofdmfas.estimate.phase import PhaseFilter
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.model.synchronization import ClockCorrection, Preamble
from ofdmfas.numerics.arrays import Complex, Mask, Real

STEPS = 8192  # of the search over a tick's turn
SIGNIFICANT = 3.5  # standard errors


@attrs.frozen(eq=False)
class Offsets:
    """For each user, with zeros where it was not ``heard``.

    frequency     in subcarrier spacings
    timing_error  of the middle of its delays against that of the prefix, in samples
    quiet         whether the silence before held only noise
    """

    heard: Mask
    frequency: Real
    timing_error: Real
    quiet: bool = True


def offsets_of(symbols: Complex, silence: Complex, preamble: Preamble, bulk: float) -> Offsets:
    """Range the users on their demodulated symbols (K repeats, M, N), less ``bulk`` samples.

    ``silence`` (T, M, N) comes before those, and shows what interferes.
    """
    grid, near = preamble.numerology, middle(preamble.numerology) - bulk
    symbols, used = symbols.copy(), grid.active
    symbols[..., used] = without_interference(symbols[..., used], silence[..., used])
    each = (symbols * preamble.ranging.conj()).reshape(
        preamble.users, preamble.repeats, -1, grid.subcarriers
    )
    found = np.zeros((preamble.users, 3))
    for user, h in enumerate(each):
        if (turn := _turn(h, preamble.users)) is not None:
            steady = np.tensordot(np.exp(-2j * np.pi * turn * np.arange(len(h))), h, 1)
            timing_error = delay_centre(steady[:, grid.active], grid, near) - near
            found[user] = 1, turn * grid.fft_size / grid.symbol_samples, timing_error
    return Offsets(found[:, 0] > 0, found[:, 1], found[:, 2], is_white(silence[..., used]))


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


RADIANS = math.pi / 2  # a sample of timing_error: about what it turns a subcarrier by
FASTEST = 20.0  # ppm that the first correction may have left
DOUBT = 4.0  # three deviations: it seldom leaves any, and a false rate costs as much as a true one
MEMORY = 20  # ticks over which pilots are averaged, lest their noise add up to a drift
SLIP = 0.3  # samples, beyond which a change is samples lost and not a clock's drift


class Timing:
    """How late each user would be under the ``first`` correction, as a line in time.

    It is measured as the slope across frequency between two pilots at one layout.
    """

    def __init__(self, first: ClockCorrection) -> None:
        self._first, self._grid, self.commanded = first, first.numerology, first
        self._fastest = FASTEST * 1e-6 * self._grid.tick_length * RADIANS
        self._filters = [PhaseFilter(self._fastest, doubt=DOUBT) for _ in first.values]
        self._slips = [0] * len(first.values)  # in a row
        # Each user's pilot as it would be under `first`, and its timing error.
        self._latest: dict[int, tuple[Pilot, float]] = {}

    def steadied(
        self,
        user: int,
        pilot: Pilot,
        weigh: Callable[[Complex], Complex] = np.asarray,
        *,
        paused: bool = False,
    ) -> Pilot:
        """The pilot as it would be if the user were never late. A pause tells nothing of rates.

        ``weigh`` suppresses the interference in a pilot's h.
        """
        extra = (self.commanded.advance(pilot.tick) - self._first.advance(pilot.tick))[user]
        pilot, tracker = self._delayed(pilot, float(extra)), self._filters[user]
        before, measured = self._latest.get(user, (pilot, 0.0))
        ticks = pilot.tick - before.tick
        expected, change = (tracker.phase + tracker.turn * ticks) / RADIANS, None
        if ticks and np.array_equal(before.positions, pilot.positions):
            found = change_of_delay(weigh(before.h), weigh(pilot.h), pilot.variance, self._grid)
            change = (float(found[0]), float(found[1])) if found[1] < np.inf else None
        measured = measured + change[0] if change else expected
        if change and not paused:
            self._slips[user] = self._slips[user] + 1 if abs(measured - expected) >= SLIP else 0
        if change and self._slips[user] > 1:  # samples are not lost so often: the rate is wrong
            tracker = self._filters[user] = PhaseFilter(self._fastest)
            tracker.restart((measured - change[0]) * RADIANS, 0)
            self._slips[user] = 0
        if change and not (self._slips[user] or paused):
            tracker.update(measured * RADIANS, change[1] * RADIANS**2, ticks)
        else:
            tracker.restart(measured * RADIANS, ticks)
        reference = pilot
        if change and ticks < MEMORY:
            h = self._delayed(before, change[0]).h
            h = h * np.exp(1j * np.angle(np.vdot(weigh(h), weigh(pilot.h))))
            reference = attrs.evolve(pilot, h=h + ticks / MEMORY * (pilot.h - h))
        self._latest[user] = reference, measured
        return self._delayed(pilot, -tracker.phase / RADIANS)

    def clock_correction(self) -> ClockCorrection:
        """The correction under which the users would never be late."""
        phase, turn = np.array([(f.phase, f.turn) for f in self._filters]).T / RADIANS
        since = [self._latest[user][0].tick - self._first.tick for user in range(len(phase))]
        more = [0 * turn, 1e6 * turn / self._grid.tick_length, phase - turn * since]
        return attrs.evolve(self._first, values=self._first.values + np.transpose(more))

    def _delayed(self, pilot: Pilot, samples: float) -> Pilot:
        ramp = delay_response(self._grid.indices, samples, self._grid.subcarriers)
        return attrs.evolve(pilot, h=pilot.h * ramp)


def change_of_delay(
    before: Complex, after: Complex, variance: float, grid: Numerology
) -> tuple[Real, Real, Complex]:
    """Find by how many samples channels (..., rows, N) are delayed. Rows of zeros do not count.

    Also returns its variance, infinite if the two are too unlike to tell, and their correlation.
    """
    rows, indices, size = before.any(-1), grid.indices, 8 * grid.subcarriers
    product, count = (before.conj() * after).sum(-2), rows.sum(-1).clip(1) * grid.active.sum()
    energy = np.sqrt((abs(before) ** 2).sum((-2, -1)) * ((abs(after) ** 2).sum(-1) * rows).sum(-1))
    padded = np.zeros((*product.shape[:-1], size), complex)
    padded[..., indices] = product
    change = np.fft.fftfreq(size)[abs(np.fft.ifft(padded)).argmax(-1)] * grid.subcarriers
    rate = 2 * np.pi * indices / grid.subcarriers
    with np.errstate(all="ignore"):
        for _ in range(3):
            turned = product * np.exp(1j * rate * change[..., None])
            height = abs(total := turned.sum(-1))
            turned *= (total.conj() / height)[..., None]
            lever = rate - (turned.real @ rate / height)[..., None]
            curvature = np.maximum((lever**2 * turned.real).sum(-1), 1e-3 * height)
            change = change - (lever * turned.imag).sum(-1) / curvature
        # Shifted pilots hold their noise only at the user's own delays.
        noise = np.maximum((energy - height) / count, 0.5 * variance)
        spread = np.maximum(noise * energy / height / curvature, 1e-12)
        alike = height > 5 * energy / np.sqrt(count)
        return np.where(alike, change, 0), np.where(alike, spread, np.inf), total / energy

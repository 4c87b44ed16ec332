"""A stream of ticks as timed bursts, which join up as if the users shared the array's clock.

Each burst has a training symbol from each user before and after its ticks. From those a Kalman
filter follows that user's phase and timing in the device's time, gaps and all, and the next burst
is sent so as to undo them.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import Resampler
from ofdmfas.dsp.detection import Detector
from ofdmfas.dsp.ofdm import demodulation, modulation
from ofdmfas.errors import InputError
from ofdmfas.estimate.phase import PhaseFilter
from ofdmfas.estimate.timing import change_of_delay, offsets_of
from ofdmfas.io.radio import BurstRadio
from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import BURST, LENGTH
from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.radio.carrier import Carrier, Health, Received, arrival, as_samples
from ofdmfas.theory.leakage import USER_TAPS
from ofdmfas.validation import limits

RADIANS = 0.05  # a sample of the stream, for the filter of the timing
FASTEST_TURN, FASTEST_CLOCK = 0.3, 50e-6  # that acquisition may have left: rad a round, and a share
AMBIGUOUS = 0.5  # radians: the deviation of a prediction beyond which whole turns are in doubt
FORGETTING = 0.25  # of the reference, with each measurement
CLEAR = 0.05  # radians: the deviation of a measurement whose absence later means something

ATTEMPTS = 14

SPANS = (81, 243, 729, 2187)  # ticks of the first trainings, until the frequencies are good enough
SURE = 0.03  # radians: the deviation after a turnaround that is good enough
PAUSE = 3  # turnarounds, after which the phases are measured before they are relied on
MOST_SKEW = 2**22  # samples between the users' clocks


class Oscillator:
    """Its phase and lateness at the array, against a reference measurement of its channel.

    Times are in samples of the device, and ``turn`` in radians a sample.

    clear  whether its latest symbol was heard well
    """

    def __init__(self, numerology: Numerology, antennas: int, round_ticks: int) -> None:
        self._fastest = FASTEST_TURN / max(round_ticks, 3)
        self._grid, self._size = numerology, numerology.symbol_samples
        self._reference = np.zeros((antennas, numerology.subcarriers), complex)
        self._known: Mask = np.zeros(antennas, bool)
        self._noise = 1e-5, 1e-3  # the latest measurement's variances, as the filters take them
        self.acquired(0, late=0, turn=0)

    def acquired(self, time: float, *, late: float, turn: float) -> None:
        """Start from these. One crystal is taken to drive its carrier and its clock."""
        clock = turn * self._grid.fft_size / (2e6 * np.pi * self._grid.spacings_a_ppm)
        self._line, self._origin = np.array([late, -clock, 0, turn]), time
        self._phase = PhaseFilter(self._fastest)
        self._timing = PhaseFilter(FASTEST_CLOCK * self._size * RADIANS)
        self._latest, self._anchored, self.clear = time, False, False

    def moved(self, antennas: Mask) -> None:
        self._known, self.clear = self._known & ~antennas, False

    def at(self, times: Real) -> Real:
        """(..., 4) as predicted: the lateness and its slope, the phase and its turn."""
        late, slope, phase, turn = self._line
        since, more = times - self._origin, self._beyond_the_line(times)
        rates = self._timing.turn / RADIANS / self._size, self._phase.turn / self._size
        parts = late + slope * since + more[0], slope + rates[0], phase + turn * since + more[1]
        return np.stack(np.broadcast_arrays(*parts, turn + rates[1]), -1)

    def deviation(self, time: float) -> float:
        """Of the phase that is predicted for then."""
        return float(np.sqrt(self._phase.variance((time - self._latest) / self._size)))

    def hear(self, time: float, h: Complex, undone: Real) -> tuple[float, float] | None:
        """Take its channel (M, N), from a symbol that was sent to undo that prediction (4,).

        Returns the phase that was left, and its variance; None if that cannot be told.
        """
        grid, rows = self._grid, self._known.copy()
        change = change_of_delay(self._reference[rows], h[rows], 0, grid) if rows.any() else None
        self.clear, found, left = False, None, np.zeros(2)
        if change is None and rows.all():
            return None
        rows &= change is not None
        if change:
            h = h * delay_response(grid.indices, -change[0], grid.subcarriers)
            product = np.vdot(self._reference[rows], h[rows])
            alike = abs(product) / np.linalg.norm(self._reference[rows]) / np.linalg.norm(h[rows])
            variance = max((1 / alike**2 - 1) / (2 * rows.sum() * grid.active.sum()), 1e-10)
            left[:] = change[0] * grid.oversampling, np.angle(product)
            h, found = h * np.exp(-1j * left[1]), (left[1], variance)
            self.clear = variance < CLEAR**2
        line = self._line[::2] + self._line[1::2] * (time - self._origin)
        late, phase = undone[::2] + left - line
        ticks = (time - self._latest) / self._size
        if change and found:
            self._noise = change[1] * (RADIANS * grid.oversampling) ** 2, found[1]
        if change and self._anchored:
            self._timing.update(late * RADIANS, self._noise[0], ticks)
        else:
            self._timing.restart(late * RADIANS, ticks, self._noise[0])
        if found and self._anchored and self.deviation(time) < AMBIGUOUS:
            self._phase.update(phase, self._noise[1], ticks)
        else:
            self._phase.restart(phase, ticks, self._noise[1])
        self._reference += np.where(rows, FORGETTING, 1)[:, None] * (h - self._reference)
        self._known[:], self._latest, self._anchored = True, time, True
        return found

    def _beyond_the_line(self, times: Real) -> tuple[Real, Real]:
        ticks = (times - self._latest) / self._size
        late, phase = (one.phase + one.turn * ticks for one in (self._timing, self._phase))
        return late / RADIANS, phase


class TimedSender:
    """``lead`` is the samples by which a burst is scheduled ahead. It grows if most come too late.

    earliest  no burst starts before this sample
    """

    def __init__(self, radio: BurstRadio, health: Health, antennas: int, lead: int) -> None:
        self._radio, self._health, self._antennas, self._lead = radio, health, antennas, lead
        self._gaps: deque[int] = deque(maxlen=32)
        self._late = 0.5  # the recent share of bursts that needed more lead
        self._end: int | None = None
        self.earliest = 0

    @property
    def turnaround(self) -> float:
        """The samples between two bursts, when nothing else is done."""
        return float(np.quantile(self._gaps, 0.25)) if self._gaps else self._lead

    def next(self) -> int:
        """When a burst would start."""
        return max(int(self._radio.now()) + self._lead, self.earliest)

    def send(self, build: Callable[[int], Complex]) -> tuple[Complex, int]:
        """What was heard (M, n) of the burst (K, n) that is built for a start, and that start."""
        for attempt in range(ATTEMPTS):
            lead = self._lead * 2 ** max(attempt - 1, 0)
            at = self.next() + lead - self._lead
            x = self._health.levelled(build(at))
            if (returned := self._radio.burst(x, at)) is not None:
                break
            self.earliest = at
            self._health.note("lost burst", "it came too late or lost samples, and was sent again")
        else:
            raise TimeoutError(
                f"{ATTEMPTS} bursts in a row were lost, the last with a lead of {lead:,} samples; "
                "lower the sample rate, or radio.burst_ticks"
            )
        y = as_samples(returned, self._antennas)
        if y.shape[1] != x.shape[1]:
            raise InputError(f"burst must return {x.shape[1]:,} samples, got {y.shape[1]:,}")
        self._late += ((lead > self._lead) - self._late) / 4
        if self._late > 0.5:
            self._lead, self._late = lead, 0.25
        if self._end is not None:
            self._gaps.append(at - self._end)
        self._end = self.earliest = at + x.shape[1]
        self._health.heard(y)
        return y, at


@attrs.define(eq=False, slots=False)
class Bursts(Carrier):
    """``drive`` says how long to wait for antennas, where the radio cannot tell."""

    _lead: int
    _longest: int
    _drive: Drive

    def __attrs_post_init__(self) -> None:
        preamble, power, antennas, dtype = self._preamble, self._power, self._antennas, self._dtype
        self._grid = grid = preamble.numerology
        self._size = grid.symbol_samples
        self._sender = TimedSender(self._radio, self._health, antennas, self._lead)
        self._resampler = Resampler(grid, USER_TAPS)
        self._detector = Detector(preamble, antennas, 2 * self._max_delay + self._size)
        self._modulate = modulation(grid, dtype)
        self._demodulate = demodulation(grid, grid.active.astype(complex))
        each = np.diag(np.sqrt(power))[..., None] * preamble.ranging
        self._training = self._modulate(each.astype(dtype))  # (K, K, S)
        self._oscillators = [Oscillator(grid, antennas, len(power)) for _ in power]
        self._received: list[tuple[Complex, Real, Mask]] = []
        self._misses: deque[float] = deque(maxlen=256)  # squared, beyond their noise
        self._ticks, self._trained, self._ever_locked = 0, -math.inf, False
        self._r: Real | None = None

    def move(self, r: Real) -> Real:
        self._refresh()  # while the channel is still the one that is known
        before, self._r = self._r, r
        self._radio.move(r)
        for oscillator in self._oscillators if before is not None else ():
            oscillator.moved((r != before).any(1))
        if hasattr(self._radio, "arrived"):
            silence = np.zeros((len(self._power), 16 * self._size), self._dtype)
            return arrival(self._radio, r, lambda: self._sender.send(lambda _: silence))
        if before is not None:
            travel = self._drive.ticks(before, r) * self._size
            self._sender.earliest = max(self._sender.earliest, int(self._radio.now()) + travel)
        return r

    def send(self, x: Complex, preambles: Mask) -> None:
        for piece in np.array_split(x, math.ceil(len(x) / self._longest)):
            self._health.tick = self._ticks
            y, start = self._carry(piece)
            skipped = np.full(len(y), start - self._ticks * self._size)
            self._received.append((y, skipped, np.full(len(y), not self._health.locked)))
            self._ticks += len(piece)

    def take(self, tick: int, stop: int) -> Received:
        samples, skipped, unlocked = map(np.concatenate, zip(*self._received, strict=True))
        self._received = []
        return Received(samples, skipped, unlocked, np.zeros(len(samples), bool))

    def _carry(self, x: Complex) -> tuple[Complex, int]:
        """Those ticks as heard, and the device's sample at which they start."""
        users = len(self._power)
        for _ in range(3):
            if not (self._health.locked or self._acquire()):
                break
            self._refresh()
            ticks = np.concatenate([self._training, x, self._training])
            y, start, misses = self._burst(ticks, [0, users + len(x)])
            if self._health.locked:
                self._misses += misses
                turns = np.array([one.at(np.array(start))[3] for one in self._oscillators])
                self._health.offsets = turns * self._grid.fft_size / (2 * np.pi)
                self._health.turnaround = self._sender.turnaround
                self._health.phase_error = math.sqrt(max(float(np.mean(self._misses or [0])), 0))
                return y[users:-users], start + users * self._size
        return np.zeros((len(x), self._antennas, self._size), self._dtype), self._sender.earliest

    def _refresh(self) -> None:
        pause = self._sender.next() - self._trained
        if self._health.locked and pause > PAUSE * self._sender.turnaround + self._max_delay:
            self._train(0)

    def _train(self, span: int) -> None:
        """Rounds ever further apart, so that each tells the whole turns until the next."""
        users = len(self._power)
        later = itertools.takewhile(lambda t: t <= span, (users * 3**n for n in itertools.count()))
        rounds = [0, *later]
        ticks = np.zeros((rounds[-1] + users, users, self._size), self._dtype)
        for first in rounds:
            ticks[first : first + users] = self._training
        self._burst(ticks, rounds)

    def _burst(self, ticks: Complex, rounds: Sequence[int]) -> tuple[Complex, int, list[float]]:
        """Send ticks, with training at ``rounds``. Also gives the first one's squared misses."""
        size, was_clear = self._size, any(one.clear for one in self._oscillators)
        y, at = self._sender.send(lambda at: self._undoing(ticks, at))
        start = self._extent(at, len(ticks))[0]
        y = y[:, start : start + len(ticks) * size].reshape(len(y), -1, size).swapaxes(0, 1)
        misses, heard = [], False
        for user, oscillator in enumerate(self._oscillators):
            slots = np.add(rounds, user)
            times = at + start + size * (slots + 0.5)
            channels = (
                self._demodulate(np.ascontiguousarray(y[slots])) * self._preamble.ranging.conj()
            )
            found = list(map(oscillator.hear, times, channels, oscillator.at(times)))
            misses += [found[0][0] ** 2 - found[0][1]] if found[0] else []
            heard |= found[-1] is not None
            if not any(found) and (heard or not was_clear):  # a new channel, or a silent user
                oscillator.moved(np.ones(self._antennas, bool))
        if was_clear and not heard:
            self._health.locked = False
            self._health.note("lost lock", "no user's training symbol was where it was due")
        self._trained = at + start + len(ticks) * size
        return y.astype(self._dtype), at + start, misses

    def _extent(self, at: int, ticks: int) -> tuple[int, int]:
        """The sample of a burst at which its ticks are heard, and its length in ticks."""
        late = np.array([one.at(np.array(at))[0] for one in self._oscillators])
        if abs(late).max() > MOST_SKEW:
            raise InputError(
                f"a user's clock is {abs(late).max():,.0f} samples from the array's; set the "
                "devices' times again"
            )
        start = math.ceil(max(late.max(), 0)) + self._size
        length = ticks + math.ceil((start - min(late.min(), 0)) / self._size) + 1
        limits.check_elements(users=len(late), samples=length * self._size)
        return start, length

    def _undoing(self, ticks: Complex, at: int) -> Complex:
        """The burst (K, n) whose ticks all users' oscillators bring to the array as they are."""
        start, length = self._extent(at, len(ticks))
        sent = at + self._size * np.arange(length, dtype=float)
        lines = -np.stack([one.at(sent + one.at(sent)[:, 0]) for one in self._oscillators], 1)
        lines[..., 0] += start
        return np.concatenate(self._resampler.read(np.concatenate(ticks, axis=1), lines), axis=1)

    def _acquire(self) -> bool:
        """Each user's start and CFO from an opening of its own, and then its exact frequency."""
        found = [self._range(user) for user in range(len(self._power))]
        if not (heard := [one for one in found if one]):
            if self._ever_locked:
                return False
            raise InputError(
                f"no signal: no user's preamble was found within {self._max_delay:,} samples of "
                "where it was sent; check the connections and the gains, or raise radio.max_delay"
            )
        usual = np.median(heard, axis=0)
        for oscillator, one in zip(self._oscillators, found, strict=True):
            time, late, turn = one or usual
            oscillator.acquired(time, late=late, turn=turn)
        self._health.locked = self._ever_locked = True
        for span in SPANS:
            self._train(span)
            then = self._trained + self._sender.turnaround + self._longest * self._size
            if all(one.deviation(then) < SURE for one in self._oscillators if one.clear):
                break
        return self._health.locked

    def _range(self, user: int) -> tuple[float, float, float] | None:
        """The time, and that user's lateness and turn then."""
        preamble, grid, size = self._preamble, self._grid, self._size
        alone = self._power * (np.arange(len(self._power)) == user)
        opening = preamble.sent("opening", np.arange(preamble.opening_ticks), alone)
        # A user's clock may also be ahead.
        margin = self._max_delay + int(
            abs(self._oscillators[user].at(np.array(self._sender.earliest))[0])
        )
        x = np.concatenate(self._modulate(opening.astype(self._dtype)), axis=1)
        x = np.pad(x, [(0, 0), (margin, margin + self._detector.reach)])
        y, at = self._sender.send(lambda _: x)
        if not (found := self._detector.find(y, 0, 2 * margin + size)):
            return None
        first = max(found.start, 0) + BURST * size
        ticks = y[:, first : first + (preamble.opening_ticks - BURST) * size]
        symbols = self._demodulate(
            np.ascontiguousarray(ticks.reshape(len(y), -1, size).swapaxes(0, 1))
        )
        silence, ranging = np.split(symbols, [LENGTH - BURST])
        frequency = offsets_of(ranging, silence, preamble, 0).frequency[user]
        return at + found.start, found.start - margin, 2 * np.pi * frequency / grid.fft_size

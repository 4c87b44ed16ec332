"""A stream of ticks as timed bursts, which join up as if the users shared the array's clock.

Each burst has a round of training symbols, one from each user, before and after its ticks. What
those show of the receivers is taken out of that burst, and what they show of the users' oscillators
is undone in the next.
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from statistics import median, median_low

import attrs
import numpy as np
from scipy.ndimage import maximum_filter1d

from ofdmfas.dsp.delay_filter import Resampler
from ofdmfas.dsp.detection import Detector
from ofdmfas.dsp.ofdm import demodulation, modulation
from ofdmfas.errors import InputError
from ofdmfas.io.radio import BurstRadio
from ofdmfas.model.synchronization import BURST, OPENINGS
from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.radio.carrier import Carrier, Health, Received, arrival, as_samples
from ofdmfas.radio.training import Fit, Oscillator, Reference, mean_offset, wrapped
from ofdmfas.theory.leakage import USER_TAPS
from ofdmfas.validation import limits

ATTEMPTS, TRIES = 14, 8  # at a burst that is late or lost, and at one that came out badly
SPANS = (81, 243, 729, 2187)  # ticks of the first trainings, until the frequencies are good enough
SURE = 0.05  # radians: the deviation of a predicted phase that is good enough
PAUSE = 3  # turnarounds, after which the phases are measured before they are relied on
UNUSUAL = 4  # times the recent bursts' noise or squared phase error, from which one is sent again
QUIET, SHORTEST = 2, 16  # ticks: of silence at a burst's end, and to which bursts are cut at most
SPARE = 8  # ticks beyond the guard time, for settling that is too slight for a probe to show
PROBE = 160  # ticks of training in a row, that show how long the device takes to settle
TONE = 50  # times the noise in a bin of its spectrum, from which one is heard
SPURS, LOBE = 4, 6  # that are cancelled; bins to each side of a tone that count as its own
MOST_SKEW = 2**22  # samples between the users' clocks


class TimedSender:
    """Schedules each burst ahead by the time that such a one takes to build, and by a margin.

    The margin is the device's own need, and at least ``lead`` samples. It doubles while bursts are
    lost. Half of it is tried now and then, ever more seldom if that fails.

    earliest  no burst starts before this sample
    """

    def __init__(self, radio: BurstRadio, health: Health, antennas: int, lead: int) -> None:
        self._radio, self._health, self._antennas = radio, health, antennas
        self._least = self._margin = lead
        # A sample's time to build, by the burst's size. The 0 outvotes a first stall.
        self._costs: dict[int, deque[float]] = defaultdict(lambda: deque([0.0], maxlen=5))
        self._gaps: deque[int] = deque(maxlen=32)
        self._streak, self._patience = 0, 2  # bursts that went at once; so many earn a trial
        self._end: int | None = None
        self.earliest = 0

    @property
    def turnaround(self) -> float:
        """The usual samples between two bursts."""
        return median_low(self._gaps or [self._margin])

    def send(self, build: Callable[[int], Complex], size: int) -> tuple[Complex, int]:
        """Send what is built for a start: (K, about ``size``). Return what was heard, and that."""
        radio, costs, lost = self._radio, self._costs[size.bit_length()], 0
        trial = self._streak >= self._patience and self._margin > self._least
        for attempt in range(ATTEMPTS):
            margin = self._margin * 2 ** max(lost - 1, 0) // (2 if trial and not lost else 1)
            began, building = int(radio.now()), median_low(costs) * size * (5 + attempt - lost) / 4
            at = max(began + int(building) + margin, self.earliest)
            x = self._health.levelled(build(at))
            costs.append(((ready := int(radio.now())) - began) / size)
            if at - ready < 0.8 * margin:  # its phases were predicted for a time that is too near
                continue
            if (returned := radio.burst(x, at)) is not None:
                break
            lost += 1
            self._health.note("lost burst", "it came too late or lost samples, and was sent again")
        else:
            raise TimeoutError(
                f"{ATTEMPTS} bursts in a row were lost, the last with a lead of "
                f"{at - began:,} samples; lower the sample rate, or radio.burst_ticks"
            )
        y = as_samples(returned, self._antennas)
        if y.shape[1] != x.shape[1]:
            raise InputError(f"burst must return {x.shape[1]:,} samples, got {y.shape[1]:,}")
        self._patience = self._patience * (1 + trial) if margin == self._margin else 2
        self._margin, self._streak = min(margin, 2 * self._margin), 0 if lost else self._streak + 1
        self._gaps += [] if self._end is None else [at - self._end]
        self._health.heard(y, skipped=self._gaps[-1] if self._gaps else 0)
        self._end = self.earliest = at + x.shape[1]
        return y, at


@attrs.define(eq=False, slots=False, kw_only=True)
class Bursts(Carrier):
    """Carries ticks in bursts of at most ``longest``, each after a ``guard`` of so many samples.

    ``drive`` says how long to wait for antennas, where the radio cannot tell.
    """

    _lead: int
    _longest: int
    _guard: int
    _drive: Drive

    def __attrs_post_init__(self) -> None:
        preamble, antennas, dtype = self._preamble, self._antennas, self._dtype
        self._grid = grid = preamble.numerology
        self._size, self._users = grid.symbol_samples, len(self._power)
        self._sender = TimedSender(self._radio, self._health, antennas, self._lead)
        self._resampler = Resampler(grid, USER_TAPS)
        self._detector = Detector(preamble, antennas, 2 * self._max_delay + self._size)
        self._modulate = modulation(grid, dtype)
        self._demodulate = demodulation(grid, grid.active.astype(complex))
        self._rng = np.random.default_rng(0)
        self._reference = Reference(grid, self._users, antennas)
        self._oscillators: list[Oscillator] = []  # each user's, and last the one that they share
        self._received: list[Received] = []
        self._misses: deque[Real] = deque(maxlen=256)  # of each burst's two rounds
        self._noises: deque[Real] = deque(maxlen=16)  # as they came, and at the usual gain
        self._ticks = self._hits = 0  # carried; bursts in a row that interference spoilt
        self._r: Real | None = None

    def move(self, r: Real) -> Real:
        self._refresh()  # while the channel is still the one that is known
        before, self._r = self._r, r
        self._radio.move(r)
        self._reference.forget((r != before).any(1))
        if hasattr(self._radio, "arrived"):
            silence = np.zeros((self._users, 16 * self._size), self._dtype)
            return arrival(self._radio, r, lambda: self._hear(silence))
        if before is not None:
            travel = self._drive.ticks(before, r) * self._size
            self._sender.earliest = max(self._sender.earliest, int(self._radio.now()) + travel)
        return r

    def send(self, x: Complex, preambles: Mask) -> None:
        while len(x):
            self._health.tick = self._ticks
            y, start = self._carry(x)
            marks = start - self._ticks * self._size, not self._health.locked, False
            self._received.append(Received(y, *(np.full(len(y), mark) for mark in marks)))
            self._ticks, x = self._ticks + len(y), x[len(y) :]

    def take(self, tick: int, stop: int) -> Received:
        pieces, self._received = self._received, []
        return Received(*map(np.concatenate, zip(*pieces, strict=True)))

    def _carry(self, x: Complex) -> tuple[Complex, int]:
        """The first of those ticks as heard, and the device's sample at which they start."""
        users, health = self._users, self._health
        for tries_left in reversed(range(TRIES)):
            if not (health.locked or self._acquire()):
                break
            self._refresh()
            data = x[: math.ceil(len(x) / math.ceil(len(x) / self._room()))]
            y, start, fit = self._burst([0, users + len(data)], data)
            usual = np.quantile(np.mean(self._misses or [fit.misses], 1), 0.25)
            slipped = fit.misses.mean() > UNUSUAL * (max(usual, 0) + SURE**2)
            if health.locked and not self._hits:
                self._misses.append(fit.misses)
            if not health.locked or (tries_left and (self._hits or slipped)):
                continue
            health.turnaround = self._sender.turnaround
            health.phase_error = math.sqrt(max(median(m[0] for m in self._misses or [[0]]), 0))
            health.offsets = self._predicted(start)[:, 1, 1] * self._grid.fft_size / (2 * np.pi)
            return self._corrected(y, fit, len(data)), start + users * self._size
        return np.zeros((len(x), self._antennas, self._size), self._dtype), self._sender.earliest

    def _room(self) -> int:
        """The most ticks in a burst. It is cut if that makes the phases at its end much surer."""
        ticks, start = self._longest, self._sender.earliest + self._sender.turnaround
        good = SURE**2 + 3 * self._doubt(start)
        while ticks >= 2 * SHORTEST and self._doubt(start + ticks * self._size) > good:
            ticks = ticks * 2 // 3
        return ticks

    def _doubt(self, time: float) -> float:
        """The variance of the phase that is predicted for a user which is heard well."""
        clear = itertools.compress(self._oscillators, self._reference.clear)
        return median([one.variance(time) for one in clear] or [0])

    def _refresh(self) -> None:
        pause = int(self._radio.now()) - self._sender.earliest
        if self._health.locked and pause > PAUSE * self._sender.turnaround + self._max_delay:
            self._train(SPANS[0])

    def _train(self, span: int) -> Fit:
        """Rounds ever further apart, so that each tells the whole turns until the next."""
        later = (self._users * 3**n for n in itertools.count(1))
        return self._burst([0, self._users, *itertools.takewhile(span.__ge__, later)])[2]

    def _burst(
        self, rounds: Sequence[int], data: Complex | None = None
    ) -> tuple[Complex, int, Fit]:
        """Send and learn from rounds at these ticks, with data after the first.

        Returns what was heard (M, n), its start and its fit.
        """
        reference, health = self._reference, self._health
        y, start, h, noise = self._sound(rounds, data)
        fit = reference.fit(h, noise.mean(0))
        levels = np.median(noise[:, self._grid.active], 1) / [np.ones_like(fit.gains), fit.gains**2]
        self._noises.append(levels.mean(1))
        loud = (self._noises[-1] > UNUSUAL * np.quantile(self._noises, 0.25, 0)).all()
        missed = reference.missed(fit)
        # A burst that has slid looks like one that was hit, except that it stays so.
        if missed.all() and (self._hits >= TRIES // 2 or not loud):
            health.locked, self._hits = False, 0
            health.note("lost lock", "the users' training symbols were not where they were due")
        elif loud or missed.any():
            self._hits += 1
        else:
            for _ in range(self._hits):
                health.note("interference", "another transmitter hit a burst, which was sent again")
            self._hits = 0
            reference.learn(h, fit)
            self._follow(start + self._size * (np.add.outer(rounds, range(self._users)) + 0.5), fit)
        return y, start, fit

    def _sound(
        self, rounds: Sequence[int], data: Complex | None = None, spare: int = SPARE
    ) -> tuple[Complex, int, Complex, Real]:
        """What was heard (M, n), its start, the channels (R, K, M, N), and the noise (M, N).

        The guard time and ``spare`` ticks hold rounds too, so that the amplifiers settle as well.
        """
        users, size = self._users, self._size
        guard = users * math.ceil((self._guard / size + spare) / users)
        length = guard + rounds[-1] + users + QUIET
        limits.check_elements(users=users, samples=length * size)
        ticks = np.zeros((length, users, size), self._dtype)
        slots = np.add.outer([*range(-guard, 0, users), *rounds], range(users))
        # New values for each symbol, so that a spur is not taken for a channel.
        values = np.exp(2j * np.pi * self._rng.random((*slots.shape, self._grid.subcarriers)))
        sent = values * np.sqrt(self._power)[:, None] * self._grid.active
        ticks[guard + slots, np.arange(users)] = self._modulate(sent.astype(self._dtype))
        if data is not None:
            ticks[guard + users :][: len(data)] = data
        y, at = self._sender.send(lambda at: self._undoing(ticks, at), length * size)
        start = self._extent(at, length)[0] + guard * size
        if data is not None:
            self._health.meter(y[:, start + users * size :][:, : len(data) * size])
        y = self._without_spurs(y)[:, start : start + (length - guard) * size]
        heard = y.reshape(len(y), -1, size).swapaxes(0, 1)
        symbols = self._demodulate(heard[np.r_[slots[-len(rounds) :].ravel(), -QUIET:0]].copy())
        h = symbols[:-QUIET].reshape(len(rounds), users, len(y), -1)
        noise = (abs(symbols[-QUIET:]) ** 2).mean(0)
        return y, at + start, h / values[-len(rounds) :, :, None], noise

    def _without_spurs(self, y: Complex) -> Complex:
        """Cancel the tones that acquisition found, by a fit in which quiet ticks count most."""
        for frequency, power in self._spurs:
            wave = np.exp(2j * np.pi * frequency * np.arange(y.shape[1]))
            loudness = (abs(y) ** 2).sum(0).reshape(-1, self._size).mean(1).repeat(self._size)
            size = np.average(y * wave.conj(), 1, 1 / (loudness + power))
            if 0.1 < (abs(size) ** 2).sum() / power < 10:  # or it has gone
                y = y - np.outer(size, wave)
        return y

    def _predicted(self, times: Real | float) -> Real:
        """(..., K, 2, 2): each user's offset at the array, and its slope."""
        *own, shared = (one.at(times) for one in self._oscillators)
        return np.stack(own, -3) + shared[..., None, :, :]

    def _follow(self, times: Real, fit: Fit) -> None:
        """Tell the oscillators of each round at its times (R, K).

        What all users share may be the receivers' doing, which take any phase at a burst's start.
        """
        *own, shared = self._oscillators
        users = np.arange(self._users)
        actual = self._predicted(times)[..., 0][:, users, users] + fit.users
        for user in np.flatnonzero(~fit.heard.any(0)):  # its channel now holds what was missed
            own[user].hear(times[-1, user], np.zeros(2), np.full(2, SURE**2 / 10), anew=True)
        for index in np.flatnonzero(fit.heard.any(1)):
            time, variances, heard = times[index], fit.variances[index], fit.heard[index]
            misses = actual[index] - self._predicted(time)[users, users, :, 0]
            common, variance = mean_offset(misses, variances), 1 / (1 / variances).sum(0)
            for user in np.flatnonzero(heard):
                own[user].hear(time[user], wrapped(misses[user] - common), variances[user])
            shared.hear(time.mean(), common, variance, anew=not fit.heard[:index].any())

    def _corrected(self, y: Complex, fit: Fit, count: int) -> Complex:
        """The ticks (count, M, S) between two rounds, without the offsets that all users share."""
        (first, last), users = fit.common, self._users
        along = (np.arange(count) + (users + 1) / 2) / (count + users)
        common = first + np.outer(along, wrapped(last - first))
        lines = np.zeros((count, self._antennas, 4))
        lines[..., ::2] = -(common[:, None] + fit.antennas + [users * self._size, 0])
        return (self._resampler.read(y, lines) / fit.gains[:, None]).astype(self._dtype)

    def _extent(self, at: int, ticks: int) -> tuple[int, int]:
        """The sample of a burst at which its ticks are heard, and its length in ticks."""
        late = self._predicted(at)[:, 0, 0]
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
        ahead = self._predicted(at + self._size * np.arange(length, dtype=float))
        ahead[..., 0] += ahead[..., 1] * ahead[..., :1, 0]  # to when each tick arrives
        lines = [start, 0, 0, 0] - ahead.reshape(length, -1, 4)
        return np.concatenate(self._resampler.read(np.concatenate(ticks, axis=1), lines), axis=1)

    def _hear(self, x: Complex) -> tuple[Complex, int]:
        return self._sender.send(lambda _: x, x.shape[1])

    def _acquire(self) -> bool:
        """Range the users, and train until their frequencies are exact; anew if one is lost."""
        first, health = not self._oscillators, self._health
        for _ in range(OPENINGS):
            found = [self._range(user) or self._range(user) for user in range(self._users)]
            if not any(found):
                if not first:
                    return False
                raise InputError(
                    f"no signal: no user's preamble was found within {self._max_delay:,} samples "
                    "of its place; check the connections and the gains, or raise radio.max_delay"
                )
            usual = np.median(list(filter(None, found)), axis=0)
            self._start_from([one or usual for one in found])
            self._reference.forget(np.full(self._antennas, first))
            self._train(0)
            for span in SPANS:
                heard = self._train(span).heard[-1]
                then = self._sender.earliest + self._sender.turnaround + self._longest * self._size
                if 0 < self._doubt(then) < SURE**2 / 3:
                    break
            if health.locked and all(itertools.compress(heard, found)):
                break
        for user, late in enumerate(self._reference.centre() if first else ()):
            self._oscillators[user].line[0, 0] += late  # it has drifted since it was ranged
        return health.locked

    def _start_from(self, lines: Sequence[Iterable[float]]) -> None:
        """Take each user's time, lateness and turn, and wait for the device to settle."""
        grid, users, health = self._grid, self._users, self._health
        self._oscillators = [Oscillator(grid, users, *line) for line in (*lines, ())]
        self._reference.clear[:], self._reference.expected, health.locked = False, False, True
        while self._guard < 4 * PROBE * self._size:
            # Chance does not repeat itself, and interference would hide what does.
            noise, unsettled = np.transpose([self._probe() for _ in range(3)])
            if not (more := int(unsettled[noise <= UNUSUAL * noise.min()].min())):
                break
            self._guard += 2 * more
            health.settle = self._guard / grid.sample_rate

    def _probe(self) -> tuple[float, int]:
        """A burst's noise, and the samples at its start whose rounds are unlike the later ones."""
        count = max(PROBE // self._users, 12)
        *_, h, noise = self._sound(range(0, count * self._users, self._users), spare=0)
        h *= self._reference.trust(noise.mean(0))
        # The middle third sets each user's line, which chance leaves as far at either end.
        gains = np.einsum("rkmn,kmn->rk", h, h[count // 3].conj())
        inner = np.s_[count // 3 + 1 : 2 * count // 3 + 1]
        turn = np.angle((gains[inner][1:] * gains[inner][:-1].conj()).sum(0))
        gains *= np.exp(-1j * np.outer(np.arange(count), turn))
        errors = (abs(gains - gains[inner].mean(0)) ** 2).sum(1)
        least = max(UNUSUAL * errors[inner.stop :].max(), (abs(gains[-1]) ** 2).sum() * SURE**2)
        return float(noise.mean()), int(np.argmin(errors > least)) * self._users * self._size

    def _range(self, user: int) -> tuple[float, float, float] | None:
        """The time, and that user's lateness and turn then, from a preamble of its own."""
        size, alone = self._size, self._power * (np.arange(self._users) == user)
        # A user's clock may also be ahead.
        late = self._predicted(self._sender.earliest)[user, 0, 0] if self._oscillators else 0
        margin = self._max_delay + self._guard + int(abs(late))
        if (turn := self._turn(alone, margin + 32 * size)) is None:
            return None
        preamble = self._preamble.sent("preamble", np.arange(BURST), alone)
        x = np.concatenate(self._modulate(preamble.astype(self._dtype)), axis=1)
        x *= np.exp(-1j * turn * np.arange(x.shape[1]))
        y, at = self._hear(np.pad(x, [(0, 0), (margin, margin + self._detector.reach)]))
        found = self._detector.find(y, 0, 2 * margin + size)
        return found and (at + found.start, found.start - margin, turn)

    def _turn(self, power: Real, samples: int) -> float | None:
        """A user's CFO in radians a sample, however large, from two tones if both are heard.

        What both their spectra hold are the spurs.
        """
        grid, spectra, found = self._grid, [], []
        tones = np.array([1, -2]) / (12 * grid.oversampling)  # in cycles a sample
        level = np.sqrt(power * grid.active.sum() / grid.fft_size)[:, None]
        for tone in tones:
            x = (level * np.exp(2j * np.pi * tone * np.arange(samples))).astype(self._dtype)
            spectra.append((abs(np.fft.fft(self._hear(x)[0] * np.hanning(samples))) ** 2).sum(0))
        both = np.minimum(*spectra)
        peaks = both * (both == maximum_filter1d(both, 2 * LOBE, mode="wrap"))
        strongest = np.argsort(-peaks)[:SPURS]
        self._spurs = [_line(both, n) for n in strongest if peaks[n] > TONE * np.median(both)]
        for own, other in (spectra, spectra[::-1]):
            if (rise := own / (other + np.median(own) + 1e-300)).max() < TONE:
                return None
            found.append(_line(own, int(rise.argmax()))[0])
        if np.ptp(found + tones) < 0.1 / grid.fft_size:
            raise InputError(
                "the spectrum comes back mirrored, so the radio swaps I and Q; swap them back, "
                "or conjugate the samples"
            )
        return float(2 * np.pi * (found - tones).mean())


def _line(spectrum: Real, peak: int) -> tuple[float, float]:
    """The frequency, in cycles a sample, and the power of a tone in a spectrum by Hann's window."""
    size, near = len(spectrum), peak + np.arange(-LOBE, LOBE + 1)
    lobe = spectrum.take(near, mode="wrap")
    return (np.average(near, weights=lobe) / size + 0.5) % 1 - 0.5, lobe.sum() / size**2 / (3 / 8)

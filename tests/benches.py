"""Radios as unkind as hardware: a bench of bursts, and far sides that stream."""

import runpy
import time

import attrs
import numpy as np
import oracles
from scipy import fft
from scipy.ndimage import map_coordinates

from ofdmfas import flows

EXAMPLE = runpy.run_path(str(oracles.ROOT / "examples" / "virtual_bench.py"))
Air, VirtualBench = EXAMPLE["Air"], EXAMPLE["VirtualBench"]


RATE, CARRIER = 2e6, 2.45e9
BENCH = {
    "ofdm": {"bandwidth_hz": RATE / 2, "carrier_hz": CARRIER, "guard": 5, "nulls": [0]},
    "control.scheme": "fpa",
    "run.baseline": False,
}
FAULTS = {
    "wander": {"ppm": 2, "wander": 5, "spells": True},
    "box phases": {"box_phases": True},
    "gain": {"gain_db": 3},
    "start": {"jitter": 0.5},
    "spur": {"spur_db": -4},
    "settling": {"settle": 500e-6},
}


@attrs.define(eq=False)
class Bench:
    """Bursts at 2 MS/s through 12-bit converters, two antennas a box. Times are in seconds.

    Its clock runs while the host computes: by ``think`` from each call to the next, and 20 times
    that in ``spells``. With ``host``, such as ``time.process_time``, it goes by that clock instead.
    """

    seed: int = 0
    users: int = 5
    antennas: int = 4
    snr_db: float = 10
    think: float = 3e-3
    host: object = None
    spells: bool = False  # from 0.8 to 2.3 s of every 4
    least_lead: float = 5e-4
    ppm: float = 0  # the most that a crystal is off
    wander: float = 0  # Hz a root second
    box_phases: bool = False
    user_phases: bool = False
    gain_db: float = 0
    jitter: float = 0  # samples
    spur_db: float = -np.inf  # against all the noise
    settle: float = 0  # until 5% of a step in gain and phase is left
    full_scale: float = 1
    wifi: float = 0  # the share of bursts that it hits
    wifi_span: float = 1  # of a burst
    image_db: float = -np.inf
    swapped: bool = False
    # Its state
    clock: float = 0.0
    log: list = attrs.Factory(list)  # of each burst: the time, the lead and the length
    late: int = 0
    _rng: object = None
    _fixed: dict = None
    _mark: float = 0.0
    _walk: tuple = None

    def __attrs_post_init__(self):
        self._rng = rng = np.random.default_rng(self.seed)
        self._fixed = {
            "paths": flows.problem({"seed": self.seed, "channel.users": self.users}).paths,
            "error": 1e-6 * self.ppm * rng.uniform(-1, 1, self.users),
            "spur": rng.uniform(-0.2, 0.2),
            "spurs": np.exp(2j * np.pi * rng.random((self.antennas, 1))),
        }
        self._walk, self._mark = (0.0, *np.zeros((2, self.users))), self.host and self.host()

    def move(self, r):
        paths = self._fixed["paths"]
        self._fixed["gains"] = paths.gain * np.exp(-2j * np.pi * np.inner(r, paths.direction))

    def now(self):
        spent = self.think
        if self.host:
            spent, self._mark = self.host() - self._mark, self.host()
        self.clock += spent * (20 if self.spells and 0.8 < self.clock % 4 < 2.3 else 1)
        return int(self.clock * RATE)

    def burst(self, x, at):
        self.log.append((self.clock, at / RATE - self.clock, x.shape[1] / RATE))
        if at / RATE < self.clock + self.least_lead:
            self.late += 1
            return None
        y = self.heard(x, at)
        self.clock, self._mark = (at + x.shape[1]) / RATE, self.host and self.host()
        return y

    def heard(self, x, at):
        rng, fixed, count = self._rng, self._fixed, x.shape[1]
        t = np.arange(count) / RATE
        stretch = np.outer(fixed["error"], np.arange(count) - count / 2)
        if abs(stretch).max() > 0.05:
            places = (np.arange(count) + stretch)[:, None]
            x = np.array([map_coordinates(*pair, order=5) for pair in zip(x, places, strict=True)])
        x = x * np.exp(1j * self._phases(at / RATE + t))
        x *= np.exp(2j * np.pi * rng.random((len(x), 1)) * self.user_phases)
        if self.settle:
            x *= 1 - (0.8 + 0.6j) * np.exp(-3 * t / self.settle)
        size = fft.next_fast_len(count + 400)
        f = fft.fftfreq(size)
        late = 40 + self.jitter * rng.uniform(-1, 1) - fixed["error"] * (at + count / 2)
        coarse = np.linspace(-0.5, 0.5, 2049)
        h = np.einsum(
            "mkl,kln->mkn",
            fixed["gains"],
            np.exp(-4j * np.pi * fixed["paths"].delay[..., None] * coarse),
        )[..., np.rint(2048 * f + 1024).astype(int)]
        sent = fft.fft(x, size) * np.exp(-2j * np.pi * np.outer(late, f))
        y = fft.ifft(np.einsum("mkn,kn->mn", h, sent))[:, :count]
        noise = np.sqrt(10 ** (-1.5 - self.snr_db / 10) * 128 / 53)
        y += noise * oracles.gaussian(rng, *y.shape)
        if rng.random() < self.wifi:
            hit = np.roll(t < self.wifi_span * count / RATE, rng.integers(count))
            y += 10 * noise * oracles.gaussian(rng, len(y), 1) * oracles.gaussian(rng, count) * hit
        boxes = np.exp(2j * np.pi * rng.random(len(y)) * self.box_phases)
        y *= boxes[np.arange(len(y)) // 2, None] * 10 ** (self.gain_db * rng.uniform(-1, 1) / 20)
        tone = np.exp(2j * np.pi * fixed["spur"] * (at + np.arange(count)))
        y += noise * 10 ** (self.spur_db / 20) * fixed["spurs"] * tone
        y = 0.2 * (y + 10 ** (self.image_db / 20) * y.conj()) / self.full_scale
        parts = [np.rint(2048 * part).clip(-2048, 2047) / 2048 for part in (y.real, y.imag)]
        return parts[self.swapped] + 1j * parts[not self.swapped]

    def _phases(self, times):
        """Of each user's carrier, whose frequency walks in steps of a millisecond."""
        (last, phase, hertz), rng = self._walk, self._rng
        knots = np.linspace(last, times[-1], int((times[-1] - last) / 1e-3) + 2)
        step = knots[1] - knots[0]
        walk = hertz + self.wander * step**0.5 * rng.normal(size=(len(knots), len(phase))).cumsum(0)
        phases = phase + 2 * np.pi * step * (walk.cumsum(0) - walk[0])
        self._walk = times[-1], phases[-1], walk[-1]
        steady = 2 * np.pi * CARRIER * np.outer(self._fixed["error"], times)
        return steady + [np.interp(times, knots, one) for one in phases.T]


def shared_clock(**more):
    return Air(ppm=0, **more)


@attrs.define(eq=False, slots=False)
class FarSide:
    """In lockstep. ``gaps`` has the samples that it inserts, or drops, by tick."""

    air: Air = attrs.Factory(shared_clock)
    gaps: dict = attrs.Factory(dict)
    backlog: int = 0
    lazy: bool = False  # hands samples over only when it is waited for
    handful: int = 2000  # and then so many
    speed: float = np.inf  # in wavelengths a tick
    silent: tuple = (np.inf, slice(0))  # from which tick, and which users

    def __attrs_post_init__(self):
        self.x, self.first = np.zeros((self.air.paths.users, 0), complex), 0
        self.done, self.trips, self.ready, self.inserted = -self.backlog - 300, [], [], 0

    @property
    def end(self):
        return self.first + self.x.shape[1]

    def move(self, r):
        self.trips.append((self.end, self.positions(self.end) if self.trips else r, r))

    def positions(self, at):
        began, start, goal = [self.trips[0], *(trip for trip in self.trips if trip[0] <= at)][-1]
        ticks = np.linalg.norm(goal - start, axis=1).max() / self.speed
        return goal + max(1 - (at - began) / 160 / ticks, 0) * (start - goal) if ticks else goal

    def exchange(self, x, tick):
        for now, samples in enumerate(x.copy(), start=tick):
            samples[self.silent[1]] *= now < self.silent[0]
            self.ready.append(samples)
            if gap := self.gaps.get(now):
                self._append()
                self.x = np.pad(self.x, [(0, 0), (0, max(gap, 0))])[:, : None if gap > 0 else gap]
        self._append()
        if self.lazy and len(x):
            return np.zeros((4, 0))
        last = int((self.end - 20) / self.air.clocks([1]).max())
        return self.hear(min(last, self.done + self.handful) if self.lazy else last)

    def _append(self):
        self.x, self.ready = np.hstack([self.x, *self.ready]), []

    def hear(self, last):
        pieces = [np.zeros((len(self.trips[0][1]), 0))]
        while self.done < last:
            r = self.positions(self.done)
            moving = not np.array_equal(r, self.positions(self.done + 1))
            stops = [last, self.done + (160 if moving else 2**15)]
            stop = min(stops + [trip[0] for trip in self.trips if trip[0] > self.done])
            low, high = self.air.clocks([self.done, stop]).T - self.first
            low, high = max(int(low.min()) - 200, 0), max(int(high.max()) + 100, 0)
            near = np.pad(self.x[:, low:high], [(0, 0), (0, 8)])
            pieces.append(self.air.heard(near, self.first + low, self.done, stop - self.done, r))
            self.done, self.first, self.x = stop, self.first + low, self.x[:, low:]
        return 0.01 * np.hstack(pieces)


@attrs.define(eq=False, slots=False)
class PacedFarSide(FarSide):
    """On its own clock. Where we starve it, it inserts silence.

    That clock runs only while we wait for it, so that the machine's load decides nothing.
    """

    now: int = 0

    def exchange(self, x, tick):
        began = time.process_time()
        self.now += 0 if len(x) else 1000
        y = self.hear_until(self.now - 300, x)
        time.sleep(0 if len(x) else 0.01 + 2 * (time.process_time() - began))  # mostly idle
        return y

    def hear_until(self, last, x):
        if (starved := last + 50 - self.end) > 0:
            self.x, self.inserted = np.pad(self.x, [(0, 0), (0, starved)]), self.inserted + starved
        self.x = np.hstack([self.x, *x])
        return self.hear(last)

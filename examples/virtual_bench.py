"""A radio that does not wait: a virtual clock, free crystals, converters that clip, and motors.

    python examples/virtual_bench.py
    ofdmfas run --radio examples/virtual_bench.py:VirtualBench --out bench

Replace the four methods of ``VirtualBench`` by calls to your devices.
"""

import attrs
import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import oaconvolve

from ofdmfas import flows

NOISE = 10 ** (-15 / 20) / 5**0.5  # its amplitude, for an SNR of 10 dB at -15 dBFS


@attrs.define(eq=False)
class Air:
    """The users' DACs and crystals, the multipath, and the noise, in the array's samples."""

    paths: object = attrs.Factory(lambda: flows.problem().paths)
    ppm: object = (20, -20, 7, -12, 0)
    carrier: float = 2.4e9 / 40e6  # in cycles a sample
    linewidth: float = 0.0  # the variance that each carrier's phase gains with a sample
    noise: float = NOISE
    rng: object = attrs.Factory(lambda: np.random.default_rng(0))
    walked: tuple = (0, 0.0)

    def clocks(self, times):
        """What each user's clock shows at those times, (K, n)."""
        return np.outer(1 + 1e-6 * np.resize(self.ppm, self.paths.users), times)

    def heard(self, x, at, first, count, r):
        """The samples from ``first`` on, of x (K, n) that the users send from their time ``at``."""
        lags = np.arange(2 * int(self.paths.delay.max()) + 19) - 8 - 2 * self.paths.delay[..., None]
        impulses = np.sinc(lags) * np.cos(np.pi * np.clip(lags / 16, -0.5, 0.5)) ** 4
        gains = self.paths.gain * np.exp(-2j * np.pi * np.inner(r, self.paths.direction))
        times = np.arange(first + 1 - lags.shape[2], first + count)
        clocks, x = self.clocks(times), x.real.clip(-1, 1) + 1j * x.imag.clip(-1, 1)
        sent = np.array(
            [map_coordinates(a, [t - at], order=5) for a, t in zip(x, clocks, strict=True)]
        )
        sent = sent * np.exp(2j * np.pi * self.carrier * (clocks - times) + 1j * self._walk(times))
        y = oaconvolve(np.einsum("mkl,klt->mkt", gains, impulses), sent[None], "valid", 2).sum(1)
        return y + self.noise * self.rng.normal(0, 0.5**0.5, (*y.shape, 2)) @ [1, 1j]

    def _walk(self, times):
        if not self.linewidth:
            return 0.0
        spans = np.diff(times, prepend=min(self.walked[0], times[0]))
        steps = self.rng.normal(0, np.sqrt(self.linewidth * spans), (self.paths.users, len(times)))
        phases = self.walked[1] + steps.cumsum(1)
        self.walked = times[-1], phases[:, -1:]
        return phases


@attrs.define(eq=False)
class VirtualBench:
    """Times are in samples. Nothing is timed by the wall, so a run repeats."""

    air: Air = attrs.Factory(Air)
    clock: int = 10**6
    delay: int = 777
    turnaround: int = 20_000  # from the end of a burst until the host has it
    think: int = 5000  # that the host takes from one look at the clock to the next
    least_lead: int = 6000
    loss: float = 0.02  # of the bursts
    speed: float = 1e-5  # of the motors, in wavelengths a sample
    trip: tuple | None = None  # when it began, where from and where to

    def now(self):
        self.clock += self.think
        return self.clock

    def burst(self, x, at):
        if at < self.clock + self.least_lead:
            return None
        self.clock = at + x.shape[1] + self.turnaround
        y = self.air.heard(x, at, at - self.delay, x.shape[1], self.positions(at))
        return None if self.air.rng.random() < self.loss else 0.03 * y

    def move(self, r):
        self.trip = self.clock, self.positions(self.clock) if self.trip else r, r

    def arrived(self):
        here = self.positions(self.clock)
        return here if np.array_equal(here, self.trip[2]) else None

    def positions(self, time):
        began, start, goal = self.trip
        left = 1 - self.speed * (time - began) / (np.linalg.norm(goal - start, axis=1).max() or 1)
        return goal + max(left, 0) * (start - goal)


if __name__ == "__main__":
    keys = {"control.effort": 0.2, "run.baseline": False}
    print(flows.run(keys, radio=VirtualBench()))
    print(f"\nThe same paths, simulated: an MSE of {flows.run(keys).mse:.5g}")

"""The schedule of a noncoherent link: slow power control, and a layout chosen by measurement."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.control.commands import State, Steps
from ofdmfas.control.planner import Forecast, Setting
from ofdmfas.control.schedule import Schedule, Stay
from ofdmfas.control.sounding import choose_by_measurement
from ofdmfas.estimate.estimates import PowerEstimate
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.energy import energy_errors, energy_moments, vote_error
from ofdmfas.theory.prediction import Errors

LAYOUTS, BATCHES = 48, 6  # the first batch is random, and each other varies the best so far
SILENCE, ROUNDS = 3, 2  # ticks for the noise, and rounds of pilots, where the antennas stay
SHORTEST_GAP, LONGEST_GAP = 32, 512  # data ticks between those
STEADY = 0.05  # the change in the users' powers up to which the gap grows


class PowerControl(NamedTuple):
    """Each user's ``share`` (K,) of its full power, and the energy at which that arrives.

    ``fading`` and ``noise`` (n,) are the MSE's parts, as ``vote_error`` has them.
    """

    share: Real
    level: float
    fading: Real
    noise: Real

    @property
    def mse(self) -> float:
        return float((self.fading + self.noise).mean())


def power_control(found: PowerEstimate) -> PowerControl:
    """All arrive as strong as one of the weaker users: the one that gives the least MSE."""

    def at(level: float) -> PowerControl:
        share = np.minimum(level / found.energy, 1)
        h = found.h * np.sqrt(share / level)
        return PowerControl(share, level, *vote_error(h, found.noise / level))

    # Not to one that drowns, nor far over the weakest that does not, whose values would shrink.
    heard = np.sort(found.energy[found.energy >= min(found.noise, found.energy.max())])
    return min(map(at, heard[heard < 1.1 * heard[0]][:4]), key=lambda one: one.mse)


@attrs.frozen(eq=False, slots=False)
class EnergyForecast(Forecast):
    """The forecast for a power ``control``, by the powers that pilots ``found``."""

    control: PowerControl
    found: PowerEstimate

    @property
    def link_error(self) -> LinkError:
        """Repeats lie on other subcarriers, so the fading counts as noise."""
        control = self.control
        return LinkError(control.fading + control.noise, 0 * control.noise, 0 * control.noise)

    @property
    def snr(self) -> Real:
        return np.asarray((abs(self.found.h) ** 2 / self.found.noise - 1).sum(1)).clip(0)

    def errors(self, c: Complex) -> Errors:
        found, level = self.found, self.control.level
        h = found.h * np.sqrt(found.energy / level / (abs(found.h) ** 2).sum(1).mean(0))
        noise = np.full((len(h), 1, 1), found.noise / level, complex) * np.eye(h.shape[1])
        power = abs(c) ** 2 * self.control.share[:, None]
        return energy_errors(c, *energy_moments(h, noise, power))


class PowerControlSchedule(Schedule):
    """Measure the users' powers, and have all arrive alike. ``found`` are the latest."""

    estimate: Any  # all PowerEstimates so far
    found: PowerEstimate
    _energy: Real | None = None  # of the users, as found before
    _gap, _ranged, coherent = SHORTEST_GAP, 0, False

    def acquire(self) -> Stay:
        r = self.setting.r if hasattr(self, "setting") else self.planner.fixed_layout
        if self.sync:
            yield from self.sync.acquire([r])
        self.commands.move(r, "idle")
        self._ranged = self.commands.free
        return State.SOUNDING

    def sound(self) -> Stay:
        yield from ()
        choosing = self.planner.movable and not hasattr(self, "setting")
        return State.COMPARING if choosing else State.SETTLING

    def compare(self) -> Stay:
        planner, size = self.planner, math.ceil((self.policy.layouts or LAYOUTS) / BATCHES)
        drawn = (planner.aperture.sample(planner.antennas, planner.rng) for _ in range(size - 1))
        r = yield from choose_by_measurement(
            self._measure,
            lambda: ((power_control(one).mse, one) for one in self.estimate),
            [planner.fixed_layout, *drawn],
            (BATCHES - 1) * size,
            size,
            planner,
        )
        self.commands.move(r, "idle")
        return State.SETTLING

    def settle(self) -> Stay:
        assert self.commands.r is not None
        yield from self._measure([self.commands.r], ROUNDS)
        planner, self.found = self.planner, self.estimate[-1]
        control = power_control(self.found)
        size = int(planner.numerology.active.sum())
        b = np.outer(np.sqrt(control.share * planner.power), np.ones(size, complex))
        w = np.full((size, planner.antennas), planner.noise / math.sqrt(control.level), complex)
        self.setting = Setting(self.commands.r, b, w, control.mse)
        self.commands.send_data(EnergyForecast(planner.design(self.setting), control, self.found))
        return self.steady_state

    def track(self) -> Stay:
        """Free crystals are ranged again now and then, or they would outrun the prefix."""
        yield from ()
        commands, before, self._energy = self.commands, self._energy, self.found.energy
        steady = before is not None and np.median(abs(np.log(self._energy / before))) < STEADY
        self._gap = min(2 * self._gap, LONGEST_GAP) if steady else SHORTEST_GAP
        least = 4 * (SILENCE + ROUNDS * self.planner.users)
        commands.wait_until(commands.free + max(self._gap, least))
        if self.sync and commands.free - self._ranged >= LONGEST_GAP:
            self.sync.trusted = self.sync.commanded
            return State.ACQUIRING
        return State.SETTLING

    def _measure(self, layouts: Sequence[Real], rounds: int = 1) -> Steps:
        commands, ticks = self.commands, rounds * self.planner.users
        if self.sync:
            self.sync.announce()
        first = commands.spend(SILENCE, mode="listen").start
        for layout in layouts:
            commands.move(layout, "pilot")
            commands.spend(ticks, sounding=ticks)
        yield range(first, commands.push(mode="data" if hasattr(self, "setting") else "idle"))

"""The schedule among interferers, which are known only where silent symbols were heard."""

import numpy as np

from ofdmfas.control.commands import Steps
from ofdmfas.control.estimated_csi import SETTLING_RESTARTS, EstimatedCSISchedule
from ofdmfas.control.guard import layout_mses
from ofdmfas.control.planner import Setting
from ofdmfas.control.sounding import sounding_layouts, with_one_moved
from ofdmfas.estimate.estimates import measured
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.numerics.arrays import Real

MOST_LAYOUTS = 48
SEARCHES = 4  # on the users' channel, whose layouts are then measured
SETTLING, TRACKING = 8, 1  # silent symbols an antenna: at the final layout, and before each probe


class ListeningSchedule(EstimatedCSISchedule):
    """Takes the best layout that it has measured, with pilots and with silence.

    It tries irregular ones, then the scheme's for the users alone, then moves single antennas.
    """

    def open(self, *, unlocked: bool = False) -> Steps:
        planner, commands = self.planner, self.commands
        r = planner.aperture.project(fixed_layout(planner.region, planner.antennas))
        if commands.r is None or unlocked:
            yield from self._acquire([r])
        self._sweeper.silence = planner.antennas + 2
        if planner.movable:
            yield from self._survey(r)
            r = self._best()
        commands.move(r, "listen")
        commands.free += SETTLING * planner.antennas
        self.movable, self._gap, self._sweeper.silence = False, self._shortest_gap, 0
        yield from self._sweeper.sound([r] * 4, moving=False)
        self.planner = planner = self.planner.in_noise(self.estimate.noise)
        b, w = (
            np.zeros((size, planner.numerology.active.sum()), complex)
            for size in (planner.users, len(r))
        )
        blank = Setting(commands.r if commands.r is not None else r, b, w.T, 0.0)
        self.setting = planner.refit(blank, self.estimate, commands.free, SETTLING_RESTARTS)
        self.refresh(anew=True)
        self._sweep, self._openings = range(commands.free), 0

    def _survey(self, fixed: Real) -> Steps:
        planner, sweeper, commands = self.planner, self._sweeper, self.commands
        visit = self._round + sweeper.silence + commands.drive.ticks_for(2.0)
        count = self.policy.layouts or int(np.clip(sweeper.budget / visit, 4, MOST_LAYOUTS))
        first = sounding_layouts(planner.aperture, planner.antennas, count // 2, planner.rng)
        yield from sweeper.sound([fixed, *first], moving=True)
        searches = min(SEARCHES, left := count - len(first) - 1)
        effort = self.policy.effort / SEARCHES
        found = (planner.search(self.estimate, commands.free, effort).r for _ in range(searches))
        yield from sweeper.visit(list(found))
        # One at a time if decisions land at once, and else as many as would fill the wait.
        batch = max(round(2 * commands.latency / visit), 1)
        for trial in range(0, left - searches, batch):
            best = self._best()
            moved = range(trial, trial + batch)
            yield from sweeper.visit(
                [with_one_moved(best, m, planner.aperture, planner.rng) for m in moved]
            )

    def _best(self) -> Real:
        layouts = measured(self.estimate)
        mses = layout_mses(layouts, self.planner.power, self.planner.weights)
        return layouts[int(mses.argmin())].positions

    def _probe(self) -> Steps:
        self.commands.push(mode="listen")
        self.commands.free += TRACKING * self.planner.antennas
        yield from super()._probe()

"""The schedule under estimated CSI."""

import functools
import itertools
import math

import attrs
import numpy as np

from ofdmfas.control.commands import Event, State, Steps
from ofdmfas.control.guard import beaten_by, change, innovation, rate_layouts, snr_of
from ofdmfas.control.planner import Planner
from ofdmfas.control.schedule import LONGEST_GAP, RESTARTS, STALE, Schedule, Stay
from ofdmfas.control.sounding import Sounding, Sweeper, Synchronization, choose_by_measurement
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement, unsettled, users
from ofdmfas.model.aperture import Sites
from ofdmfas.model.travel import distance
from ofdmfas.numerics.arrays import Real

SETTLING_ROUNDS = 3  # on a dense channel, where the field tells too little of a new layout
ROUNDS_IN_PLACE = 4  # as many as a first sounding has, and enough for the users' frequencies
SEARCHES = 4  # that share one effort among interferers
LATER = 1 / 8  # of the effort, for a later sweep: more finds nothing that the field bears out
MISPREDICTED = 1.25  # times a layout's predicted MSE; below that, a new search has gained nothing
CAUTIONS = (5.0, 50.0)  # of the searches that follow; the last trusts little but sounded places
RETURNS = 3  # to measured layouts, which a positioning error may keep the antennas from meeting
FEWEST_LAYOUTS = 14  # whose time a comparison needs: 4 sounded, 5 found, and 5 for settling
SMALL_MISS, LARGE_MISS = 0.1, 0.3  # of the MSE, at the end of a gap; a third of it on average
REOPENINGS = 3  # in a row, after which it may be the search itself that starves the radio
MOST_SAVED = 0.5  # of fixed antennas' MSE, which is about what moving gains on a wide band
FADED = 3  # the SNR of a pilot, from which one that is then mere noise means a silent user


class EstimatedCSISchedule(Schedule):
    """Knows the channel from pilots alone. The block sets ``estimate`` as they arrive."""

    def __init__(self, sweeper: Sweeper, planner: Planner, sync: Synchronization | None) -> None:
        super().__init__(sweeper.commands, planner, sync)
        self._sweeper, self._round = sweeper, planner.round_ticks
        self._layouts, self.interference = sweeper.opening_layouts(), bool(sweeper.listens)
        if planner.movable and self.policy.travel_price:
            self._layouts.insert(0, planner.fixed_layout)
        self._gap = self._shortest_gap = self._earned_by(self._round + (sync.ticks if sync else 0))
        self._sweep = range(0)  # the latest one's ticks up to the first data; empty until then
        self._opening = 0  # ticks before the first data, which do not count against tracking
        self._stays = False  # whether to sound only where the antennas stand
        self._openings = 0  # since a preamble last showed that a sounding had lost no samples
        self._patience = 0  # ticks that must pass after a sounding, before a misfit starts another
        self._strongest: Real = np.zeros(planner.users)  # of each user's pilots, while it is heard

    @property
    def age(self) -> float:
        return self.commands.latency + (self._round + self._gap) / 2

    @property
    def movable(self) -> bool:
        return self.planner.movable and not self._stays

    def recover(self) -> None:
        """Acquire the users again. A layout that is known to be good stays."""
        now = self.commands.free
        good = self._openings == 0 and self.drift(now, now + LONGEST_GAP) < STALE
        self._stays = good or (self._openings >= REOPENINGS and self.sounding is not None)
        super().recover()

    def notice_interference(self) -> None:
        """Sound anew, and listen from now on."""
        self._sweeper.listens = self.interference = True
        if self.state is not State.ACQUIRING:
            self._stays = False
            self.steps = self._run(State.SOUNDING)

    def acquire(self) -> Stay:
        self._openings += not self._stays
        if self.sync:
            yield from self.sync.acquire([self.setting.r] if self._stays else self._layouts)
            if silent := ", ".join(map(str, self.sync.unheard)):
                self._note("gave up ranging", f"the offsets of user {silent} stay uncorrected")
            if not self.sync.offsets.quiet and (check := self._sweeper.check(then="idle")):
                yield check  # now, since a sweep among unknown interferers is wasted
        return State.SOUNDING

    def _weigh_the_fare(self) -> Steps:
        """Sound the fixed array, and stay there if a sweep would cost more than it can save."""
        here, planner = self._layouts[0], self.planner
        fare = sum(itertools.starmap(distance, itertools.pairwise(self._layouts)))
        yield from self._sweeper.sound([here] * ROUNDS_IN_PLACE, moving=False)
        policy, noise = attrs.evolve(planner.policy, scheme="fpa"), self.estimate.noise
        fixed = attrs.evolve(planner.in_noise(noise), region=Sites(here), policy=policy)
        mse = fixed.search(self.estimate, self.commands.free, 0).mse
        if self.policy.travel_price * fare > MOST_SAVED * mse:
            self.planner, self._layouts = fixed, [here] * ROUNDS_IN_PLACE
        self.commands.first_data = 0

    def sound(self) -> Stay:
        first = self.movable and not (self.sounding or self.planner.box.shapes)
        if first and self.policy.travel_price:
            yield from self._weigh_the_fare()
        self._gap, began, moving = self._shortest_gap, self.commands.free, self.movable
        layouts = [self.setting.r] * ROUNDS_IN_PLACE if self._stays else self._layouts
        yield from self._sweeper.sound(layouts, moving=moving)
        self.planner = self.planner.in_noise(self.estimate.noise)
        if self._stays:
            return State.SETTLING
        self._sweep, self._cautions, self._returns = range(began, began), list(CAUTIONS), 0
        if moving:
            yield from self._sweeper.explore(lambda: self.estimate)
        comparing = self.interference and moving and not self.planner.box.shapes
        if moving and not comparing:  # the next sweep takes the same way, and fits its field once
            self._layouts = self._sweeper.sounded
        self.search(1 / SEARCHES if comparing else LATER if moving and self._opening else 1)
        return State.COMPARING if comparing else State.SETTLING

    def search(self, effort: float = 1.0) -> None:
        super().search(effort)
        sounded = np.unique(np.concatenate(self._sweeper.sounded), axis=0)
        self.sounding = Sounding(self.estimate, self.commands.free, sounded)

    def compare(self) -> Stay:
        """Take the best layout measured. Interferers are known nowhere else, so try more then."""
        planner, sweeper, commands = self.planner, self._sweeper, self.commands
        layouts, trials = [], 0
        if self.interference:
            effort = self.policy.effort / SEARCHES
            search = functools.partial(planner.search, self.estimate, commands.free, effort)
            layouts = [planner.fixed_layout, self.setting.r]
            layouts += [search().r for _ in range(1, SEARCHES)]
            trials = sweeper.room() - len(layouts)
        # One at a time if decisions land at once, and else as many as would fill the wait.
        batch = max(round(2 * commands.latency / sweeper.visit_ticks), 1)
        r = yield from choose_by_measurement(
            sweeper.visit, self._rated, layouts, trials, batch, planner
        )
        self.setting = planner.reached_from(sweeper.sounded[-1], attrs.evolve(self.setting, r=r))
        self._stays = self.interference
        return State.SOUNDING if self.interference else State.SETTLING

    def _rated(self) -> list[tuple[float, LayoutMeasurement]]:
        return rate_layouts(self.estimate, self.planner)

    def settle(self) -> Stay:
        commands, refit = self.commands, self.policy.refit
        commands.move(self.setting.r, "pilot" if refit else "data")
        if variables := self.setting.variables:  # under others, no sounded layout compares
            commands.push(variables=variables)
        if refit:
            if self.sync and self.sync.slips:
                self.sync.announce()
            dense = self.movable and any(self.estimate.dense)
            longer = dense and self._sweeper.affords(SETTLING_ROUNDS)
            commands.spend(self._round * (SETTLING_ROUNDS if longer else 1), mode="pilot")
            yield range(commands.now, commands.free)
            self._openings = 0
        self._check_pilots()
        if refit or not self.movable:  # pilots in place tell more than their plane waves
            self.refresh(RESTARTS, anew=True)
        else:
            self.apply(self.setting)
        self._settled = self.estimate, commands.free
        on_trial = refit and self.movable and not (self._sweep or variables)
        return self._guard() if on_trial and self.policy.guard else self.steady_state

    def _guard(self) -> State:
        """Hold the pilots at a layout that was just chosen against its prediction."""
        estimate, planner, solution = self.estimate, self.planner, self.setting.solution
        excess, searched = self.setting.mse / solution.mse if solution else 1, not self._returns
        spare = self._sweeper.affords(len(CAUTIONS) * SETTLING_ROUNDS + len(self._sweeper.sounded))
        if searched and excess > MISPREDICTED and self._cautions and spare and any(estimate.dense):
            self._note("widened its model", f"a layout had {excess:,.1f} times its predicted MSE")
            caution = max(self._cautions.pop(0), planner.caution)
            self.planner = attrs.evolve(planner, caution=caution)
            self.search()
            return State.SETTLING
        trusted = searched and excess <= MISPREDICTED and len(self._cautions) == len(CAUTIONS)
        predicted = self.sounding.estimate if trusted and self.sounding else None
        if self._returns < RETURNS and (factor := beaten_by(predicted, estimate, planner)):
            self._note("went back", f"its layout had {factor:,.1f} times the MSE of a sounded one")
            self._returns += 1
            return State.COMPARING
        if estimate.lost:
            self._note("estimated in place", "the chosen layout was not as predicted")
            self._stays = True
            return State.SOUNDING
        return self.steady_state

    def track(self) -> Stay:
        """Alternate data and pilots, with the longest gap over which the estimate stays good."""
        commands, silence = self.commands, 0
        self._sweep = self._sweep or range(self._sweep.start, commands.free)
        self._opening = self._opening or commands.overhead
        self._patience = self._patience or 4 * commands.free + self._gap
        while True:
            yield from self.send(self._gap + self._earned_by(silence))
            silence = self._listen()
            yield from self._probe()
            if self.estimate.lost and commands.free > self._sweep.stop + self._patience:
                self._note("sounded again", "pilots no longer fit the estimate")
                self._patience = min(2 * self._patience, 2 * LONGEST_GAP)
                break
            if self.movable and not any(self.estimate.dense):
                if self.finds_better_layout():
                    return State.SETTLING
            elif self.planner.movable and self._sweep_cost <= self._spare and self._has_changed():
                break
            self.refresh(restarts=int(self.hold < math.inf))
        self._stays, self._sweeper.budget = False, max(self._spare, self._sweep_cost)
        return State.SOUNDING

    def _earned_by(self, ticks: int) -> int:
        """The data ticks that keep so many others within the pilots' share."""
        return math.ceil(ticks * (1 / self.policy.pilot_share - 1))

    @property
    def _spare(self) -> float:
        """The ticks that tracking has left of the pilots' share."""
        commands = self.commands
        return self.policy.pilot_share * commands.free - commands.overhead + self._opening

    @property
    def _sweep_cost(self) -> float:
        """Among interferers a sweep takes all the time that it gets, but can do with less."""
        least = FEWEST_LAYOUTS * self._sweeper.visit_ticks if self.interference else math.inf
        return min(len(self._sweep), least)

    def _has_changed(self) -> bool:
        return change(self.setting.r, *self._settled, self.estimate, self.commands.free) > STALE

    def _listen(self) -> int:
        """Keep silent before a round of pilots, if that is due. Returns the ticks taken."""
        if self.interference:
            return len(self.commands.spend(self.planner.antennas, mode="listen"))
        return len(self._sweeper.check(then="pilot"))

    def _probe(self) -> Steps:
        """Send a round of pilots, and set the gap until the next by how far they were missed."""
        commands, before = self.commands, self.estimate
        if self.sync:
            self.sync.announce()
        pilots = commands.spend(self._round, mode="pilot")
        landing = commands.push(mode="data") + commands.latency
        # Until a decision on these pilots can land, b and w stay fresh by prediction.
        while self.refreshed + 1.5 * self.hold < landing and commands.free < landing:
            commands.wait_until(self.refreshed + math.ceil(self.hold))
            self.refresh()
            commands.wait_until(commands.free + 1)
        yield pilots
        self._openings = 0
        if self.sync:
            self.sync.trusted = before.clock_correction
        self._check_pilots()
        if (count := sum(self.estimate.dense) - sum(before.dense)) > 0:
            self._note("widened its model", f"plane waves no longer predicted {count} of the users")
        self._adapt_gap(before)

    def _adapt_gap(self, before: Estimate) -> None:
        now, gap = self.commands.now, float(self._gap)
        miss = innovation(self.setting, before, self.estimate, now)
        # A miss grows with the square of the gap, or faster.
        gap *= 2 if miss < SMALL_MISS else 1 if miss < LARGE_MISS else math.sqrt(SMALL_MISS / miss)
        if any(user.surprised for user in users(self.estimate)):  # a change may be just beginning
            gap = min(gap, math.sqrt(self._gap * self._shortest_gap))
        gap = min(gap, LONGEST_GAP, self.sync.longest_gap if self.sync else gap)
        # Moves are weighed after pilots, so the layout must not go stale in between.
        while self.movable and gap > self.stay and self.drift(now, now + gap / 2) > STALE:
            gap /= 2
        self._gap = max(round(gap), self._shortest_gap)

    def _check_pilots(self) -> None:
        """Look for a user that has fallen silent, and for motors that are slower than stated."""
        if (snr := snr_of(self.estimate)) is not None:
            for user in np.flatnonzero((snr == 0) & (self._strongest > FADED)):
                self._note("lost a user", f"user {user} fell silent, and is missing from the sum")
            self._strongest = np.where(snr, np.maximum(snr, self._strongest), 0)
        if unsettled(self.estimate) and not any(e.kind == "saw motion" for e in self.events):
            self._note(
                "saw motion",
                "the antennas were still moving during pilots; state a lower "
                "impairments.antenna_speed, or give the radio arrived()",
            )

    def _note(self, kind: str, cause: str) -> None:
        self.events.append(Event(self.commands.now, kind, cause))

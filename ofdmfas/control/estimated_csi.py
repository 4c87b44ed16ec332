"""The schedule under estimated CSI."""

import math

import attrs
import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.guard import Event, better_measured_layout, snr_of, unexplained_misalignment
from ofdmfas.control.planner import Planner
from ofdmfas.control.schedule import LONGEST_GAP, Schedule
from ofdmfas.control.sounding import Sounding, Sweeper
from ofdmfas.control.staleness import drift, expected_innovation, innovation
from ofdmfas.control.synchronization import Synchronization
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import unsettled
from ofdmfas.numerics.arrays import Real

SETTLING_RESTARTS = 8  # of each subcarrier's b and w, on arrival at a layout
SETTLING_ROUNDS = 3  # on a dense channel, where the field tells too little of a new layout
STALE_FIELD, FLEETING = 0.08, 0.5  # drifts that call for a new sweep, and that make it futile
STALE_A_TICK = 0.002  # of the sweep's length, so that a short one is made sooner
SMALL_INNOVATION, LARGE_INNOVATION = 0.1, 0.3  # of the MSE: the gap doubles below, and halves above
MISPREDICTED = 1.25  # the MSE at a chosen layout against its prediction, at which the guard acts
CAUTIONS = (5.0, 50.0)  # of the searches that follow; the last trusts little but sounded places
RETURNS = 3  # to measured layouts, which a positioning error may keep the antennas from meeting
FAR_OFF = 10  # times the innovation expected, whose own estimate is poor over the first pilots
BIASED = 0.5  # of the MSE: what an estimate may leave unexplained of pilots that it has taken in
ASTRAY = 0.25  # of the MSE of sending nothing: an innovation that no model excuses
REOPENINGS = 3  # in a row, after which it may be the search itself that starves the radio
FADED = 3  # the SNR of a pilot, from which one that is then mere noise means a silent user
MISSES = 3  # pilots in a row that are far off their prediction, after which tracking starts anew


class EstimatedCSISchedule(Schedule):
    """Sound, search, settle, then track. The block sets ``estimate`` as pilots arrive.

    sync  acquires the users first, where their timing and frequency are not known
    """

    def __init__(
        self,
        commands: CommandQueue,
        planner: Planner,
        sweeper: Sweeper,
        sync: Synchronization | None,
    ) -> None:
        super().__init__(commands, planner)
        self._sweeper, self._sync, self._round = sweeper, sync, planner.round_ticks
        self._probe_ticks = self._round + (sync.ticks if sync else 0)
        self._gap = self._shortest_gap = math.ceil(
            self._probe_ticks * (1 / self.policy.pilot_share - 1)
        )
        self._longest_gap = min(LONGEST_GAP, sync.longest_gap) if sync else LONGEST_GAP
        self._sweep = range(0)  # the latest one's ticks, up to the first data
        self._probed = self._misses = 0  # pilot ticks since, and mispredicted rounds in a row
        self._guarded = self.policy.guard and self.policy.refit
        self._openings = 0  # since a preamble last showed that a sounding had lost no samples
        self._strongest: Real = np.zeros(planner.users)  # of each user's pilots, while it is heard

    @property
    def first_data(self) -> int:
        return self._sweeper.first_data

    @property
    def age(self) -> float:
        return self.commands.latency + (self._round + self._gap) / 2

    def open(self, *, unlocked: bool = False) -> Steps:
        self._openings += 1
        began, self.movable, self._gap = (
            self.commands.free,
            self.planner.movable,
            self._shortest_gap,
        )
        layouts = self._sweeper.opening_layouts()
        if self.commands.r is None or unlocked:
            yield from self._acquire(layouts)
        yield from self._sweeper.sound(layouts, moving=self.movable)
        self.planner = self.planner.in_noise(self.estimate.noise)
        if not self.movable:
            yield from self.search()
        else:
            yield from self._sweeper.explore(lambda: self.estimate, began)
            searched_on = self.estimate.dense
            yield from self.search()
            widened = self.estimate.dense != searched_on
            if widened and (yield from self._sweeper.explore(lambda: self.estimate, began)):
                yield from self.search()
            yield from self._validate(CAUTIONS)
            if self.estimate.lost:
                yield from self._estimate_in_place("the chosen layout was not as predicted")
        self._sweep, self._probed = range(began, self.commands.free), 0

    def recover(self) -> Steps:
        """The rest of the stream, after a loss of lock. A layout that is known to be good stays."""
        now = self.commands.free
        good = self._openings == 0 and not self.stale(now, now + LONGEST_GAP)
        if good or (self._openings >= REOPENINGS and self.sounding):
            yield from self._acquire([self.setting.r])
            yield from self._estimate_in_place(None)
        else:
            yield from self.open(unlocked=True)
        if self.policy.tracking and self.policy.refit:
            yield from self.track()

    def _acquire(self, layouts: list[Real]) -> Steps:
        if self._sync:
            yield from self._sync.acquire(layouts)
            if silent := ", ".join(map(str, self._sync.unheard)):
                self._note("gave up ranging", f"the offsets of user {silent} stay uncorrected")

    def settle(self) -> Steps:
        sounded = np.unique(np.concatenate(self._sweeper.sounded), axis=0)
        self.sounding = Sounding(self.estimate, self.commands.free, sounded)
        yield from self._arrive()

    def track(self) -> Steps:
        """Alternate data and pilots, with the longest gap over which the estimate stays good."""
        commands = self.commands
        sounded, patience = commands.free, 4 * commands.free + self._gap
        owed = 0  # data ticks, for the guard's pilots beyond their share
        while True:
            repaid = min(owed, self._gap)
            end, owed = (yield from self.send(self._gap + repaid)), owed - repaid
            commands.free = max(commands.free, end)
            yield from self._probe()
            if self.estimate.lost and commands.free > sounded + patience:
                self._note("sounded again", "pilots no longer fit the estimate")
                yield from self.open()
                sounded, patience = commands.free, min(2 * patience, 2 * LONGEST_GAP)
            elif not any(self.estimate.dense):
                yield from self.review()
            elif self._guarded and self._misses >= MISSES:
                self._misses = -self._misses - 4 * len(self.events)  # ever more patience
                began = commands.free
                yield from self._estimate_in_place("tracking kept missing the pilots")
                owed += math.ceil((commands.free - began) * (1 / self.policy.pilot_share - 1))
            elif self._sweep_is_due():
                yield from self._sweep_again()
            else:
                self.refresh(restarts=int(self.hold < math.inf))

    def _arrive(self) -> Steps:
        """Go to the setting's layout, measure it, and start sending data."""
        commands, refit = self.commands, self.policy.refit
        commands.move(self.setting.r, "pilot" if refit else "data")
        if refit and self._sync and self._sync.slips:
            self._sync.announce()
            commands.push(mode="pilot")
        if refit:
            dense = self.movable and any(self.estimate.dense)
            longer = dense and self._sweeper.affords(SETTLING_ROUNDS)
            commands.free += self._round * (SETTLING_ROUNDS if longer else 1)
            yield range(commands.now, commands.free)
            self._openings = 0
        self._check_pilots()
        if refit or not self.movable:  # pilots in place tell more than their plane waves
            self.refresh(SETTLING_RESTARTS, anew=True)
        else:
            self.apply(self.setting)

    def _validate(self, cautions: tuple[float, ...]) -> Steps:
        """The guard on a chosen layout: search again more warily, and at last go by measurement."""
        trusted = True
        for attempt, caution in enumerate(cautions, start=2):
            excess = self.setting.mse / self.setting.solution.mse if self.setting.solution else 1
            trusted &= excess <= MISPREDICTED
            spare = self._sweeper.affords(attempt * SETTLING_ROUNDS + len(self._sweeper.sounded))
            if not (self._guarded and spare and excess > MISPREDICTED and any(self.estimate.dense)):
                break
            self._note("widened its model", f"a layout had {excess:,.1f} times its predicted MSE")
            self.planner = attrs.evolve(self.planner, caution=max(caution, self.planner.caution))
            yield from self.search()
        if not (self._guarded and self.sounding):
            return
        predicted = self.sounding.estimate if trusted else None
        for _ in range(RETURNS):
            power, weights = self.planner.power, self.planner.weights
            if not (better := better_measured_layout(predicted, self.estimate, power, weights)):
                break
            (r, factor), predicted = better, None
            self._note("went back", f"its layout had {factor:,.1f} times the MSE of a sounded one")
            self.setting = attrs.evolve(self.setting, r=r)
            yield from self._arrive()

    def _estimate_in_place(self, cause: str | None) -> Steps:
        """And stay there, since the new estimate knows nothing of other places."""
        if cause:
            self._note("estimated in place", cause)
        self.movable, self._gap = False, self._shortest_gap
        layouts = [self.setting.r] * min(max(self._sweeper.opening_count, 2), 4)
        yield from self._sweeper.sound(layouts, moving=False)
        self.planner = self.planner.in_noise(self.estimate.noise)
        if cause:
            self.refresh(SETTLING_RESTARTS, anew=True)
        else:  # the users' frequencies are new too, and take longer to find
            yield from self._arrive()

    def _sweep_is_due(self) -> bool:
        """Whether the field has changed, a sweep fits the pilots' share, and its gain will last."""
        now, cost, share = self.commands.free, len(self._sweep), 0.95 * self.policy.pilot_share
        return (
            self.movable
            and cost + self._probed <= share * (now - self._sweep.start)
            and drift(self.estimate, self._sweep.stop, now) > min(STALE_FIELD, cost * STALE_A_TICK)
            and drift(self.estimate, now, now + cost / share) < FLEETING
        )

    def _sweep_again(self) -> Steps:
        """The gap starts short again, since the pilots at a new layout show no trend yet."""
        began, self._gap = self.commands.free, max(self._gap // 4, self._shortest_gap)
        yield from self._sweeper.sound_again(self.setting.r)
        yield from self.search(effort=0.25)
        yield from self._validate(())
        self._sweep, self._probed = range(began, self.commands.free), 0

    def _probe(self) -> Steps:
        """One pilot from each user, and from its innovation the gap until the next."""
        commands = self.commands
        if self._sync:
            self._sync.announce()
        before, first = self.estimate, commands.push(mode="pilot")
        commands.free, self._probed = commands.free + self._round, self._probed + self._probe_ticks
        end = commands.push(mode="data")
        self._bridge(end + commands.latency)
        yield range(first, end)
        self._openings = 0
        if self._sync:
            self._sync.trusted = before.clock_correction
        self._check_pilots()
        if (count := sum(self.estimate.dense) - sum(before.dense)) > 0:
            self._note("widened its model", f"plane waves no longer predicted {count} of the users")
        self._adapt_gap(before)

    def _check_pilots(self) -> None:
        """For a user that has fallen silent, and for motors that are slower than stated."""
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

    def _bridge(self, landing: int) -> None:
        """Keep b and w fresh by prediction, until a decision on the latest pilots can land."""
        commands = self.commands
        while self.refreshed + 1.5 * self.hold < landing and commands.free < landing:
            commands.free = max(commands.free, self.refreshed + math.ceil(self.hold))
            self.refresh()
            commands.free += 1

    def _adapt_gap(self, before: Estimate) -> None:
        now, setting, estimate = self.commands.now, self.setting, self.estimate
        miss = innovation(setting, before, estimate, now)
        # By the newer estimate, which may have found that the oscillator explains the miss.
        expected = expected_innovation(setting, estimate, now, self._gap + self._probe_ticks)
        astray = (
            miss > FAR_OFF * (1 + expected) or miss * setting.mse > ASTRAY * self.planner.nothing
        )
        far_off = self._gap == self._shortest_gap and astray
        far_off |= unexplained_misalignment(setting, estimate) > BIASED * setting.mse
        self._misses = self._misses + 1 if far_off else min(self._misses, 0)
        factor = 2.0 if miss < SMALL_INNOVATION else 0.5 if miss > LARGE_INNOVATION else 1.0
        gap = min(round(self._gap * factor), self._longest_gap)
        while gap > self._shortest_gap and (
            expected_innovation(setting, estimate, now, gap) > LARGE_INNOVATION
            # Moves are weighed after pilots, so the layout must not go stale in between.
            or (self.movable and gap > self.stay and self.stale(now, now + gap // 2))
        ):
            gap //= 2
        self._gap = max(gap, self._shortest_gap)

    def _note(self, kind: str, cause: str) -> None:
        self.events.append(Event(self.commands.now, kind, cause))

"""Sounding sweeps: pilots at one layout after another."""

import functools
import math
from collections.abc import Callable, Generator, Iterable

import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.exploring import SoundingSelector
from ofdmfas.control.planner import Planner
from ofdmfas.control.policy import Policy
from ofdmfas.control.sounding import BATCH, layout_count, nearest_first, next_to, sounding_layouts
from ofdmfas.estimate import Estimate
from ofdmfas.numerics.arrays import Real

SLOW_TRIP = 1.5  # wavelengths: a usual move, by which to judge whether moves are slow


class Sweeper:
    """Commands the sweeps of one stream.

    coded       whether all users send at once, so that their frequencies are needed first
    horizon     the ticks that the stream will last, which bound a sweep
    sounded     the layouts of the latest sweep
    silence     the ticks to listen for at each layout, before its pilots
    first_data  the earliest tick at which data may flow, known once the first sweep has begun
    """

    def __init__(
        self, commands: CommandQueue, planner: Planner, *, coded: bool, horizon: float
    ) -> None:
        self._commands, self._planner, self._policy = commands, planner, planner.policy
        self._round, self._coded, self._horizon = planner.round_ticks, coded, horizon
        self._slow = commands.untimed or commands.drive.ticks_for(SLOW_TRIP) > 2 * self._round
        may_hold_one = planner.antennas > 1 and planner.movable
        self._reference = self._policy.reference_antenna and self._slow and may_hold_one
        self.sounded: list[Real] = []
        self.first_data = self.silence = 0

    @property
    def opening_count(self) -> int:
        """Of the layouts that are sounded before anything is known."""
        count = layout_count(self._policy.layouts, self._planner.antennas)
        if self._reference and not self._policy.layouts:
            return max(count, math.ceil((BATCH - 1) / (self._planner.antennas - 1)))
        return count

    def opening_layouts(self) -> list[Real]:
        planner = self._planner
        return sounding_layouts(
            planner.aperture,
            planner.antennas,
            self.opening_count,
            planner.rng,
            reference_antenna=self._reference,
        )

    def sound(self, layouts: list[Real], *, moving: bool) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        commands, rounds = self._commands, [self._rounds if moving else 1] * len(layouts)
        # A repeated round gives the frequencies, without which coded pilots leak into each other.
        if self._coded and moving and self.affords(len(layouts) + 2):
            rounds[0] = 2
        first, self.sounded = commands.push(sounding=self._round * sum(rounds)), []
        for layout, count in zip(layouts, rounds, strict=True):
            if commands.r is not None:
                layout = next_to(
                    commands.r, layout, self._planner.aperture, reference_antenna=self._reference
                )
            self._visit(layout, count)
        settling = self._policy.refit * (self._round + commands.latency)
        self.first_data = self.first_data or commands.free + commands.latency + settling
        yield range(first, commands.free)

    def explore(self, latest: Callable[[], Estimate], began: int) -> Generator[range, None, bool]:
        """Sound on while a dense field is uncertain, and there is time. Returns whether it did."""
        commands, before = self._commands, len(self.sounded)
        while not self._policy.layouts and any(latest().dense):
            layouts = self._selector.further(
                latest(), commands.free, self.sounded, reference_antenna=self._reference
            )
            spent = commands.free - began
            room = (self.budget - spent) / (spent / len(self.sounded))
            if not (layouts := layouts[: int(min(max(room, 0), len(layouts)))]):
                break
            for layout in self._in_order(self.sounded[-1], layouts):
                self._visit(layout, self._rounds)
            yield range(commands.now, commands.free)
        return len(self.sounded) > before

    def sound_again(self, start: Real) -> Steps:
        """A whole new sweep of a field that has changed, from the layout ``start``."""
        most = math.ceil(3 * BATCH / self._planner.antennas)
        count = self._policy.layouts or min(len(self.sounded), most)
        layouts = self._selector.layouts(count, np.ones(1), start[: int(self._reference)])
        yield from self.sound(list(self._in_order(start, layouts)), moving=True)

    def visit(self, layouts: list[Real]) -> Steps:
        """A round of pilots at each of these too."""
        for layout in layouts:
            self._visit(layout, 1)
        self._commands.push(mode="idle")
        if layouts:
            yield range(self._commands.now, self._commands.free)

    @property
    def budget(self) -> float:
        """The ticks that a sweep may take."""
        return self._policy.pilot_share * self._horizon

    def affords(self, rounds: int) -> bool:
        """Whether so many more rounds of pilots leave a short stream time for data."""
        return self.first_data + rounds * self._round <= self._horizon / 2

    @functools.cached_property
    def _selector(self) -> SoundingSelector:
        return SoundingSelector(self._planner.aperture, self._planner.antennas, self._planner.rng)

    @property
    def _rounds(self) -> int:
        """Over slow moves a frequency is ambiguous, unless pilots come in pairs."""
        return 2 if self._commands.drive.speed or self._slow else 1

    def _in_order(self, start: Real, layouts: list[Real]) -> Iterable[Real]:
        return nearest_first(
            start, layouts, self._planner.aperture, reference_antenna=self._reference
        )

    def _visit(self, layout: Real, rounds: int) -> None:
        self._commands.move(layout, "listen" if self.silence else "pilot")
        if self.silence:
            self._commands.free += self.silence
            self._commands.push(mode="pilot")
        self._commands.free += rounds * self._round
        self.sounded.append(layout)


def shortest_opening(policy: Policy, round_ticks: int, antennas: int, latency: int) -> int:
    """The ticks that sounding takes before any data, if the antennas move in no time."""
    sweep = round_ticks * layout_count(policy.layouts, antennas) + latency
    return sweep + policy.refit * (round_ticks + latency)

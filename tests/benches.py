"""Far sides that stream, as unkind as hardware. The air is that of the example."""

import runpy
import time

import attrs
import numpy as np
import oracles

EXAMPLE = runpy.run_path(str(oracles.ROOT / "examples" / "virtual_bench.py"))
Air, VirtualBench = EXAMPLE["Air"], EXAMPLE["VirtualBench"]


def shared_clock(**more):
    return Air(ppm=0, **more)


@attrs.define(eq=False, slots=False)
class FarSide:
    """In lockstep. ``gaps`` has the samples that it inserts, or drops, by tick."""

    air: Air = attrs.Factory(shared_clock)
    gaps: dict = attrs.Factory(dict)
    backlog: int = 0
    lazy: bool = False  # hands samples over only when it is waited for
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
        return self.hear(min(last, self.done + 2000) if self.lazy else last)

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

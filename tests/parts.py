"""A stranger's part of each kind, written from the manual and with none of our internals."""

import dataclasses

import numpy as np

from ofdmfas import Channel, Design
from ofdmfas.abc import Stage
from ofdmfas.optimize import design_at


@dataclasses.dataclass(frozen=True)
class Ring:
    radius: float = 1.2
    min_spacing: float = 0.5

    def allows(self, positions):
        r = np.asarray(positions)
        gaps = np.linalg.norm(r[:, None] - r, axis=2) + self.min_spacing * np.eye(len(r))
        return np.allclose(np.hypot(*r.T), self.radius) and gaps.min() >= self.min_spacing

    def project(self, positions):
        return self.at(np.angle(np.asarray(positions) @ [1, 1j]))

    def sample(self, antennas, rng):
        while not self.allows(r := self.at(rng.uniform(0, 2 * np.pi, antennas))):
            pass
        return r

    def can_move(self, antennas):
        return True

    def at(self, angles):
        return self.radius * np.column_stack([np.cos(angles), np.sin(angles)])


class Rails:
    """Antenna m slides along y = m - 1, and no other can take its place."""

    def allows(self, positions):
        return np.allclose(self.project(positions), positions)

    def project(self, positions):
        r = np.asarray(positions)
        return np.column_stack([r[:, 0].clip(-2, 2), np.arange(len(r)) - 1.0])

    def sample(self, antennas, rng):
        return self.project(rng.uniform(-2, 2, (antennas, 2)))

    def can_move(self, antennas):
        return True


def mask_of(subcarriers):
    """The largest |b| / sqrt(P): 10 dB down on the upper part of the band."""
    return np.where(np.asarray(subcarriers) >= 3, 0.1**0.5, 1.0)[:, None]


class Mask:
    def usage(self, b, subcarriers):
        return (abs(b / mask_of(subcarriers)) ** 2).max(0)

    def precoders(self, gain, csi_error, subcarriers):
        size = abs(gain) + 1e-100
        return gain.conj() / size * np.minimum(size / (size**2 + csi_error), mask_of(subcarriers))


@dataclasses.dataclass(frozen=True)
class IQImbalance(Stage):
    leak: float = 0.1

    def block(self, context):
        return lambda y: y + self.leak * y.conj()


class Spherical(Channel):
    def __init__(self, places):
        self.places, self.delay = places, np.zeros((len(places), 1))

    def gains(self, positions, time=0.0):
        across = positions[:, None] - self.places[:, :2]
        distance = np.sqrt((across**2).sum(2) + self.places[:, 2] ** 2)
        return (self.places[:, 2] / distance * np.exp(-2j * np.pi * distance))[..., None]


def nearby(rng, *, users, numerology):
    return Spherical(rng.uniform([-4, -4, 2], [4, 4, 6], (users, 3)))


class Nearest(Channel):
    delay = np.arange(-2.0, 6)[None]

    def __init__(self, pilots):
        self.points = np.concatenate([pilot.positions for pilot in pilots])
        self.taps = np.fft.ifft(np.concatenate([pilot.h for pilot in pilots]))[:, range(-2, 6)]

    def gains(self, positions, time=0.0):
        return self.taps[np.linalg.norm(positions[:, None] - self.points, axis=2).argmin(1), None]


class Memory:
    def __init__(self, numerology):
        self.pilots = []

    def acquire(self, pilots):
        self.pilots = pilots[::-1]
        return Nearest(self.pilots)

    def update(self, pilot):
        self.pilots = [pilot, *self.pilots[:50]]
        return Nearest(self.pilots)


def anywhere(problem, *, start, effort, rng):
    layouts = (problem.region.sample(problem.antennas, rng) for _ in range(4))
    return min((design_at(problem, r, restarts=4, rng=rng) for r in layouts), key=problem.mse)


def timid(problem, *, start, effort, rng):
    design = anywhere(problem, start=start, effort=effort, rng=rng)
    return Design(positions=design.positions, b=design.b / 2, w=design.w)


class Cables:
    """Users mixed into antennas, late, in noise, at any gain, and returned when waited for."""

    def __init__(self, users=3, antennas=3, delay=3000, held=4000):
        self.rng, self.events, self.sent, self.ticks = np.random.default_rng(0), [], [], 0
        self.mixing = np.linalg.qr(self.rng.standard_normal((users + antennas,) * 2))[0]
        self.mixing = 2 * self.mixing[:antennas, :users]
        self.waiting, self.held = np.zeros((antennas, delay), complex), delay + held

    def start(self):
        self.events.append("start")

    def close(self):
        self.events.append("close")

    def move(self, r):
        pass

    def exchange(self, x, tick):
        assert tick == self.ticks
        self.ticks += len(x)
        self.sent.append(abs(x).sum((0, 2)))
        self.waiting = np.hstack([self.waiting, *(self.mixing @ x)])
        ready = 0 if len(x) else max(self.waiting.shape[1] - self.held, 0)
        y, self.waiting = np.hsplit(self.waiting, [ready])
        return 1e-3 * (y + self.rng.standard_normal((*y.shape, 2)) @ [1, 1j] * 0.018)

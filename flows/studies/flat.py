"""Trials on one subcarrier, many at a time, since each alone would be nearly all overhead.

A block of trials is drawn as one channel with all their users, and solved with the trials on the
subcarrier axis. Each keeps its own random stream, and its result depends on no other trial.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np

from ofdmfas.channel.flat import FLAT
from ofdmfas.model.channel import Channel
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.paths import is_plane
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import aperture_of
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import is_easy, side_by_side
from ofdmfas.scenario.draws import Realization, channel_of, generator_of, realize
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation import limits

STANDING = ("fpa", "ula", "upa", "corners")
# The keys that a block follows. PREFIX_KEYS may let some draws' delays outrun the prefix.
KEYS = {"seed", "snr_db", "weights", "control.scheme", "control.effort", "ofdm.subcarriers"}
KEYS |= {"array.antennas", "array.region", "array.ports", "array.min_spacing", "ofdm.carrier_hz"}
KEYS |= {"channel.model", "channel.users", "channel.paths", "channel.path_loss_db"}
KEYS |= {
    "channel.delay_spread",
    "channel.rician_k_db",
    "channel.normalization",
    "ofdm.bandwidth_hz",
}
PREFIX_KEYS = {"ofdm.cp", "ofdm.window", "ofdm.oversampling"}
BLOCK = 2**14  # entries of h at once, so that a block stays in the cache


class Solved(NamedTuple):
    """One trial's MSE, positions (M, 2), channel (M, K), combiner (M,), and its antennas' way."""

    mse: float
    positions: Real
    h: Complex
    w: Complex
    travel: float


def is_flat(scenario: Scenario) -> bool:
    """Whether its trials can go in blocks: of fixed antennas, or of one that picks a port."""
    model, scheme = scenario.channel.model, scenario.control.scheme
    known, antennas = KEYS | PREFIX_KEYS if model in tuple(FLAT) else KEYS, scenario.array.antennas
    narrow = scenario.ofdm.subcarriers == 1 and model in ("random", *FLAT)
    if not narrow or scenario.changes().keys() - known:
        return False
    truth = realize(scenario)
    picks = scheme == "joint" and antennas == 1 and isinstance(truth.scenario.region, Ports)
    stands = scheme in STANDING and is_easy(antennas, scenario.channel.users)
    return (picks or stands) and not truth.outruns_prefix


def solve_flat(truth: Realization, numbers: Sequence[int]) -> Iterator[Solved]:
    """Those trials of the scenario that ``truth`` is any trial of."""
    scenario, problem = truth.scenario, truth.problem
    users, antennas, target = len(problem.power), problem.antennas, problem.weights
    aperture: Any = aperture_of(find_scheme(scenario.control.scheme), problem.region, antennas)
    layouts = aperture.points.reshape(-1, antennas, 2)
    ways = np.linalg.norm(layouts - fixed_layout(problem.region, antennas), axis=2).sum(1)
    ways *= len(layouts) > 1
    loss = scenario.channel.path_loss_db
    step = max(1, min(limits.USERS, BLOCK // len(aperture.points)) // users)
    for first in range(0, len(numbers), step):
        some = numbers[first : first + step]
        losses = loss * len(some) if isinstance(loss, tuple) else loss
        stacked = scenario.replace(channel={"users": users * len(some), "path_loss_db": losses})
        rngs = _Stacked([generator_of(scenario, "paths", number) for number in some])
        h = _response(channel_of(stacked, None, rngs), aperture.points)
        h = h.reshape(len(some), users, -1, antennas).transpose(0, 2, 3, 1)  # (T, layouts, M, K)
        g = h * np.sqrt(problem.power)
        if len(layouts) == 1 or users == 1:
            best = abs(g[:, :, 0, 0]).argmax(1)
        else:
            rows = g.reshape(-1, 1, users)
            each = refine(rows, np.zeros(users), 0 * rows[..., 0], target=target)[1]
            best = each.reshape(len(some), -1).argmin(1)
        h, g = (z[np.arange(len(some)), best] for z in (h, g))
        w, mse = refine(g, np.zeros(users), side_by_side(g, target), target=target)
        yield from map(Solved, mse.tolist(), layouts[best], h, w, ways[best].tolist())


class _Stacked(np.random.Generator):
    """Deals the rows of each draw out to the trials' own generators, in equal shares."""

    def __init__(self, generators: list[np.random.Generator]) -> None:
        super().__init__(generators[0].bit_generator)
        self._generators = generators

    def _dealt(self, size: Any, draw: Callable[..., Any]) -> Any:
        values = np.empty(size).reshape(len(self._generators), -1)
        for rng, own in zip(self._generators, values, strict=True):
            draw(rng, out=own)
        return values.reshape(size)

    random: Any = partialmethod(_dealt, draw=np.random.Generator.random)
    standard_normal: Any = partialmethod(_dealt, draw=np.random.Generator.standard_normal)


def _response(channel: Channel, points: Real) -> Complex:
    """h (K, S) on subcarrier 0."""
    if not is_plane(channel):
        return np.asarray(channel.gains(points).sum(2).T)
    waves = np.stack(
        [channel.gain.real, channel.gain.imag, *channel.direction.transpose(2, 0, 1)], 1
    )
    _sum_waves(waves, np.array(points), h := np.empty((channel.users, len(points)), complex))
    return h


COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(9, -1, -1))
SINE = tuple(
    (-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(9, -1, -1)
)


@kernel
def _sum_waves(waves: Real, points: Real, h: Complex) -> None:
    """``waves`` (K, 4, L) holds the gains' two parts, and the directions'.

    Series give half of each angle to 1e-14, since library calls would not vectorize.
    """
    for k in range(len(waves)):
        gain_re, gain_im, along, up = waves[k, 0], waves[k, 1], waves[k, 2], waves[k, 3]
        for s in range(len(points)):
            re = im = 0.0
            for p in range(len(along)):
                turns = points[s, 0] * along[p] + points[s, 1] * up[p]
                turns -= np.rint(turns)
                c = d = 0.0
                for n in range(len(SINE)):
                    c, d = c * turns * turns + COSINE[n], d * turns * turns + SINE[n]
                d *= turns
                cosine, sine = c * c - d * d, 2 * c * d
                re += gain_re[p] * cosine + gain_im[p] * sine
                im += gain_im[p] * cosine - gain_re[p] * sine
            h[k, s] = complex(re, im)

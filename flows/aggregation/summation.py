"""Sums of the users' values, through a modem and a running link."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.sum_check import SumCheck
from ofdmfas.link.transport import Transport
from ofdmfas.modems import Errors, Modem, ModemContext
from ofdmfas.modems.settings import MOST_REPEATS, AggregateKeys
from ofdmfas.numerics.arrays import Array, Real
from ofdmfas.validation.checks import finite_array

BLOCK = 2**18  # values of all users together, repeats included
DIGITAL_SYMBOLS = 8  # of analog values, that make a block of integers: codes must follow the CSI
SURE = 3.3  # standard deviations within a count's margin


class Sums(NamedTuple):
    """The ``estimate`` (length,), and the mean and the variance that it should have."""

    estimate: Real
    mean: Real
    variance: Real
    wrong: Real | None = None


class Summation:
    """``check`` holds all that it has sent against the formula.

    side_bits  what the modem has had the receiver tell the users
    """

    def __init__(
        self, transport: Transport, modem: Modem, keys: AggregateKeys, rng: np.random.Generator
    ) -> None:
        self._transport, self._modem, self._keys, self._rng = transport, modem, keys, rng
        self.check, self.side_bits = SumCheck(transport, modem), 0
        self.subcarriers = int(transport.loop.scenario.ofdm.active.sum())

    def __call__(self, values: Real, *, levels: int = 2, margin: float | None = None) -> Sums:
        """Of (K, length) values. Those that are off by under a ``margin`` count as exact."""
        repeats, width = self._repeats(margin), 2 * self.subcarriers
        rows = DIGITAL_SYMBOLS if self._modem.integers else BLOCK // (len(values) * repeats * width)
        edges = [*range(0, values.shape[1], max(rows, 1) * width), values.shape[1]]
        blocks = [
            self._block(values[:, a:b], levels, repeats) for a, b in itertools.pairwise(edges)
        ]
        parts = zip(*blocks, strict=True)
        return Sums(*(np.concatenate(part) for part in parts if part[0] is not None))

    def counts(self, marks: Array, near: Real | float) -> Sums:
        """How many users have marked each column of (K, length), before any rounding.

        They send their marks less ``near`` over K, so that counts near that suffer no wrong gain.
        """
        if self._modem.integers:
            return self(marks.astype(float))
        centre = near / len(marks)
        peak = np.maximum(centre, 1 - centre)
        sums = self((marks - centre) / peak, margin=0.5 / float(np.max(peak)))
        return Sums(near + peak * sums.estimate, near + peak * sums.mean, peak**2 * sums.variance)

    def _repeats(self, margin: float | None) -> int:
        keys, own = self._keys, self._modem.airtime
        if keys.airtime:
            return int(keys.airtime / own) if own else 1
        if keys.repeats or not margin:
            return keys.repeats or 1
        link = self._transport.link_error()
        return min(math.ceil(link.noise.mean() * (SURE / margin) ** 2) or 1, MOST_REPEATS)

    def _block(self, values: Real, levels: int, repeats: int) -> Sums:
        modem, sent = self._modem, np.repeat(values, repeats, axis=1)
        context = ModemContext(
            users=len(sent),
            subcarriers=self.subcarriers,
            length=sent.shape[1],
            levels=levels,
            error_rate=self._keys.error_rate,
            airtime=self._keys.airtime,
            seed=(int(self._rng.integers(2**63)),),
            predict=self._transport.link_error,
        )
        name, shape = type(modem).__name__, ("symbols", len(sent), self.subcarriers)
        symbols = _checked(f"{name}.encode", modem.encode(sent.copy(), context), complex, shape)
        reception = self._transport.send(symbols)
        ideal, noise = self._transport.detection.ideal(symbols), reception.noise
        decoded = modem.decode(reception.sums, context)
        estimate = _checked(f"{name}.decode", decoded, float, (context.length,))
        errors = modem.errors(sent, ideal + reception.bias, noise, context)
        self.side_bits += modem.side_bits(context)
        self.check.add(sent, ideal, reception, estimate, errors, context)
        return _averaged(estimate, errors, repeats)


def _checked(name: str, given: Array, kind: type, shape: tuple[int | str, ...]) -> Array:
    """What a user's modem returns. A text in the shape stands for any size."""
    array = finite_array(f"what {name} returns", given, kind)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any((isinstance(a, int) and a != b) or not b for a, b in sizes):
        raise InputError(f"{name} must return the shape {shape}, got {array.shape}")
    return array


def _averaged(estimate: Real, errors: Errors, repeats: int) -> Sums:
    parts = np.reshape([estimate, errors.mean, errors.variance / repeats], (3, -1, repeats)).mean(2)
    return Sums(parts[0], parts[1], parts[2], errors.wrong if repeats == 1 else None)

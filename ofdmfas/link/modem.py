"""Modems: the users' values to symbols, and the received symbols back to their sums."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, Complex, Real


class Reception(NamedTuple):
    """What came out of the combiner, and the error that is expected of each entry.

    bias      sum_k (w^H h_k b_k - 1) c_k on the true paths
    filtered  the same on the paths as the channel's delay filter renders them
    noise     the variance
    """

    sums: Array
    bias: Array
    filtered: Array
    noise: Real


class Modem(Protocol):
    """``decode`` is given what the link made of the symbols of the latest ``encode``."""

    def encode(self, values: Real) -> Complex:
        """(K, length) values of unit power to (symbols, K, N) symbols of unit power."""

    def decode(self, reception: Reception) -> Reception:
        """From entries (symbols, N) to entries (length,)."""


class AnalogModem:
    """Two values a subcarrier, as I and Q, with zeros after the last.

    Each symbol is rotated across the band by its own step, so that large values load no
    subcarrier more than another, however they recur in the vector. Signs are flipped at random,
    or like values would add up to one tall sample. All parties draw both from one seed.
    """

    def __init__(self, numerology: Numerology, rng: np.random.Generator) -> None:
        self._grid, self._rng = numerology, rng

    def encode(self, values: Real) -> Complex:
        (users, length), size, rng = values.shape, self._grid.subcarriers, self._rng
        active = np.flatnonzero(self._grid.active)
        symbols = math.ceil(length / (2 * len(active)))
        steps = rng.permutation(symbols)[:, None] + rng.integers(len(active))
        cells = (
            size * np.arange(symbols)[:, None]
            + active[(np.arange(len(active)) + steps) % len(active)]
        )
        self._slots = (2 * cells[..., None] + (0, 1)).ravel()[:length]
        self._signs = rng.choice([-1.0, 1.0], length)
        parts = np.zeros((users, symbols * 2 * size))
        parts[:, self._slots] = values * (self._signs / math.sqrt(2))
        return parts.view(complex).reshape(users, symbols, -1).swapaxes(0, 1)

    def decode(self, reception: Reception) -> Reception:
        sums, bias, filtered = map(self._values, reception[:3])
        return Reception(sums, bias, filtered, reception.noise.ravel()[self._slots // 2])

    def _values(self, symbols: Array) -> Real:
        parts = np.ascontiguousarray(symbols, complex).view(float).ravel()
        return np.asarray(parts[self._slots] * self._signs * math.sqrt(2))

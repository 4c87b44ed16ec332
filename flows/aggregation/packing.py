"""Real values onto subcarriers, and back."""

import math

import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.model import Numerology


class Packing:
    """Where ``length`` values ride: two a subcarrier, with zeros after the last.

    Each symbol is rotated across the band by its own step, so that large values load no
    subcarrier more than another, however they recur in the vector. Signs are flipped at random,
    or like values would add up to one tall sample. All parties draw both from one seed.
    """

    def __init__(self, length: int, grid: Numerology, rng: np.random.Generator) -> None:
        active = np.flatnonzero(grid.active)
        width = len(active)
        self.symbols = math.ceil(length / (2 * width))
        self._length, self._subcarriers = length, grid.subcarriers
        steps = rng.permutation(self.symbols)[:, None] + rng.integers(width)
        rows = grid.subcarriers * np.arange(self.symbols)[:, None]
        cells = rows + active[(np.arange(width) + steps) % width]
        self._slots = (2 * cells[..., None] + (0, 1)).ravel()[:length]
        self._signs = rng.choice([-1.0, 1.0], length)

    def pack(self, values: Real) -> Complex:
        """(K, length) values of unit power to (symbols, K, N) symbols of unit power."""
        parts = np.zeros((len(values), self.symbols * 2 * self._subcarriers))
        parts[:, self._slots] = values * (self._signs / math.sqrt(2))
        return parts.view(complex).reshape(len(values), self.symbols, -1).swapaxes(0, 1)

    def unpack(self, symbols: Complex) -> Real:
        """(symbols, N) back to (length,)."""
        parts = np.ascontiguousarray(symbols, complex).view(float).ravel()
        return np.asarray(parts[self._slots] * self._signs * math.sqrt(2))

    def noise(self, variance: Real) -> Real:
        """The noise variance on each unpacked value, from that on each of (symbols, N)."""
        return np.asarray(variance.ravel()[self._slots // 2])

"""Random symbols of unit mean power."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.gaussian import add_gaussian
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.numerics.compiled import kernel

QAM_SIDES = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}
KINDS = (*QAM_SIDES, "gaussian")


class SymbolDrawer:
    """Draws (ticks, *shape) symbols of one of ``KINDS``, tick by tick."""

    def __init__(self, kind: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape, self._dtype, self._table = shape, dtype, None
        if side := QAM_SIDES.get(kind):
            levels = (2 * np.arange(side) - side + 1) / math.sqrt(2 * (side**2 - 1) / 3)
            self._table = np.resize(np.add.outer(levels, 1j * levels), 256).astype(dtype)

    def __call__(self, ticks: int, rng: np.random.Generator) -> Complex:
        if self._table is None:
            return add_gaussian(np.zeros((ticks, *self._shape), self._dtype), 1.0, rng)
        symbols = np.empty((ticks, math.prod(self._shape)), self._dtype)
        words = rng.bit_generator.random_raw((ticks, math.ceil(symbols.shape[1] / 8)))
        _look_up(self._table, words.view(np.uint8), symbols)
        return symbols.reshape(ticks, *self._shape)


@kernel
def _look_up(table: Complex, choices: Array, symbols: Complex) -> None:
    for tick in range(len(symbols)):
        row, choice = symbols[tick], choices[tick]
        for i in range(len(row)):
            row[i] = table[choice[i]]

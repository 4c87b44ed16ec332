"""Random noise and random symbols, drawn tick by tick."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.numerics.arrays import Array, Complex, Real, read_only
from ofdmfas.numerics.compiled import inner, kernel

F32, U64 = np.float32, np.uint64


def add_gaussian(x: Complex, variance: float, rng: np.random.Generator) -> Complex:
    """x + CN(0, variance), for a contiguous chunk with ticks first. No value is ever reused."""
    if x.dtype != np.complex64:
        noise = rng.standard_normal((*x.shape, 2)).view(complex)[..., 0]
        return np.asarray(x + math.sqrt(variance / 2) * noise)
    values = read_only(x.reshape(len(x), -1)).view(F32)
    y, keys = np.empty_like(values), rng.bit_generator.random_raw(len(x))
    words, floats = np.empty(values.shape[1] // 2, U64), np.empty((2, values.shape[1] // 2), F32)
    _box_muller(values, keys, F32(variance), words, words.view(np.uint32), floats, y)
    return y.view(x.dtype).reshape(x.shape)


@kernel
def _box_muller(
    x: Real, keys: Array, variance: np.float32, words: Array, halves: Array, floats: Real, y: Real
) -> None:
    """Of 64 bits a value, 40 give the radius, which reaches 7.5 sigma, and 24 the angle.

    The logarithm, sine and cosine are series, good to float32, since library calls would keep
    the loops from vectorizing. Short loops let the processor work on many values at once.
    """
    size, radii, fractions = len(words), floats[0], floats[1]
    for tick in range(len(keys)):
        state, clean, noisy = keys[tick], x[tick], y[tick]
        for i in range(size):
            state += U64(0x9E3779B97F4A7C15)
            words[i] = _split_mix(state)
        for i in range(size):
            low, high = halves[2 * i], halves[2 * i + 1]
            coarse, fine = np.int32(high >> 8), np.int32((high & 255) << 9 | low >> 23 | 1)
            radii[i] = F32(coarse) * F32(2.0**-24) + F32(fine) * F32(2.0**-41)
            fractions[i] = F32(np.int32(low & (2**24 - 1))) * F32(2.0**-24)
        for i in range(size):
            radii[i] = np.sqrt(max(-_log(radii[i]), F32(0)) * variance)
        for i in range(size):
            cosine, sine = _circle(fractions[i])
            noisy[2 * i] = clean[2 * i] + radii[i] * cosine
            noisy[2 * i + 1] = clean[2 * i + 1] + radii[i] * sine


@inner
def _split_mix(z: np.uint64) -> np.uint64:
    """The output of SplitMix64 (Steele, Lea and Flood, 2014) in that state."""
    z = (z ^ (z >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
    return z ^ (z >> U64(31))


@inner
def _log(value: np.float32) -> np.float32:
    """e log 2 + 2 atanh((m - 1) / (m + 1)), where value = m 2^e with m near 1."""
    pattern = F32(value).view(np.int32)
    exponent = np.int32(np.int32(pattern - 0x3F3504F3) >> 23)  # the pattern of sqrt(1/2)
    mantissa = np.int32(pattern - (exponent << 23)).view(F32)
    z = (mantissa - F32(1)) / (mantissa + F32(1))
    s = z * z
    series = F32(2) + s * (F32(2 / 3) + s * (F32(2 / 5) + s * (F32(2 / 7) + s * F32(2 / 9))))
    return F32(F32(exponent) * F32(math.log(2)) + z * series)


@inner
def _circle(fraction: np.float32) -> tuple[np.float32, np.float32]:
    """The cosine and sine of 2 pi (fraction - 1/2), by doubling half of that angle."""
    a = (fraction - F32(0.5)) * F32(math.pi)
    s = a * a
    sine = F32(1 / 362880) + s * F32(-1 / 39916800)
    sine = a * (F32(1) + s * (F32(-1 / 6) + s * (F32(1 / 120) + s * (F32(-1 / 5040) + s * sine))))
    cosine = F32(1 / 40320) + s * (F32(-1 / 3628800) + s * F32(1 / 479001600))
    cosine = F32(1) + s * (F32(-1 / 2) + s * (F32(1 / 24) + s * (F32(-1 / 720) + s * cosine)))
    return cosine * cosine - sine * sine, F32(2) * sine * cosine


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

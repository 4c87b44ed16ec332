"""Integers as digits on a lattice, whose sums are rounded."""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import log_ndtr

from ofdmfas.errors import InputError
from ofdmfas.modems.modem import (
    Errors,
    Modem,
    ModemContext,
    as_parts,
    as_symbols,
    interleaved,
    rounded,
)
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real

MOST_PARTS = 256  # of subcarriers, I or Q, that one value may take
REPEATS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)
HEADER_BITS = 16  # that state one code


class OutOfReachError(InputError):
    """No airtime within the limits would meet the error rate."""


class Code(NamedTuple):
    """A value as ``digits`` of this ``base``, each sent ``repeats`` times."""

    base: int
    digits: int
    repeats: int

    @property
    def parts(self) -> int:
        return self.digits * self.repeats

    @property
    def step(self) -> float:
        """Between its levels, whose outer ones give a symbol unit magnitude."""
        return math.sqrt(2) / (self.base - 1)

    @property
    def significance(self) -> Real:
        return float(self.base) ** np.arange(self.digits)

    def split(self, values: Real) -> Real:
        shifted = np.floor(values[..., None] / self.significance)
        return np.asarray(shifted - self.base * np.floor(shifted / self.base))  # quicker than %


class _Group(NamedTuple):
    """The values that share a code, and the places and signs (values, digits, repeats) of those."""

    code: Code
    values: slice
    places: Integers
    signs: Real

    def digit_sums(self, parts: Real, users: int) -> Real:
        """Before rounding."""
        levels = (parts[self.places] * self.signs).mean(2) / self.code.step
        return np.asarray(levels + users * (self.code.base - 1) / 2)


@attrs.frozen
class DigitalModem(Modem):
    """The modem for exact sums of integers.

    Each digit is an amplitude level, and each digit's sum is rounded.

    Every subcarrier gets the shortest code that meets the error rate at its predicted error.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import DigitalModem
        >>> keys = {"snr_db": 30, "control.scheme": "fpa"}
        >>> flows.aggregate([[1, 2], [3, 5]], "sum", modem=DigitalModem(), scenario=keys).estimate
        array([4., 7.])
    """

    integers = True

    def encode(self, values: Real, context: ModemContext) -> Complex:
        symbols, groups = _layout(context)
        parts = np.zeros((context.users, symbols * 2 * context.subcarriers))
        for code, own, places, signs in groups:
            levels = code.split(values[:, own]) - (code.base - 1) / 2
            parts[:, places] = code.step * levels[..., None] * signs
        return as_symbols(parts, context.subcarriers)

    def decode(self, received: Array, context: ModemContext) -> Real:
        parts, users, sums = as_parts(received), context.users, np.empty(context.length)
        for group in _layout(context)[1]:
            digits = np.rint(group.digit_sums(parts, users)).clip(0, users * (group.code.base - 1))
            sums[group.values] = digits @ group.code.significance
        return sums

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        parts, users, found = as_parts(mean), context.users, np.empty((3, context.length))
        for group in _layout(context)[1]:
            code, significance = group.code, group.code.significance
            noise = variance.ravel()[group.places // 2].mean(2) / (2 * code.repeats * code.step**2)
            exact = code.split(values[:, group.values]).sum(0)
            each = rounded(group.digit_sums(parts, users), noise, exact, users * (code.base - 1))
            assert each.wrong is not None
            wrong = -np.expm1(np.log1p(-each.wrong.clip(max=1 - 1e-16)).sum(1))
            first, second = each.mean @ significance, each.variance @ significance**2
            found[:, group.values] = first, second, wrong
        return Errors(*found)

    def side_bits(self, context: ModemContext) -> int:
        codes = len(_layout(context)[1])
        return codes * HEADER_BITS + context.subcarriers * codes.bit_length()


@functools.lru_cache(maxsize=2)
def _layout(context: ModemContext) -> tuple[int, list[_Group]]:
    """The fewest symbols that hold the block, and its groups, the shortest code first."""
    codes = _codes(context.levels)
    chosen = (
        _by_error_rate(codes, context) if context.airtime is None else _by_airtime(codes, context)
    )
    used, counts = np.unique(chosen[chosen >= 0], return_counts=True)
    parts = np.array([codes[index].parts for index in used])
    symbols = math.ceil(context.length / (2 * counts / parts).sum())
    while (room := 2 * counts * symbols // parts).sum() < context.length:
        symbols += 1
    stops, rng, groups = np.minimum(room.cumsum(), context.length), context.rng(), []
    for index, start, stop in zip(used, [0, *stops], stops, strict=False):
        code, own = codes[index], np.flatnonzero(np.repeat(chosen == index, 2))
        places, signs = interleaved((stop - start) * code.parts, len(own), rng)
        places = places // len(own) * 2 * context.subcarriers + own[places % len(own)]
        shape = -1, code.digits, code.repeats
        groups.append(_Group(code, slice(start, stop), places.reshape(shape), signs.reshape(shape)))
    return symbols, [group for group in groups if len(group.places)]


@functools.cache
def _codes(levels: int) -> list[Code]:
    """All that can carry so many levels, the shortest first."""
    codes = []
    for digits in range(1, (levels - 1).bit_length() + 1):
        base = max(round(levels ** (1 / digits)), 2)
        base += base**digits < levels
        if base ** (digits - 1) < levels:
            codes += [Code(base, digits, repeats) for repeats in REPEATS]
    return sorted((code for code in codes if code.parts <= MOST_PARTS), key=lambda c: c.parts)


def _by_error_rate(codes: list[Code], context: ModemContext) -> Integers:
    """Each subcarrier's code, or -1. The misalignment is bounded, and so narrows the margin."""
    link = context.link_error
    chances = np.array(
        [_log_chance(c, link.misalignment, link.csi_error, link.noise) for c in codes]
    )
    if not (good := chances <= math.log(context.error_rate)).any():
        least = math.exp(min(chances.min(), 0))
        raise OutOfReachError(
            f"an error rate of {context.error_rate:g} is out of reach: the best subcarrier gives "
            f"{least:.2g} at {MOST_PARTS // 2} subcarriers a value; raise snr_db or the error rate"
        )
    return np.where(good.any(0), good.argmax(0), -1)


def _by_airtime(codes: list[Code], context: ModemContext) -> Integers:
    """The safest code that is short enough."""
    link, most = context.link_error, 2 * (context.airtime or 0)
    lasting = link.csi_error + link.misalignment**2 / context.users
    chances = [_log_chance(code, 0.0, lasting, link.noise) for code in codes if code.parts <= most]
    return np.asarray(np.argmin(chances, axis=0))


def _log_chance(code: Code, bias: Real | float, lasting: Real, noise: Real) -> Real:
    """The union bound on a wrong sum. Repeats average the noise, but not what is ``lasting``."""
    deviation = np.sqrt((lasting + noise / code.repeats) / 2) + 1e-100
    return np.asarray(math.log(2 * code.digits) + log_ndtr((bias - code.step / 2) / deviation))

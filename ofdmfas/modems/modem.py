"""What every modem has and is told, and our three: analog, by energy, and digits on a lattice."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from scipy.special import log_ndtr, ndtr

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real
from ofdmfas.output.display import Brief

DRAWS = 16  # of the noise, for the errors of a modem that has no formula


class LinkError(NamedTuple):
    """The error that the receiver predicts on each active subcarrier (n,).

    It is for symbols of unit magnitude.

    Args:
        noise: The variance of what is new with each symbol.
        csi_error: The variance of what the estimate's error adds, and which stays.
        misalignment: The most that the known misalignments can add up to, sum_k |w^H h_k b_k - 1|.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.modems import LinkError
        >>> none = np.zeros(64)
        >>> LinkError(noise=none + 0.1, csi_error=none, misalignment=none).noise.shape
        (64,)
    """

    noise: Real
    csi_error: Real
    misalignment: Real

    def __repr__(self) -> str:
        return Brief.__repr__(self)


class Errors(NamedTuple):
    """The error that a modem expects in each decoded sum.

    Args:
        mean: The bias, (length,), in the units of the values.
        variance: The variance about it, (length,).
        wrong: The chance that a sum of integers is not exact, (length,).

    Example:
        >>> import numpy as np
        >>> from ofdmfas.modems import Errors
        >>> Errors(mean=np.zeros(3), variance=np.full(3, 0.1)).wrong is None
        True
    """

    mean: Real
    variance: Real
    wrong: Real | None = None

    def __repr__(self) -> str:
        return Brief.__repr__(self)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class ModemContext(Brief):
    """What the users and the receiver agree on for one block of values, as a ``Modem`` is given it.

    Attributes:
        users: The number of users K.
        subcarriers: The number n of active subcarriers.
        length: The number of values that each user has.
        levels: For a modem of ``integers``: its values are from 0 to this less 1.
        error_rate: The share of such sums that may be wrong.
        airtime: If it is stated, the subcarriers that a value may take.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import AnalogModem
        >>> class Telling(AnalogModem):
        ...     def decode(self, received, context):
        ...         sizes.add((context.users, context.length))
        ...         return super().decode(received, context)
        >>> sizes, keys = set(), {"control.scheme": "fpa"}
        >>> _ = flows.aggregate([[1, 2, 3], [4, 6, 5]], modem=Telling(), scenario=keys)
        >>> sizes
        {(2, 3)}
    """

    users: int
    subcarriers: int
    length: int
    levels: int = 2
    error_rate: float = 1e-4
    airtime: float | None = None
    _seed: tuple[int, ...] = (0,)
    _predict: Callable[[], LinkError] = attrs.field(repr=False)

    def rng(self) -> np.random.Generator:
        """A generator that all parties share. Every call starts the same stream."""
        return np.random.default_rng(self._seed)

    @functools.cached_property
    def link_error(self) -> LinkError:
        """By the CSI."""
        return self._predict()


class Modem(ABC):
    """The base of a modem, which maps values to symbols, and their sum back to sums of values.

    Subclass it, and define ``encode`` and ``decode``. It keeps no state.

    Attributes:
        coherent: Whether the link adds the users' symbols c. If not, it adds their energies |c|^2,
            over a floor of noise, and needs each user's phases to be random and its own.
        integers: Whether it takes whole numbers under ``levels``, and not values of unit power.
        airtime: The subcarriers that a value takes, unless that follows the channel.

    Example:
        >>> from ofdmfas.modems import AnalogModem, EnergyModem, Modem
        >>> isinstance(AnalogModem(), Modem), AnalogModem().coherent, EnergyModem().coherent
        (True, True, False)
    """

    coherent: ClassVar[bool] = True
    integers: ClassVar[bool] = False
    airtime: ClassVar[float | None] = None

    @abstractmethod
    def encode(self, values: Real, context: ModemContext) -> Complex:
        """Map values (K, length) to symbols (symbols, K, n) of at most unit mean power."""

    @abstractmethod
    def decode(self, received: Array, context: ModemContext) -> Real:
        """Map what was received, (symbols, n), to the sums of the values, (length,)."""

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        """Predict the errors of ``decode``, for an input of this mean and variance (symbols, n).

        Unless it is overridden, it decodes some draws of Gaussian noise.
        """
        rng, parts = context.rng(), [0.5**0.5, 0.5**0.5 * 1j] if self.coherent else [1.0]
        noises = (rng.standard_normal((*mean.shape, len(parts))) @ parts for _ in range(DRAWS))
        sums = np.array([self.decode(mean + np.sqrt(variance) * z, context) for z in noises])
        return Errors(sums.mean(0), sums.var(0))

    def side_bits(self, context: ModemContext) -> int:
        """The number of bits that the receiver must tell the users for this block."""
        return 0


def interleaved(count: int, width: int, rng: np.random.Generator) -> tuple[Integers, Real]:
    """Places for ``count`` entries in the fewest rows of ``width``, and a random sign for each.

    Each row is rotated by its own step, so that large values load no subcarrier more than another,
    however they recur. Without the signs, like values would add up to one tall sample.
    """
    rows = -(-count // width)
    steps = rng.permutation(rows)[:, None] + np.arange(width)
    places = width * np.arange(rows)[:, None] + rng.permutation(width)[steps % width]
    return places.ravel()[:count], rng.choice([-1.0, 1.0], count)


def as_symbols(parts: Real, subcarriers: int) -> Complex:
    """(symbols, K, n) from (K, symbols 2 n): I and Q by turns."""
    return parts.view(complex).reshape(len(parts), -1, subcarriers).swapaxes(0, 1)


def as_parts(symbols: Array) -> Real:
    """(symbols 2 n,) from (symbols, n)."""
    return np.ascontiguousarray(symbols, complex).view(float).ravel()


REACH = 8  # whole numbers to each side of the mean, beyond which rounding matters no more


def rounded(mean: Real, variance: Real, exact: Real, most: float) -> Errors:
    """After rounding and clipping from 0 to ``most``; ``wrong`` is against ``exact``."""
    deviation, centre = np.sqrt(variance) + 1e-100, np.rint(mean)
    step = np.maximum(np.floor(deviation / 2), 1)
    first, second = np.zeros((2, *mean.shape))
    reach = min(math.ceil(9 * deviation.max(initial=0)) + 1, REACH)
    for offset in range(-reach, reach + 1):
        near, far = (abs(offset) + half for half in (-0.5, 0.5))
        lead = (centre - mean) * (np.sign(offset) or 1)
        chance = ndtr(-(near * step + lead) / deviation)
        chance -= ndtr(-(far * step + lead) / deviation) * (abs(offset) < reach)
        error = np.clip(centre + offset * step, 0, most) - exact
        first, second = first + chance * error, second + chance * error**2
    under, over = (ndtr((side * (mean - exact) - 0.5) / deviation) for side in (-1, 1))
    wrong = under * (exact > 0) + over * (exact < most)
    return Errors(exact + first, np.maximum(second - first**2, 0), wrong)


@attrs.frozen
class AnalogModem(Modem):
    """The analog modem: two values on each subcarrier, as I and Q, with zeros after the last.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import AnalogModem
        >>> keys = {"snr_db": 40, "control.scheme": "fpa"}
        >>> total = flows.aggregate([[1, 2], [3, 5]], "sum", modem=AnalogModem(), scenario=keys)
        >>> total.estimate.round()
        array([4., 7.])
    """

    airtime = 0.5

    def encode(self, values: Real, context: ModemContext) -> Complex:
        (places, signs), width = _layout(context), 2 * context.subcarriers
        parts = np.zeros((context.users, math.ceil(context.length / width) * width))
        parts[:, places] = values * (signs / math.sqrt(2))
        return as_symbols(parts, context.subcarriers)

    def decode(self, received: Array, context: ModemContext) -> Real:
        places, signs = _layout(context)
        return np.asarray(as_parts(received)[places] * signs * math.sqrt(2))

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        return Errors(self.decode(mean, context), variance.ravel()[_layout(context)[0] // 2])


def _layout(context: ModemContext) -> tuple[Integers, Real]:
    rng, length = context.rng(), context.length
    subcarriers = interleaved(math.ceil(length / 2), context.subcarriers, rng)[0]
    return (2 * subcarriers[:, None] + (0, 1)).ravel()[:length], rng.choice([-1.0, 1.0], length)


@attrs.frozen
class EnergyModem(Modem):
    """The noncoherent modem, which sends energies.

    A value x puts the energy 2 |x| on one of two neighbouring subcarriers, by its sign.

    The sum is half the difference of their received energies, in which the noise floor cancels.
    For votes that is frequency-shift keying (arXiv 1210.2967 and 2209.09954).

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import EnergyModem
        >>> keys, votes = {"snr_db": 30, "control.scheme": "fpa"}, [[1, -1], [1, -1], [1, -1]]
        >>> flows.aggregate(votes, "majority", modem=EnergyModem(), scenario=keys).estimate
        array([ 1., -1.])
    """

    coherent, airtime = False, 2.0

    def encode(self, values: Real, context: ModemContext) -> Complex:
        (plus, minus), users, size = _cells(context), context.users, context.subcarriers
        energy = np.zeros((users, math.ceil(context.length / (size // 2)) * size))
        energy[:, plus], energy[:, minus] = 2 * np.maximum(values, 0), 2 * np.maximum(-values, 0)
        phases = np.array([1, 1j, -1, -1j])[
            context.rng().spawn(1)[0].integers(4, size=energy.shape)
        ]
        return np.asarray(np.sqrt(energy) * phases).reshape(users, -1, size).swapaxes(0, 1)

    def decode(self, received: Array, context: ModemContext) -> Real:
        (plus, minus), energy = _cells(context), received.real.ravel().astype(float)
        return np.asarray((energy[plus] - energy[minus]) / 2)

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        plus, minus = variance.ravel()[np.array(_cells(context))]
        return Errors(self.decode(mean, context), (plus + minus) / 4)


def _cells(context: ModemContext) -> tuple[Integers, Integers]:
    if not (pairs := context.subcarriers // 2):
        raise InputError("the energy modem needs two active subcarriers")
    places, signs = interleaved(context.length, pairs, context.rng())
    first = places // pairs * context.subcarriers + places % pairs * 2
    return first + (signs < 0), first + (signs > 0)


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
        symbols, groups = _coded_layout(context)
        parts = np.zeros((context.users, symbols * 2 * context.subcarriers))
        for code, own, places, signs in groups:
            levels = code.split(values[:, own]) - (code.base - 1) / 2
            parts[:, places] = code.step * levels[..., None] * signs
        return as_symbols(parts, context.subcarriers)

    def decode(self, received: Array, context: ModemContext) -> Real:
        parts, users, sums = as_parts(received), context.users, np.empty(context.length)
        for group in _coded_layout(context)[1]:
            digits = np.rint(group.digit_sums(parts, users)).clip(0, users * (group.code.base - 1))
            sums[group.values] = digits @ group.code.significance
        return sums

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        parts, users, found = as_parts(mean), context.users, np.empty((3, context.length))
        for group in _coded_layout(context)[1]:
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
        codes = len(_coded_layout(context)[1])
        return codes * HEADER_BITS + context.subcarriers * codes.bit_length()


@functools.lru_cache(maxsize=2)
def _coded_layout(context: ModemContext) -> tuple[int, list[_Group]]:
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

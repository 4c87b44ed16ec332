"""What every modem has and is told, and the two whose sums are linear: analog and by energy."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from scipy.special import ndtr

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

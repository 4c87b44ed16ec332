"""Sums of the users' values through a modem and a running link, held against the formula."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtri, pdtr, pdtrc

from ofdmfas.errors import InputError, listed
from ofdmfas.flows.aggregation.transport import Reception, Transport
from ofdmfas.modems import AnalogModem, EnergyModem, Errors, LinkError, Modem, ModemContext
from ofdmfas.modems.settings import AggregateKeys, as_modem
from ofdmfas.numerics.arrays import Array, Mask, Real
from ofdmfas.theory.check import Comparison
from ofdmfas.validation.checks import finite_array

LINEAR = (AnalogModem, EnergyModem)  # whose errors are known value by value, and that have no codes
SAMPLE_ROUNDING = float(np.finfo(np.float32).eps)


class SumCheck:
    """It is on the decoded sums where the modem is linear, and else on the symbols under them.

    Given the data, such a value is Gaussian: its mean is off by the misalignment, and its variance
    is the noise. Its squared error has the mean bias^2 + noise and the variance
    4 bias^2 noise + 2 noise^2. Distortion and energies are not Gaussian, so there the scatter
    between symbols counts too.

    wrong  of exact sums: how many were not, how many should have been, and of how many
    """

    def __init__(self, transport: Transport, modem: Modem) -> None:
        self._transport, self._modem = transport, modem
        self._sums = np.zeros(5)  # measured, analytical, variance, filter bias, count
        self._by_symbol = np.zeros(4)  # the expected error; the count, sum and square of the rest
        self.wrong = np.zeros(3)

    def add(self, values: Real, got: Reception, estimate: Real, context: ModemContext) -> Errors:
        """Take a block, and return the errors that its sums should have."""
        modem, wanted, noise, ideal = self._modem, values.sum(0), got.noise, got.ideal
        errors = modem.errors(values, ideal + got.bias, noise, context)
        if errors.wrong is not None:
            self.wrong += (estimate != wanted).sum(), errors.wrong.sum(), len(wanted)
        if type(modem) in LINEAR:
            filtered = modem.decode(ideal + got.filtered, context)
            off = np.array([estimate, errors.mean, filtered]) - wanted
            self._add_values(off, errors.variance)
        else:
            rows = np.array([got.sums - ideal, got.bias, got.filtered])
            for part in [rows.real, rows.imag][: 1 + modem.coherent]:
                self._add_values(part, noise / (1 + modem.coherent))
        if self._transport.distorts or not modem.coherent:
            expected = (abs(got.filtered) ** 2 + noise).sum(1)
            excess = (abs(got.sums - ideal) ** 2).sum(1) - expected
            self._by_symbol += expected.sum(), len(excess), excess.sum(), excess @ excess
        return errors

    def _add_values(self, rows: Real, noise: Real) -> None:
        error, bias, filtered = rows
        variance = 4 * filtered**2 * noise + 2 * noise**2
        terms = error**2, bias**2 + noise, variance, filtered**2 - bias**2
        self._sums += [*(term.sum() for term in terms), error.size]

    @functools.cached_property
    def comparison(self) -> Comparison:
        """Of the normalized sum's MSE, once all has been sent."""
        inaccuracy = self._transport.inaccuracy()
        measured, analytical, variance, bias, count = self._sums.tolist()
        # A combiner that has given up, w = 0, lets in no noise, and leaves rounding alone.
        error = math.hypot(math.sqrt(variance), SAMPLE_ROUNDING * analytical) or 1.0
        error, count = max(error, self.scatter * analytical), count or 1
        return Comparison(
            measured=measured / count,
            analytical=analytical / count,
            filter_bias=bias / count,
            standard_error=error / count,
            errors={cause: share * analytical / count for cause, share in inaccuracy.items()},
            count_gap=self._wrong_gap(),
        )

    def _wrong_gap(self) -> float:
        """The count of wrong sums from Poisson's mean, as so many standard errors of a Gaussian.

        It is 0 under distortion, whose tails the formula does not know.
        """
        count, expected, _ = self.wrong.tolist()
        if self._transport.distorts:
            return 0.0
        at_least, at_most = pdtrc(count - 1, expected) if count else 1.0, pdtr(count, expected)
        tail = np.clip(min(at_least, at_most), 1e-300, 0.5)
        return float(np.sign(count - expected) * -ndtri(tail))

    @property
    def scatter(self) -> float:
        """The standard error that such symbols show, as a share of the MSE."""
        expected, count, total, squares = self._by_symbol.tolist()
        return math.sqrt(max(squares - total**2 / count, 0)) / expected if expected else 0.0


NUMBER = 32  # bits of side information
BLOCK = 2**18  # values of all users together, repeats included
FAINT = 0.3  # of the best gain, under which a user counts as not heard
PROBE_VALUES = 256  # at least, which tell a variance to a tenth


class Sums(NamedTuple):
    """The ``estimate`` (length,), and the mean and the variance that it should have."""

    estimate: Real
    mean: Real
    variance: Real
    wrong: Real | None = None

    def times(self, gain: Real | float, offset: Real | float = 0.0) -> "Sums":
        estimate, mean = offset + gain * self.estimate, offset + gain * self.mean
        return Sums(estimate, mean, gain**2 * self.variance)


def joined(blocks: list[Sums]) -> Sums:
    parts = zip(*blocks, strict=True)
    return Sums(*(np.concatenate(part) for part in parts if part[0] is not None))


class UnheardError(InputError):
    """Some users have fallen silent. ``heard`` (K,) marks the others."""

    def __init__(self, heard: Mask) -> None:
        super().__init__(f"the users of rows {listed(np.flatnonzero(~heard))} fell silent")
        self.heard = heard


class Summation:
    """Sends values through a modem. ``check`` holds all that it has sent against the formula.

    scale      (K,), at most 1: by which the users turn their values down
    level      at which those then arrive, and by which the receiver divides
    side_bits  what the receiver has had to tell the users
    """

    def __init__(self, transport: Transport, keys: AggregateKeys, rng: np.random.Generator) -> None:
        self.transport, self.modem, self.keys, self.rng = transport, as_modem(keys.modem), keys, rng
        self.check, self.side_bits = SumCheck(transport, self.modem), 0
        self.subcarriers = int(transport.scenario.ofdm.active.sum())
        self.scale: Real = np.ones(transport.scenario.channel.users)
        self.level = 1.0

    @property
    def stated_repeats(self) -> int | None:
        keys, own = self.keys, self.modem.airtime
        return int(keys.airtime / (own or keys.airtime)) if keys.airtime else keys.repeats

    def __call__(
        self, values: Real, repeats: int = 1, *, levels: int = 2, link: LinkError | None = None
    ) -> Sums:
        """Add (K, length) values. The modem plans for the ``link``, or else by the forecast."""
        blocks = []
        for sent in self._blocks(values, repeats):
            context = self._context(sent, levels, link)
            got, estimate = self._send(self.modem, sent, context)
            errors = self.check.add(sent, got, estimate, context)
            self.side_bits += self.modem.side_bits(context)
            parts = np.reshape([estimate, errors.mean, errors.variance / repeats], (3, repeats, -1))
            blocks.append(Sums._make([*parts.mean(1), errors.wrong if repeats == 1 else None]))
        return joined(blocks)

    def probe(self, repeats: int, sizes: Real | float = 1.0) -> tuple[Real, float, float]:
        """Have the users send orthogonal patterns of these sizes, which the receiver knows.

        Returns the size (K,) at which each user's arrive, the standard error of that, and the
        variance of all else in a sum that is sent once: noise, fading over the band, distortion.
        """
        users, modem = len(self.scale), AnalogModem() if self.modem.integers else self.modem
        length = max(PROBE_VALUES, 2 ** (2 * users - 1).bit_length())
        known = hadamard(length, np.int8)[self.rng.choice(length, users, replace=False)]
        known = known * self.rng.choice([-1.0, 1.0], (users, 1))
        blocks = self._blocks(known * np.c_[sizes], repeats)
        found = [self._send(modem, x, self._context(x), probing=True)[1] for x in blocks]
        sums = self.level * np.concatenate([one.reshape(repeats, -1).mean(0) for one in found])
        gains = known @ sums / length
        squares = float(((sums - gains @ known) ** 2).sum())
        variance = squares / (length - users) + SAMPLE_ROUNDING**2
        return gains, math.sqrt(variance / length), variance * repeats

    def call_the_roll(self, sizes: Real) -> None:
        """Raise ``UnheardError`` unless a radio still carries all users of these sizes (K,)."""
        if not (self.transport.loop.health and sizes.any()):
            return
        if (self.scale < 1).any():
            self.transport.expect(sizes)
        self.scale = np.ones(len(sizes))
        gains, error, _ = self.probe(4, sizes)
        best = ((gains - 3 * error)[sizes > 0] / sizes[sizes > 0]).max()
        if not (heard := (gains + 3 * error >= FAINT * best * sizes) | (sizes == 0)).all():
            raise UnheardError(heard)

    def _blocks(self, values: Real, repeats: int) -> Iterator[Real]:
        """Each is repeated whole, so that a value's repeats lie apart in time too."""
        step = max(BLOCK // (len(values) * repeats), 1)
        step = step - step % (2 * self.subcarriers) or step
        for start in range(0, values.shape[1], step):
            yield np.tile(values[:, start : start + step], repeats)

    def _context(self, sent: Real, levels: int = 2, link: LinkError | None = None) -> ModemContext:
        return ModemContext(
            users=len(sent),
            subcarriers=self.subcarriers,
            length=sent.shape[1],
            levels=levels,
            error_rate=0.5 if type(self.modem) in LINEAR else self.keys.error_rate,
            airtime=self.keys.airtime,
            seed=(int(self.rng.integers(2**63)),),
            predict=lambda: link or self.transport.link_error(),
        )

    def _send(
        self, modem: Modem, sent: Real, context: ModemContext, *, probing: bool = False
    ) -> tuple[Reception, Real]:
        """Return what was received, and that decoded."""
        name, shape = type(modem).__name__, ("symbols", len(sent), self.subcarriers)
        symbols = _checked(f"{name}.encode", modem.encode(sent.copy(), context), complex, shape)
        got = self.transport.send(symbols, self.scale, self.level, probing=probing)
        decoded = modem.decode(got.sums, context)
        return got, _checked(f"{name}.decode", decoded, float, (context.length,))


def _checked(name: str, given: Array, kind: type, shape: tuple[int | str, ...]) -> Array:
    """What a user's modem returns. A text in the shape stands for any size."""
    array = finite_array(f"what {name} returns", given, kind)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any((isinstance(a, int) and a != b) or not b for a, b in sizes):
        raise InputError(f"{name} must return the shape {shape}, got {array.shape}")
    return array

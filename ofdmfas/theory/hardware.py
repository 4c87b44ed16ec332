"""The stages around the channel, one after another: their joint gain, and what each adds."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeVar

import attrs
import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.theory.signal import TINY, Distortion, Signal, SymbolStatistics, on_all_bins

Model: TypeAlias = Callable[[Signal], Distortion]
S = TypeVar("S", Signal, Distortion)
NOISE, INTERFERENCE = "noise", "interference"


def in_units_of(unit: float, model: Model) -> Model:
    """The same model for signals whose amplitudes are counted in this ``unit``."""

    def scaled(x: S, factor: float) -> S:
        covariance = None if x.covariance is None else np.multiply(x.covariance, factor)
        return attrs.evolve(x, power=np.multiply(x.power, factor), covariance=covariance)

    return model if unit == 1 else lambda signal: scaled(model(scaled(signal, unit**2)), unit**-2)


class Term(NamedTuple):
    """One cause's part in the error.

    power        (n,): what it adds on each active subcarrier
    accuracy     the relative error that this may have
    gain_change  the mean square by which it changes the users' weights, against their size
    """

    cause: str
    power: Real
    accuracy: float = 0.0
    gain_change: float = 0.0


@attrs.frozen(eq=False)
class _Stage:
    """A ``Distortion`` on the active subcarriers: gain and power (n, C), covariance (n, C, C)."""

    cause: str
    gain: Complex
    power: Real
    covariance: Complex | None
    accuracy: float

    @classmethod
    def of(cls, cause: str, stage: Distortion, shape: tuple[int, ...], bins: Integers) -> Self:
        gain, power = (np.broadcast_to(v, shape).T[bins] for v in (stage.gain, stage.power))
        covariance = stage.covariance
        if covariance is not None:
            covariance = np.asarray(covariance).transpose(2, 0, 1)[bins]
        return cls(cause, gain, power, covariance, stage.accuracy)

    def term(self, weights: Complex) -> Term:
        """If its output reaches the sum with these weights (n, C)."""
        power = (abs(weights) ** 2 * self.power).sum(1)
        if self.covariance is not None:
            power = (power + quadratic_form(weights, self.covariance)).clip(0)
        return Term(self.cause, power, self.accuracy, float((abs(self.gain - 1) ** 2).mean()))

    def passing(self, covariance: Complex) -> Complex:
        """Of the error at its output, given that at its input."""
        out = self.gain[..., None] * covariance * self.gain.conj()[:, None]
        out = out + self.power[..., None] * np.eye(self.power.shape[1])
        return np.asarray(out if self.covariance is None else out + self.covariance)


@attrs.frozen(eq=False)
class Response:
    """What the hardware makes of one set of precoders on the channel h (n, M, K)."""

    h: Complex
    transmitter: Sequence[_Stage]
    receiver: Sequence[_Stage]

    @property
    def user_gain(self) -> Complex | float:
        """(n, K), by which b is multiplied."""
        return math.prod(stage.gain for stage in self.transmitter)

    @property
    def antenna_gain(self) -> Complex | float:
        """(n, M), by which h is."""
        return math.prod(stage.gain for stage in self.receiver)

    @property
    def channel(self) -> Complex:
        """h with both gains."""
        before, after = np.atleast_2d(self.user_gain), np.atleast_2d(self.antenna_gain)
        return np.asarray(after[..., None] * self.h * before[:, None])

    def terms(self, w: Complex) -> list[Term]:
        """Behind the combiners (n, M), from the last stage to the first."""
        return [stage.term(weights) for stage, weights in self._backwards(w)]

    def by_user(self, w: Complex) -> Real:
        """(K,): the mean of what each independent user's own distortion adds behind them."""
        theirs = list(self._backwards(w))[len(self.receiver) :]
        each = ((abs(weights) ** 2 * stage.power).mean(0) for stage, weights in theirs)
        return sum(each, np.zeros(self.h.shape[2]))

    def _backwards(self, w: Complex) -> Iterator[tuple[_Stage, Complex]]:
        """Each stage, with the weights by which its output reaches the sum."""
        weights = w.conj()
        for stage in reversed(self.receiver):
            yield stage, weights
            weights = weights * stage.gain
        weights = (weights[:, None] @ self.h)[:, 0]
        for stage in reversed(self.transmitter):
            yield stage, weights
            weights = weights * stage.gain

    def covariance(self) -> Complex:
        """(n, M, M): of noise and distortion together, as they reach the combiners."""
        subcarriers, antennas, _ = self.h.shape
        total = np.zeros((subcarriers, antennas, antennas), complex)
        h = self.h
        for stage in reversed(self.transmitter):
            total += _heard(h, stage.power, stage.covariance)
            h = h * stage.gain[:, None]
        for stage in self.receiver:
            total = stage.passing(total)
        return total


@attrs.frozen(eq=False)
class Hardware:
    """The stages that are not linear and steady, each as a cause and its model, in signal order.

    ``noise`` is the variance that is added between those at the ``antennas`` and the ``receiver``.
    """

    numerology: Numerology
    transmitter: Sequence[tuple[str, Model]] = ()
    antennas: Sequence[tuple[str, Model]] = ()
    receiver: Sequence[tuple[str, Model]] = ()
    noise: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.transmitter or self.antennas or self.receiver)

    def among(self, covariance: Complex | None) -> Self:
        """With interferers at the antennas, which make this (n, M, M) of unit noise."""
        if covariance is None:
            return self
        grid, theirs = self.numerology, covariance - np.eye(covariance.shape[1])
        spread = on_all_bins(theirs.transpose(1, 2, 0), grid.indices[grid.active], grid.fft_size)
        added = (INTERFERENCE, lambda _: Distortion(covariance=spread))
        return attrs.evolve(self, antennas=[added, *self.antennas])

    def respond(self, b: Complex, h: Complex, symbols: SymbolStatistics) -> Response:
        """To b (K, n) on h (n, M, K). What falls outside the active subcarriers is not heard."""
        grid, noise = self.numerology, Distortion(power=self.noise)
        bins, size = grid.indices[grid.active], grid.fft_size
        signal = symbols.precoded(on_all_bins(b, bins, size))
        stages: list[_Stage] = []

        def passed(models: Sequence[tuple[str, Model]], signal: Signal, *, last: bool) -> Signal:
            for place, (cause, model) in enumerate(models, start=1):
                stages.append(_Stage.of(cause, stage := model(signal), signal.power.shape, bins))
                if not (last and place == len(models)):
                    signal = signal.after(stage, gaussian=cause == INTERFERENCE)
            return signal

        heard = bool(self.antennas or self.receiver)
        signal = passed(self.transmitter, signal, last=not heard)
        if heard:
            signal = passed(self.antennas, _at_the_antennas(signal, h, bins), last=False)
        stages.append(_Stage.of(NOISE, noise, (h.shape[1], size), bins))
        if self.receiver:
            passed(self.receiver, signal.after(noise, gaussian=True), last=True)
        return Response(h, stages[: len(self.transmitter)], stages[len(self.transmitter) :])


def quadratic_form(weights: Complex, covariance: Complex) -> Real:
    """The power (n,) of sum_c weights[n, c] x[n, c], where x has that covariance (n, C, C)."""
    return np.asarray(((weights[:, None] @ covariance)[:, 0] * weights.conj()).real.sum(1))


def _heard(h: Complex, power: Real | float, covariance: Complex | None) -> Complex:
    """The covariance (n, M, M) at the antennas of what the users send."""
    weighted = h * np.atleast_2d(power)[:, None]
    if covariance is not None:
        weighted = weighted + h @ covariance
    return np.asarray(weighted @ h.conj().swapaxes(1, 2))


def _at_the_antennas(sent: Signal, h: Complex, bins: Integers) -> Signal:
    size, power = sent.power.shape[1], sent.power.T[bins]
    each = abs(h) ** 2 * power[:, None]
    if sent.covariance is None:
        covariance, parts = _heard(h, power, None), each
    else:  # users with like data are as far from Gaussian as one alone
        covariance = _heard(h, 0.0, sent.covariance.transpose(2, 0, 1)[bins])
        rms = np.sqrt(np.maximum(sent.power[:, bins], TINY))
        alike = abs(sent.covariance[..., bins] / rms / rms[:, None]).mean(2) ** 2
        parts = each @ alike
    cumulant = (each * parts * sent.kurtosis.T[bins, None]).sum(2)
    kurtosis = cumulant / np.maximum(each.sum(2) ** 2, TINY)
    covariance = on_all_bins(covariance.transpose(1, 2, 0), bins, size)
    return Signal(
        power=np.einsum("iif->if", covariance).real,
        covariance=covariance,
        kurtosis=on_all_bins(kurtosis.T, bins, size).real,
        kurtosis_error=each.sum(0) @ sent.kurtosis_error / np.maximum(each.sum((0, 2)), TINY),
    )

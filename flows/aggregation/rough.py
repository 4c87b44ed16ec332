"""Sums of real values, which come with an error: their users, their repeats and their gain."""

import math
from typing import NamedTuple

import numpy as np

from ofdmfas.control.forecast import CoherentForecast
from ofdmfas.flows.aggregation.functions import Vote
from ofdmfas.flows.aggregation.scaling import Scaling
from ofdmfas.flows.aggregation.summation import LINEAR, NUMBER, Summation, Sums
from ofdmfas.model.design import alignment, channel_for, noise_power
from ofdmfas.model.power import power_limit
from ofdmfas.model.problem import active_covariance
from ofdmfas.modems import AnalogModem
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import fit_transceivers
from ofdmfas.theory.check import NEARLY_NOTHING

GOAL = 0.1  # the share of the MSE of sending nothing that repeats aim for
SIGN_HOLDS = 2.0  # that share, up to which energies get over two votes in three right
MOST_REPEATS = 1024  # that are spent unasked
WORTHWHILE = 0.98  # of the MSE, which a gain or leaving users out must get under
COUNTS, SUBCARRIERS, SAMPLE = 16, 32, 1024  # at most, by which users are chosen


class Arrival(NamedTuple):
    """How values of rms ``spread`` (K,) add up, if any two users have one correlation.

    They arrive at ``gains`` (n, K) in ``noise``, and are averaged over ``repeats`` on subcarriers
    at random.
    """

    gains: Complex
    spread: Real
    noise: float
    repeats: int

    def covariance(self, first: Complex | Real, second: Complex | Real, alike: float) -> float:
        """Of two sums with these gains, as a mean over the subcarriers."""
        x, y = first * self.spread, second.conj() * self.spread
        return float(np.mean((1 - alike) * (x * y).sum(-1) + alike * x.sum(-1) * y.sum(-1)).real)

    def power(self, alike: float) -> float:
        """Of the received sums."""
        mean = self.gains.real.mean(0)
        lasting, whole = (self.covariance(e, e, alike) for e in (mean, self.gains))
        return lasting + (whole - lasting + self.noise) / self.repeats

    def correlation(self, sums: Real, least: float) -> float:
        """Infer it from the power of these sums. It is 0 unless they differ beyond chance."""
        apart, power, error = self.power(0), np.mean(sums**2), math.sqrt(2 / len(sums))
        if abs(power - apart) <= 3 * error * apart or (slope := self.power(1) - apart) <= 0:
            return 0.0
        over, doubt = (power - apart) / slope - least, 2 * error * power / slope
        # Where the values nearly cancel, too high a figure lets in more noise than signal.
        over = over - doubt**2 / over * (power < apart) if over > 0 else 0.0
        return float(np.clip(least + over, least, 1))

    def wiener(self, wanted: Real, alike: float) -> tuple[float, float]:
        """The best gain on the sums, or 1 if that saves little, and the MSE that it leaves."""
        power, cross = self.power(alike) + 1e-300, self.covariance(self.gains, wanted, alike)
        nothing, gain = self.covariance(wanted, wanted, alike), max(cross, 0) / power
        plain, least = power - 2 * cross + nothing, nothing - gain * cross
        pays = least < WORTHWHILE * plain and (alike or self.repeats > 1)  # else b and w have it
        return (gain, least) if pays else (1.0, plain)


class RoughSums:
    """Adds normalized shares, with a Wiener ``gain`` where the modem is analog.

    The design takes the users as independent, and so leaves the sum of like values too low, and
    that of cancelling ones too noisy. The power of what is received tells how alike they are.

    hopeless  whether probes have shown that the ``GOAL`` takes over ``MOST_REPEATS``
    """

    def __init__(self, summation: Summation, scaling: Scaling, length: int) -> None:
        self._summation, self._transport, self._scaling = summation, summation.transport, scaling
        modem, stated = summation.modem, summation.stated_repeats
        self._analog, self._factors = type(modem) is AnalogModem, 1 + 0 * scaling.spread
        self._free = not stated and type(modem) in LINEAR
        # Values that are scaled by a bound alone are small, so a few are repeated to fill a symbol.
        room = int(summation.subcarriers / (modem.airtime or 1) / length)
        self._repeats = stated or room * (self._free and not scaling.centred) or 1
        self.gain, self.hopeless = 1.0, False

    def __call__(self, shares: Real, *, first: bool) -> Sums:
        sums = self._summation(shares, self._repeats)
        if first and self._free and (repeats := self._needed_repeats()) > self._repeats:
            self._repeats, sums = repeats, self._summation(shares, repeats)
        if self._analog and self._transport.weighs:
            arrival, alike = self._arrival(shares, sums)
            self.gain = arrival.wiener(self._factors, alike)[0]
            self._summation.side_bits += (
                NUMBER * len(shares) * (self._scaling.centred and not first)
            )
        return sums.times(self.gain)

    def _arrival(self, shares: Real, sums: Sums) -> tuple[Arrival, float]:
        """And the users' correlation. If they tell no rms, weak sums need not mean cancelling."""
        forecast, centred = self._transport.forecast(), self._scaling.centred
        assert isinstance(forecast, CoherentForecast)
        spread = np.sqrt(np.mean(shares**2, axis=1)) if centred else self._scaling.spread
        noise = float(np.mean(forecast.parts[1] + forecast.unknown))
        arrival = Arrival(forecast.gains * self._factors, spread, noise, self._repeats)
        return arrival, arrival.correlation(sums.estimate, -centred / max(len(spread) - 1, 1))

    def _needed_repeats(self) -> int:
        """Those that reach the ``GOAL``, if the forecast is that one sending is of little use."""
        forecast, spread = self._transport.forecast(), self._scaling.spread
        if isinstance(forecast, CoherentForecast):
            poor = forecast.setting.mse > NEARLY_NOTHING * forecast.planner.nothing
        else:
            most = SIGN_HOLDS if isinstance(self._scaling.recipe, Vote) else GOAL
            poor = forecast.link_error.noise.mean() > most * len(spread)
        if not (poor and spread.any()):
            return 1
        for repeats in (1, 8, 64):
            gains, error, variance = self._summation.probe(repeats, spread)
            needed = variance / GOAL / max(float(gains @ gains) - len(gains) * error**2, 1e-100)
            if needed <= 16 * repeats:  # which the probe was long enough to tell
                break
        self.hopeless = needed > MOST_REPEATS
        return 1 if self.hopeless else math.ceil(needed)

    def choose_users(self, shares: Real, leave_out: int | str) -> Integers:
        """Design for the users, and return the rows that are left out: the weakest by the CSI.

        "auto" sends some of the shares to find how alike they are, and takes the count of least
        predicted error.
        """
        transport, weights, spread = (
            self._transport,
            self._scaling.recipe.weights,
            self._scaling.spread,
        )
        transport.expect(spread if self._analog else self._factors)
        if not leave_out:
            return np.zeros(0, int)
        design, problem = transport.forecast().design, transport.controller.predict()[0]
        grid, noise = problem.numerology, active_covariance(problem, design.positions)
        some = np.s_[:: -(-int(grid.active.sum()) // SUBCARRIERS)]
        h = channel_for(design, problem.channel, grid)[grid.active][some]
        counted = np.flatnonzero(weights)
        noise = None if noise is None else noise[some]
        limit = power_limit(problem.limit, grid.indices[grid.active][some])
        weakest = counted[np.argsort((problem.power * (abs(h) ** 2).mean((0, 1)))[counted])]

        def factors(count: int) -> Real:
            kept = ~np.isin(np.arange(len(weights)), weakest[:count])
            return np.asarray(kept * weights.sum() / (weights @ kept))

        def predicted(count: int) -> float:
            if not (wanted := spread * factors(count)).any():
                return math.inf
            b, w = fit_transceivers(
                h, problem.power, restarts=8, limit=limit, weights=wanted, noise_covariance=noise
            )
            gains = alignment(h, b, w) / np.where(spread, spread, np.inf)
            arrival = Arrival(gains, spread, float(noise_power(w, noise).mean()), 1)
            return arrival.wiener(1 + 0 * spread, alike)[1] / (WORTHWHILE if count else 1)

        if leave_out == "auto":
            sample = shares[:, :: -(-shares.shape[1] // SAMPLE)]
            alike = self._arrival(sample, self._summation(sample))[1]
            tried = np.unique(np.linspace(0, len(counted) - 1, COUNTS).astype(int)).tolist()
            with one_blas_thread():
                leave_out = min(tried, key=predicted)
        self._factors = factors(int(leave_out))
        transport.expect(spread, self._factors)
        return np.sort(weakest[: int(leave_out)])

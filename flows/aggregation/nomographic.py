"""Functions that are one sum, between a step at each user and one at the receiver."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ofdmfas.control.planner import CoherentForecast
from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.counting import ExactSums
from ofdmfas.flows.aggregation.functions import Recipe, Scaling, Vote, survey, units_of, within
from ofdmfas.flows.aggregation.summation import LINEAR, NUMBER, Summation, Sums
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.model.power import power_limit
from ofdmfas.model.problem import active_covariance, alignment, channel_for, noise_power
from ofdmfas.modems import AnalogModem, Modem
from ofdmfas.modems.settings import AggregateKeys, as_modem
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import fit_transceivers
from ofdmfas.theory.check import NEARLY_NOTHING, ROUNDINGS
from ofdmfas.validation.checks import check_whole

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
            if self._scaling.centred and not first:
                self._summation.side_bits += NUMBER * len(shares)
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
        transport, spread = self._transport, self._scaling.spread
        forecast, link = transport.controller and transport.forecast(), transport.link_error()
        if isinstance(forecast, CoherentForecast):
            poor = forecast.setting.mse > NEARLY_NOTHING * forecast.planner.nothing
        else:
            most = SIGN_HOLDS if isinstance(self._scaling.recipe, Vote) else GOAL
            poor = (link.noise + link.csi_error).mean() > most * len(spread)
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
        transport = self._transport
        weights = self._scaling.recipe.weights
        spread = self._scaling.spread
        transport.expect(spread if self._analog else self._factors)
        if not leave_out:
            return np.zeros(0, int)
        forecast = transport.weighs and transport.forecast()
        if not isinstance(forecast, CoherentForecast):
            raise InputError(
                "leaving users out needs b and w refitted to each user's channel; see "
                "control.refit and control.csi"
            )
        design, problem = forecast.design, forecast.problem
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


SIZE_BITS = 12  # of a column's power of two


class Nomographic(Task):
    def __init__(
        self, rows: UserData, recipe: Recipe, keys: AggregateKeys, leave_out: int | str
    ) -> None:
        super().__init__(rows)
        self.name, self._levels, self._leave_out = recipe.function.name, 2, leave_out
        modem = as_modem(keys.modem)
        if leave_out and type(modem) is not AnalogModem:
            raise InputError("only the analog modem can leave users out")
        if leave_out != "auto":
            most = int(np.count_nonzero(recipe.weights)) - 1
            check_whole('leave_out, unless it is "auto",', leave_out, 0, most)
        self.scaling = scaling = self._scaling(recipe, modem, keys)
        self.spread = scaling.spread if type(modem) is AnalogModem else self.spread
        self.score = Score(scaling.scale if recipe.linear else scaling.peak)

    def _scaling(self, recipe: Recipe, modem: Modem, keys: AggregateKeys) -> Scaling:
        rows, ends = self.rows, keys.range and self.rows.value_range(keys.range)
        if isinstance(recipe, Vote) and (ends or type(modem) is not AnalogModem):
            ends, self._levels = (0 if recipe.binary else -1, 1), 2 if recipe.binary else 3
            self.bits, self.side_bits = self._levels - 1, self.side_bits + 2 * rows.users
        elif modem.integers:
            self.bits = keys.bits or DEFAULT_BITS
            self.side_bits += rows.users * (ends is None)  # whether any value is negative
            ends, self._levels = ends or rows.integer_range(self.bits), 2**self.bits
        if ends:
            return within(rows, recipe, ends, self._levels if modem.integers else None)
        scaling = survey(rows, recipe)
        told = NUMBER * (2 * rows.users + 1) if scaling.centred else SIZE_BITS * (rows.users + 1)
        self.side_bits += told + NUMBER * rows.users * (self.name == "norm")
        self.side_bits += SIZE_BITS * rows.length * (scaling.sizes is not None)
        return scaling

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        scaling, recipe = self.scaling, self.scaling.recipe
        votes, length = isinstance(recipe, Vote), self.rows.length
        integers, losses = ExactSums(summation), np.zeros(2)
        rough = None if summation.modem.integers else RoughSums(summation, scaling, length)
        for start, values in self.rows.slices(2 * summation.subcarriers):
            terms = recipe.pre(values)
            exact, units = recipe.post(recipe.total(terms)), units_of(terms, scaling.sizes)
            sent = (shares := scaling.normalize(terms, units)).sum(0)
            if rough and not start:
                self.left_out = rough.choose_users(shares, self._leave_out)
            sums = (
                rough(shares, first=not start) if rough else integers.integers(shares, self._levels)
            )
            estimate = recipe.results(scaling.restore(sums.estimate, units), start)
            self._add_to_score(estimate, exact, sent, sums, units)
            blank = recipe.post(scaling.restore(0 * sent, units)) if votes else exact
            errors = [estimate != exact, blank != exact] if votes else [sums.estimate - sent, sent]
            losses += np.sum(np.square(errors, dtype=float), axis=1)
            yield estimate, exact
        if rough:
            # A few values may be near the blank answer by chance, and then the probes must tell.
            usual = 0.5 if votes else scaling.spread @ scaling.spread or math.inf
            nothing = min(max(losses[1], usual), length / 2 if votes else math.inf)
            self.share = max(losses[0] / nothing, rough.hopeless and losses[1] < usual)
            self.gain = rough.gain

    def _add_to_score(
        self, estimate: Real, exact: Real, sent: Real, sums: Sums, units: Real
    ) -> None:
        scaling, recipe, score = self.scaling, self.scaling.recipe, self.score
        total = scaling.restore(sums.mean, units)
        deviation = scaling.scale * units * np.sqrt(sums.variance)
        expected: Real
        variance: Real
        if recipe.linear:
            bias, noise = (sums.mean - sent) * units, sums.variance * units**2
            bias = bias if sums.wrong is None else (total - exact) / score.unit  # with quantization
            expected, variance = bias**2 + noise, 4 * bias**2 * noise + 2 * noise**2
        else:
            with np.errstate(all="ignore"):
                expected, variance = recipe.moments(total, deviation, exact, score.unit)
        if sums.wrong is not None:  # rare, and so large
            variance = variance + recipe.linear * sums.variance**2 / (sums.wrong + 1e-300)
            score.add_wrong(sums.estimate != sent, sums.wrong)
        elif isinstance(recipe, Vote):
            score.add_wrong(estimate != exact, recipe.wrong(total, deviation, exact))
        score.add(estimate - exact, expected, variance)

    def caveats(self, mse: float) -> tuple[str, ...]:
        """Where the rounding of the data, which the formula leaves out, rivals the error."""
        scaling, error = self.scaling, math.sqrt(mse) / ROUNDINGS
        if error * scaling.scale < np.spacing(scaling.recipe.total(abs(scaling.first))[0]):
            return ("the error is near the rounding of the values themselves",)
        return ()

"""The controller's settings, its design for an estimate, and the error expected of that."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import CAUTION, InPlace, for_search
from ofdmfas.model import Design, Interference, Numerology, Problem
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import box_of
from ofdmfas.model.interference import Whitening, covariance_at
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.pilots import PilotPlan
from ofdmfas.model.power import PowerLimit
from ofdmfas.model.problem import alignment, checked_weights, noise_power, subcarrier_mse
from ofdmfas.model.travel import TravelPrice, shortest_trip
from ofdmfas.model.variables import NO_VARIABLES, Box, Values
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize import fit_transceivers, solve
from ofdmfas.optimize.registry import check_scheme, find_scheme
from ofdmfas.optimize.scheme import OWN_TRANSCEIVERS, Solution, aperture_of, stated
from ofdmfas.optimize.search.attempt import MAX_EFFORT
from ofdmfas.optimize.transceivers.backoff import BackedOff, Backoff
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.theory.prediction import Errors
from ofdmfas.theory.rated import RatedHardware
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import Keyed, Reach, noting_reads, setting

HARDWARE = ("known", "ignored")


@attrs.frozen(kw_only=True)
class Policy(Keyed):
    """What a scenario's ``control`` section and the ``Controller`` block have in common."""

    prefix = "control."
    scheme: str | Callable[..., Any] = setting(
        "joint",
        lambda _, field, value: check_scheme(field.name, value),
        "A [scheme or a baseline](schemes.md) by name, or a function like those",
        reach=Reach.EVERYWHERE,
        code=True,
    )
    effort: float = setting(
        1.0,
        number(1e-3, MAX_EFFORT),
        "Scales the scheme's work",
        label="Optimizer effort",
        reach=Reach.EVERYWHERE,
    )
    travel_price: float = setting(
        0.0,
        number(0, 1e12),
        "The MSE that a wavelength of [travel](objective.md#the-price-of-travel) must save",
        label="Price of travel (MSE / wavelength)",
        reach=Reach.EVERYWHERE,
    )
    layouts: int | None = setting(
        None,
        whole(1, 256),
        "Layouts to sound, K pilots each; by default 4 or 16 / M, and more of a dense field",
        label="Sounding layouts (pilots per user)",
    )
    refit: bool = setting(
        True,
        flag,
        "Sound the chosen layout and refit b and w; false runs the scheme's own, untracked",
    )
    tracking: bool = setting(
        True, flag, "Go on with pilots for the whole stream; false lets the first design stand"
    )
    pilot_share: float = setting(
        0.2,
        number(1e-4, 0.9),
        "The most of the stream that tracking spends, and that sounding a dense field does",
        label="Largest share of pilots",
    )
    robust: bool = setting(True, flag, "Minimize the MSE expected under the estimate's error")
    hardware: str = setting(
        "known",
        one_of(*HARDWARE),
        "b and w [allow for](impairments.md#designing-for-the-hardware) the amplifiers, the ADCs "
        "and DC; or `ignored`",
        label="Hardware",
        reach=Reach.EVERYWHERE,
    )
    reference_antenna: bool = setting(
        True, flag, "When moves are slow, keep one antenna still as the phase reference"
    )
    guard: bool = setting(
        True, flag, "[Act on it](control.md#the-guard) when pilots contradict the prediction"
    )
    feedback_bits: int | None = setting(
        None,
        whole(1, 32),
        "Bits for each complex b on the [control link](bench.md#the-control-link); none is exact",
        label="Feedback bits a subcarrier",
    )
    feedback_loss: float = setting(
        0.0, number(0, 1), "The chance that a user misses a message", label="Lost messages"
    )
    feedback_rate: float = setting(
        2.0,
        number(1e-3),
        "That link's bits a subcarrier and symbol, for its airtime",
        label="Feedback rate",
    )

    @classmethod
    @noting_reads(None)
    def of(cls, holder: object) -> Self:
        """From anything that has some of these settings among its own."""
        return cls(**{f.name: getattr(holder, f.name, f.default) for f in attrs.fields(cls)})


@attrs.frozen(eq=False)
class Setting:
    """Positions, their b (K, n) and w (n, M) on the active subcarriers, and the MSE expected."""

    r: Real
    b: Complex
    w: Complex
    mse: float
    solution: Solution | None = None  # of the search that found the positions
    problem: Problem | None = None  # that it solved
    variables: Values = NO_VARIABLES


@attrs.frozen(eq=False)
class Planner:
    """Designs for an estimate of the channel. It works in unit noise.

    power        each user's limit, against the noise
    noise        the noise's amplitude on the stream
    caution      how far a search marks down places of large posterior variance
    round_ticks  that pilots take to measure every user once
    rated        the hardware to design for, in the stream's units
    pilots       their plan, in those units, if the estimate comes from pilots
    measured     whether the noise was, through the ADCs
    weights      of the users' symbols of unit power in the sum; None is 1
    interference  if it is known for all positions
    box          the bounds of the channel's variables
    """

    policy: Policy
    power: Real
    noise: float
    antennas: int
    region: Aperture
    numerology: Numerology
    rng: np.random.Generator
    limit: PowerLimit
    round_ticks: int
    caution: float = CAUTION
    rated: RatedHardware = attrs.Factory(RatedHardware)
    pilots: PilotPlan | None = None
    measured: bool = False
    weights: Real | None = None
    interference: Interference | None = None
    box: Box = attrs.Factory(lambda: Box({}))

    @property
    def users(self) -> int:
        return len(self.power)

    @property
    def targets(self) -> Real:
        return checked_weights(self.weights, self.users)

    @property
    def nothing(self) -> float:
        """The MSE of sending nothing."""
        return float(self.targets @ self.targets)

    def covariance(self, estimate: Estimate, r: Real) -> Complex | None:
        """Of noise and interference on the active subcarriers, unless that is white."""
        if self.interference is None:
            return estimate.covariance
        return covariance_at(self.interference, r, self.numerology)[self.numerology.active]

    @functools.cached_property
    def aperture(self) -> Aperture:
        """Where the scheme's antennas may stand."""
        return aperture_of(find_scheme(self.policy.scheme), self.region, self.antennas)

    @property
    def fixed_layout(self) -> Real:
        """That of fixed antennas, as nearly as the scheme's may take it."""
        return self.aperture.project(fixed_layout(self.region, self.antennas))

    @property
    def movable(self) -> bool:
        return self.aperture.can_move(self.antennas)

    @property
    def refits(self) -> bool:
        """Whether ``refit`` gives our b and w, and not the scheme's."""
        return not stated(find_scheme(self.policy.scheme), OWN_TRANSCEIVERS)

    @functools.cached_property
    def _pilot_gain(self) -> Real:
        assert self.pilots is not None
        return self.rated.pilot_gains(self.pilots)[0]

    def in_noise(self, variance: float) -> Self:
        """For a stream whose noise turned out to be this."""
        noise = math.sqrt(variance)
        if math.isclose(noise, self.noise):
            return self
        power = self.power * (self.noise / noise) ** 2
        return attrs.evolve(self, power=power, noise=noise, measured=True)

    def problem(self, estimate: Estimate, tick: float, origin: Real | None = None) -> Problem:
        """On the channel as it is expected at ``tick``, for antennas that start at ``origin``."""
        price = self.policy.travel_price if origin is not None and self.movable else 0
        noise: Interference | Complex | None = self.interference
        if (measured := estimate.covariance) is not None:
            white = np.eye(self.antennas, dtype=complex)
            noise = np.tile(white, (self.numerology.subcarriers, 1, 1))
            noise[self.numerology.active] = measured
        return Problem(
            (for_search if self.refits else InPlace)(estimate, tick, self.caution),
            power=self.power,
            antennas=self.antennas,
            region=self.region,
            numerology=self.numerology,
            limit=self.limit,
            weights=self.weights,
            noise_covariance=noise,
            penalty=TravelPrice(price, origin) if price and origin is not None else None,
        )

    def search(
        self, estimate: Estimate, tick: float, effort: float, start: Setting | Real | None = None
    ) -> Setting:
        """Run the scheme on the channel as expected at ``tick``, from a setting or a layout."""
        grid, warm = self.numerology, None
        if isinstance(start, Setting):
            warm = with_guards(start.r, start.b, start.w, grid, start.variables)
            start = start.r
        problem = self.problem(estimate, tick, start)
        if (modelled := box_of(problem.channel).shapes) != self.box.shapes:
            raise InputError(
                f"the channel has the variables {self.box.shapes}, and its estimate {modelled}; "
                'have the estimator declare the same, or set control.csi = "perfect"'
            )
        solution = solve(problem, self.policy.scheme, start=warm, effort=effort, rng=self.rng)
        found = solution.design
        b, w = found.b[:, grid.active], found.w[grid.active]
        return Setting(found.positions, b, w, solution.mse, solution, problem, found.variables)

    def refit(
        self, setting: Setting, estimate: Estimate, tick: float, restarts: int, age: float = 0.0
    ) -> Setting:
        """New b and w for the same positions, to be used ``age`` ticks after the pilots."""
        if not self.refits:
            found = self.search(estimate, tick, self.policy.effort, setting)
            return self.reached_from(setting.r, found)
        b, w, active = setting.b, setting.w, self.numerology.active
        estimate = estimate.held(setting.variables)
        noise = self.covariance(estimate, setting.r)
        fit = functools.partial(
            fit_transceivers,
            power=self.power,
            limit=self.limit,
            weights=self.weights,
            noise_covariance=noise,
        )
        if restarts or not self.policy.robust:
            h = estimate.response(setting.r, tick)[active]
            b, w = fit(h, start=w, restarts=restarts, rng=self.rng)
        if self.policy.robust:  # a small correction, which stays in the minimum found above
            expected = estimate.expected(age)
            h = expected.response(setting.r, tick)[active]
            b, w = fit(h, uncertainty=expected.uncertainty, start=w, restarts=0)
        return attrs.evolve(
            setting, b=b, w=w, mse=float(subcarrier_mse(h, b, w, noise, self.targets).mean())
        )

    def back_off(
        self, setting: Setting, estimate: Estimate, tick: float, age: float, last: BackedOff | None
    ) -> BackedOff:
        """What to send in place of its b and w, on this hardware. ``last`` is a start."""
        grid, expected = self.numerology, estimate.expected(age) if self.policy.robust else estimate
        rated = self.rated.in_units_of(self.noise, measured=self.measured)
        h = expected.held(setting.variables).response(setting.r, tick)[grid.active]
        if self.pilots:  # which were clipped and compressed too
            h = rated.unclipped(h, self.pilots, self.noise) / self._pilot_gain
        uncertainty = expected.uncertainty * self.policy.robust
        hardware = rated.models(grid).among(self.covariance(estimate, setting.r))
        backoff = Backoff(hardware, h, self.power, self.limit, uncertainty, self.targets)
        ignoring = setting.b, setting.w
        return backoff.follow(last, *ignoring) if last else backoff.fit(*ignoring)

    def mse_over(self, setting: Setting, estimate: Estimate, start: int, ticks: int) -> float:
        """The mean MSE expected at these positions over a stay, with b and w kept fresh."""
        moments = start + ticks * np.array([1, 3, 5]) / 6
        return float(np.mean([self.refit(setting, estimate, tick, 2).mse for tick in moments]))

    def design(self, setting: Setting) -> Design:
        """The setting over all subcarriers, in the stream's units."""
        b, w = setting.b * self.noise, setting.w / self.noise
        return with_guards(setting.r, b, w, self.numerology, setting.variables)

    def reached_from(self, start: Real, setting: Setting) -> Setting:
        """The same setting with its antennas numbered for the shortest trip from ``start``."""
        if setting.variables:  # which may belong to the antennas by their numbers
            return setting
        order = shortest_trip(start, setting.r, self.aperture)
        return attrs.evolve(setting, r=setting.r[order], w=setting.w[:, order])


@attrs.frozen(eq=False, slots=False)
class Forecast(ABC):
    """A ``design`` as it is sent, and what is expected of it on the n active subcarriers."""

    design: Design

    @property
    @abstractmethod
    def link_error(self) -> LinkError:
        """The parts of the error, as a modem needs them."""

    @property
    @abstractmethod
    def snr(self) -> Real:
        """(n, K): each user's at full power, behind a combiner for it alone."""

    @abstractmethod
    def errors(self, c: Complex) -> Errors:
        """Those of the sums of these symbols (T, K, n)."""


@attrs.frozen(eq=False, slots=False)
class CoherentForecast(Forecast):
    """The forecast for a ``setting`` that was fitted to an ``estimate`` for that ``tick``.

    age         the ticks by which the estimate is old, on average, while it is used
    backed_off  what is sent on the rated hardware, if not the setting's b and w
    """

    planner: Planner
    setting: Setting
    estimate: Estimate
    tick: float
    age: float
    backed_off: BackedOff | None

    @functools.cached_property
    def problem(self) -> Problem:
        """The design problem on the estimate."""
        return self.planner.problem(self.estimate, self.tick)

    @functools.cached_property
    def _expected(self) -> tuple[Complex, Real]:
        """The mean of h (n, M, K), and its uncertainty (K,)."""
        expected = self.estimate.held(self.setting.variables).expected(self.age)
        active = self.planner.numerology.active
        return expected.response(self.setting.r, self.tick)[active], expected.uncertainty

    @functools.cached_property
    def parts(self) -> tuple[Real, Real]:
        """The misalignment and the noise, (n,) each."""
        if self.backed_off:
            return self.backed_off.misalignment, self.backed_off.noise
        planner, setting, (h, uncertainty) = self.planner, self.setting, self._expected
        noise = noise_power(setting.w, planner.covariance(self.estimate, setting.r))
        csi_error = csi_error_mse(uncertainty, setting.b, setting.w)
        return subcarrier_mse(h, setting.b, setting.w, 0, planner.targets) + csi_error, noise

    @functools.cached_property
    def gains(self) -> Complex:
        """(n, K): at which each user's symbols should arrive, against what is wanted of them."""
        arrived = alignment(self._expected[0], self.setting.b, self.setting.w)
        targets = self.planner.targets
        return np.asarray(arrived / np.where(targets, targets, np.inf))

    @property
    def unknown(self) -> Real:
        """(n,): the part of the misalignment that the ``gains`` leave out."""
        return np.maximum(self.parts[0] - abs(self.gains - 1) ** 2 @ self.planner.targets**2, 0)

    @property
    def link_error(self) -> LinkError:
        return LinkError(self.parts[1], self.unknown, abs(self.gains - 1).sum(1))

    @property
    def snr(self) -> Real:
        white = Whitening(self.planner.covariance(self.estimate, self.setting.r))
        return np.asarray((abs(white.channel(self._expected[0])) ** 2).sum(1) * self.planner.power)

    def errors(self, c: Complex) -> Errors:
        """What is not known of the misalignment counts as noise that follows the symbols' power."""
        power = (abs(c) ** 2).mean(1) / max(np.mean(self.planner.targets**2), 1e-300)
        bias = np.einsum("tkn,nk->tn", c, self.gains - 1)
        return Errors(bias, self.unknown * power, self.parts[1] + 0 * power)


def csi_error_mse(variance: Real, b: Complex, w: Complex) -> Real:
    """|w_n|^2 sum_k variance_k |b_kn|^2, (n,): what a white error in each user's h adds."""
    return np.asarray((abs(w) ** 2).sum(1) * (variance @ abs(b) ** 2))

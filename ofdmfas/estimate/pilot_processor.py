"""Every user's estimator, fed from the pilot ticks that the receiver hears."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.coupling import Coupling
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.estimate.auto import Auto
from ofdmfas.estimate.dense import Dense
from ofdmfas.estimate.estimates import (
    ChannelEstimator,
    Estimate,
    LayoutLog,
    Pilot,
    UserEstimate,
    users_of,
)
from ofdmfas.estimate.motion import MotionDetector, paired_frequency, phase_referenced
from ofdmfas.estimate.rounds import ReceivedPilot, Rounds, frequencies, separate
from ofdmfas.estimate.sparse import Sparse
from ofdmfas.estimate.timing import Timing
from ofdmfas.model import Numerology
from ofdmfas.model.channel import check_channel
from ofdmfas.model.pilots import PilotPlan, Shifted, pilot_plan, shifts_fit
from ofdmfas.numerics.arrays import ArrayLike, Real
from ofdmfas.validation.checks import check_choice, finite_array, non_negative_per_user

ESTIMATORS: dict[str, Callable[[Numerology], ChannelEstimator]] = {
    "auto": Auto,
    "sparse": Sparse,
    "dense": Dense,
}


def make_estimators(
    estimator: str | Callable[..., Any], users: int, numerology: Numerology
) -> list[ChannelEstimator]:
    """One for each user, by name or from the user's own class."""
    if not callable(estimator):
        check_choice("estimator", estimator, tuple(ESTIMATORS))
        estimator = ESTIMATORS[estimator]
    estimators = [estimator(numerology) for _ in range(users)]
    if not all(hasattr(estimators[0], method) for method in ("acquire", "update")):
        raise InputError("an estimator needs the methods acquire(pilots) and update(pilot)")
    return estimators


@attrs.define(eq=False, slots=False)
class PilotProcessor:
    """``acquire`` takes the ticks of a sounding, and ``update`` each later one.

    They and the plan are in unit noise, which was ``noise`` on the stream. With ``timing`` the
    estimators never see the users' clocks drift, and with ``coupling`` they see lone antennas.

    placed  the layout commanded and the one reported, where those differ
    sure    whether the plan is known, so that loud pilots which do not fit it are interference
    """

    _plan: PilotPlan
    _estimators: Sequence[ChannelEstimator]
    _noise: float = 1.0
    timing: Timing | None = None
    _coupling: Coupling | None = None
    _motion: MotionDetector | None = None
    placed: tuple[Real, Real] | None = None
    sure: bool = False

    def __attrs_post_init__(self) -> None:
        self._frequency: Real = np.zeros(self._plan.users)

    def acquire(self, ticks: Sequence[ReceivedPilot]) -> Estimate:
        plan, grid, self._rounds = self._plan, self._plan.numerology, Rounds(self._plan)
        self._measured, self._jump = LayoutLog(plan.users, grid), np.ones(plan.users, complex)
        self._paused = set[int]()
        rounds = [whole for heard in ticks if (whole := self._rounds.add(heard))]
        varied = bool(ticks[0].variables)  # whose changes would pass for turns of the phase
        frequency = self._frequency if varied else frequencies(rounds, plan, self._frequency)
        pilots: list[list[Pilot]] = [[] for _ in range(plan.users)]
        self._in_place = all(np.array_equal(t.positions, ticks[0].positions) for t in ticks)
        for whole in rounds:
            for user, pilot in self._separate(whole, frequency).items():
                pilots[user].append(pilot)
        if [] in pilots:
            mend = f"; coded pilots need {plan.period} in a row at a layout" * (plan.period > 1)
            raise InputError(
                f"user {pilots.index([])} sent none of the {len(ticks)} sounding pilots{mend}"
            )
        self._interference = others = ticks[-1].interference
        if others and isinstance(plan, Shifted):
            mend = "set control.cyclic_shifts=false, or give the transmitter plan='coded'"
            notify(f"interference spoils pilots that share a tick; {mend}", ResultWarning)
        if others and self._in_place:
            for own, smooth in zip(pilots, map(others.smoothed, pilots), strict=True):
                own[:] = [others.cleaned(pilot, smooth) for pilot in own]
        chance = 1 / math.sqrt(len(pilots[0]) * pilots[0][0].h[:, grid.active].size)
        loud = self.sure and (abs(ticks[0].received[:, grid.active]) ** 2).mean() > 2
        if not (others or loud) and chance < 0.1 and max(map(_smoothness, pilots)) < 3 * chance:
            held = f"the {len(ticks)} sounding pilots hold only noise, or are not {plan.name!r}"
            notify(f"no signal: {held}", ResultWarning)
        if not varied:
            pilots = [phase_referenced(own, paired_frequency(own, grid), grid) for own in pilots]
        each = zip(self._estimators, pilots, strict=True)
        self._users = [self._checked(estimator.acquire(own)) for estimator, own in each]
        return self._publish()

    def pause(self) -> None:
        """Time has passed that no tick counts, so each user's phase may have jumped."""
        self._rounds, self._paused = Rounds(self._plan), set(range(self._plan.users))

    def update(self, heard: ReceivedPilot) -> Estimate:
        if whole := self._rounds.add(heard):
            self._interference = heard.interference
            for user, pilot in self._separate(whole, self._frequency).items():
                steady = self._as_expected(user, pilot)
                self._users[user] = self._checked(self._estimators[user].update(steady))
            self._publish()
        return self._estimate

    def _as_expected(self, user: int, pilot: Pilot) -> Pilot:
        """Without what the estimators do not model: interference, and a jump of the phase."""
        model = self._users[user].held(pilot.variables)
        expected = functools.partial(model.response, pilot.positions, pilot.tick)
        if self._interference and self._in_place:
            pilot = self._interference.cleaned(pilot, expected().T)
        if user in self._paused:
            self._paused.remove(user)
            self._jump[user] = np.exp(1j * np.angle(np.vdot(expected().T, pilot.h)))
        return attrs.evolve(pilot, h=pilot.h * self._jump[user].conj())

    def _separate(self, whole: Sequence[ReceivedPilot], frequency: Real) -> dict[int, Pilot]:
        pilots, others = separate(whole, self._plan, frequency), whole[-1].interference
        if variables := whole[0].variables:
            pilots = {k: attrs.evolve(pilot, variables=variables) for k, pilot in pilots.items()}
        self._measured.add(pilots, others.comparable if others else None)
        if others and not self._in_place:
            pilots = {k: others.as_noise(pilot) for k, pilot in pilots.items()}
        if self._motion:
            self._motion.add(pilots)
        if self._coupling and not (others and self._in_place):
            undo = self._coupling.inverse(whole[0].positions)
            louder = (abs(undo) ** 2).sum(1).mean()  # its noise is taken as white still
            for k, pilot in pilots.items():
                pilots[k] = attrs.evolve(pilot, h=undo @ pilot.h, variance=pilot.variance * louder)
        if self.timing:
            weigh = others.whitened if others else np.asarray
            for k, pilot in pilots.items():
                pilots[k] = self.timing.steadied(k, pilot, weigh, paused=k in self._paused)
        return pilots

    def _publish(self) -> Estimate:
        others = self._interference if self._in_place else None
        self._estimate = Estimate(
            tuple(self._users),
            self._plan.numerology,
            noise=self._noise,
            clock_correction=self.timing.clock_correction() if self.timing else None,
            coupling=None if others else self._coupling,
            covariance=others.covariance if others else None,
            measured=self._measured.latest(),
            placed=self.placed,
            jump=self._jump.copy() if (self._jump != 1).any() else None,
            unsettled=bool(self._motion and self._motion.seen),
        )
        if self._plan.period > 1:
            self._frequency = self._estimate.frequency
        return self._estimate

    def _checked(self, estimated: Any) -> UserEstimate:
        if isinstance(estimated, UserEstimate):
            return estimated
        check_channel("what an estimator returns", estimated)
        if estimated.users != 1:
            raise InputError(
                f"an estimator must return a channel of one user, not {estimated.users}"
            )
        return users_of(estimated, self._plan.numerology)[0]


def estimate_paths(
    received: ArrayLike,
    positions: ArrayLike,
    *,
    users: int,
    power: ArrayLike,
    numerology: Numerology,
    ticks: ArrayLike | None = None,
    plan: str | None = None,
    estimator: str | Callable[..., Any] = "auto",
) -> Estimate:
    """Estimate the channel from demodulated pilots, in noise of unit variance.

    Args:
        received: The pilots as received, (T, M, N).
        positions: The antennas' positions during each pilot, (T, M, 2), in wavelengths.
        users: The number of users K.
        power: The pilots' power, as given to the ``PilotInserter``.
        numerology: The OFDM grid.
        ticks: When each pilot was sent, (T,), which tells by whom; by default 0 to T - 1.
        plan: "tdm", "coded" or "shifted"; by default it is inferred from the samples.
        estimator: "sparse", "dense", "auto", or a ``ChannelEstimator`` class of your own.

    Returns:
        The estimate, which also predicts h at other positions.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, random_paths
        >>> from ofdmfas.estimate import estimate_paths, pilot_plan
        >>> grid, r = Numerology(), np.array([[0, 0], [0.4, 0.1], [0.1, 0.7], [-0.9, 0.3]])
        >>> h = random_paths(0, users=1, paths=1).response(r, grid)
        >>> y = h[:, :, 0].T * pilot_plan("tdm", [1e4], grid).sequences[0]
        >>> estimate = estimate_paths([y], [r], users=1, power=1e4, numerology=grid, plan="tdm")
        >>> np.allclose(estimate.response(r, tick=0), h, atol=0.01)
        True
    """
    y, r = finite_array("received", received, complex), finite_array("positions", positions)
    at = np.arange(len(y)) if ticks is None else finite_array("ticks", ticks, int)
    if y.shape != (*r.shape[:2], numerology.subcarriers) or (*at.shape, 2) != r.shape[::2]:
        raise InputError(
            f"received, positions and ticks must be (T, M, {numerology.subcarriers}), (T, M, 2) "
            f"and (T,); got {y.shape}, {r.shape} and {at.shape}"
        )
    powers = non_negative_per_user("power", power, users)
    heard = list(map(ReceivedPilot, y, r, at.tolist()))
    sent = pilot_plan(plan, powers, numerology) if plan else _likeliest(heard, powers, numerology)
    return PilotProcessor(sent, make_estimators(estimator, users, numerology)).acquire(heard)


def _likeliest(ticks: Sequence[ReceivedPilot], power: Real, numerology: Numerology) -> PilotPlan:
    """The plan under which the channel is smoothest across frequency. TDM wins a near tie."""
    tdm, coded = (pilot_plan(name, power, numerology) for name in ("tdm", "coded"))
    scores = {tdm: 1.2 * _smoothness(_apart(ticks, tdm)), coded: _smoothness(_apart(ticks, coded))}
    if shifts_fit(len(power), numerology):  # whose shifts repeat every K subcarriers
        shifted = pilot_plan("shifted", power, numerology)
        scores[shifted] = _smoothness(_apart(ticks, tdm), len(power))
    return max(scores, key=scores.__getitem__)


def _apart(ticks: Sequence[ReceivedPilot], plan: PilotPlan) -> list[Pilot]:
    wholes, still = filter(None, map(Rounds(plan).add, ticks)), np.zeros(plan.users)
    return [pilot for whole in wholes for pilot in separate(whole, plan, still).values()]


def _smoothness(pilots: Sequence[Pilot], lag: int = 1) -> float:
    """How alike neighbouring subcarriers are. Noise, and pilots under another plan, are not."""
    alike = abs(sum(complex(np.vdot(pilot.h[:, lag:], pilot.h[:, :-lag])) for pilot in pilots))
    return float(alike / (sum(np.vdot(pilot.h, pilot.h).real for pilot in pilots) or 1))

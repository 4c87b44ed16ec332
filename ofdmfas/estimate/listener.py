"""Every user's learner, fed from the pilot ticks that the receiver hears."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Real
from ofdmfas.channel.coupling import Coupling
from ofdmfas.checks import check_choice, finite_array, non_negative_per_user
from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.estimate.anchor import anchored, paired_frequency
from ofdmfas.estimate.auto import Auto
from ofdmfas.estimate.dense.learner import Dense
from ofdmfas.estimate.estimates import Estimate
from ofdmfas.estimate.given import users_of
from ofdmfas.estimate.learner import Learner, Pilot
from ofdmfas.estimate.rounds import Heard, Rounds, frequencies, separate
from ofdmfas.estimate.sparse.tracker import Sparse
from ofdmfas.estimate.timing import Timing
from ofdmfas.estimate.user import UserEstimate
from ofdmfas.model import Numerology
from ofdmfas.model.channel import check_channel
from ofdmfas.model.pilots import PilotPlan, pilot_plan

LEARNERS: dict[str, Callable[[Numerology], Learner]] = {
    "auto": Auto,
    "sparse": Sparse,
    "dense": Dense,
}


def make_learners(
    learner: str | Callable[..., Any], users: int, numerology: Numerology
) -> list[Learner]:
    """One for each user, by name or from the user's own class."""
    if not callable(learner):
        check_choice("learner", learner, tuple(LEARNERS))
    make = learner if callable(learner) else LEARNERS[learner]
    learners = [make(numerology) for _ in range(users)]
    if not all(hasattr(learners[0], method) for method in ("acquire", "update")):
        raise InputError("a learner needs the methods acquire(pilots) and update(pilot)")
    return learners


class Listener:
    """``acquire`` takes the ticks of a sounding, and ``update`` each later one.

    They and the plan are in unit noise, which was ``noise`` on the stream. With ``timing`` the
    learners never see the users' clocks drift, and with ``coupling`` they see lone antennas.
    """

    def __init__(
        self,
        plan: PilotPlan,
        learners: Sequence[Learner],
        noise: float = 1.0,
        timing: Timing | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self._noise, self.timing, self._coupling = noise, timing, coupling
        self._plan, self._learners = plan, learners
        self._frequency: Real = np.zeros(plan.users)

    def acquire(self, ticks: Sequence[Heard]) -> Estimate:
        plan, grid, self._rounds = self._plan, self._plan.numerology, Rounds(self._plan)
        rounds = [whole for heard in ticks if (whole := self._rounds.add(heard))]
        frequency = frequencies(rounds, plan, self._frequency)
        pilots: list[list[Pilot]] = [[] for _ in range(plan.users)]
        for whole in rounds:
            for user, pilot in self._separate(whole, frequency).items():
                pilots[user].append(pilot)
        if [] in pilots:
            mend = f"; coded pilots need {plan.period} in a row at a layout" * (plan.period > 1)
            raise InputError(
                f"user {pilots.index([])} sent none of the {len(ticks)} sounding pilots{mend}"
            )
        chance = 1 / math.sqrt(len(pilots[0]) * pilots[0][0].h[:, grid.active].size)
        if chance < 0.1 and max(map(_smoothness, pilots)) < 3 * chance:
            warnings.warn(
                f"no signal: the {len(ticks)} sounding pilots hold only noise, "
                f"or are not {plan.name!r}",
                ResultWarning,
                stacklevel=1,
            )
        self._users = [
            self._checked(learner.acquire(anchored(own, paired_frequency(own, grid), grid)))
            for learner, own in zip(self._learners, pilots, strict=True)
        ]
        return self._publish()

    def update(self, heard: Heard) -> Estimate:
        if whole := self._rounds.add(heard):
            for user, pilot in self._separate(whole, self._frequency).items():
                self._users[user] = self._checked(self._learners[user].update(pilot))
            self._publish()
        return self._estimate

    def _separate(self, whole: Sequence[Heard], frequency: Real) -> dict[int, Pilot]:
        pilots, timing = separate(whole, self._plan, frequency), self.timing
        if self._coupling:
            undo = self._coupling.inverse(whole[0].positions)
            louder = (abs(undo) ** 2).sum(1).mean()  # its noise is taken as white still
            pilots = {
                k: attrs.evolve(pilot, h=undo @ pilot.h, variance=pilot.variance * louder)
                for k, pilot in pilots.items()
            }
        return {k: timing.steadied(k, pilot) for k, pilot in pilots.items()} if timing else pilots

    def _publish(self) -> Estimate:
        trim = self.timing.trim() if self.timing else None
        self._estimate = Estimate(
            tuple(self._users),
            self._plan.numerology,
            noise=self._noise,
            trim=trim,
            coupling=self._coupling,
        )
        if self._plan.period > 1:
            self._frequency = self._estimate.frequency
        return self._estimate

    def _checked(self, learnt: Any) -> UserEstimate:
        if isinstance(learnt, UserEstimate):
            return learnt
        check_channel("what a learner returns", learnt)
        if learnt.users != 1:
            raise InputError(f"a learner must return a channel of one user, not {learnt.users}")
        return users_of(learnt, self._plan.numerology)[0]


def estimate_paths(
    received: ArrayLike,
    positions: ArrayLike,
    *,
    users: int,
    power: ArrayLike,
    numerology: Numerology,
    ticks: ArrayLike | None = None,
    plan: str | None = None,
    learner: str | Callable[..., Any] = "sparse",
) -> Estimate:
    """Estimate the channel from demodulated pilots (T, M, N), in noise of unit variance.

    ``positions`` (T, M, 2) are the antennas' during each pilot. ``ticks`` (T,), by default
    0 to T - 1, say when each was sent and so by whom, as ``PilotInserter`` does at ``power``.
    The ``plan`` is "turns" or "coded", and by default told from the samples.
    """
    y, r = finite_array("received", received, complex), finite_array("positions", positions)
    at = np.arange(len(y)) if ticks is None else finite_array("ticks", ticks, int)
    if y.shape != (*r.shape[:2], numerology.subcarriers) or (*at.shape, 2) != r.shape[::2]:
        raise InputError(
            f"received, positions and ticks must be (T, M, {numerology.subcarriers}), (T, M, 2) "
            f"and (T,); got {y.shape}, {r.shape} and {at.shape}"
        )
    powers, heard = (
        non_negative_per_user("power", power, users),
        list(map(Heard, y, r, at.tolist())),
    )
    plans = [
        pilot_plan(name, powers, numerology) for name in ([plan] if plan else ["turns", "coded"])
    ]
    # Taking turns has the benefit of the doubt.
    likeliest = max(
        plans, key=lambda p: _smoothness(_apart(heard, p)) * (1.2 if p.period == 1 else 1)
    )
    return Listener(likeliest, make_learners(learner, users, numerology)).acquire(heard)


def _apart(ticks: Sequence[Heard], plan: PilotPlan) -> list[Pilot]:
    wholes = filter(None, map(Rounds(plan).add, ticks))
    return [
        pilot for whole in wholes for pilot in separate(whole, plan, np.zeros(plan.users)).values()
    ]


def _smoothness(pilots: Sequence[Pilot]) -> float:
    """How alike neighbouring subcarriers are. Noise, and pilots under another plan, are not."""
    alike = abs(sum(complex(np.vdot(pilot.h[:, 1:], pilot.h[:, :-1])) for pilot in pilots))
    return float(alike / (sum(np.vdot(pilot.h, pilot.h).real for pilot in pilots) or 1))

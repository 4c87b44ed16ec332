"""From received pilots to the channel."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Array, Complex, Real
from ofdmfas.checks import check_whole, function_or, non_negative_per_user, one_of, per_user, whole
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.errors import InputError, NotFiniteError, WiringError
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.listener import LEARNERS, Listener
from ofdmfas.estimate.rounds import Heard
from ofdmfas.model.pilots import PLANS, pilot_plan
from ofdmfas.runtime import Block, Spec, Update, frequency_domain, stream, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.streams import noise_amplitude, numerology_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Estimator(Block):
    """Learns each user's channel from the first ``sounding`` pilots, and tracks it in later ones.

    It sees demodulated samples, and what was commanded. The output holds an ``Estimate`` on each
    pilot tick from the end of sounding on, and None on all other ticks. The latest stays in
    ``estimate``. The noise variance is that of the ``Noise`` upstream, or else 1.

    power     each user's pilot power, (K,); needed only if no ``PilotInserter`` is upstream
    plan      "turns" or "coded"; by default what the inserter or the capture upstream says
    learner   "sparse" (plane waves), "dense" (a field), "auto", or a ``Learner`` class of your own
    r         tunable: the commanded positions (M, 2)
    cfo       tunable: the transmitters' frequency correction; the controller of r sets it anyway
    sounding  tunable: a count of pilot ticks; an update starts sounding anew
    """

    power: ArrayLike | None = attrs.field(default=None, kw_only=True)
    plan: str | None = attrs.field(default=None, validator=optional(one_of(*PLANS)), kw_only=True)
    learner: str | Callable[..., Any] = attrs.field(
        default="sparse", validator=function_or(*LEARNERS), kw_only=True
    )
    r: Real | None = tunable("antenna xy", logged=False, kw_only=True, repr=False)
    cfo: ArrayLike = tunable(default=0.0, logged=False, kw_only=True)
    sounding: int = tunable(default=20, validator=whole(1), kw_only=True)
    estimate: Estimate | None = attrs.field(default=None, init=False, repr=False)
    inputs = frequency_domain("antenna subcarrier")
    outputs = stream("")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        power = spec.facts.get("power") if self.power is None else self.power
        if power is None or np.ndim(power) != 1:
            raise WiringError("put a PilotInserter upstream, or give a power for each user")
        power = non_negative_per_user("power", power, np.size(power))
        check_whole("the number of users", len(power), 1, limits.USERS)
        estimates = Spec({}, dtype=object, numerology=numerology_of(spec), facts=spec.facts)
        plan = self.plan or spec.facts.get("pilot_plan", "turns")
        return estimates.declare(power=power, pilot_plan=plan, antennas=spec.axes["antenna"])

    def start(self) -> None:
        spec = self.specs["output"]
        self._grid, self._noise = spec.numerology, noise_amplitude(spec)
        self._plan = pilot_plan(
            spec.facts["pilot_plan"], spec.facts["power"] / self._noise**2, self._grid
        )
        self._listener = Listener(self._plan, self.learner)
        self._expect(self.cfo, 0)
        self._controller: str | None = None
        self._collected: list[Heard] | None = []  # None once sounding is over
        self.estimate = None

    def on_update(self, update: Update) -> None:
        if "r" in update.values:
            self._controller = update.source
        if "sounding" in update.values:
            self._collected = []
        cfo = update.values.get("cfo")
        if cfo is not None and (cfo is self.cfo or update.source == self._controller):
            self._expect(cfo, update.tick)

    def _expect(self, cfo: ArrayLike, tick: int) -> None:
        self._correction = Oscillator(per_user("cfo", cfo, self._plan.users), self._grid, tick)

    def work(self, y: Complex) -> Array:
        estimates, tags = np.empty(len(y), object), self.tags
        for index in np.flatnonzero(tags["pilot"] & ~tags["moving"]):
            estimates[index] = self._take(y[index], self.tick + int(index))
        return estimates

    def _take(self, received: Complex, tick: int) -> Estimate | None:
        if self.r is None:
            raise InputError("r is not set; pass it in, or connect a controller to it")
        if not np.isfinite(received).all():
            raise NotFiniteError
        turn = np.exp(1j * np.angle(self._correction.mean(tick, 1)[0]))
        heard = Heard(received.astype(complex) / self._noise, self.r, tick, turn)
        if self._collected is None:
            self.estimate = self._listener.update(heard)
            return self.estimate
        self._collected.append(heard)
        if len(self._collected) < self.sounding:
            return None
        self.estimate, self._collected = self._listener.acquire(self._collected), None
        return self.estimate

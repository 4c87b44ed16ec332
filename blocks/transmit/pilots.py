"""Pilots in place of data."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex
from ofdmfas.checks import non_negative_per_user, one_of
from ofdmfas.model.pilots import PLANS, pilot_plan
from ofdmfas.runtime import Block, Spec, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.streams import MODES, numerology_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PilotInserter(Block):
    """Passes data, or replaces it by pilots or silence, and tags ticks "data" or "pilot".

    power  of the pilots on each subcarrier: one number, or one a user. The estimator and the
           controller downstream learn it from the stream.
    plan   "turns": on tick t, user t mod K alone sends. "coded": all do, for K times the energy
    mode   tunable: "data", "pilot" or "idle"
    """

    power: ArrayLike
    plan: str = attrs.field(default="turns", validator=one_of(*PLANS), kw_only=True)
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    inputs = outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        power = non_negative_per_user("power", self.power, spec.axes["user"])
        return spec.declare(power=power, pilot_plan=self.plan)

    def start(self) -> None:
        spec = self.specs["output"]
        self._plan = pilot_plan(self.plan, spec.facts["power"], numerology_of(spec))

    def work(self, d: Complex) -> Complex:
        self.tag("data", self.mode == "data")
        self.tag("pilot", self.mode == "pilot")
        if self.mode == "data":
            return d
        if self.mode == "idle":
            return np.zeros_like(d)
        return self._plan.sent(self.tick + np.arange(len(d))).astype(d.dtype)

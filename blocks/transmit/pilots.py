"""Pilots in place of data."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex
from ofdmfas.checks import non_negative_per_user, one_of
from ofdmfas.model.pilots import pilot_symbols, pilot_user
from ofdmfas.runtime import Block, Spec, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.streams import MODES, numerology_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PilotInserter(Block):
    """Passes data, or replaces it by pilots or silence, and tags ticks "data" or "pilot".

    On pilot tick t, user t mod K alone sends a known sequence on every active subcarrier.

    power  of the pilots on each subcarrier: one number, or one a user. The estimator and the
           controller downstream learn it from the stream.
    mode   tunable: "data", "pilot" or "idle"
    """

    power: ArrayLike
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    inputs = outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        return spec.declare(power=non_negative_per_user("power", self.power, spec.axes["user"]))

    def start(self) -> None:
        spec = self.specs["output"]
        self._pilots = pilot_symbols(spec.facts["power"], numerology_of(spec))

    def work(self, d: Complex) -> Complex:
        self.tag("data", self.mode == "data")
        self.tag("pilot", self.mode == "pilot")
        if self.mode == "data":
            return d
        sent = np.zeros_like(d)
        for index in range(len(d) if self.mode == "pilot" else 0):
            user = pilot_user(self.tick + index, len(self._pilots))
            sent[index, user] = self._pilots[user]
        return sent

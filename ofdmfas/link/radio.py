"""A radio as the medium. Nothing knows its channel, so predictions go by the estimate."""

import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks import BurstLink, Controller, RadioLink
from ofdmfas.blocks.impairments.stage import USERS_PLACES
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import Chain, Medium, drive_of
from ofdmfas.link.realization import Realization
from ofdmfas.link.stages import Stages
from ofdmfas.model import Problem
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Flowgraph, Spec, frequency_domain, stream
from ofdmfas.runtime.flowgraph import Node, Terminal
from ofdmfas.scenario.keys import is_the_far_sides
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.prediction import Prediction


class _Radio(Medium):
    simulated, finds_frames = False, True

    def __init__(self, radio: Any) -> None:
        self._radio = radio

    def check(self, scenario: Scenario, paths: PathsLike) -> None:
        if paths is not None:
            self.check_receiver("the paths")
        theirs = [key for key in scenario.changes() if is_the_far_sides(key)]
        stages = scenario.impairments.stages or ()
        theirs += [f"the stage {stage!r}" for stage in stages if stage.place not in USERS_PLACES]
        if theirs:
            message = f"a radio takes the place of {', '.join(theirs)}"
            warnings.warn(message, ModelWarning, stacklevel=3)

    def check_receiver(self, key: str) -> None:
        raise InputError(
            f"a radio's channel and timing are its own, and not known; leave out {key}"
        )

    def formula(
        self, fg: Flowgraph, truth: Realization, stages: Stages, chain: Chain, symbols: Block | None
    ) -> None:
        return None

    def error_terms(self, loop: Loop) -> Terminal:
        loop.flowgraph.connect(loop.reference, terms := _PredictedTerms(loop.controller))
        return terms

    def prediction(self, loop: Loop, measurement: Measurement) -> tuple[Problem, Prediction]:
        problem, misalignment, noise = loop.controller.predict()
        by_subcarrier, history = np.zeros(problem.numerology.subcarriers), measurement.history
        by_subcarrier[problem.numerology.active] = misalignment + noise
        split = float(misalignment.mean()), float(noise.mean())
        steady = attrs.evolve(history, mse=np.where(history.symbols, sum(split), np.nan))
        return problem, Prediction(measurement.symbols, *split, 0.0, by_subcarrier, steady)

    def caveats(self, loop: Loop) -> tuple[str, ...]:
        return (
            "a radio's channel is not known, so the analytical MSE is predicted from the estimate",
        )

    def cause_of_failure(self, loop: Loop) -> str:
        return "the radio's gain, noise or timing may not be steady, or its SNR too low"


class StreamingRadio(_Radio):
    def blocks(self, truth: Realization, stages: Stages, sent: Spec, *, framed: bool) -> list[Node]:
        scenario = truth.scenario
        return [RadioLink(self._radio, **_link_options(scenario), paced=scenario.radio.paced)]


class BurstingRadio(_Radio):
    follows_clocks = True

    def check(self, scenario: Scenario, paths: PathsLike) -> None:
        super().check(scenario, paths)
        if scenario.changes().keys() & {"impairments.cfo", "impairments.crystal_ppm"}:
            raise InputError(
                "a simulated oscillator would stand still between bursts; leave out "
                "impairments.cfo and impairments.crystal_ppm"
            )

    def blocks(self, truth: Realization, stages: Stages, sent: Spec, *, framed: bool) -> list[Node]:
        keys = truth.scenario.radio
        options = _link_options(truth.scenario)
        return [BurstLink(self._radio, **options, lead=keys.lead, burst_ticks=keys.burst_ticks)]


def _link_options(scenario: Scenario) -> dict[str, Any]:
    keys = scenario.radio
    level = {} if keys.level_dbfs is None else {"level_dbfs": keys.level_dbfs}
    ours = {"max_delay": keys.max_delay, "region": scenario.region, "name": "radio"}
    return drive_of(scenario) | level | ours


@attrs.define(eq=False)
class _PredictedTerms(Block):
    """The controller's prediction, with the misalignment as noise that follows the data's power."""

    controller: Controller
    inputs = frequency_domain("user subcarrier")
    outputs = stream("term subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        return Spec({"term": 3, "subcarrier": spec.axes["subcarrier"]}, dtype=complex)

    def work(self, symbols: Complex) -> Complex:
        terms = np.zeros((len(symbols), *self.specs["output"].shape), complex)
        if self.controller.design is not None and symbols.any():
            problem, misalignment, noise = self.controller.predict()
            active = problem.numerology.active
            terms[:, 2, active] = noise + misalignment * (abs(symbols[..., active]) ** 2).mean(1)
        return terms

"""One trial, as a worker runs it."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.link import Link
from ofdmfas.flows.aggregation.result import Aggregation
from ofdmfas.flows.optimizing import certified, check_certifiable, solution_of, why_no_bound
from ofdmfas.flows.result import Result
from ofdmfas.flows.running import run
from ofdmfas.flows.studies.identity import Fingerprints, digest_of, noting_files, settings_of
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.travel import assign
from ofdmfas.modems.settings import as_modem
from ofdmfas.optimize import Solution
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import aperture_of
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.calls import Call
from ofdmfas.scenario.draws import Realization, realize
from ofdmfas.scenario.loop import Loop
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.scenario.wiring import build_loop

Curve: TypeAlias = str | Callable[[Problem], float]
BOUNDS = ("lower_bound", "global_bound")

CHECKS = {"passed": 1, "failed": 0}
UNIT_POWER = -math.sqrt(3), math.sqrt(3)
VALUES = 2048  # a user, in an aggregation


def check_holds(curve: Curve, truth: Realization) -> None:
    """Refuse a bound that does not hold for a scenario."""
    if curve == "global_bound":
        check_certifiable(truth)
    elif curve == "lower_bound" and (reason := why_no_bound(truth)):
        raise InputError(f"there is no lower bound: {reason}")


def value_of(curve: Curve, truth: Realization) -> object:
    if callable(curve):
        return curve(truth.problem)
    check_holds(curve, truth)
    return getattr(solution_of(truth) if curve == "lower_bound" else certified(truth), curve)


@attrs.frozen(eq=False, kw_only=True)
class Trial:
    """What a study's metric is given.

    problem   with the true channel
    design    the scheme's, or the last one in force
    mse       by formula, or as measured on the waveform
    travel    the wavelengths that the antennas went; by formula, straight from the fixed array
    solution  the scheme's; in the loop, on the estimate
    result    of the waveform's run, and ``loop`` is what ran; by formula both are None
    aggregation  in their place, where the scenario names a modem
    """

    scenario: Scenario
    problem: Problem
    design: Design
    mse: float
    travel: float
    solution: Solution | None
    result: Result | None = None
    loop: Loop | None = None
    aggregation: Aggregation | None = None


class Measures(NamedTuple):
    """What every trial gives. All but the first are the waveform's.

    check  of the MSE against the formula: 1 passed, 0 failed, None not enforced
    """

    mse: float
    standard_error: float | None = None
    mse_analytical: float | None = None
    data_share: float | None = None
    check: int | None = None


class Findings(NamedTuple):
    """The measures, the user's metrics, and what is kept outside the tables.

    unread  the keys that the trial took no notice of
    files   the digest of each that the user's code read
    """

    measures: Measures
    metrics: tuple[float | None, ...]
    details: dict[str, Any]
    unread: frozenset[str] = frozenset()
    files: Mapping[str, str | None] = {}


Outcome: TypeAlias = Findings | str  # or why it failed


@attrs.frozen(eq=False)
class Case:
    """One scheme at one point: all that a trial needs but its number.

    channels  none if they are drawn, one for every trial, or one a trial
    modules   the user's own, which travel to workers with it
    radio     in the place of the channel and the noise
    curve     in the place of the scheme's MSE
    """

    scenario: Scenario
    method: str
    channels: tuple[Channel, ...] = ()
    hook: Callable[[Loop], Any] | None = None
    metrics: Mapping[str, Callable[[Trial], Any]] = attrs.Factory(dict)
    modules: frozenset[str] = frozenset()
    radio: SharedRadio | None = None
    curve: Curve | None = None

    def channel(self, trial: int) -> Channel | None:
        return self.channels[trial % len(self.channels)] if self.channels else None

    def only(self, trial: int) -> "Case":
        """Without the channels of other trials."""
        several = len(self.channels) > 1
        return attrs.evolve(self, channels=(self.channels[trial],)) if several else self

    def loop(self, scenario: Scenario, channel: Channel | None) -> Loop:
        radio = self.radio.for_loop() if self.radio else None
        return build_loop(scenario, paths=channel, radio=radio)

    @property
    def has_own_code(self) -> bool:
        return bool(self.scenario.code() or self.hook or self.metrics or self.curve)

    def key(self, fingerprints: Fingerprints) -> str:
        """Its name in a journal. Labels, order, metrics and given channels are no part of it."""
        code = {key: fingerprints.of(part) for key, part in self.scenario.code().items()}
        keys = sorted((settings_of(self.scenario) | code).items())
        method = f"{self.method} through a radio" if self.radio else self.method
        extra = fingerprints.of(self.curve or self.hook)
        return digest_of(keys, "curve" if self.curve else method, extra)

    def measure(self, number: int) -> Findings:
        files: dict[str, str | None] = {}
        with (
            Call(self.scenario).watching() as call,
            noting_files(files) if self.has_own_code else nullcontext(),
        ):
            found = self._measure(number)
        said = {"warnings": call.warnings} if call.warnings or "usable" in found.details else {}
        return found._replace(
            details=found.details | said, unread=frozenset(call.unread), files=files
        )

    def _measure(self, number: int) -> Findings:
        scenario = self.scenario.replace(trial=number)
        if self.curve:
            value = _number("curve", value_of(self.curve, realize(scenario, self.channel(number))))
            if value is None:
                raise InputError("the curve gave no number")
            return Findings(Measures(value), (None,) * len(self.metrics), {})
        way = self._by_formula if self.method == "formula" else self._by_waveform
        if self.method == "waveform" and scenario.aggregate.modem:
            way = self._by_aggregation
        trial = way(scenario, self.channel(number))
        measures = Measures(trial.mse)
        if found := trial.result or trial.aggregation:
            figures = found.standard_error, found.mse_analytical, found.data_share
            measures = Measures(trial.mse, *figures, CHECKS.get(found.verdict))
        if not all(math.isfinite(value or 0) for value in measures):
            raise ArithmeticError(f"the result is not finite: {measures}")
        details = _details(trial)  # first, since a metric might change what it is given
        own = tuple(
            _number(f"metric {name}", metric(trial)) for name, metric in self.metrics.items()
        )
        return Findings(measures, own, details)

    def _by_formula(self, scenario: Scenario, channel: Channel | None) -> Trial:
        truth = realize(scenario, channel)
        solution, problem = solution_of(truth), truth.problem
        region, antennas, end = problem.region, problem.antennas, solution.design.positions
        aperture = aperture_of(find_scheme(scenario.control.scheme), region, antennas)
        start = fixed_layout(region, antennas) if aperture.can_move(antennas) else end
        return Trial(
            scenario=truth.scenario,
            problem=problem,
            design=solution.design,
            mse=solution.mse,
            travel=float(np.linalg.norm(end[assign(start, end)] - start, axis=1).sum()),
            solution=solution,
        )

    def _by_aggregation(self, scenario: Scenario, channel: Channel | None) -> Trial:
        """Of values that are uniform over the range; by default that of unit power."""
        problem, ends = realize(scenario, channel).problem, scenario.aggregate.range or UNIT_POWER
        rng = generator(scenario.seed, scenario.trial, "study/values")
        values = rng.uniform(*ends, (problem.channel.users, VALUES))
        radio = self.radio.for_loop() if self.radio else None
        keys = scenario.aggregate  # a curve is of one airtime, however poor the link
        once = None if keys.repeats or keys.airtime or as_modem(keys.modem).integers else 1
        with Link(scenario, paths=channel, radio=radio) as link:
            sums = link(values, "sum", value_range=ends, repeats=once)
            assert link.design is not None
            return Trial(
                scenario=sums.scenario,
                problem=problem,
                design=link.design,
                mse=sums.mse_measured,
                travel=sums.travel,
                solution=None,
                aggregation=sums,
            )

    def _by_waveform(self, scenario: Scenario, channel: Channel | None) -> Trial:
        loop = self.loop(scenario, channel)
        if self.hook and isinstance(changed := self.hook(loop), Loop):
            loop = changed
        result = run(loop)
        shared = ("scenario", "problem", "design", "mse", "travel", "solution")
        return Trial(**{name: getattr(result, name) for name in shared}, result=result, loop=loop)


def _details(trial: Trial) -> dict[str, Any]:
    solution, result, timed = trial.solution, trial.result, trial.result or trial.solution
    found = result or trial.aggregation
    return {
        "seconds": timed and timed.seconds,
        "positions": trial.design.positions.tolist(),
        "travel": trial.travel,
        **({"refitted": result.refitted} if result else {}),
        **({"usable": found.usable} if found else {}),
        "trace": solution
        and {
            "iteration": solution.iterations.tolist(),
            "seconds": solution.trace[:, 0].round(6).tolist(),
            "mse": solution.trace[:, 1].tolist(),
        },
    }


def _number(name: str, value: Any) -> float | None:
    """None and NaN leave the cell empty."""
    if value is None:
        return None
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or np.isinf(value):
        raise InputError(f"the {name} must give one finite real number, got {value!r:.80}")
    return None if np.isnan(value) else float(value)

"""One trial, as a worker runs it."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from typing_extensions import TypeAliasType

from ofdmfas.errors import InputError, gathering
from ofdmfas.flows.aggregation.link import Link
from ofdmfas.flows.aggregation.result import Aggregation
from ofdmfas.flows.optimizing import certified, check_certifiable, solution_of, why_no_bound
from ofdmfas.flows.result import Result
from ofdmfas.flows.running import run
from ofdmfas.flows.studies.flat import Solved, solve_flat
from ofdmfas.flows.studies.identity import Fingerprints, digest_of, noting_files, settings_of
from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import assign
from ofdmfas.model.channel import Channel
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.modems.settings import as_modem
from ofdmfas.optimize import Solution
from ofdmfas.optimize.bounds import BOXES
from ofdmfas.optimize.transceivers.uplink import Uplink
from ofdmfas.output.display import Brief
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.draws import Realization, realize
from ofdmfas.scenario.scenario import Call, Scenario
from ofdmfas.scenario.wiring import Loop, build_loop

Curve = TypeAliasType("Curve", str | Callable[[Problem], float])
Details: TypeAlias = dict[str, Any]
Metrics: TypeAlias = tuple[float | None, ...]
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
class Trial(Brief):
    """One scheme on one channel, as a study's metric is given it.

    Attributes:
        scenario: The keys of this point.
        problem: The problem, with the true channel.
        design: The scheme's design, or the last one in force.
        mse: The MSE by formula, or as measured on the waveform.
        travel: The wavelengths that the antennas went; by formula, straight from the fixed array.
        solution: The scheme's solution; in the loop, on the estimate.
        result: The result of the waveform's run; None by formula.
        loop: The loop that ran; None by formula.
        aggregation: Stands in the place of those two where the scenario names a modem.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import flows
        >>> def width(trial):
        ...     return np.ptp(trial.design.positions[:, 0])
        >>> study = flows.Study(schemes="fpa", metrics=width, trials=2)
        >>> flows.sweep(study, jobs=1).summary[0]["width"]
        3.0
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

    def _details(self) -> Details:
        solution, result, timed = self.solution, self.result, self.result or self.solution
        found = result or self.aggregation
        return {
            "seconds": timed and timed.seconds,
            "positions": self.design.positions.tolist(),
            "travel": self.travel,
            **({"refitted": result.refitted} if result else {}),
            **({"usable": found.usable} if found else {}),
            "trace": solution
            and {
                "iteration": solution.iterations.tolist(),
                "seconds": solution.trace[:, 0].round(6).tolist(),
                "mse": solution.trace[:, 1].tolist(),
            },
        }


class _FlatTrial(Trial):
    """One of a block. All but its numbers is made only if a metric asks for it."""

    _own: tuple[Realization, int, Solved, float]
    result = loop = aggregation = None
    mse = travel = 0.0

    def __init__(self, truth: Realization, number: int, solved: Solved, seconds: float) -> None:
        vars(self).update(
            mse=solved.mse, travel=solved.travel, _own=(truth, number, solved, seconds)
        )

    def _details(self) -> Details:
        *_, solved, seconds = self._own
        trace = {"iteration": [0], "seconds": [seconds], "mse": [self.mse]}
        return {
            "seconds": seconds,
            "positions": solved.positions.tolist(),
            "travel": self.travel,
            "trace": trace,
        }

    @functools.cached_property
    def scenario(self) -> Scenario:
        return self._own[0].scenario._of_trial(self._own[1])

    @functools.cached_property
    def problem(self) -> Problem:
        return realize(self.scenario).problem

    @functools.cached_property
    def design(self) -> Design:
        problem, (_, positions, h, w, _) = self._own[0].problem, self._own[2]
        amplitude = np.sqrt(problem.power)
        uplink = Uplink(problem.limit, h[None] * amplitude, 0 * amplitude, problem.weights)
        return Design(positions=positions, b=(uplink.precoders(w[None]) * amplitude).T, w=w[None])

    @functools.cached_property
    def solution(self) -> Solution:
        return attrs.evolve(solution_of(realize(self.scenario)), design=self.design, mse=self.mse)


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

    unread  the keys that its batch took no notice of
    files   the digest of each that the user's code read
    """

    measures: Measures
    metrics: Metrics
    details: Details
    unread: Mapping[str, Any]
    files: Mapping[str, str | None]


Outcome: TypeAlias = Findings | str  # or why it failed


@attrs.frozen(eq=False)
class Case:
    """One scheme at one point: all that a trial needs but its number.

    channels  none if they are drawn, one for every trial, or one a trial
    modules   the user's own, which travel to workers with it
    radio     in the place of the channel and the noise
    curve     in the place of the scheme's MSE
    flat      whether its trials are solved in blocks
    """

    scenario: Scenario
    method: str
    channels: tuple[Channel, ...] = ()
    hook: Callable[[Loop], Any] | None = None
    metrics: Mapping[str, Callable[[Trial], Any]] = attrs.Factory(dict)
    modules: frozenset[str] = frozenset()
    radio: SharedRadio | None = None
    curve: Curve | None = None
    flat: bool = False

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

    def measure(self, numbers: Sequence[int]) -> list[Outcome]:
        """Run those trials. One that fails leaves the others alone."""
        files: dict[str, str | None] = {}
        outcomes: list[Outcome] = []
        with (
            Call(self.scenario).watching() as call,
            noting_files(files) if self.has_own_code else nullcontext(),
        ):
            for number, solved in zip(numbers, self._in_blocks(numbers), strict=False):
                try:
                    with gathering(said := list[str]()):
                        measures, metrics, details = self._measure(number, solved)
                except (Exception, SystemExit) as error:
                    outcomes.append(" ".join(f"{type(error).__name__}: {error}".split())[:500])
                    continue
                if said or "usable" in details:
                    details["warnings"] = tuple(dict.fromkeys(said))
                outcomes.append(Findings(measures, metrics, details, call.unread, files))
        return outcomes

    def _in_blocks(self, numbers: Sequence[int]) -> Iterable[Trial | None]:
        if not self.flat:
            return itertools.repeat(None)
        truth, began = realize(self.scenario), time.perf_counter()
        _ = truth.scenario.control.effort  # is no key to warn of: a block's search always suffices
        found = list(solve_flat(truth, numbers))
        seconds = round((time.perf_counter() - began) / len(numbers), 6)
        return (_FlatTrial(truth, *pair, seconds) for pair in zip(numbers, found, strict=True))

    def _measure(self, number: int, trial: Trial | None) -> tuple[Measures, Metrics, Details]:
        if trial is None:
            scenario, channel = self.scenario._of_trial(number), self.channel(number)
            if self.curve:
                value = _number("curve", value_of(self.curve, realize(scenario, channel)))
                if value is None:
                    raise InputError("the curve gave no number")
                return Measures(value), (None,) * len(self.metrics), {}
            way = self._by_formula if self.method == "formula" else self._by_waveform
            if self.method == "waveform" and scenario.aggregate.modem:
                way = self._by_aggregation
            trial = way(scenario, channel)
        measures = Measures(trial.mse)
        if found := trial.result or trial.aggregation:
            figures = found.standard_error, found.mse_analytical, found.data_share
            measures = Measures(trial.mse, *figures, CHECKS.get(found.verdict))
        if not math.isfinite(sum(filter(None, measures))):
            raise ArithmeticError(f"the result is not finite: {measures}")
        details = trial._details()  # first, since a metric might change what it is given
        own = [_number(f"metric {name}", metric(trial)) for name, metric in self.metrics.items()]
        return measures, tuple(own), details

    def _by_formula(self, scenario: Scenario, channel: Channel | None) -> Trial:
        truth = realize(scenario, channel)
        # Only a metric can see the lower bound.
        solution, problem = solution_of(truth, BOXES * bool(self.metrics)), truth.problem
        end = solution.design.positions
        start = fixed_layout(problem.region, problem.antennas) if truth.moves else end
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


def _number(name: str, value: Any) -> float | None:
    """None and NaN leave the cell empty."""
    if value is None:
        return None
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "biuf" or math.isinf(value):
        raise InputError(f"the {name} must give one finite real number, got {value!r:.80}")
    return None if math.isnan(value) else float(value)

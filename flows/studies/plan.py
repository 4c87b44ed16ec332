"""A study laid out as points, and as the distinct cases to compute. All are checked here."""

import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import attrs

from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.flows.scenario import DEFAULTS, Scenario
from ofdmfas.flows.simulation.channels import RANDOM_ONLY, as_channel
from ofdmfas.flows.simulation.loop import build_loop
from ofdmfas.flows.simulation.realization import LOOP_ONLY, problem
from ofdmfas.flows.studies.study import Study, text_of
from ofdmfas.flows.studies.trial import Case
from ofdmfas.model import Numerology
from ofdmfas.model.channel import Channel
from ofdmfas.model.layouts import fixed_layout

WAVEFORM_ONLY = {
    key: default for key, default in DEFAULTS.items() if key in LOOP_ONLY or key.startswith("run.")
}
EVERY_WAVEFORM = {"run.baseline": False, "run.threads": 1}  # the jobs already fill the cores
DRAWN_ONLY = tuple(
    f"channel.{name}" for name in ("users", "model", "delay_spread_ns", *RANDOM_ONLY)
)


@attrs.frozen(eq=False)
class Point:
    """The swept keys' values and a method. ``varied`` is the key of ``each`` among them."""

    settings: Mapping[str, Any]
    varied: str | None
    method: str
    scenario: Scenario


@attrs.frozen(eq=False)
class Plan:
    """``points`` gives each point its schemes' places in ``cases``. Equal cases are shared."""

    study: Study
    points: Mapping[Point, Mapping[str, int]]
    cases: tuple[Case, ...]


def points_of(study: Study) -> list[Point]:
    """In the order of results.csv."""
    singles = [{key: value} for key, values in study.each.items() for value in values] or [{}]
    points = []
    for single, *values in itertools.product(singles, *study.grid.values()):
        settings = single | dict(zip(study.grid, values, strict=True))
        scenario, varied = study.scenario.replace(settings), next(iter(single), None)
        points += [Point(settings, varied, method, scenario) for method in study.methods]
    return points


def make_plan(study: Study) -> Plan:
    """Lay a study out, and refuse it if any of its points cannot run."""

    @functools.cache
    def paths_at(numerology: Numerology) -> Channel | None:
        given = study.paths
        return as_channel(given, numerology)

    _check_effect(study)
    places: dict[tuple[Scenario, str, str], int] = {}
    points: dict[Point, dict[str, int]] = {}
    cases: list[Case] = []
    for point in points_of(study):
        ignored = WAVEFORM_ONLY if point.method == "formula" else EVERY_WAVEFORM
        # Checked with the cheapest scheme, since perfect CSI optimizes as the loop starts.
        scenario = point.scenario.replace(ignored, control={"scheme": "fpa"})
        paths, points[point] = paths_at(scenario.ofdm), {}
        with _blaming(point):
            _check_case(Case(scenario, point.method, paths))
        for label, scheme in study.schemes.items():
            place = places.setdefault((scenario, point.method, label), len(cases))
            points[point][label] = place
            if place == len(cases):
                cases.append(
                    Case(scenario.replace(control={"scheme": scheme}), point.method, paths)
                )
    return Plan(study, points, tuple(cases))


def _check_effect(study: Study) -> None:
    for key in [*study.grid, *study.each]:
        if key in WAVEFORM_ONLY and "waveform" not in study.methods:
            raise InputError(f'the formula does not depend on {key}; add "waveform" to methods')
        if key in DRAWN_ONLY and study.paths is not None:
            raise InputError(f"the study's paths fix {key}, so it cannot be swept; drop one")


def _check_case(case: Case) -> None:
    scenario = case.scenario
    posed = problem(scenario, paths=case.paths)
    fixed_layout(posed.region, posed.antennas)
    if case.method == "waveform":
        if scenario.run.warmup + 2 > scenario.run.symbols:
            raise InputError(
                "run.warmup leaves no symbols to score; lower it, or raise run.symbols"
            )
        quietly = warnings.catch_warnings(action="ignore", category=ModelWarning)
        with quietly, build_loop(scenario, paths=case.paths).start():
            pass  # starting checks the wiring and every block's settings


@contextmanager
def _blaming(point: Point) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = ", ".join(f"{key}={text_of(value)}" for key, value in point.settings.items())
        raise InputError(f"at {where}: {error}" if where else error) from None

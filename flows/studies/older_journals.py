"""Journals of earlier releases: format 1, and trials that would now be computed differently.

Releases before 0.3.0 had the linear formula, designs that ignore the hardware, and a fixed window.
Their trials of a case that is impaired, or whose prefix is short, are never mixed with ours.
"""

import functools
import hashlib
import warnings
from collections import defaultdict
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType
from typing import Any

import attrs
import numpy as np

from ofdmfas.flows.studies.plan import Plan, Point, points_of
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.trial import Case
from ofdmfas.model.design import WithoutDefaults
from ofdmfas.model.paths import is_plane
from ofdmfas.scenario.draws import realize
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.effects import TAPS, outruns_prefix

EARLY_RELEASES = ("0.1.", "0.2.")
HARDWARE = ("pa_backoff_db", "pa_smoothness", "adc_bits", "adc_headroom_db", "dc_offset_db")
DRAWS = 32  # of a case's channel, that are looked at for a short prefix


def is_early(release: str) -> bool:
    return release.startswith(EARLY_RELEASES)


def as_formerly(scenario: Scenario, method: str) -> Scenario:
    """Without the keys that their formula took no notice of."""
    usual = {name: DEFAULTS[f"impairments.{name}"] for name in HARDWARE}
    return scenario.replace(impairments=usual) if method == "formula" else scenario


class Corrections:
    """A plan, as those releases saw it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.changed = plan, functools.cache(self._changed)

    @functools.cached_property
    def places(self) -> dict[str, list[int]]:
        """The cases that each of their digests stands for."""
        places = defaultdict(list)
        for place, case in enumerate(self._plan.cases):
            former = attrs.evolve(case, scenario=as_formerly(case.scenario, case.method))
            places[self._plan.identities.of_case(former)].append(place)
        return dict(places)

    def _changed(self, place: int) -> bool:
        """Whether that case's design or formula is another now."""
        case = self._plan.cases[place]
        scenario, waveform = case.scenario, case.method == "waveform"
        impaired = [key for key in scenario.changes() if key.startswith("impairments.")]
        if any(waveform or key.partition(".")[2] in HARDWARE for key in impaired):
            return True
        if waveform and scenario.ofdm.oversampling == 1:
            return True
        trials = range(min(self._plan.study.trials, DRAWS))
        draws = (realize(scenario.replace(trial=t), case.channel(t)) for t in trials)
        taps = scenario.channel.taps or TAPS
        return not case.radio and any(
            outruns_prefix(truth.channel, scenario.ofdm, taps) for truth in draws
        )


class FirstJournal:
    """Such a first line, against the plan that is wanted now.

    pins  the old digests of the user's schemes, each with what the scheme was when first met
    """

    def __init__(self, header: Mapping[str, Any], plan: Plan, pins: Mapping[str, str]) -> None:
        keys = dict(header["study"])
        schemes, self._paths = dict(keys.pop("schemes")), keys.pop("paths")
        axes: dict[str, Any] = {name: dict(keys.pop(name)) for name in ("grid", "each")}
        methods = keys.pop("methods")
        study = Study(Scenario(keys), methods=methods, trials=1, **axes)
        self.release, self.given_paths = str(header["version"]), self._paths is not None
        self.points: list[Point] = points_of(study)
        self.new_pins: dict[str, str] = {}
        self._plan, self._pins = plan, pins
        functions = {old_digest(s): s for s in plan.study.schemes.values() if callable(s)}
        cases = dict.fromkeys((as_formerly(p.effective, p.method), p.method) for p in self.points)
        self.keys = [
            self._key(scenario, method, functions.get(scheme, scheme), scheme)
            for scenario, method in cases
            for scheme in schemes.values()
        ]

    @functools.cached_property
    def same_paths(self) -> bool:
        """Whether the channel that it was given, if any, is the one given now."""
        given = [case.channels for case in self._plan.cases]
        if self._paths is None or not given[0]:
            return self._paths is None and not given[0]
        return any(
            len(channels) == 1
            and is_plane(channels[0])
            and old_digest(attrs.astuple(channels[0])[:4]) == self._paths
            for channels in given
        )

    def _key(self, scenario: Scenario, method: str, scheme: Any, old: str) -> str | None:
        identities = self._plan.identities
        if callable(scheme):
            if old not in self._pins and old not in self.new_pins:
                self.new_pins[old] = identities.of(scheme)
                warnings.warn(
                    f"ofdmfas {self.release} kept no record of the helpers of your schemes; if one "
                    "was edited since, use a new folder. From now on an edit is noticed",
                    stacklevel=2,
                )
            if self._pins.get(old, identities.of(scheme)) != identities.of(scheme):
                return None
        elif scheme not in ("fpa", "eas", "sca", "mm", "pso", "joint"):
            return None
        return identities.of_case(Case(scenario.replace(control={"scheme": scheme}), method))


def old_digest(value: Any) -> str:
    return hashlib.sha256(repr(_essence(value, depth=8)).encode()).hexdigest()[:12]


def _essence(value: Any, depth: int) -> Any:
    parts: Any = ()
    match value:
        case None | str() | bytes() | int() | float() | complex() | np.generic():
            return value
        case np.ndarray() if value.dtype != object:
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        case tuple() | list():
            parts = value
        case dict():
            parts = value.items()
        case CodeType():
            parts = value.co_code, value.co_names, value.co_consts
        case FunctionType():
            bound = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = value.__code__, value.__defaults__, value.__kwdefaults__, bound
        case MethodType():
            parts = value.__func__, value.__self__
        case functools.partial():
            parts = value.func, value.args, value.keywords
        case WithoutDefaults():
            parts = value.__getstate__().values()
        case _ if attrs.has(type(value)):
            parts = attrs.astuple(value, recurse=False)
        case _ if callable(value) and not isinstance(value, type):
            parts = type(value).__call__, getattr(value, "__dict__", None)
    return type(value).__name__, [_essence(part, depth - 1) for part in parts if depth]

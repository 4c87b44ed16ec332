"""Stored trials that this release would compute differently.

Releases before 0.3.0 had the linear formula, designs that ignore the hardware, and a fixed window.
Their trials of a case that is impaired, or whose prefix is short, are never mixed with ours.
"""

import functools
from collections import defaultdict

import attrs

from ofdmfas.flows.studies.plan import Plan
from ofdmfas.link.realization import realize
from ofdmfas.link.theory import TAPS, outruns_prefix
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.scenario.scenario import Scenario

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
        return not case.radio and any(outruns_prefix(truth, taps) for truth in draws)

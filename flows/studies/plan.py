"""A study read from its file, and laid out as points and as the distinct cases to compute."""

import functools
import itertools
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, blaming, quietly, suggest
from ofdmfas.flows.studies.flat import is_flat
from ofdmfas.flows.studies.identity import Fingerprints, noting_files
from ofdmfas.flows.studies.study import Study, bound, is_parameter, one_a_trial, takers, text_of
from ofdmfas.flows.studies.trial import Case, check_holds
from ofdmfas.io.paths.source import Reading
from ofdmfas.io.text import read_toml
from ofdmfas.model import Numerology
from ofdmfas.model.channel import Channel
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.optimize.registry import BY_NAME
from ofdmfas.optimize.scheme import OWN_MSE, stated
from ofdmfas.output.files import PathLike
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.scenario.draws import as_channel, at_stated_carrier, is_model, realize
from ofdmfas.scenario.keys import DEFAULTS, info_of, is_the_far_sides, reaches
from ofdmfas.scenario.loading import Importer, is_reference
from ofdmfas.scenario.scenario import Scenario, flatten
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole
from ofdmfas.validation.settings import Reach

WAVEFORM_ONLY = {key: usual for key, usual in DEFAULTS.items() if not reaches(key, Reach.FORMULA)}
TUNED = ("ofdm.carrier_hz", "ofdm.preset")  # by which a device is set, once for all trials
EVERY_WAVEFORM = {"run.baseline": False, "run.threads": 1}  # the jobs already fill the cores


@attrs.frozen(eq=False)
class Point:
    """The swept keys' values and a method. ``varied`` is the key of ``each`` among them."""

    settings: Mapping[str, Any]
    varied: str | None
    method: str
    scenario: Scenario

    @property
    def where(self) -> str:
        """How a message about it starts."""
        settings = ", ".join(f"{key}={text_of(value)}" for key, value in self.settings.items())
        return settings and f"at {settings}: "

    @property
    def effective(self) -> Scenario:
        """Without what its method takes no notice of, and with fixed antennas."""
        ignored = WAVEFORM_ONLY if self.method == "formula" else EVERY_WAVEFORM
        return self.scenario.replace(ignored, control={"scheme": "fpa"})


@attrs.frozen(eq=False)
class Plan:
    """``points`` gives each point its schemes' places in ``cases``. Equal cases are shared.

    ``keys`` has each case's name in a journal, and ``files`` those that the user's code read.
    """

    study: Study
    points: Mapping[Point, Mapping[str, int]]
    cases: tuple[Case, ...]
    keys: tuple[str, ...]
    fingerprints: Fingerprints
    files: Mapping[str, str | None]


def points_of(study: Study) -> list[Point]:
    """In the order of results.csv."""
    singles = [{key: value} for key, values in study.each.items() for value in values] or [{}]
    points, model = [], {"channel.model": study.paths} if is_model(study.paths) else {}
    for single, *values in itertools.product(singles, *study.grid.values()):
        settings = single | dict(zip(study.grid, values, strict=True))
        keys = {key: value for key, value in settings.items() if not is_parameter(key)}
        scenario, varied = study.scenario.replace(keys | model), next(iter(single), None)
        points += [Point(settings, varied, method, scenario) for method in study.methods]
    return points


def make_plan(study: Study, radio: SharedRadio | None = None) -> Plan:
    """Lay a study out, and refuse it if any of its points cannot run."""
    _check_effect(study, radio)
    channels_at = functools.cache(functools.partial(_read_channels, study.paths, study.trials))
    schemes = {k: s if callable(s) else BY_NAME[s] for k, s in study.schemes.items()}
    parts = {"scheme": list(schemes.values()), "hook": [study.hook] if study.hook else []}
    swept = filter(is_parameter, [*study.grid, *study.each])
    taken = {key: takers(key, parts[key.partition(".")[0]]) for key in swept}
    files: dict[str, str | None] = {}
    points: dict[Point, dict[str, int]] = {}
    fingerprints, places, cases = Fingerprints(), dict[str, int](), list[Case]()

    def place_of(case: Case) -> int:
        if (place := places.setdefault(case.key(fingerprints), len(cases))) == len(cases):
            cases.append(case)
        return place

    for point in points_of(study):
        scenario, points[point] = point.effective, {}
        hook = bound(study.hook, point.settings, taken) if point.method == "waveform" else None
        channels = channels_at(scenario.ofdm, scenario.file)
        scenario = at_stated_carrier(scenario, *channels)
        plain = Case(scenario, point.method, channels, hook, study.metrics, radio=radio)
        with blaming(point.where), noting_files(files) if plain.has_own_code else nullcontext():
            _check_case(plain)
        for label, function in schemes.items():
            if point.method == "waveform" and stated(function, OWN_MSE):
                raise InputError(
                    f'{label} is a baseline with no waveform; use the method "formula"'
                )
            scheme = bound(function, point.settings, taken)
            scheme = study.schemes[label] if scheme is function else scheme
            own = scenario.replace(control={"scheme": scheme})
            flat = point.method == "formula" and not channels and is_flat(own)
            points[point][label] = place_of(attrs.evolve(plain, scenario=own, flat=flat))
        for label, curve in study.curves.items():
            by_formula = at_stated_carrier(point.scenario.replace(WAVEFORM_ONLY), *channels)
            case = Case(by_formula, "formula", channels, metrics=study.metrics, curve=curve)
            with blaming(point.where):
                check_holds(curve, realize(by_formula, case.channel(0)))
            points[point][label] = place_of(case)
    lists = {id(case.channels): case.channels for case in cases}.values()
    for part in itertools.chain(study.metrics.values(), *lists):
        fingerprints.of(part)  # before any trial can change it
    modules = frozenset(fingerprints.modules)
    shipped = tuple(attrs.evolve(case, modules=modules) for case in cases)
    return Plan(study, points, shipped, tuple(places), fingerprints, files)


def _check_effect(study: Study, radio: SharedRadio | None) -> None:
    if study.hook and "waveform" not in study.methods:
        raise InputError('a hook changes the closed loop; add "waveform" to methods')
    if radio and (study.methods != ("waveform",) or study.paths is not None or study.curves):
        raise InputError(
            'a radio has a channel of its own; use the method "waveform" alone, and no paths or '
            "curves"
        )
    has_modem = study.scenario.aggregate.modem or "aggregate.modem" in {*study.grid, *study.each}
    if has_modem and study.hook:
        raise InputError("a hook changes a run's loop, and cannot go with aggregate.modem")
    for key in [*study.grid, *study.each]:
        if not reaches(key, Reach.FORMULA) and "waveform" not in study.methods:
            raise InputError(f'the formula does not depend on {key}; add "waveform" to methods')
        if reaches(key, Reach.AGGREGATION) and not has_modem:
            raise InputError(f"{key} has an effect only with aggregate.modem; set or sweep that")
        if radio and (is_the_far_sides(key) or key in TUNED):
            raise InputError(f"a radio takes the place of {key}, so it cannot be swept")
        fixed = key == "channel.model" if is_model(study.paths) else info_of(key).models
        if fixed and study.paths is not None:
            raise InputError(f"the study's paths fix {key}, so it cannot be swept; drop one")


def _check_case(case: Case) -> None:
    """With the cheapest scheme, since perfect CSI optimizes as the loop starts."""
    scenario = case.scenario
    posed = realize(scenario, case.channel(0)).problem
    fixed_layout(posed.region, posed.antennas)
    posed.region.can_move(posed.antennas)  # refuses antennas that do not fit on the ports
    if case.method == "waveform":
        if scenario.run.warmup + 2 > scenario.run.symbols:
            raise InputError(
                "run.warmup leaves no symbols to score; lower it, or raise run.symbols"
            )
        with quietly(), case.loop(scenario, case.channel(0)).start():
            pass  # starting checks the wiring and every block's settings


def _read_channels(
    paths: Any, trials: int, numerology: Numerology, reading: Reading
) -> tuple[Channel, ...]:
    """None if they are drawn, one if all trials share it, and else one a trial."""
    if paths is None or is_model(paths):
        return ()
    channels, rays = [], 0
    for item in (one_a_trial(paths) or (paths,))[:trials]:
        channel = as_channel(item, numerology, reading)
        assert channel is not None
        limits.check_elements(paths=(rays := rays + np.size(channel.delay)))
        channels.append(channel)
    return tuple(channels)


FORMAT_VERSION = 1
BUILT_IN = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
LABELLED = ("schemes", "metrics", "curves", "figure")
FIELDS = tuple(attrs.fields_dict(Study))


def load_study(name_or_file: PathLike, *, allow_code: bool = False) -> Study:
    """Load a built-in study, or one from a TOML file.

    Args:
        name_or_file: A name such as "paper-snr", or a path.
        allow_code: Whether the file may name a ``module:function``, which is then imported.

    Returns:
        The study.

    Example:
        >>> from ofdmfas import flows
        >>> list(flows.load_study("paper-snr").grid)
        ['snr_db']
    """
    file = BUILT_IN.get(name_or_file) if isinstance(name_or_file, str) else None
    allow_code, file = allow_code or bool(file), file or Path(name_or_file)
    if not file.suffix and not file.exists():
        raise InputError(f"{file} is no file and no built-in study; {suggest(str(file), BUILT_IN)}")
    fields = read_toml(file, labelled=LABELLED)
    with blaming(f"{file}: "):
        study = _study(fields, Importer(file.parent, allow_code))
        points_of(study)  # a wrong swept key or value is blamed on the file
    return study


def _study(fields: dict[str, Any], importer: Importer) -> Study:
    version = fields.pop("version", FORMAT_VERSION)
    check_whole("version", version, 1)
    if version > FORMAT_VERSION:
        raise InputError(f"its format version is {version}, over {FORMAT_VERSION}; upgrade ofdmfas")
    if not fields:
        raise InputError("it holds no study; write at least a [grid] with a key to sweep")
    for name, value in fields.items():
        _check_place(name, value)
    for name in fields.keys() & {"schemes", "metrics", "hook", "curves"}:
        fields[name] = importer(fields[name])
    for name in ("scenario", "grid", "each"):
        if isinstance(fields.get(name), dict):
            fields[name] = importer.in_keys(flatten(fields[name]))
    if "paths" in fields:
        fields["paths"] = _paths(fields["paths"], importer)
    return Study(**fields)


def _paths(given: Any, importer: Importer) -> Any:
    if isinstance(given, list):
        return [_paths(item, importer) for item in given]
    if not isinstance(given, str):
        raise InputError("paths must name a file or a folder; the number of paths is channel.paths")
    return importer(given) if is_reference(given) else importer.folder / given


def _check_place(name: str, value: Any) -> None:
    keys = flatten({name: value})
    if name not in FIELDS:
        if known := [key for key in keys if key in DEFAULTS and key != "trial"]:
            raise InputError(f"{known[0]} belongs under [scenario], [grid] or [each]")
        raise InputError(f"unknown key {name!r}; {suggest(name, FIELDS)}")
    for key in keys if name not in LABELLED else ():
        section, _, inner = key.partition(".")
        if inner in FIELDS and inner != "paths":
            raise InputError(f"{inner} stands under [{section}]; move it above the first section")

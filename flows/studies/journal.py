"""The file that keeps finished trials, of every form that a study has had. Each line is JSON.

{"ofdmfas_journal": 2, "version": ...}     first
{"point": {...}}                           the keys of a point that has been run
{"case": ..., "trial": ..., ...}           a trial, under the digests of all that decides it, and
                                           of the "files" that users' code has newly read
{"pins": {...}} and [case, trial, ...]     only in one begun in format 1

Releases before 0.3.0 had the linear formula, designs that ignore the hardware, and a fixed window.
Their trials of a case that is impaired, or whose prefix is short, are never mixed with ours.
"""

import functools
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, BinaryIO, NamedTuple

import attrs
import numpy as np

from ofdmfas.errors import MALFORMED, InputError
from ofdmfas.flows.studies.identity import digest_of_file, settings_of
from ofdmfas.flows.studies.plan import Plan, Point, points_of
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.trial import Case, Findings, Measures
from ofdmfas.model.paths import is_plane
from ofdmfas.model.problem import WithoutDefaults
from ofdmfas.output.files import lock, writing
from ofdmfas.scenario.draws import realize
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation.checks import check_kind, check_number, check_whole
from ofdmfas.version import __version__

FORMAT_VERSION = 2
NAME = "journal.jsonl"
OPENING = b'{"ofdmfas_journal": '
LONGEST_LINE = 2**26

EARLY_RELEASES = ("0.1.", "0.2.")
HARDWARE = ("pa_backoff_db", "pa_smoothness", "adc_bits", "adc_headroom_db", "dc_offset_db")
DRAWS = 32  # of a case's channel, that are looked at for a short prefix


class Entry(NamedTuple):
    """A trial's measures and then its metrics, who computed them, and where its line begins."""

    values: tuple[float | None, ...]
    release: str = __version__
    offset: int = 0


class Journal:
    """An open journal that no other sweep can hold. Read it to the end before adding to it."""

    def __init__(self, path: Path, stream: BinaryIO, plan: Plan) -> None:
        self._path, self._stream, self._plan = path, stream, plan
        self._places = {key: [place] for place, key in enumerate(plan.keys)}
        self._metrics = [plan.fingerprints.of(metric) for metric in plan.study.metrics.values()]
        self._new_points = _points(plan.points, bool(plan.cases[0].channels))
        self._format, self._end = FORMAT_VERSION, 0  # of the last whole line
        self.changed = functools.cache(self._changed)
        self._early_points: set[str] = set()
        self._files: dict[str, str | None] = {}  # as the lines so far have them
        self._edited: set[str] = set()  # those of them that are otherwise now
        self._own_code = [case.has_own_code for case in plan.cases]

    def read(self) -> Iterator[tuple[int, int, Entry]]:
        """The plan's saved (case, trial, entry). A last line that was cut short is dropped."""
        first, wanted = self._begin(), dict(self._new_points)
        points = first.points if first else {}
        any_trial, any_use, early = False, False, 0
        self._files, self._edited = {}, set()
        for number, offset, line in self._lines():
            with self._blaming(number):
                record = json.loads(line)
                if isinstance(record, dict) and record.keys() & {"point", "pins"}:
                    if "point" in record:
                        points[_text(record["point"])] = dict(record["point"])
                    continue
                if isinstance(record, list) and first:
                    record = self._migrated(record, first)
                self._note_files(record.get("files", {}))
                found, any_trial = self._entries(record, offset), True
            any_use |= bool(found)
            found = [one for one in found if not (self._edited and self._own_code[one[0]])]
            if is_early(record["release"]):
                early = len(points)
            yield from found
        self._early_points = set(list(points)[:early])
        if any_trial and not (any_use or points.keys() & wanted.keys()) and points:
            raise InputError(
                f"{self._path.parent} holds a different study: "
                f"{_difference(*(next(iter(p.values())) for p in (points, wanted)))}; choose "
                "another folder"
            )
        self._new_points = {text: keys for text, keys in wanted.items() if text not in points}
        if first and first.new_pins:
            self._write([{"pins": first.new_pins}])

    def had_early(self, points: Iterable[Point]) -> bool:
        """Whether a release before 0.3.0 ran all of these."""
        return _points(points, bool(self._plan.cases[0].channels)).keys() <= self._early_points

    def add(self, trials: list[tuple[int, int, Findings]]) -> list[int]:
        """Save trials, and return where their lines begin."""
        if not trials:
            return []
        points, self._new_points = self._new_points.values(), {}
        records = [
            {
                "case": self._plan.keys[case],
                "trial": trial,
                "channel": self._channel(case, trial),
                "release": __version__,
                "measures": found.measures,
                "metrics": dict(zip(self._metrics, found.metrics, strict=True)),
                "details": found.details,
            }
            for case, trial, found in trials
        ]
        files = {name: digest_of_file(name) for name in self._edited} | dict(self._plan.files)
        files |= {name: digest for *_, found in trials for name, digest in found.files.items()}
        if files := dict(files.items() - self._files.items()):
            records[0]["files"] = files
            self._note_files(files)
        return self._write([*({"point": keys} for keys in points), *records])[len(points) :]

    def details(self, offset: int) -> str:
        """What the trial on that line kept beside its numbers, as the inside of a JSON object.

        It is cut out as text, since parsing and printing it would take as long as a flat trial.
        """
        self._stream.seek(offset)
        rest = self._stream.readline().decode().rstrip()[:-1].partition('"details": {')[2]
        return rest.partition(', "files": {')[0][:-1]

    @functools.cached_property
    def _early_places(self) -> dict[str, list[int]]:
        """The cases that each digest of an early release stands for."""
        places: dict[str, list[int]] = {}
        for place, case in enumerate(self._plan.cases):
            former = attrs.evolve(case, scenario=_as_formerly(case.scenario, case.method))
            places.setdefault(former.key(self._plan.fingerprints), []).append(place)
        return places

    def _changed(self, place: int) -> bool:
        """Whether that case's design or formula is another now than in the early releases."""
        case = self._plan.cases[place]
        scenario, waveform = case.scenario, case.method == "waveform"
        impaired = [key for key in scenario.changes() if key.startswith("impairments.")]
        if any(waveform or key.partition(".")[2] in HARDWARE for key in impaired):
            return True
        if waveform and scenario.ofdm.oversampling == 1:
            return True
        trials = range(min(self._plan.study.trials, DRAWS))
        draws = (realize(scenario.replace(trial=t), case.channel(t)) for t in trials)
        return not case.radio and any(truth.outruns_prefix for truth in draws)

    def _note_files(self, files: dict[str, str | None]) -> None:
        """One that is not there, as when only workers have it, tells nothing."""
        self._files |= files
        self._edited -= files.keys()
        self._edited |= {
            name for name, was in files.items() if digest_of_file(name) not in (None, was)
        }

    def _begin(self) -> "FirstJournal | None":
        self._stream.seek(0)
        line = self._stream.readline(LONGEST_LINE)
        if not OPENING.startswith(line[: len(OPENING)]):
            raise InputError(f"{self._path} is not a study's journal; choose another folder")
        if not line.endswith(b"\n"):
            self._write([])
            return None
        self._end = len(line)
        with self._blaming(1):
            header = json.loads(line)
            self._format = header["ofdmfas_journal"]
            check_whole("the format", self._format, 1)
            if self._format == 1 or (self._format == FORMAT_VERSION and "study" in header):
                return FirstJournal(header, self._plan, self._pins())
        if self._format > FORMAT_VERSION:
            raise InputError(
                f"{self._path} has format version {self._format}, over {FORMAT_VERSION}; upgrade "
                "ofdmfas"
            )
        return None

    def _pins(self) -> dict[str, str]:
        whole = (line for line in self._stream if line.endswith(b"\n"))
        pins = [json.loads(line)["pins"] for line in whole if line.startswith(b'{"pins"')]
        return {old: new for some in pins for old, new in some.items()}

    def _lines(self) -> Iterator[tuple[int, int, bytes]]:
        self._stream.seek(self._end)
        for number, line in enumerate(self._stream, start=2):
            if line.endswith(b"\n"):
                self._end += len(line)
                yield number, self._end - len(line), line

    def _migrated(self, record: list[Any], first: "FirstJournal") -> dict[str, Any]:
        number, trial, *measures = record
        check_whole("case", number, 0, len(first.keys) - 1)
        key = first.keys[number] if first.same_paths else None
        cases = self._early_places.get(key or "")
        channel = self._channel(cases[0], 0) if cases else None
        shared = {"release": first.release, "metrics": {}, "details": {}}
        return {"case": key, "trial": trial, "channel": channel, "measures": measures, **shared}

    def _entries(self, record: Any, offset: int) -> list[tuple[int, int, Entry]]:
        """One for each of the plan's cases that it serves."""
        trial = record["trial"]
        measures, metrics = Measures(*record["measures"]), dict(record["metrics"])
        check_whole("trial", trial, 0)
        check_kind("release", record["release"], str, "text")
        check_kind("details", record["details"], dict, "a table")
        for value in [measures.mse, *(v for v in (*measures, *metrics.values()) if v is not None)]:
            check_number("value", value)
        if trial >= self._plan.study.trials or not metrics.keys() >= {*self._metrics}:
            return []
        places = self._early_places if is_early(record["release"]) else self._places
        values = (*measures, *(metrics[digest] for digest in self._metrics))
        return [
            (case, trial, Entry(values, record["release"], offset))
            for case in places.get(record["case"], ())
            if record["channel"] == self._channel(case, trial)
        ]

    def _channel(self, case: int, trial: int) -> Any:
        return self._plan.fingerprints.of(self._plan.cases[case].channel(trial))

    def _write(self, records: Iterable[Any]) -> list[int]:
        """Returns where each line begins."""
        header = [] if self._end else [{"ofdmfas_journal": FORMAT_VERSION, "version": __version__}]
        lines = [f"{json.dumps(record)}\n".encode() for record in (*header, *records)]
        with writing(self._path):
            if self._format < FORMAT_VERSION:  # so that an older release refuses it
                with self._path.open("r+b") as in_place:
                    in_place.write(OPENING + b"%d" % FORMAT_VERSION)
                self._format = FORMAT_VERSION
            self._stream.truncate(self._end)
            self._stream.write(b"".join(lines))
            self._stream.flush()
        *offsets, self._end = itertools.accumulate(map(len, lines), initial=self._end)
        return offsets[len(header) :]

    @contextmanager
    def _blaming(self, number: int) -> Iterator[None]:
        try:
            yield
        except MALFORMED:
            mend = "delete that line, and its trial will run again"
            raise InputError(
                f"{self._path}, line {number} is damaged; "
                f"{mend if number > 1 else 'choose another folder'}"
            ) from None


@contextmanager
def open_journal(folder: Path, plan: Plan, outputs: Iterable[str]) -> Iterator[Journal]:
    """Claim a folder for a study, unless it holds ``outputs`` that no journal accounts for."""
    path = folder / NAME
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    taken = [folder / name for name in outputs if _has_content(folder / name)]
    if taken and not _has_content(path):
        raise InputError(
            f"{taken[0]} already exists, with no journal beside it; move it, or choose another "
            "folder"
        )
    folder.mkdir(parents=True, exist_ok=True)
    stream = path.open("a+b")
    try:
        lock(stream, f"another sweep is running in {folder}; wait for it, or choose another folder")
        yield Journal(path, stream, plan)
        with writing(path):
            os.fsync(stream.fileno())
    finally:
        with writing(path):  # closing tries once more to write what did not fit
            stream.close()


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _points(points: Iterable[Point], given_paths: bool) -> dict[str, dict[str, Any]]:
    """A folder takes any study that shares one of these with those before it."""
    found = {}
    for point in points:
        keys = settings_of(point.scenario) | ({"paths": "given"} if given_paths else {})
        keys.pop("control.scheme", None)
        found[_text(keys)] = keys
    return found


def _text(keys: Any) -> str:
    return json.dumps(keys, sort_keys=True)


def _difference(there: dict[str, Any], here: dict[str, Any]) -> str:
    key = next(key for key in here | there if here.get(key, ...) != there.get(key, ...))
    old, new = (json.dumps(keys.get(key, DEFAULTS.get(key))) for keys in (there, here))
    return f"{key} is {old} there and {new} here"


def is_early(release: str) -> bool:
    return release.startswith(EARLY_RELEASES)


def _as_formerly(scenario: Scenario, method: str) -> Scenario:
    """Without the keys that their formula took no notice of."""
    usual = {name: DEFAULTS[f"impairments.{name}"] for name in HARDWARE}
    return scenario.replace(impairments=usual) if method == "formula" else scenario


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
        self.release, points = str(header["version"]), points_of(study)
        self.points = _points(points, self._paths is not None)
        self.new_pins: dict[str, str] = {}
        self._plan, self._pins = plan, pins
        functions = {old_digest(s): s for s in plan.study.schemes.values() if callable(s)}
        cases = dict.fromkeys((_as_formerly(p.effective, p.method), p.method) for p in points)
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
        fingerprints = self._plan.fingerprints
        if callable(scheme):
            if old not in self._pins and old not in self.new_pins:
                self.new_pins[old] = fingerprints.of(scheme)
                warnings.warn(
                    f"ofdmfas {self.release} kept no record of the helpers of your schemes; if one "
                    "was edited since, use a new folder. From now on an edit is noticed",
                    stacklevel=2,
                )
            if self._pins.get(old, fingerprints.of(scheme)) != fingerprints.of(scheme):
                return None
        elif scheme not in ("fpa", "eas", "sca", "mm", "pso", "joint"):
            return None
        return Case(scenario.replace(control={"scheme": scheme}), method).key(fingerprints)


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

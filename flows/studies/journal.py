"""The file that keeps finished trials, of every form that a study has had. Each line is JSON.

{"ofdmfas_journal": 2, "version": ...}     first
{"point": {...}}                           the keys of a point that has been run
{"case": ..., "trial": ..., ...}           a trial, under the digests of all that decides it, and
                                           of the "files" that users' code has newly read
{"pins": {...}} and [case, trial, ...]     only in one begun in format 1
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ofdmfas.errors import InputError
from ofdmfas.flows.studies.identity import settings_of
from ofdmfas.flows.studies.older_journals import Corrections, FirstJournal, is_early
from ofdmfas.flows.studies.opened_files import digest_of_file
from ofdmfas.flows.studies.plan import Plan, Point
from ofdmfas.flows.studies.trial import Findings, Measures
from ofdmfas.output.files import writing
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.validation.checks import check_kind, check_number, check_whole
from ofdmfas.version import __version__

FORMAT_VERSION = 2
NAME = "journal.jsonl"
OPENING = b'{"ofdmfas_journal": '
LONGEST_LINE = 2**26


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
        self._metrics = [plan.identities.of(metric) for metric in plan.study.metrics.values()]
        self._new_points = _points(plan.points, bool(plan.cases[0].channels))
        self._format, self._end = FORMAT_VERSION, 0  # of the last whole line
        self.corrections = Corrections(plan)
        self._early_points: set[str] = set()
        self._files: dict[str, str | None] = {}  # as the lines so far have them
        self._edited: set[str] = set()  # those of them that are otherwise now
        self._own_code = [case.has_own_code for case in plan.cases]

    def read(self) -> Iterator[tuple[int, int, Entry]]:
        """The plan's saved (case, trial, entry). A last line that was cut short is dropped."""
        first, points, wanted = self._begin(), {}, dict(self._new_points)
        if first:
            points = _points(first.points, first.given_paths)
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
        """Whether a release before the ``corrections`` ran all of these."""
        return _points(points, bool(self._plan.cases[0].channels)).keys() <= self._early_points

    def add(self, trials: list[tuple[int, int, Findings]]) -> list[tuple[int, int, Entry]]:
        """Save trials, and return them as ``read`` would."""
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
        offsets = self._write([*({"point": keys} for keys in points), *records])[len(points) :]
        return [
            (case, trial, Entry((*found.measures, *found.metrics), __version__, offset))
            for (case, trial, found), offset in zip(trials, offsets, strict=True)
        ]

    def details(self, offset: int) -> dict[str, Any] | None:
        """What the trial on that line kept beside its numbers."""
        self._stream.seek(offset)
        record = json.loads(self._stream.readline())
        return record["details"] if isinstance(record, dict) else None

    def _note_files(self, files: dict[str, str | None]) -> None:
        """One that is not there, as when only workers have it, tells nothing."""
        self._files |= files
        self._edited -= files.keys()
        self._edited |= {
            name for name, was in files.items() if digest_of_file(name) not in (None, was)
        }

    def _begin(self) -> FirstJournal | None:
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

    def _migrated(self, record: list[Any], first: FirstJournal) -> dict[str, Any]:
        number, trial, *measures = record
        check_whole("case", number, 0, len(first.keys) - 1)
        key = first.keys[number] if first.same_paths else None
        cases = self.corrections.places.get(key or "")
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
        places = self.corrections.places if is_early(record["release"]) else self._places
        values = (*measures, *(metrics[digest] for digest in self._metrics))
        return [
            (case, trial, Entry(values, record["release"], offset))
            for case in places.get(record["case"], ())
            if record["channel"] == self._channel(case, trial)
        ]

    def _channel(self, case: int, trial: int) -> Any:
        return self._plan.identities.of(self._plan.cases[case].channel(trial))

    def _write(self, records: Iterable[Any]) -> list[int]:
        """Returns where each line begins."""
        header = [] if self._end else [{"ofdmfas_journal": FORMAT_VERSION, "version": __version__}]
        lines, offsets = [f"{json.dumps(record)}\n".encode() for record in (*header, *records)], []
        with writing(self._path):
            if self._format < FORMAT_VERSION:  # so that an older release refuses it
                with self._path.open("r+b") as in_place:
                    in_place.write(OPENING + b"%d" % FORMAT_VERSION)
                self._format = FORMAT_VERSION
            self._stream.truncate(self._end)
            self._stream.write(b"".join(lines))
            self._stream.flush()
        for line in lines:
            offsets.append(self._end)
            self._end += len(line)
        return offsets[len(header) :]

    @contextmanager
    def _blaming(self, number: int) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            mend = "delete that line, and its trial will run again"
            raise InputError(
                f"{self._path}, line {number} is damaged; "
                f"{mend if number > 1 else 'choose another folder'}"
            ) from None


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

"""What a study varies, and what it holds fixed."""

import functools
import inspect
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
from typing_extensions import TypeAliasType

from ofdmfas.errors import InputError, suggest
from ofdmfas.flows.studies.trial import BOUNDS, Curve, Measures
from ofdmfas.io.paths.reader import SUFFIXES, is_whole
from ofdmfas.model.channel import Channel
from ofdmfas.optimize.registry import check_scheme
from ofdmfas.output.display import Brief
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.draws import PathsLike
from ofdmfas.scenario.keys import STAGE
from ofdmfas.scenario.parts import is_part, part_name
from ofdmfas.scenario.scenario import Scenario, flatten
from ofdmfas.validation.checks import check_choice, check_number, check_whole

PARTS = ("scheme", "hook")
GIVEN_BY_THE_RUN = ("problem", "start", "effort", "rng", "loop")


SchemeLike = TypeAliasType("SchemeLike", str | Callable[..., Any])
Metric = TypeAliasType("Metric", Callable[[Any], float | None])
Axes: TypeAlias = Mapping[str, tuple[Any, ...]]

METHODS = ("formula", "waveform")
FIGURE = ("kind", "metric", "threshold", "against", "beside", "where", "labels")
MOST_CELLS = 10_000  # points times schemes
MOST_ROWS = 10_000_000  # of results.csv
MOST_METRICS = 64
# Those of the tables, and what ``details.jsonl`` keeps.
COLUMNS = ["varied", "value", "method", "scheme", "trial", "trials", "failed", "failed_checks"]
COLUMNS += [*Measures._fields, "error", "release", "seconds", "travel"]

StudyPaths = TypeAliasType("StudyPaths", PathsLike | Sequence[Channel | PathLike])


class _Usual(int):
    """A number of trials that nobody chose, so a list of channels may set it."""


USUAL_TRIALS = _Usual(100)


@attrs.frozen(init=False, eq=False)
class Study(Brief):
    """A base scenario, the keys to sweep, and the schemes to compare.

    Args:
        scenario: The keys that all points share: a ``Scenario``, or a dict.
        grid: Dotted keys and their values; every combination is a point. "scheme.NAME" and
            "hook.NAME" are keyword arguments of the schemes or the hook that take them, and
            "stage.NAME" is a field of your stages.
        each: The same, but swept one at a time, each over the whole grid.
        schemes: Names or functions, or a dict of them by label; by default the scenario's.
        methods: "formula" (on the true paths), "waveform" (the closed loop), or both.
        trials: The channel draws at each point; for a list or a folder of channels, by default all
            of them.
        precision: If given, a point stops once every 95% interval is within this share of its mean.
        paths: A channel model; a list of channels or a folder of path files, one a trial; or one
            channel or file for every trial.
        metrics: Functions of a ``Trial`` that give a number, or a dict of them by column name.
        hook: A function that is given each waveform trial's ``Loop``, to change before it runs.
        curves: Beside the schemes, a number for each channel: "lower_bound" at the positions of the
            scenario's scheme, "global_bound", or functions of the ``Problem``; or a dict.
        figure: Options of ``plots.study``, for the figure that a sweep draws.

    Example:
        >>> from ofdmfas.flows import Study
        >>> Study(grid={"snr_db": range(0, 30, 10)}, schemes=["fpa", "mm"]).grid
        {'snr_db': (0, 10, 20)}
    """

    scenario: Scenario
    grid: Axes
    each: Axes
    schemes: Mapping[str, SchemeLike]
    methods: tuple[str, ...]
    trials: int
    precision: float | None
    paths: StudyPaths
    metrics: Mapping[str, Metric]
    hook: Callable[..., Any] | None
    curves: Mapping[str, Curve]
    figure: Mapping[str, Any]

    def __init__(
        self,
        scenario: Scenario | Mapping[str, Any] | None = None,
        *,
        grid: Mapping[str, Any] | None = None,
        each: Mapping[str, Any] | None = None,
        schemes: SchemeLike | Sequence[SchemeLike] | Mapping[str, SchemeLike] | None = None,
        methods: str | Sequence[str] = "formula",
        trials: int = USUAL_TRIALS,
        precision: float | None = None,
        paths: StudyPaths = None,
        metrics: Metric | Sequence[Metric] | Mapping[str, Metric] = (),
        hook: Callable[..., Any] | None = None,
        curves: Curve | Sequence[Curve] | Mapping[str, Curve] = (),
        figure: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = Scenario(_section("scenario", scenario))
        if scenario.trial:
            raise InputError("a study numbers its own trials; set trials, or seed for other draws")
        if not (hook is None or callable(hook)):
            raise InputError(
                f"hook must be a function of the Loop, or module:function; got {hook!r}"
            )
        if not isinstance(figure, Mapping | None) or {*(figure or ())} - {*FIGURE}:
            raise InputError(f"figure must be a table of {', '.join(FIGURE)}; got {figure!r:.80}")
        if precision is not None:
            check_number("precision", precision, 1e-9, 0.99)
        self.__attrs_init__(
            scenario,
            _axes("grid", grid),
            _axes("each", each),
            _schemes(scenario.control.scheme if schemes is None else schemes),
            _methods(methods),
            _trials(trials, paths),
            precision,
            paths,
            _metrics(metrics),
            hook,
            _labelled("curves", curves),
            dict(figure or {}),
        )
        if not (self.schemes or self.curves):
            raise InputError("schemes is empty; list at least one")
        for label, curve in self.curves.items():
            _check_curve(curve)
            if label in self.schemes:
                raise InputError(f"curves: {label} is a scheme's label too; give it another")
        if clash := sorted(self.metrics.keys() & self.grid.keys()):
            raise InputError(f"metrics: {clash[0]} is a swept key too; give it another name")
        if both := sorted(self.grid.keys() & self.each.keys()):
            raise InputError(f"{both[0]} is in both grid and each; keep it in one")
        self._check_size()

    def replace(self, settings: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A copy with scenario keys changed by ``settings``, and its own fields by keyword.

        A swept key given a list takes those values. Given one value, it is held there throughout.
        ``control.scheme`` sets the schemes likewise, and a parameter of a scheme, hook or stage
        that is not swept joins the grid.
        """
        axes, fixed = {"grid": dict(self.grid), "each": dict(self.each)}, {}
        for key, value in flatten(settings or {}).items():
            swept = next((axis for axis in axes.values() if key in axis), None)
            if is_parameter(key) or key.startswith(STAGE):
                (swept or axes["grid"])[key] = value if _is_list(value) else (value,)
            elif key == "control.scheme":
                fields = {"schemes": value} | fields
            elif swept is not None and _is_list(value):
                swept[key] = value
            else:
                fixed[key] = value
                if swept is not None:
                    swept[key] = (value,)
        changed = {"scenario": self.scenario.replace(fixed), **axes, **fields}
        return type(self)(**(attrs.asdict(self, recurse=False) | changed))

    def _check_size(self) -> None:
        points = math.prod(map(len, self.grid.values())) * (sum(map(len, self.each.values())) or 1)
        cells = points * len(self.methods) * len(labels_of(self))
        if cells > MOST_CELLS:
            raise InputError(
                f"{cells:,} points times schemes is over the limit of {MOST_CELLS:,}; sweep fewer "
                "values"
            )
        if cells * self.trials > MOST_ROWS:
            raise InputError(
                f"{cells * self.trials:,} rows of results is over the limit of {MOST_ROWS:,}; "
                "lower trials"
            )


def labels_of(study: Study) -> list[str]:
    """What the tables' scheme column holds."""
    return [*study.schemes, *study.curves]


def text_of(value: Any) -> str:
    """A key's value as ``--set`` reads it."""
    if callable(value):
        return _label(value)
    if isinstance(value, tuple):
        return f"[{','.join(map(text_of, value))}]"
    if is_part(value):
        return part_name(value)
    return str(value).lower() if isinstance(value, bool | None) else str(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _section(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a table of scenario keys, got {given!r}")
    return flatten(given or {})


def _axes(name: str, given: Any) -> Axes:
    axes = {}
    for key, values in _section(name, given).items():
        if key in ("trial", "control.scheme", "version"):
            raise InputError(f"{name} cannot sweep {key}; use the study's trials and schemes")
        if not _is_list(values) or not 0 < len(values) <= MOST_CELLS:
            raise InputError(
                f"{name}: {key} must be a list of 1 to {MOST_CELLS:,} values, such as [1, 2]"
            )
        axes[key] = _distinct(key, [_plain(value) for value in values])
    return axes


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return None if isinstance(value, str) and value.lower() == "none" else value


def _distinct(name: str, values: Iterable[Any]) -> tuple[Any, ...]:
    seen: list[Any] = []
    for value in values:
        if is_part(value) and not _is_hashable(value):
            raise InputError(
                f"{name}: {text_of(value)} can change, so it cannot be swept; freeze its class"
            )
        if text_of(value) in map(text_of, filter(is_part, seen)) or (
            not is_part(value) and value in seen
        ):
            mend = "give each a name of its own" if is_part(value) else "keep one"
            raise InputError(f"{name} lists {text_of(value)} twice; {mend}")
        seen.append(value)
    if not seen:
        raise InputError(f"{name} is empty; list at least one")
    return tuple(seen)


def _is_hashable(value: Any) -> bool:
    return (
        all(map(_is_hashable, value)) if isinstance(value, tuple) else isinstance(value, Hashable)
    )


def _methods(given: Any) -> tuple[str, ...]:
    methods = _distinct("methods", given if _is_list(given) else [given])
    for method in methods:
        check_choice("methods", method, METHODS)
    return methods


def _trials(trials: Any, paths: StudyPaths) -> int:
    trials = int(trials) if isinstance(trials, float) and trials.is_integer() else trials
    check_whole("trials", trials, 1, MOST_ROWS)
    if (listed := one_a_trial(paths)) is None:
        return trials if isinstance(trials, _Usual) else int(trials)
    if isinstance(trials, _Usual):
        return _Usual(len(listed))
    if trials > len(listed):
        raise InputError(
            f"{trials:,} trials need as many channels, and paths has {len(listed):,}; lower trials"
        )
    return int(trials)


def _schemes(given: Any) -> dict[str, SchemeLike]:
    schemes = _labelled("schemes", given)
    for scheme in schemes.values():
        check_scheme("schemes", scheme)
    return schemes


def _metrics(given: Any) -> dict[str, Metric]:
    metrics = _labelled("metrics", given)
    check_whole("the number of metrics", len(metrics), 0, MOST_METRICS)
    for name, metric in metrics.items():
        if not callable(metric):
            raise InputError(f"metrics must be functions, or module:function; got {metric!r}")
        if name in COLUMNS or re.sub("_(low|high)$", "", name) in {"mse", *metrics} - {name}:
            raise InputError(f"metrics: the tables have a column {name}; give it another name")
    return metrics


def _labelled(name: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(_label(item), item) for item in (given if _is_list(given) else [given])]
    labelled = {}
    for label, item in pairs:
        # A spreadsheet would take a label that begins with = or the like for a formula.
        if not (isinstance(label, str) and re.fullmatch(r"([^\W_]|[$(\[])[^\0-\x1f]{0,79}", label)):
            raise InputError(
                f"{name}: the label {label!r} must start with a letter, a digit or $, and be one "
                "line of at most 80 characters"
            )
        if label in labelled:
            mend = "keep one" + ", or label them in a dict" * callable(item)
            raise InputError(f"{name} lists {label} twice; {mend}")
        labelled[label] = item
    return labelled


def _label(scheme: Any) -> str:
    name = getattr(scheme, "__name__", type(scheme).__name__) if callable(scheme) else scheme
    return str(name).strip("<_>")


def one_a_trial(paths: StudyPaths) -> tuple[Channel | PathLike, ...] | None:
    """A list's items or a folder's path files, in order; None for anything else."""
    if isinstance(paths, str | os.PathLike):
        folder = Path(paths)
        return _files_in(folder) if folder.is_dir() and not is_whole(folder) else None
    if not isinstance(paths, Sequence):
        return None
    if not paths or not all(isinstance(item, Channel | str | os.PathLike) for item in paths):
        raise InputError("a list of paths must hold channels or their files, one a trial")
    return tuple(paths)


def _files_in(folder: Path) -> tuple[Path, ...]:
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and not file.name.lower().startswith((".", "readme"))
    ]
    if not files:
        raise InputError(f"{folder} holds no path file; those end in {', '.join(SUFFIXES)}")
    return tuple(sorted(files, key=_counting_order))


def _counting_order(file: Path) -> tuple[str, str]:
    """So that 2.csv comes before 10.csv."""
    return re.sub(r"\d+", lambda number: number[0].zfill(30), file.name), file.name


def _check_curve(curve: object) -> None:
    if not callable(curve):
        check_choice("curves", curve, BOUNDS)
        return
    try:
        inspect.signature(curve).bind(None)
    except TypeError as error:
        raise InputError(f"a curve is called as curve(problem), which failed: {error}") from None


def is_parameter(key: str) -> bool:
    return key.startswith(tuple(f"{part}." for part in PARTS))


def takers(key: str, functions: Iterable[Callable[..., Any]]) -> dict[int, str]:
    """By ``id``, the functions that get a parameter, and how each spells it.

    They are those that name it, or if none does, those that take any keyword.
    """
    part, _, name = key.partition(".")
    if name in GIVEN_BY_THE_RUN:
        hint = "; sweep control.effort" * (name == "effort")
        raise InputError(f"{key} is given by the run, and cannot be swept{hint}")
    keywords = {id(function): _keywords(function) for function in functions}
    named = {
        which: word
        for which, words in keywords.items()
        for word in words
        if word == name or (name not in words and word.lower() == name)  # files ignore case
    }
    if found := named or {which: name for which, words in keywords.items() if "**" in words}:
        return found
    known = sorted({word for words in keywords.values() for word in words} - {*GIVEN_BY_THE_RUN})
    hint = suggest(name, known) if known else f"give a {part} of your own that does"
    raise InputError(f"no {part} of this study takes {name!r}; {hint}")


def bound(
    function: Any, settings: Mapping[str, Any], taken: Mapping[str, Mapping[int, str]]
) -> Any:
    """The function with those of a point's settings that it takes; itself if there are none."""
    given = {
        words[id(function)]: settings[key]
        for key, words in sorted(taken.items())
        if key in settings and id(function) in words
    }
    if not given:
        return function
    with_values: Any = functools.partial(function, **given)
    with_values.__name__ = getattr(function, "__name__", type(function).__name__)
    return with_values


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return [
        "**" if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        for parameter in parameters
        if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL)
    ]

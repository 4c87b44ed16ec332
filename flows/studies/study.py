"""What a study varies, and what it holds fixed."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from ofdmfas.checks import check_choice, check_number, check_whole
from ofdmfas.errors import InputError
from ofdmfas.flows.scenario import Scenario, flatten
from ofdmfas.flows.simulation.channels import PathsLike
from ofdmfas.optimize import SCHEMES

SchemeLike: TypeAlias = str | Callable[..., Any]
Axes: TypeAlias = Mapping[str, tuple[Any, ...]]

METHODS = ("formula", "waveform")
MOST_CELLS = 10_000  # points times schemes
MOST_ROWS = 10_000_000  # of results.csv


@attrs.frozen(init=False, eq=False)
class Study:
    """A base scenario, the keys to sweep, and the schemes to compare.

    grid       dotted keys and their values; every combination is a point
    each       the same, but swept one at a time, each over the whole grid
    schemes    names or functions, or a dict of them by label; by default the scenario's
    methods    "formula" (on the true paths), "waveform" (the closed loop), or both
    trials     channel draws a point
    precision  stop a point once every 95% interval is within this share of its mean
    paths      a channel, or its file, in place of the random draws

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
    paths: PathsLike

    def __init__(
        self,
        scenario: Scenario | Mapping[str, Any] | None = None,
        *,
        grid: Mapping[str, Any] | None = None,
        each: Mapping[str, Any] | None = None,
        schemes: SchemeLike | Sequence[SchemeLike] | Mapping[str, SchemeLike] | None = None,
        methods: str | Sequence[str] = "formula",
        trials: int = 100,
        precision: float | None = None,
        paths: PathsLike = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = Scenario(_section("scenario", scenario))
        if scenario.trial:
            raise InputError("a study numbers its own trials; set trials, or seed for other draws")
        check_whole("trials", trials, 1, MOST_ROWS)
        if precision is not None:
            check_number("precision", precision, 1e-9, 0.99)
        self.__attrs_init__(
            scenario,
            _axes("grid", grid),
            _axes("each", each),
            _schemes(scenario.control.scheme if schemes is None else schemes),
            _methods(methods),
            int(trials),
            precision,
            paths,
        )
        if both := sorted(self.grid.keys() & self.each.keys()):
            raise InputError(f"{both[0]} is in both grid and each; keep it in one")
        self._check_size()

    def replace(self, settings: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A copy with scenario keys changed by ``settings``, and its own fields by keyword.

        A swept key given a list takes those values. Given one value, it is held there throughout.
        ``control.scheme`` sets the schemes likewise.
        """
        axes, fixed = {"grid": dict(self.grid), "each": dict(self.each)}, {}
        for key, value in flatten(settings or {}).items():
            swept = next((axis for axis in axes.values() if key in axis), None)
            if key == "control.scheme":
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
        cells = points * len(self.methods) * len(self.schemes)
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


def text_of(value: Any) -> str:
    """A key's value as ``--set`` reads it."""
    if callable(value):
        return _label(value)
    if isinstance(value, tuple):
        return f"[{','.join(map(text_of, value))}]"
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
    return None if isinstance(value, str) and value.lower() == "none" else value


def _distinct(name: str, values: Iterable[Any]) -> tuple[Any, ...]:
    seen: list[Any] = []
    for value in values:
        if value in seen:
            raise InputError(f"{name} lists {text_of(value)} twice; keep one")
        seen.append(value)
    if not seen:
        raise InputError(f"{name} is empty; list at least one")
    return tuple(seen)


def _methods(given: Any) -> tuple[str, ...]:
    methods = _distinct("methods", given if _is_list(given) else [given])
    for method in methods:
        check_choice("methods", method, METHODS)
    return methods


def _schemes(given: Any) -> dict[str, SchemeLike]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(_label(scheme), scheme) for scheme in (given if _is_list(given) else [given])]
    for label, scheme in pairs:
        if not callable(scheme):
            check_choice("schemes", scheme, tuple(SCHEMES))
        # A spreadsheet would take a label that begins with = or the like for a formula.
        if not isinstance(label, str) or not re.fullmatch(r"[^\W_].{0,79}", label):
            raise InputError(
                f"schemes: the label {label!r} must start with a letter or digit, and be one "
                "line of at most 80 characters"
            )
    try:
        _distinct("schemes", (label for label, _ in pairs))
    except InputError as error:
        functions = any(callable(scheme) for _, scheme in pairs)
        raise InputError(f"{error}{', or label them in a dict' * functions}") from None
    return dict(pairs)


def _label(scheme: Any) -> str:
    name = getattr(scheme, "__name__", type(scheme).__name__) if callable(scheme) else scheme
    return str(name).strip("<_>")

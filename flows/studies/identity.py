"""What makes two studies the same: all that decides a trial's numbers, but not their count."""

import functools
import hashlib
import json
from types import CodeType, FunctionType, MethodType
from typing import Any

import attrs
import numpy as np

from ofdmfas.flows.scenario import DEFAULTS, flatten
from ofdmfas.flows.studies.plan import Plan
from ofdmfas.model.channel import PROBE, Channel
from ofdmfas.model.paths import is_plane


def identity_of(plan: Plan) -> dict[str, Any]:
    """The study as JSON holds it."""
    study, paths = plan.study, plan.cases[0].paths
    keys = flatten(study.scenario.as_dict()) | study.scenario.code()
    unused = {"control.scheme", *study.grid}
    identity = {
        "grid": list(study.grid.items()),
        "each": list(study.each.items()),
        "schemes": [[k, _digest(s) if callable(s) else s] for k, s in study.schemes.items()],
        "methods": study.methods,
        "paths": paths
        and _digest(
            (paths.gain, paths.delay, paths.direction, paths.doppler) if is_plane(paths) else paths
        ),
        **{key: keys[key] for key in DEFAULTS if key not in unused},
    }
    return dict(json.loads(json.dumps(identity, default=_digest)))


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first thing that differs, in words. A key newer than the journal had its default."""
    for key, value in wanted.items():
        if (old := stored.get(key, json.loads(json.dumps(DEFAULTS.get(key))))) != value:
            return f"{key} is {json.dumps(old)} there and {json.dumps(value)} here"
    return None


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_essence(value, depth=8)).encode()).hexdigest()[:12]


def _essence(value: Any, depth: int) -> Any:
    """A function's code and bound values, free of addresses, so that an edit is noticed."""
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
        case Channel():
            parts = type(value), value.delay, value.gains(PROBE, 0.0), value.gains(PROBE, 1000.0)
        case type():
            parts = [member for member in vars(value).values() if isinstance(member, FunctionType)]
        case _ if attrs.has(type(value)):
            parts = attrs.astuple(value, recurse=False)
        case _ if callable(value) and not isinstance(value, type):
            parts = type(value).__call__, getattr(value, "__dict__", None)
    return type(value).__name__, [_essence(part, depth - 1) for part in parts if depth]

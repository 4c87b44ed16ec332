"""A study's curves that are only a number for each channel: bounds, and users' formulas."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

from ofdmfas.errors import InputError
from ofdmfas.flows.simulation.optimizing import (
    certified,
    check_certifiable,
    solution_of,
    why_no_bound,
)
from ofdmfas.link.realization import Realization
from ofdmfas.model import Problem
from ofdmfas.validation.checks import check_choice

Curve: TypeAlias = str | Callable[[Problem], float]
BOUNDS = ("lower_bound", "global_bound")


def check_curve(curve: object) -> None:
    if not callable(curve):
        check_choice("curves", curve, BOUNDS)
        return
    try:
        inspect.signature(curve).bind(None)
    except TypeError as error:
        raise InputError(f"a curve is called as curve(problem), which failed: {error}") from None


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

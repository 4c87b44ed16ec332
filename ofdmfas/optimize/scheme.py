"""The signature that every scheme has, and what it returns."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.checks import check_kind
from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.aperture import Aperture

F = TypeVar("F", bound=Callable[..., Any])
STATED = "_ofdmfas_aperture"


@attrs.frozen(kw_only=True, eq=False)
class Solution:
    """A scheme's design, and how it got there.

    trace    (T, 2): the seconds spent, and the best MSE by then
    seconds  in all, compilation excluded
    """

    design: Design
    mse: float
    trace: Real
    seconds: float


class Scheme(Protocol):
    """A function that solves a problem, and gives the same design for the same ``rng``.

    start   a design to go on from
    effort  scales the work, up or down
    rng     None stands for a fixed seed

    One that does not use the whole region says so with ``stands_on``.
    """

    def __call__(
        self,
        problem: Problem,
        *,
        start: Design | None = None,
        effort: float = 1.0,
        rng: np.random.Generator | None = None,
    ) -> Solution | Design: ...


def stands_on(aperture: Aperture | Callable[[Region, int], Aperture]) -> Callable[[F], F]:
    """A decorator that confines a scheme's antennas, while sounding too.

    Give an aperture such as ``Sites(points)``, or a function of the region and the number of
    antennas that returns one. ``functools.partial`` and ``functools.wraps`` pass it on.
    """
    if not (isinstance(aperture, Aperture) or callable(aperture)):
        raise InputError(
            f"give stands_on an aperture, such as Sites(points); got {type(aperture).__name__}"
        )

    def mark(scheme: F) -> F:
        scheme.__dict__[STATED] = aperture
        return scheme

    return mark


def aperture_of(scheme: Any, region: Region, antennas: int) -> Aperture:
    """Where a scheme's antennas may stand."""
    while isinstance(scheme, functools.partial) and not hasattr(scheme, STATED):
        scheme = scheme.func
    stated = getattr(scheme, STATED, region)
    aperture: Aperture = stated if isinstance(stated, Aperture) else stated(region, antennas)
    check_kind("a scheme's aperture", aperture, Aperture, "an Aperture, such as Sites(points)")
    return aperture

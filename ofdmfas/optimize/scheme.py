"""The signature that every scheme has, and what it returns."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.output.display import Rows, Summary, positions_text, terms_text
from ofdmfas.validation.checks import check_kind

F = TypeVar("F", bound=Callable[..., Any])
APERTURE, OWN_TRANSCEIVERS, OWN_MSE, PLANE_WAVES = (
    f"_ofdmfas_{trait}" for trait in ("aperture", "bw", "mse", "plane_waves")
)


@attrs.frozen(kw_only=True, eq=False)
class Solution(Summary):
    """A scheme's design, and how it got there.

    mse         without any penalty; ``problem.objective(design)`` has both
    trace       (T, 2): the seconds spent, and the best MSE by then, with any penalty
    seconds     in all, compilation excluded
    iterations  (T,): how many had been done at each row of the trace
    terms       ``mse`` by cause, where ``optimize`` has added the hardware or a short prefix to it

    ``optimize`` and ``certify`` also give

    lower_bound      on the MSE at these positions; if None, ``no_bound_reason`` says why
    global_bound     on that of all layouts of ports, once certified
    """

    _headline = ("mse", "lower_bound", "seconds")

    design: Design
    mse: float
    trace: Real
    seconds: float
    iterations: Integers = attrs.Factory(lambda self: np.arange(len(self.trace)), takes_self=True)
    terms: Mapping[str, float] = attrs.Factory(dict)
    lower_bound: float | None = None
    no_bound_reason: str | None = None
    global_bound: float | None = None
    _mse_linear: float | None = attrs.field(default=None, repr=False)

    @property
    def mse_linear(self) -> float:
        """By the paper's formula alone."""
        return self.mse if self._mse_linear is None else self._mse_linear

    def _tables(self) -> list[Rows]:
        rows = [("MSE", f"{self.mse:.6g}")]
        rows += [("split", terms_text(self.terms))] * bool(self.terms)
        rows += [("lower bound", f"none: {self.no_bound_reason}")] * bool(self.no_bound_reason)
        for name, bound, where in (
            ("lower bound", self.lower_bound, "at these positions"),
            ("global bound", self.global_bound, "on any ports"),
        ):
            if bound is not None:
                rows += [(name, f"{bound:.6g} {where}, {1 - bound / self.mse:.2%} under the MSE")]
        return [[*rows, ("positions", positions_text(self.design.positions))]]


class Scheme(Protocol):
    """A function that solves a problem, and gives the same design for the same ``rng``.

    start   a design to go on from
    effort  scales the work, up or down
    rng     None stands for a fixed seed

    It returns its design, or yields one an iteration; the best of those counts, and they make its
    trace. One that does not use the whole region says so with ``constrain_positions``.
    """

    def __call__(
        self,
        problem: Problem,
        *,
        start: Design | None = None,
        effort: float = 1.0,
        rng: np.random.Generator | None = None,
    ) -> Solution | Design | Iterator[Design]: ...


def constrain_positions(aperture: Aperture | Callable[[Any, int], Aperture]) -> Callable[[F], F]:
    """A decorator that confines a scheme's antennas, while sounding too.

    Give an aperture such as ``Sites(points)``, or a function of the region and the number of
    antennas that returns one. ``functools.partial`` and ``functools.wraps`` pass it on.
    """
    if not (isinstance(aperture, Aperture) or callable(aperture)):
        raise InputError(
            f"give constrain_positions an aperture, such as Sites(points); got "
            f"{type(aperture).__name__}"
        )

    return stating(APERTURE, aperture)


def stating(trait: str, value: object) -> Callable[[F], F]:
    """A decorator that gives a scheme a trait.

    OWN_TRANSCEIVERS  true if its b and w are its point, so that a closed loop must not refit them
    OWN_MSE           a function of the problem, for one that is not computation over the air
    PLANE_WAVES       true if it slides antennas through a rectangle, on plane waves alone
    """

    def mark(scheme: F) -> F:
        scheme.__dict__[trait] = value
        return scheme

    return mark


def stated(scheme: Any, trait: str) -> Any:
    """A scheme's trait, or None."""
    while isinstance(scheme, functools.partial) and not hasattr(scheme, trait):
        scheme = scheme.func
    return getattr(scheme, trait, None)


def aperture_of(scheme: Any, region: Aperture, antennas: int) -> Aperture:
    """Where a scheme's antennas may stand."""
    given = region if (own := stated(scheme, APERTURE)) is None else own
    aperture: Aperture = given if isinstance(given, Aperture) else given(region, antennas)
    check_kind("a scheme's aperture", aperture, Aperture, "an Aperture, such as Sites(points)")
    return aperture


def mse_of(scheme: Any, problem: Problem, design: Design) -> float:
    """What a scheme's design achieves on a problem."""
    own = stated(scheme, OWN_MSE)
    return float(own(problem)) if own else problem.mse(design)

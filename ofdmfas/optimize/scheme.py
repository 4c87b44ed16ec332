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

    ``print`` it for a summary. ``flows.optimize`` and ``certify`` fill in the bounds.

    Attributes:
        design: The positions, b and w.
        mse: The MSE without any penalty; ``problem.objective(design)`` has both.
        trace: (T, 2): the seconds spent, and the best MSE by then, with any penalty.
        seconds: The time taken, without compilation.
        iterations: (T,): how many iterations had been done at each row of the trace.
        terms: ``mse`` by cause, where ``flows.optimize`` has added the hardware or a short prefix
            to it.
        lower_bound: An MSE that no b and w can beat at these positions, or None.
        no_bound_reason: Why there is no ``lower_bound``.
        global_bound: An MSE that no layout of the ports can beat, once certified.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import solve
        >>> solution = solve(Problem(random_paths(0)), "fpa")
        >>> round(solution.mse, 1), solution.design.positions.shape
        (0.1, (4, 2))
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
        """The MSE by the paper's formula alone, without the hardware's terms."""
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
    """The protocol for a function that solves a ``Problem``.

    It must give the same design for the same ``rng``.

    It returns its design, or yields one an iteration; the best of those counts, and they make its
    trace. One that does not use the whole region says so with ``constrain_positions``.

    Besides the problem it takes three keywords: ``start``, a design to go on from; ``effort``, a
    factor on the amount of searching; and ``rng``, where None stands for a fixed seed.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import design_at, solve
        >>> def diagonal(problem, *, start=None, effort=1.0, rng=None):
        ...     along = np.linspace(-1.5, 1.5, problem.antennas)
        ...     return design_at(problem, np.c_[along, along], start=start, rng=rng)
        >>> solve(Problem(random_paths(0)), diagonal).design.positions[0].tolist()
        [-1.5, -1.5]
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
    """Make a decorator that confines a scheme's antennas, also while the loop sounds the channel.

    ``functools.partial`` and ``functools.wraps`` pass the constraint on.

    Args:
        aperture: One such as ``Sites(points)``, or a function of the region and the number of
            antennas that returns one.

    Returns:
        The decorator.

    Example:
        >>> from ofdmfas import Problem, Sites, random_paths
        >>> from ofdmfas.optimize import constrain_positions, design_at, solve
        >>> @constrain_positions(Sites([[0, 0], [1, 1]]))
        ... def pair(problem, *, start=None, effort=1.0, rng=None):
        ...     return design_at(problem, [[0, 0], [1, 1]])
        >>> solve(Problem(random_paths(0), antennas=2), pair).design.positions.tolist()
        [[0.0, 0.0], [1.0, 1.0]]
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

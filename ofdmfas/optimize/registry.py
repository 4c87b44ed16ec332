"""The schemes by name, and the one way to run any of them."""

import inspect
import time
from collections.abc import Iterator, Mapping
from types import MappingProxyType

import attrs
import numpy as np

from ofdmfas.errors import InputError, blaming
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import box_of
from ofdmfas.model.problem import penalty_of
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.scheme import Scheme, Solution, aperture_of, mse_of
from ofdmfas.optimize.schemes import baselines
from ofdmfas.optimize.schemes.heuristics import eas, pso
from ofdmfas.optimize.schemes.joint import joint, statistical
from ofdmfas.optimize.schemes.mm import mm, sca
from ofdmfas.optimize.search.attempt import check_arguments
from ofdmfas.optimize.search.warm_up import compile_kernels
from ofdmfas.validation.checks import check_choice, check_kind

SCHEMES: Mapping[str, Scheme] = MappingProxyType(
    {"fpa": baselines.fpa, "eas": eas, "sca": sca, "mm": mm, "pso": pso, "joint": joint}
)
# Apart, since they need not keep to the region, nor give the MSE of their design.
BASELINES: Mapping[str, Scheme] = MappingProxyType(
    {
        "ula": baselines.ula,
        "upa": baselines.upa,
        "random": baselines.random_positions,
        "tci": baselines.tci,
        "zf": baselines.zf,
        "orthogonal": baselines.orthogonal,
        "statistical": statistical,
        "corners": baselines.corners,
    }
)
BY_NAME = {**SCHEMES, **BASELINES}


def solve(
    problem: Problem,
    scheme: str | Scheme = "joint",
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Run a scheme, given by name or as a function, then check its design and recompute the MSE.

    Args:
        problem: The channel, the limits and the objective.
        scheme: A name in ``SCHEMES`` or ``BASELINES``, such as "fpa", "mm" or "joint", or a
            ``Scheme`` of your own.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import solve
        >>> problem = Problem(random_paths(0))
        >>> solve(problem, "joint", effort=0.1).mse < solve(problem, "fpa").mse
        True
    """
    function = find_scheme(scheme)
    check_kind("problem", problem, Problem, "a Problem")
    aperture = aperture_of(function, problem.region, problem.antennas)
    check_arguments(problem, start, effort, aperture)
    rng = np.random.default_rng(0 if rng is None else rng)
    compile_kernels()
    name = getattr(function, "__name__", "given")
    best, trace = None, list[tuple[float, float]]()
    with one_blas_thread():
        began = time.perf_counter()
        result = function(problem, start=start, effort=effort, rng=rng)
        for step in result if isinstance(result, Iterator) else [result]:
            seconds = time.perf_counter() - began
            design = step.design if isinstance(step, Solution) else step
            if not isinstance(design, Design):
                raise InputError(
                    f"a scheme must return a Design or a Solution, got {type(step).__name__}"
                )
            with blaming(f"the scheme {name} does not serve this problem: "):
                problem.check(design, aperture=None if aperture is problem.region else aperture)
            if problem.channel.variables:  # those left out stand in the middle
                values = box_of(problem.channel).filled(design.variables)
                design = attrs.evolve(design, variables=values)
            mse = mse_of(function, problem, design)
            value = mse + penalty_of(problem, design)
            if best is None or value < best[0]:
                best = value, design, mse
            trace.append((seconds, best[0]))
    if best is None:
        raise InputError("a scheme must yield at least one Design")
    if isinstance(result, Solution):
        return attrs.evolve(result, design=best[1], mse=best[2])
    return Solution(design=best[1], mse=best[2], trace=np.array(trace), seconds=seconds)


def check_scheme(name: str, scheme: object) -> None:
    """Refuse anything but a function or a scheme's name."""
    if not callable(scheme):
        check_choice(name, scheme, tuple(BY_NAME))


def is_own_scheme(scheme: object) -> bool:
    """Whether it is the user's, and not one of ours."""
    return callable(scheme) and not any(scheme is ours for ours in BY_NAME.values())


def find_scheme(scheme: str | Scheme) -> Scheme:
    """The function behind a name, or a function once its signature is checked."""
    check_scheme("scheme", scheme)
    if not callable(scheme):
        return BY_NAME[scheme]
    try:
        inspect.signature(scheme).bind(None, start=None, effort=1.0, rng=None)
    except TypeError as error:
        raise InputError(
            f"a scheme is called as scheme(problem, *, start, effort, rng), which failed: {error}"
        ) from None
    return scheme

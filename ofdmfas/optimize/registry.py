"""The schemes by name, and the one way to run any of them."""

import inspect
import time
from collections.abc import Mapping
from types import MappingProxyType

import attrs
import numpy as np

from ofdmfas.checks import check_choice
from ofdmfas.compiled import one_blas_thread
from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.optimize.scheme import Scheme, Solution, aperture_of
from ofdmfas.optimize.schemes.eas import eas
from ofdmfas.optimize.schemes.fpa import fpa
from ofdmfas.optimize.schemes.joint import joint
from ofdmfas.optimize.schemes.mm import mm
from ofdmfas.optimize.schemes.pso import pso
from ofdmfas.optimize.schemes.sca import sca
from ofdmfas.optimize.search.attempt import check_arguments, compile_kernels

SCHEMES: Mapping[str, Scheme] = MappingProxyType(
    {"fpa": fpa, "eas": eas, "sca": sca, "mm": mm, "pso": pso, "joint": joint}
)


def solve(
    problem: Problem,
    scheme: str | Scheme = "joint",
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Run a scheme, given by name or as a function, then check its design and recompute the MSE."""
    function = find_scheme(scheme)
    check_arguments(problem, start, effort)
    rng = np.random.default_rng(0 if rng is None else rng)
    compile_kernels()
    with one_blas_thread():
        began = time.perf_counter()
        result = function(problem, start=start, effort=effort, rng=rng)
        seconds = time.perf_counter() - began
        design = result.design if isinstance(result, Solution) else result
        if not isinstance(design, Design):
            raise InputError(
                f"a scheme must return a Design or a Solution, got {type(result).__name__}"
            )
        problem.check(design)
        if not aperture_of(function, problem.region, problem.antennas).allows(design.positions):
            raise InputError("the scheme's positions leave the aperture that it says it stands on")
        mse = problem.mse(design)
    if isinstance(result, Solution):
        return attrs.evolve(result, mse=mse)
    return Solution(design=design, mse=mse, trace=np.array([[seconds, mse]]), seconds=seconds)


def check_scheme(name: str, scheme: object) -> None:
    """Refuse anything but a function or a scheme's name."""
    if not callable(scheme):
        check_choice(name, scheme, tuple(SCHEMES))


def find_scheme(scheme: str | Scheme) -> Scheme:
    """The function behind a name, or a function once its signature is checked."""
    check_scheme("scheme", scheme)
    if not callable(scheme):
        return SCHEMES[scheme]
    try:
        inspect.signature(scheme).bind(None, start=None, effort=1.0, rng=None)
    except TypeError as error:
        raise InputError(
            f"a scheme is called as scheme(problem, *, start, effort, rng), which failed: {error}"
        ) from None
    return scheme

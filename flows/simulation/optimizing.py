"""A scenario's scheme on its true channel, by formula and with no waveform."""

import warnings

import attrs

from ofdmfas.compat import current_name
from ofdmfas.errors import ModelWarning
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.realization import Realization, generator_of, realize
from ofdmfas.model import Problem
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import Solution, solve
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import mse_of
from ofdmfas.scenario.keys import reaches
from ofdmfas.scenario.loading import ScenarioLike
from ofdmfas.validation.settings import Reach

UNREMARKED = ("run.", "control.csi")  # it is plain that there is no run, and that CSI is perfect


def problem(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Problem:
    """A scenario's design problem, on its own channel or on ``paths`` (or their file)."""
    return realize(scenario, paths).problem


def optimize(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Solution:
    """Run the scenario's scheme on the true channel, with no waveform.

    With ``control.angle_error`` or ``control.gain_error`` the scheme and its trace have that CSI
    error. The solution's ``mse`` is still that on the true channel.

    >>> fixed, moving = (optimize({"control.scheme": name}) for name in ("fpa", "mm"))
    >>> moving.mse < fixed.mse, moving.design.positions.shape
    (True, (4, 2))
    """
    return solution_of(realize(scenario, paths))


def solution_of(truth: Realization) -> Solution:
    """``optimize``, once the draws are made."""
    changed = (key for key in truth.scenario.changes() if not key.startswith(UNREMARKED))
    if ignored := [current_name(key) for key in changed if not reaches(key, Reach.FORMULA)]:
        warnings.warn(
            f"optimize solves the ideal problem on the true channel, and ignores "
            f"{', '.join(sorted(ignored))}; use run for those",
            ModelWarning,
            stacklevel=2,
        )
    control, rng = truth.scenario.control, generator_of(truth.scenario, "scheme")
    true, scheme = truth.problem, find_scheme(control.scheme)
    known = attrs.evolve(true, paths=truth.known_channel())
    solution = solve(known, scheme, effort=control.effort, rng=rng)
    if not truth.has_csi_error:
        return solution
    with one_blas_thread():
        return attrs.evolve(solution, mse=mse_of(scheme, true, solution.design))

"""A scenario's scheme on its true channel, by formula and with no waveform."""

import warnings

import attrs

from ofdmfas.compat import current_name
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.realization import Realization, generator_of, realize
from ofdmfas.link.theory import acts_by_formula, terms_by_formula
from ofdmfas.metrics.budget import Budget
from ofdmfas.metrics.check import inaccurate_terms
from ofdmfas.model import Design, Problem
from ofdmfas.model.problem import active_covariance
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import Solution, solve
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import OWN_MSE, OWN_TRANSCEIVERS, mse_of, stated
from ofdmfas.optimize.transceivers.backoff import Backoff
from ofdmfas.optimize.transceivers.fitting import with_guards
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
    error. The solution's ``mse`` is still that on the true channel. It includes the
    amplifiers, the ADCs, DC and a short prefix, and b and w allow for the first three.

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
            f"optimize works by formula on the true channel, and ignores "
            f"{', '.join(sorted(ignored))}; use run for those",
            ModelWarning,
            stacklevel=2,
        )
    control, rng = truth.scenario.control, generator_of(truth.scenario, "scheme")
    true, scheme = truth.problem, find_scheme(control.scheme)
    known = attrs.evolve(true, paths=truth.known_channel())
    solution = solve(known, scheme, effort=control.effort, rng=rng)
    design = solution.design
    with one_blas_thread():
        if not stated(scheme, OWN_MSE):
            if control.hardware == "known" and not stated(scheme, OWN_TRANSCEIVERS):
                design = _backed_off(truth, known, design)
            if budget := _budget(truth, design):
                return _with_terms(attrs.evolve(solution, design=design), true, budget)
        if truth.has_csi_error:
            return attrs.evolve(solution, mse=mse_of(scheme, true, design))
    return solution


def _backed_off(truth: Realization, known: Problem, design: Design) -> Design:
    if not (hardware := truth.stages(acts_by_formula).hardware):
        return design
    grid, power = known.numerology, truth.scenario.power
    h = known.channel.response(design.positions, grid)[grid.active]
    hardware = hardware.among(active_covariance(known, design.positions))
    backoff = Backoff(hardware, h, power, known.limit, 0 * power, known.weights)
    found = backoff.fit(design.b[:, grid.active], design.w[grid.active])
    return with_guards(design.positions, found.b, found.w, grid)


def _budget(truth: Realization, design: Design) -> Budget | None:
    """The linear model serves channels that are too large to filter."""
    try:
        return terms_by_formula(truth, design)
    except InputError as error:
        message = f"the MSE leaves out the hardware and the prefix, since {error}"
        warnings.warn(message, ModelWarning, stacklevel=3)
        return None


def _with_terms(solution: Solution, true: Problem, budget: Budget) -> Solution:
    mse = sum(budget.terms.values())
    for caveat in inaccurate_terms(budget.errors, mse):
        warnings.warn(caveat, ModelWarning, stacklevel=3)
    return attrs.evolve(solution, mse=mse, mse_linear=true.mse(solution.design), terms=budget.terms)

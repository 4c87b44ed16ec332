"""A scenario's scheme on its true channel, by formula and with no waveform."""

from typing import Any

import attrs
from numpy.random import Generator

from ofdmfas.errors import InputError, ModelWarning, ResultWarning, notify
from ofdmfas.flows.diagnosis import near_nothing, under_the_noise
from ofdmfas.model import Design, Problem
from ofdmfas.model.problem import active_covariance
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import Solution, bounds, solve
from ofdmfas.optimize.bounds import BOXES, BUDGET, Relaxation, why_unbounded
from ofdmfas.optimize.registry import find_scheme, is_own_scheme
from ofdmfas.optimize.scheme import OWN_MSE, OWN_TRANSCEIVERS, PLANE_WAVES, mse_of, stated
from ofdmfas.optimize.transceivers.backoff import Backoff
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.output.display import Rows
from ofdmfas.scenario.draws import PathsLike, Realization, generator_of, realize
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Call
from ofdmfas.scenario.wiring import HARDWARE, chain_by_formula, switched_on
from ofdmfas.theory.check import NEARLY_NOTHING, inaccurate_terms
from ofdmfas.theory.prediction import Prediction, predict
from ofdmfas.theory.signal import SymbolStatistics

STILL = {"impairments.doppler": 0.0, "impairments.speed_kmh": None}  # a design is for time 0
OF_THE_CHANNEL = ("channel.", "file.", "link.", "interference.")


@attrs.frozen(kw_only=True, eq=False)
class Optimum(Solution):
    """A scenario's ``problem`` solved, with ``warnings`` and ``usable`` as in a run."""

    problem: Problem = attrs.field(repr=False)
    warnings: tuple[str, ...]
    usable: bool

    def _tables(self) -> list[Rows]:
        return [[*super()._tables()[0], *[("usable", "no")] * (not self.usable)]]

    def _picture(self) -> Any:
        from ofdmfas.flows import plots  # which import this module

        return plots.layout(self.problem, self)


def problem(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Problem:
    """Pose a scenario's design problem, with its channel drawn.

    Args:
        scenario: A ``Scenario``, a dict of its keys, or a TOML file; None for the defaults.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.

    Returns:
        The problem.

    Example:
        >>> from ofdmfas import flows
        >>> problem = flows.problem({"channel.users": 3, "snr_db": 20})
        >>> problem.power.tolist()
        [100.0, 100.0, 100.0]
    """
    call = Call(keys := as_scenario(scenario), lambda key: key.startswith(OF_THE_CHANNEL))
    call.unread.pop("channel.taps", None)
    with call.watching():
        posed = realize(keys, paths).problem
    call.name_unread("this problem")
    return posed


def optimize(
    scenario: ScenarioLike = None,
    *,
    paths: PathsLike = None,
    certify: bool = False,
    budget: float = BUDGET,
    progress: bool = False,
) -> Optimum:
    """Run the scenario's scheme on the true channel, with no waveform, and bound its MSE.

    With ``control.angle_error`` or ``control.gain_error`` the scheme and its trace have that CSI
    error. The solution's ``mse`` is still that on the true channel. It includes the amplifiers, the
    ADCs, DC and a short prefix, and b and w allow for the first three.

    Args:
        scenario: A ``Scenario``, a dict of its keys, or a TOML file; None for the defaults.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.
        certify: Whether to go on through all layouts of ports, and prove a bound on the best.
        budget: The seconds that this may take.
        progress: Whether to show a progress bar.

    Returns:
        A ``Solution`` that also has the ``problem``, and ``warnings`` and ``usable`` as in a run.

    Example:
        >>> from ofdmfas.flows import optimize
        >>> fixed, moving = (optimize({"control.scheme": name}) for name in ("fpa", "mm"))
        >>> moving.lower_bound < moving.mse < fixed.mse, moving.design.positions.shape
        (True, (4, 2))
    """
    with Call(keys := as_scenario(scenario)).watching() as call:
        truth = realize(keys.replace(STILL), paths)
        found = certified(truth, budget, progress=progress) if certify else solution_of(truth)
        if keys.stated().get("control.csi") == "perfect":  # as it is here
            del call.unread["control.csi"]
        call.name_unread("optimize works by formula on the true channel, and")
        true = truth.problem
        share = found.mse / (float(true.weights @ true.weights) or 1.0)
        if share > NEARLY_NOTHING:
            notify(near_nothing(share, under_the_noise(true, "snr_db")), ResultWarning)
    fields = {str(field.alias): getattr(found, field.name) for field in attrs.fields(Solution)}
    return Optimum(**fields, problem=true, warnings=call.warnings, usable=share <= NEARLY_NOTHING)


def certified(truth: Realization, budget: float = BUDGET, *, progress: bool = False) -> Solution:
    """``solution_of``, taken on to the best of all layouts."""
    check_certifiable(truth, budget)
    return bounds.certify(truth.problem, solution_of(truth), budget=budget, progress=progress)


def check_certifiable(truth: Realization, budget: float = BUDGET) -> None:
    bounds.ports_to_certify(truth.problem, budget)
    if reason := why_no_bound(truth):
        raise InputError(f"there is no global bound: {reason}")
    if truth.has_csi_error:
        raise InputError("certifying searches the true channel, so it takes no CSI error")


def why_no_bound(truth: Realization) -> str | None:
    if stated(find_scheme(truth.scenario.control.scheme), OWN_MSE):
        return "this scheme does not compute over the air"
    if switched_on(truth.scenario, HARDWARE):
        return "it is not proved with an amplifier, an ADC or DC"
    if truth.outruns_prefix:
        return "it is not proved where the delays outrun the prefix"
    return why_unbounded(truth.problem)


def solution_of(truth: Realization, boxes: int = BOXES) -> Solution:
    """``optimize``, once the draws are made. The bound may branch into so many ``boxes``."""
    truth.require_power()
    control, rng = truth.scenario.control, generator_of(truth.scenario, "scheme")
    true, scheme = truth.problem, find_scheme(control.scheme)
    known = attrs.evolve(true, paths=truth.known_channel())
    solution = solve(known, scheme, effort=control.effort, rng=rng)
    with one_blas_thread():
        solution = _bounded(solution, truth, true, round(boxes * min(control.effort, 1)), rng)
        design = solution.design
        if not stated(scheme, OWN_MSE):
            minded = switched_on(truth.scenario, HARDWARE) and not stated(scheme, OWN_TRANSCEIVERS)
            if minded and control.hardware == "known":
                design = _backed_off(truth, known, design)
            if budget := _budget(truth, design):
                return _with_terms(attrs.evolve(solution, design=design), true, budget)
        if truth.has_csi_error:
            return attrs.evolve(solution, mse=mse_of(scheme, true, design))
    return solution


def _bounded(
    solution: Solution, truth: Realization, true: Problem, boxes: int, rng: Generator
) -> Solution:
    """With its lower bound, and with any better b and w that the relaxation leads to."""
    if reason := why_no_bound(truth):
        return attrs.evolve(solution, no_bound_reason=reason)
    design, scheme = solution.design, find_scheme(truth.scenario.control.scheme)
    relaxation = Relaxation(true, design.positions)
    if bound := relaxation.proof(design):
        return attrs.evolve(solution, lower_bound=bound)
    # A user's scheme and the paper's are reported as they end.
    final = is_own_scheme(scheme) or stated(scheme, OWN_TRANSCEIVERS) or stated(scheme, PLANE_WAVES)
    design = design if final or truth.has_csi_error else relaxation.improved(design, rng)
    if design is not solution.design:
        trace = solution.trace.copy()
        trace[-1, 1] = mse = true.mse(design)
        solution = attrs.evolve(solution, design=design, mse=mse, trace=trace)
    return attrs.evolve(solution, lower_bound=relaxation.tightened(design, boxes))


def _backed_off(truth: Realization, known: Problem, design: Design) -> Design:
    grid, power = known.numerology, truth.scenario.power
    h = known.channel.response(design.positions, grid, **design.variables)[grid.active]
    hardware = chain_by_formula(truth).hardware.among(active_covariance(known, design.positions))
    backoff = Backoff(hardware, h, power, known.limit, 0 * power, known.weights)
    found = backoff.fit(design.b[:, grid.active], design.w[grid.active])
    return with_guards(design.positions, found.b, found.w, grid, design.variables)


def _budget(truth: Realization, design: Design) -> Prediction | None:
    """If anything adds a term. The linear model serves channels that are too large to filter."""
    scenario = truth.scenario
    if not (switched_on(scenario, HARDWARE) or truth.interference or truth.outruns_prefix):
        return None
    try:
        symbols = SymbolStatistics.of_kind(scenario.run.source)
        return predict(chain_by_formula(truth), design, symbols, truth.problem.weights)
    except InputError as error:
        notify(f"the MSE leaves out the hardware and the prefix, since {error}", ModelWarning)
        return None


def _with_terms(solution: Solution, true: Problem, budget: Prediction) -> Solution:
    mse = sum(budget.terms.values())
    for caveat in inaccurate_terms(budget.errors, mse):
        notify(caveat, ModelWarning)
    return attrs.evolve(solution, mse=mse, mse_linear=true.mse(solution.design), terms=budget.terms)

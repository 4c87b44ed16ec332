"""The one diagnosis of runs, aggregations and trials: caveats on the check, and warnings."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ofdmfas.blocks import FluidChannel, Formula
from ofdmfas.control.commands import Event
from ofdmfas.control.planner import CoherentForecast
from ofdmfas.control.reciprocal import OPENING
from ofdmfas.flows.result import Baseline
from ofdmfas.model import Problem
from ofdmfas.model.ports import Ports
from ofdmfas.model.taps import tap_powers
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import design_at
from ofdmfas.optimize.registry import is_own_scheme
from ofdmfas.radio.carrier import Health
from ofdmfas.scenario.parts import part_name
from ofdmfas.scenario.wiring import IMPAIRMENTS, Loop, switched_on
from ofdmfas.theory.check import NEARLY_NOTHING, SIGMAS, Comparison, sample_caveats
from ofdmfas.theory.effects import Detects
from ofdmfas.theory.hardware import NOISE

FEW_PORTS = 64
FAR_OVER = 1.3  # times the predicted MSE
LOSS_DB = 0.05  # against fixed antennas, beyond what the noise of two runs explains
CONVERGED = 1.05  # the most that a scheme's b and w may be off, for a refit to change little
SUSPECTS = {*IMPAIRMENTS, "doppler", "speed_kmh", "antenna_speed", "position_error", "stages"}


def diagnose(
    loop: Loop,
    comparison: Comparison,
    *,
    symbols: int,
    nothing: float,
    since: int = 0,
    baseline: Baseline | None = None,
) -> dict[str, Any]:
    """The fields of an ``Outcome``, for a loop that has carried so many data ``symbols``.

    ``nothing`` is the MSE of sending nothing. Events before the tick ``since`` are left out.
    """
    formula, health, specs = loop.formula, loop.health, loop.aggregator.specs
    assert formula is not None
    users, dtype = specs["reference"].axes["user"], str(specs["input"].dtype)
    coherent = specs["input"].declared(Detects) != Detects(coherent=False)
    useless = coherent and comparison.measured > NEARLY_NOTHING * nothing  # energies are noisy
    found = radio_faults(health, since, coherent=coherent) if health else []
    far = FAR_OVER * comparison.analytical + SIGMAS * comparison.standard_error
    if not formula.chain and comparison.measured > far > 0:  # or else the check tells
        found.append(_far_over(comparison, users, health.phase_error * coherent if health else 0))
    if not _far_past_the_prefix(formula):  # of which the channel has warned, and which explains all
        if useless:
            found.append(near_nothing(comparison.measured / nothing, cause_of(loop)))
        if baseline and baseline.gain_db < -LOSS_DB:
            loss = f"the scheme lost {-baseline.gain_db:.2f} dB against the fixed antennas of fpa"
            found.append(f"{loss}: {cause_of(loop) or _why_moving_lost(loop)}")
        found += _by_kind(loop.controller.events if loop.controller else (), since)
    pilots, spent = loop.aggregator.tag_counts["pilot"], loop.status.tick if loop.status else 0
    if coherent and not since and 2 * pilots > spent and (way := shorter_way(loop, pilots)):
        found.append(f"{pilots:,} of {spent:,} symbols were pilots{way}")
    return {
        "caveats": (
            *formula.caveats,
            *sample_caveats(comparison.analytical, symbols=symbols, users=users, dtype=dtype),
            *comparison.caveats,
        ),
        "warnings": (*found, *_replaced_transceivers(loop)),
        "usable": not useless and (health is None or health.usable(coherent=coherent)),
    }


def _far_over(comparison: Comparison, users: int, phase_error: float) -> str:
    measured, predicted = comparison.measured, comparison.analytical
    cause = "the link has a fault that its estimate does not show"
    if users * phase_error**2 > (measured - predicted) / 4:  # they add more by a burst's end
        cause = f"the users' phases drift by {phase_error:.2g} rad between bursts"
    return f"the measured MSE, {measured:.3g}, is far over the predicted {predicted:.3g}: {cause}"


def shorter_way(loop: Loop, ticks: int) -> str:
    """The end of a message that points to reciprocity, if that would take fewer than these."""
    if loop.controller and isinstance(loop.channel, FluidChannel) and ticks > OPENING:
        return "; control.csi=reciprocal takes about 190 for any number of users"
    return ""


def near_nothing(share: float, cause: str | None) -> str:
    """The warning of an MSE that is this share of that of sending nothing."""
    cause = cause or "the design does not suit the channel; check the scheme"
    return f"the MSE is {share:.0%} of that of sending nothing: {cause}"


def under_the_noise(problem: Problem, power: str) -> str | None:
    """That users are too weak, and that this ``power`` should be raised, if so."""
    weak = problem.power * tap_powers(problem.channel).sum(1) * problem.antennas < 1
    found = f"{weak.sum()} of {len(weak)} users arrive under the noise; raise {power}"
    return found if weak.any() else None


def radio_faults(health: Health, since: int = 0, *, coherent: bool = True) -> list[str]:
    """What a radio met from that tick on, and what is wrong with its level or its lock."""
    return [*_by_kind(health.events, since), *health.warnings(coherent=coherent)]


def events_of(loop: Loop) -> tuple[Event, ...]:
    """The controller's and the radio's, in order."""
    both = (part.events for part in (loop.controller, loop.health) if part)
    return tuple(sorted((event for events in both for event in events), key=lambda e: e.tick))


def _far_past_the_prefix(formula: Formula) -> bool:
    if not (formula.chain and formula.chain.air):
        return False
    channel = formula.chain.air.channel
    delay = np.asarray(channel.delay)[tap_powers(channel) > 0]
    return bool(delay.max(initial=0) > 2 * formula.chain.numerology.cp + 16)


def cause_of(loop: Loop) -> str | None:
    """The likeliest reason for a poor result, if there is one to name."""
    if loop.health:
        return next(loop.health.warnings(), "the SNR may be too low").partition(";")[0]
    if not (loop.formula and loop.formula.chain and (problem := loop.problem)):
        return None
    if weak := under_the_noise(problem, "snr_db" if loop.scenario else "their power"):
        return weak
    terms = loop.formula.prediction.terms
    if (largest := max(terms, key=terms.__getitem__)) not in ("misalignment", NOISE):
        return f"the largest term of the MSE is {largest}"
    keys = switched_on(loop.scenario, sorted(SUSPECTS - {"rx_gain_db"})) if loop.scenario else []
    return f"the likely cause is impairments.{' or '.join(keys)}" if keys else None


def _why_moving_lost(loop: Loop) -> str:
    assert loop.controller is not None
    if isinstance(region := loop.controller.region, Ports) and len(region.points) < FEW_PORTS:
        return "those stand off the ports, of which there may be too few"
    if loop.controller.sounding is None:
        return "the scheme chose a worse layout; raise control.effort"
    return (
        "the estimate may not predict other positions (raise control.layouts), or the scheme "
        "chose badly (try control.csi=perfect to tell which)"
    )


def _replaced_transceivers(loop: Loop) -> tuple[str, ...]:
    """A warning, if the loop ran other b and w than a user's scheme meant it to."""
    if not (controller := loop.controller) or not isinstance(controller.forecast, CoherentForecast):
        return ()
    problem, solution = controller.forecast.setting.problem, controller.forecast.setting.solution
    if not (controller.refitted and is_own_scheme(controller.scheme) and problem and solution):
        return ()
    with one_blas_thread():
        design = solution.design
        refitted = problem.mse(design_at(problem, design.positions, start=design, restarts=0))
    if solution.mse <= CONVERGED * refitted:
        return ()
    return (
        f"the b and w of {part_name(controller.scheme)} were refitted, from an MSE of "
        f"{solution.mse:.3g} to {refitted:.3g} by the CSI; set control.refit=false to run its own",
    )


def _by_kind(events: Sequence[Event], since: int) -> list[str]:
    """One warning for each kind of event from that tick on."""
    kinds: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        kinds[event.kind] += [event] * (event.tick >= since)
    return [
        f"{first}{f' ({len(rest) + 1} times in all; see events)' * bool(rest)}"
        for first, *rest in filter(None, kinds.values())
    ]

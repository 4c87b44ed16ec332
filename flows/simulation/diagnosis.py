"""Why a run may be of no use, or not what was meant, though its check passes."""

from collections import defaultdict
from collections.abc import Sequence

from ofdmfas.blocks.controller import schedule_of
from ofdmfas.blocks.radio import health_of
from ofdmfas.control.guard import Event
from ofdmfas.flows.result import Baseline
from ofdmfas.link.loop import Loop
from ofdmfas.link.wiring import medium_of
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import design_at
from ofdmfas.optimize.registry import is_own_scheme
from ofdmfas.scenario.parts import part_name
from ofdmfas.theory.check import NEARLY_NOTHING

FEW_PORTS = 64
LOSS_DB = 0.05  # against fixed antennas, beyond what the noise of two runs explains
CONVERGED = 1.05  # the most that a scheme's b and w may be off, for a refit to change little


def near_nothing(loop: Loop, mse: float, nothing: float) -> tuple[str, ...]:
    """A warning, if ``mse`` is about what sending ``nothing`` would give."""
    medium = medium_of(loop)
    if not mse > NEARLY_NOTHING * nothing or medium.has_warned(loop):
        return ()
    cause = (
        medium.cause_of_failure(loop) or "the design does not suit the channel; check the scheme"
    )
    return (f"the MSE is {mse / nothing:.0%} of that of sending nothing: {cause}",)


def lost_move(loop: Loop, baseline: Baseline | None) -> tuple[str, ...]:
    """A warning, if fixed antennas did better."""
    medium = medium_of(loop)
    if baseline is None or baseline.gain_db > -LOSS_DB or medium.has_warned(loop):
        return ()
    if isinstance(region := loop.problem.region, Ports) and len(region.points) < FEW_PORTS:
        cause = "those stand off the ports, of which there may be too few"
    elif loop.controller.sounding is None:
        cause = "the scheme chose a worse layout; raise control.effort"
    else:
        cause = (
            "the estimate may not predict other positions (raise control.layouts), or the scheme "
            "chose badly (try control.csi=perfect to tell which)"
        )
    loss = f"the scheme lost {-baseline.gain_db:.2f} dB against the fixed antennas of fpa"
    return (f"{loss}: {medium.cause_of_failure(loop) or cause}",)


def replaced_transceivers(loop: Loop) -> tuple[str, ...]:
    """A warning, if the loop ran other b and w than a user's scheme meant it to."""
    schedule, scheme = schedule_of(loop.controller), loop.controller.scheme
    if not (schedule.refitted and is_own_scheme(scheme)):
        return ()
    problem, solution = schedule.setting.problem, schedule.setting.solution
    if problem is None or solution is None:  # the layout was chosen by measurement
        return ()
    with one_blas_thread():
        design = solution.design
        refitted = problem.mse(design_at(problem, design.positions, start=design, restarts=0))
    if solution.mse <= CONVERGED * refitted:
        return ()
    return (
        f"the b and w of {part_name(scheme)} were refitted, from an MSE of {solution.mse:.3g} to "
        f"{refitted:.3g} by the CSI; set control.refit=false to run its own",
    )


def guarded(loop: Loop, since: int = 0) -> tuple[str, ...]:
    """A warning for each kind of thing that the controller's guard had to do, from that tick on."""
    return () if medium_of(loop).has_warned(loop) else _by_kind(loop.controller.events, since)


def radio_faults(loop: Loop, since: int = 0, *, coherent: bool = True) -> tuple[str, ...]:
    """The same of what a radio met, and what is wrong with its level or its lock."""
    health = health_of(loop.channel)
    return (*_by_kind(health.events, since), *health.warnings(coherent=coherent)) if health else ()


def events_of(loop: Loop) -> tuple[Event, ...]:
    """The guard's and the radio's, in order."""
    health = health_of(loop.channel)
    both = [*loop.controller.events, *(health.events if health else ())]
    return tuple(sorted(both, key=lambda event: event.tick))


def _by_kind(events: Sequence[Event], since: int) -> tuple[str, ...]:
    kinds: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        kinds[event.kind] += [event] * (event.tick >= since)
    return tuple(
        f"{first}{f' ({len(rest) + 1} times in all; see events)' * bool(rest)}"
        for first, *rest in filter(None, kinds.values())
    )

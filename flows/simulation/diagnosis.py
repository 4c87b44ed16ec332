"""Why a run's check cannot be enforced, and why a run may be of no use though it passes."""

import numpy as np

from ofdmfas.blocks import RadioLink
from ofdmfas.flows.result import Baseline
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.simulation.loop import Loop
from ofdmfas.metrics.check import NEARLY_NOTHING
from ofdmfas.model.ports import Ports
from ofdmfas.model.taps import tap_powers

FEW_PORTS = 64
LOSS_DB = 0.05  # against fixed antennas, beyond what the noise of two runs explains


def impairments_of(scenario: Scenario) -> list[str]:
    """The names of those that are switched on."""
    section = "impairments."
    names = {key.removeprefix(section) for key in scenario.changes() if key.startswith(section)}
    # These two only shape an impairment that another key switches on.
    return sorted(names - {"pa_smoothness", "adc_headroom_db"})


def model_caveats(loop: Loop) -> tuple[str, ...]:
    """Where a loop that has run departs from the model behind the formula."""
    if isinstance(loop.channel, RadioLink):
        return (
            "a radio's channel is not known, so the analytical MSE is foretold from the estimate",
        )
    found = list(loop.channel.caveats)
    if loop.scenario.ofdm.oversampling == 1:
        found.append("at oversampling 1 no filter delays every subcarrier exactly")
    if impaired := impairments_of(loop.scenario):
        found.append(f"the formula leaves out distortion from {', '.join(impaired)}")
    elif loop.problem.channel.max_doppler:
        found.append("the formula leaves out distortion from the paths' Doppler")
    elif "crystal" in loop.flowgraph.blocks:
        found.append("the formula leaves out distortion from the users' interpolation filters")
    return tuple(found)


def near_nothing(loop: Loop, mse: float, nothing: float) -> tuple[str, ...]:
    """A warning, if ``mse`` is about what sending ``nothing`` would give."""
    if not mse > NEARLY_NOTHING * nothing or _lacks_prefix(loop):
        return ()
    problem = loop.problem
    heard = problem.power * tap_powers(problem.channel).sum(1) * problem.antennas
    if loop.formula is None:
        cause = "the radio's gain, noise or timing may not be steady, or its SNR too low"
    elif (heard < 1).any():
        cause = f"{(heard < 1).sum()} of {len(heard)} users arrive under the noise; raise snr_db"
    else:
        cause = _suspect(loop) or "the design does not suit the channel; check the scheme"
    return (f"the MSE is {mse / nothing:.0%} of that of sending nothing: {cause}",)


def lost_move(loop: Loop, baseline: Baseline | None) -> tuple[str, ...]:
    """A warning, if fixed antennas did better."""
    if baseline is None or baseline.gain_db > -LOSS_DB or _lacks_prefix(loop):
        return ()
    if isinstance(region := loop.problem.region, Ports) and len(region.points) < FEW_PORTS:
        cause = "those stand off the ports, of which there may be too few"
    elif loop.scenario.control.csi == "perfect":
        cause = "the scheme chose a worse layout; raise control.effort"
    else:
        cause = (
            "the estimate may not foretell other positions (raise control.layouts), or the scheme "
            "chose badly (try control.csi=perfect to tell which)"
        )
    loss = f"the scheme lost {-baseline.gain_db:.2f} dB against the fixed antennas of fpa"
    return (f"{loss}: {_suspect(loop) or cause}",)


def _lacks_prefix(loop: Loop) -> bool:
    """Whether the delays outrun the prefix by far. That has its own warning, and explains all."""
    delay = np.asarray(loop.problem.channel.delay)[tap_powers(loop.problem.channel) > 0]
    return loop.formula is not None and delay.max(initial=0) > 2 * loop.scenario.ofdm.cp + 16


def _suspect(loop: Loop) -> str | None:
    impaired = impairments_of(loop.scenario)
    return f"the likely cause is impairments.{' or '.join(impaired)}" if impaired else None

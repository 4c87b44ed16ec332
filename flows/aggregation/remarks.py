"""What an aggregation's result says besides its values."""

import numpy as np
from scipy.special import pdtrc

from ofdmfas.flows.aggregation.summation import SumCheck
from ofdmfas.flows.aggregation.task import Task
from ofdmfas.flows.simulation.diagnosis import (
    guarded,
    near_nothing,
    radio_faults,
    replaced_transceivers,
)
from ofdmfas.link.transport import Transport
from ofdmfas.link.wiring import medium_of
from ofdmfas.theory.check import Comparison, sample_caveats


def airtime_in_turn(transport: Transport, task: Task) -> float | None:
    """The symbols that the users would take one after another, each at its Shannon rate."""
    if not task.bits:
        return None
    rates = np.log2(1 + transport.detection.snr(transport.loop.controller)).sum(0)
    return float((task.rows.length * task.bits / (rates + 1e-100)).sum())


def warnings_of(
    transport: Transport, check: SumCheck, since: int, error_rate: float
) -> tuple[str, ...]:
    """Why the result may be of no use. ``error_rate`` is the stated one, or 0."""
    coherent = transport.detection.coherent
    loop, (wrong, _, count) = transport.loop, check.wrong.tolist()
    found = [
        *replaced_transceivers(loop),
        *guarded(loop, since),
        *radio_faults(loop, since, coherent=coherent),
    ]
    if coherent:  # energies are that noisy by design
        found[:0] = near_nothing(loop, check.comparison.measured, check.of_nothing)
    if error_rate and wrong and pdtrc(wrong - 1, error_rate * count) < 1e-3:
        found.append(
            f"{wrong:,.0f} of {count:,.0f} sums are wrong, against a stated rate of "
            f"{error_rate:g}: the link's error is larger than predicted, or not Gaussian"
        )
    return tuple(found)


def caveats_of(transport: Transport, task: Task, sums: Comparison, symbols: int) -> tuple[str, ...]:
    """Why the check is not enforced."""
    if not symbols:
        return (
            "nothing was sent: each user's vector is constant, so its mean tells all; state a "
            "range to send it over the air",
        )
    scenario = transport.loop.scenario
    users, dtype = scenario.channel.users, scenario.run.dtype
    return (
        *medium_of(transport.loop).caveats(transport.loop),
        *transport.caveats,
        *sample_caveats(sums.analytical, symbols=symbols, users=users, dtype=dtype),
        *task.caveats(sums.analytical),
        *sums.caveats,
    )

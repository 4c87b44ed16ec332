"""The metrics and the curves of the built-in studies."""

import math

import numpy as np

from ofdmfas.flows.aggregation.link import Link
from ofdmfas.flows.studies.trial import UNIT_POWER, Trial
from ofdmfas.model import Problem
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.ports import Ports

# Yang, Jiang, Shi and Ding, IEEE Trans. Wireless Commun., 2020, Fig. 5, for 20 users, by the number
# of antennas. AirCompKit's authors read these off the figure.
YANG = {2: 0.0, 3: 0.14, 4: 0.39, 5: 0.78, 6: 0.95, 7: 0.97, 8: 1.0}
AIRTIME, SENDING = 1000, 64  # symbols in all, and those that hold the values once


def outage(trial: Trial) -> bool:
    """Whether the MSE is over 1/2: for one user and one antenna, whether the SNR is under 0 dB."""
    return trial.mse > 0.5


def independent_outage(trial: Trial) -> float | None:
    """Its chance on the best of n independent Rayleigh ports, (1 - exp(-1 / P))^n."""
    ports, power = trial.scenario.region, trial.scenario.power
    if isinstance(ports, Ports) and len(power) == trial.scenario.array.antennas == 1:
        return float((-math.expm1(-1 / power[0])) ** len(ports.points))
    return None


def feasible(trial: Trial) -> bool:
    """Whether the MSE times P is under 3 dB. With ``zf`` that is |w|^2 / min_k |w^H h_k|^2."""
    return bool(trial.mse * trial.problem.power.min() < 10**0.3)


def yang_feasible(trial: Trial) -> float | None:
    """Its chance as published."""
    return YANG.get(trial.problem.antennas) if len(trial.problem.power) == 20 else None


def by_reciprocity(problem: Problem) -> float:
    """The MSE of a sum on the waveform, repeated in what the opening leaves of ``AIRTIME``."""
    return _summed(problem, csi="reciprocal")


def by_feedback(problem: Problem) -> float:
    """The same with estimated CSI, and b sent back in 8 bits. Pilots take five symbols a user."""
    users = len(problem.power)
    return _summed(problem, feedback_bits=8) if 5 * users < AIRTIME else users


def in_turn(problem: Problem) -> float:
    """The same for Gaussian values, if users take turns at their Shannon rates, with no pilots."""
    grid, sendings = problem.numerology, AIRTIME / SENDING / len(problem.power)
    h = problem.channel.response(fixed_layout(problem.region, problem.antennas), grid)[grid.active]
    return float(np.exp(-sendings * np.log1p(problem.power * (abs(h) ** 2).sum(1)).mean(0)).sum())


def _summed(problem: Problem, **control: object) -> float:
    """With no time left for data, the MSE is that of answering 0."""
    users, grid = len(problem.power), problem.numerology
    keys = {
        "snr_db": 10 * np.log10(problem.power),
        "array.antennas": problem.antennas,
        "ofdm": grid,
    }
    keys["control"] = {"scheme": "fpa", "tracking": False, **control}
    values = np.random.default_rng(0).uniform(*UNIT_POWER, (users, 2 * SENDING * grid.active.sum()))
    with Link(keys, paths=problem.channel) as link:
        opening = link(values[:, :1], "sum", value_range=UNIT_POWER, repeats=1).airtime - 1
        if (repeats := int((AIRTIME - opening) / SENDING)) < 1:
            return users
        return link(values, "sum", value_range=UNIT_POWER, repeats=repeats).mse_measured

"""The metrics of the built-in studies that stand beside a closed form or a published curve."""

import math

from ofdmfas.flows.studies.trial import Trial
from ofdmfas.model.ports import Ports

# Yang, Jiang, Shi and Ding, IEEE Trans. Wireless Commun., 2020, Fig. 5, for 20 users, by the number
# of antennas. AirCompKit's authors read these off the figure.
YANG = {2: 0.0, 3: 0.14, 4: 0.39, 5: 0.78, 6: 0.95, 7: 0.97, 8: 1.0}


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

"""What a scenario's real units came to."""

from typing import Any

import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.model import Problem
from ofdmfas.model.taps import tap_powers
from ofdmfas.scenario.scenario import Scenario, doppler_of

LISTED = 8  # users
REAL = ("link.", "impairments.speed_kmh", "ofdm.bandwidth_hz", "ofdm.carrier_hz")


def link_figures(scenario: Scenario, problem: Problem) -> dict[str, Any]:
    """Each user's mean SNR at an antenna, the Doppler shift and the spacing, ready for JSON."""
    grid, doppler = scenario.ofdm, doppler_of(scenario)
    received = problem.power * tap_powers(uncoupled(problem.channel)[0]).sum(1)
    spacing = grid.bandwidth_hz / grid.subcarriers
    snr_db = (10 * np.log10(np.maximum(received, 1e-30))).tolist()
    return {
        "snr_db": snr_db,
        "spacing_hz": spacing,
        "doppler": doppler,
        "doppler_hz": doppler * spacing,
    }


def link_rows(scenario: Scenario, problem: Problem) -> list[tuple[str, str]]:
    """The same for a summary, if the scenario is in real units."""
    if not any(key.startswith(REAL) for key in scenario.changes()):
        return []
    found = link_figures(scenario, problem)
    snr = " ".join(f"{value:.1f}" for value in found["snr_db"])
    if len(found["snr_db"]) > LISTED:
        snr = "{:.1f} to {:.1f}, median {:.1f}".format(*np.quantile(found["snr_db"], [0, 1, 0.5]))
    doppler = f"Doppler {found['doppler_hz']:.4g} Hz ({found['doppler']:.3g} spacings)"
    return [("link", f"SNR {snr} dB, spacing {found['spacing_hz'] / 1e3:g} kHz, {doppler}")]

"""What ``ofdmfas.flows`` offers of the scenario's package, for its lazy loader."""

from ofdmfas.scenario.loading import load_scenario
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.scenario.wiring import Loop, build_loop

__all__ = ["Loop", "Scenario", "build_loop", "load_scenario"]

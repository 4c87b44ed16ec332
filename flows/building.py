"""What ``ofdmfas.flows`` offers of the packages below it."""

from ofdmfas.link.loop import Loop
from ofdmfas.link.wiring import build_loop
from ofdmfas.scenario.loading import load_scenario
from ofdmfas.scenario.scenario import Scenario

__all__ = ["Loop", "Scenario", "build_loop", "load_scenario"]

"""The system model: pure functions and frozen classes."""

import importlib
from typing import Any

from ofdmfas.model.design import Design, mse
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths
from ofdmfas.model.problem import Problem
from ofdmfas.model.region import Region

__all__ = ["Design", "Numerology", "Paths", "Problem", "Region", "mse", "random_paths"]


def __getattr__(name: str) -> Any:
    """``random_paths`` is public here too, but its own package builds on this one."""
    if name == "random_paths":
        return importlib.import_module("ofdmfas.channel.fading").random_paths
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

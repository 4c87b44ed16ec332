"""Flowgraphs for OFDM over-the-air computation with a 2-D fluid antenna array.

This namespace holds the runtime and the model. Stream blocks are in ``ofdmfas.blocks``, ready
flowgraphs in ``ofdmfas.flows``, schemes in ``ofdmfas.optimize`` and files in ``ofdmfas.io``.
"""

from ofdmfas.channel.fading import random_paths
from ofdmfas.errors import BlockError, InputError, ModelWarning, WiringError
from ofdmfas.model import Design, Numerology, Paths, Problem, Region, mse
from ofdmfas.runtime import (
    Block,
    Flowgraph,
    Hierarchy,
    Run,
    Spec,
    Update,
    as_block,
    chain,
    frequency_domain,
    run_block,
    stream,
    time_domain,
    tunable,
)
from ofdmfas.version import __version__

__all__ = [
    "Block",
    "BlockError",
    "Design",
    "Flowgraph",
    "Hierarchy",
    "InputError",
    "ModelWarning",
    "Numerology",
    "Paths",
    "Problem",
    "Region",
    "Run",
    "Spec",
    "Update",
    "WiringError",
    "__version__",
    "as_block",
    "chain",
    "frequency_domain",
    "mse",
    "random_paths",
    "run_block",
    "stream",
    "time_domain",
    "tunable",
]

"""Flowgraphs for OFDM over-the-air computation with a 2-D fluid antenna array.

This namespace holds the runtime and the model. Stream blocks are in ``ofdmfas.blocks``, ready
flowgraphs in ``ofdmfas.flows``, channel models in ``ofdmfas.channel``, estimators in
``ofdmfas.estimate``, schemes in ``ofdmfas.optimize`` and files in ``ofdmfas.io``.
``ofdmfas.abc`` lists the parts that you can write yourself.
"""

from pathlib import Path as _Path

from ofdmfas.channel.scattering import random_paths
from ofdmfas.errors import BlockError, InputError, ModelWarning, ResultWarning, WiringError
from ofdmfas.model import Design, Interference, Numerology, Paths, Problem, Region, mse
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.channel import Channel
from ofdmfas.model.ports import Ports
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
    only_on,
    run_block,
    stream,
    time_domain,
    tunable,
)
from ofdmfas.version import __version__

__all__ = [
    "Aperture",
    "Block",
    "BlockError",
    "Channel",
    "Design",
    "Flowgraph",
    "Hierarchy",
    "InputError",
    "Interference",
    "ModelWarning",
    "Numerology",
    "Paths",
    "Ports",
    "Problem",
    "Region",
    "ResultWarning",
    "Run",
    "Sites",
    "Spec",
    "Update",
    "WiringError",
    "__version__",
    "as_block",
    "chain",
    "frequency_domain",
    "mse",
    "only_on",
    "random_paths",
    "run_block",
    "stream",
    "time_domain",
    "tunable",
]

# In a clone made without symlinks, as on Windows, the links to these packages are plain files.
if (_Path(__file__).parent / "blocks").is_file():
    __path__.append(str(_Path(__file__).parent.parent))

"""Blocks, flowgraphs and their scheduler. Nothing here knows about radio."""

from ofdmfas.runtime.block import Block, only_on, tunable
from ofdmfas.runtime.context import Update
from ofdmfas.runtime.flowgraph import Flowgraph, Hierarchy, chain, run_block
from ofdmfas.runtime.ports import Spec, frequency_domain, stream, time_domain
from ofdmfas.runtime.scheduler import Run
from ofdmfas.runtime.stock import as_block

__all__ = [
    "Block",
    "Flowgraph",
    "Hierarchy",
    "Run",
    "Spec",
    "Update",
    "as_block",
    "chain",
    "frequency_domain",
    "only_on",
    "run_block",
    "stream",
    "time_domain",
    "tunable",
]

"""A scenario's flowgraph, with its main blocks at hand."""

import attrs

from ofdmfas import blocks
from ofdmfas.model import Problem
from ofdmfas.runtime import Block, Flowgraph, Run
from ofdmfas.scenario.scenario import Scenario


@attrs.frozen(eq=False, kw_only=True)
class Loop:
    """A scenario's flowgraph, ready to run or to tap, with the blocks most often wanted.

    ``transmitted`` and ``received`` are the blocks whose outputs go into the channel and into
    the demodulator. ``reference`` has the source's symbols, lagging as the received ones do. The
    others are in ``flowgraph.blocks``. Through a radio, ``channel`` is its link and
    ``formula`` is None.
    """

    scenario: Scenario
    problem: Problem
    flowgraph: Flowgraph
    source: Block
    transmitted: Block
    channel: blocks.FluidChannel | blocks.RadioLink | blocks.BurstLink
    received: Block
    controller: blocks.Controller
    aggregator: blocks.Aggregator
    formula: blocks.Formula | None
    reference: Block = attrs.Factory(lambda self: self.source, takes_self=True)

    def start(self) -> Run:
        """Start the flowgraph with the scenario's seed, trial, chunk size and threads."""
        scenario = self.scenario
        return self.flowgraph.start(
            seed=scenario.seed,
            trial=scenario.trial,
            chunk=scenario.run.chunk,
            threads=scenario.run.threads,
        )

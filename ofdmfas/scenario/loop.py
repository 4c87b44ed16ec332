"""A flowgraph with its main blocks at hand."""

from typing import Any, Self

import attrs

from ofdmfas import blocks
from ofdmfas.blocks.streams import entry_to, nearest
from ofdmfas.control.status import Status
from ofdmfas.errors import WiringError
from ofdmfas.model import Design, Problem
from ofdmfas.output.display import Brief
from ofdmfas.radio.carrier import Health
from ofdmfas.runtime import Block, Flowgraph, Run
from ofdmfas.scenario.scenario import Scenario

Air = blocks.FluidChannel | blocks.RadioLink | blocks.BurstLink


@attrs.frozen(eq=False, kw_only=True)
class Loop(Brief):
    """A scenario's flowgraph, ready to run or to tap, with the blocks most often wanted.

    The other blocks are in ``flowgraph.blocks``. Of a graph wired by hand, any block that it lacks
    is None.

    Attributes:
        flowgraph: The whole graph.
        source: The source of the users' symbols.
        reference: The block with the source's symbols, lagging as the received ones do.
        aggregator: The block that measures the MSE.
        transmitted: The block whose output goes into the channel.
        channel: The channel; through a radio, its link.
        received: The block whose output goes into the demodulator.
        controller: The block that decides b, w and the positions.
        formula: The block that computes the analytical MSE; None through a radio.
        scenario: The keys; None for a graph wired by hand.
        problem: The true channel and the limits; None for a graph wired by hand.
        warnings: Those that building it gave.
        coordinator: The block that takes the controller's place on a reciprocal link.

    Example:
        >>> from ofdmfas import blocks, flows
        >>> loop = flows.build_loop({"control.scheme": "fpa"})
        >>> loop.flowgraph.insert(blocks.ReceiverGain(6), after=loop.received)
        >>> flows.run(loop, symbols=200).verdict
        'passed'
    """

    flowgraph: Flowgraph
    source: Block
    reference: Block
    aggregator: blocks.Aggregator
    transmitted: Block | None
    channel: Air | None
    received: Block | None
    controller: blocks.Controller | None
    formula: blocks.Formula | None
    coordinator: blocks.Coordinator | None = None
    scenario: Scenario | None = None
    problem: Problem | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, flowgraph: Flowgraph, **known: Any) -> Self:
        """Find the blocks in a completed copy of a flowgraph, back from its ``Aggregator``."""
        fg = flowgraph.completed()
        if not (aggregator := nearest(fg.blocks.values(), blocks.Aggregator)):
            raise WiringError("the flowgraph has no Aggregator or Receiver, so nothing to score")
        lag = fg.spec(aggregator).lag
        path, symbols = fg.upstream(aggregator), fg.upstream(aggregator.reference)
        reference = fg.feed(aggregator.reference)
        assert reference is not None
        if (by := lag - fg.spec(reference).lag) or fg.spec(reference) != fg.spec(symbols[0]):
            fg.insert(lagging := blocks.Lag(by), before=aggregator.reference)
            symbols.insert(0, lagging)
        ends = (entry_to(fg, path, side) for side in ("user", "antenna"))
        transmitted, received = (end and fg.upstream(end)[0] for end in ends)
        steering = [*filter(None, (fg.controller_of(block, "w") for block in path))]
        return cls(
            flowgraph=fg,
            source=symbols[-1],
            reference=symbols[0],
            aggregator=aggregator,
            transmitted=transmitted,
            channel=next((block for block in path if isinstance(block, Air)), None),
            received=received,
            controller=nearest(steering, blocks.Controller),
            coordinator=nearest(steering, blocks.Coordinator),
            formula=nearest(fg.downstream(aggregator), blocks.Formula),
            **known,
        )

    @property
    def health(self) -> Health | None:
        """Its radio's lock, level and faults, once it has started."""
        return None if isinstance(self.channel, blocks.FluidChannel | None) else self.channel.health

    @property
    def status(self) -> Status | None:
        """That of its controller or its coordinator, once it has started."""
        steering = self.controller or self.coordinator
        return steering.status if steering else None

    @property
    def design(self) -> Design | None:
        """The one in force: the controller's, or else as the formula has seen it."""
        holder = self.controller or self.formula
        return holder.design if holder else None

    def start(self, horizon: int | None = None) -> Run:
        """Start the flowgraph with the scenario's seed, trial, chunk size and threads."""
        scenario = self.scenario or Scenario()
        return self.flowgraph.start(
            seed=scenario.seed,
            trial=scenario.trial,
            chunk=scenario.run.chunk,
            threads=scenario.run.threads,
            horizon=horizon,
        )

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
    """A flowgraph, ready to run or to tap, with the blocks most often wanted.

    ``transmitted`` and ``received`` are the blocks whose outputs go into the channel and into
    the demodulator. ``reference`` has the source's symbols, lagging as the received ones do. The
    others are in ``flowgraph.blocks``. Through a radio, ``channel`` is its link, and ``formula``
    is None. Of a graph wired by hand, ``scenario`` and ``problem`` are None, and so is any block
    that it lacks. On a reciprocal link a ``coordinator`` takes the place of the ``controller``.
    ``warnings`` are those that building it gave.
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
        """That of its radio, once it has started."""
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

"""A live view on the ready loop."""

from collections.abc import Callable
from typing import Any

from ofdmfas import blocks
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import beside
from ofdmfas.link.wiring import medium_of

SHORTEST = 12.0  # seconds that a watched run lasts, or it would be over before it was seen


def watch(loop: Loop, show: Callable[..., Any] | None) -> None:
    """Tap the loop, and slow it down to a pace that the eye can follow."""
    fg, scenario = loop.flowgraph, loop.scenario
    view = blocks.LiveView(region=scenario.region, show=show)
    if medium_of(loop).simulated:
        rate = scenario.run.symbols * scenario.ofdm.symbol_samples / SHORTEST
        fg.connect(loop.received, blocks.Throttle(rate), view.samples)
        fg.connect(beside(fg, loop.channel.positions, loop.received), view.positions)
    else:
        fg.connect(loop.received, view.samples)
    fg.connect(loop.aggregator, view.estimate)
    fg.connect(loop.reference, view.reference)

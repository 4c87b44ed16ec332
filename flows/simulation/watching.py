"""A live view on the ready loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ofdmfas import blocks
from ofdmfas.blocks.radio import health_of
from ofdmfas.estimate.estimates import measured
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import beside
from ofdmfas.link.wiring import medium_of
from ofdmfas.numerics.arrays import Real

SHORTEST = 12.0  # seconds that a watched run lasts, or it would be over before it was seen
LISTED = 8  # users


def watch(loop: Loop, show: Callable[..., Any] | None) -> None:
    """Tap the loop, and slow it down to a pace that the eye can follow."""
    fg, scenario = loop.flowgraph, loop.scenario
    view = blocks.LiveView(region=scenario.region, show=show, status=lambda: _status(loop))
    if medium_of(loop).simulated:
        rate = scenario.run.symbols * scenario.ofdm.symbol_samples / SHORTEST
        fg.connect(loop.received, blocks.Throttle(rate), view.samples)
    else:
        fg.connect(loop.received, view.samples)
    fg.connect(beside(fg, loop.channel.positions, loop.received), view.positions)
    fg.connect(loop.aggregator, view.estimate)
    fg.connect(loop.reference, view.reference)


def _status(loop: Loop) -> str:
    """A radio's lock and level, and each user's SNR and CFO as the receiver has them."""
    parts, offsets = [], np.zeros(loop.scenario.channel.users)
    if health := health_of(loop.channel):
        peak = 20 * np.log10(max(health.peak, 1e-9))
        parts.append("locked" if health.locked else "NO LOCK")
        parts.append(f"peak {peak:+.0f} dBFS, {100 * health.clipped:.2g}% clipped")
        offsets = offsets + health.offsets
    estimate = getattr(loop.flowgraph.blocks.get("estimator"), "estimate", None)
    if estimate and measured(estimate):
        here, grid = measured(estimate)[-1], estimate.numerology
        gain = (abs(here.h) ** 2).mean((0, 1)) - here.variance
        snr = 10 * np.log10(np.maximum(gain * loop.scenario.power / estimate.noise, 1e-3))
        corrected = estimate.clock_correction.carrier if estimate.clock_correction else 0
        khz = (
            (offsets + estimate.frequency - corrected) * grid.bandwidth_hz / grid.subcarriers / 1e3
        )
        parts += [f"SNR {_listed(snr, '.0f')} dB", f"CFO {_listed(khz, '+.2f')} kHz"]
    return "    ".join(parts)


def _listed(values: Real, form: str) -> str:
    return " ".join(format(value, form) for value in values[:LISTED]) + " ..." * (
        len(values) > LISTED
    )

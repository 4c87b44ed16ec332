"""The whole closed-loop flowgraph of a scenario."""

import itertools
from typing import Any

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.arrays import Array
from ofdmfas.control.policy import Policy
from ofdmfas.errors import InputError
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.settings import ScenarioLike
from ofdmfas.flows.simulation import stages
from ofdmfas.flows.simulation.channels import PathsLike
from ofdmfas.flows.simulation.realization import Realization, realize
from ofdmfas.flows.simulation.suitability import check_for_radio, needs_sync
from ofdmfas.io import Radio
from ofdmfas.model import Problem
from ofdmfas.runtime import Block, Flowgraph, Run, as_block
from ofdmfas.runtime.block import tunables


@attrs.frozen(eq=False, kw_only=True)
class Loop:
    """A scenario's flowgraph, ready to run or to tap, with the blocks most often wanted.

    ``transmitted`` and ``received`` are the blocks whose outputs go into the channel and into
    the demodulator. ``reference`` has the source's symbols, lagging as the received ones do. The
    others are in ``flowgraph.blocks``. Through a radio, ``channel`` is its ``RadioLink`` and
    ``formula`` is None.
    """

    scenario: Scenario
    problem: Problem
    flowgraph: Flowgraph
    source: Block
    transmitted: Block
    channel: blocks.FluidChannel | blocks.RadioLink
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


def build_loop(
    scenario: ScenarioLike = None,
    *,
    paths: PathsLike = None,
    source: Block | None = None,
    radio: Radio | None = None,
) -> Loop:
    """Wire source to aggregator, with the scenario's impairments and its controller.

    ``paths`` (or their file) replaces the scenario's channel, and ``radio`` both that and the
    noise. ``source`` replaces the random symbols; the formula then uses those that it really sends.
    """
    truth = realize(scenario, paths)
    if radio is not None:
        check_for_radio(truth.scenario, paths)
    return wire(truth, source, radio)


def wire(truth: Realization, source: Block | None, radio: Radio | None = None) -> Loop:
    """``build_loop``, once the draws are made."""
    scenario = truth.scenario
    run, control = scenario.run, scenario.control
    if source and getattr(source.describe({}), "numerology", scenario.ofdm) != scenario.ofdm:
        raise InputError("the source's numerology is not the scenario's; give it scenario.ofdm")
    if truth.misled and not stages.is_told(scenario):
        raise InputError(
            "control.angle_error and control.gain_error spoil paths that are given, and this loop "
            "estimates its own; set control.csi=perfect"
        )
    sync = needs_sync(truth, through_radio=radio is not None)

    symbols = source or blocks.SymbolSource(
        run.source,
        users=scenario.channel.users,
        numerology=scenario.ofdm,
        dtype=run.dtype,
        name="source",
    )
    precoder, pilots = (
        blocks.Precoder(),
        blocks.PilotInserter(scenario.power, plan=control.pilots, name="pilots"),
    )
    oscillators = stages.oscillators(truth, sync=sync)
    transmitter = [precoder, pilots, blocks.Modulator(), *stages.front_end(truth), *oscillators]
    channel = _channel(truth, radio, transmitter)
    air = [channel] if radio is not None else [channel, *stages.receiver(truth, sync=sync)]
    demodulator, combiner = blocks.Demodulator(), blocks.Combiner()
    aggregator = blocks.Aggregator(warmup=run.warmup)
    estimator = (
        []
        if stages.is_told(scenario)
        else [blocks.Estimator(learner=control.estimator, coupling=scenario.array.coupling)]
    )
    controller = blocks.Controller(
        limit=control.power,
        region=scenario.region,
        symbols=run.symbols,
        paths=None if estimator else truth.told_channel(offsets=True),
        **attrs.asdict(Policy.of(control), recurse=False),
    )

    fg = Flowgraph()
    fg.connect(symbols, *transmitter, *air, demodulator, combiner)
    for earlier, later in itertools.pairwise(oscillators):
        fg.connect(earlier.rotation, later.earlier)
    reference = beside(fg, symbols, air[-1])
    fg.connect(combiner, aggregator)
    fg.connect(reference, aggregator.reference)
    formula = []
    if isinstance(channel, blocks.FluidChannel):
        formula = [_formula(fg, truth, channel, oscillators, air[-1], source and reference)]
    fg.connect(demodulator, *estimator, controller)
    fg.control(
        controller,
        latency=control.latency,
        b=[precoder, *formula],
        w=[combiner, *formula],
        r=[channel, *estimator],
        mode=[pilots, source] if source and "mode" in tunables(source) else pilots,
        sounding=estimator,
        cfo=oscillators[: control.tracking],
    )
    if sync:
        fg.control(controller, sync=pilots, trim=[oscillators[-1], *estimator])
    return Loop(
        scenario=scenario,
        problem=truth.problem,
        flowgraph=fg,
        source=symbols,
        transmitted=transmitter[-1],
        channel=channel,
        received=air[-1],
        controller=controller,
        aggregator=aggregator,
        formula=formula[0] if formula else None,
        reference=reference,
    )


def _channel(
    truth: Realization, radio: Radio | None, transmitter: list[Block]
) -> blocks.FluidChannel | blocks.RadioLink:
    scenario, impairments = truth.scenario, truth.scenario.impairments
    array: dict[str, Any] = {
        "antennas": scenario.array.antennas,
        "speed": impairments.antenna_speed,
    }
    if scenario.array.ports is not None:
        if impairments.antenna_speed:
            raise InputError(
                "ports switch in array.switch_ticks; leave out impairments.antenna_speed"
            )
        array["switch_ticks"] = scenario.array.switch_ticks
    if radio is not None:
        return blocks.RadioLink(radio, **array, name="radio")
    # A filter at the transmitter takes up part of the prefix, so the channel's leaves it room.
    shared = any(isinstance(stage, blocks.TimingOffset | blocks.Crystal) for stage in transmitter)
    taps = scenario.channel.taps or (12 if shared else 16)
    return blocks.FluidChannel(
        truth.channel, **array, taps=taps, position_error=impairments.position_error, name="channel"
    )


def _formula(
    fg: Flowgraph,
    truth: Realization,
    channel: blocks.FluidChannel,
    oscillators: list[Block],
    received: Block,
    symbols: Block | None,
) -> blocks.Formula:
    """Wired to all that it needs to know of the truth, on the ticks that the receiver scores."""
    scenario, last = truth.scenario, oscillators[-1] if oscillators else None
    gain = 10 ** (stages.gain_db(scenario) / 20)
    formula = blocks.Formula(
        channel, timing_offset=truth.timing_offset, gain=gain, warmup=scenario.run.warmup
    )
    feeds: dict[str, Any] = {
        "positions": channel.positions,
        "rotation": last and last.rotation,
        "symbols": symbols,
    }
    if isinstance(last, blocks.Crystal):
        feeds["lateness"] = last.lateness
    feeds = {port: beside(fg, feed, received) for port, feed in feeds.items() if feed}
    if isinstance(received, blocks.FrameSearch):
        before, after = (fg.spec(block).delay for block in (channel, received))
        late = stages.start_offset(scenario) + before - after

        def misplaced(lateness: Array, offset: Array) -> Array:
            return np.asarray(lateness + (late - offset[:, None]) / scenario.ofdm.oversampling)

        fg.connect(feeds["lateness"], timing := as_block(misplaced, name="lateness"))
        fg.connect(received.offset, timing.offset)
        feeds["lateness"] = timing
    for port, feed in feeds.items():
        fg.connect(feed, getattr(formula, port))
    return formula


def beside(fg: Flowgraph, feed: Any, received: Block) -> Any:
    """``feed``, made to lag as much as the received samples do."""
    if isinstance(received, blocks.Noise) and "crystal" not in fg.blocks:
        return feed  # nothing lags, and describing a channel takes time
    if by := fg.spec(received).lag - fg.spec(feed).lag:
        fg.connect(feed, lag := blocks.Lag(by))
        return lag
    return feed

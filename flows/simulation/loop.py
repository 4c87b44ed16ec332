"""The whole closed-loop flowgraph of a scenario."""

import itertools
import math
import warnings

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.arrays import Real
from ofdmfas.control.policy import Policy
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.settings import ScenarioLike
from ofdmfas.flows.simulation.channels import PathsLike
from ofdmfas.flows.simulation.realization import Realization, realize
from ofdmfas.model import Problem
from ofdmfas.model.taps import tap_powers
from ofdmfas.runtime import Block, Flowgraph, Run
from ofdmfas.runtime.block import tunables


@attrs.frozen(eq=False, kw_only=True)
class Loop:
    """A scenario's flowgraph, ready to run or to tap, with the blocks most often wanted.

    ``transmitted`` and ``received`` are the blocks whose outputs go into the channel and into
    the demodulator. The others are in ``flowgraph.blocks``.
    """

    scenario: Scenario
    problem: Problem
    flowgraph: Flowgraph
    source: Block
    transmitted: Block
    channel: blocks.FluidChannel
    received: Block
    controller: blocks.Controller
    aggregator: blocks.Aggregator
    formula: blocks.Formula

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
    scenario: ScenarioLike = None, *, paths: PathsLike = None, source: Block | None = None
) -> Loop:
    """Wire source to aggregator, with the scenario's impairments and its controller.

    ``paths`` (or their file) replaces the scenario's channel. ``source`` replaces the random
    symbols; the formula then uses the symbols that it really sends.
    """
    truth = realize(scenario, paths)
    scenario, problem = truth.scenario, truth.problem
    run, control, impairments = scenario.run, scenario.control, scenario.impairments
    users, perfect = scenario.channel.users, control.csi == "perfect"

    _check(truth, source)
    symbols = source or blocks.SymbolSource(
        run.source, users=users, numerology=scenario.ofdm, dtype=run.dtype, name="source"
    )
    precoder, pilots = (
        blocks.Precoder(),
        blocks.PilotInserter(scenario.power, plan=control.pilots, name="pilots"),
    )
    correction = [blocks.CarrierOffset(name="correction")] if control.tracking else []
    oscillators = [*correction, *_oscillators(truth)]
    transmitter = [precoder, pilots, blocks.Modulator(), *_front_end(truth), *oscillators]
    channel = blocks.FluidChannel(
        truth.channel,
        antennas=problem.antennas,
        # The timing filter takes up part of the prefix, so the channel's leaves it room.
        taps=scenario.channel.taps or (12 if impairments.timing_offset else 16),
        speed=impairments.antenna_speed,
        position_error=impairments.position_error,
        name="channel",
    )
    receiver = [blocks.Noise(), *_converter(truth)]
    demodulator, combiner = blocks.Demodulator(), blocks.Combiner()
    aggregator = blocks.Aggregator(warmup=run.warmup)
    formula = blocks.Formula(channel, timing_offset=truth.timing_offset, warmup=run.warmup)
    estimator = [] if perfect else [blocks.Estimator(learner=control.estimator)]
    controller = _controller(truth)

    fg = Flowgraph()
    fg.connect(symbols, *transmitter, channel, *receiver, demodulator, combiner, aggregator)
    fg.connect(symbols, aggregator.reference)
    fg.connect(demodulator, *estimator, controller)
    fg.connect(channel.positions, formula)
    if source:
        fg.connect(source, formula.symbols)
    for earlier, later in itertools.pairwise(oscillators):
        fg.connect(earlier.rotation, later.earlier)
    if oscillators:
        fg.connect(oscillators[-1].rotation, formula.rotation)
    fg.control(
        controller,
        latency=control.latency,
        b=[precoder, formula],
        w=[combiner, formula],
        r=[channel, *estimator],
        mode=[pilots, source] if source and "mode" in tunables(source) else pilots,
        sounding=estimator,
        cfo=correction,
    )
    return Loop(
        scenario=scenario,
        problem=problem,
        flowgraph=fg,
        source=symbols,
        transmitted=transmitter[-1],
        channel=channel,
        received=receiver[-1],
        controller=controller,
        aggregator=aggregator,
        formula=formula,
    )


def _check(truth: Realization, source: Block | None) -> None:
    scenario, grid = truth.scenario, truth.scenario.ofdm
    if source and getattr(source.describe({}), "numerology", grid) != grid:
        raise InputError("the source's numerology is not the scenario's; give it scenario.ofdm")
    reach = grid.fft_size / grid.symbol_samples / (2 * scenario.channel.users)
    if scenario.control.csi == "estimated" and abs(truth.cfo).max() > reach:
        warnings.warn(
            f"the pilots of {scenario.channel.users} users cannot tell a carrier offset beyond "
            f"{reach:.2g} from a smaller one, so tracking will fail",
            ModelWarning,
            stacklevel=3,
        )


def _controller(truth: Realization) -> blocks.Controller:
    scenario, control = truth.scenario, truth.scenario.control
    return blocks.Controller(
        region=scenario.region,
        **attrs.asdict(Policy.of(control), recurse=False),
        symbols=scenario.run.symbols,
        paths=truth.apparent_channel if control.csi == "perfect" else None,
    )


def _front_end(truth: Realization) -> list[Block]:
    impairments = truth.scenario.impairments
    stages: list[Block] = []
    if impairments.pa_backoff_db is not None:
        saturation = np.sqrt(_sample_power(truth.scenario) * 10 ** (impairments.pa_backoff_db / 10))
        stages.append(blocks.RappAmplifier(saturation, smoothness=impairments.pa_smoothness))
    if impairments.timing_offset:
        stages.append(blocks.TimingOffset(truth.timing_offset))
    return stages


def _oscillators(truth: Realization) -> list[Block]:
    impairments = truth.scenario.impairments
    stages: list[Block] = [blocks.CarrierOffset(truth.cfo)] if impairments.cfo else []
    if impairments.phase_noise:
        stages.append(blocks.PhaseNoise(impairments.phase_noise))
    return stages


def _converter(truth: Realization) -> list[Block]:
    """The ADC, its range set as by a slow gain control with everyone at full power."""
    impairments = truth.scenario.impairments
    if impairments.adc_bits is None:
        return []
    power = 1 + _sample_power(truth.scenario) @ tap_powers(truth.channel).sum(1)
    full_scale = math.sqrt(power / 2 * 10 ** (impairments.adc_headroom_db / 10))
    return [blocks.Quantizer(impairments.adc_bits, full_scale)]


def _sample_power(scenario: Scenario) -> Real:
    """Each user's mean power a sample, with every active subcarrier at the limit."""
    return np.asarray(scenario.power * scenario.ofdm.active.sum() / scenario.ofdm.fft_size)

"""The closed loop of a scenario, joined from its stages, a medium and a receiver."""

import itertools
import warnings
from typing import Any

import numpy as np

from ofdmfas import blocks
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.io.radio import AnyRadio, sends_bursts
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.detection import COHERENT, Detection
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import Chain, Medium, beside, outputs_of
from ofdmfas.link.radio import BurstingRadio, StreamingRadio
from ofdmfas.link.realization import Realization, realize
from ofdmfas.link.receiver import Receiver, choose_receiver
from ofdmfas.link.simulated import Simulated
from ofdmfas.link.stages import Stages
from ofdmfas.runtime import Block, Flowgraph
from ofdmfas.runtime.block import tunables
from ofdmfas.scenario.keys import reaches
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Scenario, pilots_of
from ofdmfas.validation.settings import Reach


def build_loop(
    scenario: ScenarioLike = None,
    *,
    paths: PathsLike = None,
    source: Block | None = None,
    radio: AnyRadio | None = None,
) -> Loop:
    """Wire source to aggregator, with the scenario's impairments and its controller.

    ``paths`` (or their file) replaces the scenario's channel, and ``radio`` both that and the
    noise. ``source`` replaces the random symbols; the formula then uses those that it really sends.

    >>> loop = build_loop({"control.scheme": "fpa", "impairments.adc_bits": 8})
    >>> loop.flowgraph.connect(loop.received, probe := blocks.Probe(10))
    >>> _ = loop.flowgraph.run(100)
    >>> probe.data.shape, loop.flowgraph.blocks["quantizer"].bits
    ((10, 4, 160), 8)
    """
    scenario, medium = as_scenario(scenario), medium_for(radio)
    if unused := [key for key in scenario.changes() if reaches(key, Reach.AGGREGATION)]:
        message = f"{', '.join(unused)} can have an effect only on an aggregation"
        warnings.warn(message, ModelWarning, stacklevel=2)
    medium.check(scenario, paths)
    return wire(realize(scenario, paths), medium, source)


def medium_for(radio: AnyRadio | None) -> Medium:
    """Simulated or real is decided here."""
    if radio is None:
        return Simulated()
    return BurstingRadio(radio) if sends_bursts(radio) else StreamingRadio(radio)


def medium_of(loop: Loop) -> Medium:
    """Also of a loop that a user has put together."""
    return medium_for(getattr(loop.channel, "radio", None))


def wire(
    truth: Realization, medium: Medium, source: Block | None, detection: Detection = COHERENT
) -> Loop:
    """``build_loop``, once the draws are made."""
    scenario, problem, fg = truth.scenario, truth.problem, Flowgraph()
    receiver = choose_receiver(truth, medium)
    stages = truth.stages(receiver.suffers)
    if detection.coherent:
        _warn_of_aliasing(receiver, stages)

    symbols = _checked(source, scenario) if source else _random_symbols(scenario)
    precoder = blocks.Precoder()
    pilots = blocks.PilotInserter(scenario.power, plan=pilots_of(scenario), name="pilots")
    oscillators = receiver.steered(stages.blocks("oscillator"))
    transmitter: list[Any] = [
        precoder,
        pilots,
        blocks.Modulator(),
        *stages.blocks("transmitter"),
        *oscillators,
    ]
    weighted = symbols
    if scenario.weights is not None:
        fg.connect(symbols, weighted := blocks.Gain(problem.weights, name="weights"))
    fg.connect(weighted, *transmitter)

    sent, search = fg.spec(transmitter[-1]), receiver.synchronizer()
    air: list[Any] = [*medium.blocks(truth, stages, sent, framed=bool(search)), *search]
    demodulator, combiner = blocks.Demodulator(), detection.detector()
    fg.connect(transmitter[-1], *air, demodulator, combiner)
    for block in (one for one in air if isinstance(one, blocks.Interferers)):
        fg.connect(air[0].positions, block.positions)
    for earlier, later in itertools.pairwise(b for b in transmitter if "rotation" in outputs_of(b)):
        fg.connect(earlier.rotation, later.earlier)

    aggregator, reference = (
        blocks.Aggregator(warmup=scenario.run.warmup),
        beside(fg, weighted, air[-1]),
    )
    fg.connect(combiner, aggregator)
    fg.connect(reference, aggregator.reference)
    chain = Chain(symbols, transmitter, air)
    formula = detection.formula(medium)(
        fg, truth, stages, chain, reference if source or scenario.weights else None
    )

    estimator: list[Any] = detection.estimator(receiver)
    controller = receiver.controller(
        scenario.region, scenario.run.symbols, weights=scenario.weights
    )
    watching = [formula] if formula else []
    corrections = receiver.corrections(pilots, oscillators, air[0], estimator)
    fg.connect(demodulator, *estimator, controller)
    if not medium.simulated:
        fg.connect(air[0].positions, estimator[0].positions)
    fg.control(
        controller,
        latency=scenario.control.latency,
        b=[precoder, *watching],
        w=[combiner, *watching],
        r=[air[0], *estimator],
        mode=[pilots, source] if source and "mode" in tunables(source) else pilots,
        sounding=estimator,
        **{
            name: [*takers, *(block for block in watching if takers and name in tunables(block))]
            for name, takers in corrections.items()
        },
    )
    return Loop(
        scenario=scenario,
        problem=problem,
        flowgraph=fg,
        source=symbols,
        transmitted=transmitter[-1],
        channel=air[0],
        received=air[-1],
        controller=controller,
        aggregator=aggregator,
        formula=formula,
        reference=reference,
    )


def _random_symbols(scenario: Scenario) -> Block:
    run, users = scenario.run, scenario.channel.users
    return blocks.SymbolSource(
        run.source, users=users, numerology=scenario.ofdm, dtype=run.dtype, name="source"
    )


def _checked(source: Block, scenario: Scenario) -> Block:
    if getattr(source.describe({}), "numerology", scenario.ofdm) != scenario.ofdm:
        raise InputError("the source's numerology is not the scenario's; give it scenario.ofdm")
    return source


def _warn_of_aliasing(receiver: Receiver, stages: Stages) -> None:
    """The simulator knows the draws, and may say so. The receiver is already chosen."""
    reach, means = receiver.cfo_range
    if np.abs(stages.effect.cfo).max() > reach:
        warnings.warn(
            f"{means} cannot tell a carrier offset beyond {reach:.2g} from a smaller one, so "
            "tracking will fail",
            ModelWarning,
            stacklevel=4,
        )

"""A scenario's loop, and the table from its keys to public blocks."""

import math
from collections.abc import Callable, Collection
from contextlib import nullcontext
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.blocks.streams import entry_to, nearest
from ofdmfas.control.commands import Status
from ofdmfas.control.planner import Policy
from ofdmfas.errors import InputError, ModelWarning, WiringError, notify
from ofdmfas.io.radio import AnyRadio, sends_bursts
from ofdmfas.model import Design, Problem
from ofdmfas.optimize import fpa
from ofdmfas.output.display import Brief
from ofdmfas.radio.carrier import Health
from ofdmfas.runtime import Block, Flowgraph, Run, Spec
from ofdmfas.runtime.block import tunables
from ofdmfas.runtime.flowgraph import Node
from ofdmfas.scenario.draws import PathsLike, Realization, realize
from ofdmfas.scenario.keys import DEFAULTS, ImpairmentKeys
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.parts import USERS_PLACES, StageTerm, block_of, name_of
from ofdmfas.scenario.scenario import Call, Scenario, pilots_of
from ofdmfas.theory.effects import SHARING_TAPS, Chain
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.settings import noting_reads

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


def _amplifier(keys: ImpairmentKeys, truth: Realization) -> Block:
    saturation = np.sqrt(truth.transmit_power * 10 ** ((keys.pa_backoff_db or 0) / 10))
    return blocks.RappAmplifier(saturation, smoothness=keys.pa_smoothness)


def _start_offset(keys: ImpairmentKeys, truth: Realization) -> Block:
    return blocks.StartOffset(round(keys.start_offset * truth.scenario.ofdm.oversampling))


def _dc_offset(keys: ImpairmentKeys, truth: Realization) -> Block:
    return blocks.DCOffset(math.sqrt(truth.received_power * 10 ** ((keys.dc_offset_db or 0) / 10)))


def _adc(keys: ImpairmentKeys, truth: Realization) -> Block:
    """A slow gain control would go by the mean power of signal and noise."""
    full_scale = math.sqrt((1 + truth.received_power) / 2 * 10 ** (keys.adc_headroom_db / 10))
    return blocks.Quantizer(keys.adc_bits or 0, full_scale)


# Where each block stands and how it is made, by its key of ``impairments``, in the signal's order.
IMPAIRMENTS: dict[str, tuple[str, Callable[[ImpairmentKeys, Realization], Block]]] = {
    "pa_backoff_db": ("transmitter", _amplifier),
    "timing_offset": ("transmitter", lambda _, t: blocks.TimingOffset(t.drawn("timing_offset"))),
    "cfo": ("oscillator", lambda _, t: blocks.CarrierOffset(t.drawn("cfo"))),
    "phase_noise": ("oscillator", lambda keys, _: blocks.PhaseNoise(keys.phase_noise)),
    "crystal_ppm": ("oscillator", lambda _, t: blocks.Crystal(t.drawn("crystal_ppm"))),
    "start_offset": ("antenna", _start_offset),
    "dc_offset_db": ("receiver", _dc_offset),
    "adc_bits": ("receiver", _adc),
    "rx_gain_db": ("receiver", lambda keys, _: blocks.ReceiverGain(keys.rx_gain_db)),
}
LATER = {f"control.{name}" for name in attrs.fields_dict(Policy) if name != "hardware"}
LATER |= {"run.symbols", "run.chunk", "run.threads", "run.baseline", "seed", "trial"}
HARDWARE = ("pa_backoff_db", "dc_offset_db", "adc_bits")  # whose terms need no controller
FIXED = ("fpa", fpa, DEFAULTS["control.scheme"])  # the schemes that a reciprocal link takes
UNDONE_BY_PERFECT_CSI = ("crystal_ppm", "start_offset", "rx_gain_db")


def switched_on(scenario: Scenario, names: Collection[str] = IMPAIRMENTS.keys()) -> list[str]:
    """Those of these keys of ``impairments`` that are off their defaults."""
    return [n for n in names if getattr(scenario.impairments, n) != DEFAULTS[f"impairments.{n}"]]


def build_loop(
    scenario: ScenarioLike = None,
    *,
    paths: PathsLike = None,
    source: Block | None = None,
    radio: AnyRadio | None = None,
) -> Loop:
    """Wire a scenario's flowgraph, with its impairments and its controller, and do not run it.

    Args:
        scenario: A ``Scenario``, a dict of its keys, or a TOML file; None for the defaults.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.
        source: A block in place of the random symbols. The formula then uses those that it really
            sends.
        radio: A ``Radio`` or ``BurstRadio``, in place of the channel and the noise.

    Returns:
        The flowgraph with its main blocks.

    Example:
        >>> from ofdmfas import blocks
        >>> from ofdmfas.flows import build_loop
        >>> loop = build_loop({"control.scheme": "fpa", "impairments.adc_bits": 8})
        >>> loop.flowgraph.connect(loop.received, probe := blocks.Probe(10))
        >>> _ = loop.flowgraph.run(100)
        >>> probe.data.shape, loop.flowgraph.blocks["quantizer"].bits
        ((10, 4, 160), 8)
    """
    return draw_and_build(as_scenario(scenario), paths, source, radio)[0]


def draw_and_build(
    scenario: Scenario, paths: PathsLike, source: Block | None, radio: AnyRadio | None
) -> tuple[Loop, Realization]:
    """``build_loop``, with the draws."""
    with Call(scenario, lambda key: not read_in_a_run(key)).watching() as call:
        check_medium(scenario, paths, radio)
        loop = wire(truth := realize_for(scenario, paths, radio), source, radio)
        call.name_unread("a radio has a channel of its own, so the loop" if radio else "the loop")
    return attrs.evolve(loop, warnings=call.warnings), truth


def read_in_a_run(key: str) -> bool:
    """Whether building the loop only hands a key on, so that running it shows if it is used."""
    return key in LATER


def realize_for(scenario: Scenario, paths: PathsLike, radio: object) -> Realization:
    """The draws. Through a radio, drawing a channel is no use of its keys."""
    with noting_reads(None) if radio else nullcontext():
        return realize(scenario, paths)


def check_medium(scenario: Scenario, paths: PathsLike, radio: AnyRadio | None) -> None:
    """Refuse, before any draw, what the simulator or the radio cannot serve."""
    if radio is None:
        with noting_reads(None):
            keys = scenario.channel
            if paths is None and keys.model == "random":  # so many paths are large even to draw
                least_span = int(keys.max_delay * scenario.ofdm.oversampling / 2)
                taps = (keys.taps or SHARING_TAPS) + least_span
                limits.check_elements(paths=keys.users * keys.paths, taps=taps)
        return
    bursts, control = sends_bursts(radio), scenario.control
    for name in filter(attrs.fields_dict(type(scenario.radio)).__contains__, dir(radio)):
        getattr(scenario.radio, name)  # a device's own settings count as read
    known = {
        "the paths": paths is not None,
        "control.csi": control.csi != "estimated",
        "control.sync": control.sync is False,
    }
    if key := next(filter(known.get, known), None):
        raise InputError(
            f"a radio's channel and timing are its own, and not known; leave out {key}"
        )
    if bursts and switched_on(scenario, ["cfo", "crystal_ppm"]):
        raise InputError(
            "a simulated oscillator would stand still between bursts; leave out "
            "impairments.cfo and impairments.crystal_ppm"
        )
    stages = scenario.impairments.stages or ()
    if theirs := [repr(stage) for stage in stages if stage.place not in USERS_PLACES]:
        message = f"a radio takes the place of the stage {', '.join(theirs)}"
        notify(message, ModelWarning)


def wire(
    truth: Realization, source: Block | None, radio: AnyRadio | None, *, coherent: bool = True
) -> Loop:
    """``build_loop``, once the draws are made. Unless ``coherent``, it detects energies."""
    scenario, fg = truth.scenario, Flowgraph()
    _ = radio or truth.channel  # whose keys count as read, unlike the problem's
    with noting_reads(None):  # which is only shown
        problem = truth.problem
    symbols = last = _checked(source, scenario) if source else _random_symbols(scenario)
    if scenario.weights is not None:
        fg.connect(symbols, last := blocks.Gain(problem.weights, name="weights"))
    perfect = coherent and scenario.control.csi == "perfect"
    reciprocal = _is_reciprocal(truth, coherent=coherent)
    plan = pilots_of(scenario) if coherent and not (perfect or reciprocal) else "tdm"
    # A radio's level undoes any power that all users share.
    power = problem.power if radio and not np.ptp(problem.power) else scenario.power
    fg.connect(last, transmitter := blocks.Transmitter(power, plan=plan, name=""))
    wanted = [name for name in IMPAIRMENTS if not (perfect and name in UNDONE_BY_PERFECT_CSI)]
    chain = _Chain(fg, transmitter, truth, wanted, stages=True)
    chain.impair(*USERS_PLACES)
    if radio is None:
        truth.require_power()
        error = scenario.impairments.position_error
        air = chain.through_the_air(**_drive(scenario), position_error=error)
    else:
        chain.add(air := _radio_link(scenario, radio))
    if getattr(radio, "fixed", False) and truth.moves:
        notify("without radio.motors the antennas are fixed, so the scheme is fpa", ModelWarning)
        truth = attrs.evolve(truth, scenario=scenario.replace(control={"scheme": "fpa"}))
    if reciprocal:
        receiver = _both_ways(fg, scenario, transmitter)
    else:
        receiver = _receiver(truth, fg.spec(chain.last), perfect=perfect, coherent=coherent)
    chain.add(receiver)
    fg.connect(last, receiver.reference)
    fg.control(receiver, transmitter, air)
    if "mode" in tunables(symbols) and source:
        fg.control(receiver, mode=symbols)
    loop = Loop.of(fg, scenario=scenario, problem=problem)
    if radio is not None:
        return loop
    loop.flowgraph.connect(formula := blocks.Formula(warmup=scenario.run.warmup))
    return attrs.evolve(loop, formula=formula)


def chain_by_formula(truth: Realization) -> Chain:
    """What the scenario's hardware, interferers and channel declare, with nothing that turns."""
    scenario, fg = truth.scenario, Flowgraph()
    source = blocks.SymbolSource(users=scenario.channel.users, numerology=scenario.ofdm)
    fg.connect(source, transmitter := blocks.Transmitter(scenario.power, plan="tdm"))
    chain = _Chain(fg, transmitter, truth, HARDWARE, stages=False)
    chain.impair(*USERS_PLACES)
    chain.through_the_air(antennas=scenario.array.antennas)
    chain.add(blocks.Demodulator())
    declared = Chain.of(fg.spec(chain.last))
    declared.oscillators = None
    return declared


@attrs.define(eq=False)
class _Chain:
    """Blocks in a row, with the ``wanted`` impairments and perhaps the user's ``stages``."""

    flowgraph: Flowgraph
    last: Node
    truth: Realization
    wanted: Collection[str]
    stages: bool

    def add(self, *nodes: Node) -> None:
        self.flowgraph.connect(self.last, *nodes)
        self.last = nodes[-1]

    def impair(self, *places: str) -> None:
        """At each place, the user's own come first."""
        fg, truth = self.flowgraph, self.truth
        for place in places:
            for stage, context in truth.stages_at(place) if self.stages else ():
                term = StageTerm(stage, context, name=f"{name_of(stage)}_term")
                fg.connect(self.last, term.before)
                self.add(block_of(stage, context), term)
            for name, (where, block) in IMPAIRMENTS.items():
                if where == place and name in self.wanted and switched_on(truth.scenario, [name]):
                    self.add(block(truth.scenario.impairments, truth))

    def through_the_air(self, **options: Any) -> Block:
        """Add the channel, which is returned, and all after it up to the receiver."""
        truth, taps = self.truth, self.truth.scenario.channel.taps
        channel = blocks.FluidChannel(truth.channel, taps=taps, name="channel", **options)
        self.add(channel, *[blocks.Interferers(truth.interference)] if truth.interference else [])
        self.impair("antenna")
        self.add(blocks.Noise())
        self.impair("receiver")
        return channel


def _drive(scenario: Scenario) -> dict[str, Any]:
    """The keywords by which a channel block knows its antennas, and what moves them."""
    array, speed = scenario.array, scenario.impairments.antenna_speed
    if array.ports is None:
        return {"antennas": array.antennas, "speed": speed}
    if speed:
        raise InputError("ports switch in array.switch_ticks; leave out impairments.antenna_speed")
    return {"antennas": array.antennas, "switch_ticks": array.switch_ticks}


def _radio_link(scenario: Scenario, radio: AnyRadio) -> Block:
    keys, options = scenario.radio, _drive(scenario)
    options |= {"max_delay": keys.max_delay, "region": scenario.region, "name": "radio"}
    options |= {} if keys.level_dbfs is None else {"level_dbfs": keys.level_dbfs}
    if sends_bursts(radio):
        options |= {name: getattr(keys, name) for name in ("lead", "burst_ticks", "settle_s")}
        return blocks.BurstLink(radio, **options)
    return blocks.RadioLink(radio, **options, paced=keys.paced)


def _receiver(
    truth: Realization, received: Spec, *, perfect: bool, coherent: bool
) -> blocks.Receiver:
    """Perfect CSI is handed the truth here. Every other receiver gets keys alone."""
    scenario, control = truth.scenario, truth.scenario.control
    with noting_reads(None):  # the controller reads these as it needs them
        options = attrs.asdict(Policy.of(control), recurse=False)
    ratings = ratings_of(received)
    if coherent:
        options["limit"] = control.power
    if coherent and ratings.hardware:
        options["hardware"] = control.hardware
    options |= {"region": scenario.region, "weights": scenario.weights}
    options |= {"symbols": scenario.run.symbols, "warmup": scenario.run.warmup}
    if perfect:
        options |= {"paths": truth.known_channel(offsets=True), "interference": truth.interference}
        return blocks.Receiver(latency=control.latency, name="", **options)
    if truth.has_csi_error:
        raise InputError(
            "control.angle_error and control.gain_error spoil paths that are given, and this loop "
            "estimates its own; set control.csi=perfect"
        )
    if not ratings.radio:  # which always synchronizes
        stated = attrs.asdict(scenario.rated).items()
        rated = {k: abs(getattr(scenario.impairments, k)) if v is None else v for k, v in stated}
        options |= {"rated": rated, "sync": control.sync}
    if coherent:
        options |= {"estimator": control.estimator, "listen": control.listen}
        options |= {"coupling": scenario.array.coupling}
    else:
        options |= {"estimator": blocks.PowerEstimator(name="estimator"), "refit": True}
    return blocks.Receiver(latency=control.latency, name="", **options)


def _is_reciprocal(truth: Realization, *, coherent: bool) -> bool:
    """Whether ``control.csi`` says so. What needs each user's channel at the array is refused."""
    with noting_reads(None):
        if (control := truth.scenario.control).csi != "reciprocal":
            return False
    unserved = {
        "the energy modem (aggregate.modem)": not coherent,
        "a control.scheme but fpa, as its antennas stay put": control.scheme not in FIXED,
        "control.power": control.power != "subcarrier",
        "control.sync": control.sync,
        "control.listen": control.listen,
        "control.angle_error or control.gain_error": truth.has_csi_error,
        "weights": truth.scenario.weights is not None,
    }
    if found := [what for what in unserved if unserved[what]]:
        raise InputError(f"control.csi=reciprocal cannot serve {' or '.join(found)}")
    return True


def _both_ways(fg: Flowgraph, scenario: Scenario, transmitter: Node) -> blocks.Receiver:
    """Wire the downlink, from a receiver that is returned to the users' transmitter."""
    control, users = scenario.control, blocks.Responder()
    array = blocks.Coordinator(
        downlink_db=scenario.link.downlink_db,
        region=scenario.region,
        tracking=control.tracking,
        pilot_share=control.pilot_share,
    )
    options: dict[str, Any] = {"latency": control.latency, "warmup": scenario.run.warmup}
    fg.connect(receiver := blocks.Receiver(controller=array, name="", **options))
    downlink = blocks.Downlink(calibration_error=scenario.impairments.calibration_error)
    modulator, noise = blocks.Modulator(name="array_modulator"), blocks.Noise(name="users_noise")
    fg.connect(array, modulator, downlink, noise, users)
    fg.control(array, users)
    fg.control(users, transmitter)
    return receiver


def _random_symbols(scenario: Scenario) -> Block:
    run, users = scenario.run, scenario.channel.users
    return blocks.SymbolSource(
        run.source, users=users, numerology=scenario.ofdm, dtype=run.dtype, name="source"
    )


def _checked(source: Block, scenario: Scenario) -> Block:
    if getattr(source.describe({}), "numerology", scenario.ofdm) != scenario.ofdm:
        raise InputError("the source's numerology is not the scenario's; give it scenario.ofdm")
    return source

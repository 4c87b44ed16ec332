"""The simulated medium: a channel that filters samples, the noise, and the stages around it."""

import warnings
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.formula import Formula
from ofdmfas.blocks.impairments.stage import Impairment, declares_distortion
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import ModelWarning
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import Chain, Medium, beside, drive_of, outputs_of
from ofdmfas.link.realization import Realization
from ofdmfas.link.stages import Stages
from ofdmfas.link.theory import SHARING_TAPS, TAPS, ImpairedFormula, filters_of, outruns_prefix
from ofdmfas.model import Problem
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import tap_powers
from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime import Block, Flowgraph, Spec, as_block
from ofdmfas.runtime.flowgraph import Node, Terminal
from ofdmfas.scenario.keys import info_of, stages_of
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.hardware import NOISE
from ofdmfas.theory.impaired import Lags, Oscillators
from ofdmfas.theory.prediction import Prediction
from ofdmfas.theory.signal import UNKNOWN, SymbolStatistics
from ofdmfas.validation import limits
from ofdmfas.validation.settings import Reach

OWN_KEYS = ("doppler", "speed_kmh", "antenna_speed", "position_error")  # of ``impairments``


class Simulated(Medium):
    simulated, finds_frames = True, False

    def check(self, scenario: Scenario, paths: PathsLike) -> None:
        if unused := [key for key in scenario.changes() if info_of(key).reach == Reach.RADIO]:
            message = f"without a radio, {', '.join(unused)} can have no effect"
            warnings.warn(message, ModelWarning, stacklevel=3)
        keys = scenario.channel
        if paths is None and keys.model == "random":  # so many paths are large even to draw
            span = int(keys.max_delay * scenario.ofdm.oversampling / 2)  # of the delays, at least
            taps = (keys.taps or SHARING_TAPS) + span
            limits.check_elements(paths=keys.users * keys.paths, taps=taps)

    def blocks(self, truth: Realization, stages: Stages, sent: Spec, *, framed: bool) -> list[Node]:
        scenario, advance = truth.scenario, 0
        taps = scenario.channel.taps or (SHARING_TAPS if sent.delay else TAPS)
        if not framed and (sent.delay or outruns_prefix(truth, taps)):
            filters = filters_of(truth, stages, taps, resampled=bool(sent.lag))
            advance = filters.best_advance(sent.delay + filters.channel.bulk)
        channel = FluidChannel(
            truth.channel,
            **drive_of(scenario),
            taps=taps,
            advance=advance,
            position_error=scenario.impairments.position_error,
            name="channel",
        )
        others = [blocks.Interferers(truth.interference)] if truth.interference else []
        return [
            channel,
            *others,
            *stages.blocks("antenna"),
            blocks.Noise(),
            *stages.blocks("receiver"),
        ]

    def formula(
        self, fg: Flowgraph, truth: Realization, stages: Stages, chain: Chain, symbols: Block | None
    ) -> Formula:
        channel, received, effect = cast(FluidChannel, chain.air[0]), chain.air[-1], stages.effect
        formula = _formula(fg, truth, stages, chain)
        feeds: dict[str, Any] = {
            "positions": channel.positions,
            "rotation": _last_output(chain.transmitter, "rotation"),
            "symbols": symbols,
            "timing_error": _last_output(chain.transmitter, "timing_error"),
        }
        feeds = {port: beside(fg, feed, received) for port, feed in feeds.items() if feed}
        if found := _last_output([received], "offset"):
            start = effect.start + fg.spec(channel).delay - fg.spec(received).delay
            oversampling = truth.scenario.ofdm.oversampling

            def with_the_frames(clock: Array, offset: Array) -> Array:
                """A frame that is found early makes every user late."""
                return np.asarray(clock + (start - offset[:, None]) / oversampling)

            timing = as_block(with_the_frames, name="timing_error")
            fg.connect(feeds["timing_error"], timing)
            fg.connect(found, timing.offset)
            feeds["timing_error"] = timing
        for port, feed in feeds.items():
            fg.connect(feed, getattr(formula, port))
        return formula

    def error_terms(self, loop: Loop) -> Terminal:
        return cast(Formula, loop.formula).terms

    def prediction(self, loop: Loop, measurement: Measurement) -> tuple[Problem, Prediction]:
        return loop.problem, cast(Formula, loop.formula).prediction

    def caveats(self, loop: Loop) -> tuple[str, ...]:
        own = loop.scenario.impairments.stages or ()
        return tuple(
            f"the stage {type(stage).__name__} declares no distortion, so the formula leaves it out"
            for stage in own
            if not declares_distortion(type(stage))
        )

    def cause_of_failure(self, loop: Loop) -> str | None:
        problem = loop.problem
        weak = problem.power * tap_powers(problem.channel).sum(1) * problem.antennas < 1
        if weak.any():
            return f"{weak.sum()} of {len(weak)} users arrive under the noise; raise snr_db"
        terms = cast(Formula, loop.formula).prediction.terms
        if (largest := max(terms, key=terms.__getitem__)) not in ("misalignment", NOISE):
            return f"the largest term of the MSE is {largest}"
        impaired = [key for key in _impairments(loop.scenario) if key != "rx_gain_db"]
        return f"the likely cause is impairments.{' or '.join(impaired)}" if impaired else None

    def has_warned(self, loop: Loop) -> bool:
        """Delays that outrun the prefix by far."""
        delay = np.asarray(loop.problem.channel.delay)[tap_powers(loop.problem.channel) > 0]
        return bool(delay.max(initial=0) > 2 * loop.scenario.ofdm.cp + 16)


def _formula(fg: Flowgraph, truth: Realization, stages: Stages, chain: Chain) -> Formula:
    """The linear one wherever that is the whole truth, since it is quicker."""
    scenario, effect, channel = truth.scenario, stages.effect, cast(FluidChannel, chain.air[0])
    grid, sent, received = scenario.ofdm, fg.spec(chain.transmitter[-1]), fg.spec(chain.air[-1])
    linear: dict[str, Any] = {
        "timing_offset": effect.delay,
        "gain": 10 ** (effect.gain_db / 20),
        "warmup": scenario.run.warmup,
    }
    resampled = any(isinstance(block, blocks.Crystal) for block in chain.transmitter)
    turns = resampled or np.any(effect.cfo) or effect.linewidth or truth.channel.max_doppler
    filtered = sent.delay or effect.start or grid.oversampling == 1 or truth.interference
    if not (stages.hardware or turns or filtered or outruns_prefix(truth, channel.taps)):
        return Formula(channel, **linear)
    none = np.zeros(truth.channel.users)
    oscillators = Oscillators(
        cfo=none + effect.cfo - effect.ppm * grid.spacings_a_ppm,
        ppm=none + effect.ppm,
        linewidth=effect.linewidth,
        correction=none,
        clock=ClockCorrection.none(len(none), grid),
    )
    kind = getattr(chain.source, "symbols", None)
    symbols = SymbolStatistics.of_kind(kind) if isinstance(kind, str) else UNKNOWN
    if scenario.weights is not None:
        symbols = attrs.evolve(symbols, covariance=np.diag(np.square(scenario.weights) + 0j))
    return ImpairedFormula(
        channel,
        **linear,
        hardware=stages.hardware,
        filters=filters_of(truth, stages, channel.taps, resampled=resampled),
        lags=Lags(sent.delay, received.delay, 0 if "framed" in received.metadata else effect.start),
        oscillators=oscillators if turns else None,
        statistics={None: symbols},
        interference=truth.interference,
        name="formula",
    )


def _last_output(nodes: list[Node], port: str) -> Any:
    return next((getattr(node, port) for node in reversed(nodes) if port in outputs_of(node)), None)


def _impairments(scenario: Scenario) -> list[str]:
    """The keys of those that are switched on."""
    keys = scenario.impairments
    stages = (
        stage.switch if isinstance(stage, Impairment) else f"stages ({type(stage).__name__})"
        for stage in stages_of(keys)
    )
    return sorted({*map(str, stages), *(name for name in OWN_KEYS if getattr(keys, name))})

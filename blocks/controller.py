"""Closing the loop: the controller, and the receiver that holds it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from ofdmfas.blocks.estimator import Estimator
from ofdmfas.blocks.receiver import Aggregator, Combiner, Demodulator
from ofdmfas.blocks.streams import noise_amplitude, numerology_of, rated_hardware
from ofdmfas.channel.coupling import coupled
from ofdmfas.control.commands import CommandQueue
from ofdmfas.control.estimated_csi import EstimatedCSISchedule
from ofdmfas.control.guard import Event
from ofdmfas.control.listening import ListeningSchedule
from ofdmfas.control.planner import Planner
from ofdmfas.control.policy import Policy
from ofdmfas.control.power_control import PowerControlSchedule
from ofdmfas.control.schedule import PerfectCSISchedule, Schedule
from ofdmfas.control.sounding import Sounding, Sweeper, layout_count
from ofdmfas.control.synchronization import Synchronization
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import InputError, WiringError
from ofdmfas.model import Design, Interference, Paths, Problem, Region
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.channel import Channel, a_channel
from ofdmfas.model.design import checked_weights
from ofdmfas.model.pilots import TDM, pilot_plan, round_ticks
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.synchronization import RANGING, Preamble
from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import Array, Real
from ofdmfas.optimize import Solution, fixed_layout
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import OWN_MSE, PLANE_WAVES, aperture_of, stated
from ofdmfas.optimize.search.attempt import require_plane_waves
from ofdmfas.runtime import Block, Flowgraph, Hierarchy, Run, Spec, Update, stream
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.runtime.scheduler import look_again
from ofdmfas.validation import limits
from ofdmfas.validation.checks import non_negative_per_user, whole
from ofdmfas.validation.settings import same_as


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class Controller(Block):
    """Sounds the channel, optimizes on the estimate, and keeps b, w and r up to date.

    It pushes ``b``, ``w``, ``r``, ``mode`` (to the pilot inserter), ``sounding`` (to the
    estimator) and, if that is connected, ``cfo`` (to a ``CarrierOffset`` that corrects the
    transmitters). The design in force stays in ``design``. From the stream it reads K, M, the
    noise variance and the antennas' rated speed, and with ``hardware="known"`` what a
    ``RappAmplifier``, a ``DCOffset`` and a ``Quantizer`` declare.

    With ``sync`` connected to the pilot inserter it opens with a preamble, so that a
    ``FrameSearch`` finds the symbols and the estimator measures the noise. With
    ``clock_correction`` connected too, to a ``Crystal`` and the estimator, it corrects the users'
    carriers, clocks and timing. After ticks tagged "unlocked" it acquires them again.

    power    the limit on |b|^2: one number, or one a user; by default the pilots' power
    limit    "subcarrier", "total" for a limit on its mean over them, or a ``PowerLimit``
    region   where the antennas may stand: a ``Region``, ``Ports`` or any ``Aperture``
    symbols  how long the stream will be, if known, so that sounding leaves time for data
    paths    the true channel, for perfect CSI; then no pilot is sent, and the input is not read
    interference  likewise, with ``paths``
    weights  (K,), if the users send their symbols times these; b is then pushed over them
    """

    power: ArrayLike | None = None
    limit: str | PowerLimit = "subcarrier"
    region: Aperture = attrs.field(factory=Region, validator=an_aperture)
    scheme: str | Callable[..., Any] = same_as(Policy, "scheme")
    effort: float = same_as(Policy, "effort")
    layouts: int | None = same_as(Policy, "layouts")
    refit: bool = same_as(Policy, "refit")
    tracking: bool = same_as(Policy, "tracking")
    pilot_share: float = same_as(Policy, "pilot_share")
    robust: bool = same_as(Policy, "robust")
    hardware: str = same_as(Policy, "hardware", default="ignored")
    reference_antenna: bool = same_as(Policy, "reference_antenna", default=False)
    guard: bool = same_as(Policy, "guard")
    feedback_bits: int | None = same_as(Policy, "feedback_bits")
    feedback_loss: float = same_as(Policy, "feedback_loss")
    feedback_rate: float = same_as(Policy, "feedback_rate")
    symbols: int | None = attrs.field(default=None, validator=optional(whole(1)))
    paths: Channel | None = attrs.field(default=None, validator=optional(a_channel), repr=False)
    interference: Interference | None = attrs.field(default=None, repr=False)
    weights: ArrayLike | None = None
    design: Design | None = attrs.field(default=None, init=False, repr=False)
    inputs = stream()
    pushes = ("b", "w", "r", "mode", "sounding")

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, ...]:
        power, antennas = self._sizes(specs["input"])
        limits.check_elements(
            pilots=0 if self.paths else len(power) * layout_count(self.layouts, antennas),
            antennas=antennas,
            subcarriers=numerology_of(specs["input"]).subcarriers,
        )
        if self.paths:
            users, paths = np.shape(self.paths.delay)
            subcarriers = specs["input"].numerology.subcarriers
            limits.check_elements(subcarriers=subcarriers, users=users, paths=paths)
        self._check_scheme(antennas, specs["input"].metadata.get("coupling"))
        return ()

    def _check_scheme(self, antennas: int, coupling: Any) -> None:
        """Refuse now what the first search would, after all the sounding."""
        scheme, name = find_scheme(self.scheme), getattr(self.scheme, "__name__", self.scheme)
        fixed_layout(self.region, antennas)  # refuses antennas that cannot fit
        aperture_of(scheme, self.region, antennas).can_move(antennas)  # likewise
        if stated(scheme, OWN_MSE):
            raise InputError(
                f"the scheme {name} is a baseline with no waveform; use ofdmfas optimize, or a "
                "study's formula method"
            )
        if stated(scheme, PLANE_WAVES):
            estimate = coupled(Paths(gain=[[1]], delay=0, direction=0), coupling)  # of any waves
            require_plane_waves(str(name), self.region, self.paths or estimate)

    def _sizes(self, spec: Spec) -> tuple[Real, int]:
        """Each user's power limit, and the number of antennas."""
        antennas = spec.axes.get("antenna", spec.metadata.get("antennas"))
        if antennas is None or (self.paths is None and spec.dtype != object):
            raise WiringError(f"the input is {spec}; feed it from an Estimator")
        power = spec.metadata.get("power") if self.power is None else self.power
        if power is None:
            raise InputError("give the power limit, as there are no pilots to take it from")
        users = self.paths.users if self.paths else len(spec.metadata["power"])
        return non_negative_per_user("power", power, users), antennas

    def start(self) -> None:
        needed = {"b", "w", "r"} if self.paths else {"b", "w", "r", "mode", "sounding"}
        if missing := sorted(needed - self.controls):
            raise WiringError(f"connect its {' and '.join(missing)} with Flowgraph.control()")
        spec = self.specs["input"]
        (power, antennas), noise = self._sizes(spec), noise_amplitude(spec)
        plan = spec.metadata.get("pilot_plan", TDM.name)
        planner = Planner(
            Policy.of(self),
            power / noise**2,
            noise,
            antennas,
            self.region,
            spec.numerology,
            self.rng,
            power_limit(self.limit, spec.numerology.indices[spec.numerology.active]),
            round_ticks(plan, len(power)),
            rated=rated_hardware(spec, self.hardware),
            weights=None if self.weights is None else checked_weights(self.weights, len(power)),
            interference=self.interference,
            pilots=None
            if self.paths
            else pilot_plan(plan, spec.metadata["power"], spec.numerology),
        )
        self._commands = commands = CommandQueue(
            self,
            Drive.of(spec.metadata),
            self.region,
            untimed=spec.metadata.get("untimed_moves", False),
        )
        commands.scale = planner.weights
        self._sync = None
        if "sync" in self.controls and not self.paths:
            preamble = Preamble(len(power), spec.numerology)
            link = {name: spec.metadata.get(name, False) for name in ("framed", "slips")}
            self._sync = Synchronization(commands, preamble, **link)
        self._schedule = self._choose_schedule(planner, spec.metadata)
        self.design, self._unlocked = None, False
        self._reweighed: tuple[Real, Real] | None = None
        self._steps = self._schedule.steps()
        self._window = next(self._steps, None)

    def _choose_schedule(self, planner: Planner, stream: Mapping[str, Any]) -> Schedule:
        commands = self._commands
        if self.paths:
            return PerfectCSISchedule(commands, planner, self.paths)
        if stream.get("noncoherent"):
            return PowerControlSchedule(commands, planner, self._sync)
        coded = stream.get("pilot_plan", TDM.name) != TDM.name
        sweeper = Sweeper(commands, planner, coded=coded, horizon=self.symbols or math.inf)
        estimating = ListeningSchedule if stream.get("listens") else EstimatedCSISchedule
        return estimating(commands, planner, sweeper, self._sync)

    @property
    def first_data_tick(self) -> int:
        """Once started: the earliest tick at which data may flow."""
        self._require_run()
        return self._schedule.first_data

    def predict(self) -> tuple[Problem, Real, Real]:
        """The problem by the estimate, and its latest design's misalignment and noise (n,)."""
        self._require_run()
        return self._schedule.predict()

    @property
    def sounding(self) -> Sounding | None:
        """The ``estimate`` on which the last layout was chosen, its ``tick`` and ``positions``."""
        self._require_run()
        return self._schedule.sounding

    @property
    def solution(self) -> Solution | None:
        """What the scheme found, on the estimate, when it chose the latest layout."""
        self._require_run()
        return self._schedule.setting.solution if self.design else None

    @property
    def events(self) -> tuple[Event, ...]:
        """What its guard has done so far: each has a ``tick``, a ``kind`` and a ``cause``."""
        self._require_run()
        return tuple(self._schedule.events)

    def work(self, estimates: Array) -> None:
        self._unlocked |= bool(self.tags["unlocked"].any())
        if self._unlocked:
            return
        if self._sync and len(ranging := np.flatnonzero(self.tags[RANGING])):
            self._sync.offsets = estimates[ranging[-1]]
        if self.paths is None and len(pilots := np.flatnonzero(self.tags["pilot"])):
            self._schedule.estimate = estimates[pilots[-1]]

    def on_update(self, update: Update) -> None:
        self.design = self._commands.landed(update.tick) or self.design

    def window(self) -> range | None:
        return range(self.tick, self.tick + 1) if self._reweighed else self._window

    def decide(self) -> None:
        self._commands.free = max(self._commands.free, self.tick + self.latency)
        if self._reweighed:
            weights, self._commands.scale = self._reweighed
            self._reweighed = None
            self._schedule.reweigh(weights)
            if self._window is None or self._window.stop > self.tick:
                return
        if self._unlocked:
            self._steps, self._unlocked = self._schedule.recover(), False
        self._window = next(self._steps, None)


def schedule_of(controller: Controller) -> Schedule:
    """The inner state of one that has been started."""
    return controller._schedule


def reweigh(controller: Controller, run: Run, weights: Real, scale: Real) -> None:
    """Have it design, a tick from now, for these weights of symbols that have this rms."""
    controller._reweighed = weights, scale
    look_again(run)


class Receiver(Hierarchy):
    """All from the antennas' samples to the estimated sum, with the estimator and the controller.

    Connect the users' symbols to ``reference``, and close the loop with
    ``fg.control(receiver, transmitter, channel)``. Its parts are ``demodulator``, ``combiner``,
    ``aggregator``, ``estimator`` and ``controller``.

    estimator  the ``Estimator``'s method
    latency    ticks from the last pilot of a decision to its effect
    control    the ``Controller``'s keywords, such as scheme, effort and region

    >>> from ofdmfas import blocks, random_paths
    >>> source, transmitter = blocks.SymbolSource(), blocks.Transmitter(power=10)
    >>> channel, receiver = blocks.FluidChannel(random_paths(7), antennas=4), Receiver(scheme="fpa")
    >>> fg = Flowgraph()
    >>> fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
    >>> fg.connect(source, receiver.reference)
    >>> fg.control(receiver, transmitter, channel)
    >>> fg.run(200).symbols, receiver.measurement.mse < 0.5
    (200, True)
    """

    def __init__(
        self,
        *,
        estimator: str | Callable[..., Any] = "auto",
        latency: int = 2,
        name: str | None = None,
        **control: Any,
    ) -> None:
        self.demodulator, self.combiner, self.aggregator = Demodulator(), Combiner(), Aggregator()
        self.estimator, self.controller = Estimator(method=estimator), Controller(**control)
        inner = Flowgraph()
        inner.connect(self.demodulator, self.combiner, self.aggregator)
        inner.connect(self.demodulator, self.estimator, self.controller)
        inner.control(self.controller, self.combiner, self.estimator, latency=latency)
        inputs: dict[str, Any] = {"input": self.demodulator, "reference": self.aggregator.reference}
        super().__init__(inner, inputs=inputs, outputs={"output": self.aggregator}, name=name)

    @property
    def measurement(self) -> Measurement:
        """The aggregator's."""
        return self.aggregator.measurement

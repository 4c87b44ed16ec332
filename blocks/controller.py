"""Closing the loop: the controller, and the receiver that holds it."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.estimator import Estimates, Estimator, PowerEstimator
from ofdmfas.blocks.oscillators import CarrierOffset, Crystal, Rotator
from ofdmfas.blocks.receiver import Aggregator, Combiner, Demodulator, EnergyDetector, FrameSearch
from ofdmfas.blocks.streams import (
    entry_to,
    nearest,
    noise_amplitude,
    numerology_of,
    rated_hardware,
    shared_out,
)
from ofdmfas.blocks.transmitter import PilotInserter
from ofdmfas.channel.coupling import coupled
from ofdmfas.control.commands import CommandQueue, Event, Feedback, Status
from ofdmfas.control.estimated_csi import EstimatedCSISchedule
from ofdmfas.control.planner import Forecast, Planner, Policy
from ofdmfas.control.power_control import PowerControlSchedule
from ofdmfas.control.schedule import PerfectCSISchedule, Schedule
from ofdmfas.control.sounding import Sounding, Sweeper, Synchronization
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import InputError, ModelWarning, WiringError
from ofdmfas.estimate.pilot_processor import ESTIMATORS
from ofdmfas.estimate.placement import layout_count
from ofdmfas.model import Design, Interference, Paths, Region
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.channel import Channel, a_channel, box_of
from ofdmfas.model.pilots import TDM, pilot_plan, round_ticks
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.problem import checked_weights
from ofdmfas.model.synchronization import RANGING, Preamble
from ofdmfas.model.variables import Box
from ofdmfas.numerics.arrays import Array, ArrayLike, Real
from ofdmfas.optimize import Solution, fixed_layout
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import OWN_MSE, PLANE_WAVES, aperture_of, stated
from ofdmfas.optimize.search.attempt import require_plane_waves
from ofdmfas.runtime import Block, Flowgraph, Hierarchy, Spec, Update, stream, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword, only_on, tunables
from ofdmfas.theory.effects import Symbols
from ofdmfas.theory.rated import Tolerances, cfo_range, ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice, check_number, flag, non_negative_per_user, whole
from ofdmfas.validation.settings import same_as


def _as_tolerances(given: Tolerances | Mapping[str, float] | None) -> Tolerances | None:
    if not isinstance(given, Mapping):
        return given
    for name, value in given.items():
        check_choice("rated", name, tuple(attrs.fields_dict(Tolerances)))
        check_number(f"rated.{name}", value, 0)
    return Tolerances(**given)


def _warn_of_aliasing(spec: Spec, *, sync: bool) -> None:
    """If the oscillators upstream may be further off than the receiver can tell."""
    grid, users, stated = spec.numerology, len(spec.metadata["power"]), ratings_of(spec).tolerances
    reach = cfo_range(grid) / (1 if sync else users)
    if stated.cfo + stated.crystal_ppm * grid.spacings_a_ppm > reach:
        means = "ranging symbols" if sync else f"the pilots of {users} users"
        warnings.warn(
            f"{means} cannot tell a carrier offset beyond {reach:.2g} from a smaller one, so "
            "tracking will fail",
            ModelWarning,
            stacklevel=1,
        )


def correct_carriers(flowgraph: Flowgraph, controller: Block, air: Block) -> None:
    """Give a controller's ``cfo`` a ``CarrierOffset`` before the oscillators that feed ``air``."""
    if "cfo" not in flowgraph.steered(controller):
        sending = reversed(flowgraph.upstream(air))
        first = next((b for b in sending if isinstance(b, Rotator | Crystal)), air)
        flowgraph.insert(correction := CarrierOffset(name="correction"), before=first)
        flowgraph.control(controller, cfo=correction)


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class Controller(Block):
    """Sounds the channel, optimizes on the estimate, and keeps b, w and r up to date.

    It pushes ``b``, ``w``, ``r``, ``mode`` (to the pilot inserter) and ``sounding`` (to the
    estimator). The design in force stays in ``design``. From the stream it reads K, M, the noise
    variance, and the ratings of the antennas, the hardware and the oscillators.

    The rest it wires by itself, unless you have: ``variables`` go to a channel that has any, and
    ``cfo`` to a ``CarrierOffset`` that it puts before the users' oscillators. To synchronize,
    ``sync`` goes to the pilot inserter, a ``FrameSearch`` finds the preambles, and
    ``clock_correction`` goes to the users' ``Crystal`` or the radio. After ticks tagged "unlocked"
    it acquires the users again.

    Args:
        power: The limit on |b|^2 against unit noise: one number, or one a user; by default the
            pilots' power.
        limit: "subcarrier", "total" for a limit on its mean over them, or a ``PowerLimit``.
        region: Where the antennas may stand: a ``Region``, ``Ports`` or any ``Aperture``.
        scheme: A scheme or a baseline by name, or a function like those.
        effort: Scales the scheme's work.
        travel_price: The MSE that a wavelength of travel must save.
        layouts: How many layouts to sound, for K pilots each; by default 4 or 16 / M, and more
            on a dense field.
        refit: Whether to sound the chosen layout and refit b and w. False runs the scheme's own,
            without tracking.
        tracking: Whether to go on with pilots. False lets the first design stand.
        pilot_share: The largest share of the ticks for tracking, and for sounding a dense field.
        robust: Whether to minimize the MSE expected under the estimate's error.
        hardware: "known" has b and w allow for the amplifiers, the ADCs and DC; or "ignored".
        reference_antenna: Whether one antenna stays still in slow moves, as the phase reference.
        guard: Whether to act when pilots contradict the prediction.
        feedback_bits: The bits for each complex b on the control link; None is exact.
        feedback_loss: The chance that a user misses a message.
        feedback_rate: That link's bits a subcarrier and symbol, for its airtime.
        sync: Whether to synchronize; by default where the ratings need it, or frames are searched.
        rated: The ``rated`` keys as a dict, in place of the tolerances that the stream declares.
        symbols: The ticks that the stream will last, so that sounding leaves time for data; by
            default the run's.
        paths: The true channel, for perfect CSI; then no pilot is sent, and the input is not read.
        interference: The true interference, for perfect CSI, with ``paths``.
        weights: (K,), if the users send their symbols times these; b is then pushed divided by
            them. Tunable.
        factors: (K,), by which those symbols are wanted in the sum; 0 leaves a user out. Tunable.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, random_paths
        >>> receiver = blocks.Receiver(controller=blocks.Controller(scheme="ula"))
        >>> source, transmitter = blocks.SymbolSource(), blocks.Transmitter(power=10)
        >>> channel, fg = blocks.FluidChannel(random_paths(7), antennas=2), Flowgraph()
        >>> fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
        >>> fg.connect(source, receiver.reference)
        >>> fg.control(receiver, transmitter, channel)
        >>> _ = fg.run(200)
        >>> receiver.controller.design.positions.tolist()
        [[-0.25, 0.0], [0.25, 0.0]]
    """

    power: ArrayLike | None = None
    limit: str | PowerLimit = "subcarrier"
    region: Aperture = attrs.field(factory=Region, validator=an_aperture)
    scheme: str | Callable[..., Any] = same_as(Policy, "scheme")
    effort: float = same_as(Policy, "effort")
    travel_price: float = same_as(Policy, "travel_price")
    layouts: int | None = same_as(Policy, "layouts")
    refit: bool = same_as(Policy, "refit")
    tracking: bool = same_as(Policy, "tracking")
    pilot_share: float = same_as(Policy, "pilot_share")
    robust: bool = same_as(Policy, "robust")
    hardware: str = same_as(Policy, "hardware")
    reference_antenna: bool = same_as(Policy, "reference_antenna")
    guard: bool = same_as(Policy, "guard")
    feedback_bits: int | None = same_as(Policy, "feedback_bits")
    feedback_loss: float = same_as(Policy, "feedback_loss")
    feedback_rate: float = same_as(Policy, "feedback_rate")
    sync: bool | None = keyword(None, flag)
    rated: Tolerances | None = attrs.field(default=None, converter=_as_tolerances)
    symbols: int | None = keyword(None, whole(1))
    paths: Channel | None = keyword(None, a_channel, repr=False)
    interference: Interference | None = attrs.field(default=None, repr=False)
    weights: ArrayLike | None = tunable(logged=False)
    factors: ArrayLike | None = tunable(logged=False)
    forecast: Forecast | None = attrs.field(default=None, init=False, repr=False)
    inputs = stream()
    pushes = ("b", "w", "r", "mode", "sounding", "clock_correction")
    _box = Box({})

    def complete(self, flowgraph: Flowgraph) -> None:
        path, steered = flowgraph.upstream(self), flowgraph.steered(self)
        air, demodulator = (entry_to(flowgraph, path, side) for side in ("user", "antenna"))
        if not (air and demodulator and steered):
            return
        if self.tracking:
            correct_carriers(flowgraph, self, air)
        pilots, estimator = nearest(path, PilotInserter), nearest(path, Estimator)
        if (channel := nearest(path, FluidChannel)) and channel.paths.variables:
            self._box, method = box_of(channel.paths), getattr(estimator, "method", None)
            if not self.paths and (not callable(method) or method in ESTIMATORS.values()):
                raise InputError(
                    f"no built-in estimator models the channel's variables {self._box.shapes}; "
                    'set control.csi = "perfect", or give an estimator of your own that does'
                )
            flowgraph.control(self, variables=[channel, *filter(None, [estimator])])
        if not (pilots and estimator) or self.paths:
            return
        spec = flowgraph.spec(demodulator)
        ratings, users, grid = ratings_of(spec), len(spec.metadata["power"]), spec.numerology
        rated, found = self.rated or ratings.tolerances, ratings.framed or ratings.radio
        sync = "sync" in steered or found or rated.need_sync(users, grid)
        sync = sync if self.sync is None else self.sync
        if estimator.coherent:
            _warn_of_aliasing(spec, sync=sync)
        if not sync:
            return
        if not found:
            flowgraph.insert(FrameSearch(max_delay=rated.search_range(grid)), before=demodulator)
        before = reversed(flowgraph.upstream(estimator))
        clock = next((block for block in before if "clock_correction" in tunables(block)), None)
        if not (clock or ratings.radio):
            flowgraph.insert(clock := Crystal(), before=air)
        flowgraph.control(self, sync=pilots, clock_correction=[clock, estimator] if clock else [])

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, ...]:
        power, antennas = self._sizes(specs["input"])
        subcarriers = numerology_of(specs["input"]).subcarriers
        if self.paths:
            users, paths = np.shape(self.paths.delay)
            limits.check_elements(subcarriers=subcarriers, users=users, paths=paths)
        else:
            pilots = len(power) * layout_count(self.layouts, antennas)
            limits.check_elements(pilots=pilots, antennas=antennas, subcarriers=subcarriers)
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
            if self.travel_price:
                raise InputError(f"the scheme {name} cannot serve a travel_price; use joint")
            estimate = coupled(Paths(gain=[[1]], delay=0, direction=0), coupling)  # of any waves
            require_plane_waves(str(name), self.region, self.paths or estimate)

    def _sizes(self, spec: Spec) -> tuple[Real, int]:
        """Each user's power limit, and the number of antennas."""
        estimates = spec.declared(Estimates)
        antennas = estimates.antennas if estimates else spec.axes.get("antenna")
        if antennas is None or not (self.paths or estimates):
            raise WiringError(f"the input is {spec}; feed it from an Estimator")
        power = spec.metadata.get("power") if self.power is None else self.power
        if power is None:
            raise InputError("give the power limit, as there are no pilots to take it from")
        users = self.paths.users if self.paths else len(spec.metadata["power"])
        return non_negative_per_user("power", power, users), antennas

    def start(self) -> None:
        needed = {"b", "w", "r"} if self.paths else {"b", "w", "r", "mode", "sounding"}
        self._commands = commands = CommandQueue(self, needed, self.region)
        spec, grid = self.specs["input"], self.specs["input"].numerology
        (power, antennas), noise = self._sizes(spec), noise_amplitude(spec)
        plan = spec.metadata.get("pilot_plan", TDM.name)
        planner = Planner(
            Policy.of(self),
            power / noise**2,
            noise,
            antennas,
            self.region,
            grid,
            self.rng,
            power_limit(self.limit, grid.indices[grid.active]),
            round_ticks(plan, len(power)),
            rated=rated_hardware(spec, self.hardware),
            weights=self._targets(len(power)),
            interference=self.interference,
            box=self._box,
            pilots=None if self.paths else pilot_plan(plan, spec.metadata["power"], grid),
        )
        commands.scale = self._scale(len(power))
        self._sync = None
        if "sync" in self.controls and not self.paths and self.sync is not False:
            self._sync = Synchronization(commands, Preamble(len(power), grid))
        self._schedule = self._choose_schedule(planner, spec.declared(Estimates))
        self.forecast = None
        self._unlocked = self._reweighed = self._interfered = False
        self._window = next(self._schedule.steps, None)

    def _scale(self, users: int) -> Real | None:
        return None if self.weights is None else checked_weights(self.weights, users)

    def _targets(self, users: int) -> Real | None:
        if self.factors is None:
            return self._scale(users)
        return checked_weights(self.weights, users) * checked_weights(self.factors, users)

    def _choose_schedule(self, planner: Planner, estimates: Estimates | None) -> Schedule:
        commands, horizon = self._commands, self.symbols or self.horizon or math.inf
        if self.paths:
            return PerfectCSISchedule(commands, planner, self.paths)
        assert estimates is not None
        if not estimates.coherent:
            return PowerControlSchedule(commands, planner, self._sync)
        sweeper = Sweeper(commands, planner, horizon, listens=estimates.listens)
        return EstimatedCSISchedule(sweeper, planner, self._sync)

    @property
    def status(self) -> Status:
        """Its ``state`` now, the ``ticks`` spent in each, and whether it hears ``interference``."""
        return self._commands.status(self.ticks_done)

    @property
    def design(self) -> Design | None:
        """The design in force. ``forecast`` has the error that is expected of it."""
        return self.forecast.design if self.forecast else None

    @property
    def refitted(self) -> bool:
        """Whether b and w were fitted to the latest CSI, in place of the scheme's own."""
        return self._schedule.refitted

    @property
    def feedback(self) -> Feedback | None:
        """What the control link has carried and cost so far, unless it is ideal."""
        return self._schedule.feedback.account(self.ticks_done) if self._schedule.feedback else None

    @property
    def first_data_tick(self) -> int:
        """Once started: the earliest tick at which data may flow."""
        return self._commands.first_data

    @property
    def sounding(self) -> Sounding | None:
        """The ``estimate`` on which the last layout was chosen, its ``tick`` and ``positions``."""
        return self._schedule.sounding

    @property
    def solution(self) -> Solution | None:
        """What the scheme found, on the estimate, when it chose the latest layout."""
        self._require_run()
        return self._schedule.setting.solution if self.design else None

    @property
    def events(self) -> tuple[Event, ...]:
        """What its guard has done so far: each has a ``tick``, a ``kind`` and a ``cause``."""
        return tuple(self._schedule.events)

    @only_on("pilot", RANGING, "listen", "unlocked")
    def work(self, estimates: Array) -> None:
        self._unlocked |= bool(self.tags["unlocked"].any())
        if self._unlocked or self.paths:
            return
        if self._sync and len(ranging := np.flatnonzero(self.tags[RANGING])):
            self._sync.offsets = estimates[ranging[-1]]
        if len(pilots := np.flatnonzero(self.tags["pilot"])):
            self._schedule.estimate = estimates[pilots[-1]]
        self._interfered |= any(estimates[self.tags["listen"]])

    def on_update(self, update: Update) -> None:
        self.forecast = self._commands.landed(update.tick) or self.forecast
        self._reweighed |= any(
            name in update.values and update.values[name] is getattr(self, name)
            for name in ("weights", "factors")
        )

    def window(self) -> range | None:
        return range(self.tick, self.tick + 1) if self._reweighed else self._window

    def decide(self) -> None:
        self._commands.wait_until(self.tick + self.latency)
        if self._reweighed:
            users, self._reweighed = self._schedule.planner.users, False
            self._commands.scale = self._scale(users)
            self._schedule.reweigh(self._targets(users))
            if self._window is None or self._window.stop > self.tick:
                return
        if self._interfered and not self._schedule.interference:
            self._schedule.notice_interference()
        if self._unlocked:
            self._unlocked = False
            self._schedule.recover()
        self._window = next(self._schedule.steps, None)


class Receiver(Hierarchy):
    """The whole receiving end: from the antennas' samples to the estimated sum, with its control.

    Connect the users' symbols to ``reference``, and close the loop with
    ``fg.control(receiver, transmitter, channel)``. Its parts are ``demodulator``, ``combiner``,
    ``aggregator``, ``estimator`` and ``controller``. Give any of them to replace it. After an
    ``Encoder`` of energies they are a ``PowerEstimator`` and an ``EnergyDetector``.

    Args:
        estimator: A block, or the ``Estimator``'s method.
        controller: In place of the default ``Controller``.
        demodulator: In place of the default ``Demodulator``.
        combiner: In place of the default ``Combiner``.
        aggregator: In place of the default ``Aggregator``.
        latency: The ticks from the last pilot of a decision to its effect.
        **options: The ``Controller``'s, the ``Estimator``'s and the ``Aggregator``'s keywords, such
            as scheme, hardware and warmup. Each goes to all parts that have it.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, random_paths
        >>> source, transmitter = blocks.SymbolSource(), blocks.Transmitter(power=10)
        >>> channel = blocks.FluidChannel(random_paths(7), antennas=4)
        >>> fg, receiver = Flowgraph(), blocks.Receiver(scheme="fpa")
        >>> fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
        >>> fg.connect(source, receiver.reference)
        >>> fg.control(receiver, transmitter, channel)
        >>> fg.run(200).symbols, receiver.measurement.mse < 0.5
        (200, True)
    """

    def __init__(
        self,
        *,
        estimator: Estimator | str | Callable[..., Any] | None = None,
        controller: Block | None = None,
        demodulator: Block | None = None,
        combiner: Block | None = None,
        aggregator: Aggregator | None = None,
        latency: int = 2,
        name: str | None = None,
        **options: Any,
    ) -> None:
        given = estimator if isinstance(estimator, Block) else None
        parts = [(Controller, controller), (Estimator, given), (Aggregator, aggregator)]
        control, estimating, scoring = shared_out(options, parts)
        estimating.pop("power", None)  # which is the limit on b, and not the pilots'
        estimating |= {} if given or estimator is None else {"method": estimator}
        self.estimator = given or Estimator(**estimating)
        coherent = getattr(self.estimator, "coherent", True)
        self.combiner = combiner or (Combiner() if coherent else EnergyDetector())
        self.controller = controller or Controller(**control)
        self.demodulator = demodulator or Demodulator()
        self.aggregator = aggregator or Aggregator(**scoring)
        self._coherent_parts = None if given or combiner else (self.estimator, self.combiner)

        inner = Flowgraph()
        sounds = "sounding" in self.controller.pushes
        estimators = [self.estimator] * (sounds and not getattr(self.controller, "paths", None))
        inner.connect(self.demodulator, self.combiner, self.aggregator)
        inner.connect(self.demodulator, *estimators, self.controller)
        inner.control(self.controller, self.combiner, *estimators, latency=latency)
        inputs: dict[str, Any] = {"input": self.demodulator, "reference": self.aggregator.reference}
        super().__init__(inner, inputs=inputs, outputs={"output": self.aggregator}, name=name)

    def complete(self, flowgraph: Flowgraph) -> None:
        feed = flowgraph.feed(self.reference)
        symbols = flowgraph.spec(feed).declared(Symbols) if feed else None
        if not self._coherent_parts or not symbols or symbols.coherent:
            return
        if self.estimator.coherent:
            self.estimator, self.combiner = PowerEstimator(), EnergyDetector()
        for old, new in zip(self._coherent_parts, (self.estimator, self.combiner), strict=True):
            if old in flowgraph.blocks.values():
                flowgraph.replace(old, new)

    @property
    def measurement(self) -> Measurement:
        """The MSE that its aggregator has measured so far."""
        return self.aggregator.measurement

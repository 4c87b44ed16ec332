"""From received pilots to the channel, or to each user's power."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from scipy.special import gammainccinv

from ofdmfas.blocks.streams import noise_amplitude, numerology_of, rated_hardware
from ofdmfas.channel.coupling import IMPEDANCES, as_coupling
from ofdmfas.control.planner import Policy
from ofdmfas.dsp.detection import FALSE_INTERFERER, is_white
from ofdmfas.dsp.framing import bulk_delay
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.errors import InputError, NotFiniteError, ResultWarning, WiringError, notify
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import PowerEstimate
from ofdmfas.estimate.interference import InterferenceEstimator
from ofdmfas.estimate.motion import MotionDetector
from ofdmfas.estimate.pilot_processor import ESTIMATORS, PilotProcessor, make_estimators
from ofdmfas.estimate.rounds import ReceivedPilot
from ofdmfas.estimate.timing import Offsets, Timing, offsets_of
from ofdmfas.model.pilots import TDM, a_plan, pilot_plan, plan_for
from ofdmfas.model.synchronization import BURST, LENGTH, RANGING, ClockCorrection, Preamble
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Real
from ofdmfas.runtime import Block, Flowgraph, Spec, Update, frequency_domain, stream, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword, only_on
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import (
    check_whole,
    flag,
    function_or,
    non_negative_per_user,
    per_user,
    whole,
)
from ofdmfas.validation.settings import same_as

SILENCES = 8  # the latest silent symbols that are kept
LOUDER = 1.3  # than the noise, below which interference costs too little to be worth measuring


class Estimates(NamedTuple):
    """What an estimator declares of its output: channels if ``coherent``, and else powers."""

    antennas: int
    coherent: bool
    listens: bool | None


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Estimator(Block):
    """Estimates each user's channel from the first ``sounding`` pilots, then tracks it.

    It sees demodulated samples, and what was commanded. The output holds an ``Estimate`` on each
    pilot tick from the end of sounding on, and on a tick tagged "listen" whether there is
    interference. The latest ``Estimate`` stays in ``estimate``.
    The noise variance is measured on "silent" ticks before the first pilot. Without
    any, it is that of the ``Noise`` upstream, or else 1. ``positions`` are those that motors
    report. On a tick tagged "unlocked" it forgets all.

    Args:
        power: Each user's pilot power (K,) against unit noise, if no ``PilotInserter`` is upstream.
        plan: "tdm", "coded" or "shifted"; by default what the stream declares.
        method: "sparse" (matching pursuit of plane waves), "dense" (a Gaussian process), "auto", or
            a ``ChannelEstimator`` class of your own.
        coupling: The antennas' mutual coupling, as for ``Coupled``; by default what the stream
            declares.
        hardware: "known" takes the declared DC, and the amplifiers' ripple, out of the pilots.
        listen: Whether to measure interference on ticks tagged "listen", which the controller
            leaves; by default once one of them has held more than noise.
        r: The commanded positions (M, 2), in wavelengths. Tunable.
        variables: The commanded values of the channel's variables, if it has any. Tunable.
        cfo: The transmitters' CFO correction, in subcarrier spacings. Tunable; the controller of r
            sets it anyway.
        clock_correction: The correction of the users' crystals; with it their clocks are tracked.
            Tunable.
        sounding: The number of pilot ticks to sound for. Tunable; an update starts sounding anew.

    Example:
        >>> from ofdmfas import flows
        >>> loop = flows.build_loop({"control.scheme": "fpa"})
        >>> _ = loop.flowgraph.run(100)
        >>> estimate = loop.flowgraph.blocks["estimator"].estimate
        >>> estimate.response(loop.controller.design.positions, tick=100).shape
        (64, 4, 5)
    """

    power: ArrayLike | None = keyword(None)
    plan: str | None = keyword(None, a_plan)
    method: str | Callable[..., Any] = keyword("auto", function_or(*ESTIMATORS))
    coupling: str | Callable[..., Any] | None = keyword(None, function_or(*IMPEDANCES))
    hardware: str = same_as(Policy, "hardware", kw_only=True)
    listen: bool | None = keyword(None, flag)
    r: Real | None = tunable("antenna xy", logged=False, kw_only=True, repr=False)
    variables: Values = tunable(default=NO_VARIABLES, logged=False, kw_only=True, repr=False)
    cfo: ArrayLike = tunable(default=0.0, logged=False, kw_only=True)
    clock_correction: Real | None = tunable("user term", logged=False, kw_only=True, repr=False)
    sounding: int = tunable(default=20, validator=whole(1), kw_only=True)
    estimate: Estimate | None = attrs.field(default=None, init=False, repr=False)
    inputs = {
        "input": frequency_domain("antenna subcarrier"),
        "positions": stream("antenna xy", optional=True),
    }
    outputs = stream("")
    coherent = True
    needs_plan: ClassVar[str | None] = None

    def complete(self, flowgraph: Flowgraph) -> None:
        if (feed := flowgraph.feed(self)) and ratings_of(flowgraph.spec(feed)).radio:
            flowgraph.imply(self.positions, flowgraph.upstream(self))

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        power = spec.metadata.get("power") if self.power is None else self.power
        if power is None or np.ndim(power) != 1:
            raise WiringError("put a PilotInserter upstream, or give a power for each user")
        power = non_negative_per_user("power", power, np.size(power))
        check_whole("the number of users", len(power), 1, limits.USERS)
        estimates = spec.replace(axes={}, dtype=object, domain=None, numerology=numerology_of(spec))
        plan = self.plan or spec.metadata.get("pilot_plan")
        plan = plan or plan_for(self.needs_plan or "coded", None, len(power), spec.numerology)
        if self.coupling:
            estimates = estimates.declare(coupling=self.coupling)
        return estimates.declare(
            Estimates(spec.axes["antenna"], self.coherent, self.listen),
            power=power,
            pilot_plan=plan,
        )

    def start(self) -> None:
        spec = self.specs["output"]
        self._grid, self._users = spec.numerology, len(spec.metadata["power"])
        self._ratings, self._listens = ratings_of(spec), bool(self.listen)
        self._rated = rated_hardware(spec, self.hardware)
        self._expect(self.cfo, 0)
        self._controller: str | None = None
        self._skipped, self.estimate = 0, None
        self._forget()

    def _forget(self) -> None:
        self._estimators = make_estimators(self.method, self._users, self._grid)
        self._collected: list[ReceivedPilot] | None = []  # None once sounding is over
        self._silences: list[float] = []
        self._quiet: deque[Complex] = deque(maxlen=LENGTH - BURST)  # before the ranging symbols
        self._checked: deque[Complex] = deque(maxlen=SILENCES)  # for interference, in a row
        self._ranging: list[Complex] = []
        self._paused = False
        self._interference = InterferenceEstimator(self._grid)
        self._processor: PilotProcessor | None = None
        self._timing: Timing | None = None

    def on_update(self, update: Update) -> None:
        if "r" in update.values:
            self._controller = update.source
        if "sounding" in update.values:
            self._collected = []
            self._checked.clear()
        cfo = update.values.get("cfo")
        if cfo is not None and (cfo is self.cfo or update.source == self._controller):
            self._expect(cfo, update.tick)
            if self._paused and self._processor:  # the link now makes up for that silence
                self._processor.pause()
            self._paused = False
        if "clock_correction" in update.values and self.clock_correction is not None:
            clock_correction = ClockCorrection(self.clock_correction, update.tick, self._grid)
            self._timing = self._timing or Timing(clock_correction)
            self._timing.commanded = clock_correction

    @only_on("pilot", RANGING, "listen", "silent", "unlocked")
    def work(self, y: Complex, positions: Real | None = None) -> Array:
        estimates, tags = np.empty(len(y), object), self.tags
        usable = ~tags["moving"]
        if len(lost := np.flatnonzero(tags["unlocked"])):
            self._forget()
            usable[: lost[-1] + 1] = False
        silent = tags["silent"] & (self._processor is None)
        wanted = tags["pilot"] | tags[RANGING] | tags["listen"] | silent
        for index in np.flatnonzero(wanted & usable):
            received = y[index].astype(complex)
            if not np.isfinite(received).all():
                raise NotFiniteError
            received = self._rated.declipped(received, self._grid)
            received[:, 0] -= self._rated.dc * math.sqrt(self._grid.fft_size)
            if not tags["listen"][index]:
                self._checked.clear()
            if silent[index]:
                self._silences.append(float((abs(received[:, self._grid.active]) ** 2).mean()))
                self._quiet.append(received)
            elif tags["listen"][index]:
                estimates[index] = self._listen(received)
            elif tags[RANGING][index]:
                # Without a frame to measure it against, a user's timing means nothing.
                estimates[index] = self._range(received * ~tags["searching"][index])
            else:
                if self._ratings.slips and tags["skipped"][index]:
                    self._note_silence(int(tags.values["skipped"][index]))
                reported = None if positions is None else positions[index]
                estimates[index] = self._pilot(received, self.tick + int(index), reported)
        return estimates

    def close(self) -> None:
        if self.ticks_done and self.estimate is None and not self._collected and not self._silences:
            heard = f"the estimator found no pilots in {self.ticks_done:,} ticks"
            notify(f"{heard}: none is tagged 'pilot'", ResultWarning)

    def _note_silence(self, skipped: int) -> None:
        """One that is short beside the time so far is bridged by the frequencies found in that."""
        ticks, self._skipped = (skipped - self._skipped) / self._grid.symbol_samples, skipped
        if self._processor and ticks > self.tick / 100:
            self._processor.pause()
            self._paused = True

    def _expect(self, cfo: ArrayLike, tick: int) -> None:
        self._correction = Oscillator(per_user("cfo", cfo, self._users), self._grid, tick)

    def _listen(self, received: Complex) -> bool:
        assert self.r is not None
        if self.listen is None and (self._checked or not self._listens):
            self._checked.append(received)
            # Ticks beside our own symbols may hold their echoes.
            inner = list(self._checked)[1:-1]
            if inner and not self._listens and self._is_interfered(np.array(inner)):
                self._listens = True  # and what pilots have told so far is in doubt
                self._timing = self._timing and Timing(self._timing.commanded)
                self._estimators = make_estimators(self.method, self._users, self._grid)
        elif self._listens:
            self._interference = self._interference.add(received, self.r)
        return self._listens

    def _is_interfered(self, silence: Complex) -> bool:
        """Test silent symbols (T, M, N) against what the noise and the rated hardware explain."""
        spec, hardware, used = self.specs["input"], self._ratings.hardware, self._grid.active.copy()
        used[0] &= not (hardware.dc or self._ratings.radio) or used.sum() == 1
        power = abs(y := silence[..., used]) ** 2
        step = hardware.full_scale / 2 ** (hardware.bits - 1) if hardware.bits else 0.0
        noise = noise_amplitude(spec) ** 2 * 10 ** (self._ratings.tolerances.rx_gain_db / 10)
        if self._silences:  # which may have held the interference too
            measured = float(np.median(self._silences))
            noise = measured if self._ratings.radio else min(noise, measured)
        chance = max(gammainccinv(power.size, FALSE_INTERFERER) / power.size, LOUDER)
        if power.mean() > chance * (noise + step**2 / 2):
            return True
        return bool(power.mean((0, 1)).max() > max(step**2, noise / 100) and not is_white(y))

    def _range(self, received: Complex) -> Offsets | None:
        self._ranging.append(received)
        preamble = Preamble(self._users, self._grid)
        if len(self._ranging) < preamble.users * preamble.repeats:
            return None
        symbols, self._ranging = np.array(self._ranging), []
        if self._processor is None:  # clocks are followed from the correction that this leads to
            self._timing = None
        bulk = bulk_delay(self._grid) / self._grid.oversampling
        return offsets_of(symbols, np.array(self._quiet or [0 * received]), preamble, bulk)

    def _pilot(self, received: Complex, tick: int, reported: Real | None) -> Estimate | None:
        if self.r is None:
            raise InputError("r is not set; pass it in, or connect a controller to it")
        if self._listens and not (self._interference.count or self.listen):  # not yet measured
            return self.estimate
        if not self._processor or (self._listens and self._collected == []):
            self._processor = self._make_processor()
        processor, others = self._processor, self._interference
        turn = np.exp(1j * np.angle(self._correction.mean(tick, 1)[0]))
        r = self.r if reported is None else reported
        processor.placed = None if np.array_equal(r, self.r) else (self.r, r)
        heard = ReceivedPilot(
            received / self._noise, r, tick, turn, others if others.count else None, self.variables
        )
        if self._collected is None:
            self.estimate = processor.update(heard)
            return self.estimate
        self._collected.append(heard)
        if len(self._collected) < self.sounding:
            return None
        self.estimate, self._collected = processor.acquire(self._collected), None
        return self.estimate

    def _make_processor(self) -> PilotProcessor:
        spec = self.specs["output"]
        # The median, since a late user's tail may reach into a silent tick.
        measured = math.sqrt(np.median(self._silences)) if self._silences else 0.0
        if measured and self._interference.count:
            measured = math.sqrt(self._interference.floor)
        self._noise = measured or noise_amplitude(spec)
        self._interference = attrs.evolve(self._interference, noise=self._noise**2)
        plan = pilot_plan(
            spec.metadata["pilot_plan"], spec.metadata["power"] / self._noise**2, self._grid
        )
        plan.distort(self._rated.in_units_of(self._noise, measured=False).pilot_gains(plan)[1])
        known = spec.metadata.get("coupling")
        coupling = as_coupling(known) if known else None
        motion = MotionDetector(self._grid) if self._ratings.unwatched else None
        noise = self._noise**2
        processor = PilotProcessor(plan, self._estimators, noise, self._timing, coupling, motion)
        processor.sure = not self.plan and "pilot_plan" in self.specs["input"].metadata
        return processor


KEPT = 256  # layouts


@attrs.define(eq=False, slots=False, field_transformer=fixed_in_a_run)
class PowerEstimator(Estimator):
    """Measures each user's received power, for a receiver with an ``EnergyDetector``.

    It stands in the place of an ``Estimator``, and takes the same parameters.

    Each ``sounding`` of TDM pilots gives one layout's powers, and the output holds those so far.
    The controller then sets one real b a user and one w, and moves to the best layout measured.

    Example:
        >>> from ofdmfas import blocks
        >>> receiver = blocks.Receiver(estimator=blocks.PowerEstimator())
        >>> receiver.combiner
        EnergyDetector()
    """

    coherent, needs_plan = False, TDM.name

    def start(self) -> None:
        if self.specs["output"].metadata["pilot_plan"] != TDM.name:
            raise WiringError("only TDM pilots tell users apart without their phases")
        super().start()

    def _forget(self) -> None:
        super()._forget()
        self._pilots: dict[int, list[Complex]] = {}
        self._noises: deque[float] = deque(maxlen=SILENCES)
        self._found: deque[PowerEstimate] = deque(maxlen=KEPT)

    def _listen(self, received: Complex) -> bool:
        self._noises.append(float((abs(received[:, self._grid.active]) ** 2).mean()))
        return False

    def _pilot(self, received: Complex, tick: int, reported: Real | None) -> Any:
        """Only products within one pilot are used, so its sequence need not be taken out."""
        self._pilots.setdefault(tick % self._users, []).append(received[:, self._grid.active].T)
        if sum(map(len, self._pilots.values())) >= self.sounding and self.r is not None:
            rounds = np.stack([self._pilots[user] for user in range(self._users)], -1)
            noise = max(float(np.median(self._noises)), 1e-12 * (abs(rounds) ** 2).mean(), 1e-300)
            self._found.append(PowerEstimate.of(self.r, rounds, noise))
            self._pilots, self._silences[1:] = {}, []
        return tuple(self._found)

    def close(self) -> None:
        """Do nothing, since this block has no ``estimate`` to wait for."""

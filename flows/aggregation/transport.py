"""A running loop that carries symbols on demand."""

import itertools
import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ofdmfas.blocks import Formula
from ofdmfas.blocks.streams import MODES
from ofdmfas.control.commands import Feedback
from ofdmfas.control.planner import Forecast
from ofdmfas.errors import InputError
from ofdmfas.io.radio import AnyRadio
from ofdmfas.model.problem import alignment, channel_for, noise_power
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import OWN_TRANSCEIVERS, stated
from ofdmfas.runtime import Block, Spec, frequency_domain, stream, tunable
from ofdmfas.scenario.draws import Realization, generator_of
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.scenario.wiring import wire
from ofdmfas.theory.effects import UNKNOWN_SYMBOLS, Statistics, Symbols
from ofdmfas.theory.rated import ratings_of
from ofdmfas.theory.signal import by_level
from ofdmfas.validation.checks import one_of

PATIENCE = 100_000  # ticks in a row without data
ALIKE = 0.8  # the ratio of two users' rms from which on they are designed for as equals
RESENDS = 16  # of a design, at most, until every user has acknowledged one
WAIT = 16  # ticks at a time, for a preamble


class Reception(NamedTuple):
    """What came out of the detector, (T, n), and the error that is expected of each entry.

    bias      the mean of that, such as sum_k (w^H h_k b_k - 1) c_k, on the true paths
    filtered  the same on the paths as the channel's delay filter renders them
    noise     the variance
    ideal     the sums that a perfect link would have given
    """

    sums: Array
    bias: Array
    filtered: Array
    noise: Real
    ideal: Array


class Transport:
    """A scenario's loop, started. Its time passes only while it has something to send.

    spread   (K,): the rms of the symbols that each user will send first, at most 1
    weighs   whether the design can follow that
    coherent whether it adds the users' symbols, and not their energies
    carried  the symbols of data so far, and ``probed`` those of probes
    """

    def __init__(
        self, truth: Realization, radio: AnyRadio | None, spread: Real, *, coherent: bool
    ) -> None:
        self.scenario, self.coherent, control = truth.scenario, coherent, truth.scenario.control
        self._feed = _Feed(truth.scenario, name="source")
        loop = wire(truth, self._feed, radio, coherent=coherent)
        self.controller, self._formula = loop.controller, loop.formula or Formula()
        self.loop, fg = attrs.evolve(loop, formula=self._formula), loop.flowgraph
        slips = ratings_of(fg.spec(loop.aggregator)).slips
        self._tap = _Tap(slips and control.tracking and control.refit)
        fg.connect(loop.aggregator, self._tap)
        fg.connect(self._formula, self._tap.terms)
        self._counted: dict[str, float] = {}
        # A scheme's own b and w may know nothing of weights.
        self.weighs = control.refit and not stated(find_scheme(control.scheme), OWN_TRANSCEIVERS)
        self.weighs &= coherent and bool(self.controller)
        self._scale = _rounded_up(spread)
        self._factors: Real = np.ones(len(spread))
        if self.controller and self.weighs and (self._scale != 1).any():
            self.controller.weights = self._scale
        self.run, self.carried, self.probed, self._lost = loop.start(), 0, 0, 0

    def expect(self, spread: Real, factors: Real | float = 1.0) -> bool:
        """Design for symbols of this rms, wanted times these. Returns whether b and w changed."""
        fits = (spread <= self._scale) & (_rounded_up(spread) >= ALIKE**2 * self._scale)
        if changed := self.weighs and not (fits & (factors == self._factors)).all():
            self._scale, self._factors = _rounded_up(spread), factors * np.ones(len(spread))
            self._push()
        return changed

    def _push(self) -> None:
        assert self.controller is not None
        self.controller.weights = self._scale if self.weighs else None
        self.controller.factors = self._factors.copy()
        self.run.advance(1 + self.controller.latency)

    def forecast(self) -> Forecast:
        """The controller's, once it has a design. One that a user has missed is sent again."""
        controller, patience = self.controller, self.run.symbols + PATIENCE
        assert controller is not None
        while not controller.forecast:
            self.run.advance(WAIT)
            if self.run.symbols > patience:
                raise InputError(f"the link found no design in {PATIENCE:,} symbols; {self._why()}")
        for _ in range(RESENDS if controller.feedback and self.scenario.control.refit else 0):
            if (feedback := controller.feedback) and feedback.lost > self._lost:
                self._lost = feedback.lost
                self._push()
        return controller.forecast

    def link_error(self) -> LinkError:
        """By the forecast, or as the array of a reciprocal link has measured it."""
        while (array := self.loop.coordinator) and not array.link_error:
            self.run.advance(WAIT)
        return (array and array.link_error) or self.forecast().link_error

    @property
    def feedback(self) -> Feedback | None:
        return self.controller.feedback if self.controller else None

    def _ideal(self, symbols: Complex) -> Array:
        """What a perfect link makes of symbols (T, K, n)."""
        return np.asarray((symbols if self.coherent else abs(symbols) ** 2).sum(1))

    @property
    def distorts(self) -> bool:
        """Whether the expected error holds more than misalignment and Gaussian noise."""
        chain = self._formula.chain
        return bool(chain and chain.coherent and not chain.is_linear)

    def inaccuracy(self) -> dict[str, float]:
        """By what share of the MSE each term may be off, since this was last asked."""
        now, before = self._formula.prediction, self._counted
        sums = {cause: x * now.symbols for cause, x in {**now.errors, "": now.mse}.items()}
        self._counted = {cause: x for cause, x in sums.items() if math.isfinite(x)}
        since = {cause: x - before.get(cause, 0) for cause, x in sums.items()}
        whole = since.pop("")
        return {cause: error / whole for cause, error in since.items()} if whole > 0 else {}

    def send(self, sent: Complex, scale: Real, level: float, *, probing: bool) -> Reception:
        """Carry (T, K, n) symbols of the active subcarriers, among the controller's pilots.

        Each user's count ``scale`` (K,) times in the sum, which is divided by ``level``.
        """
        if self.feedback:
            self.forecast()
        active = self.scenario.ofdm.active
        symbols = np.zeros((*sent.shape[:2], len(active)), complex)
        symbols[..., active] = scaled = sent * np.c_[scale if self.coherent else scale**0.5]
        if self.distorts:
            self._feed.statistics = dict(by_level(symbols[..., active]).items())
        fields = self._carry(symbols, probing=probing)
        self.carried += len(symbols) * (not probing)
        self.probed += len(symbols) * probing
        sums, bias, filtered, noise = (field[:, active] / level for field in fields)
        shift = self._ideal(scaled) / level - (ideal := self._ideal(sent))
        return Reception(sums, bias + shift, filtered + shift, noise / level, ideal)

    @property
    def symbols(self) -> int:
        """All that have been on the air."""
        return self.run.symbols

    def _carry(self, symbols: Complex, *, probing: bool) -> list[Array]:
        """The fields of a ``Reception``, on all subcarriers."""
        tap, idle = self._tap, 0
        self._feed.waiting, self._feed.next = symbols, deque(range(len(symbols)))
        tap.begin(len(symbols), waits=not probing)
        # Each symbol takes at least a tick, so no step runs past the last of them.
        while left := len(symbols) - tap.vouched:
            ticks = self.run.advance(left - len(tap.unvouched) or WAIT)
            self._feed.next += tap.spoilt
            tap.spoilt.clear()
            idle = idle + ticks if len(symbols) - tap.vouched == left else 0
            if idle > PATIENCE:
                raise InputError(f"the link carried no data for {idle:,} symbols; {self._why()}")
        return tap.fields

    def _why(self) -> str:
        if (health := self.loop.health) and health.events:
            return f"the last of the radio's {len(health.events):,} faults was {health.events[-1]}"
        return "raise impairments.antenna_speed, or lower control.latency or control.layouts"


class FormulaTransport(Transport):
    """Its controller designs as ever, but symbols cross a still channel by w^H (h b c + noise)."""

    def __init__(
        self, truth: Realization, radio: AnyRadio | None, spread: Real, *, coherent: bool
    ) -> None:
        if radio or not coherent or truth.channel.max_doppler:
            raise InputError(
                "a link by formula takes no radio, no energy modem and no channel that changes "
                'with time; use method="waveform"'
            )
        super().__init__(truth, radio, spread, coherent=coherent)
        self._problem, self._rng = truth.problem, generator_of(truth.scenario, "formula's noise")

    @property
    def symbols(self) -> int:
        return self.carried + self.probed

    def _carry(self, symbols: Complex, *, probing: bool) -> list[Array]:
        design, problem = self.forecast().design, self._problem
        h = channel_for(design, problem.channel, problem.numerology)
        rms = self._scale if self.weighs else np.ones(1)
        gains = alignment(h, design.b, design.w) / np.where(rms, rms, np.inf)
        sums = np.einsum("nk,tkn->tn", gains, symbols)
        bias = sums - symbols.sum(1)
        noise = noise_power(design.w, problem.covariance(design.positions))
        sums += self._rng.standard_normal((*sums.shape, 2)) @ [1, 1j] * np.sqrt(noise / 2)
        return [sums, bias, bias, np.broadcast_to(noise, sums.shape)]


def _rounded_up(spread: Real) -> Real:
    """With room for the next call's data, and all alike where they nearly are."""
    return np.minimum(spread / ALIKE, 1) if spread.any() else np.ones(len(spread))


@attrs.define(eq=False)
class _Feed(Block):
    """Sends the ``next`` of the symbols that are ``waiting``, tagged by number, between pilots."""

    scenario: Scenario = attrs.field(repr=False)
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    statistics: Statistics = attrs.field(default=UNKNOWN_SYMBOLS, init=False, repr=False)
    outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        grid = self.scenario.ofdm
        axes = {"user": self.scenario.channel.users, "subcarrier": grid.subcarriers}
        spec = Spec(axes, domain="frequency", dtype=self.scenario.run.dtype, numerology=grid)
        return spec.declare(Symbols(lambda: self.statistics))

    def start(self) -> None:
        self.waiting: Complex = np.zeros(0, complex)
        self.next: deque[int] = deque()

    def work(self) -> Complex:
        spec = self.specs["output"]
        chunk = np.zeros((self.ticks, *spec.shape), spec.dtype)
        # Where the receiver lags, the users run ahead of it with nothing to send.
        if count := min(self.ticks, len(self.next)) * (self.mode == "data"):
            numbers = [self.next.popleft() for _ in range(count)]
            chunk[:count] = self.waiting[numbers]
            self.tag("symbol", np.arange(self.ticks) < count, value=np.resize(numbers, self.ticks))
        return chunk


@attrs.define(eq=False, slots=False)
class _Tap(Block):
    """Fills in the ``fields`` of a ``Reception``, and lists the symbols that are ``spoilt``.

    Where samples may slip, a symbol is ``vouched`` for only by the next preamble, unless it
    is a probe, which shows a slip by itself.
    """

    slips: bool
    inputs = {"input": frequency_domain("subcarrier"), "terms": stream("term subcarrier")}

    def start(self) -> None:
        self.begin(0)

    def begin(self, count: int, *, waits: bool = False) -> None:
        spec = self.specs["input"]
        kinds = (spec.dtype, complex, complex, float)
        self.fields: list[Array] = [np.zeros((count, *spec.shape), kind) for kind in kinds]
        self.spoilt: list[int] = []
        self.unvouched: list[int] = []
        self.vouched, self._waits = 0, waits and self.slips

    def work(self, s: Complex, terms: Complex) -> None:
        tags = self.tags
        numbers = tags.values.get("symbol", np.zeros(len(s), int))
        kept = tags["symbol"] & tags["data"]
        parts = s, terms[:, 0], terms[:, 1], terms[:, 2].real
        for field, part in zip(self.fields, parts, strict=True):
            field[numbers[kept]] = part[kept]
        self.spoilt += numbers[tags["symbol"] & ~kept].tolist()
        checks = np.flatnonzero(tags["preamble"] | tags["slipped"])
        for first, stop in itertools.pairwise([0, *checks, len(s)]):
            self.unvouched += numbers[first:stop][kept[first:stop]].tolist()
            if stop < len(s) and tags["slipped"][stop]:
                self.spoilt, self.unvouched = self.spoilt + self.unvouched, []
            elif stop < len(s) or not self._waits:
                self.vouched, self.unvouched = self.vouched + len(self.unvouched), []

"""The analytical MSE, from what the blocks of a flowgraph declare."""

import itertools
import operator
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.controller import Controller
from ofdmfas.blocks.oscillators import CarrierOffset, Crystal, Rotator
from ofdmfas.blocks.receiver import Aggregator
from ofdmfas.blocks.reciprocal import Responder
from ofdmfas.blocks.streams import nearest, numerology_of, scored_ticks
from ofdmfas.blocks.symbols import SymbolSource
from ofdmfas.control.planner import Forecast
from ofdmfas.dsp.delay_filter import filter_extent
from ofdmfas.errors import WiringError
from ofdmfas.model import Design
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps, excerpt
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers, Real
from ofdmfas.runtime import Block, Flowgraph, Spec, Update, frequency_domain, stream, tunable
from ofdmfas.runtime.block import LIVE, Endpoint, fixed_in_a_run, keyword, tunables
from ofdmfas.runtime.stock import Lag
from ofdmfas.theory.effects import UNKNOWN_SYMBOLS, Chain, Statistics, Symbols
from ofdmfas.theory.energy import ENERGY_ACCURACY, EnergyTheory
from ofdmfas.theory.prediction import ErrorSums, Prediction, Predictor
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, per_user, whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Formula(Block):
    r"""Computes the analytical MSE tick by tick. Each impairment adds its term to the one below.

    $$
    \mathrm{mean}_n \left( \sum_k |\mathbf{w}_n^H \mathbf{h}_{n,k} \, b_{k,n} - 1|^2 + \sigma^2
    |\mathbf{w}_n|^2 \right)
    $$

    Add it with ``fg.connect(formula)``, and read ``prediction``. It finds the ``Aggregator``, and
    wires whatever of its inputs and tunables you have not. The channel, the noise and every term
    come from what blocks declare on the way to ``estimate``, none of whose values it reads. A
    block that declares nothing is taken as ideal. Where the channel is not known, as through a
    radio, it sums the controller's ``forecast`` instead, and ``caveats`` says so.

    ``rotation`` turns each user's channel, ``timing_error`` delays it, and ``offset`` is a frame
    search's. With ``symbols`` the misalignment is that of the actual data, however correlated,
    and ``terms`` gives each value's expected error: its mean, that mean as the delay filter
    renders it, and its variance. Otherwise ``terms`` is empty.

    Where a ``Responder`` sets b, the term "estimation" is the misalignment beyond that of users who
    know their own channel exactly.

    Args:
        channel: The channel block to follow, if the flowgraph has several.
        b: The precoders (K, N); by default the precoder's. Tunable.
        w: The combiners (N, M); by default the combiner's. Tunable.
        noise_variance: In place of the variance that blocks declare, for those that do not.
        timing_offset: Likewise for the users' timing, in samples of 1 / bandwidth.
        gain: Likewise for the receiver's gain, as an amplitude.
        warmup: The ticks at the start that are not scored.

    Example:
        >>> from ofdmfas import flows
        >>> loop = flows.build_loop({"control.scheme": "fpa"})
        >>> _ = loop.flowgraph.run(200)
        >>> flows.check(loop.aggregator.measurement, loop.formula.prediction)
        True
    """

    channel: FluidChannel | None = attrs.field(default=None, repr=False)
    b: Complex | None = tunable("user subcarrier", logged=False, repr=False)
    w: Complex | None = tunable("subcarrier antenna", logged=False, repr=False)
    noise_variance: float | None = keyword(None, number(0))
    timing_offset: ArrayLike | None = keyword(None)
    gain: float | None = keyword(None, number(0))
    warmup: int = keyword(0, whole(0), on_setattr=LIVE)
    cfo: ArrayLike = tunable(default=0.0, logged=False, init=False, repr=False)
    clock_correction: Real | None = tunable("user part", logged=False, init=False, repr=False)
    variables: Values | None = tunable(logged=False, init=False, repr=False)
    forecast: Forecast | None = tunable(logged=False, init=False, repr=False)
    inputs = {
        "positions": stream("antenna xy", optional=True),
        "rotation": stream("user", optional=True),
        "symbols": frequency_domain("user subcarrier", optional=True),
        "timing_error": stream("user", optional=True),
        "offset": stream("", optional=True),
        "estimate": frequency_domain("subcarrier", optional=True),
    }
    outputs = {"terms": stream("term subcarrier")}

    def complete(self, flowgraph: Flowgraph) -> None:
        if not flowgraph.feed(self.estimate):
            flowgraph.connect(self._scored_in(flowgraph), self.estimate)
        path = flowgraph.upstream(self.estimate)
        holders = {name: next((b for b in path if name in tunables(b)), None) for name in "bw"}
        self._precoder, self._combiner = holders["b"], holders["w"]
        self._air = holders["variables"] = nearest(path, FluidChannel)
        setter = self._precoder and flowgraph.controller_of(self._precoder, "b")
        self._users_set_b = isinstance(setter, Responder)
        chain = self._known_chain(flowgraph.spec(path[0]))
        if chain:
            oscillators = [one for one in path if isinstance(one, Rotator | Crystal)]
            users = [one for one in oscillators if "user" in flowgraph.spec(one).axes]
            for later, earlier in itertools.pairwise(users):
                flowgraph.imply(Endpoint(later, "earlier"), [earlier], output="rotation")
            for port in (self.rotation, self.timing_error):
                flowgraph.imply(port, users)
            for port in (self.positions, self.offset):
                flowgraph.imply(port, path)
            holders |= {"cfo": nearest(reversed(users), CarrierOffset)}
            holders |= {"clock_correction": nearest(users, Crystal)}
            for name, holder in holders.items():
                if holder and (controller := flowgraph.controller_of(holder, name)):
                    flowgraph.control(controller, latency=None, **{name: self})
        elif self._combiner:
            controller = flowgraph.controller_of(self._combiner, "w")
            if isinstance(controller, Controller):
                flowgraph.control(controller, forecast=self)
        if isinstance(path[0], Aggregator) and not flowgraph.feed(self.symbols):
            feed = flowgraph.feed(path[0].reference)
            sources = [b for b in flowgraph.upstream(path[0].reference) if not isinstance(b, Lag)]
            plain = (
                len(sources) == 1 and isinstance(sources[0], SymbolSource) and sources[0].endless
            )
            if feed and not (plain and chain and chain.coherent):
                flowgraph.connect(feed, self.symbols)

    def _scored_in(self, flowgraph: Flowgraph) -> Block:
        among = flowgraph.downstream(self.channel) if self.channel else flowgraph.blocks.values()
        if not (scored := nearest(among, Aggregator)):
            raise WiringError("a Formula needs an Aggregator, or a stream on its input estimate")
        return scored

    def _known_chain(self, spec: Spec) -> Chain | None:
        """All from the symbols to the estimate, if blocks that declare themselves make that up."""
        chain = Chain.of(spec)
        weighted = (self._precoder or self.b is not None) and (self._combiner or self.w is not None)
        return chain if chain.air and chain.window and weighted else None

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs.get("estimate")
        grid = spec and numerology_of(spec)
        if spec and grid and (air := Chain.of(spec).air):
            delay = Taps(air.channel).delay
            length = filter_extent(delay, grid, air.taps)[1]
            limits.check_elements(subcarriers=grid.subcarriers, paths=delay.size)
            limits.check_elements(subcarriers=grid.subcarriers, taps=length)
        axes = {"term": 3 * ("symbols" in specs), "subcarrier": grid.subcarriers if grid else 0}
        return Spec(axes, dtype=complex, numerology=grid)

    def start(self) -> None:
        spec = self.specs["estimate"]
        self._grid, self.chain = spec.numerology, self._known_chain(spec)
        self._symbols = self.specs.get("symbols", spec).declared(Symbols)
        self._predictor: Predictor | None = None  # made on first use, since it is large
        self._statistics: Statistics | None = None
        self._in_force: tuple[tuple[object, ...], Real] = ((None,) * 3, np.empty(0))
        self.design: Design | None = None
        self._shortfall = self._shortfalls = 0.0  # with the design in force, and over the ticks
        self._energies: EnergyTheory | None = None
        if chain := self.chain:
            chain.noise = chain.noise if self.noise_variance is None else self.noise_variance
            chain.gain = chain.gain if self.gain is None else self.gain
            self._energies = None if chain.coherent else EnergyTheory(chain)
        accuracy = {"energy": ENERGY_ACCURACY} if self._energies else {}
        self._sums = ErrorSums(self._grid.active, accuracy)

    def on_update(self, update: Update) -> None:
        if self.chain and (now := self.chain.oscillators):
            now.correction = per_user("cfo", self.cfo, len(now.ppm))
            if self.clock_correction is not None and self.clock_correction is not now.clock.values:
                now.clock = ClockCorrection(self.clock_correction, update.tick, self._grid)

    def work(
        self,
        positions: Real,
        rotation: Complex | None,
        symbols: Complex | None,
        timing_error: Real | None,
        offset: Integers | None,
        _: Complex,
    ) -> Complex:
        scored, chain = scored_ticks(self, self.warmup), self.chain
        if chain:
            self._follow(chain, positions[-1])
        if chain and chain.coherent:
            predictor = self._predictor_for(chain)
            self._shortfalls += self._shortfall * np.count_nonzero(scored)
            if offset is not None:
                timing_error = chain.timing_error(timing_error, offset)
            if symbols is not None:
                return predictor.add_data(self.tick, scored, rotation, timing_error, symbols)
            predictor.add(self.tick, scored, rotation, timing_error)
        elif symbols is not None:
            c, errors = symbols[scored][..., self._grid.active], None
            if self._energies and len(c):
                errors = self._energies.errors(self._seen, self.tick + np.flatnonzero(scored), c)
            elif self.forecast and len(c):
                errors = self.forecast.errors(c)
            return self._sums.add(self.tick, scored, errors)
        return np.empty((self.ticks, *self.specs["terms"].shape), complex)

    def _follow(self, chain: Chain, r: Real) -> None:
        """Antennas set off only as a chunk begins, so all its scored ticks are like its last."""
        b = getattr(self._precoder, "b") if self.b is None else self.b  # noqa: B009
        w = getattr(self._combiner, "w") if self.w is None else self.w  # noqa: B009
        variables = self.variables or (self._air and self._air.variables) or NO_VARIABLES
        same = all(map(operator.is_, (b, w, variables), self._in_force[0]))
        if not same or (self._in_force[1] != r).any():
            self._in_force = (b, w, variables), r
            self.design = self._seen = Design(positions=r, b=b, w=w, variables=variables)
            if chain.gain != 1:
                self._seen = attrs.evolve(self.design, w=w * chain.gain)
            self._statistics = None  # so that the predictor hears of it
            if self._users_set_b and chain.power is not None:
                now = excerpt(chain.channel, range(len(b)), float(self._grid.centre(self.tick)))
                e = np.einsum("nm,nmk->nk", w.conj(), now.response(r, self._grid))
                short = (1 - np.sqrt(chain.power) * abs(e[self._grid.active])).clip(0)
                self._shortfall = float((short**2).sum(1).mean())

    def _predictor_for(self, chain: Chain) -> Predictor:
        declared = self._symbols if not chain.is_linear else None
        statistics = declared.statistics() if declared else UNKNOWN_SYMBOLS
        if self._predictor is None:
            users, late = len(self._seen.b), self.timing_offset
            late = None if late is None else per_user("timing_offset", late, users)
            self._predictor = Predictor(chain, late)
        if statistics is not self._statistics:
            self._statistics = statistics
            self._predictor.use(self._seen, statistics)
        return self._predictor

    @property
    def prediction(self) -> Prediction:
        """The analytical MSE so far: overall, in its parts, by subcarrier and over time."""
        found = (self._predictor or self._sums).prediction()
        if not (self._users_set_b and found.symbols):
            return found
        excess = found.terms["misalignment"] - self._shortfalls / found.symbols
        return found.with_term("estimation", excess)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Why the prediction need not agree with the measurement, once a run has started."""
        self._require_run()
        if self.chain:
            return tuple(self.chain.caveats)
        whose = "a radio's" if ratings_of(self.specs["estimate"]).radio else "this flowgraph's"
        if self.prediction.symbols:
            return (
                f"{whose} channel is not known, so the analytical MSE is predicted from the "
                "estimate",
            )
        return (
            "the formula needs a Precoder, a FluidChannel, a Demodulator and a Combiner on the way "
            "to the Aggregator",
        )

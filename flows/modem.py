"""A running loop that carries symbols on demand."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.arrays import Array, Complex, Real
from ofdmfas.blocks.specs import MODES, numerology_of
from ofdmfas.checks import one_of
from ofdmfas.errors import InputError
from ofdmfas.flows.loop import _total_rotation, build_loop
from ofdmfas.flows.realization import PathsLike
from ofdmfas.flows.scenario import Scenario
from ofdmfas.model import Design
from ofdmfas.model.paths import delay_response
from ofdmfas.model.prediction import Predictor
from ofdmfas.runtime import Block, Spec, frequency, stream, tunable

PATIENCE = 100_000  # ticks in a row without data


@attrs.frozen(eq=False)
class Reception:
    """For each of (symbols, N): what came out of the combiner, and what the formula expects.

    bias      sum_k (w^H h_k b_k - 1) c_k on the true paths
    filtered  the same on the paths as the channel's delay filter renders them
    noise     |w|^2
    """

    sums: Complex
    bias: Complex
    filtered: Complex
    noise: Real


class Modem:
    """A scenario's loop, started. Its time passes only while it has something to send."""

    def __init__(self, scenario: Scenario, paths: PathsLike) -> None:
        self._feed = _Feed(scenario, name="source")
        self.loop = loop = build_loop(scenario, paths=paths, source=self._feed)
        self._tap, fg = _Tap(loop.formula), loop.flowgraph
        kinds = blocks.CarrierOffset | blocks.PhaseNoise
        oscillators: list[Block] = [b for b in fg.blocks.values() if isinstance(b, kinds)]
        fg.connect(loop.aggregator, self._tap)
        fg.connect(self._feed, self._tap.symbols)
        fg.connect(loop.channel.positions, self._tap.positions)
        if oscillators:
            fg.connect(_total_rotation(fg, oscillators), self._tap.rotation)
        self.run = loop.start()

    def send(self, symbols: Complex) -> Reception:
        """Carry (T, K, N) symbols, among whatever pilots the controller asks for."""
        self._feed.waiting, self._tap.chunks = symbols, []
        idle = 0
        # Each symbol takes at least a tick, so no step runs past the last of them.
        while left := len(self._feed.waiting):
            self.run.advance(left)
            idle = idle + left if len(self._feed.waiting) == left else 0
            if idle > PATIENCE:
                raise InputError(
                    f"the link carried no data for {idle:,} symbols; raise "
                    "impairments.antenna_speed, or lower control.latency or control.layouts"
                )
        return Reception(*map(np.concatenate, zip(*self._tap.chunks, strict=True)))


@attrs.define(eq=False)
class _Feed(Block):
    """Sends the symbols that are ``waiting``, and holds them back during pilots."""

    scenario: Scenario = attrs.field(repr=False)
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    outputs = frequency("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        grid = self.scenario.ofdm
        axes = {"user": self.scenario.channel.users, "subcarrier": grid.subcarriers}
        return Spec(axes, domain="frequency", dtype=self.scenario.run.dtype, numerology=grid)

    def start(self) -> None:
        self.waiting: Complex = np.zeros(0, complex)

    def work(self) -> Complex:
        spec = self.specs["output"]
        if self.mode != "data":
            return np.zeros((self.ticks, *spec.shape), spec.dtype)
        chunk, self.waiting = self.waiting[: self.ticks], self.waiting[self.ticks :]
        return chunk


@attrs.define(eq=False)
class _Tap(Block):
    """Keeps the fields of a ``Reception`` for each chunk of data, with the formula's b and w."""

    formula: blocks.Formula = attrs.field(repr=False)
    inputs = {
        "input": frequency("subcarrier"),
        "symbols": frequency("user subcarrier"),
        "positions": stream("antenna xy"),
        "rotation": stream("user", optional=True),
    }

    def start(self) -> None:
        grid, channel = numerology_of(self.specs["input"]), self.formula.channel
        late = np.reshape(self.formula.timing_offset, (-1, 1))
        turn = delay_response(grid.indices, late, grid.subcarriers)
        paths = attrs.evolve(channel.paths, delay=channel.paths.delay + late)
        self._predictor = _Terms(paths, channel.multipath(grid).spectrum() * turn, grid, 1.0)
        self.chunks: list[tuple[Array, ...]] = []

    def work(self, s: Complex, c: Complex, positions: Real, rotation: Complex | None) -> None:
        b, w = self.formula.b, self.formula.w
        if self.tags["data"].any() and b is not None and w is not None:
            self._predictor.use(Design(positions=positions[-1], b=b, w=w))
            noise = np.broadcast_to((abs(w) ** 2).sum(1), s.shape)
            self.chunks.append((s.copy(), *self._predictor.bias(self.tick, rotation, c), noise))


class _Terms(Predictor):
    """The formula's terms one by one, so that padding can be left out of their mean."""

    def bias(self, tick: int, rotation: Complex | None, symbols: Complex) -> Complex:
        """(2, T, N): for the exact paths, and for the filtered ones."""
        z = self._rotations(tick, np.ones(len(symbols), bool), rotation)
        c = symbols[..., self._active].astype(complex)
        bias = np.zeros((2, len(symbols), len(self._active)), complex)
        if z is None:
            bias[..., self._active] = np.einsum("vnk,tkn->vtn", self._a[..., 0] - 1, c)
        else:
            weights = z.swapaxes(0, 1) @ self._a.transpose(0, 2, 3, 1)  # (2, K, T, n)
            bias[..., self._active] = ((weights - 1) * c.swapaxes(0, 1)).sum(1)
        return bias

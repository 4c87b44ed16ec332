"""A running loop that carries symbols on demand."""

from collections.abc import Mapping
from typing import cast

import attrs
import numpy as np

from ofdmfas.blocks.streams import MODES
from ofdmfas.errors import InputError
from ofdmfas.link.medium import Medium
from ofdmfas.link.modem import Reception
from ofdmfas.link.realization import Realization
from ofdmfas.link.theory import ImpairedFormula
from ofdmfas.link.wiring import wire
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.runtime import Block, Spec, frequency_domain, stream, tunable
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation.checks import one_of

PATIENCE = 100_000  # ticks in a row without data


class Transport:
    """A scenario's loop, started. Its time passes only while it has something to send.

    carried  the symbols so far
    """

    def __init__(self, truth: Realization, medium: Medium) -> None:
        self._feed = _Feed(truth.scenario, name="source")
        self.loop = loop = wire(truth, medium, self._feed)
        self._tap = _Tap()
        loop.flowgraph.connect(loop.aggregator, self._tap)
        loop.flowgraph.connect(medium.error_terms(loop), self._tap.terms)
        self.run, self.carried = loop.start(), 0

    @property
    def distorts(self) -> bool:
        """Whether the expected error holds more than misalignment and Gaussian noise."""
        return isinstance(self.loop.formula, ImpairedFormula)

    def inaccuracy(self) -> dict[str, float]:
        """By what share of the MSE each term may be off, since this was last asked."""
        if not self.distorts:
            return {}
        budget = cast(ImpairedFormula, self.loop.formula).take_budget()
        whole = sum(budget.terms.values()) or 1.0
        return {cause: error / whole for cause, error in budget.errors.items()}

    def send(self, symbols: Complex) -> Reception:
        """Carry (T, K, N) symbols, among whatever pilots the controller asks for."""
        self._feed.waiting, self._tap.chunks, self._tap.count = symbols, [], 0
        if self.distorts:
            cast(ImpairedFormula, self.loop.formula).announce(symbols)
        idle = 0
        # Each symbol takes at least a tick, so no step runs past the last of them.
        while left := len(symbols) - self._tap.count:
            self.run.advance(left)
            idle = idle + left if len(symbols) - self._tap.count == left else 0
            if idle > PATIENCE:
                raise InputError(
                    f"the link carried no data for {idle:,} symbols; raise "
                    "impairments.antenna_speed, or lower control.latency or control.layouts"
                )
        self.carried += len(symbols)
        return Reception(*map(np.concatenate, zip(*self._tap.chunks, strict=True)))


@attrs.define(eq=False)
class _Feed(Block):
    """Sends the symbols that are ``waiting``, and holds them back during pilots."""

    scenario: Scenario = attrs.field(repr=False)
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    outputs = frequency_domain("user subcarrier")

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
        # Where the receiver lags, the users run ahead of it with nothing to send.
        self.tag("filler", np.arange(self.ticks) >= len(chunk))
        if spare := self.ticks - len(chunk):
            chunk = np.concatenate([chunk, np.zeros((spare, *spec.shape), spec.dtype)])
        return chunk


class _Tap(Block):
    """Keeps the fields of a ``Reception`` for each chunk of data."""

    inputs = {"input": frequency_domain("subcarrier"), "terms": stream("term subcarrier")}

    def start(self) -> None:
        self.chunks: list[tuple[Array, ...]] = []
        self.count = 0

    def work(self, s: Complex, terms: Complex) -> None:
        if (kept := self.tags["data"] & ~self.tags["filler"]).any():
            s, terms, self.count = s[kept], terms[kept], self.count + int(kept.sum())
            self.chunks.append((s, terms[:, 0], terms[:, 1], terms[:, 2].real))

"""Streams that run whole ticks behind: tags, references and updates follow them."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import Block, Flowgraph, as_block, chain, only_on, run_block, stream, tunable
from ofdmfas.blocks import Lag, VectorSink, VectorSource


@attrs.define
class Scale(Block):
    factor: float = tunable(default=1.0)
    inputs = outputs = stream()

    def work(self, x):
        return self.factor * x


@attrs.define
class Heavy(Scale):
    heavy = True


class Doubler(Block):
    """Reads ticks 0 to 4, and then doubles the factor."""

    inputs = stream()

    def start(self):
        self.next = range(5)

    def window(self):
        return self.next

    def work(self, x):
        if self.next:
            self.last = self.tick + len(x) - 1, x[-1]

    def decide(self):
        self.landing, self.next = self.push(factor=2.0), None


@given(
    st.integers(0, 30), st.integers(0, 9), st.integers(1, 12), st.integers(1, 2), st.integers(0, 25)
)
def test_a_finite_stream_comes_out_whole_with_its_tags(first, second, chunk, threads, length):
    data, marks = np.arange(length) + 1.0, np.arange(length) % 3 == 0
    source, fg, early, late = (
        VectorSource(data, marks={"third": marks}),
        Flowgraph(),
        VectorSink(),
        VectorSink(),
    )
    fg.connect(source, Lag(first), Heavy(), Lag(second), late)
    fg.connect(source, early)
    counted = []
    run = fg.run(chunk=chunk, threads=threads, progress=counted.append)
    assert run.symbols == sum(counted) == length
    assert late.data.tolist() == early.data.tolist() == data.tolist()
    assert late.marks.get("third", marks[:0]).tolist() == marks.tolist()


@pytest.mark.parametrize("chunk", [1, 4, 100])
def test_an_update_lands_on_one_tick_of_every_stream_and_the_latency_grows(chunk):
    before, after, doubler, sink, fg = Scale(), Scale(), Doubler(), VectorSink(), Flowgraph()
    fg.connect(VectorSource(np.arange(30.0)), before, Lag(7), after, sink)
    fg.connect(after, doubler)
    fg.control(doubler, latency=2, factor=[before, after])
    fg.run(20, chunk=chunk)
    assert (doubler.last, doubler.latency, doubler.landing) == ((4, 4.0), 9, 14)
    assert sink.data.tolist() == [t * (4 if t >= 14 else 1) for t in range(20)]


def test_streams_of_unequal_lag_join_tick_by_tick():
    source, difference, fg = (
        VectorSource(np.arange(9.0)),
        as_block(lambda a, b: a - b, name="minus"),
        Flowgraph(),
    )
    fg.connect(source, Lag(3), difference.a)
    fg.connect(source, difference.b)
    fg.connect(difference, sink := VectorSink())
    assert fg.spec(difference).lag == 3
    fg.run()
    assert sink.data.tolist() == [0] * 9


def test_a_lagging_block_alone_gives_its_own_ticks():
    assert run_block(Lag(4), np.arange(3.0)).tolist() == [0, 1, 2]


def test_a_block_is_spared_the_chunks_without_its_tags_and_its_subclass_is_not():
    class Marker(Block):
        inputs = outputs = stream()

        def work(self, x):
            self.tag("pilot", x % 10 == 3)
            return x

    class Pilots(Block):
        inputs = outputs = stream()
        calls = 0

        @only_on("pilot", "never set")
        def work(self, x):
            self.calls += 1
            return x * self.tags["pilot"]

    class Everything(Pilots):
        def work(self, x):
            return super().work(x)

    x = np.arange(20.0)
    for block, calls in (Pilots(), 2), (Everything(), 10):
        assert np.array_equal(run_block(chain(Marker(), block), x, chunk=2), x * (x % 10 == 3))
        assert (block.calls, block.ticks_done) == (calls, 20)

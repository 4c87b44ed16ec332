import gc
import threading
import time

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import (
    Block,
    BlockError,
    Flowgraph,
    Hierarchy,
    InputError,
    Spec,
    WiringError,
    as_block,
    chain,
    frequency_domain,
    run_block,
    stream,
    time_domain,
    tunable,
)
from ofdmfas.runtime.stock import VectorSink, VectorSource


@attrs.define
class Gain(Block):
    gain: float = tunable(default=1.0)
    inputs = outputs = stream()

    def work(self, x):
        return self.gain * x


class Random(Block):
    outputs = stream()
    endless = True

    def describe(self, specs):
        return Spec({"value": 2}, dtype=float)

    def work(self):
        return self.rng.random((self.ticks, 2))


class Counter(Block):
    """Every 5 ticks, pushes the sum of the last 3."""

    inputs = stream()

    def start(self):
        self.next, self.total, self.chunks = range(2, 5), 0.0, []
        self.push(gain=2.0)

    def window(self):
        return self.next

    def work(self, x):
        if self.tick in self.next:
            self.total += x.sum()
            self.chunks.append(len(x))

    def decide(self):
        self.push(gain=self.total)
        self.next, self.total = range(self.next.start + 5, self.next.stop + 5), 0.0


class Closer(VectorSink):
    closed = False

    def close(self):
        self.closed = True


def ramp(ticks=10):
    return VectorSource(np.arange(float(ticks)))


def test_fan_out_and_two_inputs():
    source, gain, sink = ramp(), Gain(3), VectorSink()
    add = as_block(lambda left, right: left + right)
    fg = Flowgraph()
    fg.connect(source, gain, add, sink)
    fg.connect(source, add.right)
    assert fg.run().symbols == 10
    assert sink.data.tolist() == [4.0 * t for t in range(10)]


@pytest.mark.parametrize("chunk", [1, 3, 7, None])
def test_a_run_ends_with_its_shortest_source(chunk):
    add, sink = as_block(lambda left, right: left + right), VectorSink()
    fg = Flowgraph()
    fg.connect(ramp(20), add, sink)
    fg.connect(ramp(6), add.right)
    assert fg.run(100, chunk=chunk).ended
    assert sink.data.tolist() == [0, 2, 4, 6, 8, 10]


@given(chunk=st.integers(1, 30), latency=st.integers(0, 9))
def test_updates_land_exactly(chunk, latency):
    gain, counter, sink = Gain(), Counter(), VectorSink()
    fg = Flowgraph()
    fg.connect(VectorSource(np.ones(30)), gain, counter)
    fg.connect(gain, sink)
    fg.control(counter, latency=latency, gain=gain)
    fg.run(chunk=chunk)

    expected, landing, value = [], {}, 2.0
    for tick in range(30):
        if tick and tick % 5 == 0:
            landing[tick + latency] = sum(expected[-3:])
        value = landing.get(tick, value)
        expected.append(value)
    assert sink.data.tolist() == expected
    assert gain.gain == 1.0


def test_a_window_arrives_whole_whatever_the_chunk():
    gain, counter = Gain(), Counter()
    fg = Flowgraph()
    fg.connect(ramp(15), gain, counter)
    fg.control(counter, gain=gain)
    fg.run(chunk=1)
    assert counter.chunks == [3, 3, 3]


def test_generators_depend_on_seed_trial_and_name_alone():
    def draw(name="a", company=False, **options):
        sink, fg = VectorSink(), Flowgraph()
        if company:
            fg.connect(Random(name="other"), VectorSink())
        fg.connect(Random(name=name), sink)
        fg.run(20, **options)
        return sink.data

    assert np.array_equal(draw(), draw(chunk=3, company=True))
    for other in (draw("b"), draw(seed=1), draw(trial=1)):
        assert not np.isin(other, draw()).any()


def test_a_run_can_be_advanced_in_steps():
    sink, fg = VectorSink(), Flowgraph()
    fg.connect(ramp(), sink)
    with fg.start() as run:
        assert (run.advance(4), len(sink.data), run.advance()) == (4, 4, 6)
    with pytest.raises(InputError, match="closed"):
        run.advance(1)


def test_tags_travel_and_merge():
    odd, first = np.arange(6) % 2 == 1, np.arange(6) == 0
    add, sink = as_block(lambda left, right: left + right), VectorSink()
    fg = Flowgraph()
    fg.connect(VectorSource(np.ones(6), marks={"a": odd}), Gain(), add, sink)
    fg.connect(VectorSource(np.ones(6), marks={"a": first, "b": odd}), add.right)
    fg.run(chunk=4)
    assert np.array_equal(sink.marks["a"], odd | first)
    assert np.array_equal(sink.marks["b"], odd)


def test_hierarchies_nest_fan_out_and_take_control():
    left, right, add = Gain(), Gain(), as_block(lambda a, b: a + b)
    inner = Flowgraph()
    inner.connect(left, add)
    inner.connect(right, add.b)
    both = Hierarchy(inner, inputs={"x": [left, right]}, outputs={"y": add}, name="both")
    outer, counter, sink = chain(both, Gain(), name="outer"), Counter(), VectorSink()
    fg = Flowgraph()
    fg.connect(ramp(3), outer, sink)
    fg.connect(outer, counter)
    fg.control(counter, gain=outer)
    fg.run()
    assert sink.data.tolist() == [0, 8, 16]
    assert "outer/both/gain_2" in fg.blocks
    assert run_block(both, np.ones(2)).tolist() == [2, 2]


def test_a_block_can_be_spliced_in():
    source, sinks, fg = ramp(3), [VectorSink(), VectorSink()], Flowgraph()
    for sink in sinks:
        fg.connect(source, sink)
    fg.insert(chain(Gain(2), Gain(5)), after=source)
    fg.run()
    assert [sink.data.tolist() for sink in sinks] == [[0, 10, 20]] * 2


def test_an_input_can_be_rewired():
    sink, fg = VectorSink(), Flowgraph()
    fg.connect(source := ramp(3), sink)
    fg.disconnect(sink)
    fg.connect(source, Gain(2), sink)
    fg.run()
    assert sink.data.tolist() == [0, 2, 4]


def test_bad_wiring_names_both_ends():
    class Needy(Block):
        inputs = time_domain("antenna sample")

        def work(self, x):
            raise AssertionError("must not run")

    fg = Flowgraph()
    spec = Spec({"user": 2, "subcarrier": 3}, domain="frequency")
    fg.connect(VectorSource(np.ones((4, 2, 3)), spec), Needy())
    with pytest.raises(WiringError, match=r"vector_source\.output gives freq.*needy\.input takes"):
        fg.run()


def test_other_wiring_mistakes():
    a, b, fg = Gain(), Gain(), Flowgraph()
    fg.connect(a, b)
    with pytest.raises(WiringError, match=r"gain\.input is not connected"):
        fg.run(1)
    with pytest.raises(WiringError, match="already feeds"):
        fg.connect(ramp(), b)
    with pytest.raises(WiringError, match="did you mean 'gain'"):
        fg.control(Counter(), gian=a)
    with pytest.raises(WiringError, match="as_block"):
        fg.connect(abs)
    fg.connect(b, a)
    with pytest.raises(WiringError, match="loop"):
        fg.run(1)


def test_an_endless_run_is_refused():
    with pytest.raises(InputError, match="number of symbols"):
        run_block(Random())


def test_tunables_are_checked_against_the_stream():
    @attrs.define
    class Weights(Block):
        b: np.ndarray = tunable("user")
        inputs = outputs = frequency_domain("user")

        def work(self, x):
            return self.b * x

    assert run_block(Weights([1, 2j]), np.ones((1, 2))).tolist() == [[1, 2j]]
    with pytest.raises(InputError, match=r"weights: b must have shape \(user=2\), got \(3,\)"):
        run_block(Weights([1, 2, 3]), np.ones((1, 2)))
    with pytest.raises(InputError, match=r"b\[1\] is nan"):
        run_block(Weights([1, np.nan]), np.ones((1, 2)))


@pytest.mark.parametrize(
    ("raised", "seen"), [(OSError, BlockError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failure_names_block_and_tick_and_closes_sinks(raised, seen):
    class Faulty(Gain):
        def work(self, x):
            if self.tick == 4:
                raise raised
            return x

    sink, fg = Closer(), Flowgraph()
    fg.connect(ramp(), Faulty(), sink)
    with pytest.raises(seen, match="'faulty' at tick 4"):
        fg.run(chunk=2)
    assert sink.closed
    assert len(sink.data) == 4


class Heavy(Gain):
    heavy = True

    def start(self):
        self.threads, self.total = set(), 0.0

    def work(self, x):
        self.threads.add(threading.current_thread().name)
        self.tag("odd", np.arange(self.tick, self.tick + self.ticks) % 2)
        totals = self.total + np.cumsum(self.gain * x)
        self.total = totals[-1]
        return totals


@given(chunk=st.integers(1, 9), length=st.integers(30, 60))
def test_a_second_thread_changes_nothing(chunk, length):
    source, heavy, sink = ramp(length), Heavy(), VectorSink()
    add, fg = as_block(lambda left, right: left + right), Flowgraph()
    fg.connect(source, Gain(2), heavy, add, sink)
    fg.connect(source, add.right)
    for threads in (1, 2):
        assert fg.run(chunk=chunk, threads=threads).symbols == length
        assert sink.data.tolist() == [t * (t + 1) + t for t in range(length)]
        assert sink.marks["odd"].tolist() == [t % 2 for t in range(length)]
        assert threads == 2 or heavy.threads == {threading.current_thread().name}


@pytest.mark.parametrize("threads", [2, 3])
def test_that_many_threads_are_in_heavy_blocks_at_once(threads):
    meeting, met = threading.Barrier(threads, timeout=20), set()

    class Meets(Heavy):
        def work(self, x):
            if self.tick == self.gain:
                meeting.wait()
                met.add(threading.current_thread())
            return x

    fg = Flowgraph()
    fg.connect(ramp(12), *map(Meets, reversed(range(threads))), VectorSink())
    fg.run(chunk=1, threads=threads)
    assert len(met) == threads
    assert threading.current_thread() in met


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("raised", [ValueError, KeyboardInterrupt])
def test_no_chunk_overtakes_one_that_failed(threads, raised):
    seen = []

    class Fails(Heavy):
        def work(self, x):
            if self.tick == 3:
                raise raised
            return x

    class Slow(Heavy):
        def work(self, x):
            seen.append(self.tick)
            time.sleep(0.01)
            return x

    fg = Flowgraph()
    fg.connect(ramp(12), Fails(), Slow(), VectorSink())
    with pytest.raises((BlockError, KeyboardInterrupt), match="at tick 3"):
        fg.run(chunk=1, threads=threads)
    assert seen == [0, 1, 2]


def test_heavy_blocks_see_their_chunks_in_order_one_at_a_time():
    class Slow(Heavy):
        def work(self, x):
            total = self.total
            time.sleep(0.003 * (self.tick % 4 == 0))  # so that the next chunk would overtake
            assert self.total == total
            return super().work(x)

    fg, sink = Flowgraph(), VectorSink()
    fg.connect(ramp(40), Slow(), Slow(), Gain(1), Slow(), sink)
    fg.run(chunk=2, threads=2)
    assert sink.data.tolist() == np.arange(40).cumsum().cumsum().cumsum().tolist()


def test_a_failure_on_the_second_thread_is_reported_alike():
    class Faulty(Heavy):
        def work(self, x):
            return 1 // (self.tick - 6) * x

    sink, fg, before = Closer(), Flowgraph(), threading.active_count()
    fg.connect(ramp(20), Faulty(), sink)
    with pytest.raises(BlockError, match="'faulty' at tick 6: ZeroDivisionError"):
        fg.run(chunk=2, threads=2)
    assert (sink.closed, len(sink.data), threading.active_count()) == (True, 6, before)


def test_a_block_cannot_alter_its_input_or_drop_ticks():
    class Vandal(Gain):
        def work(self, x):
            x *= 2

    class Dropper(Gain):
        def work(self, x):
            return x[1:]

    with pytest.raises(BlockError, match="read-only"):
        run_block(Vandal(), np.ones(3))
    with pytest.raises(BlockError, match=r"shape \(3,\), got float64 of shape \(2,\)"):
        run_block(Dropper(), np.ones(3))


def test_a_function_block_learns_its_output():
    x = np.array([[3 + 4j, 1j]], np.complex64)
    assert run_block(as_block(abs), x).tolist() == [[5, 1]]
    assert run_block(as_block(np.conj), x).dtype == np.complex64
    assert run_block(as_block(lambda x: x.sum(1), outputs=stream("")), x).tolist() == [3 + 5j]
    with pytest.raises(WiringError, match="name any new axes"):
        run_block(as_block(lambda x: x.sum(1)), x)


def test_a_run_that_is_dropped_unclosed_leaves_no_thread():
    fg, before = Flowgraph(), set(threading.enumerate())
    fg.connect(ramp(20), Heavy(), VectorSink())
    fg.start(chunk=2, threads=3).advance(12)
    workers = set(threading.enumerate()) - before
    assert len(workers) == 2
    del fg
    for _ in range(200):
        gc.collect()
        if not any(worker.is_alive() for worker in workers):
            return
        time.sleep(0.01)
    pytest.fail("the workers are still there")

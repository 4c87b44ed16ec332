"""Runs in the background, and what other threads may do to a run."""

import math
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

from ofdmfas import (
    Block,
    BlockError,
    Flowgraph,
    InputError,
    as_block,
    blocks,
    flows,
    stream,
    tunable,
)
from ofdmfas.io import Recording

QUICK = {"control.scheme": "fpa", "control.tracking": False, "run.chunk": 10}


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def endless(*more):
    fg, sink = Flowgraph(), blocks.VectorSink()
    fg.connect(blocks.VectorSource(np.ones(1), repeat=True), *more, sink)
    return fg, sink


def captured(folder, **keys):
    loop, sink = flows.build_loop(QUICK | keys), blocks.SigMFSink(folder / "rx")
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.reference, sink.reference)
    return loop


def test_a_launched_run_goes_on_until_it_is_stopped():
    fg, sink = endless(blocks.Lag(3))
    run = fg.launch(chunk=5)
    until(lambda: run.symbols > 20)
    assert not run.wait(0.01)
    with pytest.raises(InputError, match="advancing already"):
        run.advance(1)
    run.stop()
    assert (run.wait(), run.ended) == (True, True)
    assert sink.data.tolist() == [1] * run.symbols
    assert fg.launch(7).wait()
    assert len(sink.data) == 7


@pytest.mark.parametrize("keys", [{}, {"impairments.start_offset": 9}], ids=["plain", "lagging"])
def test_closing_from_another_thread_stops_it_and_leaves_a_whole_capture(tmp_path, keys):
    loop = captured(tmp_path, **keys)
    run = loop.start()
    with ThreadPoolExecutor() as pool:
        advancing = pool.submit(run.advance, math.inf)
        until(lambda: run.symbols > 400)
        run.close()
        recording = Recording(tmp_path / "rx")
        assert (recording.notes, recording.samples) == ((), 160 * advancing.result(10))
    assert flows.replay(recording).mse == pytest.approx(loop.aggregator.measurement.mse, rel=1e-5)


def test_a_block_or_a_callback_can_end_the_run():
    class Enough(Block):
        inputs = outputs = stream()

        def work(self, x):
            if self.tick >= 10:
                self.end_run()
            return x

    assert endless(Enough())[0].run(math.inf, chunk=5).symbols == 15
    run = endless()[0].start(chunk=5)
    assert run.advance(math.inf, progress=lambda _: run.close()) == 5
    with pytest.raises(InputError, match="closed"):
        run.advance(1)


def test_a_failure_reaches_whoever_waits():
    run = endless(as_block(lambda x: x if len(x) == 1 else 1 / 0))[0].launch()
    with pytest.raises(BlockError, match="ZeroDivisionError"):
        run.wait()


@pytest.mark.slow
@pytest.mark.parametrize("waiting", ["throttle", "source", "sink"])
def test_a_stop_does_not_sit_out_a_wait(waiting):
    fg = Flowgraph()
    if waiting == "source":
        fg.connect(blocks.ZeroMQSource("tcp://127.0.0.1:*", bind=True, tick_samples=4, timeout=1e3))
    else:
        last = (
            blocks.Throttle(1e-3)
            if waiting == "throttle"
            else blocks.ZeroMQSink("tcp://127.0.0.1:*", timeout=1e3)
        )
        fg.connect(blocks.SymbolSource(), blocks.Modulator(), last)
    run = fg.launch()
    assert not run.wait(0.2)
    run.stop()
    assert run.wait(30)


def test_settings_from_another_thread_are_logged_so_the_capture_replays(tmp_path):
    loop = captured(tmp_path)
    combiner, run = loop.flowgraph.blocks["combiner"], loop.start()
    run.advance(100)
    w = combiner.w
    with run.launch():
        for factor in np.linspace(0.5, 1.5, 30):
            combiner.w, seen = factor * w, run.symbols
            until(lambda seen=seen: run.symbols > seen)
        until(lambda: run.symbols > seen + 100)  # past the chunks that were under way
    by_hand = [u for u in Recording(tmp_path / "rx").updates() if "by hand" in u.source]
    assert len(by_hand) == 30
    assert flows.replay(tmp_path / "rx").mse == pytest.approx(
        loop.aggregator.measurement.mse, rel=1e-5
    )


def test_an_assignment_cannot_undo_its_own_update():
    landed = threading.Event()

    def dawdle(block, field, value):
        if threading.current_thread() is threading.main_thread() and block.__dict__.get("slow"):
            landed.wait(0.3)  # between reading the old value and storing it back
        return value

    hooks = attrs.fields(blocks.Gain).k.on_setattr

    @attrs.define
    class Slow(Block):
        k: float = tunable(default=1.0, on_setattr=[hooks, dawdle])
        inputs = outputs = stream()

        def on_update(self, update):
            landed.set()

        def work(self, x):
            return self.k * x

    fg, sink = endless(block := Slow(), blocks.Throttle(1e4))
    with fg.launch() as run:
        until(lambda: run.symbols)
        block.slow, block.k = True, 2.0
        block.slow, seen = False, run.symbols
        until(lambda: run.symbols > seen + 1000)
    assert sink.data[-1] == 2


@pytest.mark.slow
def test_a_capture_is_whole_though_python_exits_without_stopping(tmp_path):
    script = (
        "from ofdmfas import blocks, flows\n"
        f"loop = flows.build_loop({QUICK})\n"
        "loop.flowgraph.connect(loop.received, blocks.SigMFSink('rx'))\n"
        "run = loop.flowgraph.launch()\n"
        "while run.symbols < 500: run.wait(0.01)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr, Recording(tmp_path / "rx").notes) == (0, b"", ())

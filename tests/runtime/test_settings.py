"""Whatever is set on a running block takes effect on a logged tick, or is refused."""

import attrs
import numpy as np
import pytest

from ofdmfas import (
    Block,
    Flowgraph,
    InputError,
    Numerology,
    Spec,
    blocks,
    flows,
    run_block,
    stream,
    tunable,
)
from ofdmfas.runtime.block import LIVE, tunables

GRID = Numerology()
SAMPLES = Spec({"user": 2, "sample": 160}, domain="time", numerology=GRID, dtype=complex)
QUICK = {"control.scheme": "fpa", "control.tracking": False}


def through(block):
    fg, sink = Flowgraph(), blocks.VectorSink()
    fg.connect(blocks.VectorSource(np.ones((1, 2, 160)), SAMPLES, repeat=True), block, sink)
    return fg, sink


def set_at_tick_3(block, name, value):
    fg, sink = through(block)
    with fg.start() as run:
        run.advance(3)
        setattr(block, name, value)
        run.advance(40)
    return sink.data[:3], sink.data[3:]


def test_a_carrier_offset_takes_effect():
    before, after = set_at_tick_3(block := blocks.CarrierOffset(), "cfo", [0.1, -0.2])
    turns = np.outer([0.1, -0.2], np.arange(40 * 160) / 128)
    assert (before == 1).all()
    assert np.hstack(after) == pytest.approx(np.exp(2j * np.pi * turns))
    assert block.cfo == 0


def test_a_saturation_takes_effect():
    before, after = set_at_tick_3(blocks.RappAmplifier(1e6), "saturation", 1.0)
    assert before == pytest.approx(1)
    assert after == pytest.approx(2**-0.25)


def test_a_linewidth_takes_effect():
    before, after = set_at_tick_3(blocks.PhaseNoise(0.0), "linewidth", 0.01)
    assert (before == 1).all()
    steps = np.angle(after[..., 1:] / after[..., :-1])
    assert steps.var() == pytest.approx(2 * np.pi * 0.01 / 128, rel=0.05)


@pytest.mark.parametrize(
    ("block", "name", "value", "cause"),
    [
        (blocks.TimingOffset(0.5), "offset", 2.0, "offset cannot change during a run"),
        (blocks.CarrierOffset(), "cfo", [1, 2, 3], "each of 2 users"),
        (blocks.RappAmplifier(1.0), "saturation", 0, "must be positive"),
        (blocks.PhaseNoise(0.0), "linewidth", np.nan, "finite"),
    ],
)
def test_a_refusal_loses_nothing(block, name, value, cause):
    fg, _ = through(block)
    old = getattr(block, name)
    with fg.start() as run:
        with pytest.raises(InputError, match=cause):
            setattr(block, name, value)
        assert getattr(block, name) == old
        assert run.advance(2) == 2


def test_no_setting_of_any_block_is_simply_ignored():
    for kind in filter(attrs.has, (getattr(blocks, name) for name in blocks.__all__)):
        assert [f.name for f in attrs.fields(kind) if f.init and f.on_setattr is None] == []
    impairments = {
        "timing_offset": 0.5,
        "pa_backoff_db": 9,
        "adc_bits": 9,
        "start_offset": 9,
        "rx_gain_db": 9,
    }
    loop = flows.build_loop({**QUICK, "impairments": impairments})
    with loop.start():
        for block in loop.flowgraph.blocks.values():
            for field in attrs.fields(type(block)):
                if (
                    field.init
                    and field.name not in tunables(block)
                    and field.on_setattr is not LIVE
                ):
                    with pytest.raises(InputError, match="cannot change during a run"):
                        setattr(block, field.name, getattr(block, field.name))
    loop.channel.taps = 8  # and is free again afterwards


@pytest.mark.slow
@pytest.mark.parametrize("when", ["paused", "advancing"])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_combiner_set_by_hand_is_in_the_capture(tmp_path, when, threads):
    loop = flows.build_loop({**QUICK, "run.chunk": 10, "run.threads": threads})
    combiner, sink = loop.flowgraph.blocks["combiner"], blocks.SigMFSink(tmp_path / "rx")
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.source, sink.reference)

    def halve(_=None):
        if run.symbols == 200:
            combiner.w = combiner.w / 2
            loop.formula.w = 0 * combiner.w  # which only watches, and must not be replayed

    with loop.start() as run:
        run.advance(100)
        if when == "paused":
            run.advance(100)
            halve()
            run.advance(200)
        else:
            assert run.advance(300, progress=halve) == 300
    measured = loop.aggregator.measurement.mse
    assert measured > 0.5  # half of the ticks at 5 / 4
    assert flows.replay(tmp_path / "rx").mse == pytest.approx(measured, rel=1e-5)


def test_a_block_may_set_its_own_tunable_at_once():
    @attrs.define
    class Counter(Block):
        count: int = tunable(default=0)
        inputs = outputs = stream()

        def work(self, x):
            self.count += 1
            return x * self.count

    assert run_block(Counter(), np.ones(3), chunk=1).tolist() == [1, 2, 3]

"""Tags' values travel with the stream, into captures and over ZeroMQ."""

import numpy as np
import pytest

from ofdmfas import Block, BlockError, Flowgraph, Spec, blocks, stream
from ofdmfas.io import Recording

SPEC = Spec({"antenna": 1, "sample": 4}, domain="time")
EXPECTED = {
    "cfo_est": dict.fromkeys(range(12), 0.0123),
    "frame": {0: 0, 5: 1, 10: 2},
    "phasor": {3: 1j, 4: 1j},
    "state": {t: "early" if t < 7 else "late" for t in range(12)},
}


class Tagger(Block):
    inputs = outputs = stream()

    def work(self, x):
        ticks = self.tick + np.arange(len(x))
        self.tag("cfo_est", 0.0123)
        self.tag("frame", ticks % 5 == 0, value=ticks // 5)
        self.tag("phasor", 1j * np.isin(ticks, (3, 4)))
        self.tag("state", value=np.where(ticks < 7, "early", "late"))
        self.tag("plain", ticks == 2)
        return x


def tagged(*after):
    fg = Flowgraph()
    fg.connect(blocks.VectorSource(np.ones((12, 1, 4)), SPEC), Tagger(), *after)
    return fg


def kept(source, ticks=None):
    fg = Flowgraph()
    fg.connect(source, sink := blocks.VectorSink())
    fg.run(ticks, chunk=5)
    assert np.flatnonzero(sink.marks["plain"]).tolist() == [2]
    return sink.values


@pytest.mark.parametrize("chunk", [1, 5, None])
def test_values_follow_the_stream_through_a_lag(chunk):
    tagged(blocks.Lag(3), blocks.Gain(2), sink := blocks.VectorSink()).run(chunk=chunk)
    assert sink.values == EXPECTED


@pytest.mark.parametrize("chunk", [1, None])
def test_values_are_annotations_and_play_back(tmp_path, chunk):
    tagged(blocks.SigMFSink(tmp_path / "x")).run(chunk=chunk)
    keys = ("core:label", "core:sample_start", "core:sample_count", "ofdmfas:value")
    spans = [tuple(map(a.get, keys)) for a in Recording(tmp_path / "x").annotations]
    assert len(spans) == 8
    for span in (
        ("cfo_est", 0, 48, 0.0123),
        ("frame", 0, 4, 0),
        ("phasor", 12, 8, [0, 1]),
        ("state", 28, 20, "late"),
    ):
        assert span in spans
    assert kept(blocks.SigMFSource(tmp_path / "x")) == EXPECTED


def test_values_cross_zeromq():
    sink = blocks.ZeroMQSink("tcp://127.0.0.1:*", pass_tags=True)
    with tagged(sink).launch(chunk=4) as run:
        assert (
            kept(blocks.ZeroMQSource(sink.endpoint, tick_samples=4, pass_tags=True), 12) == EXPECTED
        )
        run.wait()


def test_a_value_that_cannot_travel_is_refused():
    class Odd(Tagger):
        def work(self, x):
            self.tag("odd", value={"a": 1})

    with pytest.raises(BlockError, match="must be a number or text"):
        tagged(Odd()).run()

"""What users' own blocks do, that must not spoil a run or mislead its reader."""

import numpy as np
import pytest

from ofdmfas import Block, BlockError, as_block, blocks, flows, stream
from ofdmfas.io import Recording

QUICK = {"control.scheme": "fpa", "run.symbols": 400, "run.chunk": 16}


class Thrifty(Block):
    inputs = outputs = stream()

    def start(self):
        self.buffer = np.empty((4096, *self.specs["input"].shape), np.complex64)

    def work(self, x):
        self.buffer[: len(x)] = x
        return self.buffer[: len(x)]


def thrifty_function():
    buffers = {}
    return as_block(lambda x: np.add(x, 0, out=buffers.setdefault(x.shape, np.empty_like(x))))


@pytest.mark.slow
@pytest.mark.parametrize("make", [Thrifty, thrifty_function])
@pytest.mark.parametrize("place", ["source", "modulator", "channel"])
def test_a_block_may_reuse_its_buffer(make, place):
    loop = flows.build_loop({**QUICK, "run.threads": 2})
    loop.flowgraph.insert(make(), after=loop.flowgraph.blocks[place])
    assert flows.run(loop).mse == flows.run({**QUICK, "run.threads": 1}).mse


@pytest.mark.parametrize("tick", [7, 100], ids=["pilot", "data"])
@pytest.mark.parametrize("place", ["modulator", "noise"])
def test_a_nan_is_blamed_on_its_maker(place, tick):
    class Spoiler(Block):
        inputs = outputs = stream()

        def work(self, x):
            return np.where((self.tick + np.arange(len(x)) == tick)[:, None, None], np.nan, x)

    loop = flows.build_loop(QUICK)
    loop.flowgraph.insert(Spoiler(), after=loop.flowgraph.blocks[place])
    with pytest.raises(BlockError, match=f"^block 'spoiler' at tick {tick}: its output is NaN"):
        flows.run(loop)


@pytest.mark.parametrize(
    ("function", "rate"), [(lambda x: x.repeat(2, -1), 80e6), (lambda x: x[..., ::4], 10e6)]
)
def test_a_capture_has_the_rate_of_its_own_stream(tmp_path, function, rate):
    loop = flows.build_loop(QUICK)
    loop.flowgraph.connect(loop.received, as_block(function), blocks.SigMFSink(tmp_path / "rx"))
    loop.flowgraph.run(10)
    recording = Recording(tmp_path / "rx")
    assert recording.sample_rate == rate
    assert recording.samples / rate == pytest.approx(10 * 4e-6)

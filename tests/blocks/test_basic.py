"""The stock blocks, against scipy.signal and against GNU Radio."""

import runpy
import subprocess
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import ROOT, gaussian
from scipy import signal

from ofdmfas import (
    Flowgraph,
    InputError,
    Numerology,
    Spec,
    blocks,
    chain,
    flows,
    random_paths,
    run_block,
)
from ofdmfas.io import Recording

GRID = Numerology()
SPEC = Spec({"antenna": 2, "sample": 12}, domain="time", sample_rate=1e6)
X = gaussian(np.random.default_rng(0), 50, 2, 12).astype("c8")
TAPS = gaussian(np.random.default_rng(1), 17).round(3)


def flat(ticks):
    return np.hstack(ticks)


def through(block, x=X, spec=SPEC, **options):
    return flat(run_block(block, x, specs=spec, **options))


@pytest.mark.slow
@settings(max_examples=30, deadline=None)
@given(st.integers(1, 17), st.sampled_from([1, 2, 3, 4, 12]), st.integers(1, 9), st.booleans())
def test_filters_match_scipy_and_no_bit_depends_on_the_chunk(length, factor, chunk, real):
    taps, stuffed = TAPS[:length].real if real else TAPS[:length], np.zeros((2, 600 * factor), "c8")
    stuffed[:, ::factor] = flat(X)
    expected = {
        blocks.FIRFilter(taps): signal.lfilter(taps, 1, flat(X)),
        blocks.Decimator(factor, taps): signal.lfilter(taps, 1, flat(X))[:, ::factor],
        blocks.Interpolator(factor, taps): signal.lfilter(taps, 1, stuffed),
        blocks.Delay(length): signal.lfilter(np.eye(length + 1)[-1], 1, flat(X)),
    }
    for block, wanted in expected.items():
        assert through(block) == pytest.approx(wanted, abs=1e-5)
        assert (through(block, chunk=chunk) == through(block)).all()


def test_rates_follow_and_ofdm_survives_a_round_trip():
    source, up, down = blocks.SymbolSource(users=2), blocks.Interpolator(4), blocks.Decimator(4)
    fg, sent, got = Flowgraph(), blocks.VectorSink(), blocks.VectorSink()
    fg.connect(source, blocks.Modulator(), up, down, blocks.Demodulator(), got)
    fg.connect(source, sent)
    fg.run(20)
    assert [fg.spec(block).sample_rate for block in (up, down)] == [160e6, 40e6]
    assert fg.spec(up).numerology.oversampling == 8
    assert got.data == pytest.approx(sent.data, abs=0.01)


def test_arithmetic():
    assert through(blocks.Gain([2, 1j])) == pytest.approx(flat(X) * [[2], [1j]])
    assert run_block(blocks.Gain(1j), np.ones(3)).tolist() == [1j] * 3
    assert (run_block(blocks.Add(3), X, X, X[:, :1]) == X + X + X[:, :1]).all()
    assert (run_block(blocks.Multiply(), X, X.real) == X * X.real).all()
    assert (through(blocks.Select([1, 1, 0])) == flat(X)[[1, 1, 0]]).all()
    assert run_block(blocks.Select(3, axis="sample"), X, specs=SPEC).shape == (50, 2, 1)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (blocks.Decimator(5), "a whole number of samples"),
        (blocks.Select(2), "which must be a whole number from -2 to 1"),
        (blocks.Gain([1, 2, 3]), "one for each channel"),
        (blocks.FIRFilter([]), "taps must be"),
        (blocks.FileSink(ROOT / "README.md"), "already exists"),
    ],
)
def test_what_does_not_fit_is_refused(block, message):
    with pytest.raises(InputError, match=message):
        through(block)


GNU_RADIO = """
import sys
from gnuradio import blocks, filter, gr
taps, top = eval(sys.argv[1]), gr.top_block()
source = blocks.file_source(8, "x.iq")
made = dict(
    fir=filter.fir_filter_ccc(1, taps), down=filter.fir_filter_ccc(3, taps),
    up=filter.interp_fir_filter_ccc(3, taps), delay=blocks.delay(8, 5),
    gain=blocks.multiply_const_cc(2j), add=blocks.add_cc(), multiply=blocks.multiply_cc(),
)
for name, block in made.items():
    top.connect(source, block, blocks.file_sink(8, name))
for name in ("add", "multiply"):
    top.connect(made["delay"], (made[name], 1))
top.run()
"""


@pytest.mark.slow
def test_gnu_radio_reads_our_file_and_its_blocks_agree(tmp_path):
    python = runpy.run_path(str(ROOT / "examples" / "gnuradio_bridge.py"))["gnuradio_python"]()
    if python is None:
        pytest.skip("GNU Radio is not installed for any python3 on the PATH")
    x, spec = X[:, :1], SPEC.replace(axes={"antenna": 1, "sample": 12})
    run_block(blocks.FileSink(tmp_path / "x.iq"), x, specs=spec)
    subprocess.run([python, "-c", GNU_RADIO, repr(TAPS.tolist())], cwd=tmp_path, check=True)
    late = run_block(blocks.Delay(5), x, specs=spec)
    ours = {
        "fir": through(blocks.FIRFilter(TAPS), x, spec),
        "down": through(blocks.Decimator(3, TAPS), x, spec),
        "up": through(blocks.Interpolator(3, TAPS), x, spec),
        "gain": through(blocks.Gain(2j), x, spec),
        "delay": flat(late),
        "add": flat(run_block(blocks.Add(), x, late)),
        "multiply": flat(run_block(blocks.Multiply(), x, late)),
    }
    for name, samples in ours.items():
        theirs = flat(run_block(blocks.FileSource(tmp_path / name)))
        assert theirs[:, : samples.size] == pytest.approx(samples, abs=1e-4), name


@pytest.mark.parametrize("chunk", [7, 200])
def test_a_file_interleaves_its_channels_and_repeats(tmp_path, chunk):
    run_block(blocks.FileSink(file := tmp_path / "x.iq"), X, specs=SPEC, chunk=chunk)
    assert (flat(X) == np.fromfile(file, "<c8").reshape(-1, 2).T).all()
    source = blocks.FileSource(file, channels=2, tick_samples=7, repeat=True)
    assert (
        flat(run_block(source, symbols=300, chunk=chunk)) == np.tile(flat(X), 4)[:, :2100]
    ).all()
    with pytest.warns(UserWarning, match="partial tick, 5 of"):
        assert len(run_block(blocks.FileSource(file, channels=2, tick_samples=7))) == 85


def test_a_recording_can_feed_the_channel(tmp_path):
    fg, modulator = Flowgraph(), blocks.Modulator()
    fg.connect(blocks.SymbolSource(users=5), modulator, sent := blocks.VectorSink())
    fg.connect(modulator, blocks.FileSink(tmp_path / "tx.iq"))
    fg.run(9)
    channel = blocks.FluidChannel(random_paths(0), [[0, 0]])
    expected = run_block(channel, sent.data, numerology=GRID)[0]
    raw = {"channels": 5, "datatype": "cf32_le"}
    for source in (
        blocks.FileSource(tmp_path / "tx.iq", **raw, axis="user", numerology=GRID),
        blocks.SigMFSource(Recording(tmp_path / "tx.iq", **raw), axis="user", numerology=GRID),
    ):
        assert (
            run_block(chain(source, blocks.FluidChannel(random_paths(0), [[0, 0]]))) == expected
        ).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: blocks.CarrierOffset([0.1, 0.2]),
        lambda: blocks.PhaseNoise(0.01),
        lambda: blocks.TimingOffset([0.5, -0.2]),
        lambda: blocks.RappAmplifier([1, 2]),
        lambda: blocks.Crystal([5, -5]),
        lambda: blocks.StartOffset(3),
    ],
)
def test_impairments_treat_antennas_as_they_treat_users(make):
    x = gaussian(np.random.default_rng(0), 4, 2, 160)
    specs = [
        Spec({axis: 2, "sample": 160}, domain="time", numerology=GRID)
        for axis in ("user", "antenna")
    ]
    users, antennas = (run_block(chain(make()), x, specs=spec) for spec in specs)
    assert (users == antennas).all()
    assert not np.allclose(users, x)


def test_a_throttle_asks_to_wait_for_as_long_as_its_samples_last(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(
        "ofdmfas.blocks.arithmetic.time", type("Clock", (), {"monotonic": lambda: clock[0] + 5})
    )
    fg, sizes = Flowgraph(), []
    fg.connect(blocks.VectorSource(X, SPEC), throttle := blocks.Throttle(1200), blocks.VectorSink())
    with fg.start() as run:
        monkeypatch.setattr(
            throttle._context.stopping, "wait", lambda s: clock.__setitem__(0, clock[0] + s)
        )
        run.advance(progress=sizes.append)
    assert (clock[0], max(sizes)) == (pytest.approx(0.5), 4)


def test_the_short_loop_is_the_long_one():
    source, channel = blocks.SymbolSource(), blocks.FluidChannel(random_paths(7), antennas=4)
    transmitter, receiver = blocks.Transmitter(10), blocks.Receiver(effort=0.1)
    fg, formula = Flowgraph(), blocks.Formula(channel)
    fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
    fg.connect(source, receiver.reference)
    fg.connect(channel.positions, formula)
    fg.control(receiver, transmitter, channel, formula)
    fg.run(600)
    assert flows.check(receiver.measurement, formula.prediction)
    best = flows.optimize({"control.effort": 0.1}, paths=random_paths(7)).mse
    assert receiver.measurement.mse == pytest.approx(best, rel=0.1)
    with pytest.raises(InputError, match="takes none of what"):
        fg.control(receiver, fg.blocks["noise"])


@pytest.mark.parametrize(
    ("block", "result"),
    [
        (blocks.Aggregator(), "measurement"),
        (blocks.Aggregator(), "mse_of_nothing"),
        (blocks.BurstLink(mock.Mock(now=int, burst=int, move=int), antennas=1), "travel"),
        (blocks.Controller(), "events"),
        (blocks.Controller(), "feedback"),
        (blocks.Controller(), "first_data_tick"),
        (blocks.Controller(), "refitted"),
        (blocks.Controller(), "solution"),
        (blocks.Controller(), "sounding"),
        (blocks.Controller(), "status"),
        (blocks.Coordinator(), "status"),
        (blocks.Formula(), "caveats"),
        (blocks.Formula(), "prediction"),
        (blocks.FrameSearch(), "locked"),
        (blocks.Probe(), "data"),
        (blocks.Probe(), "marks"),
        (blocks.Quantizer(8, 1), "clipped"),
        (blocks.SigMFSink("rx"), "clipped"),
        (blocks.VectorSink(), "values"),
        (blocks.ZeroMQSink(), "endpoint"),
        (blocks.ZeroMQSource(), "tag_values"),
    ],
)
def test_a_result_that_is_read_before_any_run_says_so(block, result):
    with pytest.raises(RuntimeError, match="has not been run"):
        getattr(block, result)
    assert not hasattr(block, "_nothing")

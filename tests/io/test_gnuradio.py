"""The ZeroMQ blocks against GNU Radio itself."""

import runpy
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import numpy as np
import pytest
from oracles import ROOT

import ofdmfas
from ofdmfas import Flowgraph, Numerology, Spec
from ofdmfas.blocks import VectorSink, VectorSource
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource
from ofdmfas.optimize import solve

pytest.importorskip("zmq")
EXAMPLE = runpy.run_path(str(ROOT / "examples" / "gnuradio_bridge.py"))
DATA = (np.arange(6000) + 1j).astype("c8").reshape(300, 2, 10)
MARKS = {"pilot": np.arange(300) % 7 < 2, "data": np.arange(300) > 20}

# Doubles two channels, and adds a tag of every kind of PMT.
RELAY = """
import sys, pmt
from gnuradio import blocks, gr, zeromq
pattern, address = sys.argv[1:]
values = dict(
    yes=pmt.PMT_T, none=pmt.PMT_NIL, small=pmt.from_long(-5), large=pmt.from_long(2**40),
    rx_time=pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.5)), word=pmt.intern("burst"),
    phasor=pmt.from_complex(1 + 2j), table=pmt.to_pmt({"a": 1}), row=pmt.make_vector(2, pmt.PMT_F),
    shorts=pmt.init_s16vector(2, [-3, 4]), taps=pmt.init_c32vector(2, [1j, 2]),
)
tags = [gr.python_to_tag(dict(offset=25, key=pmt.intern(k), value=v)) for k, v in values.items()]
if pattern == "push":
    source = zeromq.pull_source(8, 2, address, 100, True)
    sink = zeromq.push_sink(8, 2, "tcp://127.0.0.1:*", 100, True)
else:
    source = zeromq.sub_source(8, 2, address, 100, True, -1, "tx")
    sink = zeromq.pub_sink(8, 2, "tcp://127.0.0.1:*", 100, True, -1, "rx")
top, product = gr.top_block(), blocks.multiply_cc(2)
top.connect(source, product, sink)
top.connect(blocks.vector_source_c([2] * 40_000, True, 2, tags), (product, 1))
top.start()
print(sink.last_endpoint(), flush=True)
sys.stdin.read()
top.stop()
top.wait()
"""


@pytest.fixture(scope="module")
def python():
    found = EXAMPLE["gnuradio_python"]()
    if found is None:
        pytest.skip("GNU Radio is not installed for any python3 on the PATH")
    return found


@pytest.mark.slow
def test_the_example_passes_the_mse_check(python, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        EXAMPLE["main"]()
    assert "the check passed" in capsys.readouterr().out


def test_the_check_sees_another_channel_in_gnuradio(python):
    grid = Numerology()
    paths = EXAMPLE["whole_sample_paths"](grid)
    problem = ofdmfas.Problem(paths)
    design = solve(problem, "fpa").design
    taps = EXAMPLE["taps_of"](paths, design.positions + 0.02, grid)
    measured = EXAMPLE["measure"](python, design, taps, grid)
    assert measured.mse - problem.mse(design) > 4 * measured.standard_error


@contextmanager
def relayed(python, out, back, keys=("", "")):
    """A started transmitter and receiver with GNU Radio between, and the receiver's blocks."""
    sink = ZeroMQSink("tcp://127.0.0.1:*", pattern=out, key=keys[0], pass_tags=True)
    transmitter, receiver, kept = Flowgraph(), Flowgraph(), VectorSink()
    spec = Spec({"user": 2, "sample": 10}, domain="time")
    transmitter.connect(VectorSource(DATA, spec, marks=MARKS, repeat=True), sink)
    with transmitter.start(chunk=13) as sending:
        command = [python, "-c", RELAY, out, sink.endpoint]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as radio:
            address = radio.stdout.readline().decode().strip()
            source = ZeroMQSource(
                address, channels=2, tick_samples=10, pattern=back, key=keys[1], pass_tags=True
            )
            receiver.connect(source, kept)
            with receiver.start(chunk=11) as receiving:
                yield sending, receiving, source, kept


@pytest.mark.filterwarnings("ignore:joined the stream late")
def test_publishing_to_gnuradio_and_subscribing_to_it_by_key(python):
    with (
        relayed(python, "pub", "sub", ("tx", "rx")) as (sending, receiving, _, kept),
        ThreadPoolExecutor(1) as thread,
    ):
        # GNU Radio's publisher does not wait for its subscriber, who may so miss the start.
        received = thread.submit(receiving.advance, 20)
        while wait([received], 0.05).not_done:
            sending.advance(30)
    assert received.result() == 20
    ticks = int(kept.data[0, 0, 0].real) // 40 + np.arange(20)
    np.testing.assert_array_equal(kept.data, 2 * DATA[ticks % 300])


def test_samples_and_tags_survive_gnuradio(python):
    with relayed(python, "push", "pull") as (sending, receiving, source, kept):
        sending.advance(300)
        sending.close()
        receiving.advance(300)
    np.testing.assert_array_equal(kept.data, 2 * DATA)
    np.testing.assert_equal({name: kept.marks[name] for name in MARKS}, MARKS)
    assert np.flatnonzero(kept.marks["rx_time"]).tolist() == [2]
    values = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in source.tag_values.items()}
    assert values == {
        "yes": True,
        "none": None,
        "small": -5,
        "large": 2**40,
        "rx_time": (7, 0.5),
        "word": "burst",
        "phasor": 1 + 2j,
        "table": {"a": 1},
        "row": (False, False),
        "shorts": [-3, 4],
        "taps": [1j, 2],
    }


FINITE = """
from gnuradio import blocks, gr, zeromq
top, sink = gr.top_block(), zeromq.push_sink(8, 4, "tcp://127.0.0.1:*")
top.connect(blocks.null_source(32), blocks.head(32, 480_000), sink)
print(sink.last_endpoint(), flush=True)
top.run()
"""


def test_nothing_is_lost_of_a_flowgraph_that_exits_while_we_are_busy(python):
    with subprocess.Popen([python, "-c", FINITE], stdout=subprocess.PIPE) as radio:
        address, receiver = radio.stdout.readline().decode().strip(), Flowgraph()
        receiver.connect(
            ZeroMQSource(address, channels=4, tick_samples=160, timeout=1), VectorSink()
        )
        with receiver.start() as receiving:
            radio.wait(30)
            assert receiving.advance(3000) == 3000

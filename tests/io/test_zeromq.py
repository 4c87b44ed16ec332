"""The ZeroMQ blocks, against each other and against sockets that spell out GNU Radio's format."""

import struct
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ofdmfas import BlockError, Flowgraph, InputError, Numerology, ResultWarning, Spec, run_block
from ofdmfas.blocks import VectorSink, VectorSource
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource

zmq = pytest.importorskip("zmq")

ANY_PORT = "tcp://127.0.0.1:*"
SPEC = Spec({"user": 2, "sample": 5}, domain="time")
DATA = (np.arange(400) * (1 - 2j)).astype("c8").reshape(40, 2, 5)
ITEMS = DATA.swapaxes(1, 2).tobytes()


def header(offset, *tags, version=1):
    return struct.pack("<HBQQ", 0x5FF0, version, offset, len(tags)) + b"".join(tags)


def tag(offset, key, value, source=b"ofdmfas"):
    key, source = (b"\x02" + struct.pack(">H", len(text)) + text for text in (key, source))
    return struct.pack("<Q", offset) + key + b"\x04" + struct.pack(">d", value) + source


@pytest.fixture
def peer():
    with zmq.Context() as context:

        def socket(kind):
            made = context.socket(kind)
            made.linger, made.rcvtimeo, made.sndtimeo = 0, 10_000, 10_000
            sockets.append(made)
            return made

        sockets = []
        yield socket
        for made in sockets:
            made.close()


def receive(peer, messages, symbols, **options):
    push = peer(zmq.PUSH)
    push.bind(ANY_PORT)
    source = ZeroMQSource(push.last_endpoint.decode(), channels=2, tick_samples=5, **options)
    flowgraph, kept = Flowgraph(), VectorSink()
    flowgraph.connect(source, kept)
    with flowgraph.start(chunk=7) as run:
        for message in messages:
            push.send(message)
        run.advance(symbols)
    return kept


def test_the_sink_writes_gnuradios_format_and_pads_whole_ticks(peer):
    sink, flowgraph = ZeroMQSink(ANY_PORT, pass_tags=True, padding=7), Flowgraph()
    flowgraph.connect(VectorSource(DATA, SPEC, marks={"data": np.arange(40) >= 3}), sink)
    with flowgraph.start(chunk=30) as run:
        pull = peer(zmq.PULL)
        pull.connect(sink.endpoint)
        run.advance()
    assert pull.recv() == header(0, tag(0, b"data", 0), tag(15, b"data", 1)) + ITEMS[:2400]
    assert pull.recv() == header(150) + ITEMS[2400:]
    assert pull.recv() == header(200, tag(200, b"data", 0)) + bytes(10 * 16)


@pytest.mark.parametrize("pass_tags", [False, True])
@pytest.mark.parametrize(("out", "back", "key"), [("push", "pull", ""), ("pub", "sub", "rx")])
def test_a_round_trip_at_unlike_chunk_sizes(out, back, key, pass_tags):
    rng = np.random.default_rng(0)
    data, marks = rng.normal(size=(300, 2, 160)).astype("c8"), {"pilot": rng.random(300) < 0.5}
    sink = ZeroMQSink(ANY_PORT, pattern=out, key=key, pass_tags=pass_tags)
    transmitter, receiver, kept = Flowgraph(), Flowgraph(), VectorSink()
    spec = SPEC.replace(axes={"user": 2, "sample": 160})
    transmitter.connect(VectorSource(data, spec, marks=marks), sink)
    with transmitter.start(chunk=250) as sending:
        options = {"pattern": back, "key": key, "pass_tags": pass_tags}
        source = ZeroMQSource(sink.endpoint, channels=2, numerology=Numerology(), **options)
        receiver.connect(source, kept)
        with receiver.start(chunk=7) as receiving:
            sending.advance()
            receiving.advance(300)
    np.testing.assert_array_equal(kept.data, data)
    np.testing.assert_equal(kept.marks, marks if pass_tags else {})
    assert source.specs["output"].sample_rate == 40e6


def test_padding_is_queued_behind_a_slow_peer(peer):
    sink, flowgraph = ZeroMQSink(ANY_PORT, padding=2_000_000), Flowgraph()  # past any queue
    flowgraph.connect(VectorSource(DATA, SPEC), sink)
    with flowgraph.start() as run, ThreadPoolExecutor(1) as thread:
        pull = peer(zmq.PULL)
        pull.rcvhwm = 1
        pull.connect(sink.endpoint)
        run.advance()
        thread.submit(run.close)
        missing = len(ITEMS) + 2_000_000 * 16
        while missing > 0:
            missing -= len(pull.recv())
    assert missing == 0


def test_messages_need_not_end_with_a_tick(peer):
    messages = [ITEMS[start : start + 7 * 16] for start in range(0, len(ITEMS), 7 * 16)]
    np.testing.assert_array_equal(receive(peer, messages, 40).data, DATA)


def test_another_programs_tag_marks_one_tick(peer):
    kept = receive(peer, [header(0, tag(52, b"rx_freq", 1e9, b"usrp")) + ITEMS], 40, pass_tags=True)
    assert np.flatnonzero(kept.marks["rx_freq"]).tolist() == [10]


def test_a_late_joiner_starts_at_the_next_tick(peer):
    messages = [header(11) + ITEMS[11 * 16 : 13 * 16], header(13) + ITEMS[13 * 16 :]]
    with pytest.warns(UserWarning, match="late, at its tick 3"):
        kept = receive(peer, messages, 37, pass_tags=True)
    np.testing.assert_array_equal(kept.data, DATA[3:])


def test_silence_may_end_the_stream_and_a_partial_tick_is_reported(peer):
    with pytest.warns(UserWarning, match="partial tick, 3 of 5"):
        kept = receive(peer, [ITEMS[: 53 * 16]], None, end_on_silence=True, timeout=0.5)
    np.testing.assert_array_equal(kept.data, DATA[:10])


@pytest.mark.parametrize(
    ("messages", "pass_tags", "cause"),
    [
        ([header(0) + ITEMS], False, "carry tags; set pass_tags"),
        ([ITEMS], True, "no tag header; set pass_tags"),
        ([ITEMS[:24]], False, "not whole items of 2"),
        ([header(0, version=2) + ITEMS], True, "version 2"),
        ([header(0, tag(0, b"data", 1))[:-3]], True, "tag is damaged"),
        ([header(0) + ITEMS[:160], header(30) + ITEMS], True, "lost.* from 10 to 30"),
    ],
)
def test_a_stream_that_does_not_fit_is_named(peer, messages, pass_tags, cause):
    with pytest.raises(BlockError, match=cause):
        receive(peer, messages, 40, pass_tags=pass_tags)


@pytest.mark.parametrize("pattern", ["push", "pub"])
def test_a_sink_that_nobody_hears_times_out(pattern):
    with pytest.raises(
        BlockError, match=r"nobody took samples from tcp://127.0.0.1:\d+ for 0.05 s"
    ):
        run_block(ZeroMQSink(ANY_PORT, pattern=pattern, timeout=0.05), DATA, specs=SPEC)


@pytest.mark.parametrize("end_on_silence", [False, True])
def test_a_source_that_nobody_feeds_times_out(end_on_silence):
    options = {"bind": True, "tick_samples": 5, "timeout": 0.05, "end_on_silence": end_on_silence}
    with pytest.raises(BlockError, match="no samples came") as caught:
        run_block(ZeroMQSource(ANY_PORT, **options), symbols=1)
    assert isinstance(caught.value.__cause__, TimeoutError)


def test_the_defaults_are_on_loopback():
    assert ZeroMQSink().address.startswith("tcp://127.0.0.1:")
    assert ZeroMQSource().address.startswith("tcp://127.0.0.1:")


def test_bad_set_ups_are_refused(peer):
    taken = peer(zmq.PUSH)
    taken.bind(ANY_PORT)
    for sink, cause in [
        (ZeroMQSink(taken.last_endpoint.decode()), "only one side may bind"),
        (ZeroMQSink("no address"), "write it like tcp://"),
        (ZeroMQSink(ANY_PORT, key="rx"), "key is for the patterns pub and sub"),
    ]:
        with pytest.raises(InputError, match=cause):
            run_block(sink, DATA, specs=SPEC)
    with pytest.raises(InputError, match="how long a tick is"):
        run_block(ZeroMQSource(ANY_PORT, bind=True), symbols=1)


def test_without_pyzmq_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    with pytest.raises(InputError, match="pip install pyzmq"):
        run_block(ZeroMQSink(ANY_PORT), DATA, specs=SPEC)


def silent_source(peer, **options):
    return receive(peer, [ITEMS], None, end_on_silence=True, timeout=0.2, **options)


def test_a_stream_that_falls_silent_never_ends_without_a_word(peer):
    with pytest.warns(ResultWarning, match="fell silent after 40 ticks"):
        silent_source(peer)
    with pytest.raises(BlockError, match="after 40 of 41 ticks"):
        silent_source(peer, expected=41)
    with warnings.catch_warnings(action="error"):
        assert len(silent_source(peer, expected=40).data) == 40


@pytest.mark.parametrize(("topic", "heard"), [(b"other", False), (b"t", True)])
def test_a_publisher_waits_for_a_subscription_to_its_own_key(peer, topic, heard):
    sink, flowgraph, sub = (
        ZeroMQSink(ANY_PORT, pattern="pub", key="tx", timeout=0.5),
        Flowgraph(),
        peer(zmq.SUB),
    )
    flowgraph.connect(VectorSource(DATA, SPEC), sink)
    with flowgraph.start() as run:
        sub.subscribe(topic)
        sub.connect(sink.endpoint)
        if heard:
            run.advance()
            assert sub.recv_multipart() == [b"tx", ITEMS]
        else:
            with pytest.raises(BlockError, match="nobody took samples under the key 'tx'"):
                run.advance()


def test_every_part_of_a_message_is_kept(peer):
    push, flowgraph, kept = peer(zmq.PUSH), Flowgraph(), VectorSink()
    push.bind(ANY_PORT)
    flowgraph.connect(ZeroMQSource(push.last_endpoint.decode(), channels=2, tick_samples=5), kept)
    with flowgraph.start() as run:
        push.send_multipart([ITEMS[:160], ITEMS[160:1000], ITEMS[1000:]])
        run.advance(40)
    np.testing.assert_array_equal(kept.data, DATA)


def test_a_delay_beyond_the_prefix_is_refused():
    with pytest.raises(InputError, match="33 samples does not fit the prefix of 32"):
        run_block(ZeroMQSource(numerology=Numerology(), delay=33), symbols=1)

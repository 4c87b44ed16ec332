"""Each thing that a bench does to a stream ends with the right MSE, or with its cause."""

import contextlib
import json
import runpy
import threading
import time

import numpy as np
import oracles
import pytest
from benches import Air, FarSide, PacedFarSide

from ofdmfas import BlockError, Numerology, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import Recording, ZeroMQRadio
from ofdmfas.io.zmq import Tag, pack_header, unpack
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.optimize import joint
from ofdmfas.radio.streaming import Steering

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")]
SIMULATED = {"control.scheme": "fpa", "run.symbols": 1400, "run.baseline": False}
KEYS = SIMULATED
MOVING = {"control.scheme": "joint", "control.effort": 0.05}


@pytest.fixture(scope="module")
def right():
    return flows.run(SIMULATED).mse


def kinds(result):
    return [event.kind for event in result.events]


@pytest.mark.parametrize(
    ("far_side", "faults"),
    [
        ({"gaps": {500: 4000}, "lazy": True}, ["underflow"]),
        ({"gaps": {400: 30_000, 800: 3000}, "air": Air()}, ["underflow"] * 2),
        ({"gaps": {8: -100}}, ["overflow"]),
        ({"gaps": {90: -100}}, ["overflow"]),
        ({"gaps": {1395: -100}}, ["overflow"]),
        ({"backlog": 50_000, "lazy": True}, []),
        ({"backlog": 30_000, "lazy": True, "handful": 250}, []),
    ],
    ids=["lazy", "twice with crystals", "ranging", "sounding", "at the end", "backlog", "trickle"],
)
def test_the_lock_is_found_again(right, far_side, faults):
    result = flows.run(KEYS, radio=FarSide(**far_side))
    assert result.mse == pytest.approx(right, rel=0.1)
    assert [kind for kind in kinds(result) if "flow" in kind] == faults
    assert result.radio["counts"]["lost lock"] == len(faults)
    assert result.radio["locked"]
    assert result.measurement.symbols == result.ticks["data"] > 100


def test_a_gap_is_a_segment_and_a_replay_drops_the_same_data(tmp_path, right):
    result = flows.run(KEYS, radio=FarSide(gaps={500: 777}), out=tmp_path)
    first, *_, last = Recording(tmp_path / "rx").captures
    assert first["core:global_index"] == 0
    assert (last["core:global_index"] - last["core:sample_start"]) % 160 == pytest.approx(
        137, abs=3
    )
    with pytest.warns(UserWarning, match="it has gaps"):
        assert flows.replay(tmp_path / "rx").mse == pytest.approx(result.mse, rel=1e-4)
    assert not list(tmp_path.glob("raw*"))


def test_a_link_sends_again_what_a_gap_spoilt(right):
    data = np.random.default_rng(0).standard_normal((5, 128 * 300))
    result = flows.aggregate(data, "sum", scenario=KEYS, radio=FarSide(gaps={400: 1000}))
    assert result.mse_measured == pytest.approx(right, rel=0.15)
    assert result.warnings[0].startswith("underflow")


def test_steering_is_the_continuous_waveform_long_after_the_users_are_ticks_apart():
    grid, ppm, carrier = Numerology(), np.array([3000, -3000, 0]), np.array([0.1, 0, -0.2])
    steering = Steering(3, grid, complex)
    steering.correction = ClockCorrection(np.column_stack([carrier, ppm, [0, 1.3, 0]]), 0, grid)
    tones = np.exp(0.9j * np.arange(160 * 2000)).reshape(-1, 1, 160).repeat(3, axis=1)
    y = np.hstack(np.concatenate([steering(part) for part in np.array_split(tones, 37)]))
    times = np.arange(y.shape[1])
    clocks = np.outer(1 + 1e-6 * ppm, times) + np.c_[[0, 2.6, 0]]
    expected = np.exp(0.9j * clocks + 2j * np.pi * np.outer(carrier, times) / 128)
    assert abs(y - expected)[:, 20:].max() < 5e-3
    assert steering.skew == 11


def test_crystals_that_drift_further_apart_than_the_lead(right):
    keys = KEYS | {"ofdm.carrier_hz": 1.2e8, "radio.max_delay": 400, "run.symbols": 6000}
    air = Air(ppm=[400, -400, 0, 100, -200], carrier=3)
    result = flows.run(keys | {"run.warmup": 1000}, radio=FarSide(air))
    assert result.mse == pytest.approx(right, rel=0.1)
    assert result.events == ()


def test_a_far_side_on_its_own_clock_is_fed_during_the_search(right):
    radio, searches = PacedFarSide(), []

    def slow(problem, *, start=None, effort=1.0, rng=None):
        until, deadline = radio.now + 20_000, time.monotonic() + 60
        while not searches and radio.now < until:
            assert time.monotonic() < deadline, "nobody feeds the far side"
            time.sleep(0.01)
        searches.append(radio.now)
        return joint(problem, start=start, effort=effort, rng=rng)

    result = flows.run(KEYS | {"control.scheme": slow, "run.symbols": 400}, radio=radio)
    # The wall's clock picks the noise that pilots meet, so the spread is benchmarks/bench.py's.
    perfect = flows.optimize({"control.scheme": "joint"}).mse
    assert result.prediction.mse == pytest.approx(perfect, rel=0.1)
    assert result.mse < np.sqrt(perfect * right)
    assert radio.inserted == 0


def test_samples_over_full_scale_are_warned_of_and_a_level_is_kept():
    result = flows.run(SIMULATED | {"run.symbols": 300, "radio.level_dbfs": 7}, radio=FarSide())
    assert result.radio["clipped"] > 0.5
    assert "radio.level_dbfs" in result.warnings[0]

    class Meter(FarSide):
        def exchange(self, x, tick):
            self.sent = [*getattr(self, "sent", []), *x]
            return super().exchange(x, tick)

    result = flows.run(KEYS | {"run.symbols": 300}, radio=(meter := Meter()))
    sent = abs(np.array(meter.sent))
    assert 10 * np.log10((sent[90:100] ** 2).mean()) == pytest.approx(-15, abs=0.1)
    assert (result.radio["peak"], result.warnings) == (pytest.approx(sent.max()), ())


def test_a_user_that_falls_silent_is_named_and_the_others_carry_on():
    result = flows.run(KEYS | {"run.warmup": 800}, radio=FarSide(silent=(300, 2)))
    assert "user 2 fell silent" in result.warnings[0]
    assert 1 < result.mse < 1.09


@pytest.mark.parametrize(("speed", "warned"), [(0.032, True), (0.04, False)])
def test_a_motor_that_is_slower_than_stated_is_named(speed, warned):
    keys = KEYS | MOVING | {"impairments.antenna_speed": 0.04, "run.symbols": 900}
    assert ("saw motion" in kinds(flows.run(keys, radio=FarSide(speed=speed)))) == warned


def test_a_motor_that_reports_is_waited_for():
    class Reporting(FarSide):
        def arrived(self):
            here = self.positions(self.end)
            return here if np.array_equal(here, self.trips[-1][2]) else None

    result = flows.run(KEYS | MOVING | {"run.symbols": 600}, radio=Reporting(speed=0.02))
    assert result.mse == pytest.approx(0.043, rel=0.15)


class Dying(FarSide):
    def __init__(self):
        super().__init__(silent=(500, slice(None)))


class Unplugged(FarSide):
    def __init__(self):
        super().__init__(silent=(0, slice(None)))


@pytest.mark.parametrize(
    ("radio", "status", "text"), [("Dying", 1, "ended unlocked"), ("Unplugged", 2, "no signal")]
)
def test_without_a_lock_the_command_fails_and_keeps_the_raw_samples(
    tmp_path, capsys, radio, status, text
):
    words = "run --set control.scheme=fpa --set run.symbols=900"
    assert (
        main([*words.split(), "--radio", f"{__file__}:{radio}", "--out", str(tmp_path)]) == status
    )
    assert text in "".join(capsys.readouterr())
    raw = Recording(tmp_path / "raw").read()
    assert raw[-9000:].std() == pytest.approx(0.01 * Air().noise, rel=0.05)


def serve(zmq, tx, rx, done, ticks, lost=None):
    """A far side over the wire that knows only the positions that it is told, and tags its time."""
    side, sent = FarSide(), 0
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as pull,
        context.socket(zmq.PUSH) as push,
    ):
        pull.linger, push.linger, push.sndtimeo = 0, 200, 100
        pull.connect(tx)
        push.bind(rx)
        while side.end < 160 * ticks and not done.is_set():
            if not pull.poll(100):
                continue
            frame = unpack(pull.recv())
            for tag in frame.tags:
                side.move(np.reshape(tag.value, (-1, 2)))
            if side.trips:
                x = np.frombuffer(frame.items, "<c8").reshape(-1, 5).T
                y, tags = side.exchange(x[None], 0), [Tag(sent, "rx_time", 0.0, "uhd")] * (not sent)
                if lost and sent > 160 * lost:
                    y, tags, lost = y[:, 3:], [Tag(sent, "rx_time", 1.0, "uhd")], None
                while not done.is_set():
                    with contextlib.suppress(zmq.Again):
                        push.send(pack_header(sent, tags) + y.T.astype("<c8").tobytes())
                        break
                sent += y.shape[1]


@pytest.mark.parametrize(
    ("lives", "cause"), [([(400,), (9999,)], "restarted"), ([(9999, 300)], "rx_time")]
)
def test_over_the_wire_a_restart_and_a_tagged_overflow_are_mended(right, lives, cause):
    zmq = pytest.importorskip("zmq")
    tx, rx = runpy.run_path(str(oracles.ROOT / "examples/gnuradio_loop.py"))["free_addresses"](2)
    done = threading.Event()
    thread = threading.Thread(target=lambda: [serve(zmq, tx, rx, done, *life) for life in lives])
    thread.start()
    try:
        result = flows.run(KEYS | {"radio.paced": False}, radio=ZeroMQRadio(tx, rx))
    finally:
        done.set()
        thread.join()
    assert result.mse == pytest.approx(right, rel=0.1)
    assert cause in json.dumps(result.as_dict()["events"])


def test_a_far_side_that_has_answered_already_is_not_waited_for(right):
    class Prompt(FarSide):
        def exchange(self, x, tick):
            assert len(x), "on a socket, this wait would never end"
            return super().exchange(x, tick)

    result = flows.run(KEYS, radio=Prompt(gaps={300: -100}))
    assert result.mse == pytest.approx(right, rel=0.1)


def test_a_far_side_that_outruns_us_is_named():
    with pytest.raises(BlockError, match="one long underflow follows another"):
        flows.run(
            KEYS | {"radio.max_delay": 400},
            radio=FarSide(gaps=dict.fromkeys(range(0, 999, 20), 2000)),
        )

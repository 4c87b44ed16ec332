"""The closed loop through something that is not ours, and recordings from elsewhere."""

import json
import runpy
import threading

import numpy as np
import oracles
import pytest
from truths import crystals_of

from ofdmfas import BlockError, InputError, Paths, blocks, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import Recording

zmq = pytest.importorskip("zmq")
EXAMPLE = runpy.run_path(str(oracles.ROOT / "examples" / "gnuradio_loop.py"))
KEYS = {"control.effort": 0.1, "run.baseline": False, "run.symbols": 1200}
DRAWN = flows.problem().paths
PATHS = Paths(gain=DRAWN.gain, delay=np.rint(2 * DRAWN.delay) / 2, direction=DRAWN.direction)
NOISE = (10**-1.5 / 5) ** 0.5  # 10 dB under users at -15 dBFS, at oversampling 2


class Bench:
    """A literal channel with a delay and a gain, that holds samples back and may lose some."""

    def __init__(self, delay=1500, held=700, gain=0.01, lose=(0, 0)):
        self.rng, self.gain, self.held, self.lose = np.random.default_rng(0), gain, held, lose
        self.past, self.waiting, self.delay = (
            np.zeros((5, 16), complex),
            np.zeros((4, 0)),
            delay,
        )

    def move(self, r):
        self.gains = PATHS.gain * np.exp(-2j * np.pi * np.inner(r, PATHS.direction))

    def exchange(self, x, tick):
        count, line = x.shape[0] * 160, np.hstack([self.past, *x])
        y = NOISE * oracles.gaussian(self.rng, 4, count)
        self.past = line[:, count:]
        for (k, path), lag in np.ndenumerate((2 * PATHS.delay).astype(int)):
            y += np.outer(self.gains[:, k, path], line[k, line.shape[1] - count - lag :][:count])
        if tick == 0:
            y = np.hstack([NOISE * oracles.gaussian(self.rng, 4, self.delay), y])
        if tick <= self.lose[0] < tick + len(x):
            y = y[:, self.lose[1] :]
        self.waiting = np.hstack([self.waiting, self.gain * y])
        ready, self.waiting = np.hsplit(
            self.waiting, [max(self.waiting.shape[1] - self.held - self.delay, 0)]
        )
        return ready


@pytest.fixture(scope="module")
def simulated():
    return flows.run(KEYS, paths=PATHS).mse


@pytest.mark.slow
def test_a_radio_of_your_own_matches_the_simulated_loop_and_is_captured(tmp_path, simulated):
    result = flows.run(KEYS, radio=Bench(), out=tmp_path)
    assert result.mse < 1.15 * simulated
    assert result.prediction.mse == pytest.approx(result.mse, rel=0.05)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["verdict"], stored["paths"], stored["baseline"]) == ("not enforced", None, None)
    assert stored["travel"] > 10
    assert flows.replay(tmp_path / "rx").mse == pytest.approx(result.mse, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [1, 7])
def test_the_timing_advance_makes_up_for_a_few_lost_samples(simulated, lost):
    result = flows.run({**KEYS, "run.symbols": 2500}, radio=Bench(lose=(700, lost)))
    errors = result.measurement.history.mse
    assert np.nanmax(errors) > 1
    assert np.nanmean(errors[-250:]) < 1.25 * simulated


@pytest.mark.parametrize(
    ("radio", "cause"),
    [
        (Bench(gain=0.0), "no preamble was found"),
        (Bench(held=9000), "holds back more than"),
        (Bench(gain=np.nan), "must be finite"),
    ],
)
def test_a_radio_that_fails_us_is_named(radio, cause):
    with pytest.raises(BlockError, match=cause):
        flows.run(KEYS, radio=radio)


@pytest.mark.parametrize("options", [{"radio": object()}, {"radio": Bench(), "paths": PATHS}])
def test_what_cannot_go_with_a_radio_is_refused(options):
    with pytest.raises(InputError, match="radio"):
        flows.run(KEYS, **options)


def far_side(tx, rx, ticks, first):
    """Echoes four of the users in noise, by the wire's contract to the byte, and then dies."""
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as pull,
        context.socket(zmq.PUSH) as push,
    ):
        pull.rcvtimeo, push.linger, done = 20_000, 1000, 0
        pull.connect(tx)
        push.bind(rx)
        while done < 160 * ticks:
            message = pull.recv()
            first.append(message[:120])
            tags = int.from_bytes(message[11:19], "little")
            items = np.frombuffer(message[19 + 102 * tags :], "<c8").reshape(-1, 5)
            noise = oracles.gaussian(np.random.default_rng(done), len(items), 4)
            push.send((items[:, :4] + items[:, 4:] + NOISE * noise).astype("<c8").tobytes())
            done += len(items)


@pytest.mark.slow
def test_a_far_side_that_dies_leaves_a_message_and_a_valid_capture(tmp_path, capsys):
    (tx, rx), first = EXAMPLE["free_addresses"](2), []
    thread = threading.Thread(target=far_side, args=(tx, rx, 600, first))
    thread.start()
    words = f"run --radio-tx {tx} --radio-rx {rx} --radio-timeout 1 --set control.scheme=fpa"
    assert main([*words.split(), "--out", str(tmp_path)]) == 2
    thread.join()
    assert "for 1 s; check that the other side is running" in capsys.readouterr().err
    recording = Recording(tmp_path / "rx")
    assert recording.notes == ()
    assert flows.replay(recording).symbols > 100
    assert first[0][19:46] == bytes(8) + b"\x02\x00\x09positions\x0a\x09\x00\x00\x00\x08\x01"
    assert np.frombuffer(first[0][47:111], ">f8") == pytest.approx(
        [-1.5, 0, -0.5, 0, 0.5, 0, 1.5, 0]
    )


def test_an_absent_far_side_is_named(capsys):
    tx, rx = EXAMPLE["free_addresses"](2)
    assert main(["run", "--radio-tx", tx, "--radio-rx", rx, "--radio-timeout", "0.1"]) == 2
    assert f"nobody took samples from {tx}" in capsys.readouterr().err
    assert main(["run", "--radio-tx", tx]) == 2


@pytest.mark.slow
def test_the_example_closes_the_loop_through_gnuradio(capsys, monkeypatch):
    if EXAMPLE["gnuradio_python"]() is None:
        pytest.skip("GNU Radio is not installed for any python3 on the PATH")
    monkeypatch.setattr("sys.argv", ["gnuradio_loop.py", "control.effort=0.2"])
    EXAMPLE["main"]()
    words = capsys.readouterr().out.split()
    assert float(words[words.index("measured") + 2]) < 1.25 * float(words[-1].rstrip("."))


@pytest.fixture(scope="module")
def on_air():
    scenario = flows.Scenario({**KEYS, "impairments.crystal_ppm": 20, "snr_db": [20, 15, 10, 5, 0]})
    loop, sinks = flows.build_loop(scenario), [blocks.VectorSink(), blocks.VectorSink()]
    loop.flowgraph.connect(loop.flowgraph.blocks["noise"], sinks[0])
    loop.flowgraph.connect(loop.channel.positions, sinks[1])
    loop.flowgraph.run(300)
    return scenario, np.hstack(sinks[0].data).T, sinks[1].data


def foreign(folder, samples):
    (0.003 * samples).astype("<c8", order="C").tofile(folder / "air.sigmf-data")
    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": 4,
        "core:sample_rate": 40e6,
        "core:version": "1.2.0",
    }
    (folder / "air.sigmf-meta").write_text(
        json.dumps({"global": fields, "captures": [], "annotations": []})
    )
    return folder / "air"


@pytest.mark.parametrize("start", [0, 70_001])
def test_a_recording_gives_its_start_and_each_users_snr_channel_and_frequency(
    tmp_path, on_air, start
):
    scenario, samples, positions = on_air
    before = oracles.gaussian(np.random.default_rng(0), start, 4)
    found, truth = (
        flows.analyze(foreign(tmp_path, np.vstack([before, samples])), scenario),
        flows.problem(scenario),
    )
    h = oracles.response(truth.channel, positions[0], 64)
    assert abs(found.start - start) <= 8
    assert found.noise == pytest.approx(0.003**2, rel=0.15)
    assert found.snr_db == pytest.approx(
        scenario.snr_db + 10 * np.log10((abs(h) ** 2).mean((0, 1))), abs=0.8
    )
    assert found.frequency_hz == pytest.approx(2400 * crystals_of(scenario), abs=2500)
    # Up to each user's phase, and to the delay that the choice of start leaves.
    slope = np.exp(-2j * np.pi * np.fft.fftfreq(64) * (start + 9 - found.start) / 2)
    match = abs(np.einsum("nmk,nmk,n->k", found.h.conj(), h, slope)) / (abs(h) ** 2).sum((0, 1))
    assert match == pytest.approx(0.003, rel=0.12)


def test_the_command_analyzes_a_later_frame_and_says_what_it_cannot_know(tmp_path, on_air, capsys):
    file = str(foreign(tmp_path, on_air[1][160 * 60 :]))
    assert main(["analyze", file, "--set", "snr_db=[20,15,10,5,0]", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs((found["start"] + 400) % 800 - 400) <= 8
    assert found["frequency"] == [None] * 5
    assert found["snr_db"][0] > 15
    noise = foreign(tmp_path, oracles.gaussian(np.random.default_rng(0), 9000, 4))
    assert main(["analyze", str(noise)]) == 2
    assert "no signal" in capsys.readouterr().err

"""Optimizing over a reciprocal channel, against literal formulas and perfect CSI."""

import warnings

import numpy as np
import pytest

from ofdmfas import (
    Flowgraph,
    InputError,
    Numerology,
    Paths,
    ResultWarning,
    blocks,
    flows,
    random_paths,
)
from ofdmfas.optimize import solve

KEYS = {"control.csi": "reciprocal", "channel.users": 40, "run.symbols": 320, "run.threads": 1}


def run(keys=None, **options):
    return flows.run(KEYS | (keys or {}), **options)


def against_perfect(result):
    return result.mse / solve(result.problem, "fpa", effort=0.5).mse


def literal_h(paths, r, time=0.0):
    """(N, M, K) for 64 subcarriers."""
    spatial = np.exp(-2j * np.pi * np.einsum("mx,klx->mkl", r, paths.direction))
    spectral = np.exp(-2j * np.pi * np.multiply.outer(np.fft.fftfreq(64), paths.delay))
    gain = paths.gain * np.exp(2j * np.pi * paths.doppler * time)
    return np.einsum("kl,mkl,nkl->nmk", gain, spatial, spectral)


def by_hand(paths, *after_users, before_array=(), downlink=(), **options):
    source, transmitter = blocks.SymbolSource(users=paths.users), blocks.Transmitter(power=10)
    channel, users = blocks.FluidChannel(paths, antennas=4), blocks.Responder()
    receiver = blocks.Receiver(controller=(array := blocks.Coordinator(**options)))
    fg = Flowgraph()
    fg.connect(source, transmitter, *after_users, channel, *before_array, blocks.Noise(), receiver)
    fg.connect(source, receiver.reference)
    noise = blocks.Noise(name="users_noise")
    fg.connect(array, blocks.Modulator(), blocks.Downlink(), noise, *downlink, users)
    fg.control(array, transmitter, channel, users)
    fg.control(users, transmitter)
    return fg


@pytest.mark.parametrize(("doppler", "cfo"), [(0, 0), (1e-4, 0), (0, 1e-4)])
def test_the_downlink_is_the_uplink_transposed_with_the_oscillator_reversed(doppler, cfo):
    keys = {"channel.users": 3, "impairments.doppler": doppler, "impairments.cfo": cfo}
    loop = flows.build_loop(KEYS | keys)
    fg, sent, heard = loop.flowgraph, blocks.VectorSink(), blocks.VectorSink()
    fg.connect(loop.coordinator, sent)
    fg.connect(fg.blocks["downlink"], blocks.Demodulator(), heard)
    fg.run(100)
    tick = np.flatnonzero(sent.data.any((1, 2)))[-1]
    time = Numerology().centre(tick)
    h = literal_h(loop.problem.channel, loop.design.positions, time)
    offsets = fg.blocks["carrier_offset"].cfo if cfo else np.zeros(3)
    wanted = np.einsum("nmk,mn,k->kn", h, sent.data[tick], np.exp(-2j * np.pi * offsets * time))
    assert np.linalg.norm(heard.data[tick] - wanted) < 1e-3 * np.linalg.norm(wanted)
    assert (abs(sent.data[tick]) ** 2).sum(0).mean() == pytest.approx(1000, rel=1e-5)


def test_the_airtime_is_the_same_for_any_users_and_the_mse_near_perfect_csi():
    few, many = (run({"channel.users": count}) for count in (40, 120))
    assert few.ticks == many.ticks
    assert many.symbols - many.ticks["data"] < 200
    assert many.ticks["downlink"] > 100
    assert (few.verdict, many.verdict, many.warnings) == ("passed", "passed", ())
    assert 1 < against_perfect(many) < 1.45
    assert abs(many.design.b).max() <= 10**0.5 * (1 + 1e-6)


def test_the_users_error_has_its_term():
    """A user that hears e with an error of variance v is off by |b|^2 v, in phase at its limit."""
    result = run({"link.downlink_db": 10})
    b, w = result.design.b, result.design.w
    variance = (abs(w) ** 2).sum(1).mean() / (100 * 24)
    expected = variance * (abs(b) ** 2).sum(0).mean()
    assert result.prediction.terms["estimation"] == pytest.approx(expected, rel=0.2)
    assert result.verdict == "passed"


def test_a_calibration_error_adds_about_three_times_its_square_a_user():
    results = [run({"impairments.calibration_error": 0.03}, seed=seed) for seed in range(3)]
    added = np.mean([result.prediction.terms["estimation"] for result in results])
    assert 1.5 < added / (40 * 0.03**2) < 4
    assert {result.verdict for result in results} == {"passed"}


def test_a_user_goes_by_its_own_downlink_alone():
    """With the array's w held, what one user hears changes its own b and no other's."""
    paths, found = random_paths(3, users=4), []
    for turned in (1, 1j):

        class Turn(blocks.Gain):
            def work(self, x, turned=turned):
                late = self.tick + np.arange(len(x)) > 170  # after the last round
                return np.where(late[:, None, None], x * np.c_[[turned, 1, 1, 1]], x).astype(
                    x.dtype
                )

        with warnings.catch_warnings(action="ignore"):
            found.append(flows.run(by_hand(paths, downlink=[Turn(1)]), symbols=200).design.b)
    assert np.array_equal(found[0][1:], found[1][1:])
    assert np.angle(np.vdot(found[0][0], found[1][0])) < -0.7


@pytest.mark.parametrize(
    "keys",
    [
        {"impairments.cfo": 0.05, "run.symbols": 600},
        {"impairments.doppler": 5e-5, "run.symbols": 900},
        {"snr_db": [10] + [40] * 9, "channel.users": 10},
        {"channel.path_loss_db": np.linspace(60, 100, 40), "snr_db": 105},
        {"snr_db": 30},
        {"control.latency": 5, "run.symbols": 400, "ofdm.guard": 6},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_it_stays_near_perfect_csi(keys):
    result = run(keys)
    assert (result.verdict, result.warnings) == ("passed", ())
    assert against_perfect(result) < 1.7


def test_without_tracking_fading_spoils_it():
    keys = {"impairments.doppler": 2e-4, "run.symbols": 600, "channel.users": 10}
    held, tracked = run(keys | {"control.tracking": False}), run(keys)
    assert (held.status.state, held.mse > 3 * tracked.mse) == ("holding", True)
    assert tracked.ticks["data"] >= 0.78 * (600 - 190)


def test_by_hand_it_corrects_offsets_and_waits_for_a_lag():
    paths, offsets = random_paths(1, users=10), np.linspace(-0.02, 0.02, 10)
    fg = by_hand(paths, blocks.CarrierOffset(offsets), before_array=[blocks.Lag(1)])
    result = flows.run(fg, symbols=500)
    assert (result.verdict, result.scheme) == ("passed", "fpa, reciprocal CSI")
    assert against_perfect(result) < 1.4


def test_chunks_and_threads_change_nothing():
    keys = {"channel.users": 6, "impairments.cfo": 0.01}
    assert run(keys | {"run.chunk": 7}).mse == pytest.approx(run(keys | {"run.threads": 2}).mse)


@pytest.mark.parametrize(
    "keys",
    [
        {"control.scheme": "mm"},
        {"control.power": "total"},
        {"control.sync": True},
        {"control.listen": True},
        {"control.gain_error": 0.1},
        {"weights": [2] * 40},
        {"interference.sources": 1},
        {"impairments.timing_offset": 0.1},
        {"impairments.phase_noise": 1e-6},
        {"impairments.crystal_ppm": 1},
        {"impairments.start_offset": 9},
        {"impairments.rx_gain_db": 3},
        {"impairments.dc_offset_db": -30},
        {"impairments.cfo": 0.01, "impairments.doppler": 1e-3},
        {"run.symbols": 100},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_what_it_cannot_serve_is_refused_by_name(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        run(keys)


def test_a_link_opens_once_and_names_what_it_cannot_do():
    values = np.random.default_rng(0).standard_normal((30, 4096))
    with flows.Link({"control.csi": "reciprocal"}) as link:
        first, second = link(values, "sum"), link(values, "sum")
        with pytest.raises(InputError, match=r"control\.csi"):
            link(values, leave_out=1)
        counted = link(values[:, :4], "histogram")
    assert (first.verdict, second.verdict) == ("passed", "passed")
    assert 180 < first.pilot_symbols < 200
    assert second.pilot_symbols <= 1
    assert np.mean((second.estimate - values.sum(0)) ** 2) < 0.7
    assert np.array_equal(counted.estimate, counted.exact)
    with pytest.raises(InputError, match="energy modem"):
        flows.aggregate(values, scenario={"control.csi": "reciprocal"}, modem="energy")


def test_a_run_of_mostly_pilots_points_here():
    flat = Paths(gain=np.ones((45, 1)), delay=0, direction=np.zeros((45, 1, 2)))
    keys = {"control.scheme": "fpa", "control.estimator": "sparse", "ofdm.subcarriers": 16}
    with pytest.warns(ResultWarning, match="were pilots; control.csi=reciprocal"):
        flows.run(keys, paths=flat, symbols=300)
    with pytest.raises(InputError, match=r"at least 5\d+.*control.csi=reciprocal"):
        flows.run({"channel.users": 100}, symbols=400)


def test_an_aggregation_counts_its_feedback():
    keys = {"control.scheme": "fpa", "control.tracking": False, "control.feedback_bits": 8}
    sums = flows.aggregate(np.eye(3), scenario=keys, value_range=(0, 1))
    assert sums.airtime == sums.symbols + 3 * (128 + 8 * 64) / (2 * 64)


@pytest.mark.slow
@pytest.mark.usefixtures("no_overview")
def test_the_study_orders_the_three_ways(tmp_path):
    study = flows.load_study("many-users").replace(grid={"channel.users": [5, 200]}, trials=1)
    rows = flows.sweep(study, out=tmp_path, jobs=1).summary
    mse = {(row["channel.users"], row["scheme"].split()[0]): row["mse"] for row in rows}
    assert mse[5, "in"] < mse[5, "estimated"] < 1.1 * mse[5, "reciprocal"]
    assert mse[200, "reciprocal"] < 1 < 100 < mse[200, "in"] < mse[200, "estimated"] == 200

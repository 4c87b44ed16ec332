"""The energy and digital modems, order statistics and stated ranges, through the whole link."""

import json

import numpy as np
import parts
import pytest
from benches import Air, VirtualBench
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import Flowgraph, InputError, Numerology, Paths, Spec, blocks, flows
from ofdmfas.abc import Modem
from ofdmfas.flows.cli import main
from ofdmfas.io import read_data
from ofdmfas.modems import DigitalModem, LinkError, ModemContext
from ofdmfas.modems.modem import rounded
from ofdmfas.modems.settings import MODEMS
from ofdmfas.theory.energy import energy_moments, spread_by_oscillators

FIXED = {"snr_db": 20, "control.scheme": "fpa"}
RNG = np.random.default_rng(0)
VOTES, VALUES = RNG.choice([-1, 1], (5, 4000)), RNG.uniform(-1, 3, (5, 4000))
BYTES = RNG.integers(256, size=(7, 4000))


def aggregate(data, function, keys=(), **options):
    return flows.aggregate(data, function, scenario=FIXED | dict(keys), **options)


def context(users, subcarriers, length, noise=1e-3, **more):
    link = LinkError(np.broadcast_to(noise, subcarriers), *np.zeros((2, subcarriers)))
    return ModemContext(
        users=users, subcarriers=subcarriers, length=length, predict=lambda: link, **more
    )


@given(
    name=st.sampled_from(list(MODEMS)),
    users=st.integers(1, 9),
    subcarriers=st.integers(2, 21),
    length=st.integers(1, 200),
    bits=st.integers(1, 32),
)
def test_an_ideal_link_gives_the_sum_within_the_power(name, users, subcarriers, length, bits):
    modem, rng = MODEMS[name], np.random.default_rng(length)
    shared = context(
        users, subcarriers, length, 10 ** rng.uniform(-6, -1, subcarriers), levels=2**bits
    )
    whole = rng.integers(2**bits, size=(users, length)).astype(float)
    values = whole if modem.integers else rng.uniform(-1, 1, whole.shape)
    symbols = modem.encode(values, shared)
    received = symbols.sum(1) if modem.coherent else (abs(symbols) ** 2).sum(1) + 7
    assert modem.decode(received, shared) == pytest.approx(values.sum(0), rel=0, abs=1e-9)
    assert (abs(symbols) ** 2).mean((0, 2)).max() <= 1 + 1e-9


@pytest.mark.parametrize("deviation", [0.1, 0.4, 1.5, 9])
def test_the_moments_of_a_rounded_gaussian_are_those_of_draws(deviation):
    mean, exact = np.array([3.3, 0.1, 40.2]), np.array([3.0, 0, 40])
    drawn = np.rint(mean + deviation * RNG.standard_normal((200_000, 1))).clip(0, 80)
    found = rounded(mean, np.full(3, deviation**2), exact, 80)
    assert found.mean == pytest.approx(drawn.mean(0), abs=0.02 * deviation)
    assert found.variance == pytest.approx(drawn.var(0), rel=0.05, abs=1e-4)
    assert found.wrong == pytest.approx((drawn != exact).mean(0), abs=0.004)


def test_noisier_subcarriers_get_longer_codes_and_the_rate_is_met_but_not_by_far():
    noise, modem = np.repeat([1e-4, 0.015], 16), DigitalModem()
    shared = context(4, 32, 40_000, noise, levels=256, error_rate=0.01)
    values = RNG.integers(256, size=(4, 40_000)).astype(float)
    sums = modem.encode(values, shared).sum(1)
    received = sums + np.sqrt(noise / 2) * (RNG.standard_normal((*sums.shape, 2)) @ [1, 1j])
    wrong = (modem.decode(received, shared) != values.sum(0)).sum()
    expected = modem.errors(values, sums, np.broadcast_to(noise, sums.shape), shared).wrong
    assert expected.max() < 0.01 < 100 * expected.max()
    assert abs(wrong - expected.sum()) < 4 * np.sqrt(expected.sum())
    assert len(np.unique(sums[:, 0].real.round(9))) > 5 * len(np.unique(sums[:, -1].real.round(9)))


def test_the_energys_moments_are_those_of_draws():
    h, root = (RNG.standard_normal((1, 3, size, 2)) @ [1, 1j] for size in (4, 3))
    own, leaked = RNG.uniform(0, 2, (1, 4, 1)), RNG.uniform(0, 0.3, (1, 4, 1))
    leak, noise = (RNG.standard_normal((size, 400_000, 2)) @ [1, 1j] / 2**0.5 for size in (4, 3))
    sent = np.sqrt(own[0]) * 1j ** RNG.integers(4, size=leak.shape) + np.sqrt(leaked[0]) * leak
    energy = (abs(h[0] @ sent + root[0] @ noise) ** 2).sum(0)
    mean, variance = energy_moments(h, root @ root.conj().swapaxes(1, 2), own, leaked)
    assert [mean.item(), variance.item()] == pytest.approx([energy.mean(), energy.var()], rel=0.015)


def test_an_oscillator_spreads_a_tone_as_its_samples_do():
    grid, times = Numerology(subcarriers=8, cp=2), np.arange(16) / 16
    walks = np.cumsum(RNG.standard_normal((40_000, 16)), axis=1) * np.sqrt(2 * np.pi * 0.1 / 16)
    spectrum = (abs(np.fft.fft(np.exp(2j * np.pi * 1.2 * times + 1j * walks)) / 16) ** 2).mean(0)
    own, leaked = spread_by_oscillators(np.eye(8)[None, 1:2], np.array([0.2]), 0.1, grid)
    assert (own + leaked)[0, 0] == pytest.approx(spectrum[grid.indices], rel=0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"impairments.phase_noise": 0.1},
        {"impairments": {"crystal_ppm": 20, "phase_noise": 0.01, "rx_gain_db": -30}},
        {"impairments.doppler": 0.003, "interference": {"sources": 1, "inr_db": 5}},
    ],
    ids=str,
)
def test_energy_votes_need_no_phase(keys):
    result = aggregate(VOTES, "majority", keys, modem="energy")
    assert result.data_symbols == 2 * 4000 / 64
    assert result.error_rate == (result.estimate != np.sign(VOTES.sum(0))).mean() < 0.25
    assert result.error_rate == pytest.approx(result.error_rate_analytical, abs=0.025)
    assert result.verdict == "passed"


def test_repeats_and_moves_lower_the_energy_modems_error_as_predicted():
    once, often, moved = (
        aggregate(VALUES, "mean", keys, modem="energy", repeats=repeats)
        for keys, repeats in (({}, 1), ({}, 4), ({"control.scheme": "joint"}, 1))
    )
    assert often.mse_measured < 0.3 * once.mse_measured
    assert moved.mse_measured < 0.9 * once.mse_measured
    assert moved.travel > 0 == once.travel
    for result in (once, often, moved):
        assert result.mse_measured == pytest.approx(result.mse_analytical, rel=0.1)


@pytest.mark.slow
def test_energy_votes_go_through_a_burst_radio_that_holds_no_phase():
    radio = VirtualBench(Air(linewidth=5e-4), loss=0)
    result = aggregate(VOTES[:, :2000], "majority", {"snr_db": 10}, modem="energy", radio=radio)
    assert result.error_rate == pytest.approx(result.error_rate_analytical, abs=0.03)
    assert result.error_rate < 0.25
    assert not any("phases" in warning for warning in result.warnings)


def test_digital_sums_are_exact_and_quicker_than_taking_turns():
    result = aggregate(BYTES, "sum", modem="digital", bits=8)
    assert np.array_equal(result.estimate, BYTES.sum(0))
    assert result.data_symbols < result.airtime < 300 < result.airtime_in_turn < 450
    assert result.verdict == "passed"
    signed = aggregate(np.tile(BYTES[0, :200] - 128, (7, 1)), "mean", modem="digital")
    assert np.array_equal(signed.estimate, BYTES[0, :200] - 128)


def test_wrong_sums_are_as_many_as_predicted_and_a_lie_fails_the_check():
    class Hopeful(DigitalModem):
        def errors(self, values, mean, variance, context):
            return super().errors(values, mean, variance / 2, context)

    keys = {"snr_db": 12, "aggregate.airtime": 2.5}
    honest, hopeful = (aggregate(BYTES, "sum", keys, modem=m) for m in ("digital", Hopeful))
    assert honest.error_rate == pytest.approx(honest.error_rate_analytical, rel=0.2)
    assert honest.error_rate > 0.02
    assert (honest.verdict, hopeful.verdict) == ("passed", "failed")


def test_quantized_values_are_off_by_their_steps_alone():
    weights, step = np.array([4, 1, 2, 0, 3]), 4 / 63
    result = aggregate(
        VALUES, "mean", modem="digital", bits=6, value_range=(-1, 3), weights=weights
    )
    assert result.exact == pytest.approx(np.average(VALUES, 0, weights))
    assert result.mse_measured == pytest.approx(4 * (step * 0.4) ** 2 / 12, rel=0.1)
    assert result.mse_analytical == pytest.approx(result.mse_measured, rel=0.1)


@pytest.mark.parametrize("modem", list(MODEMS))
@pytest.mark.parametrize(("function", "share"), [("max", 1), ("Median", 0.5), ("p10", 0.1)])
def test_quantiles_are_numpys_within_two_steps(modem, function, share):
    data = VALUES[:4, : 50 if modem == "energy" else 1000]
    result = aggregate(data, function, modem=modem, bits=6)
    assert result.exact == pytest.approx(np.quantile(data, share, axis=0))
    assert (abs(result.estimate - result.exact) < np.ptp(data) / 63).mean() >= 0.98
    assert result.side_bits > 6 * data.shape[1]
    assert result.verdict == "passed"


def test_a_search_in_noise_goes_wrong_as_often_as_predicted():
    result = aggregate(VALUES, "min", {"snr_db": 5}, repeats=1)
    assert result.error_rate == pytest.approx(result.error_rate_analytical, rel=0.15)
    assert result.error_rate > 0.05
    assert abs(result.mse_measured - result.mse_analytical) < 4 * result.standard_error


def test_a_histogram_is_numpys_and_skips_missing_values(tmp_path):
    (tmp_path / "t.csv").write_text("user,a,b\nx,0,1\ny,3,\nz,4,1.5\n")
    table = read_data(tmp_path / "t.csv", missing="")
    result = aggregate(table, "histogram", bits=2, out=tmp_path / "out.csv")
    assert result.edges.tolist() == [0, 1, 2, 3, 4]
    assert result.estimate.tolist() == result.exact.tolist() == [[1, 0, 0, 2], [0, 2, 0, 0]]
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "column,0.0 to 1.0,1.0 to 2.0,2.0 to 3.0,3.0 to 4.0",
        "a,1.0,0.0,0.0,2.0",
        "b,0.0,2.0,0.0,0.0",
    ]
    aggregate(table, "histogram", bits=2, out=tmp_path / "out.npy")
    with (tmp_path / "out.npy").open("rb") as file:
        stored = [np.load(file).tolist() for _ in range(3)]
    assert stored == [result.exact.tolist(), [0, 1, 2, 3, 4], ["a", "b"]]
    assert "a, from 3" in str(result)
    assert aggregate(table, "median").estimate == pytest.approx([3, 1.25], abs=0.02)
    with pytest.raises(InputError, match=r"line 3.* is empty"):
        aggregate(table, "mean", value_range=(0, 5))


@pytest.mark.parametrize("modem", list(MODEMS))
def test_one_reading_a_sensor_goes_over_the_air_once_a_range_is_stated(modem):
    readings, repeats = [20.5, 21.0, 23.5, 19.03], {"repeats": 64} if modem == "energy" else {}
    result = aggregate(readings, "mean", modem=modem, value_range=(10, 30), **repeats)
    assert result.data_symbols > 0
    assert 0 < abs(result.estimate[0] - np.mean(readings)) < 1
    assert (result.side_bits > 0) == (modem == "digital")


def test_side_information_counts_in_the_airtime():
    result = aggregate([20.5, 21.0, 23.5], "mean", {"control.feedback_rate": 0.5})
    assert (result.side_bits, result.airtime - result.symbols) == (4 * 12, 1.5)


@pytest.mark.parametrize(
    ("data", "function", "options", "cause"),
    [
        ([[1, 2], [3, 256]], "sum", {"modem": "digital"}, "row 1, column 1.* from 0 to 255"),
        ([[1, 2.5], [3, 4]], "sum", {"modem": "digital"}, "row 0, column 1.* state a range"),
        ([[-1, 128]], "sum", {"modem": "digital"}, "column 1.* from -128 to 127"),
        ([[1, 2], [9, 4]], "max", {"value_range": (0, 5)}, "row 1, column 0.* range is 0 to 5"),
        ([[1, np.inf]], "histogram", {}, "column 1.* finite"),
        ([[1, 2]], "geomean", {"value_range": (0, 5)}, "cannot take all of the range"),
        ([[1, 2]], "p101", {}, "from 0 to 1"),
        ([[1, 2]], "sum", {"bits": 4}, "bits go with"),
        ([[1, 2]], "sum", {"value_range": (3, 1)}, "low under high"),
        ([[1, 2]], "sum", {"modem": "digital", "repeats": 2}, "sets its own"),
        ([[1, 2]], "sum", {"modem": "enrgy"}, "energy"),
    ],
)
def test_what_a_modem_cannot_take_is_refused_before_anything_is_sent(
    data, function, options, cause
):
    radio = parts.Cables()
    with pytest.raises(InputError, match=cause):
        aggregate(data, function, radio=radio, **options)
    assert not radio.events


def test_an_error_rate_out_of_reach_is_refused():
    with pytest.raises(InputError, match="out of reach"):
        aggregate(BYTES, "sum", {"snr_db": -5}, modem="digital")


class InPhase(Modem):
    """One value a subcarrier."""

    airtime = 1

    def encode(self, values, context):
        padded = np.pad(values, [(0, 0), (0, -context.length % context.subcarriers)])
        return padded.reshape(context.users, -1, context.subcarriers).swapaxes(0, 1)

    def decode(self, received, context):
        return received.real.ravel()[: context.length]


def test_a_modem_of_your_own_gets_an_analytical_error_a_check_and_a_study(tmp_path):
    result = aggregate(VALUES, "sum", modem=InPhase)
    assert (result.modem, result.data_symbols, result.verdict) == ("InPhase", 63, "passed")
    assert result.mse_analytical == pytest.approx(result.mse_measured, rel=0.1)
    study = flows.Study(
        FIXED | {"aggregate.airtime": 2},
        grid={"aggregate.modem": ["analog", "energy", InPhase]},
        methods="waveform",
    )
    analog, energy, own = flows.sweep(study, out=tmp_path, trials=1, jobs=1).summary
    assert own["mse"] == pytest.approx(analog["mse"], rel=0.15)
    assert energy["mse"] == pytest.approx(energy["mse_analytical"], rel=0.15)
    assert energy["mse"] > 100 * analog["mse"]


@pytest.mark.parametrize(("name", "count"), [("analog", 128), ("energy", 32), ("digital", 32)])
def test_the_blocks_work_in_a_flowgraph_by_hand(name, count):
    values = RNG.integers(256, size=(6, 1 if name == "energy" else 3, count)).astype(float)
    users, encoder, fg = values.shape[1], blocks.Encoder(name, mse=0.001), Flowgraph()
    detector = blocks.EnergyDetector if name == "energy" else blocks.Combiner
    fg.connect(
        blocks.VectorSource(values, Spec({"user": users, "value": count}, dtype=float)),
        encoder,
        blocks.Modulator(),
        blocks.FluidChannel(flat(users), antennas=1, r=[[0, 0]]),
        blocks.Demodulator(),
        detector(np.ones((64, 1))),
        blocks.Decoder(encoder),
        sink := blocks.VectorSink(),
    )
    fg.run()
    assert sink.data == pytest.approx(values.sum(1), abs=0 if name == "digital" else 0.5)


def flat(users):
    return Paths(gain=np.ones((users, 1)), delay=0, direction=0)


def test_the_command(tmp_path, capsys):
    np.save(tmp_path / "x.npy", VALUES[:, :100])
    words = ["aggregate", str(tmp_path / "x.npy"), "--set", "control.scheme=fpa", "--json"]
    flags = ["--modem", "digital", "--bits", "5", "--range", "-1", "3", "--function", "max"]
    assert main([*words, *flags, "--error-rate", "1e-6"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["estimate"] == pytest.approx(VALUES[:, :100].max(0), abs=2 / 31)
    assert result["scenario"]["aggregate"]["error_rate"] == 1e-6

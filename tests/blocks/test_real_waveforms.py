"""Crystals, null subcarriers, windows and what is measured of them, against continuous time."""

import numpy as np
import oracles
import pytest
from scipy import signal

from ofdmfas import (
    BlockError,
    Flowgraph,
    InputError,
    ModelWarning,
    Numerology,
    Spec,
    blocks,
    chain,
    flows,
    run_block,
)
from ofdmfas.flows import plots

GRID = Numerology()
WIFI = {"guard": 5, "nulls": [-27, 0]}
STILL = {"control.scheme": "fpa", "control.csi": "perfect", "run.symbols": 300}


def tones(times):
    """A signal inside the band, at times in samples of the stream."""
    return np.exp(2j * np.pi * np.multiply.outer(times, [-0.24, -0.1, 0.03, 0.22])).sum(-1)


def through_crystal(crystal, ticks, chunk=None):
    times = np.arange(160 * ticks).reshape(ticks, 1, 160).repeat(2, axis=1)
    spec = Spec({"user": 2, "sample": 160}, domain="time", numerology=GRID, dtype=complex)
    return times, run_block(crystal, tones(times), specs=spec, chunk=chunk)


@pytest.mark.slow
@pytest.mark.parametrize(("taps", "decibels"), [(8, -50), (16, -95)])
def test_a_crystal_shifts_carrier_and_clock_together(taps, decibels):
    e = np.array([[200e-6], [-150e-6]])
    times, (y, rotation, timing_error) = through_crystal(
        blocks.Crystal(1e6 * e[:, 0], taps=taps), 2000
    )
    carrier = np.exp(2j * np.pi * e * 2.4e9 * times / 40e6)
    error = (y - tones((1 + e) * times - taps // 2) * carrier)[1:-1]
    assert 10 * np.log10((abs(error) ** 2).mean() / 4) < decibels
    assert rotation == pytest.approx(carrier[..., 32:].mean(2))
    assert timing_error == pytest.approx(-(e * times)[..., 32:].mean(2) / 2)
    assert timing_error[-1, 0] < -30  # twice the prefix early
    assert np.array_equal(
        through_crystal(blocks.Crystal(1e6 * e[:, 0], taps=taps), 2000, 7)[1][0], y
    )


def test_a_trim_undoes_the_crystal_and_advances_the_user():
    trim = [[-20e-6 * 2.4e9 / 312.5e3, -20, 1.5], [0, 0, -3]]
    times, (y, _, _) = through_crystal(blocks.Crystal([20, 0], clock_correction=trim, taps=16), 500)
    assert y[1:-1] == pytest.approx(tones(times + np.array([[3], [-6]]) - 8)[1:-1], abs=2e-4)


def test_a_drift_beyond_what_is_modelled_is_named():
    with pytest.raises(BlockError, match="drifted by a whole symbol"):
        through_crystal(blocks.Crystal(1000), 1000)


def test_the_subcarriers_of_802_11a_can_be_stated_and_a_dc_offset_then_does_no_harm():
    grid = Numerology(**WIFI)
    assert sorted(grid.indices[grid.active]) == [*range(-26, 0), *range(1, 27)]
    dc = {"impairments.dc_offset_db": -10}
    clean, offset = (flows.run({**STILL, **more, "ofdm": WIFI}).mse for more in ({}, dc))
    assert offset == pytest.approx(clean, rel=1e-4)
    assert flows.run({**STILL, **dc, "control.hardware": "ignored"}).mse > 3 * clean


def test_a_null_leaves_the_delay_filter_as_it_is():
    holes = [n for n in range(-31, 31) if n % 4]
    result = flows.run({**STILL, "ofdm.nulls": holes, "snr_db": 50})
    assert result.verdict == "passed"
    assert abs(result.prediction.filter_bias) < 1e-3 * result.mse


@pytest.mark.parametrize(
    ("nulls", "cause"),
    [([32], "from -32 to 31"), ([0.5], "whole"), (range(-32, 32), "no subcarrier")],
)
def test_bad_nulls_are_refused(nulls, cause):
    with pytest.raises(InputError, match=cause):
        Numerology(nulls=list(nulls))


def test_nulls_and_window_survive_a_capture(tmp_path):
    keys = {**STILL, "ofdm": {**WIFI, "window": 2, "cp": 18}}
    loop = flows.build_loop(keys)
    loop.flowgraph.connect(loop.received, sink := blocks.SigMFSink(tmp_path / "rx"))
    loop.flowgraph.connect(loop.reference, sink.reference)
    result = flows.run(loop)
    assert result.verdict == "passed"
    assert flows.replay(tmp_path / "rx").mse == pytest.approx(result.mse, rel=1e-5)
    assert flows.Scenario(result.as_dict()["scenario"]).ofdm == result.scenario.ofdm


def test_a_window_overlaps_the_symbols_and_asks_for_a_longer_prefix():
    grid, d = (
        Numerology(subcarriers=8, cp=4, window=3),
        oracles.gaussian(np.random.default_rng(0), 5, 1, 8),
    )
    x = run_block(blocks.Modulator(), d, numerology=grid, chunk=2).ravel()
    t = np.arange(len(x))[:, None] - 24 * np.arange(5) + 0.5  # from each symbol's start
    fade = (
        np.sin(np.pi / 2 * np.clip(t / 6, 0, 1)) ** 2
        * np.cos(np.pi / 2 * np.clip((t - 24) / 6, 0, 1)) ** 2
    )
    waves = np.exp(2j * np.pi * np.multiply.outer(t - 8.5, grid.indices) / 16) / 4
    assert x == pytest.approx((fade[..., None] * waves * d[:, 0]).sum((1, 2)))
    assert run_block(
        chain(blocks.Modulator(), blocks.Demodulator()), d, numerology=grid
    ) == pytest.approx(d)
    with pytest.warns(ModelWarning, match="and the window, so symbols interfere; a CP of 19 is"):
        flows.run({**STILL, "ofdm.window": 4})


def sent(**ofdm):
    fg, sink = Flowgraph(), blocks.VectorSink()
    fg.connect(
        blocks.SymbolSource(users=2, numerology=Numerology(**ofdm)), blocks.Modulator(), sink
    )
    fg.run(1500)
    return sink


def test_the_aclr_is_welchs_and_a_window_raises_it():
    plain, windowed = (sent(**WIFI, oversampling=4, window=window) for window in (0, 4))
    f, power = signal.welch(
        plain.data[:, 0].ravel(), 4, nperseg=4096, return_onesided=False, detrend=False
    )
    inside, *beside = (power[abs(f + 1 / 128 - centre) < 0.5].sum() for centre in (0, -1, 1))
    assert flows.aclr_db(plain, channel=0) == pytest.approx(
        10 * np.log10(inside / max(beside)), abs=0.1
    )
    assert flows.aclr_db(windowed) > flows.aclr_db(plain) + 8


def test_the_papr_follows_the_law_of_gaussian_peaks():
    sink = sent(oversampling=1)
    levels = flows.papr_db(sink)
    assert (levels > 8).mean() == pytest.approx(1 - (1 - np.exp(-(10**0.8))) ** 64, rel=0.2)
    x, y = plots.papr(sink).axes[0].lines[0].get_data()
    assert np.interp(8, x, y) == pytest.approx((levels > 8).mean(), abs=1e-3)
    result = flows.run(STILL)
    assert (result.papr_db, result.aclr_db) == (
        pytest.approx(9.7, abs=0.6),
        pytest.approx(22, abs=4),
    )

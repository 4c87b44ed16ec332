import itertools

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc
from scipy.stats import norm

from ofdmfas import Block, Flowgraph, Numerology, chain, random_paths, run_block, stream
from ofdmfas.blocks import (
    CarrierOffset,
    Demodulator,
    FluidChannel,
    Modulator,
    PhaseNoise,
    Quantizer,
    RappAmplifier,
    SymbolSource,
    TimingOffset,
    VectorSink,
)
from ofdmfas.model.aperture import assign

GRID = Numerology()


def through(block, d):
    """Subcarrier values in and out, and the block's other outputs."""
    y = run_block(block, run_block(Modulator(), d, numerology=GRID), numerology=GRID, chunk=7)
    samples, *rest = y if isinstance(y, tuple) else [y]
    return run_block(Demodulator(), samples, specs=block.specs["output"]), *rest


def symbols(ticks, users=1):
    return run_block(SymbolSource(users=users, dtype=complex), symbols=ticks)


def test_carrier_offset_turns_each_symbol_and_leaks_the_rest():
    d, offsets = symbols(400, 2), np.array([0.1, -0.25])
    y, rotation = through(CarrierOffset(offsets), d)
    middle = (160 * np.arange(400) + 32 + 63.5) / 128
    expected = np.sinc(offsets) * np.exp(2j * np.pi * np.outer(middle, offsets))
    assert rotation == pytest.approx(expected, abs=1e-4)
    assert (y * d.conj() / expected[..., None]).mean((0, 2)) == pytest.approx(1, abs=0.01)
    leaked = (abs(y - expected[..., None] * d) ** 2).mean((0, 2))
    assert leaked == pytest.approx(1 - np.sinc(offsets) ** 2, rel=0.06)


def test_timing_offset_is_a_phase_slope():
    d, offsets = symbols(20, 3), np.array([0.37, -0.5, -2.2])
    (y,) = through(TimingOffset(offsets), d)
    slope = np.exp(-2j * np.pi * np.outer(offsets, np.fft.fftfreq(64)))
    assert y == pytest.approx(slope * d, abs=3e-3)


def test_phase_noise_has_a_lorentzian_line():
    y, _ = run_block(PhaseNoise(0.05), np.ones((100, 200, 160)), numerology=GRID)
    stream = y.swapaxes(0, 1).reshape(200, -1)
    for lag in (50, 400, 1200):
        correlation = (stream[:, lag:] * stream[:, :-lag].conj()).mean()
        assert correlation == pytest.approx(np.exp(-np.pi * 0.05 * lag / 128), abs=0.02)


def test_phase_noise_leaks_its_closed_form_and_ignores_the_chunk():
    d = symbols(1000)
    y, rotation = through(PhaseNoise(0.01), d)
    leaked = (abs(y - rotation[..., None] * d) ** 2).mean()
    assert leaked == pytest.approx(np.pi * 0.01 / 3, rel=0.1)
    ones = np.ones((9, 2, 160))
    runs = [run_block(PhaseNoise(0.1), ones, numerology=GRID, chunk=c)[0] for c in (1, 4)]
    assert np.array_equal(*runs)


def test_rapp_curve_and_its_bussgang_gain():
    x = np.array([0, 0.1j, -2, 3 + 4j, 1e30]).reshape(1, 1, -1)
    assert run_block(RappAmplifier(2.0, smoothness=3), x) == pytest.approx(
        x / (1 + abs(x / 2) ** 6) ** (1 / 6)
    )
    x = oracles.gaussian(np.random.default_rng(0), 100, 1, 1000)
    y = run_block(RappAmplifier(1.0, smoothness=100), x)
    limiter = 1 - np.exp(-1) + np.sqrt(np.pi) / 2 * erfc(1)
    assert np.vdot(x, y) / np.vdot(x, x) == pytest.approx(limiter, rel=0.005)


def test_quantizer_noise_and_clipping():
    rng = np.random.default_rng(1)
    x = rng.uniform(-2, 2, (100, 1000)).view(complex)
    error = run_block(Quantizer(6, 2.0), x) - x
    assert error.view(float).var() == pytest.approx((4 / 64) ** 2 / 12, rel=0.02)

    adc = Quantizer(2, 2.0)
    y = run_block(adc, rng.standard_normal((100, 1000)).view(complex))
    assert np.unique(y.real).tolist() == [-1.5, -0.5, 0.5, 1.5]
    assert adc.clipped == pytest.approx(2 * norm.sf(2), rel=0.05)


class Mover(Block):
    inputs = stream()

    def __init__(self, moves):
        self.moves = moves

    def start(self):
        for tick, r in self.moves.items():
            self.push(at=tick, r=np.array(r, float))

    def work(self, x):
        pass


def travel(moves, ticks, chunk=None, **options):
    paths = random_paths(0, users=1)
    channel = FluidChannel(paths, antennas=len(moves[0]), **options)
    source, received, places = SymbolSource(users=1), VectorSink(), VectorSink()
    mover, sent, fg = Mover(moves), VectorSink(), Flowgraph()
    fg.connect(source, chain(Modulator()), channel, Demodulator(), received)
    fg.connect(source, sent)
    fg.connect(channel.positions, places)
    fg.connect(source, mover)
    fg.control(mover, r=channel)
    fg.run(ticks, chunk=chunk)
    return paths, sent.data, received, places.data


@pytest.mark.parametrize("chunk", [1, 3, None])
def test_antennas_travel_at_their_speed_and_the_waveform_follows(chunk):
    moves = {0: [[0, 0], [1, 1]], 2: [[0.3, 0.4], [1, 1.1]]}
    paths, sent, received, places = travel(moves, 9, chunk, speed=0.1)
    assert np.flatnonzero(received.marks["moving"]).tolist() == [2, 3, 4, 5, 6]
    covered = np.linalg.norm(places[:, 0], axis=1)
    assert covered == pytest.approx([0, 0, 0.05, 0.15, 0.25, 0.35, 0.45, 0.5, 0.5])
    for tick in range(9):
        h = oracles.response(paths, places[tick], 64)[..., 0].T
        assert received.data[tick] == pytest.approx(h * sent[tick], abs=1e-4)


def test_positioning_error_is_drawn_anew_for_each_antenna_that_moves():
    moves = {tick: [[tick % 2, 0], [5, 5]] for tick in range(500)}
    *_, places = travel(moves, 500, position_error=0.02)
    miss = places[:, 0] - [moves[tick][0] for tick in range(500)]
    assert miss.std() == pytest.approx(0.02, rel=0.08)
    assert (places[:, 1] == places[0, 1]).all()
    assert (places[0, 1] != 5).all()


@given(st.integers(0, 999), st.integers(1, 6))
def test_assignment_makes_the_longest_trip_shortest(seed, antennas):
    start, spots = np.random.default_rng(seed).uniform(-1, 1, (2, antennas, 2))

    def longest(order):
        return np.linalg.norm(spots[list(order)] - start, axis=1).max()

    order = assign(start, spots)
    assert sorted(order) == list(range(antennas))
    assert longest(order) == min(map(longest, itertools.permutations(range(antennas))))

"""Preambles, and finding them in raw samples."""

import numpy as np
import oracles
import pytest

from ofdmfas import (
    BlockError,
    Flowgraph,
    Numerology,
    ResultWarning,
    Spec,
    blocks,
    random_paths,
    run_block,
)

GRID, PATHS = Numerology(), random_paths(0, users=3)
PLACES = np.array([[0.0, 0], [1, 0.3], [-0.8, 1], [0.2, -1.1]])
RAW = Spec({"antenna": 4, "sample": 160}, domain="time", numerology=GRID)


def transmitter(power=10.0, frame=30, ppm=0.0):
    return [
        blocks.SymbolSource(users=3),
        blocks.PilotInserter(power, plan="tdm", frame=frame),
        blocks.Modulator(),
        blocks.Crystal(ppm),
        blocks.FluidChannel(PATHS, PLACES, taps=12),
    ]


def on_air(ticks, **options):
    fg, sink = Flowgraph(), blocks.VectorSink()
    fg.connect(*transmitter(**options), blocks.Noise(), sink)
    fg.run(ticks)
    return np.hstack(sink.data)


def searched(raw, chunk=None, **options):
    ticks = raw[:, : raw.shape[1] // 160 * 160].reshape(4, -1, 160).swapaxes(0, 1)
    fg, finder, sink, offsets = (
        Flowgraph(),
        blocks.FrameSearch(**options),
        blocks.VectorSink(),
        blocks.VectorSink(),
    )
    fg.connect(blocks.VectorSource(ticks, RAW), finder, blocks.Demodulator(), sink)
    fg.connect(finder.offset, offsets)
    fg.run(chunk=chunk)
    return sink, offsets.data


def owners(sink):
    """For each pilot tick, the user whose channel it shows, whatever the common delay."""
    truth = oracles.response(PATHS, PLACES, 64).T  # (K, M, N)
    signs = run_block(
        blocks.PilotInserter(1.0, plan="tdm", mode="pilot"), np.ones((1, 1, 64)), numerology=GRID
    )[0, 0]
    ticks = np.flatnonzero(sink.marks["pilot"])
    match = np.einsum("tmn,kmn->tkn", sink.data[ticks] * signs, truth.conj())
    peaks = abs(np.fft.fft(np.fft.fftshift(match, 2), 512)).max(2) / np.linalg.norm(
        truth, axis=(1, 2)
    )
    return ticks, peaks.argmax(1)


@pytest.mark.parametrize("late", [0, 1, 337, 9999])
@pytest.mark.parametrize("gain_db", [-60, 40])
def test_the_first_symbol_is_found_at_any_offset_gain_and_chunking(late, gain_db):
    def offsets(chunk):
        fg, finder, sink = Flowgraph(), blocks.FrameSearch(max_delay=10_000), blocks.VectorSink()
        air = blocks.StartOffset(late), blocks.Noise(), blocks.ReceiverGain(gain_db)
        fg.connect(*transmitter(power=1.0, ppm=[20, -20, 5]), *air, finder)
        fg.connect(finder.offset, sink)
        fg.run(40, chunk=chunk)
        return sink.data

    # The filters' 9 samples, and the delays after them, end up inside the prefix of 32.
    earliest, latest = late + 9 + 2 * np.array([PATHS.delay.min(), PATHS.delay.max()])
    found = offsets(7)
    assert np.array_equal(found, offsets(500))
    assert latest - 29 < found[0] < earliest - 3


@pytest.mark.parametrize("joined", [0, 777, 160 * 41 + 3])
def test_a_receiver_that_joins_late_knows_whose_pilot_is_whose(joined):
    raw = on_air(150)[:, joined:]
    sink, offsets = searched(raw, users=3)
    ticks, users = owners(sink)
    assert len(ticks) >= 6
    assert np.array_equal(users, ticks % 3)
    assert sink.marks["searching"][0] == bool(joined)
    assert sink.marks["call"].sum() == (0 if joined else 9)
    assert np.array_equal(searched(raw, chunk=1, users=3)[1], offsets)


@pytest.mark.parametrize("lost", [40, 160, 1234])
def test_it_locks_again_after_lost_samples(lost):
    raw = np.delete(on_air(180), np.arange(160 * 70, 160 * 70 + lost), axis=1)
    sink, offsets = searched(raw, users=3)
    ticks, users = owners(sink)
    assert len(ticks) >= 12
    assert np.array_equal(users, ticks % 3)
    assert abs((offsets[-1] - offsets[50] + lost + 240) % 480 - 240) <= 4


@pytest.mark.slow
def test_neither_noise_nor_data_nor_pilots_are_taken_for_a_preamble():
    noise = oracles.gaussian(np.random.default_rng(0), 4, 10**6)
    for raw in (noise, on_air(1500, power=1e4, frame=None)):
        with pytest.warns(ResultWarning, match="no signal: no preamble"):
            assert searched(raw, users=3)[0].marks["searching"].all()


def test_with_no_signal_a_search_that_expects_one_fails():
    fg = Flowgraph()
    fg.connect(
        *transmitter(power=0.0), blocks.Noise(), blocks.FrameSearch(max_delay=500, attempts=1)
    )
    with pytest.raises(BlockError, match="no signal: no preamble was found within 500 samples"):
        fg.run(10)


def test_an_estimator_says_that_it_found_no_pilots_or_no_signal():
    noise = oracles.gaussian(np.random.default_rng(0), 20, 4, 64)
    for marks, words in (
        ({}, "found no pilots in 20 ticks"),
        ({"pilot": [True] * 20}, "no signal"),
    ):
        with pytest.warns(ResultWarning, match=words):
            run_block(
                blocks.Estimator(power=[10] * 5, r=PLACES), noise, numerology=GRID, marks=marks
            )

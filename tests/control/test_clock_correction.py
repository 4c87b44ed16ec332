"""The clock correction, against crystals that drift in continuous time."""

from types import SimpleNamespace

import numpy as np
import oracles
import pytest

from ofdmfas import Numerology, run_block
from ofdmfas.blocks import Crystal
from ofdmfas.control.commands import CommandQueue
from ofdmfas.control.sounding import Synchronization
from ofdmfas.estimate.estimates import Pilot
from ofdmfas.estimate.timing import Offsets, Timing
from ofdmfas.model.synchronization import ClockCorrection, Preamble
from ofdmfas.runtime import Spec

GRID = Numerology(subcarriers=32, cp=8, bandwidth_hz=10e6, carrier_hz=3e9)
TICK, SPACING_HZ = 40, 10e6 / 32
PPM, LATE = np.array([18.0, -7.0, 2.5]), np.array([0.8, -1.5, 0.0])
CFO = 1e-6 * PPM * 3e9 / SPACING_HZ
FIRST = np.column_stack([-CFO, [-12.0, 3.0, -4.0], [0.5, -1.0, 0.25]])


def lateness(tick, values=0 * FIRST, since=0):
    """In samples: a fast clock gets ever earlier, whether by its crystal or by its correction."""
    gained = PPM * tick + values[:, 1] * (tick - since)
    return LATE - 1e-6 * TICK * gained - values[:, 2]


def ranged(start, latency, faded=0):
    """The first correction, and the tick that it lands on. User 1 is ``faded`` so many times."""
    pushed = []
    block = SimpleNamespace(
        controls={"clock_correction"},
        specs={"input": Spec({})},
        push=lambda at, quiet, **values: pushed.append((values, at)) or at,
    )
    commands = CommandQueue(block, set())
    commands.wait_until(start)
    synchronization = Synchronization(commands, Preamble(3, GRID))
    for attempt, window in enumerate(synchronization.acquire([np.eye(2), -np.eye(2)])):
        middle = (window.start + window.stop) / 2
        heard = np.array([True, attempt >= faded, attempt == 0])
        synchronization.offsets = Offsets(heard, heard * CFO, heard * lateness(middle))
        commands.wait_until(commands.free + latency)
    values, landing = pushed[-1]
    return values["clock_correction"], landing


@pytest.mark.parametrize(("start", "latency", "faded"), [(0, 0, 0), (30, 200, 0), (30, 200, 2)])
def test_the_first_correction_leaves_no_cfo_and_no_timing_error(start, latency, faded):
    values, landing = ranged(start, latency, faded)
    assert CFO + values[:, 0] == pytest.approx(0, abs=1e-12)
    for tick in (landing, landing + 10_000):
        assert lateness(tick, values, landing) == pytest.approx(0, abs=1e-9)


def test_a_corrected_crystal_sends_the_waveform_of_a_perfect_one():
    values, _ = ranged(0, 0)
    values[:, 2] = 0
    tone = np.exp(2j * np.pi * 5 * (np.arange(80) - 16) / 64) * np.ones((300, 3, 1))
    perfect, corrected, free = (
        run_block(crystal, tone, numerology=GRID)[0]
        for crystal in (Crystal(0.0), Crystal(PPM, clock_correction=values), Crystal(PPM))
    )
    assert abs(corrected - perfect).max() < 1e-6
    assert abs(free - perfect).max() > 1


def test_a_correction_advances_by_its_clock_and_is_the_same_from_a_later_tick():
    correction, ticks = ClockCorrection(FIRST, 70, GRID), [70, 900, 5000]
    expected = np.array([lateness(tick) - lateness(tick, FIRST, 70) for tick in ticks])
    later = correction.at(900)
    assert correction.advance(ticks) == pytest.approx(expected)
    assert later.advance(ticks) == pytest.approx(expected)
    assert later.values == pytest.approx(np.column_stack([FIRST[:, :2], expected[1]]))
    assert later.carrier == pytest.approx(-CFO)


def tracked(closed, slip, move):
    """Each round's steadied pilots over the true channel, and the last correction.

    Half way, samples may slip and the antennas may move.
    """
    channels = oracles.gaussian(np.random.default_rng(0), 2, 3, 2, 32)
    timing, rounds = Timing(ClockCorrection(FIRST, 70, GRID)), []
    for tick in range(100, 2500, 200):
        commanded, layout = timing.commanded, int(move and tick > 1200)
        late = lateness(tick, commanded.values, commanded.tick) + slip * (tick > 1200)
        heard = channels[layout] * np.exp(-2j * np.pi * late[:, None, None] * np.fft.fftfreq(32))
        pilots = [Pilot(h=h, variance=0, positions=np.eye(2) + layout, tick=tick) for h in heard]
        steadied = [timing.steadied(user, pilot).h for user, pilot in enumerate(pilots)]
        rounds.append(steadied / channels[layout])
        if closed:
            timing.commanded = timing.clock_correction().at(tick + 20)
    return np.array(rounds), timing.clock_correction()


@pytest.mark.parametrize(("slip", "move"), [(0, False), (2, False), (0, True)])
@pytest.mark.parametrize("closed", [False, True])
def test_pilots_mend_the_clock_correction_and_lose_their_own_drift(closed, slip, move):
    rounds, correction = tracked(closed, slip, move)
    assert abs(rounds - rounds[0]).max() < 1e-3
    assert correction.carrier == pytest.approx(-CFO)
    assert correction.clock_ppm == pytest.approx(-PPM, abs=1e-3)
    for tick in (2300, 10_000):
        late = lateness(tick, correction.values, correction.tick) + slip
        assert late == pytest.approx(lateness(100, FIRST, 70), abs=1e-3)


def test_a_rate_that_early_pilots_spoiled_is_mended():
    h = oracles.gaussian(np.random.default_rng(0), 2, 32)
    timing = Timing(ClockCorrection(np.zeros((1, 3)), 0, GRID))
    for tick in (0, 10, 20, 30, 300, 600, 900, 1200):
        late = -5e-6 * TICK * tick + 0.005 * tick * (tick <= 30)
        heard = h * np.exp(-2j * np.pi * late * np.fft.fftfreq(32))
        timing.steadied(0, Pilot(h=heard, variance=0, positions=np.eye(2), tick=tick))
    assert timing.clock_correction().clock_ppm == pytest.approx(-5, abs=1e-3)


def test_noisy_pilots_of_a_perfect_clock_add_up_to_no_drift():
    rng, grid, errors = np.random.default_rng(0), Numerology(), []
    for _ in range(20):
        timing, h = Timing(ClockCorrection.none(1, grid)), np.ones((4, 64))
        for tick in range(0, 300, 5):
            noisy = h + oracles.gaussian(rng, 4, 64) / 2
            timing.steadied(0, Pilot(h=noisy, variance=0.25, positions=np.zeros((4, 2)), tick=tick))
        errors.append(timing.clock_correction().clock_ppm[0])
    assert np.sqrt(np.mean(np.square(errors))) < 1.0

"""The levels that a scenario sets its impairments to, against the powers of a waveform."""

import attrs
import numpy as np
import oracles
import pytest
from scipy.stats import norm

from ofdmfas import Numerology, Paths, flows, run_block
from ofdmfas.blocks import DCOffset, Modulator, Quantizer, RappAmplifier

SENT, RECEIVED = np.array([0.5, 50.0]), 3.0  # a sample, at oversampling 2
PATHS = Paths(gain=[[2**0.5], [0.2]], delay=0, direction=np.zeros((2, 1, 2)))


def block_of(name, **impairments):
    loop = flows.build_loop({"snr_db": [0, 20], "impairments": impairments}, paths=PATHS)
    return attrs.evolve(loop.flowgraph.blocks[name])


def decibels(x, power):
    return 10 * np.log10(abs(x) ** 2 / power)


@pytest.mark.parametrize("backoff", [-3, 0, 7])
def test_each_amplifier_saturates_its_back_off_above_its_users_mean_power(backoff):
    amplifier = block_of("rapp_amplifier", pa_backoff_db=backoff, pa_smoothness=3)
    knee = np.sqrt(SENT * 10 ** (backoff / 10))
    y = run_block(amplifier, np.outer(knee, [1e6j, 1])[None])[0]
    assert decibels(y[:, 0], SENT) == pytest.approx(backoff, abs=1e-4)
    assert abs(y[:, 1]) == pytest.approx(knee / 2 ** (1 / 6))


@pytest.mark.parametrize("headroom", [-2, 0, 6])
def test_the_adc_clips_the_gaussian_tails_beyond_its_headroom(headroom):
    signal, noise = oracles.gaussian(np.random.default_rng(0), 2, 50, 1000)
    adc = block_of("quantizer", adc_bits=3, adc_headroom_db=headroom)
    y = run_block(adc, np.sqrt(RECEIVED) * signal + noise)
    assert adc.clipped == pytest.approx(2 * norm.sf(10 ** (headroom / 20)), abs=0.004)
    assert len(np.unique(y.real)) == 8


@pytest.mark.parametrize("level", [-25, 0, 4])
def test_the_dc_offset_has_its_power_against_the_received_signal(level):
    x = oracles.gaussian(np.random.default_rng(0), 2, 8)
    y = run_block(block_of("dc_offset", dc_offset_db=level), x)
    assert decibels(y - x, RECEIVED) == pytest.approx(level, abs=1e-4)


def test_the_receivers_gain_is_in_decibels():
    y = run_block(block_of("receiver_gain", rx_gain_db=-7), np.ones((2, 8), complex))
    assert decibels(y, 1) == pytest.approx(-7)


def test_a_loop_sets_its_levels_by_the_waveform_of_users_at_their_limit():
    gain, grid = np.array([[0.5j], [2]]), Numerology(guard=8)
    scenario = flows.Scenario(
        {"snr_db": 13, "ofdm.guard": 8, "channel.users": 2},
        impairments={"pa_backoff_db": 5, "adc_bits": 8, "adc_headroom_db": 9, "dc_offset_db": -20},
    )
    paths = Paths(gain=gain, delay=0, direction=np.zeros((2, 1, 2)))
    loop = flows.build_loop(scenario, paths=paths)
    made = {type(block): block for block in loop.flowgraph.blocks.values()}
    phases = np.random.default_rng(0).random((200, 2, 64))
    values = 10 ** (13 / 20) * np.exp(2j * np.pi * phases) * grid.active
    x = run_block(Modulator(), values, numerology=grid)
    sent, received = (abs(x) ** 2).mean((0, 2)), (abs((gain * x).sum(1)) ** 2).mean()
    assert decibels(np.asarray(made[RappAmplifier].saturation), sent) == pytest.approx(5, abs=0.1)
    assert decibels(made[Quantizer].full_scale, (received + 1) / 2) == pytest.approx(9, abs=0.1)
    assert decibels(made[DCOffset].amplitude, received) == pytest.approx(-20, abs=0.1)

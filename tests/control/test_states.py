"""The controller's states, in a world that changes. benchmarks/closed_loop.py has more draws."""

import json

import numpy as np
import pytest

from ofdmfas import Block, Channel, Flowgraph, blocks, flows, random_paths, stream
from ofdmfas.flows.outputs import report

QUICK = {"control.effort": 0.05, "run.symbols": 300, "run.baseline": False}
FIXED = QUICK | {"control.scheme": "fpa"}


@pytest.mark.parametrize(
    ("keys", "states"),
    [
        ({}, "sounding settling tracking"),
        ({"control.tracking": False, "control.sync": True}, "acquiring sounding settling holding"),
        ({"control.csi": "perfect"}, "holding"),
        ({"interference.sources": 1}, "sounding comparing settling tracking"),
    ],
    ids=str,
)
def test_the_status_accounts_for_every_tick_and_only_the_last_state_has_data(keys, states):
    result = flows.run(QUICK | keys | {"channel.users": 2})
    status, states = result.status, states.split()
    assert (list(status.ticks), status.state) == (states, states[-1])
    assert sum(status.ticks.values()) == 300
    assert result.measurement.history.symbols.argmax() == 300 - status.ticks[status.state]
    assert status.interference == ("comparing" in states)
    assert json.loads(json.dumps(result.as_dict()))["status"]["ticks"] == status.ticks
    assert f"{status.ticks[status.state]} {status.state}" in report(result, {})


@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
@pytest.mark.parametrize(
    "keys",
    [
        {"run.symbols": 2000},
        {"ofdm.cp": 8, "impairments.timing_offset": 3},
        {"impairments.adc_bits": 4, "impairments.dc_offset_db": -20, "control.hardware": "ignored"},
    ],
    ids=str,
)
def test_checking_for_interference_costs_a_clean_run_under_one_percent(keys):
    result = flows.run(FIXED | {"snr_db": 40, "channel.users": 2, "run.symbols": 800} | keys)
    assert not result.status.interference
    assert 0 < result.ticks["listening"] <= 0.01 * result.symbols


class Tone(Block):
    """From one direction, between two subcarriers, 30 dB over the noise of one."""

    inputs = outputs = stream()

    def __init__(self, first):
        super().__init__()
        self.first = first

    def work(self, y):
        ticks = np.arange(self.tick, self.tick + len(y))[:, None, None]
        samples = 160 * ticks + np.arange(160)
        tone = 3 * np.exp(2j * np.pi * (samples * 10.3 / 128 + 0.2 * np.arange(4)[:, None]))
        return (y + tone * (ticks >= self.first)).astype(y.dtype)


def with_a_tone(first, **options):
    source, transmitter = blocks.SymbolSource(users=2), blocks.Transmitter(power=10)
    channel = blocks.FluidChannel(random_paths(1, users=2), antennas=4)
    receiver, fg = blocks.Receiver(scheme="fpa", warmup=900, **options), Flowgraph()
    fg.connect(source, transmitter, channel, Tone(first), blocks.Noise(), receiver)
    fg.connect(source, receiver.reference)
    fg.control(receiver, transmitter, channel)
    fg.run(1100)
    return receiver.measurement.mse


def test_a_tone_that_nothing_declares_is_noticed_and_nulled_whenever_it_starts():
    clean = with_a_tone(np.inf)
    assert max(with_a_tone(0), with_a_tone(300)) < 1.25 * clean
    assert with_a_tone(0, listen=False) > 3 * clean


@pytest.mark.parametrize(
    ("keys", "clocks"),
    [
        ({"snr_db": 30, "interference.sources": 1}, {"crystal_ppm": 10}),
        ({"interference.sources": 2}, {"crystal_ppm": 20, "start_offset": 137, "rx_gain_db": -40}),
    ],
    ids=str,
)
def test_synchronization_costs_little_among_interferers(keys, clocks):
    assert flows.run(FIXED | keys | {"impairments": clocks}).mse < 1.2 * flows.run(FIXED | keys).mse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the controller")
def test_paths_that_come_and_go_are_followed_and_moving_still_pays():
    keys = {"channel.lifetime": 1500, "channel.users": 2, "run.symbols": 1000}
    moving, fixed = flows.run(QUICK | keys), flows.run(FIXED | keys)
    assert fixed.mse < 1.3 * flows.run(FIXED | keys | {"control.csi": "perfect"}).mse
    assert moving.sounding.tick > 400
    assert moving.mse < 0.85 * fixed.mse


class Sudden(Channel):
    """One scene, and from about tick 400 on another, of which its first moments show nothing."""

    max_doppler = 0.01

    def __init__(self):
        self.scenes = random_paths(1, users=2), random_paths(2, users=2)
        self.delay = np.hstack([scene.delay for scene in self.scenes])

    def gains(self, positions, time=0.0):
        share = (1 + np.tanh((time - 500) / 20)) / 2
        old, new = (scene.gains(positions) for scene in self.scenes)
        return np.concatenate([(1 - share) * old, share * new], 2)


def test_perfect_csi_searches_again_after_any_change():
    channel, keys = Sudden(), QUICK | {"control.csi": "perfect"}
    late = flows.run(keys | {"run.symbols": 1000, "run.warmup": 800}, paths=channel)
    assert late.mse < 1.1 * flows.run(keys, paths=channel.scenes[1]).mse

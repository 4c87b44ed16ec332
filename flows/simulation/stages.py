"""The blocks that a scenario's impairments put into its loop."""

import math

import numpy as np

from ofdmfas import blocks
from ofdmfas.arrays import Real
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.simulation.realization import Realization
from ofdmfas.model.taps import tap_powers
from ofdmfas.runtime import Block

DELAY_STEP = 2048  # samples, to which the bound that a frame search is given is rounded up


def front_end(truth: Realization) -> list[Block]:
    """What comes before the oscillators."""
    impairments = truth.scenario.impairments
    stages: list[Block] = []
    if impairments.pa_backoff_db is not None:
        saturation = np.sqrt(_sample_power(truth.scenario) * 10 ** (impairments.pa_backoff_db / 10))
        stages.append(blocks.RappAmplifier(saturation, smoothness=impairments.pa_smoothness))
    if impairments.timing_offset:
        stages.append(blocks.TimingOffset(truth.timing_offset))
    return stages


def oscillators(truth: Realization, *, sync: bool) -> list[Block]:
    """Each hands its rotation on to the next. A ``Crystal`` is the last."""
    scenario, impairments = truth.scenario, truth.scenario.impairments
    stages: list[Block] = [blocks.CarrierOffset(name="correction")] * scenario.control.tracking
    if impairments.cfo:
        stages.append(blocks.CarrierOffset(truth.cfo))
    if impairments.phase_noise:
        stages.append(blocks.PhaseNoise(impairments.phase_noise))
    if sync or (impairments.crystal_ppm and not is_told(scenario)):
        stages.append(blocks.Crystal(truth.crystal_ppm))
    return stages


def receiver(truth: Realization, *, sync: bool) -> list[Block]:
    """From the antennas to the demodulator."""
    scenario, impairments = truth.scenario, truth.scenario.impairments
    # The mean power a sample with everyone at the limit, which a slow gain control would go by.
    signal = float(_sample_power(scenario) @ tap_powers(truth.channel).sum(1))
    late = start_offset(scenario)
    stages: list[Block] = [*([blocks.StartOffset(late)] if late else []), blocks.Noise()]
    if impairments.dc_offset_db is not None:
        stages.append(blocks.DCOffset(math.sqrt(signal * 10 ** (impairments.dc_offset_db / 10))))
    if impairments.adc_bits is not None:
        full_scale = math.sqrt((1 + signal) / 2 * 10 ** (impairments.adc_headroom_db / 10))
        stages.append(blocks.Quantizer(impairments.adc_bits, full_scale))
    if gain_db(scenario):
        stages.append(blocks.ReceiverGain(gain_db(scenario)))
    if sync:
        bound = DELAY_STEP * math.ceil(late / DELAY_STEP) + scenario.ofdm.symbol_samples
        stages.append(blocks.FrameSearch(max_delay=bound))
    return stages


def is_told(scenario: Scenario) -> bool:
    """Perfect CSI knows the crystals, the start and the gain, and so has undone them."""
    return scenario.control.csi == "perfect"


def start_offset(scenario: Scenario) -> int:
    """In samples of the stream."""
    return (
        0
        if is_told(scenario)
        else round(scenario.impairments.start_offset * scenario.ofdm.oversampling)
    )


def gain_db(scenario: Scenario) -> float:
    return 0.0 if is_told(scenario) else scenario.impairments.rx_gain_db


def _sample_power(scenario: Scenario) -> Real:
    """Each user's mean power a sample, with every active subcarrier at the limit."""
    return np.asarray(scenario.power * scenario.ofdm.active.sum() / scenario.ofdm.fft_size)

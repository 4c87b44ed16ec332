"""The prefix must hold the channel's delays, and nothing of the simulator's."""

import numpy as np
import oracles
import pytest

from ofdmfas import flows, random_paths

pytestmark = pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
FIXED = {"control.scheme": "fpa", "control.csi": "perfect", "snr_db": 20, "run.symbols": 400}


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
@pytest.mark.parametrize("cp", [0, 2])
def test_a_flat_channel_needs_no_prefix(cp, csi):
    flat = FIXED | {"channel.max_delay": 0, "control.csi": csi}
    short, long = (flows.run(flat | {"ofdm.cp": length}) for length in (cp, 16))
    assert short.mse == pytest.approx(long.mse, rel=0.05)
    assert short.verdict == "passed"


def in_continuous_time(paths, design, cp, late):
    """The MSE of rectangular symbols, if the window begins ``late`` samples after the prefix."""
    n = np.array([oracles.signed(i, 64) for i in range(64)])
    times = late + (np.arange(128) + 0.5) / 2  # each sample stands for the interval around it
    analysis = np.exp(-2j * np.pi * np.outer(n, times) / 64) / 128
    mse = (abs(design.w) ** 2).sum(1)
    for k in range(paths.users):
        steering = np.exp(-2j * np.pi * design.positions @ paths.direction[k].T)
        weights = design.w.conj() @ (steering * paths.gain[k])
        for symbol in (-1, 0, 1):
            coupling = np.zeros((64, 64), complex)
            for weight, delay in zip(weights.T, paths.delay[k], strict=True):
                since = times - delay - symbol * (64 + cp)
                tones = np.exp(2j * np.pi * np.outer(since, n) / 64) * design.b[k]
                coupling += weight[:, None] * analysis @ (tones * pulse(since, cp)[:, None])
            mse = mse + (abs(coupling - np.eye(64) * (symbol == 0)) ** 2).sum(1)
    return mse.mean()


def pulse(since, cp):
    return (-cp <= since) & (since < 64)


@pytest.mark.slow
@pytest.mark.parametrize(("cp", "max_delay"), [(2, 8), (4, 8), (4, 15), (8, 15)])
def test_a_short_prefix_does_as_well_as_the_best_window_in_continuous_time(cp, max_delay):
    paths = random_paths(cp, max_delay=max_delay)
    result = flows.run(FIXED | {"ofdm.cp": cp, "run.symbols": 2000}, paths=paths)
    best = min(in_continuous_time(paths, result.design, cp, late) for late in np.arange(17) / 2)
    assert result.mse == pytest.approx(best, rel=0.15)
    assert result.mse > 1.5 * result.prediction.mse_linear
    assert result.verdict == "passed"

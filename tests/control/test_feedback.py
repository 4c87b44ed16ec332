"""A control link of few bits, that loses messages."""

import numpy as np
import oracles
import pytest

from ofdmfas import flows
from ofdmfas.control.commands import quantized

KEYS = {"control.scheme": "fpa", "run.symbols": 600}


@pytest.mark.parametrize("bits", [1, 4, 7, 12])
def test_rounding_uses_no_more_values_than_its_bits_and_no_more_power(bits):
    b = oracles.gaussian(np.random.default_rng(bits), 2, 20_000)
    rounded = quantized(b, bits)
    assert 2**bits / 4 < len(np.unique(rounded[0].round(9) + 0)) <= 2**bits
    assert (np.linalg.norm(rounded, axis=1) <= np.linalg.norm(b, axis=1) * (1 + 1e-12)).all()
    assert (abs(rounded).max(1) <= abs(b).max(1) * (1 + 1e-12)).all()


def test_few_bits_cost_what_is_predicted_and_their_airtime_is_counted():
    ideal, result = flows.run(KEYS), flows.run(KEYS | {"control.feedback_bits": 6})
    assert result.verdict == "passed"
    assert result.prediction.terms["feedback"] == pytest.approx(result.mse - ideal.mse, rel=0.1)
    symbols = result.feedback.messages * (128 + 64 * 6) / (2 * 64)
    assert result.data_share == pytest.approx(result.ticks["data"] / (600 + symbols))
    assert ideal.feedback is None


@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
def test_a_user_that_misses_a_message_goes_on_with_its_last():
    keys = KEYS | {
        "impairments": {"doppler": 1e-3, "cfo": 0.02},
    }
    ideal, result = flows.run(keys), flows.run(keys | {"control.feedback_loss": 0.3})
    assert result.verdict == "passed"
    assert result.feedback.lost / result.feedback.messages == pytest.approx(0.3, abs=0.1)
    assert result.feedback.mse == pytest.approx(result.mse - ideal.mse, rel=0.25)
    assert result.mse < 0.3  # 1.07 if each new design had its own common phase

"""Precoders and combiners under a CSI error, against a general constrained solver."""

from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from scipy.optimize import minimize

from ofdmfas.model.power import PerSubcarrier, TotalBudget, power_limit
from ofdmfas.optimize import fit_transceivers
from ofdmfas.optimize.transceivers.uplink import Uplink

LIMITS = {"subcarrier": PerSubcarrier(), "total": TotalBudget()}
SPENT = {"subcarrier": lambda b: abs(b) ** 2, "total": lambda b: (abs(b) ** 2).mean(0)}
H = oracles.gaussian(np.random.default_rng(3), 3, 2, 3)
POWER, UNCERTAINTY = np.array([2.0, 8.0, 30.0]), np.array([0.3, 0.05, 0.15])


def descend(cost, start, spent):
    """The nearest minimum of a function of a complex array, with nothing spent above 1."""

    def unpacked(x):
        return (x[::2] + 1j * x[1::2]).reshape(start.shape)

    found = minimize(
        lambda x: cost(unpacked(x)),
        start.flatten().view(float),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: 1 - spent(unpacked(x)).ravel()},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    return unpacked(found.x)


def mean_mse(b, w):
    """For b (n, K), over CSI errors at points that have the mean and covariance of the true one."""
    errors = np.sqrt(2 * UNCERTAINTY) * np.vstack([np.eye(2), -np.eye(2)])[:, None, :, None]
    miss = np.einsum("nm,enmk,nk->enk", w.conj(), H + errors, b) - 1
    return (abs(miss) ** 2).sum(2).mean() + (abs(w) ** 2).sum(1).mean()


@pytest.mark.parametrize("csi_error", [0.0, 0.2, np.linspace(0.01, 0.6, 12).reshape(4, 3)])
@pytest.mark.parametrize("name", LIMITS)
def test_precoders_minimize_the_misalignment_and_the_csi_error(name, csi_error):
    gain = oracles.gaussian(np.random.default_rng(0), 4, 3) * [0.4, 1, 4]
    best = descend(
        lambda b: (abs(gain * b - 1) ** 2 + csi_error * abs(b) ** 2).sum(), 0 * gain, SPENT[name]
    )
    b = LIMITS[name].precoders(gain, csi_error)
    assert b == pytest.approx(best, abs=1e-4)
    assert LIMITS[name].usage(b) == pytest.approx(SPENT[name](b).reshape(-1, 3).max(0))


def test_your_own_limit_is_told_the_csi_error_along_with_its_subcarriers():
    class Own(PerSubcarrier):
        def precoders(self, gain, csi_error=0.0, subcarriers=None):
            return gain + csi_error * subcarriers[:, None]

    limit = power_limit(Own(), np.array([1, -2]))
    assert limit.precoders(np.zeros((2, 1)), 0.25).tolist() == [[0.25], [-0.5]]


@pytest.mark.parametrize("name", LIMITS)
def test_the_expected_mse_of_combiners_is_that_with_their_best_precoders(name):
    w = oracles.gaussian(np.random.default_rng(1), 3, 2) / 2
    b = descend(lambda b: mean_mse(b * POWER**0.5, w), np.zeros((3, 3), complex), SPENT[name])
    found = Uplink(LIMITS[name], H * POWER**0.5, UNCERTAINTY * POWER).mse(w)
    assert found == pytest.approx(mean_mse(b * POWER**0.5, w))


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("name", LIMITS)
def test_no_nearby_design_has_a_lower_mse_under_the_csi_error(name, own, warm):
    limit = LIMITS[name]
    limit = SimpleNamespace(usage=limit.usage, precoders=limit.precoders) if own else limit
    start = {"start": H.sum(2) / 4, "restarts": 0} if warm else {"restarts": 8}
    b, w = fit_transceivers(H, POWER, uncertainty=UNCERTAINTY, limit=limit, **start)
    assert SPENT[name](b.T / POWER**0.5).max() < 1 + 1e-9
    best = descend(
        lambda both: mean_mse(both[:, :3] * POWER**0.5, both[:, 3:]),
        np.hstack([b.T / POWER**0.5, w]),
        lambda both: SPENT[name](both[:, :3]),
    )
    least = mean_mse(best[:, :3] * POWER**0.5, best[:, 3:])
    assert mean_mse(b.T, w) == pytest.approx(least, rel=2e-4)

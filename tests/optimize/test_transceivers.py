import numpy as np
import oracles
import pytest

from ofdmfas import InputError, Numerology, Problem, random_paths
from ofdmfas.optimize import design_at, fit_transceivers

H = oracles.gaussian(np.random.default_rng(0), 16, 4, 5)


def expected_mse(h, b, w, uncertainty=0.0):
    errors = abs(np.einsum("nm,nmk,kn->nk", w.conj(), h, b) - 1) ** 2
    return errors.sum(1) + (abs(w) ** 2).sum(1) * (1 + (uncertainty * abs(b.T) ** 2).sum(1))


def papers_alternation(h, b, power, rounds):
    for _ in range(rounds):
        a = h * b.T[:, None]
        gram = a @ a.conj().swapaxes(1, 2) + np.eye(h.shape[1])
        w = np.linalg.solve(gram, a.sum(2)[..., None])[..., 0]
        e = np.einsum("nm,nmk->kn", w.conj(), h)
        b = np.minimum(np.sqrt(power), 1 / abs(e)) * np.exp(-1j * np.angle(e))
    return b, w


@pytest.mark.parametrize("power", [0.1, 10, 1000])
def test_the_papers_alternation_neither_improves_on_it_nor_beats_it(power):
    b, w = fit_transceivers(H, power)
    ours = expected_mse(H, b, w)
    assert (abs(b) ** 2 <= power * (1 + 1e-12)).all()
    for first in (b, np.ones_like(b)):
        assert (ours <= expected_mse(H, *papers_alternation(H, first, power, 500)) * 1.0001).all()


def test_one_user_gets_the_closed_form():
    h = H[..., :1]
    closed_form = 1 / (1 + 7 * (abs(h) ** 2).sum((1, 2)))
    assert expected_mse(h, *fit_transceivers(h, 7)) == pytest.approx(closed_form)


def test_the_mse_keeps_falling_with_the_power_up_to_60_db():
    at_40, at_60 = (expected_mse(H, *fit_transceivers(H, p)).mean() for p in (1e4, 1e6))
    assert at_40 / at_60 == pytest.approx(100, rel=0.005)


def test_each_user_keeps_its_own_limit():
    power = np.array([0, 0.01, 1, 10, 1e4])
    b, _ = fit_transceivers(H, power)
    peak = (abs(b) ** 2).max(1)
    assert peak[:3] == pytest.approx(power[:3])
    assert (peak <= power * (1 + 1e-12)).all()


def test_allowing_for_uncertainty_pays_on_channels_drawn_around_the_estimate():
    rng, variance = np.random.default_rng(1), np.array([0.3, 0.3, 0.1, 0, 0])
    truths = H + np.sqrt(variance) * oracles.gaussian(rng, 500, *H.shape)
    wary, naive = (fit_transceivers(H, 100, uncertainty=u) for u in (variance, 0))
    measured = np.mean([expected_mse(h, *wary) for h in truths])
    assert measured == pytest.approx(expected_mse(H, *wary, variance).mean(), rel=0.03)
    assert measured < 0.9 * np.mean([expected_mse(h, *naive) for h in truths])


@pytest.mark.parametrize("uncertainty", [0, 0.01])
def test_a_warm_start_follows_a_drifting_channel(uncertainty):
    rng, h = np.random.default_rng(2), H
    b, w = fit_transceivers(h, 100, uncertainty=uncertainty)
    for _ in range(20):
        h = h + 0.01 * oracles.gaussian(rng, *h.shape)
        stale = expected_mse(h, b, w, uncertainty)
        b, w = fit_transceivers(h, 100, uncertainty=uncertainty, start=w, restarts=0)
        assert (expected_mse(h, b, w, uncertainty) <= stale).all()
    cold = expected_mse(h, *fit_transceivers(h, 100, uncertainty=uncertainty), uncertainty)
    assert expected_mse(h, b, w, uncertainty).mean() < 1.02 * cold.mean()


@pytest.mark.parametrize("uncertainty", [0, 0.1])
@pytest.mark.parametrize("start", [None, np.zeros((16, 4)), np.ones((16, 4))])
@pytest.mark.parametrize(("h", "power"), [(0 * H, 10), (H, 0), (0 * H[..., :2], 10)])
def test_with_no_signal_every_user_is_lost(h, power, start, uncertainty):
    b, w = fit_transceivers(h, power, uncertainty=uncertainty, start=start, restarts=0)
    assert expected_mse(h, b, w, uncertainty) == pytest.approx(h.shape[2])


@pytest.mark.parametrize("uncertainty", [0, 0.1])
def test_a_start_of_zeros_is_not_a_trap(uncertainty):
    warm = fit_transceivers(H, 10, uncertainty=uncertainty, start=np.zeros((16, 4)), restarts=0)
    cold = fit_transceivers(H, 10, uncertainty=uncertainty)
    ratio = expected_mse(H, *warm, uncertainty).mean() / expected_mse(H, *cold, uncertainty).mean()
    assert ratio < 1.5


def test_design_at_leaves_the_guards_empty():
    numerology = Numerology(subcarriers=9, guard=2)
    problem, positions = Problem(random_paths(0), antennas=2, numerology=numerology), np.eye(2)
    design = design_at(problem, positions)
    assert design.w.any(1).tolist() == design.b.any(0).tolist() == numerology.active.tolist()
    h = oracles.response(problem.paths, positions, 9)[numerology.active]
    assert problem.mse(design) == pytest.approx(expected_mse(h, *fit_transceivers(h, 10)).mean())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"h": H[0]}, "h must be"),
        ({"h": H * np.nan}, "must be finite"),
        ({"power": [1, 2]}, "each of 5 users"),
        ({"uncertainty": -1}, "uncertainty cannot be negative"),
        ({"start": np.ones((4, 16))}, r"shape \(16, 4\)"),
        ({"restarts": -1}, "restarts"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fit_transceivers(**{"h": H, "power": 1} | arguments)

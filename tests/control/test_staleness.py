"""How long a design holds and what it is expected to cost, against paths that turn."""

import math
from types import SimpleNamespace

import attrs
import numpy as np
import oracles
import pytest

from ofdmfas import Numerology, Region, random_paths
from ofdmfas.control.commands import CommandQueue
from ofdmfas.control.guard import change, drift, hold_ticks, innovation
from ofdmfas.control.planner import Planner, Policy, Setting
from ofdmfas.control.schedule import Schedule
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import WaveEstimate
from ofdmfas.model.power import PerSubcarrier
from ofdmfas.runtime import Spec

GRID = Numerology(subcarriers=8, cp=2, guard=1)
ACTIVE = [0, 1, 2, 5, 6, 7]
R = np.array([[0.1, -0.2], [0.7, 0.4]])
CFO, NOW = np.array([0.03, -0.02, 0.011]), 40


def moment(tick):
    """The middle of the 16 samples after a tick's prefix of 4, in 1 / subcarrier spacing."""
    return (20 * tick + np.arange(4, 20).mean()) / 16


def channel(doppler, cfo=0 * CFO, seed=0):
    paths = random_paths(seed, users=3, paths=3, max_delay=2, doppler=doppler)
    return attrs.evolve(paths, doppler=paths.doppler + cfo[:, None])


def response(paths, tick):
    turned = paths.gain * np.exp(2j * np.pi * paths.doppler * moment(tick))
    return oracles.response(attrs.evolve(paths, gain=turned), R, 8)[ACTIVE]


def weights(h, b, w):
    return np.einsum("nm,...nmk,kn->...nk", w.conj(), h, b)


def inverting(paths, tick):
    """A setting that aligns every user exactly on this tick, at an MSE of 0.3."""
    w = oracles.gaussian(np.random.default_rng(1), 6, 2)
    return Setting(R, 1 / weights(response(paths, tick), np.ones((3, 6)), w).T, w, 0.3)


@pytest.mark.parametrize(
    ("doppler", "cfo", "undone"),
    [(1e-4, 0 * CFO, 0 * CFO), (1e-4, CFO, CFO), (0, CFO / 100, 0 * CFO), (0, CFO, 0.99 * CFO)],
)
def test_holding_a_design_adds_two_percent_to_its_mse(doppler, cfo, undone):
    paths = channel(doppler, cfo)
    setting = inverting(paths, NOW)
    hold = hold_ticks(setting, Estimate.exact(paths, GRID), NOW, undone)
    added = []
    for tick in NOW + hold * np.arange(-19.5, 20) / 40:
        sent = setting.b * np.exp(-2j * np.pi * undone * (moment(tick) - moment(NOW)))[:, None]
        added.append((abs(weights(response(paths, tick), sent, setting.w) - 1) ** 2).sum(1).mean())
    assert np.mean(added) == pytest.approx(0.02 * 0.3, rel=0.01)


def test_a_design_holds_for_ever_if_all_that_turns_is_undone():
    paths = channel(0, CFO)
    assert hold_ticks(inverting(paths, NOW), Estimate.exact(paths, GRID), NOW, CFO) == math.inf


def test_the_innovation_is_the_misalignment_that_the_newer_estimate_shows():
    before, after = channel(1e-3, CFO), channel(2e-3, CFO)
    setting = inverting(before, NOW)
    miss = weights(response(after, NOW), setting.b, setting.w) - 1
    found = innovation(setting, Estimate.exact(before, GRID), Estimate.exact(after, GRID), NOW)
    assert found == pytest.approx((abs(miss) ** 2).sum(1).mean() / 0.3)


@pytest.mark.parametrize("doppler", [0, 1e-3])
def test_drift_is_the_correlation_that_the_paths_lose_whatever_the_cfo(doppler):
    paths = channel(doppler, CFO)
    then, now = (paths.gain * np.exp(2j * np.pi * paths.doppler * moment(t)) for t in (NOW, 200))
    alike = [abs(np.vdot(a, b) / np.vdot(a, a)) for a, b in zip(then, now, strict=True)]
    assert drift(Estimate.exact(paths, GRID), NOW, 200) == pytest.approx(1 - np.mean(alike))


def test_a_change_is_what_no_phase_and_no_stated_error_explains():
    paths = channel(1e-3, CFO)
    then, now, exact = response(paths, NOW), response(paths, 200), Estimate.exact(paths, GRID)
    turns = np.exp(2j * np.pi * np.arange(2000) / 2000)[:, None, None, None]
    least = (abs(now - turns * then) ** 2).sum((1, 2)).min(0)
    expected = np.mean(least / (abs(then) ** 2 + abs(now) ** 2).sum((0, 1)))
    assert change(R, exact, NOW, exact, 200) == pytest.approx(expected, rel=1e-3)
    rows = zip(paths.gain, paths.delay, paths.direction, paths.doppler, strict=True)
    unsure = Estimate(tuple(WaveEstimate(GRID, *row, uncertainty=1) for row in rows), GRID)
    assert change(R, unsure, NOW, unsure, 200) == 0


class Refreshed(Schedule):
    """One refresh on tick NOW. What it commands is in ``sent``."""

    sound = track = settle = None
    age = 3.0

    def __init__(self, estimate, setting, controls=("b", "w", "cfo")):
        self.sent = {}
        block = SimpleNamespace(
            controls=set(controls),
            specs={"input": Spec({})},
            push=lambda at, quiet, **sent: self.sent.update(sent),
        )
        power, rng = np.array([30.0, 100, 300]), np.random.default_rng(0)
        planner = Planner(Policy(), power, 1.0, 2, Region(2), GRID, rng, PerSubcarrier(), 3)
        super().__init__(CommandQueue(block, set()), planner)
        self.estimate, self.setting = estimate, setting
        self.commands.wait_until(NOW)
        self.refresh()


@pytest.mark.parametrize(
    ("doppler", "cfo", "corrected"), [(0, CFO, True), (5e-4, CFO, True), (0, CFO / 100, False)]
)
def test_what_is_sent_is_the_design_in_the_middle_of_its_hold(doppler, cfo, corrected):
    paths, controls = channel(doppler, cfo), ["b", "w"] + ["cfo"] * corrected
    schedule = Refreshed(Estimate.exact(paths, GRID), inverting(paths, NOW), controls)
    sent, design = schedule.sent, schedule.setting
    correction = sent.get("cfo", 0 * cfo)
    assert correction == pytest.approx(-cfo * corrected, abs=doppler + 1e-12)
    middle = schedule.hold / 2 if doppler or not corrected else 0
    # The transmitters' oscillators start from phase zero as the correction lands.
    b = sent["b"][:, ACTIVE] * np.exp(2j * np.pi * correction * moment(middle))[:, None]
    reached = weights(response(paths, NOW + middle), b, sent["w"][ACTIVE])
    assert reached == pytest.approx(abs(reached))
    mse = (abs(reached - 1) ** 2).sum(1) + (abs(sent["w"][ACTIVE]) ** 2).sum(1)
    assert mse.mean() == pytest.approx(design.mse)
    assert sum(schedule.commands.landed(NOW).parts) == pytest.approx(mse)


class Ageing(WaveEstimate):
    def expected(self, age):
        return attrs.evolve(self, uncertainty=self.uncertainty * (1 + age))


def test_the_predicted_misalignment_is_the_mean_over_the_csi_error():
    paths, variance = channel(0), np.array([0.02, 0.005, 0.04])
    rows = zip(paths.gain, paths.delay, paths.direction, paths.doppler, variance, strict=True)
    estimate = Estimate(tuple(Ageing(GRID, *row, uncertainty=u) for *row, u in rows), GRID)
    schedule = Refreshed(estimate, inverting(paths, NOW))
    b, w = schedule.sent["b"][:, ACTIVE], schedule.sent["w"][ACTIVE]
    error = np.sqrt(4 * variance) * oracles.gaussian(np.random.default_rng(2), 10_000, 6, 2, 3)
    miss = weights(response(paths, NOW) + error, b, w) - 1
    misalignment, noise = schedule.commands.landed(NOW).parts
    assert misalignment == pytest.approx((abs(miss) ** 2).sum(2).mean(0), rel=0.03)
    assert noise == pytest.approx(np.linalg.norm(w, axis=1) ** 2)

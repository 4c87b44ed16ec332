"""The loop on dense channels. benchmarks/channels.py has the same on more draws."""

import numpy as np
import pytest

from ofdmfas import Channel, InputError, Paths, flows
from ofdmfas.flows import plots
from ofdmfas.optimize import solve

CDL = flows.Scenario({"channel.model": "cdl-c", "control.effort": 0.3, "run.baseline": False})


def kept(result):
    """The share of the perfect gain in dB."""
    fixed, best = (solve(result.problem, s, effort=0.3).mse for s in ("fpa", "joint"))
    return np.log(fixed / result.mse) / np.log(fixed / best)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"channel.model": "cdl-a"},
        {"channel.model": "cdl-d"},
        {"channel.model": "isotropic"},
        {"impairments.cfo": 0.01},
    ],
    ids=str,
)
def test_most_of_the_gain_is_kept_for_few_pilots(changes):
    result = flows.run(CDL.replace(changes))
    assert kept(result) > 0.8
    assert result.data_share >= 0.92
    assert abs(result.unexplained) < 4 * result.measurement.standard_error
    assert all(result.sounding.estimate.dense)


def test_four_paths_do_not_pay_for_a_field():
    result = flows.run(CDL.replace({"channel.model": "random"}))
    assert (len(result.sounding.positions), any(result.sounding.estimate.dense)) == (16, False)


def test_each_user_is_modelled_as_its_own_pilots_show():
    rays = flows.problem(CDL).paths
    few = (np.arange(5) < 2)[:, None] & (np.arange(480) % 160 != 20)
    paths = rays.scaled(np.where(few, 0, np.where(few.any(1), 10, 1)[:, None]))
    result = flows.run(CDL.replace({"channel.model": "random", "run.symbols": 600}), paths=paths)
    assert result.sounding.estimate.dense == (False, False, True, True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "points"),
    [({"control.layouts": 6}, 24), ({"run.symbols": 200}, 20), ({"run.symbols": 31}, 16)],
    ids=str,
)
def test_sounding_keeps_to_what_is_asked_and_to_the_time_there_is(changes, points):
    result = flows.run(CDL.replace({"control.effort": 0.02, "run.symbols": 500} | changes))
    assert len(result.sounding.positions) == points


@pytest.mark.slow
def test_a_still_antenna_carries_the_phase_over_slow_moves():
    slow = CDL.replace(impairments={"antenna_speed": 0.002, "cfo": 0.01}, run={"symbols": 100_000})

    def gain(anchor):
        loop = flows.build_loop(slow.replace(control={"reference_antenna": anchor}))
        with loop.start() as running:
            while loop.aggregator.tag_counts["data"] < 200:
                running.advance(200)
        return solve(loop.problem, "fpa").mse / loop.aggregator.measurement.mse

    assert gain(True) > max(2, 1.1 * gain(False))


@pytest.mark.slow
def test_under_doppler_the_field_is_sounded_again():
    moving = CDL.replace(impairments={"doppler": 1e-4}, run={"symbols": 5000, "warmup": 2500})
    result, fixed = flows.run(moving), flows.run(moving.replace(control={"scheme": "fpa"}))
    assert result.sounding.tick > 2500
    assert result.mse < 0.8 * fixed.mse
    assert result.data_share > 0.8


def test_chunks_and_threads_change_nothing():
    keys = CDL.replace(
        {
            "control.effort": 0.02,
            "impairments.doppler": 2e-4,
            "run.symbols": 400,
            "channel.users": 2,
        }
    )
    one, other = (
        flows.run(keys.replace(run={"chunk": c, "threads": t})) for c, t in ((3, 2), (999, 1))
    )
    assert np.array_equal(one.design.w, other.design.w)
    assert one.mse == pytest.approx(other.mse, rel=1e-12)


def test_a_scheme_that_needs_plane_waves_gets_them_from_the_field():
    keys = CDL.replace({"control.effort": 0.1, "channel.users": 2, "run.symbols": 500})
    result = flows.run(keys.replace(control={"scheme": "mm"}))
    assert result.mse < 0.9 * solve(result.problem, "fpa").mse


def test_the_picture_shows_the_truth_the_estimate_and_the_points():
    result = flows.run(
        CDL.replace({"control.effort": 0.02, "channel.users": 2, "array.region": [3, 2]})
    )
    true, learnt = plots.field(result, user=1).axes[:2]
    levels = [ax.images[0].get_array() for ax in (true, learnt)]
    h = result.problem.paths.response([[1.5, -1]], result.scenario.ofdm)[:, 0, 1]
    assert levels[0][0, -1] == pytest.approx(10 * np.log10((abs(h) ** 2).mean()), abs=0.2)
    assert 0 < np.median(abs(levels[0] - levels[1])) < 0.5
    assert np.array_equal(learnt.lines[-1].get_xydata(), result.sounding.positions)


class Nearest(Channel):
    """Each place has the gains of the nearest one that was sounded."""

    def __init__(self, points, taps):
        self.points, self.taps, self.delay = points, taps, np.arange(-4.0, 12)[None]

    def gains(self, positions, time=0.0):
        return self.taps[np.linalg.norm(positions[:, None] - self.points, axis=2).argmin(1), None]

    def variance(self, positions, tick):
        return np.linalg.norm(positions[:, None] - self.points, axis=2).min(1)


class Remembers:
    def __init__(self, numerology):
        self.pilots = []

    def acquire(self, pilots):
        self.pilots = list(pilots[:-1])
        return self.update(pilots[-1])

    def update(self, pilot):
        self.pilots.insert(0, pilot)
        points = np.concatenate([p.positions for p in self.pilots])
        return Nearest(
            points, np.fft.ifft(np.concatenate([p.h for p in self.pilots]))[:, np.arange(-4, 12)]
        )


@pytest.mark.slow
def test_an_estimator_of_your_own_is_used_and_its_variance_heeded():
    paths = Paths(gain=[[1, 1]], delay=[[2, 2]], direction=[[[0.5, 0], [-0.5, 0]]])
    keys = {"control.estimator": Remembers, "array.antennas": 1, "control.effort": 0.2}
    result = flows.run(keys, paths=paths)
    assert result.verdict == "passed"
    assert len(result.sounding.positions) > 16
    h = paths.response(result.design.positions, result.scenario.ofdm)
    assert abs(h).min() > 1.8  # on a crest of the two waves
    assert result.as_dict()["scenario"]["control"]["estimator"] == "Remembers"


def test_an_estimator_that_returns_something_else_is_refused():
    class Wrong(Remembers):
        def acquire(self, pilots):
            return pilots[0].h

    with pytest.raises(Exception, match="what an estimator returns must be a Channel"):
        flows.run({"control.estimator": Wrong})
    with pytest.raises(InputError, match="needs the methods acquire"):
        flows.run({"control.estimator": lambda numerology: None})

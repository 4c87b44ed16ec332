"""The textbook's channels and uniform forcing, against closed forms."""

import numpy as np
import pytest
from scipy.special import exp1, j0

from ofdmfas import Numerology, Ports, Problem, Region, flows, random_paths
from ofdmfas.channel import jakes, rayleigh
from ofdmfas.optimize import fit_transceivers, solve

FLAT = Numerology(subcarriers=1)
PLACES = np.array([[0, 0], [0.1, 0], [0, 0.38], [-0.4, 0.5], [3, -4]])


def draws(model, places, time=0.0, **settings):
    """(places, 2048)."""
    each = (model(seed, users=1024, **settings).gains(places, time).sum(2) for seed in (0, 1))
    return np.hstack([*each])


@pytest.mark.parametrize("model", [rayleigh, jakes])
def test_the_correlation_over_space_and_time(model):
    h, gaps = draws(model, PLACES, doppler=0.01), np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
    expected = j0(2 * np.pi * gaps) if model is jakes else np.eye(5)
    assert h @ h.conj().T / 2048 == pytest.approx(expected, abs=0.07)
    assert abs(h @ h.T / 2048).max() < 0.09
    later = draws(model, PLACES[:1], 25.0, doppler=0.01)
    assert np.vdot(h[0], later) / 2048 == pytest.approx(j0(np.pi / 2), abs=0.06)


@pytest.mark.parametrize("model", [rayleigh, jakes])
def test_one_user_and_one_antenna_have_the_textbooks_mean_mse(model):
    h = draws(model, PLACES).reshape(-1, 1, 1)
    b, w = fit_transceivers(h, 2, restarts=0)
    found = abs(w.conj() * h[:, 0] * b.T - 1) ** 2 + abs(w) ** 2
    assert found.mean() == pytest.approx(np.exp(0.5) * exp1(0.5) / 2, rel=0.03)


def test_the_best_of_independent_ports_has_the_textbooks_outage():
    best = (abs(draws(rayleigh, Ports.on(Region(0.1, 0), 4).points)) ** 2).max(0)
    assert (best < 1.5).mean() == pytest.approx((1 - np.exp(-1.5)) ** 4, abs=0.03)


@pytest.mark.parametrize("model", [rayleigh, jakes])
def test_joint_finds_the_best_port(model):
    channel, ports = model(0, users=1), Ports.on(Region(2, 0), 30)
    best = (abs(channel.response(ports.points, FLAT)) ** 2).max()
    found = solve(Problem(channel, antennas=1, region=ports, numerology=FLAT))
    assert found.mse == pytest.approx(1 / (1 + 10 * best))


def test_independent_fading_is_searched_at_the_least_spacing():
    channel = rayleigh(0, users=1)
    best = (abs(channel.response(Ports.on(Region(), 7).points, FLAT)) ** 2).max()
    assert solve(Problem(channel, antennas=1, numerology=FLAT)).mse == pytest.approx(
        1 / (1 + 10 * best)
    )


@pytest.mark.parametrize("limit", ["subcarrier", "total"])
def test_uniform_forcing_on_one_antenna_is_set_by_the_weakest_user(limit):
    grid, power, weights = Numerology(subcarriers=8), np.array([1e-3, 1, 100]), np.array([1, -2, 3])
    problem = Problem(
        random_paths(0, users=3),
        antennas=1,
        numerology=grid,
        power=power,
        weights=weights,
        limit=limit,
    )
    found = solve(problem, "zf")
    h = problem.channel.response(found.design.positions, grid)[:, 0]
    assert found.design.w.conj() * h * found.design.b.T == pytest.approx(np.tile(weights, (8, 1)))
    noise = weights**2 / (power * abs(h) ** 2)
    assert found.mse == pytest.approx(
        noise.max(1).mean() if limit == "subcarrier" else np.sqrt(noise[:, 0]).mean() ** 2, rel=1e-3
    )


def test_uniform_forcing_on_two_antennas_beats_a_fine_grid_of_beams():
    problem = Problem(rayleigh(0, users=20), antennas=2, numerology=FLAT, power=1)
    found = solve(problem, "zf")
    h = problem.channel.response(found.design.positions, FLAT)[0]
    tilt, turn = np.mgrid[0 : np.pi / 2 : 200j, 0 : 2 * np.pi : 400j][..., None]
    noise = (
        1 / (abs(np.cos(tilt) * h[0] + np.sin(tilt) * np.exp(1j * turn) * h[1]) ** 2).min(2).max()
    )
    assert 0.97 * noise < found.mse <= noise


@pytest.mark.parametrize(("subcarriers", "cp", "delay"), [(1, 0, 0), (2, 0, 0), (3, 1, 0)])
def test_a_flat_channel_needs_no_prefix_however_narrow_the_band(subcarriers, cp, delay):
    keys = {"ofdm.subcarriers": subcarriers, "ofdm.cp": cp, "channel.max_delay": delay}
    assert flows.optimize(keys | {"control.scheme": "fpa"}).mse == pytest.approx(0.06908, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
@pytest.mark.parametrize("model", ["rayleigh", "jakes"])
def test_the_loop_finds_good_ports_on_one_subcarrier(model):
    keys = {"ofdm.subcarriers": 1, "channel.model": model, "array.region": [3, 0], "array.ports": 7}
    keys |= {"channel.users": 2, "array.antennas": 2}
    draws = [keys | {"seed": seed, "control.effort": 0.1} for seed in range(3)]
    results = [flows.run(one | {"run.baseline": False, "run.symbols": 600}) for one in draws]
    assert {result.verdict for result in results} == {"passed"}
    best = [flows.optimize(one).mse for one in draws]
    assert np.median(np.divide([result.prediction.mse for result in results], best)) < 1.5


def test_the_built_in_studies_give_their_metric_and_its_reference(tmp_path, monkeypatch):
    monkeypatch.setattr("ofdmfas.flows.plots.studies.figure.save_overview", lambda *_: None)
    outage = flows.load_study("port-outage").replace(
        {"array.ports": 4, "channel.model": "rayleigh"}
    )
    [row] = flows.sweep(outage, out=tmp_path / "outage", trials=12, jobs=1).summary
    ports = Ports.on(Region(2, 0), 4).points
    channels = (flows.problem(outage.scenario.replace(trial=n)).channel for n in range(12))
    missed = [(abs(one.response(ports, FLAT)) ** 2).max() < 10**0.2 for one in channels]
    assert (row["outage"], row["independent"]) == pytest.approx((np.mean(missed), 0.39952), 1e-4)
    yang = flows.load_study("yang-2020").replace({"array.antennas": [2, 8]})
    rows = flows.sweep(yang, out=tmp_path / "yang", trials=2, jobs=1).summary
    assert [(row["feasible"], row["published"]) for row in rows] == [(0, 0), (1, 1)]


def test_a_figure_of_mse_against_travel(tmp_path):
    keys = {"control.travel_price": [0, 0.01, 10], "ofdm.subcarriers": 1, "control.effort": 0.02}
    study = flows.load_study("travel-price").replace(keys, schemes=["joint"])
    result = flows.sweep(study, out=tmp_path, trials=1, jobs=1)
    axes = flows.plots.study(result, **study.figure, beside="seconds").axes[0]
    (free, priced, dear), mses = next(
        line for line in axes.lines if line.get_label() == "Joint"
    ).get_data()
    assert axes.get_xlabel() == "Travel (wavelengths)"
    assert free > priced > 0.01 > dear
    assert list(mses) == [row["mse"] for row in result.summary]
    assert mses[1] + 0.01 * priced < min(mses[0] + 0.01 * free, mses[2])

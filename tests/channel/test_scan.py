"""A scan as a channel: its ports, its fixed arrays, its taps and its pictures."""

import json
import pickle

import numpy as np
import pytest

from ofdmfas import Numerology, Ports, Problem, Region, flows
from ofdmfas.channel import Coupled, Scan
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.flows import plots
from ofdmfas.optimize import fixed_layout, solve

STEPS = np.array([-1.8, -1.1, -0.4, 0.3, 1.0, 1.8])
POINTS = np.dstack(np.meshgrid(STEPS, [-0.9, -0.3, 0.1, 0.9])).reshape(-1, 2)
H = np.random.default_rng(1).normal(size=(24, 3, 2)) @ [1, 1j]
SCAN = Scan(np.add(POINTS, [10, -4]), H)
FIXED = {"control.scheme": "fpa", "control.csi": "perfect", "run.symbols": 200}


def echoes(offsets_hz, delays_ns):
    """(S, K, F), of two paths."""
    first, second = (np.exp(-2e-9j * np.pi * offsets_hz * delay) for delay in delays_ns)
    return H[..., None] * first + 0.6 * H[::-1, :, None] * second


def test_a_scan_is_centred_and_gives_the_nearest_point():
    scan = Scan([[1, 5], [2, 5], [4, 7]], [[1, 4], [2j, 5], [3, 6]])
    assert scan.points.tolist() == [[-1.5, -1], [-0.5, -1], [1.5, 1]]
    h = scan.response([[-0.9, -1], [9, 9]], Numerology())
    assert (h == [[2j, 5], [3, 6]]).all()


@pytest.mark.parametrize(
    ("points", "h", "message"),
    [
        ([[0, 0], [0, 0]], [[1], [2]], "same place"),
        ([[0, 0], [500, 0]], [[1], [2]], "check the unit"),
        ([[0, 0], [1, 0]], np.ones((2, 1, 4)), "across_frequency"),
        ([[0, 0], [1, 0]], [[1], [np.nan]], "finite"),
    ],
)
def test_a_wrong_scan_is_refused(points, h, message):
    with pytest.raises(InputError, match=message):
        Scan(points, h)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("fpa", [[-1.8, 0.1], [-0.4, 0.1], [0.3, 0.1], [1.8, 0.1]]),
        ("orthogonal", [[-1.8, 0.1], [-0.4, 0.1], [0.3, 0.1], [1.8, 0.1]]),
        ("ula", [[-1.1, 0.1], [-0.4, 0.1], [0.3, 0.1], [1.0, 0.1]]),
        ("upa", [[-0.4, -0.3], [0.3, -0.3], [-0.4, 0.1], [0.3, 0.1]]),
    ],
)
def test_fixed_arrays_take_the_nearest_points(scheme, expected):
    assert np.allclose(solve(Problem(SCAN), scheme, effort=0.05).design.positions, expected)


def test_selection_stands_on_the_scan_and_ordinary_ports_move_no_array():
    problem = Problem(Coupled(SCAN), antennas=2)
    assert SCAN.ports.allows(solve(problem, "eas", effort=0.05).design.positions)
    ports = Ports.on(Region(3.6, 1.8), POINTS)
    assert np.allclose(fixed_layout(ports, 4), [[-1.8, 0], [-0.6, 0], [0.6, 0], [1.8, 0]])


def test_the_waveform_meets_the_formula_on_the_measured_values():
    result = flows.run(FIXED | {"channel.path_loss_db": 6}, paths=SCAN)
    design, h = result.design, H[[12, 14, 15, 17]] * 10 ** (-6 / 20)
    assert np.allclose(design.positions, POINTS[[12, 14, 15, 17]])
    misaligned = (abs((design.w.conj() @ h) * design.b.T - 1) ** 2).sum(1)
    expected = (misaligned + (abs(design.w) ** 2).sum(1)).mean()
    assert result.verdict == "passed"
    assert result.mse == pytest.approx(expected, rel=0.05)


def test_a_scan_and_its_scenario_reach_a_study_s_workers():
    sent = SCAN, flows.build_loop(FIXED, paths=SCAN).scenario
    scan, scenario = pickle.loads(pickle.dumps(sent))
    assert scan.ports == scenario.region == SCAN.ports
    assert hash(scan.ports) == hash(SCAN.ports)
    assert len(pickle.loads(pickle.dumps(Ports.on(Region(3), 2))).places) == 4


def test_a_link_serves_some_of_a_scan_s_users():
    with flows.Link(FIXED | {"snr_db": 40}, paths=SCAN) as link:
        link([[1.0, 2.0], [3.0, 5.0]], users=[0, 2])
        assert np.allclose(link.design.positions, POINTS[[12, 14, 15, 17]])


def test_a_region_or_ports_pick_among_the_points():
    with pytest.warns(ModelWarning, match="keeps 6 of the scan's 24"):
        region = flows.problem({"array.region": [2, 1]}, paths=SCAN).region
    assert sorted({x for x, _ in region.places}) == [-0.4, 0.3, 1.0]
    with pytest.warns(ModelWarning, match="move to the 4 nearest"):
        region = flows.problem({"array.ports": [4, 1]}, paths=SCAN).region
    assert np.allclose(region.points, POINTS[[12, 14, 15, 17]])


@pytest.mark.parametrize(
    "key",
    ["impairments.doppler", "impairments.antenna_speed", "channel.distance", "control.gain_error"],
)
def test_keys_that_a_scan_cannot_serve_refuse_by_name(key):
    with pytest.raises(InputError, match=key):
        flows.run(FIXED | {key: 0.01, "channel.path_loss_db": 1}, paths=SCAN)


def test_taps_give_h_between_the_measured_frequencies():
    measured, grid = np.linspace(-10e6, 10e6, 41), Numerology()
    scan = Scan.across_frequency(POINTS, echoes(measured, [31, 207]), offsets_hz=measured)
    true = echoes(grid.indices * 312_500, [31, 207]).transpose(2, 0, 1)
    assert np.linalg.norm(scan.response(POINTS, grid) - true) < 0.01 * np.linalg.norm(true)
    assert scan.delay.shape[1] <= 8
    assert 0 <= scan.delay.min() < scan.delay.max() <= 8
    assert flows.run(FIXED, paths=scan).verdict == "passed"


def test_late_echoes_are_kept_and_noise_is_noted():
    offsets = Numerology().indices * 312_500
    with pytest.warns(ModelWarning, match="outside the prefix"):
        assert Scan.across_frequency(POINTS, echoes(offsets, [0, 1500])).delay.max() == 30
    noise = np.random.default_rng(0).normal(size=(24, 3, 64))
    with pytest.warns(ModelWarning, match="leave out up to"):
        scan = Scan.across_frequency(POINTS, echoes(offsets, [0, 100]) + 0.2 * noise)
    assert scan.delay.shape[1] <= 4


@pytest.mark.slow
def test_a_run_is_written_and_drawn_with_its_gaps(tmp_path):
    points = np.delete(np.dstack(np.meshgrid(*[np.arange(5) / 2] * 2)).reshape(-1, 2), 12, axis=0)
    keys = {"run.symbols": 300, "control.effort": 0.05, "run.baseline": False}
    result = flows.run(keys, paths=Scan(points, H), out=tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert stored["scenario"]["array"]["ports"] == (points - 1).tolist()
    for plot in (plots.landscape, plots.field):
        pixels = plot(result).axes[0].images[0].get_array()
        assert pixels.mask[240, 240]
        assert pixels.mask.mean() == pytest.approx(1 / 25, rel=0.15)
    assert pixels[0, -1] == pytest.approx(20 * np.log10(abs(H[4, 0])))

"""Ports, patterns, coupling and the near field, against literal formulas."""

import cmath
import itertools
import json
import math

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from ofdmfas import Flowgraph, InputError, Numerology, Ports, Problem, Region, blocks, flows
from ofdmfas.channel import CDL, Coupled, NearField, dipole, element_3gpp, with_pattern
from ofdmfas.flows import Scenario, plots
from ofdmfas.io import Recording, read_paths
from ofdmfas.optimize import design_at, mse_gradient, solve
from ofdmfas.optimize.search.landscape import Landscape

BASE = Scenario(
    {"channel.model": "cdl-d", "channel.users": 3, "ofdm.subcarriers": 32, "control.effort": 0.1},
    run={"symbols": 500, "baseline": False},
    array={"antennas": 3, "region": 2},
)
EFFECTS = {
    "ports": {"array.ports": [6, 5]},
    "pattern": {"channel.pattern": "3gpp"},
    "coupling": {"array.coupling": "dipole", "array.min_spacing": 0.1},
    "near": {"channel.distance": [2, 6]},
}
EFFECTS["all"] = {key: value for keys in EFFECTS.values() for key, value in keys.items()}
R = np.array([[0.1, -0.2], [0.3, -0.1], [-0.7, 0.6]])


def induced_emf(d):
    """The mutual impedance, as the integral of one dipole's field along the other's current."""

    def along(z):
        ends = (math.hypot(d, z - 0.25), math.hypot(d, z + 0.25))
        return 30j * math.cos(2 * math.pi * z) * sum(cmath.exp(-2j * math.pi * r) / r for r in ends)

    return quad(along, -0.25, 0.25, complex_func=True)[0]


def literal(paths, positions, subcarriers, *, coupled):
    """h[n, m, k] from a result's paths, with the distances and the coupling written out."""
    gain, u = np.array(paths["gain"]) @ [1, 1j], np.array(paths["direction"])
    n = np.fft.fftfreq(subcarriers, 1 / subcarriers)[:, None, None]
    h = []
    for r in positions:
        factor = np.exp(-2j * np.pi * u @ r)
        if "distance" in paths:
            d = np.array(paths["distance"])
            d_r = np.sqrt(d**2 + 2 * d * (u @ r) + r @ r)
            factor = d / d_r * np.exp(-2j * np.pi * (d_r - d))
        h.append((gain * factor * np.exp(-2j * np.pi * n * paths["delay"] / subcarriers)).sum(2))
    h = np.stack(h, axis=1)
    if coupled:
        z = np.array([[induced_emf(math.dist(a, b)) for b in positions] for a in positions])
        load = z[0, 0].conjugate()
        h = (z[0, 0] + load) * np.linalg.inv(z + load * np.eye(len(z))) @ h
    return h


@pytest.mark.slow
@pytest.mark.parametrize("effect", EFFECTS)
def test_the_waveform_has_the_mse_of_the_literal_formula(effect):
    scenario = BASE.replace(EFFECTS[effect])
    result = flows.run(scenario.replace(control={"csi": "perfect"}))
    design, paths = result.design, json.loads(json.dumps(result.as_dict()))["paths"]
    h = literal(paths, design.positions, 32, coupled=bool(scenario.array.coupling))
    miss = np.einsum("nm,nmk,kn->nk", design.w.conj(), h, design.b) - 1
    mse = ((abs(miss) ** 2).sum(1) + (abs(design.w) ** 2).sum(1)).mean()
    assert (result.verdict, result.prediction.mse) == ("passed", pytest.approx(mse, rel=1e-6))
    assert result.mse == pytest.approx(mse, abs=4.5 * result.measurement.standard_error)
    assert flows.run(scenario).verdict == "passed"


def test_the_published_values():
    ohms = [73.130 + 42.545j, 40.786 - 28.349j, -12.532 - 29.929j, 4.012 + 17.742j]
    assert dipole([0, 0.25, 0.5, 1]) == pytest.approx(ohms, abs=1e-3)
    assert element_3gpp(90, [0, 32.5, 90, 180]) == pytest.approx([8, 5, -15.006, -22], abs=1e-3)
    assert element_3gpp(122.5, -32.5) == pytest.approx(2)


def test_a_pattern_sees_a_cdl_models_own_angles():
    model, seed = CDL("a"), np.random.default_rng(0).integers(2**63, size=1)[0]
    rays = model.rays(np.random.default_rng(seed))
    paths = model(np.random.default_rng(0), users=1, numerology=Numerology())
    lopsided = with_pattern(paths, lambda zenith, azimuth: zenith / 30 + azimuth / 20)
    inside, azimuth = (rays["zod"] > 0) & (rays["zod"] < 180), (rays["aod"] + 180) % 360 - 180
    decibels = 20 * np.log10(abs(lopsided.gain[0] / rays["gain"]))
    assert decibels[inside] == pytest.approx((rays["zod"] / 30 + azimuth / 20)[inside])


def test_a_traced_files_array_faces_azimuth_90_and_takes_distances(tmp_path):
    rows = "1,1,0,0,90,90,0.5\n2,1,0,0,90,270,1e9\n3,1,0,0,90,122.5,2\n"
    header = "user,gain_re,gain_im,delay_ns,zenith_deg,azimuth_deg,distance_m\n"
    (file := tmp_path / "paths.csv").write_text(header + rows)
    channel = flows.problem({"channel.pattern": "3gpp"}, paths=file).channel
    assert 20 * np.log10(abs(channel.gain[:, 0])) == pytest.approx([8, -22, 5])
    assert channel.distance[0] == pytest.approx(0.5 * 2.4e9 / 299_792_458)
    left = with_pattern(read_paths(file), lambda zenith, azimuth: 3.0 if 0 < azimuth < 90 else 0.0)
    assert abs(left.gain[2, 0]) == pytest.approx(10**0.15)


def test_a_near_scatterer_is_a_point_source_and_a_far_one_a_plane_wave():
    paths = flows.problem().paths
    assert NearField.of(paths, 1e9).gains(R) == pytest.approx(paths.gains(R), abs=1e-8)
    u = paths.direction[0, 0]
    source = 2.5 * np.r_[-u, np.sqrt(1 - u @ u)]
    reach = np.linalg.norm(source - np.c_[R, np.zeros(3)], axis=1)
    expected = paths.gain[0, 0] * 2.5 / reach * np.exp(-2j * np.pi * (reach - 2.5))
    assert NearField.of(paths, 2.5).gains(R)[:, 0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("model", ["random", "cdl-d"])
def test_the_search_slides_down_the_coupled_mse(model):
    problem = flows.problem(BASE.replace(EFFECTS["coupling"], channel={"model": model}))
    landscape = Landscape(problem, np.random.default_rng(0))
    a = landscape.rate(R, restarts=64).a
    slope = -mse_gradient(problem, design_at(problem, R)).positions
    found = landscape.field.downhill(R.copy(), a, 200) / 32
    assert np.linalg.norm(found - slope) < 0.1 * np.linalg.norm(slope)


def test_knowing_the_coupling_beats_not_knowing_it():
    ratios = []
    for trial in range(3):
        keys = BASE.replace(array={"min_spacing": 0.1, "region": 1}, trial=trial)
        problem = flows.problem(keys.replace(array={"coupling": "dipole"}))
        blind = design_at(problem, flows.optimize(keys).design.positions)  # b and w do know it
        ratios.append(solve(problem, effort=0.1).mse / problem.mse(blind))
    assert max(ratios) < 1.001
    assert np.mean(ratios) < 0.95


@pytest.mark.parametrize("effort", [0.1, 1])
def test_joint_matches_an_exhaustive_search_of_ports(effort):
    problem = flows.problem({"array.ports": [4, 4], "array.region": 1.4, "ofdm.subcarriers": 8})
    layouts = [np.array(r) for r in itertools.combinations(problem.region.points, 4)]
    apart = [r for r in layouts if all(math.dist(*p) >= 0.5 for p in itertools.combinations(r, 2))]
    assert len(apart) == len(list(problem.region.layouts(4))) > 300
    best = min(problem.mse(design_at(problem, r, restarts=8)) for r in apart)
    assert solve(problem, effort=effort).mse < 1.01 * best


@pytest.mark.parametrize("scheme", ["joint", "pso", "random"])
def test_schemes_stand_on_32_by_32_ports(scheme):
    keys = {"array.ports": [32, 32], "control.scheme": scheme, "control.effort": 0.1}
    steps = (flows.optimize(keys).design.positions + 1.5) * 31 / 3
    assert steps == pytest.approx(steps.round())


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([3, 5, 9]))
def test_drawn_and_projected_layouts_are_allowed_even_when_tight(seed, antennas, side):
    ports, rng = Ports.on(Region(1), side), np.random.default_rng(seed)
    for r in (ports.sample(antennas, rng), ports.project(rng.normal(0, 0.3, (antennas, 2)))):
        assert all(tuple(place) in ports.places for place in r)
        assert all(math.dist(*pair) > 0.5 - 1e-9 for pair in itertools.combinations(r, 2))
        assert (ports.project(r) == r).all()


@pytest.mark.slow
def test_antennas_are_on_ports_on_every_tick_and_switching_takes_its_time(tmp_path):
    loop = flows.build_loop(BASE.replace(EFFECTS["all"], array={"switch_ticks": 7}))
    loop.flowgraph.connect(loop.channel.positions, sink := blocks.VectorSink())
    result = flows.run(loop, out=tmp_path)
    assert all(result.problem.region.allows(r) for r in sink.data)
    moves = (np.diff(sink.data, axis=0) != 0).any((1, 2)).sum()
    assert result.ticks["moving"] == 7 * moves > 0
    facts = Recording(tmp_path / "rx").metadata
    assert facts["ofdmfas:ports"] == result.problem.region.points.tolist()
    assert facts["ofdmfas:coupling"] == {"model": "dipole"}
    assert (
        Scenario(json.loads((tmp_path / "result.json").read_text())["scenario"]) == result.scenario
    )
    drawn = [line.get_xydata() for line in plots.landscape(result).axes[0].lines]
    assert any(np.array_equal(points, result.problem.region.points) for points in drawn)


def test_a_capture_carries_your_own_coupling_to_an_estimator(tmp_path):
    def impedance(distance):
        return 50 * cmath.exp(-2j * math.pi * distance - distance)

    keys = {"array.coupling": impedance, "snr_db": 30, "run.symbols": 100, "control.effort": 0.1}
    loop = flows.build_loop(keys)
    loop.flowgraph.connect(loop.received, blocks.SigMFSink(tmp_path / "rx"))
    flows.run(loop)
    source, fg = blocks.SigMFSource(tmp_path / "rx"), Flowgraph()
    fg.connect(source, blocks.Demodulator(), estimator := blocks.Estimator(power=[1000] * 5))
    fg.control(source, r=estimator, sounding=estimator, cfo=estimator)
    fg.run()
    h = loop.problem.channel.response(R, Numerology())
    assert np.linalg.norm(estimator.estimate.response(R, 100) - h) < 0.03 * np.linalg.norm(h)


@pytest.mark.parametrize("scheme", ["fpa", "eas", "ula"])
def test_fixed_baselines_keep_their_positions(scheme):
    keys = BASE.replace(control={"scheme": scheme})
    free, ported = (flows.optimize(keys.replace(more)) for more in ({}, EFFECTS["ports"]))
    assert (free.design.positions == ported.design.positions).all()


@pytest.mark.parametrize("scheme", ["mm", "sca"])
@pytest.mark.parametrize("effect", ["ports", "coupling", "near"])
def test_a_scheme_that_cannot_serve_a_model_refuses_it_by_name(scheme, effect):
    with pytest.raises(InputError, match=rf"scheme {scheme} .*(ports|coupled|NearField)"):
        flows.optimize(BASE.replace(EFFECTS[effect], control={"scheme": scheme}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"array.ports": [0, 4]}, "array.ports: the number of columns"),
        ({"array.ports": [200, 200]}, "from 1 to 16384"),
        ({"array.ports": "many"}, "array.ports"),
        ({"array.ports": [[0, 0], [9, 0]]}, "outside the region"),
        ({"array.ports": [[0, 0], [0, 0]]}, "same place"),
        ({"array.ports": [[0, 0], [0.1, 0], [0.2, 0], [1, 0]]}, "do not fit 0.5 wavelengths apart"),
        ({"array.ports": 4, "impairments.antenna_speed": 1}, "leave out impairments.antenna_speed"),
        ({"channel.pattern": "3gpp"}, "must tell front from back"),
        ({"array.coupling": "dipol"}, "did you mean 'dipole'"),
        ({"array.coupling": lambda d: d * np.nan}, "must be finite"),
        ({"channel.distance": [0, 3]}, "channel.distance must be"),
    ],
)
def test_bad_set_ups_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        flows.run(keys)


def test_the_parts_compose_by_hand():
    paths = with_pattern(CDL("d")(1, users=2, numerology=Numerology()), "3gpp")
    problem = Problem(Coupled(NearField.of(paths, 4)), antennas=2, region=Ports.on(Region(1), 3))
    assert solve(problem).mse < solve(attrs.evolve(problem, antennas=1)).mse

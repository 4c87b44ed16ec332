"""The caps, signs and constants of the antennas' models, against tables and geometry."""

import cmath
import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad

from ofdmfas import Numerology, Paths, random_paths
from ofdmfas.channel import Isotropic, NearField, dipole, element_3gpp, with_pattern
from ofdmfas.channel.coupling import Coupling
from ofdmfas.channel.scattering import Arrivals, bearing, with_path_errors
from ofdmfas.model.travel import Drive, Positioner

R = np.array([[0.1, -0.2], [0.3, -0.1], [-0.7, 0.6]])


def table_7_3_1(zenith, azimuth):
    """TR 38.901's element in dBi, row by row."""
    vertical = -min(12 * ((zenith - 90) / 65) ** 2, 30)
    horizontal = -min(12 * (azimuth / 65) ** 2, 30)
    return 8 - min(-(vertical + horizontal), 30)


def test_the_3gpp_element_follows_its_table_over_the_whole_sphere():
    angles = list(itertools.product(range(0, 181, 10), range(-180, 181, 10)))
    gains = element_3gpp(*np.transpose(angles))
    assert gains == pytest.approx([table_7_3_1(*pair) for pair in angles])
    assert (gains.min(), gains.max()) == (-22, 8)


def test_a_pattern_weights_each_path_by_where_its_source_is():
    zenith, azimuth = np.array([[20.0, 70, 100, 175]]), np.array([[-170.0, -40, 15, 95]])
    paths = Arrivals.traced(
        gain=np.ones((1, 4)), delay=0, zenith=np.radians(zenith), azimuth=np.radians(azimuth + 90)
    )
    for pattern, dbi in [("3gpp", table_7_3_1), (lambda z, a: z / 30 + a / 20,) * 2]:
        power = abs(with_pattern(paths, pattern).gain) ** 2
        assert 10 * np.log10(power) == pytest.approx(np.vectorize(dbi, [float])(zenith, azimuth))


def test_a_zenith_over_the_pole_turns_the_bearing_round():
    found = bearing(np.radians([30, -30, 200, 100]), np.radians([40, 40, -100, 350]))
    assert np.degrees(found) == pytest.approx([40, -140, 80, -10])


def mutual_impedance(d):
    """One dipole's field, integrated along the other's current."""

    def along(z):
        ends = (math.hypot(d, z - 0.25), math.hypot(d, z + 0.25))
        return 30j * math.cos(2 * math.pi * z) * sum(cmath.exp(-2j * math.pi * r) / r for r in ends)

    return quad(along, -0.25, 0.25, complex_func=True)[0]


@pytest.mark.parametrize("distance", [0, 0.003, 0.1, 0.7, 12.3])
def test_dipoles_have_the_impedance_of_the_induced_emf(distance):
    assert dipole(distance) == pytest.approx(mutual_impedance(distance), abs=1e-5)


def test_coupling_gives_the_currents_in_matched_loads_against_those_of_lone_antennas():
    z = np.array([[mutual_impedance(math.dist(a, b)) for b in R] for a in R])
    load, voltages = z[0, 0].conjugate(), np.array([1, 2j, -0.5])
    currents = np.linalg.solve(z + load * np.eye(3), voltages)
    assert Coupling("dipole").matrix(R) @ voltages == pytest.approx(currents * (z[0, 0] + load))


def test_the_slope_of_the_coupling_matches_finite_differences():
    coupling = Coupling("dipole")
    for antenna, axis in np.ndindex(3, 2):
        step = np.zeros((3, 2))
        step[antenna, axis] = 1e-4
        change = (coupling.inverse(R + step) - coupling.inverse(R - step))[antenna] / 2e-4
        assert coupling.slope(R)[antenna, :, axis] == pytest.approx(change, abs=1e-5)


@pytest.mark.parametrize("distance", [0.3, 2.5, 400])
def test_a_near_scatterer_is_a_point_source_that_turns_at_its_doppler_shift(distance):
    paths = random_paths(0, users=2, paths=3, doppler=0.05)
    gains = NearField.of(paths, distance).gains(R, 3.0)
    for m, k, path in np.ndindex(gains.shape):
        u, v = paths.direction[k, path]
        source = distance * np.array([-u, -v, math.sqrt(1 - u**2 - v**2)])
        reach = math.dist(source, [*R[m], 0])
        turn = cmath.exp(2j * math.pi * (3 * paths.doppler[k, path] - reach + distance))
        assert gains[m, k, path] == pytest.approx(paths.gain[k, path] * distance / reach * turn)


def test_a_scatterer_at_infinity_is_a_plane_wave_and_one_on_an_antenna_is_finite():
    paths = Paths(gain=[[1]], delay=0, direction=[[[1, 0]]])
    plane = np.exp(-2j * np.pi * R[:, 0])
    assert NearField.of(paths, np.inf).gains(R).ravel() == pytest.approx(plane)
    assert np.isfinite(NearField.of(paths, 2).gains(np.array([[-2.0, 0]]))).all()


@pytest.mark.parametrize(("theta", "phi"), [(0.6, 2.3), (2.1, 0.9)])
def test_path_errors_are_unbiased_independent_and_circular(theta, phi):
    paths = Paths.from_angles(gain=np.full((40, 200), 2j), delay=0, theta=theta, phi=phi)
    told = with_path_errors(paths, np.random.default_rng(0), angle=0.02, gain=0.1)
    along, up = told.direction.reshape(-1, 2).T
    gain = (told.gain.ravel() / 2j - 1) / (0.1 / math.sqrt(2))
    angles = [np.arccos(up) - theta, np.arccos(along / np.sqrt(1 - up**2)) - phi]
    errors = np.array([*np.divide(angles, 0.02), gain.real, gain.imag])
    assert errors.mean(1) == pytest.approx(0, abs=0.05)
    assert np.cov(errors) == pytest.approx(np.eye(4), abs=0.06)


def test_an_antenna_that_is_sent_elsewhere_on_its_way_turns_where_it_is():
    positioner = Positioner(Drive(speed=0.1), 0, np.random.default_rng(0))
    for tick, goal in [(0, [0.0, 0]), (2, [1.0, 0]), (6, [0.4, 0.3])]:
        positioner.command(np.array([goal]), tick)
    way = np.array([[0.4, y] for y in (0.05, 0.15, 0.25, 0.3, 0.3)])
    assert positioner.positions(6, 5)[:, 0] == pytest.approx(way)
    assert (positioner.arrival, positioner.travel) == (9, pytest.approx(0.4 + 0.3))


def test_a_switched_antenna_stays_on_its_port_until_the_switch_is_over():
    positioner = Positioner(Drive(switch_ticks=3), 0, np.random.default_rng(0))
    positioner.command(np.zeros((1, 2)), 0)
    positioner.command(np.ones((1, 2)), 5)
    assert positioner.positions(5, 5)[:, 0, 0].tolist() == [0, 0, 0, 1, 1]


def test_an_antenna_that_moves_along_one_axis_misses_anew_on_both_and_stays_there():
    positioner = Positioner(Drive(speed=0.5), 0.02, np.random.default_rng(0))
    goal = np.zeros((2000, 2))
    positioner.command(goal, 0)
    before = positioner.positions(0, 1)[0]
    positioner.command(goal + np.array([1, 0]), 1)
    after = positioner.positions(3, 1)[0]
    misses = np.hstack([before, after - [1, 0]]) / 0.02
    assert misses.T @ misses / 2000 == pytest.approx(np.eye(4), abs=0.12)
    assert positioner.positions(1, 3)[-1] == pytest.approx(after)


def test_random_paths_have_their_k_factor_delay_profile_and_clarke_spectrum():
    paths = random_paths(0, users=60, paths=200, rician_k_db=6, delay_spread=2, doppler=0.1)
    power, first = abs(paths.gain) ** 2, paths.delay == paths.delay.min(1, keepdims=True)
    assert power[first] == pytest.approx(10**0.6 / (1 + 10**0.6))
    assert power.sum(1).mean() == pytest.approx(1, abs=0.015)
    early, late = (power[~first & (paths.delay // 2 == span)].mean() for span in (0, 1))
    assert early / late == pytest.approx(math.e, rel=0.1)
    assert paths.doppler.mean() == pytest.approx(0, abs=0.003)
    assert paths.doppler.std() == pytest.approx(0.1 / math.sqrt(2), rel=0.02)


def test_isotropic_doppler_shifts_are_uniform_on_both_sides_of_zero():
    paths = Isotropic(doppler=0.1)(np.random.default_rng(0), users=30, numerology=Numerology())
    shares = np.linspace(0, 1, 9)
    assert np.quantile(paths.doppler, shares) == pytest.approx(0.2 * shares - 0.1, abs=0.005)

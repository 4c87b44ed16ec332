"""Scans from tables and arrays."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from ofdmfas import Numerology, flows
from ofdmfas.errors import InputError
from ofdmfas.io import read_paths, read_scan

SAMPLE = Path(__file__).parents[2] / "examples/channels/rough_scan.csv"
HEADER = "user,x_wavelengths,y_wavelengths,h_re,h_im\n"
ROWS = "b,3,1,5,6\na,1,1,1,2\na,3,1,3,4\nb,1,1,7,8\n"
H = [[1 + 2j, 7 + 8j], [3 + 4j, 5 + 6j]]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (file := tmp_path / "scan.csv").write_text(text, encoding="utf-8")
        return file

    return save


def sweep(column, labels, offsets, *, delay=2.5):
    """One user at two points 100 mm apart, with one path that is late by that many samples."""
    h = np.exp(-2j * np.pi * np.asarray(offsets) * delay / 64)
    pairs = [(x, f, a * v) for x, a in [(0, 1), (100, 2)] for f, v in zip(labels, h, strict=True)]
    rows = [f"0,{x},{label},{v.real},{v.imag}\n" for x, label, v in pairs]
    return f"user,x_mm,{column},h_re,h_im\n" + "".join(rows)


def assert_late_by(scan, delay):
    grid = Numerology()
    expected = np.exp(-2j * np.pi * grid.indices * delay / 64)[:, None] * [1, 2]
    assert abs(scan.response(scan.points, grid)[..., 0] - expected).max() < 0.01


def test_a_table_in_any_order(saved):
    scan = read_scan(saved(HEADER + ROWS))
    assert scan.points.tolist() == [[-1, 0], [1, 0]]
    assert scan.taps[..., 0].tolist() == H
    with pytest.raises(InputError, match="use read_scan"):
        read_paths(saved(HEADER + ROWS))


def test_decibels_on_a_line_in_millimetres(saved):
    file = saved("User;X (mm);Magnitude (dB);Phase (°)\n1;0;-60;90\n1;299,792458;-80;180\n")
    scan = read_scan(file, numerology=Numerology(carrier_hz=3e9))
    assert np.allclose(scan.points, [[-1.5, 0], [1.5, 0]])
    assert np.allclose(scan.taps.ravel(), [1e-3j, -1e-4])
    with pytest.warns(UserWarning, match="default carrier"):
        even = read_scan(file, normalize=True)
    assert np.allclose(abs(even.taps.ravel()) ** 2, [2 / 1.01, 0.02 / 1.01])
    described = flows.info(file)
    assert (described["points"], described["suggested_snr_db"]) == (2, 73)


def test_points_that_a_user_lacks_are_left_out(saved):
    file = saved(HEADER + ROWS + "a,9,1,1,0\na,5,1,2,0\nb,5,1,NaN,NaN\n")
    with pytest.warns(UserWarning, match="2 of 4 points are left out.*user b"):
        assert read_scan(file).taps[..., 0].tolist() == H
    assert read_scan(file, users=["a"]).points[:, 0].tolist() == [-4, -2, 0, 4]


def test_repeats_are_averaged(saved):
    with pytest.warns(UserWarning, match="averaged"):
        assert read_scan(saved(HEADER + ROWS + "a,1,1,1.5,2\n")).taps[0, 0, 0] == 1.25 + 2j


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ROWS + "a,1,1,-1,-2\n", "line 6.*repeats.*line 3"),
        (HEADER + "a,0,0,1,0\nb,1,0,1,0\n", "no point has h for every user"),
        (HEADER + ROWS + "a,,1,1,2\n", "line 6.*fill it in"),
        ("user,x,y,h_re,h_im\n" + ROWS, "rename it x_m"),
        ("user,x_m,y_in,h_re,h_im\n" + ROWS, "rename it y_m"),
        ("user,x_m,magnitude,phase_deg\na,0,-60,10\n", "magnitude_db"),
        ("user,x_m,magnitude,phase_rad\na,0,1,170\n", "phase_deg"),
        (sweep("subcarrier", range(256), range(256)), "ofdm.subcarriers"),
        (sweep("frequency_hz", [2.4, 2.41], [0, 1]), "frequency_ghz"),
    ],
    ids=range(9),
)
def test_what_is_ambiguous_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_scan(saved(text))


@pytest.mark.filterwarnings("ignore:.*(subcarriers .* are taken|default carrier)")
@pytest.mark.parametrize(
    ("column", "labels", "offsets"),
    [
        ("subcarrier", range(-32, 32), range(-32, 32)),
        ("subcarrier", range(64), [*range(32), *range(-32, 0)]),
        ("subcarrier", range(1, 65), [*range(32), *range(-32, 0)]),
        ("subcarrier", range(64), range(-32, 32)),
        ("frequency_khz", range(-10_000, 10_001, 625), range(-32, 33, 2)),
    ],
)
def test_subcarriers_and_offsets_in_any_numbering(saved, column, labels, offsets):
    assert_late_by(read_scan(saved(sweep(column, labels, offsets))), 2.5)


def test_absolute_frequencies_give_the_carrier(saved):
    megahertz = np.arange(-15, 15.1, 0.5)
    file = saved(sweep("frequency_hz", 5.8e9 + megahertz * 1e6, megahertz * 3.2, delay=20))
    with pytest.warns(UserWarning, match="taken as 5.8 GHz|20 of 61 frequencies") as notes:
        scan = read_scan(file, remove_delay=True)
    assert len(notes) == 2
    assert scan.ports.width == pytest.approx(1.93467, abs=1e-5)
    assert_late_by(scan, 0)


def test_arrays_as_lists_and_as_grids(tmp_path):
    file, h = tmp_path / "scan.npz", np.arange(24).reshape(2, 3, 4) * 1j
    x, y = np.meshgrid([0, 1, 2], [0, 5])
    user = np.tile(np.arange(4), 6)
    for arrays in [
        {"x_wavelengths": x[0], "y_wavelengths": y[:, 0], "h": h},
        {"x_wavelengths": x[0], "y_wavelengths": y[:, 0], "h": h.T, "user": list("abcd")},
        {"x_wavelengths": x, "y_wavelengths": y, "h_re": h.real, "h_im": h.imag},
        {"x_wavelengths": x.ravel(), "y_wavelengths": y.ravel(), "h": h.reshape(6, 4)},
        {"x_wavelengths": x.repeat(4), "y_wavelengths": y.repeat(4), "h": h.ravel(), "user": user},
    ]:
        np.savez(file, **arrays)
        assert read_scan(file).gains(np.array([[1, -2.5]])).ravel().tolist() == [8j, 9j, 10j, 11j]
    np.savez(file, x_wavelengths=[0, 1], y_wavelengths=[0, 5], h=h[:, :2])
    with pytest.warns(UserWarning, match="y along axis 0, x along axis 1"):
        assert read_scan(file).gains(np.array([[0.5, -2.5]]))[0, 0, 0] == 4j


@pytest.mark.slow
def test_a_struct_of_matlab(tmp_path):
    savemat(tmp_path / "scan.mat", {"scan": {"x_wavelengths": [1, 3, 4], "h": [*H, [0, 1]]}})
    assert read_scan(tmp_path / "scan.mat").taps[:2, :, 0].tolist() == H


def test_a_path_file_with_positions_is_still_paths(saved):
    text = "user,x_m,y_m,gain_re,gain_im,delay_ns,theta_deg,phi_deg\n0,1,2,3,4,0,90,45\n"
    assert read_paths(saved(text)).gain.tolist() == [[3 + 4j]]


def test_the_sample_is_a_scenario_s_channel():
    problem = flows.problem({"file.users": [0]}, paths=SAMPLE)
    assert len(problem.region.points) == 169
    assert problem.channel.response([[-1.25, -1.5]], problem.numerology)[7] == -0.25194 + 1.7048j

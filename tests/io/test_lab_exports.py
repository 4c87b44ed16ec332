"""What antenna labs export: each file gives the right value, or advice that leads to it."""

import json
import re
import shutil
import sys

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracles import ROOT

from ofdmfas import InputError, Numerology, flows
from ofdmfas.channel import CDL, with_pattern
from ofdmfas.flows.cli import main
from ofdmfas.io import read_data, read_paths, read_pattern, read_scan
from ofdmfas.scenario.loading import parse_settings

LABS = ROOT / "tests" / "io" / "inputs" / "labs"
FIXED = {"control.scheme": "fpa"}
CDL_C = FIXED | {"channel.model": "cdl-c"}
WIFI = Numerology(guard=5, nulls=[-27, 0])
SIGNED = np.arange(-32, 32)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def saved(folder, rows, name="f.csv", separator=","):
    text = rows if isinstance(rows, str) else "\n".join(separator.join(map(str, r)) for r in rows)
    (folder / name).write_text(text + "\n", "utf-8")
    return folder / name


def advised(error):
    """The first keys that a message says to set."""
    return parse_settings([re.search(r"set (\w+\.\w+=[^\s,]+)", str(error.value))[1]])


@pytest.mark.parametrize(
    ("name", "zenith", "azimuth", "dbi"),
    [
        ("pattern_signed_theta.csv", 0, 0, 7),
        ("pattern_cst.txt", 90, 0, 6),
        ("pattern_cst.txt", 45, 45, 0),
        ("pattern_hfss.csv", 90, 0, 6),
        ("pattern_planet.msi", 90, 0, 6),
        ("pattern_planet.msi", 90, 90, -6),
    ],
)
def test_each_pattern_gives_its_gain(name, zenith, azimuth, dbi):
    with pytest.warns(UserWarning, match="the peak is [67].00 dBi at zenith"):
        assert read_pattern(LABS / name)(zenith, azimuth) == pytest.approx(dbi)


def test_a_gain_without_a_unit_is_a_question(tmp_path):
    with pytest.raises(InputError, match=r"dBi or a ratio.*gain_linear"):
        read_pattern(LABS / "pattern_linear.csv")
    text = (LABS / "pattern_linear.csv").read_text().replace("Gain", "gain_linear")
    assert read_pattern(saved(tmp_path, text))(90, 0) == pytest.approx(6, abs=1e-4)


def lobe(theta, phi):
    """dBi of a beam with no symmetry in either angle, at any theta."""
    t, p = np.radians(theta), np.radians(phi)
    return 9 * np.sin(t) * np.cos(p) + 2 * np.sin(t) * np.sin(p) + np.cos(t) - 3


THETAS, PHIS = range(0, 181, 30), range(0, 360, 30)
GRID = [(t, p) for p in PHIS for t in THETAS]
CUTS = [(t, p) for p in range(0, 180, 30) for t in range(-180, 181, 30)]
HFSS = "\"dB(RealizedGainTotal) [] - Freq='2.4GHz' Phi='{}deg'\""
CST = (
    "Theta [deg.]  Phi   [deg.]  Abs({})[{}]  Abs(Theta)[dBi   ]  Abs(Phi  )[dBi   ] Ax.Ratio[dB ]"
)


def long(header, row=lambda t, p, g: (t, p, g), places=GRID):
    return [[header], *(row(t, p, lobe(t, p)) for t, p in places)]


def matrix(corner, heading="{}", title="", unit=lambda dbi: dbi):
    rows = [[t, *unit(lobe(t, np.array(PHIS)))] for t in THETAS]
    return [[title], [corner, *map(heading.format, PHIS)], *rows]


LAYOUTS = {
    "signed theta": long("Theta,Phi,Gain (dBi)", places=CUTS),
    "theta to 360": long("Theta,Phi,Gain (dBi)", places=[(t + 180, p) for t, p in CUTS]),
    "dBd": long("theta,phi,Gain (dBd)", lambda t, p, g: (t, p, g - 2.15)),
    "units row": long("theta,phi,gain\ndeg,deg,dBd", lambda t, p, g: (t, p, g - 2.15)),
    "directivity": long("Phi[deg],Theta[deg],dB(DirTotal)", lambda t, p, g: (p, t, g)),
    "ratio": long("Theta [deg],Phi [deg],GainTotal []", lambda t, p, g: (t, p, 10 ** (g / 10))),
    "total": long(
        "Frequency,2400 MHz\n\nθ (°),φ (°),Gain Theta (dBi),Total Gain (dBi),Gain H (dBi)",
        lambda t, p, g: (t, p, g - 3, g, g - 4),
    ),
    "cst": long(
        CST.format("Grlz", "dB   ") + "\n" + "-" * 60, lambda *r: [f"{r[0]} {r[1]} {r[2]} 0 0 9"]
    ),
    "cst linear": long(
        CST.format("Dir.", "    "), lambda t, p, g: [f"{t} {p} {10 ** (g / 10)} 0 0 9"]
    ),
    "hfss wide": matrix('"Theta [deg]"', HFSS),
    "matrix": matrix("Theta\\Phi", title="Total gain in dBi"),
    "named columns": matrix("Theta (deg)", "Phi = {}°"),
    "elevations across": [
        ["Az\\El", *(90 - t for t in THETAS)],
        *([p, *lobe(np.array(THETAS), p)] for p in PHIS),
    ],
    "dBd in a title": long("Gain in dBd\ntheta,phi,gain", lambda t, p, g: (t, p, g - 2.15)),
    "dBd in a comment": matrix("Theta/Phi", title="# Gain in dBd", unit=lambda g: g - 2.15),
    "a cable's dB": matrix(
        "Theta/Phi", title="Gain, linear\nCable 3 dB", unit=lambda g: 10 ** (g / 10)
    ),
    "linear polarization": matrix("Theta/Phi", title="Gain (dBi)\nPolarization: linear"),
    "unit in the corner": matrix("Theta\\Phi (dBi)", title="Power in dBm"),
    "hfss variables": matrix('"Theta [deg]"', HFSS.replace("Freq", "ScanTheta='30deg' Freq")),
    "transposed": [["Phi/Theta", *THETAS], *([p, *lobe(np.array(THETAS), p)] for p in PHIS)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_pattern(tmp_path, layout):
    file = saved(tmp_path, LAYOUTS[layout])
    assert read_pattern(file)(*np.transpose(GRID)) == pytest.approx(lobe(*np.transpose(GRID)))
    assert flows.info(file)["peak_dbi"] == [6]


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (long("theta,phi,dBi", lambda t, p, g: (90 - t, p, g)), "head the column elevation"),
        (long("elevation,azimuth,dBi"), "head the column theta"),
        (long("theta,phi,Gain (dBm)"), "head it gain_dbi"),
        (long("theta,phi,Normalized gain (dB)"), "head it gain_dbi"),
        (long("Unit: dBd\ntheta,phi,Gain (dB)"), "head it gain_dbi"),
        (matrix("Theta/Phi", title="# Power in dBm"), r"Theta\\Phi \(dBi\)"),
        (long("theta,phi,Co-pol gain (dBi),Gain error (dB)", lambda *r: (*r, 1)), "any of"),
        (long("theta,phi,Abs(E)[dBV/m]"), "one column each"),
        (long("theta,phi,dB(GainPhi),dB(GainTheta)", lambda *r: (*r, 1)), "any of.*gain_dbi"),
        (long("theta,phi,dBi,freq", lambda t, p, g: (t, p, g, 1 + p // 180)), "frequency_mhz"),
        ([["Theta/Phi", *THETAS], *([p, *lobe(np.array(THETAS), p)] for p in PHIS)], "phi alone"),
    ],
)
def test_two_readings_of_a_pattern_are_a_question(tmp_path, rows, advice):
    with pytest.raises(InputError, match=advice):
        read_pattern(saved(tmp_path, rows))


@pytest.mark.parametrize(
    "rows",
    [
        [
            ["Freq [MHz]", "Theta", "Phi", "dBi"],
            *([f, t, p, lobe(t, p) + more] for f, more in ((2400, 0), (5800, 4)) for t, p in GRID),
        ],
        long("theta,phi,Gain 2.4 GHz (dBi),Gain 5.8 GHz (dBi)", lambda t, p, g: (t, p, g, g + 4)),
    ],
)
def test_the_carrier_picks_among_a_patterns_frequencies(tmp_path, rows):
    keys = CDL_C | {"channel.pattern": (file := saved(tmp_path, rows))}
    low, high = (flows.problem(keys | {"ofdm.carrier_hz": f}).paths.gain for f in (2.45e9, 5.8e9))
    assert high == pytest.approx(low * 10 ** (4 / 20))
    assert read_pattern(file).at(5.8e9)(90, 0) == pytest.approx(10)
    assert flows.info(file)["peak_dbi"] == [6, 10]
    with pytest.raises(InputError, match=r"\.at\(2400000000\)"):
        read_pattern(file)(90, 0)
    with pytest.raises(InputError, match=r"set ofdm.carrier_hz=2400000000"):
        flows.problem(keys | {"ofdm.carrier_hz": 3.5e9})


def test_a_column_of_a_matrix_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="left out: 9o"):
        read_pattern(saved(tmp_path, "theta,0,9o,180,270\n0,-1,-1,-1,-1\n90,3,0,-9,0"))


def test_a_workbooks_sheet_is_named_as_the_message_says(tmp_path, capsys):
    book, file = openpyxl.Workbook(), tmp_path / "chamber.xlsx"
    book.active.append(["Operator", "A. N. Other"])
    sheet = book.create_sheet("2.4 GHz")
    for row in matrix("Theta/Phi", title="Gain (dBd)"):
        sheet.append(row)
    book.save(file)
    with pytest.raises(InputError) as error:
        read_pattern(file)
    named = re.search(r"as in '(.*)'", str(error.value))[1]
    pattern = flows.Scenario(parse_settings([f"channel.pattern={named}"])).channel.pattern
    assert pattern(90, 0) == pytest.approx(8.15)
    assert main(["info", str(file), "--sheet", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["peak_dbi"] == [8.15]


def planet(gain="GAIN\t17 dBi", sign=1):
    """Tilted 6 degrees down, 65 wide and 10 high, with a side lobe 100 degrees clockwise."""
    turn = (np.arange(360) + 180) % 360 - 180
    across = np.where(turn == 100, 15, np.minimum(12 * (turn / 65) ** 2, 30))
    down = np.where(abs(turn) > 90, 30, np.minimum(12 * ((turn - 6) / 10) ** 2, 20))
    lines = ["NAME\tPanel 5 dBd", "FREQUENCY\t1785", gain, "TILT\tELECTRICAL"]
    for name, cut in (("HORIZONTAL", across), ("VERTICAL", down)):
        lines += [f"{name} 360", *(f"{a}.00\t{sign * loss:.3f}" for a, loss in enumerate(cut))]
    return "\n".join(lines)


@pytest.mark.parametrize(
    "form", [{}, {"gain": "GAIN 14.85"}, {"gain": "Gain (dBi) 17", "sign": -1}]
)
def test_a_planet_file_runs_clockwise_and_downwards(tmp_path, form):
    file = saved(tmp_path, planet(**form), "panel.txt")
    gains = read_pattern(file)([96, 84, 96, 96, 96], [0, 0, -100, 100, 180])
    assert gains == pytest.approx([17, 17 - 17.28, 2, 17 - 28.402, -13])
    facts = flows.info(file)
    assert (facts["frequency_hz"], facts["peak_zenith"]) == ([1.785e9], [96])
    assert facts["beamwidth_azimuth"] + facts["beamwidth_zenith"] == pytest.approx(
        [65, 10], abs=0.1
    )
    said = flows.optimize(CDL_C | {"channel.pattern": file}).warnings
    assert "set ofdm.carrier_hz=1785000000" in " ".join(said)


@pytest.mark.parametrize(
    ("gain", "dbi"),
    [
        ("GAIN 14.85 dBd (17 dBi)", 17),
        ("GAIN 17\nGAIN_UNIT dBi", 17),
        ("GAIN .5 dBi", 0.5),
        ("GAIN \u22122 dBi", -2),
    ],
)
def test_a_planet_files_gain_as_people_write_it(tmp_path, gain, dbi):
    assert read_pattern(saved(tmp_path, planet(gain), "a.msi"))(96, 0) == pytest.approx(dbi)


@pytest.mark.parametrize("text", [planet()[:-99], planet(gain=""), planet() + "\n" + planet()])
def test_a_planet_file_must_be_whole(tmp_path, text):
    with pytest.raises(InputError, match=r"VERTICAL"):
        read_pattern(saved(tmp_path, text, "panel.msi"))


def test_a_pattern_that_points_at_the_sky_is_a_question():
    keys = CDL_C | {"channel.pattern": LABS / "pattern_along_z.csv"}
    with pytest.raises(InputError, match="dBi at zenith 0") as error:
        flows.optimize(keys)

    def ahead(zenith, azimuth):
        off = np.degrees(np.arccos(np.sin(np.radians(zenith)) * np.cos(np.radians(azimuth))))
        return np.maximum(7 - 12 * (off / 70) ** 2, -13)

    right = flows.optimize(keys | {"channel.pattern": ahead}).mse
    assert flows.optimize(keys | advised(error)).mse == pytest.approx(right, rel=0.03)
    assert flows.optimize(keys | {"channel.boresight": [90, 0]}).mse == pytest.approx(
        1.19, abs=0.01
    )
    facts = flows.info(keys["channel.pattern"])
    assert (
        facts["beamwidth_azimuth"] == facts["beamwidth_zenith"] == [pytest.approx(68.7, abs=0.15)]
    )


@pytest.mark.parametrize(
    ("boresight", "in_the_file"),
    [((0, 0), lambda x, y, z: (-z, y, x)), ((90, 90), lambda x, y, z: (-y, x, z))],
)
def test_turning_is_a_rotation(tmp_path, boresight, in_the_file):
    def expected(zenith, azimuth):
        t, p = np.radians([zenith, azimuth])
        x, y, z = in_the_file(np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t))
        return 9 * x + 2 * y + z - 3

    fine = [(t, p) for t in range(0, 181, 5) for p in range(0, 360, 5)]
    pattern = read_pattern(saved(tmp_path, long("theta,phi,dBi", places=fine)))
    paths = CDL("c")(np.random.default_rng(0), users=1, numerology=Numerology())
    turned = with_pattern(paths, pattern, boresight)
    assert turned.gain == pytest.approx(with_pattern(paths, expected).gain, rel=3e-3)


def test_a_scans_carrier_reaches_the_capture(tmp_path):
    keys = FIXED | {"array.antennas": 2, "run.baseline": False, "run.symbols": 200}
    result = flows.run(keys, paths=LABS / "scan_28ghz.csv", out=tmp_path)
    assert result.scenario.ofdm.carrier_hz == flows.info(tmp_path / "rx")["frequency"] == 28e9
    problem = flows.problem(keys, paths=read_scan(LABS / "scan_28ghz.csv"))
    assert problem.region.points.max() * problem.numerology.wavelength == pytest.approx(6e-3)


@pytest.mark.parametrize("key", [{"ofdm.carrier_hz": 3.5e9}, {"ofdm.preset": "wifi-20"}])
@pytest.mark.parametrize("read", [str, read_scan])
def test_a_key_that_contradicts_the_file_is_refused(key, read):
    paths = read(LABS / "scan_28ghz.csv")
    with pytest.raises(InputError, match="taken at 28 GHz") as error:
        flows.problem(key, paths=paths)
    assert flows.problem(key | advised(error), paths=paths).numerology.carrier_hz == 28e9


@pytest.mark.parametrize("name", ["carrier_mhz", "Frequency (MHz)"])
def test_a_column_may_state_the_carrier_of_subcarriers(tmp_path, name):
    rows = [["a", x, n, 5180, 1j ** (n + x)] for x in (0, 29) for n in range(-32, 32)]
    file = saved(tmp_path, [[f"user,x_mm,subcarrier,{name},h"], *rows])
    problem = flows.problem({"array.antennas": 2}, paths=file)
    assert problem.numerology.carrier_hz == 5.18e9
    assert problem.region.width == pytest.approx(0.029 * 5.18e9 / 299_792_458)
    assert problem.channel.delay.tolist() == [[48]]


def test_a_ray_tracers_carrier_reaches_the_run():
    file = LABS.parent / "misleading" / "sionna_cir_no_time_axis.npz"
    assert flows.problem(paths=file).numerology.carrier_hz == 3.5e9
    with pytest.raises(InputError, match=r"taken at 3.5 GHz"):
        read_paths(file, numerology=Numerology(carrier_hz=2.4e9))


@pytest.mark.parametrize(
    ("column", "label"),
    [
        ("subcarrier", lambda n: n % 64),
        ("subcarrier", lambda n: n % 64 + 1),
        ("subcarrier", lambda n: n + 32),
        ("subcarrier", lambda n: n),
        ("frequency_hz", lambda n: 5.18e9 + 312_500 * n),
    ],
)
def test_a_wifi_cards_empty_subcarriers_are_no_data(tmp_path, column, label):
    rows = np.loadtxt(LABS / "csi_junk_nulls.csv", delimiter=",", skiprows=1, usecols=range(1, 5))
    signed = ((rows[:, 1] + 32) % 64 - 32).astype(int)
    lines = [["sta", x, label(n), *h] for (x, _, *h), n in zip(rows, signed, strict=True)]
    file = saved(tmp_path, [[f"user,x_wavelengths,{column},h_re,h_im"], *lines])
    with pytest.raises(InputError, match=r"junk.*ofdm.preset=wifi-20"):
        read_scan(file)
    scan, measured = read_scan(file, numerology=WIFI), (rows[:, 2:] @ [1, 1j]).reshape(4, 64).T
    errors = scan.response(scan.points, WIFI)[..., 0] - measured
    assert abs(errors[WIFI.active]).max() < 0.02 * abs(measured[WIFI.active]).max()


def csi(folder, h, labels):
    """h is at subcarriers -32 to 31."""
    rows = [["a", 0, label, own.real, own.imag] for label, own in zip(labels, h, strict=True)]
    return saved(folder, [["user,x_wavelengths,subcarrier,h_re,h_im"], *rows])


@pytest.mark.parametrize("labels", [SIGNED % 64, SIGNED + 32], ids=["fft", "rising"])
@pytest.mark.parametrize(("late", "junk"), [(0, 0), (0, 0.02), (0, 20), (20, 0)])
def test_subcarriers_without_signs_are_put_in_their_order(tmp_path, labels, late, junk):
    rng, used = np.random.default_rng(0), np.fft.fftshift(WIFI.active)
    for _ in range(12):
        delays, gains = late + rng.uniform(0, 12, 3), rng.normal(size=(3, 2)) @ [1, 1j]
        h = np.exp(-2j * np.pi * np.outer(SIGNED, delays) / 64) @ gains
        h[~used] = junk * rng.normal(size=12) if junk else h[~used]
        scan = read_scan(csi(tmp_path, h, labels), numerology=WIFI)
        read = np.fft.fftshift(scan.response(scan.points, WIFI).ravel())
        assert abs(read - h)[used].max() < 0.1 * abs(h[used]).max()


def test_an_order_that_h_cannot_tell_is_a_question_where_it_changes_the_mse(tmp_path):
    h = np.fft.fftshift(np.fft.fft([1, 0.8], 64))  # whole delays, so the band's edges meet
    with pytest.raises(InputError, match=r"may be in FFT order.*with signs, from -32"):
        read_scan(csi(tmp_path, h, SIGNED + 32), numerology=WIFI)
    keys = FIXED | {"array.antennas": 1, "snr_db": 10}
    right = np.mean(1 / (1 + 10 * abs(h) ** 2))
    for labels in (SIGNED, SIGNED % 64, SIGNED + 32):
        found = flows.optimize(keys, paths=csi(tmp_path, h, labels))
        assert found.mse == pytest.approx(right, rel=1e-3)


def test_a_gap_at_one_point_is_no_junk(tmp_path):
    rows = [["a", x, n, 1, 0] for x in (0, 1) for n in range(-32, 32) if (x, n) != (1, 9)]
    file = saved(tmp_path, [["user,x_wavelengths,subcarrier,h_re,h_im"], *rows])
    assert len(read_scan(file).points) == 1


def assert_the_sweep(file, scenario=None):
    """-60 dB and 25 ns at two points 50 mm apart, of which the second lags a quarter turn."""
    problem = flows.problem({"array.antennas": 2} | (scenario or {}), paths=file)
    scan, grid = problem.channel, problem.numerology
    h = scan.response([[-0.2919, 0], [0.2919, 0]], grid)[..., 0]
    late = np.exp(-2j * np.pi * grid.indices * 312_500 * 25e-9)
    assert h == pytest.approx(1e-3 * np.outer(late, [1, -1j]), rel=1e-3)
    assert problem.region.points[:, 0] * grid.wavelength == pytest.approx([-0.025, 0.025])


@pytest.mark.parametrize(
    "names", ["S21(DB),S21(DEG)", "S21 Log Mag(dB),S21 Phase(°)", "db:Trc1_S21,ang:Trc1_S21 (deg)"]
)
def test_an_analyzers_table(tmp_path, names):
    text = (LABS / "vna_headings.csv").read_text().replace("S21(DB),S21(DEG)", names)
    assert_the_sweep(saved(tmp_path, f"!CSV A.01.01\n\nBEGIN CH1_DATA\n{text}END"))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(LABS / "touchstone", tmp_path / "scan")


def renamed(folder, *names):
    for file, name in zip(sorted(folder.iterdir()), names, strict=True):
        file.rename(folder / name)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        ("tx_x0mm_y0mm.s2p", "tx_x50mm_y0mm.s2p"),
        ("X-2.5cm.S2P", "X+2.5cm.S2P"),
        ("x=0p1m y=0m.s2p", "x=0p15m y=0m.s2p"),
    ],
)
def test_touchstone_files_name_their_points(folder, names):
    assert_the_sweep(renamed(folder, *names))
    with pytest.raises(InputError, match="give its folder"):
        flows.info(folder / names[0])


@pytest.mark.parametrize(
    "names",
    [
        ("a.s2p", "b.s2p"),
        ("x0.s2p", "x50.s2p"),
        ("x-0mm.s2p", "x-50mm.s2p"),
        ("1_x0mm.s2p", "2_x50mm.s2p"),
        ("x0mm.s2p", "x5cm.s2p"),
    ],
)
def test_or_else_a_table_beside_them_does(folder, names):
    with pytest.raises(InputError, match="columns file, user, x_mm and y_mm"):
        read_scan(renamed(folder, *names))
    saved(folder, f"file,user,x_mm,y_mm\n{names[0]},tx,0,0\n{names[1]},tx,50,0", "points.csv")
    assert_the_sweep(folder)


def test_of_more_ports_the_table_names_each_users(tmp_path):
    for x in (0, 1):
        rows = [f"{10 * i + 1} {x} {10 * i + 2} {x} {10 * i + 3} {x}" for i in (1, 2, 3)]
        saved(tmp_path, "# GHz S RI R 50\n28 " + "\n".join(rows), f"x{x}mm.s3p")
    with pytest.raises(InputError, match="column parameter"):
        read_scan(tmp_path)
    rows = [[f"x{x}mm.s3p", k, x, f"S{k + 1}1"] for x in (0, 1) for k in (1, 2)]
    saved(tmp_path, [["file,user,x_mm,parameter"], *rows])
    assert read_scan(tmp_path).taps[..., 0].tolist() == [[21, 31], [21 + 1j, 31 + 1j]]


def test_a_study_takes_the_folder_for_one_channel(folder):
    keys = {"array.antennas": 1, "snr_db": 70}
    study = flows.Study(scenario=keys, schemes="fpa", trials=2, paths=folder)
    found = flows.sweep(study, out=folder.parent / "out", jobs=1)
    assert found.summary[0]["mse"] == pytest.approx(1 / 11, rel=0.01)


def test_matlab_7_3():
    scan = read_scan(LABS / "scan_v73.mat")
    assert scan.taps[..., 0].tolist() == [[1 + 1j, 0.5], [-1j, 2], [0.3, 1j]]


def matlab(file, fill):
    with h5py.File(file, "w", userblock_size=512) as root:
        fill(root)
    with file.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return file


@pytest.mark.slow
def test_matlab_7_3_with_an_array_of_structs(tmp_path):
    def fill(root):
        fields = {"user": ["bob", "al"], "gain": [[1, 2], [3]], "delay_samples": [[4, 5], [6]]}
        for name, cells in (
            fields | dict.fromkeys(["theta_rad", "phi_rad"], ([1, 1], [1]))
        ).items():
            references = root.create_dataset(f"rays/{name}", (2, 1), h5py.ref_dtype)
            for k, cell in enumerate(cells):
                numbers = np.uint16([*map(ord, cell)]) if name == "user" else np.float64(cell)
                own = root.create_dataset(f"#refs#/{name}{k}", data=numbers[:, None])
                own.attrs["MATLAB_class"] = np.bytes_("char" if name == "user" else "double")
                references[k, 0] = own.ref

    paths = read_paths(matlab(tmp_path / "p.mat", fill))
    assert (paths.gain.tolist(), paths.delay.tolist()) == ([[3, 0], [1, 2]], [[6, 0], [4, 5]])


def test_parquet(tmp_path):
    assert read_data(LABS / "readings.parquet").values.mean() == 22
    columns = {"0": pa.array([0.1, None], pa.float32()), "1": [True, False]}
    pq.write_table(pa.table(columns | {"__index_level_0__": [7, 3]}), tmp_path / "t.parquet")
    data = read_data(tmp_path / "t.parquet", missing="NaN")
    assert (data.users, data.columns) == (("7", "3"), ("0", "1"))
    assert np.array_equal(data.values, [[0.1, 1], [np.nan, 0]], equal_nan=True)


def test_new_formats_are_refused_before_they_expand(tmp_path, monkeypatch):
    huge = matlab(tmp_path / "h.mat", lambda root: root.create_dataset("h", (2**20, 2**20), "f8"))
    pq.write_table(pa.table({"a": pa.nulls(2**22, pa.int8())}), tmp_path / "t.parquet")
    for file in (huge, tmp_path / "t.parquet"):
        with pytest.raises(InputError, match="the limit"):
            flows.info(file)
    monkeypatch.setattr("ofdmfas.io.text.MAX_BYTES", 300)
    with pytest.raises(InputError, match="the limit"):
        read_scan(LABS / "touchstone")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("touchstone", "skrf.io.touchstone", "touchstone"),
        ("scan_v73.mat", "h5py", "matlab"),
        ("readings.parquet", "pyarrow.parquet", "parquet"),
    ],
)
def test_a_missing_library_names_its_extra(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(f"pip install 'ofdmfas[{extra}]'")):
        flows.info(LABS / name)


@pytest.mark.parametrize("first", ["n,offline,offline", "n,err,off", "7,err,off", "10:00,err,off"])
def test_a_first_row_without_readings_is_no_row_of_units(tmp_path, first):
    name = {"n": "s", "7": "8", "1": "11:00"}[first[0]]
    file = saved(tmp_path, f"{'time' if ':' in name else 'sensor'},a,b\n{first}\n{name},19,4")
    with pytest.raises(InputError, match=r"line 2.*pass missing=\['(offline|err)"):
        read_data(file)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ("Север", "Южный", "Запад")),
        ("cp1250", ("Łódź", "Plzeň", "Győr")),
        ("gbk", ("北京", "上海", "广州")),
        ("shift_jis", ("東京", "大阪", "さっぽろ")),
        ("cp1252", ("Köln", "Besançon", "Århus")),
    ],
)
def test_names_in_a_legacy_encoding(tmp_path, encoding, names):
    text = "name,t\n" + "".join(f"{name},{k * k}.5\n" for k, name in enumerate(names))
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_data(tmp_path / "t.csv").users == names
    assert read_data(LABS / "names_cp1251.csv").users == ("Север", "Южный", "Запад")


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Liège"), ("cp1252", "España"), ("cp1250", "Třebíč Děčín")]
)
def test_letters_that_code_pages_dispute_get_a_note(tmp_path, capsys, encoding, name):
    file, text = tmp_path / "t.csv", f"name,t\n{name},0.5\nb,1.5\nc,4.5\n"
    file.write_bytes(text.encode(encoding))
    assert main(["info", str(file)]) == 0
    assert re.search(r"read as Windows-125\d, with .*save it as UTF-8", capsys.readouterr().out)
    file.write_text(text, "utf-8")
    assert (read_data(file).users[0], read_data(file).notes) == (name, ())


def test_letters_that_code_pages_share_get_none(tmp_path):
    (file := tmp_path / "t.csv").write_bytes("name,°C\nKüche,0.5\nCafé,1.5\n".encode("cp1252"))
    assert (read_data(file).users, read_data(file).notes) == (("Küche", "Café"), ())

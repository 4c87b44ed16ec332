"""Paths from tables, array files and Sionna RT, against the formulas that define them."""

import numpy as np
import pytest
from oracles import ROOT
from scipy.io import savemat

from ofdmfas.errors import InputError
from ofdmfas.io import paths_from_sionna, read_paths
from ofdmfas.io import text as files
from ofdmfas.model import Numerology, Paths
from ofdmfas.validation import limits

CHANNELS = ROOT / "examples" / "channels"
GRID = Numerology(subcarriers=8, bandwidth_hz=5e6, carrier_hz=3.5e9)
POSITIONS = np.array([[0.0, 0.0], [0.7, -0.2], [-1.1, 0.4]])

HEADER = "user,gain_re,gain_im,delay_samples,theta_rad,phi_rad\n"
TABLE = HEADER + "0,0.5,-0.25,1.5,0.3,2.5\n0,0.1,0.2,4,1.2,0.7\n1,-1,0,0.25,2.9,1.1\n"
ARRAYS = {
    "gain": np.array([[0.5 - 0.25j, 0.1 + 0.2j], [-1, 0]]),
    "delay_samples": np.array([[1.5, 4], [0.25, 0]]),
    "theta_rad": np.array([[0.3, 1.2], [2.9, 0]]),
    "phi_rad": np.array([[2.5, 0.7], [1.1, 0]]),
}
FLAT = {"user": np.array([1, 1, 2])} | {name: a.ravel()[:3] for name, a in ARRAYS.items()}
EXPECTED = Paths.from_angles(**{name.split("_")[0]: array for name, array in ARRAYS.items()})


def read(tmp_path, text):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    return read_paths(tmp_path / "p.csv", numerology=GRID)


def assert_expected(paths):
    np.testing.assert_allclose(paths.response(POSITIONS, GRID), EXPECTED.response(POSITIONS, GRID))


def traced_response(gain, seconds, zenith, azimuth):
    """One user's h (N, M) as a ray tracer has it: a plane wave leads nearer to its source."""
    towards = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    in_space = np.insert(POSITIONS, 1, 0, axis=1)
    hertz = np.fft.fftfreq(GRID.subcarriers, 1 / GRID.bandwidth_hz)
    spectrum = gain * np.exp(-2j * np.pi * np.outer(hertz, seconds))
    return spectrum @ np.exp(2j * np.pi * in_space @ towards).T


def test_a_sample_file_reads_as_numpy_reads_it():
    raw = np.loadtxt(CHANNELS / "random_00.csv", delimiter=",", skiprows=1).T.reshape(6, 5, 4)
    paths = read_paths(CHANNELS / "random_00.csv")
    assert np.array_equal(paths.gain, raw[1] + 1j * raw[2])
    assert np.array_equal(paths.delay, raw[3])
    np.testing.assert_allclose(paths.direction[..., 0], np.sin(raw[4]) * np.cos(raw[5]))
    np.testing.assert_allclose(paths.direction[..., 1], np.cos(raw[4]))


def test_a_ray_traced_table_follows_the_ray_tracers_convention():
    raw = np.loadtxt(CHANNELS / "street_canyon.csv", delimiter=",", skiprows=1)
    h = read_paths(CHANNELS / "street_canyon.csv", numerology=GRID).response(POSITIONS, GRID)
    for user in range(5):
        _, real, imaginary, *rest = raw[raw[:, 0] == user].T
        np.testing.assert_allclose(h[..., user], traced_response(real + 1j * imaginary, *rest))


def rewritten(edit):
    return "".join(",".join(edit(line.split(","))) + "\n" for line in TABLE.splitlines())


def with_users(first, second):
    return TABLE.replace("\n1,", "\n@,").replace("\n0,", f"\n{first},").replace("@", str(second))


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.upper(),
        "\ufeffsep=;\r\nPaths of user 0 and 1\r\n" + TABLE.replace(",", ";").replace(".", ","),
        "# " + TABLE.replace(",", " "),
        TABLE.replace("\n1,", f"\n\n{HEADER}# moved\n1,"),
        HEADER + "".join(TABLE.splitlines(keepends=True)[:0:-1]),
        rewritten(lambda cells: cells[::-1]),
        rewritten(lambda cells: ["note; 1", *cells, "delay_spread"]),
        with_users(1, 2),
        with_users("0.000e+00", "1.0"),
        with_users(17, 102),
        with_users("ue2", "UE10"),
        "user,gain,delay_samples,theta_rad,phi_rad\n"
        "0,(0.5-0.25j),1.5,0.3,2.5\n0,0.1 + 0.2i,4,1.2,0.7\n1,-1+0i,0.25,2.9,1.1\n",
    ],
)
def test_every_way_of_saving_gives_the_same_channel(tmp_path, text):
    assert_expected(read(tmp_path, text))


@pytest.mark.parametrize(
    ("delay", "value"), [("delay_s", 3e-7), ("Delay (ns)", 300), ("delay [\u00b5s]", 0.3)]
)
def test_units_come_from_the_names(tmp_path, delay, value):
    header = f"user,gain_re,gain_im,{delay},Theta (\u00b0),phi_degrees,doppler_hz\n"
    paths = read(tmp_path, f"{header}0,1,0,{value},90,60,-625\n")
    np.testing.assert_allclose(paths.delay, [[1.5]])
    np.testing.assert_allclose(paths.direction, [[[0.5, 0]]], atol=1e-12)
    np.testing.assert_allclose(paths.doppler, [[-1e-3]])


def test_a_user_may_have_only_zero_gains(tmp_path):
    paths = read(tmp_path, TABLE + "2,0,0,0,0,0\n")
    assert paths.gain.any(axis=1).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("0.2,", "NaN,"), r"line 3, column 3 \(gain_im\): nan or an empty"),
        (TABLE.replace(",1.1", ""), r"line 4, column 6 \(phi_rad\): nan or an empty cell"),
        (TABLE.replace("\n1,", "\n,"), r"line 4, column 1 \(user\): '' is no user"),
        (TABLE.replace(".", ","), "line 2 ends at column 11.*decimal commas"),
        (TABLE.replace("delay_samples", "Delay"), "line 1: 'Delay' names no known unit.*delay_ns"),
        (TABLE.replace("theta_rad", "theta"), "theta_rad or theta_deg"),
        (TABLE.replace("theta_rad,phi_rad", "zenith,azimuth"), "zenith_rad or zenith_deg"),
        (TABLE.replace("phi_rad", "phi_rad,doppler"), "doppler_hz"),
        (TABLE.replace("phi_rad", "phi_rad,delay_ns"), "'delay_samples' and 'delay_ns' both"),
        (TABLE.replace("phi_rad", "phi_rad,User"), "'user' and 'User' both"),
        (TABLE.replace("phi_rad", "azimuth_rad"), "'theta_rad' conflicts with 'azimuth_rad'"),
        (TABLE.replace("gain_im", "phase"), "has no gain_im"),
        (TABLE.replace("gain_re,gain_im", "gain,phase"), "phase_rad or phase_deg"),
        (TABLE.replace("gain_re,gain_im", "gain,note"), "not a complex amplitude"),
        (TABLE.replace("user", "who"), "has no user"),
        (TABLE.removeprefix(HEADER), "has no gain_re"),
        (HEADER, "no row of numbers"),
        (TABLE.replace("2.9", "166"), r"line 4, column 5 \(theta_rad\): 166.*theta_deg"),
        (TABLE.replace("_rad", "_deg") + "1,1,0,1,0.4,0.4\n", "looks like radians"),
        (TABLE.replace("_samples", "_s"), "line 2, column 4.*check the unit"),
        (HEADER + "0,1,0,1.5e-7,1,1\n", "looks like seconds"),
        (with_users(0, 2), "line 4.*'2' is a user, but 1 is none.*zero gain"),
        (with_users("Ann", "ann"), "line 4.*'ann' and 'Ann' may be one user or two"),
        pytest.param(HEADER + "0,1,0,1,1,1\n" * (limits.PATHS + 1), "4,096 paths", id="paths"),
        pytest.param(
            HEADER + "".join(f"{k},1,0,1,1,1\n" for k in range(1025)), "1,024 users", id="users"
        ),
    ],
)
def test_refusals_name_the_place_and_the_mend(tmp_path, text, message):
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read(tmp_path, text)


def save(file, arrays):
    if file.suffix == ".mat":
        savemat(file, arrays, do_compression=True)
    else:
        np.savez_compressed(file, **arrays)
    return file


@pytest.fixture(params=["p.npz", "p.mat"])
def file(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrays",
    [
        ARRAYS,
        FLAT,
        FLAT | {"user": np.array(["a", "a", "bc"]), "gain": FLAT["gain"][:, None]},
        ARRAYS | {"notes": np.array(["kept", 1], object)},
        {"User": np.array([2.0, 1.0])} | {name: a[::-1] for name, a in ARRAYS.items()},
        {n: a for n, a in ARRAYS.items() if n != "gain"}
        | {"gain_re": ARRAYS["gain"].real, "gain_im": ARRAYS["gain"].imag},
    ],
)
def test_array_files(file, arrays):
    assert_expected(read_paths(save(file, arrays)))


def test_a_matlab_struct_with_a_cell_array_of_names(tmp_path):
    fields = FLAT | {"user": np.array(["ann", "ann", "bob"], object)}
    assert_expected(read_paths(save(tmp_path / "p.mat", {"paths": fields})))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi_rad": np.array([[1, np.nan], [1, 1]])}, r"phi_rad\[0, 1\]: nan"),
        ({"phi_rad": np.array([[1, 1], [90, 1]])}, r"phi_rad\[1, 0\]: 90.*phi_deg"),
        ({"phi_rad": np.ones((2, 3))}, "phi_rad has shape"),
        ({"phi_rad": np.ones((2, 2), complex)}, "real numbers"),
        ({"phi_rad": np.full((2, 2), "up", object)}, "phi_rad"),
        ({"user": np.arange(3)}, "user has shape"),
        ({"gain_re": np.ones((2, 2))}, "conflicts"),
    ],
)
def test_bad_arrays(file, change, message):
    with pytest.raises(InputError, match=f"{file.name}.*{message}"):
        read_paths(save(file, ARRAYS | change))


def test_flat_arrays_need_their_users(tmp_path):
    with pytest.raises(InputError, match="add an array called user"):
        read_paths(save(tmp_path / "p.npz", {name: FLAT[name] for name in ARRAYS}))


@pytest.mark.slow
def test_damaged_array_files(file):
    whole = save(file, ARRAYS).read_bytes()
    for content in (whole[:-9], b"", TABLE.encode()):
        file.write_bytes(content)
        with pytest.raises(InputError, match="damaged or not a"):
            read_paths(file)


def test_a_small_file_that_expands_too_far(file, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="expands past the limit"):
        read_paths(save(file, ARRAYS | {"other": np.zeros(20_000)}))


def traced_scene():
    """Sionna's arrays for 2 receive antennas, 3 users and 4 places for paths, one unused."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1, 2, 3, 1, 4, 2)) @ [1, 1j]
    tau, theta, phi, doppler = (rng.uniform(0, top, (1, 3, 4)) for top in (1e-6, 3, 3, 100))
    tau[0, 1, 3] = -1
    return a, tau, theta, phi, doppler


@pytest.mark.parametrize("synthetic", [True, False])
@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("baseband", [True, False])
def test_sionna_arrays(synthetic, paired, baseband):
    a, *others = traced_scene()
    tau, theta, phi, doppler = (array[0] for array in others)
    turned = a * np.exp(-2j * np.pi * GRID.carrier_hz * tau[:, None])
    if not synthetic:
        others = [np.broadcast_to(array[:, None, :, None], a.shape) for array in others]
    given = np.stack([turned, -turned], axis=-1) if baseband else a
    paths = paths_from_sionna(
        (given.real, given.imag) if paired else given, *others, numerology=GRID
    )
    h = paths.response(POSITIONS, GRID)
    for k, used in enumerate(tau >= 0):
        parts = (array[k, used] for array in (turned[0, 0, :, 0], tau, theta, phi))
        np.testing.assert_allclose(h[..., k], traced_response(*parts))
        np.testing.assert_allclose(paths.doppler[k, used], doppler[k, used] / 625e3)


def test_bad_sionna_arrays():
    a, tau, theta, phi, _ = traced_scene()
    for arguments, message in [
        ((a.real, tau), "pair of its real and imaginary"),
        ((a[0, 0], tau), "a has shape"),
        ((np.concatenate([a, a]), tau), "rx0, rx1, tx0.*file.node"),
        ((a, tau[..., :2]), "tau has shape"),
        ((a, -np.ones_like(tau)), "no paths"),
    ]:
        with pytest.raises(InputError, match=message):
            paths_from_sionna(*arguments, theta, phi)

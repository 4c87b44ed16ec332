"""The layouts of other tools, and what a user can pick and adjust in them."""

import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import ROOT
from scipy.io import savemat

from ofdmfas import InputError, Numerology, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import paths_from_sionna, read_paths

INPUTS = ROOT / "tests" / "io" / "inputs" / "channels"
GRID, AT = Numerology(), [[0.25, 0.25], [-0.4, 1.0]]
# User, dB, phase, nanoseconds, zenith and azimuth: the channel that most of the inputs hold.
RAYS = np.array(
    [[1, -80, 0, 100, 90, 30], [1, -86, 90, 175, 60, 120], [2, -100, 180, 150, 100, 250.0]]
)
NAMES = ("user", "gain_db", "phase_deg", "delay_ns", "zenith_deg", "azimuth_deg")
FLAT = dict(zip(NAMES, RAYS.T, strict=True))


def literal(rays=RAYS, facing=90):
    """h (N, M, K): a wave leads at the points that are nearer to its source."""
    h = np.zeros((64, len(AT), int(rays[:, 0].max())), complex)
    right = np.array([np.sin(np.radians(facing)), -np.cos(np.radians(facing)), 0])
    for user, decibels, phase, delay, *angles in rays:
        z, a = np.radians(angles)
        towards = np.array([np.sin(z) * np.cos(a), np.sin(z) * np.sin(a), np.cos(z)])
        turns = [(x * right + [0, 0, y]) @ towards + phase / 360 for x, y in AT]
        turns = turns - np.fft.fftfreq(64, 1 / 20e6)[:, None] * delay * 1e-9
        h[..., int(user) - 1] += 10 ** (decibels / 20) * np.exp(2j * np.pi * turns)
    return h


def read(file, **options):
    """Its h, and its notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        paths = read_paths(file, **options)
    return paths.response(AT, GRID), " ".join(str(note.message) for note in notes)


def right(rays=RAYS, rel=1e-4, **options):
    return pytest.approx(literal(rays, **options), rel=rel, abs=1e-12)


def table(folder, columns, name="paths.csv"):
    lines = [columns, *zip(*columns.values(), strict=True)]
    (folder / name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines), "utf-8")
    return folder / name


def test_the_oracle_has_the_known_value():
    assert literal()[0, 0, 0] == pytest.approx(1.5626e-5 + 1.47635e-4j, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        *((name, "^$") for name in ("right_channel.csv", "elevation.csv", "unit_degree.csv")),
        *((name, "^$") for name in ("qdOutput.json", "sionna_export.npz")),
        ("insite.paths.t001_01.r002.p2m", "0 dBm is taken as sent.*no path comes from user 3"),
        ("deepmimo", "no path comes from user 2"),
        ("deepmimo/delay_t001_tx000_r000.npz", "no path comes from user 2"),
        ("deepmimo_renamed_nan.npz", "no path comes from user 2"),
        ("nyusim_DirPDPInfo.txt", "30 dBm is taken as sent"),
    ],
)
def test_each_layout_gives_the_same_channel(name, note):
    h, notes = read(INPUTS / name)
    assert h[..., :2] == right(rel=0.05 if "nyusim" in name else 1e-4)
    assert not h[..., 2:].any()
    assert re.search(note, notes)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("insite_theta_phi.csv", "or every path is mirrored"),
        ("sionna_export_renamed.npz", "or every path is mirrored"),
        ("paths_total_row.csv", "line 6 is left out, as the total"),
    ],
)
def test_what_may_be_misread_gets_a_note(name, note):
    assert note in read(INPUTS / name)[1]


@pytest.mark.parametrize(
    ("name", "mend"),
    [
        ("gain_in_db.csv", "rename it gain_db"),
        ("gain_in_db.mat", "rename it gain_db"),
        ("elevation_as_zenith.csv", "call the column elevation"),
    ],
)
def test_what_is_in_doubt_is_refused(name, mend):
    with pytest.raises(InputError, match=mend):
        read_paths(INPUTS / name)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_gains_in_any_form_and_no_telling_column_dropped_in_silence(tmp_path, suffix):
    def saved(**columns):
        columns = {name: FLAT[name] for name in NAMES if name != "gain_db"} | columns
        file = tmp_path / f"paths.{suffix}"
        save = {"npz": lambda: np.savez(file, **columns), "mat": lambda: savemat(file, columns)}
        save.get(suffix, lambda: table(tmp_path, columns))()
        return file

    size = 10 ** (FLAT["gain_db"] / 20)
    forms = {"gain_db": FLAT["gain_db"], "gain": size, "path_loss_db": -FLAT["gain_db"]}
    for name, column in forms.items():
        assert read(saved(**{name: column})) == (right(), "")
    assert read(saved(power_dbm=FLAT["gain_db"] + 23), tx_power_dbm=23) == (right(), "")
    notes = read(saved(gain_re=size, gain_im=0 * size, antenna_gain=size))[1]
    assert "left out: phase_deg, antenna_gain" in notes


def test_users_are_picked_turned_aligned_and_normalized(tmp_path):
    file = table(tmp_path, FLAT)
    assert read(file, users=[2, 1])[0][..., ::-1] == right()
    assert read(file, users="2-2")[0][..., 0] == pytest.approx(literal()[..., 1])
    assert read(file, facing=-20)[0] == right(facing=-20)
    for extent, first in (("user", [100, 100, 150]), ("common", [100] * 3)):
        assert read(file, remove_delay=extent)[0] == right(RAYS - np.outer(first, np.eye(6)[3]))
    power = {e: (abs(read_paths(file, normalize=e).gain) ** 2).sum(1) for e in (True, "common")}
    assert power[True] == pytest.approx([1, 1])
    assert (power["common"].mean(), power["common"][1]) == pytest.approx((1, 0.01586), rel=1e-3)
    assert flows.problem({"file.users": [2]}, paths=file).channel.users == 1
    for wrong, message in (
        ({"users": [3]}, "has no user '3'; it has 1, 2"),
        ({"step": 1}, "file.step"),
    ):
        with pytest.raises(InputError, match=message):
            read_paths(file, **wrong)


def test_nodes_and_steps_in_a_table_are_never_merged(tmp_path):
    other = RAYS + np.array([0, -3, 10, 5, 0, 7])
    both = dict(zip(NAMES, np.r_[other, RAYS].T, strict=True))
    file = table(tmp_path, both | {"time": [0.5] * 3 + [0.1] * 3})
    assert read(file) == (
        right(),
        f"{file}: the first of 2 time steps is taken; choose with file.step",
    )
    assert read(file, step=1)[0] == right(other)
    file = table(tmp_path, both | {"bs": ["roof"] * 3 + ["mast"] * 3})
    assert read(file, node="Mast")[0] == right()
    with pytest.raises(InputError, match="has the nodes mast, roof"):
        read_paths(file)


def test_two_spellings_of_a_name_are_one_user(tmp_path):
    assert read(table(tmp_path, FLAT | {"user": ["Caf\u00e9", "Cafe\u0301", "hall"]}))[0] == right()


def test_an_old_insite_file_gets_its_phases_from_the_carrier(tmp_path):
    text = (INPUTS / "insite.paths.t001_01.r002.p2m").read_text()
    (file := tmp_path / "old.p2m").write_text(
        re.sub(r"(?m)^( +\d +\d +\S+) +\S+( +0\.)", r"\1\2", text)
    )
    h, notes = read(file, numerology=Numerology(carrier_hz=2.401e9), users=[1, 2])
    rays = RAYS.copy()
    rays[:, 2] = -360 * 2.401 * rays[:, 3]
    assert (h, "taken from the delays" in notes) == (right(rays), True)
    file.write_text(text[:-90])
    with pytest.raises(InputError, match=r"ends before|does not have"):
        read_paths(file)


def test_qd_takes_a_node_a_step_and_a_downlink(tmp_path):
    links = [json.loads(line) for line in (INPUTS / "qdOutput.json").read_text().splitlines()]
    swap = {
        "TX": "RX",
        "RX": "TX",
        "AOAEL": "AODEL",
        "AODEL": "AOAEL",
        "AOAAZ": "AODAZ",
        "AODAZ": "AOAAZ",
    }
    down = [
        {swap.get(k, k).lower(): [[], *v] if isinstance(v, list) else v for k, v in link.items()}
        for link in links
    ]
    (file := tmp_path / "qd.json").write_text(json.dumps(down, indent=1))
    assert read(file, step=1)[0] == right()
    file.write_text("\n".join(map(json.dumps, [*links, links[0] | {"RX": 2}])))
    assert read(file, node=0)[0] == right()
    with pytest.raises(InputError, match="has the nodes 0, 1, 2; name the one"):
        read_paths(file)


def test_a_few_of_deepmimos_many_receivers_in_one_file(tmp_path):
    parts = {f.name.partition("_t0")[0]: np.load(f) for f in (INPUTS / "deepmimo").iterdir()}
    np.savez(
        file := tmp_path / "all.npz", **{k: np.tile(z[k], (10_000, 1)) for k, z in parts.items()}
    )
    assert read(file, users=[29_997, 1])[0] == right()
    with pytest.raises(InputError, match=r"30,000 users.*file.users"):
        read_paths(file)


def scene(places=2):
    """Sionna's uplink arrays for that channel, traced at 3.5 GHz."""
    a, tau, theta, phi = np.zeros((4, 1, 2, places), complex)
    tau[:] = -1
    for (_, decibels, phase, delay, *angles), at in zip(
        RAYS, ((0, 0), (0, 1), (1, 0)), strict=True
    ):
        a[0][at] = 10 ** (decibels / 20) * np.exp(2j * np.pi * (phase / 360 + 3.5 * delay))
        tau[0][at], (theta[0][at], phi[0][at]) = delay * 1e-9, np.radians(angles)
    return a[:, None, :, None], tau.real, theta.real, phi.real


@pytest.mark.parametrize("old", [False, True], ids=["now", "0.19"])
@pytest.mark.parametrize("downlink", [False, True])
def test_sionnas_arrays_under_their_own_names(tmp_path, old, downlink):
    a, *others = scene(places=5000)  # its padding does not count against the limit
    if downlink:
        a, others = a.swapaxes(0, 2), [array.swapaxes(0, 1) for array in others]
    if old:
        a, others = a[None, ..., None], [array[None] for array in others]
    side = "t" if downlink else "r"
    named = dict(zip(("tau", f"theta_{side}", f"phi_{side}"), others, strict=True))
    np.savez(file := tmp_path / "scene.npz", a=a, **named)
    assert read(file, numerology=Numerology(carrier_hz=3.5e9))[0] == right()
    assert "default carrier of 2.4 GHz" in read(file)[1]
    np.savez(file, a_real=a.real, a_imag=a.imag, frequency=3.5e9, **named)
    h, notes = read(file)
    assert (h, "default carrier" in notes) == (right(), False)


def test_relying_on_the_default_carrier_gets_a_warning():
    for numerology in (None, Numerology(bandwidth_hz=1e6)):
        with pytest.warns(UserWarning, match="default carrier"):
            paths_from_sionna(*scene(), numerology=numerology)
    with warnings.catch_warnings(action="error"):
        paths_from_sionna(*scene(), numerology=Numerology(carrier_hz=2.4e9))


@pytest.mark.slow
def test_matlab_structs_beside_other_variables_and_in_arrays(tmp_path):
    def array_of(elements, names):
        return np.array(elements, [(name, object) for name in names])

    by_path = array_of([tuple(ray) for ray in RAYS], NAMES)
    by_user = array_of([tuple(RAYS[RAYS[:, 0] == k, 1:].T) for k in (1, 2)], NAMES[1:])
    for paths in ({"inner": FLAT}, by_path, by_user):
        savemat(file := tmp_path / "p.mat", {"fc": 2.4e9, "setup": {"name": "x"}, "rays": paths})
        assert read(file) == (right(), "")


@pytest.mark.slow
def test_a_flipped_bit_in_a_mat_file_is_a_clean_error(tmp_path):
    savemat(tmp_path / "p.mat", FLAT)
    whole = (tmp_path / "p.mat").read_bytes()

    def outcome(flip):
        data = bytearray(whole)
        data[flip[0]] ^= 1 << flip[1]
        (file := tmp_path / f"{flip}.mat").write_bytes(data)
        with pytest.raises(InputError, match="damaged") as refusal:
            read_paths(file)
        return str(refusal.value)

    # The type of the first variable's numbers, and its size.
    with ThreadPoolExecutor(2) as pool:
        messages = list(pool.map(outcome, [(176, 6), (177, 7), (176, 0), (163, 6)]))
    assert any("crashed" in message for message in messages)


def test_info_says_what_was_understood_and_what_would_suit(capsys):
    assert main(["info", str(INPUTS / "qdOutput.json"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["format"], facts["users"], facts["paths"]) == ("NIST Q-D", 2, [2, 1])
    assert facts["gain_db"] == pytest.approx([10 * np.log10(1e-8 + 10**-8.6), -100], abs=1e-3)
    assert facts["delay_spread_ns"] == pytest.approx([30.04, 0], abs=0.01)
    keys = {"snr_db": facts["suggested_snr_db"], "ofdm.cp": facts["suggested_cp"]}
    result = flows.run(
        keys | {"control.scheme": "fpa", "run.symbols": 200}, paths=INPUTS / "qdOutput.json"
    )
    assert (result.verdict, result.mse < 0.1) == ("passed", True)


def test_a_far_channel_gets_one_warning_and_its_mend_works():
    keys, file = {"control.effort": 0.1, "run.symbols": 200}, INPUTS / "delay_far.csv"
    with pytest.warns(UserWarning, match="remove the 200 samples") as said:
        flows.run(keys, paths=file)
    assert len(said) == 1
    assert flows.run(keys | {"file.remove_delay": "common"}, paths=file).verdict == "passed"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*go over a pole")
def test_a_clustered_file_is_estimated_nearly_as_well_as_it_is_known():
    keys, file = {"run.baseline": False, "run.symbols": 1000}, INPUTS / "clustered.csv"
    assert flows.run(keys, paths=file).mse < 1.15 * flows.optimize(keys, paths=file).mse

"""Measured antenna patterns."""

import shutil

import numpy as np
import pytest

from ofdmfas import InputError, ModelWarning, flows
from ofdmfas.channel.patterns import element_3gpp
from ofdmfas.io import read_pattern
from ofdmfas.scenario.loading import parse_settings

KEYS = {"channel.model": "cdl-c", "control.scheme": "fpa"}


def lopsided(zenith, azimuth):
    return element_3gpp(zenith + 10, (azimuth + 200) % 360 - 180)


def save(file, first=0, header="Zenith (deg),Azimuth (deg),Gain (dBi)", convert=lambda *row: row):
    zenith, azimuth = (grid.ravel() for grid in np.mgrid[:181:5, first : first + 361 : 5])
    rows = np.transpose(convert(zenith, azimuth, lopsided(zenith, azimuth)))
    np.savetxt(file, rows[::-1], "%.6f", ",", header=header, comments="")
    return file


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"first": -180},
        {"header": ""},
        {"header": "dBi,phi,elevation", "convert": lambda z, a, g: (g, a, 90 - z)},
        {"header": "theta_rad,phi_rad,dbi", "convert": lambda z, a, g: (*np.radians([z, a]), g)},
    ],
)
def test_a_table_gives_the_function_that_it_was_made_from(tmp_path, form):
    zenith, azimuth = np.random.default_rng(0).uniform([0, -180], [180, 180], (500, 2)).T
    errors = read_pattern(save(tmp_path / "p.csv", **form))(zenith, azimuth) - lopsided(
        zenith, azimuth
    )
    assert np.median(abs(errors)) < 0.03
    assert abs(errors).max() < 0.8


def test_the_key_takes_its_file_or_its_rows(tmp_path):
    file = save(tmp_path / "Horn.CSV")
    (tmp_path / "s.toml").write_text('[channel]\npattern = "Horn.CSV"')
    right = flows.optimize(KEYS | {"channel.pattern": lopsided}).mse
    for scenario in (
        flows.load_scenario(tmp_path / "s.toml", changes=KEYS),
        KEYS | parse_settings([f"channel.pattern={file}"]),
        KEYS | {"channel.pattern": np.loadtxt(file, delimiter=",", skiprows=1)},
    ):
        assert flows.optimize(scenario).mse == pytest.approx(right, rel=0.01)
    assert flows.load_scenario(tmp_path / "s.toml").as_dict()["channel"]["pattern"] == str(file)


def test_a_study_knows_a_table_by_its_numbers(tmp_path):
    def sweep(folder):
        text = "trials = 1\nschemes = 'fpa'\nscenario.channel.model = 'cdl-c'\n"
        (folder / "s.toml").write_text(f"{text}grid.channel.pattern = ['3gpp', 'p.csv']")
        return flows.sweep(flows.load_study(folder / "s.toml"), out=tmp_path / "out", jobs=1)

    (first := tmp_path / "first").mkdir()
    save(first / "p.csv")
    assert sweep(first).summary[1]["channel.pattern"].endswith("p.csv")
    moved = shutil.move(first, tmp_path / "moved")
    assert sweep(moved).computed == 0
    save(moved / "p.csv", convert=lambda z, a, g: (z, a, g + 1))
    assert sweep(moved).computed == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("zenith,azimuth,dBi\n-30,0,1\n30,0,1", "head the column elevation"),
        ("zenith,azimuth,dBi\n1.57,0,1\n1.57,3.14,1", "radians"),
        ("zenith,azimuth,dBi\n90,0,1\n90,0,2", "two gains"),
        ("zenith,azimuth\n90,0", "one column each"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=f"p.csv.*{cause}"):
        read_pattern(tmp_path / "p.csv")


def test_a_horizontal_cut_holds_at_every_zenith_with_a_warning(tmp_path):
    (tmp_path / "p.csv").write_text("90,0,8\n90,90,-10\n90,180,-22\n90,270,-10\n90,360,8")
    with pytest.warns(ModelWarning, match="gap of 180 degrees in zenith"):
        assert read_pattern(tmp_path / "p.csv")(60, -60) == pytest.approx(-4)

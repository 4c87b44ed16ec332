"""``ofdmfas aggregate``."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracles import ROOT

from ofdmfas.blocks import channel as noise
from ofdmfas.flows.cli import main

EXAMPLES = ROOT / "examples"
SENSORS = EXAMPLES / "sensors.csv"
READINGS = np.loadtxt(SENSORS, delimiter=",", skiprows=1, usecols=range(1, 25))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = main(["aggregate", *map(str, arguments), "--set", "control.scheme=fpa"])
        return status, *capsys.readouterr()

    return call


def test_json_with_weights_a_scenario_and_paths(command):
    Path("s.toml").write_text("snr_db = 40")
    paths, weights = EXAMPLES / "channels" / "random_00.csv", "1, 2,3,0,0.5"
    status, out, _ = command(
        SENSORS, "--weights", weights, "--scenario", "s.toml", "--paths", paths, "--json"
    )
    found = json.loads(out)
    assert (status, found["function"], found["scenario"]["snr_db"]) == (0, "weighted-mean", 40)
    np.testing.assert_allclose(found["exact"], np.average(READINGS, 0, [1, 2, 3, 0, 0.5]))
    errors = np.subtract(found["estimate"], found["exact"])
    assert found["mse_measured"] == pytest.approx(np.mean(errors**2))
    assert found["mse_analytical"] < 0.1


def test_summary_is_short_and_the_check_can_fail(command, monkeypatch):
    np.save("data.npy", np.random.default_rng(0).standard_normal((3, 20_000)))
    status, out, _ = command("data.npy")
    assert (status, "passed" in out) == (0, True)
    assert len(out.splitlines()) < 40
    add = noise.add_gaussian
    monkeypatch.setattr(noise, "add_gaussian", lambda x, power, rng: add(x, 1.2 * power, rng))
    status, out, _ = command("data.npy")
    assert (status, "failed" in out) == (1, True)


def test_out_is_never_overwritten_unasked(command):
    Path("mean.csv").write_text("mine")
    status, _, error = command(SENSORS, "--out", "mean.csv")
    assert (status, "already exists" in error, Path("mean.csv").read_text()) == (2, True, "mine")
    _, out, _ = command(SENSORS, "--out", "mean.csv", "--overwrite", "--json")
    assert np.loadtxt("mean.csv", skiprows=1).tolist() == json.loads(out)["estimate"]


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "-2"])
def test_bad_cells_are_named(command, cell):
    Path("t.csv").write_text(f"user,a,b,c\nann,1,2,3\nbob,4,{cell},6\n")
    status, out, error = command("t.csv", "--function", "geometric-mean")
    assert (status, out) == (2, "")
    assert "line 3 (bob), column 3 (b)" in error


def test_flags_settle_an_ambiguous_table(command):
    Path("t.csv").write_text("1,5.5,7\n2,6.5,9\n3,1.5,2\n")
    status, _, error = command("t.csv")
    assert (status, "--names or --no-names" in error) == (2, True)
    for flag, exact in (("--names", [4.5, 6]), ("--no-names", [2, 4.5, 6])):
        assert json.loads(command("t.csv", flag, "--json")[1])["exact"] == exact

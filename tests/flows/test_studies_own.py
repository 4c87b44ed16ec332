"""Studies with the user's own parts, and studies that grow."""

import csv
import functools
import importlib
import json
import shutil
import subprocess
import sys

import attrs
import numpy as np
import pytest
from oracles import CHANNELS, ROOT

from ofdmfas import InputError, ResultWarning, blocks, flows, random_paths
from ofdmfas.flows import Study
from ofdmfas.flows.cli import main
from ofdmfas.flows.studies.journal import old_digest
from ofdmfas.optimize import design_at, fpa
from ofdmfas.runtime import as_block

SMALL = {"ofdm.subcarriers": 16, "channel.users": 2, "array.antennas": 2, "control.effort": 0.1}
STUDY = Study(SMALL, grid={"snr_db": [0, 10]}, schemes=["fpa"], trials=3)
RELEASED = ROOT / "tests" / "released" / "0.1.0"


@pytest.fixture(autouse=True)
def _no_figure(monkeypatch, tmp_path, no_overview):
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    yield
    forget()


def forget():
    for name in ("mine", "helpers"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def go(study, out="out", **options):
    return flows.sweep(study, out=out, **{"jobs": 1} | options)


def rows(folder="out", name="results.csv"):
    with open(f"{folder}/{name}") as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def mses(folder="out"):
    return [float(row["mse"]) for row in rows(folder)]


def alone(paths=None, **keys):
    scenario = flows.Scenario(SMALL | {"control.scheme": "fpa"}, **keys)
    return flows.optimize(scenario, paths=paths).mse


def apart(problem, *, start=None, effort=1.0, rng=None, Gap=1.0):
    return design_at(problem, [[0, 0], [Gap, 0]])


def two_paths(rng, *, users, numerology):
    return random_paths(rng, users=users, paths=2)


@pytest.mark.slow
def test_a_model_a_list_and_a_folder_give_a_channel_a_trial(tmp_path):
    study = Study(SMALL, schemes="fpa")
    go(study.replace(paths=two_paths, trials=2), "model")
    assert mses("model") == [alone(two_paths, trial=n) for n in range(2)]
    listed = [random_paths(1, users=3), CHANNELS / "random_01.csv"]
    go(study.replace(paths=listed), "list", jobs=2)
    assert mses("list") == [alone(paths, trial=n) for n, paths in enumerate(listed)]
    (folder := tmp_path / "rooms").mkdir()
    (folder / "README.txt").write_text("mine")
    files = [shutil.copy(CHANNELS / f"random_0{n}.csv", folder / f"{9 + n}.csv") for n in range(3)]
    go(study.replace(paths=folder))
    assert mses() == [alone(file, trial=n) for n, file in enumerate(files)]
    shutil.copy(CHANNELS / "random_07.csv", files[1])
    assert go(study.replace(paths=folder)).computed == 1
    assert mses()[1] == alone(files[1], trial=1)
    with pytest.raises(InputError, match="4 trials need as many channels"):
        go(study.replace(paths=folder), trials=4)


def test_a_schemes_parameter_is_swept_and_the_others_run_once():
    study = Study(SMALL, grid={"scheme.gap": [0.5, 1.5]}, schemes=["fpa", apart], trials=1)
    assert go(study).computed == 3
    problem = flows.problem(SMALL)
    own = [problem.mse(apart(problem, Gap=gap)) for gap in (0.5, 1.5)]
    assert mses() == pytest.approx([alone(), own[0], alone(), own[1]], rel=1e-12)
    with pytest.raises(InputError, match="no scheme of this study takes 'gab'"):
        go(study.replace({"scheme.gab": 1}))


@pytest.mark.slow
def test_metrics_are_columns_and_details_are_kept_apart(tmp_path):
    metrics = {"x": lambda trial: trial.design.positions[1, 0], "gap": lambda trial: None}
    study = Study(SMALL, schemes=["joint"], metrics=metrics, trials=2)
    [summary] = go(study).summary
    kept = [json.loads(line) for line in (tmp_path / "out/details.jsonl").read_text().splitlines()]
    assert [float(row["x"]) for row in rows()] == [trial["positions"][1][0] for trial in kept]
    assert summary["x"] == pytest.approx(np.mean([float(row["x"]) for row in rows()]))
    assert [row["gap"] for row in rows()] == ["", ""]
    solution, fixed = flows.optimize(SMALL), np.array([[-1.5, 0], [1.5, 0]])
    assert kept[0]["trace"]["mse"] == solution.trace[:, 1].tolist()
    trips = [np.hypot(*(solution.design.positions - f).T) for f in (fixed, fixed[::-1])]
    assert kept[0]["travel"] == pytest.approx(min(trips, key=max).sum())
    assert kept[0]["seconds"] > 0
    go(study, "again", jobs=2)
    assert rows("again") == rows()
    assert go(study.replace(metrics={"renamed": metrics["x"]})).computed == 0
    failed = go(study.replace(metrics={"x": lambda trial: trial.design.b})).failures
    assert "the metric x must give one finite real number" in failed[0]["error"]


def test_a_hook_splices_a_block_and_its_parameter_is_swept():
    def louder(loop, gain=1.0):
        loop.flowgraph.insert(as_block(lambda y: gain * y), after=loop.flowgraph.blocks["combiner"])

    keys = SMALL | {"run.symbols": 200, "snr_db": 30, "control.scheme": "fpa"}
    go(Study(keys, grid={"hook.gain": [1, 2]}, methods="waveform", hook=louder, trials=1))
    assert mses() == [flows.run(keys).mse, pytest.approx(2, rel=0.1)]  # the sum of K = 2 over again
    with pytest.raises(InputError, match='add "waveform"'):
        go(Study(hook=blocks.Noise))


def test_only_what_is_new_is_computed():
    grown = STUDY.replace({"snr_db": [20, 10.0, 0]}, schemes={"Fixed": "fpa", "mine": apart})
    renamed = grown.replace(schemes={r"$\alpha$": apart, "other": "fpa"})
    wider = renamed.replace(grid={**grown.grid, "channel.users": [2, 3]})
    counts = [go(study).computed for study in (STUDY, grown, renamed, STUDY, wider)]
    assert counts == [6, 12, 0, 0, 18]
    go(wider, "fresh")
    assert rows() == rows("fresh")


MINE = """
import dataclasses, functools
import attrs
import helpers
from helpers import shift
from ofdmfas.optimize import design_at

OFFSET = 0.01
calls = []

@attrs.frozen
class Knob:
    turn: float = 0.02

@dataclasses.dataclass
class Dial:
    def read(self):
        return 0.03

@functools.cache
def cached():
    return 0.04

def scheme(problem, *, start=None, effort=1.0, rng=None):
    from helpers import late
    calls.append(1)
    gap = 0.5 + OFFSET + helpers.gap() + shift() + late() + Knob().turn + Dial().read() + cached()
    gap += 0.1 * ("b" in {"a", "b", "c"}) + max({0.05, 0.001})
    return design_at(problem, [[0, 0], [gap, 0]])
"""
HELPERS = """
TABLE = {"gap": [0.06]}
def gap():
    return TABLE["gap"][0]
def shift(by=0.07):
    return by
def late():
    return 0.08
def unrelated():
    return 0.99
"""


def write_modules(folder, old="", new=""):
    for name, text in (("mine", MINE), ("helpers", HELPERS)):
        (folder / f"{name}.py").write_text(text.replace(old, new) if old else text)


def with_mine(folder, *edit):
    write_modules(folder, *edit)
    forget()
    return Study(SMALL, schemes=importlib.import_module("mine").scheme, trials=1)


@pytest.mark.parametrize("edit", [*((f"0.0{n}", f"0.1{n}") for n in range(1, 9)), ('"b", ', "")])
def test_an_edit_anywhere_is_noticed(tmp_path, edit):
    study = with_mine(tmp_path)
    assert [go(study).computed, go(study).computed] == [1, 0]
    before = mses()
    assert go(with_mine(tmp_path, "0.99", "0.98")).computed == 0
    assert go(with_mine(tmp_path, *edit)).computed == 1
    go(with_mine(tmp_path, *edit), "fresh")
    assert mses() == mses("fresh") != before


@pytest.mark.slow
def test_workers_run_the_code_that_was_fingerprinted_not_the_file(tmp_path):
    study = with_mine(tmp_path).replace(trials=2)
    write_modules(tmp_path, "0.06", "0.46")
    go(study, jobs=2)
    go(study, "here")
    assert rows() == rows("here")


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_every_process(tmp_path):
    write_modules(tmp_path)
    code = "import mine; from ofdmfas.flows.studies.identity import *; "
    command = [sys.executable, "-c", code + "print(Fingerprints()(mine.scheme))"]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    first, second = (run.communicate()[0] for run in runs)
    assert first == second != b""


def test_a_file_names_code_only_when_allowed(tmp_path, capsys):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "mine.py").write_text(
        "from ofdmfas.optimize import fpa\n"
        "open('ran', 'w').close()\n"
        "def Scheme(problem, **options): return fpa(problem, **options)\n"
        "def twice(trial): return 2 * trial.mse\n"
    )
    (tmp_path / "own" / "scenario.toml").write_text('control.scheme = "mine:Scheme"')
    (tmp_path / "own" / "study.toml").write_text('trials = 1\nschemes = ["fpa", "mine:Scheme"]')
    sweep = ["sweep", "own/study.toml", "--out", "out", "--jobs", "1"]
    for words in (["optimize", "own/scenario.toml"], sweep):
        assert main(words) == 2
        assert "add --allow-code" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert main([*sweep, "--allow-code", "--metric", "own/mine.py:twice"]) == 0
    fixed = flows.optimize({"control.scheme": "fpa"}).mse
    assert [(row["scheme"], float(row["twice"])) for row in rows()] == [
        (name, 2 * fixed) for name in ("fpa", "Scheme")
    ]
    capsys.readouterr()
    assert main(["optimize", "--set", "control.scheme=mine:Scheme", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mse"] == fixed
    assert main(["optimize", "--set", "control.scheme=mine:absent"]) == 2
    assert "cannot load mine:absent" in capsys.readouterr().err


@pytest.mark.slow
def test_a_first_release_study_grows_and_says_that_releases_mix(tmp_path):
    shutil.copytree(RELEASED / "study", "out")
    study, old = flows.load_study(RELEASED / "study.toml"), rows()
    assert go(study.replace(schemes={"Moving": "joint"})).computed == 0
    assert mses() == [float(row["mse"]) for row in old if row["scheme"] == "joint"]
    for expected in (8, 0):
        with pytest.warns(ResultWarning, match=r"ofdmfas 0\.1\.0 and"):
            result = go(study, trials=3)
        assert (result.computed, "0.1.0 and" in str(result)) == (expected, True)
    assert [{k: row[k] for k in old[0]} for row in rows() if row["release"] == "0.1.0"] == old
    assert (tmp_path / "out/journal.jsonl").read_text().startswith('{"ofdmfas_journal": 2,')


def test_a_first_release_scheme_is_kept_until_its_helper_is_edited(tmp_path):
    shutil.copytree(RELEASED / "study", "out")
    study = flows.load_study(RELEASED / "study.toml").replace(methods="formula")
    own, journal = with_mine(tmp_path).schemes["scheme"], tmp_path / "out/journal.jsonl"
    journal.write_text(journal.read_text().replace('"joint"]', f'"{old_digest(own)}"]', 1))
    with pytest.warns(UserWarning, match="kept no record of the helpers"):
        assert go(study.replace(schemes=own)).computed == 0
    assert go(study.replace(schemes=with_mine(tmp_path).schemes)).computed == 0
    assert go(study.replace(schemes=with_mine(tmp_path, "0.06", "0.16").schemes)).computed == 4


def test_a_swept_text_stays_text_in_a_spreadsheet():
    def named(problem, *, name, **options):
        return fpa(problem, **options)

    go(Study(SMALL, grid={"scheme.name": ["=1+1", -1]}, schemes=named, trials=1))
    assert [row["scheme.name"] for row in rows()] == ["'=1+1", "-1"]


def test_two_wrappers_of_one_built_in_scheme_are_two_schemes():
    def turned_down(by):
        @functools.wraps(fpa)
        def scheme(problem, **options):
            design = fpa(problem, **options).design
            return attrs.evolve(design, b=design.b * by)

        return scheme

    study = flows.Study(schemes={"loud": turned_down(1), "faint": turned_down(0.1)}, trials=2)
    loud, faint = flows.sweep(study, jobs=1).summary
    assert faint["mse"] > 10 * loud["mse"]

"""Studies in one process: declaring, reading, statistics, the journal and the figure."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from oracles import ROOT
from scipy import stats

from ofdmfas import InputError, flows
from ofdmfas.flows.cli import main
from ofdmfas.flows.optimizing import solution_of
from ofdmfas.flows.plots.studies import figure
from ofdmfas.flows.plots.studies.panels import scale_of
from ofdmfas.flows.studies import Study, load_study, sweep
from ofdmfas.flows.studies.journal import Entry
from ofdmfas.flows.studies.plan import BUILT_IN, make_plan
from ofdmfas.flows.studies.tables import FEWEST_TRIALS, TrialTable, compare

EXAMPLES = ROOT / "examples"
SMALL = {"ofdm.subcarriers": 16, "channel.users": 2, "array.antennas": 2, "control.effort": 0.1}
STUDY = Study(SMALL, grid={"snr_db": [0, 10]}, schemes=["fpa", "eas"], trials=4)
SAVE_FIGURE = figure.save_overview


@pytest.fixture(autouse=True)
def drawn(monkeypatch, no_overview):
    """Drawing takes longer than these studies, so only the tests that ask for it draw."""
    return lambda: monkeypatch.setattr(figure, "save_overview", SAVE_FIGURE)


def go(study, out, **options):
    return sweep(study, out=out, jobs=1, **options)


def rows(folder, name="results.csv"):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def column(folder, **where):
    return np.array([float(r["mse"]) for r in rows(folder) if where.items() <= r.items()])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_each_row_is_what_optimize_gives_for_that_trial(tmp_path):
    go(STUDY, tmp_path)
    expected = [(snr, s, t) for snr in (0, 10) for s in ("fpa", "eas") for t in range(4)]
    for row, (snr, scheme, trial) in zip(rows(tmp_path), expected, strict=True):
        scenario = flows.Scenario(SMALL, snr_db=snr, trial=trial, control={"scheme": scheme})
        assert (row["snr_db"], row["scheme"], row["trial"]) == (str(snr), scheme, str(trial))
        assert float(row["mse"]) == flows.optimize(scenario).mse


def test_intervals_and_paired_differences_match_scipy(tmp_path):
    result = go(STUDY, tmp_path)
    eas, fpa = (column(tmp_path, snr_db="10", scheme=scheme) for scheme in ("eas", "fpa"))
    last = result.summary[-1]
    expected = stats.ttest_1samp(eas, 0).confidence_interval()
    assert (last["mse_low"], last["mse_high"]) == pytest.approx(expected)
    rivals = {"fpa": fpa, 0: column(tmp_path, snr_db="0", scheme="eas")}
    for row in result.differences[-2:]:
        rival = rivals.pop(row["against"])
        expected = stats.ttest_rel(eas, rival).confidence_interval()
        assert (row["difference_low"], row["difference_high"]) == pytest.approx(expected)
        assert row["ratio_db"] == pytest.approx(10 * np.log10(eas.mean() / rival.mean()))
        assert f"{row['ratio_db']:+.2f} +- " in str(result)


def test_the_interval_on_a_ratio_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    common = rng.gamma(4, size=(2000, 100))
    a, b = common * rng.gamma(8, size=(2, 2000, 100))
    ratios = [compare(2 * x, y)[1] for x, y in zip(a, b, strict=True)]
    covered = [abs(ratio.mean - 10 * np.log10(2)) < ratio.margin for ratio in ratios]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_raising_trials_reuses_and_lowering_loses_nothing(tmp_path):
    go(STUDY, tmp_path / "whole", trials=6)
    counts = [go(STUDY, tmp_path / "parts", trials=n).computed for n in (4, 6, 2, 6)]
    assert counts == [16, 8, 0, 0]
    assert rows(tmp_path / "parts") == rows(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("keep", [5, 100, -30, -1])
def test_a_torn_last_line_is_dropped(tmp_path, keep):
    go(STUDY, tmp_path)
    before, journal = rows(tmp_path), tmp_path / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:keep])
    assert go(STUDY, tmp_path).computed == (16 if keep > 0 else 1)
    assert go(STUDY, tmp_path).computed == 0
    assert rows(tmp_path) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('journal": 2', 'journal": 3', "format version 3.*upgrade"),
        ('journal": 2', 'journal": "2"', "line 1 is damaged"),
        ('"trial": 0', '"trial": -1', "line 4 is damaged; delete"),
        ('"measures": [', '"measures": [oops', "line 4 is damaged; delete"),
        ("ofdmfas_journal", "diary", "not a study's journal"),
    ],
)
def test_a_damaged_or_newer_journal_is_refused(tmp_path, old, new, message):
    go(STUDY, tmp_path)
    journal = tmp_path / "journal.jsonl"
    journal.write_text(journal.read_text().replace(old, new))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        go(STUDY, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (STUDY.replace({"seed": 1}), "seed is 0 there and 1 here"),
        (STUDY.replace({"snr_db": [5, 20]}), "snr_db is 0 there and 5 here"),
        (STUDY.replace(paths=EXAMPLES / "channels/random_00.csv"), "paths is"),
    ],
)
def test_a_different_study_is_refused(tmp_path, other, message):
    go(STUDY, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"different study: {message}"):
        go(other, tmp_path)
    assert contents(tmp_path) == before


def test_a_scheme_that_always_failed_can_be_mended_in_place(tmp_path, drawn):
    drawn()
    with pytest.warns(UserWarning, match="no figure is drawn"):
        broken = go(STUDY.replace(schemes={"mine": lambda problem: None}), tmp_path)
    assert len(broken.failures) == 8
    assert broken.failures[0]["command"].startswith("flows.optimize(flows.Scenario({")
    assert go(STUDY.replace(schemes={"mine": "fpa"}), tmp_path).summary[0]["trials"] == 4


def test_foreign_results_are_refused(tmp_path):
    (tmp_path / "results.csv").write_text("mine\n")
    with pytest.raises(InputError, match=r"results\.csv already exists"):
        go(STUDY, tmp_path)
    assert contents(tmp_path) == {"results.csv": b"mine\n"}


def test_a_failing_trial_is_reported_with_its_command_and_tried_again(
    tmp_path, monkeypatch, capsys
):
    def unlucky(truth, _):
        if (truth.scenario.trial, truth.scenario.snr_db) == (1, 20):
            raise ArithmeticError("bad\nluck")
        return solution_of(truth)

    words = ["sweep", "paper-snr", "--out", str(tmp_path), "--trials", "3", "--jobs", "1"]
    words += ["--set", "control.scheme=fpa", "--set", "snr_db=[0,20]", "--set=array.region=[3,2]"]
    with monkeypatch.context() as patch:
        patch.setattr("ofdmfas.flows.studies.trial.solution_of", unlucky)
        assert main(words) == 1
    assert [row["error"] for row in rows(tmp_path)] == [""] * 4 + ["ArithmeticError: bad luck", ""]
    assert [row["trials"] for row in rows(tmp_path, "summary.csv")] == ["3", "2"]
    command = capsys.readouterr().err.partition("repeat it with: ")[2].splitlines()[0]
    assert rows(tmp_path, "failures.csv")[0]["command"] == command
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    repeated = json.loads(capsys.readouterr().out)["mse"]
    assert main(words) == 0
    assert float(rows(tmp_path)[4]["mse"]) == repeated
    assert not (tmp_path / "failures.csv").exists()


@pytest.mark.slow
def test_a_point_stops_at_the_first_count_that_is_precise_enough(tmp_path):
    study = STUDY.replace(schemes="fpa", trials=150)
    go(study, tmp_path / "all")
    early = go(study.replace(precision=0.15), tmp_path / "early")
    go(study.replace(precision=0.15), tmp_path / "all")
    assert rows(tmp_path / "early") == rows(tmp_path / "all")
    go(study, tmp_path / "all")
    for row in early.summary:
        mse = column(tmp_path / "all", snr_db=str(row["snr_db"]))
        margins = {n: stats.t.ppf(0.975, n - 1) * stats.sem(mse[:n]) for n in range(20, 150)}
        assert row["trials"] == min(n for n in margins if margins[n] <= 0.15 * mse[:n].mean())
    assert early.summary[0]["trials"] != early.summary[1]["trials"]


def test_stopping_does_not_depend_on_the_order_of_arrival():
    plan = make_plan(STUDY.replace(trials=200, precision=0.1))
    rng = np.random.default_rng(0)
    mse, counts = rng.gamma(5, size=(4, 200)), set()
    for _ in range(5):
        trial_table = TrialTable(plan)
        for case, trial in rng.permutation(list(np.ndindex(4, 200))):
            trial_table.record(
                case, trial, Entry((mse[case, trial], 0, 0, 0, 0)) if trial != 3 else "failed"
            )
        counts.add(tuple(len(s.values) for s in trial_table.series() if s.place["scheme"] == "fpa"))
    [stops] = counts
    assert all(FEWEST_TRIALS < stop < 200 for stop in stops)


@pytest.mark.slow
def test_each_sweeps_one_key_at_a_time_by_both_methods(tmp_path, drawn):
    drawn()
    base = SMALL | {"run.symbols": 100}
    each = {"impairments.cfo": [0, 0.01], "impairments.adc_bits": ["none", 6]}
    study = Study(base, each=each, schemes={r"my $\oops$": "fpa"}, methods=["formula", "waveform"])
    with pytest.raises(InputError, match="must start with a letter"):
        study.replace(schemes={"=1+1": "fpa"})
    result = go(study, tmp_path, trials=1)
    assert result.computed == 5  # the formula with and without the ADC; the plain waveform once
    last = rows(tmp_path)[-1]
    alone = flows.run(flows.Scenario(base | {"impairments.adc_bits": 6, "control.scheme": "fpa"}))
    assert (last["varied"], last["value"]) == ("impairments.adc_bits", "6")
    assert (float(last["mse"]), last["check"]) == (alone.measurement.mse, "passed")
    assert [row["against"] for row in result.differences[-2:]] == [None, "formula"]
    assert (tmp_path / "mse.png").read_bytes().startswith(b"\x89PNG")
    assert b"Type3" not in (tmp_path / "mse.pdf").read_bytes()


def test_zero_and_none_stand_beside_the_scale():
    log = scale_of("impairments.cfo", [0, 1e-3, 1e-2, 1e-1])
    assert (log.log, log.places[0]) == (True, pytest.approx(1e-4))
    linear = scale_of("impairments.adc_bits", [None, 8, 6, 4])
    assert (linear.log, linear.places[None]) == (False, 10)
    assert not scale_of("snr_db", [1, 10, 100]).log
    assert not scale_of("channel.users", range(1, 30)).log
    assert scale_of("array.region", [3, (3, 1)]).places == {3: 0, (3, 1): 1}


@pytest.mark.slow
def test_set_holds_a_swept_key_or_gives_it_new_values():
    assert STUDY.replace({"snr_db": 5}).grid == {"snr_db": (5,)}
    assert STUDY.replace(grid={"snr_db": np.arange(2)}).grid == {"snr_db": (0, 1)}
    assert list(STUDY.replace({"control.scheme": ["mm", "sca"]}).schemes) == ["mm", "sca"]
    held = load_study("impairments").replace({"impairments.cfo": 0.01, "control.tracking": True})
    assert {case.scenario.impairments.cfo for case in make_plan(held).cases} == {0.01}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*BUILT_IN, EXAMPLES / "study.toml"], ids=lambda n: Path(n).stem)
def test_every_point_of_the_shipped_studies_is_valid(name, capsys):
    assert len(make_plan(load_study(name)).points) >= 5
    with pytest.raises(SystemExit):
        main(["sweep", "--help"])
    assert name not in BUILT_IN or name in "".join(capsys.readouterr().out.split())


def test_a_path_file_is_found_beside_the_study(tmp_path):
    (tmp_path / "room.csv").write_bytes((EXAMPLES / "channels/random_00.csv").read_bytes())
    (tmp_path / "study.toml").write_text('paths = "room.csv"\nschemes = ["fpa"]')
    [row] = go(tmp_path / "study.toml", tmp_path / "out", trials=1).summary
    scenario = flows.Scenario({"control.scheme": "fpa"})
    assert row["mse"] == flows.optimize(scenario, paths=tmp_path / "room.csv").mse


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no study"),
        ("version = 2", "format version is 2.*upgrade"),
        ("trails = 2", "did you mean 'trials'"),
        ("snr_db = 2", r"belongs under \[scenario\]"),
        ("[grid]\ntrials = 2", "move it above"),
        ("[grid]\nsnr = [1]", "study.toml: unknown key 'snr'"),
        ("[grid]\nsnr_db = 0,10", "must be a list"),
        ("[grid]\nsnr_db = [1, 1.0]", "twice"),
        ("[grid]\nsnr_db = [1, nan]", "finite"),
        ("[grid]\nsnr_db = [{a = 1}]", "unknown key"),
        ("[grid]\nchannel.users = [1, 0]", "channel.users must be"),
        ("[grid]\narray.antennas = [4, 200]", "at array.antennas=200"),
        ("[grid]\ncontrol.scheme = ['mm']", "use the study's trials and schemes"),
        ("[grid]\nimpairments.cfo = [0, 0.1]", 'add "waveform"'),
        ("grid.seed = [1]\neach.seed = [2]", "both grid and each"),
        ("grid = 3", "must be a table"),
        ("schemes = ['fpa', 'join']", "did you mean 'joint'"),
        ("schemes = []", "empty"),
        ("methods = 'wave'", "methods cannot be"),
        ("methods = 'waveform'\nscenario.run.warmup = 5000", "no symbols to score"),
        ("precision = 5", "precision must be"),
        ("trials = 9_000_000\ngrid.seed = [1, 2]", "over the limit"),
        ("scenario.trial = 1", "numbers its own trials"),
        ("paths = 4", "channel.paths"),
        ("paths = 'gone.csv'", "gone.csv does not exist"),
        ("paths = 'gone.csv'\ngrid.channel.users = [1, 2]", "cannot be swept"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        go(tmp_path / "study.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_misspelt_built_in_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'paper-snr'"):
        load_study("paper_snr")


@pytest.mark.parametrize("key", ["ofdm.carrier_hz", "channel.path_loss_db"])
def test_what_a_radio_fixes_cannot_be_swept_through_it(key):
    class Unused:
        def move(self, *_):
            raise AssertionError

        exchange = move

    study = Study(grid={key: [100, 200]}, methods="waveform")
    with pytest.raises(InputError, match=f"a radio takes the place of {key}"):
        sweep(study, radio=Unused())

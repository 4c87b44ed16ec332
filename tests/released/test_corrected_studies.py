"""A study from before the theory of impairments opens as it was, and is never mixed with ours."""

import csv
import shutil
from pathlib import Path

import pytest

from ofdmfas import ResultWarning, flows

STORED = Path(__file__).with_name("0.2.0") / "study-impaired"
STUDY = flows.load_study(STORED.with_suffix(".toml"))
KEY = "impairments.pa_backoff_db"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_overview")]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "study")


def impaired(result):
    with (result.folder / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row[KEY] != "none"]
    return [(row["method"], int(row["trial"]), row["mse"]) for row in rows]


@pytest.mark.filterwarnings("error")
def test_it_opens_with_its_rows_as_they_were(folder):
    assert flows.sweep(STUDY, out=folder, jobs=1).computed == 0
    assert (folder / "results.csv").read_bytes() == (STORED / "results.csv").read_bytes()


@pytest.mark.filterwarnings("ignore:these trials come from")
@pytest.mark.parametrize("growth", [{"trials": 3}, {"grid": {KEY: [None, 0, 6]}}], ids=str)
def test_growing_it_gives_the_curves_of_a_new_study(folder, tmp_path, growth):
    study = STUDY.replace(**growth)
    with pytest.warns(ResultWarning, match="no curve mixes the two"):
        grown = flows.sweep(study, out=folder, jobs=1)
    new = flows.sweep(study, out=tmp_path / "new", jobs=1)
    assert impaired(grown) == impaired(new)
    assert grown.computed == new.computed - 4  # the unimpaired trials are kept
    assert (
        (folder / "journal.jsonl").read_bytes().startswith((STORED / "journal.jsonl").read_bytes())
    )
    assert flows.sweep(study, out=folder, jobs=1).computed == 0


@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
def test_a_growth_that_was_cut_short_mixes_nothing(folder, tmp_path):
    journal, study = folder / "journal.jsonl", STUDY.replace(trials=3)
    before = impaired(flows.sweep(STUDY, out=folder, jobs=1))
    first = len(journal.read_text().splitlines())
    whole = impaired(flows.sweep(study, out=folder, jobs=1))
    lines = journal.read_text().splitlines(keepends=True)
    for cut in range(first + 1, len(lines), 3):
        journal.write_text("".join(lines[:cut]))
        small = impaired(flows.sweep(STUDY, out=folder, jobs=1))
        assert small in (before, [row for row in whole if row[1] < 2])
        assert impaired(flows.sweep(study, out=folder, jobs=1)) == whole

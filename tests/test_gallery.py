"""The gallery's notebooks run in a kernel, where their own assertions hold, and show a picture."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from oracles import ROOT

NOTEBOOKS = sorted((ROOT / "docs" / "gallery").glob("*.ipynb"))


def pictures(notebook):
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    return sum("image/" in "".join([*data, data.get("text/html", "")]) for data in shown)


@pytest.mark.slow
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_runs_and_has_its_pictures_stored(file, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(file, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_federated_learning_at_a_high_snr_keeps_up_with_an_ideal_link(
    tmp_path, monkeypatch, capsys
):
    program = Path(__file__).parent / "released/0.3.0/programs/federated.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [program.name, "--seeds=2", "--rounds=6", "--snr-db=20"])
    runpy.run_path(str(program), run_name="__main__")
    ideal, *over_the_air, _ = map(float, re.findall(r"(\S+) \+- ", capsys.readouterr().out))
    assert ideal > 25  # guessing gives 10
    assert over_the_air == pytest.approx([ideal] * 2, abs=1.5)

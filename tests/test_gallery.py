"""The gallery's notebooks run in a kernel, where their own assertions hold, and show a picture."""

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

"""Every snippet and example runs, and the reference pages match the code."""

import re
import runpy
import shlex
import sys

import pytest
from oracles import ROOT

from ofdmfas.flows.cli import main
from ofdmfas.scenario.keys import DEFAULTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OWN_TESTS = "gnuradio|paper|pictures"  # the examples that other tests run
EXAMPLES = [f for f in sorted(ROOT.glob("examples/*.py")) if not re.match(OWN_TESTS, f.name)]
SMALL = {"animation": "27", "federated": "--seeds 2 --rounds 3"}


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
def test_snippets_run(page, scratch):
    namespace = {"__name__": "__main__"}
    for snippet in fenced(page, "python"):
        exec(compile(snippet, page.name, "exec"), namespace)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.name)
def test_examples_run(example, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example.name, *SMALL.get(example.stem, "").split()])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or list(scratch.glob("*.png"))


def test_the_scenario_commands_run(scratch):
    (commands,) = fenced(ROOT / "docs" / "scenarios.md", "sh")
    assert [main(shlex.split(line)[1:]) for line in commands.splitlines()] == [0, 0, 0]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?sm)```.*?```|^    [^\n]*", "", page.read_text("utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    assert [key for key in DEFAULTS if f"`{key}`" not in text] == []


@pytest.mark.parametrize(("name", "maker"), [("blocks", "page"), ("scenarios", "scenarios_page")])
def test_the_reference_is_current(name, maker):
    page = runpy.run_path(str(ROOT / "docs" / "reference.py"))[maker]()
    assert (ROOT / "docs" / f"{name}.md").read_text("utf-8") == page


def test_the_papers_baseline_is_all_that_its_second_sweep_computes(scratch):
    result = runpy.run_path("examples/paper.py")["main"](2)
    assert (result.computed, result.failures) == (3 * 2, [])
    assert [(scratch / f"paper/{name}.pdf").exists() for name in ("mean", "cdf")] == [True] * 2

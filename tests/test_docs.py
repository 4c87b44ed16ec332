"""Every snippet and example runs, and the reference pages match the code."""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest
from manual import PAGES, fenced
from oracles import ROOT
from PIL import Image

from ofdmfas import flows
from ofdmfas.flows.cli import main
from ofdmfas.scenario.keys import DEFAULTS


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
def test_snippets_run(page, scratch, monkeypatch):
    monkeypatch.syspath_prepend(scratch)
    namespace = {"__name__": "__main__"}
    for snippet in fenced(page, "python"):
        exec(compile(snippet, page.name, "exec"), namespace)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(f"examples/{name}", run_name="__main__")


def test_every_example_has_a_test():
    tests = "".join(file.read_text("utf-8") for file in (ROOT / "tests").glob("**/test_*.py"))
    far_sides = ("gnuradio_air.py", "gnuradio_channel.py")  # which the other two start
    names = (file.name for file in (ROOT / "examples").glob("*.py"))
    assert [name for name in names if name not in tests and name not in far_sides] == []


@pytest.mark.slow
def test_the_animation_shows_a_picture_that_changes(scratch, monkeypatch):
    run_example("animation.py", monkeypatch, "27")
    with Image.open("live.gif") as gif:
        first = np.asarray(gif.convert("RGB"))
        gif.seek(2)
        changed = (np.asarray(gif.convert("RGB")) != first).any(2)
        assert gif.n_frames == 3
    assert 0.001 < changed.mean() < 0.5


def test_the_iq_imbalance_is_the_manuals_and_gives_the_textbooks_image(scratch, monkeypatch):
    shown = fenced(ROOT / "docs/guide/4-your-own-part.md", "python")[0]
    assert (scratch / "examples/iq_imbalance.py").read_text().endswith(shown)
    keys = {"impairments.stages": run_example("iq_imbalance.py", monkeypatch)["IQImbalance"]}
    block = flows.build_loop(keys).flowgraph.blocks["iq_imbalance"]
    tone = np.exp(2j * np.pi * np.arange(8) / 8) * np.ones((1, 4, 1))
    wanted, image = np.fft.fft(block.function(tone))[0][:, [1, -1]].T / 8
    mismatch = 2 * wanted - 1
    assert image == pytest.approx((1 - mismatch.conj()) / 2)
    assert 0.1 < abs(20 * np.log10(abs(mismatch))).max() <= 1
    assert 0.5 < abs(np.angle(mismatch, deg=True)).max() <= 5


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_readme_shows_what_a_run_prints():
    """On another processor, rounding may lead the search to another layout."""
    shown, printed = fenced(ROOT / "README.md", "text")[0], str(flows.run())
    labels = [[row.split("  ")[0] for row in text.splitlines()] for text in (shown, printed)]
    assert labels[0] == labels[1]
    ours, theirs = (float(re.search(r"MSE +(\S+)", text)[1]) for text in (shown, printed))
    assert ours == pytest.approx(theirs, rel=0.03)


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    assert [key for key in [*DEFAULTS, "ofdm.preset"] if f"`{key}`" not in text] == []


def test_the_table_of_keys_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "reference.py"))["scenarios_page"]()
    assert (ROOT / "docs" / "scenarios.md").read_text("utf-8") == page


@pytest.mark.slow
def test_the_papers_baseline_is_all_that_its_second_sweep_computes(scratch):
    result = runpy.run_path("examples/paper.py")["main"](1)
    assert (result.computed, result.failures) == (3, [])
    assert [(scratch / f"paper/{name}.pdf").exists() for name in ("mean", "cdf")] == [True] * 2

"""What a notebook shows, and what goes from it into a paper."""

import base64
import inspect
import io
import re

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from public import PUBLIC, methods

import ofdmfas
from ofdmfas import blocks, flows, optimize
from ofdmfas.flows import plots

FIXED = {"control.scheme": "fpa", "control.csi": "perfect"}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    schemes = {"fpa": "fpa", "R&D_1, $w_n^2$": "ula"}
    study = flows.Study(grid={"snr_db": [-5, 10]}, schemes=schemes, trials=3)
    return {
        "run": flows.run(FIXED | {"run.symbols": 200}),
        "optimum": flows.optimize(FIXED),
        "sum": flows.aggregate(np.arange(500.0).reshape(5, 100), scenario=FIXED),
        "sweep": flows.sweep(study, out=tmp_path_factory.mktemp("sweep"), jobs=1),
    }


def test_objects_that_hold_arrays_have_a_repr_of_one_short_line(results):
    run, loop = results["run"], flows.build_loop()
    problem, design = run.problem, run.design
    held = [problem, problem.channel, design, run.measurement, run.prediction, run.scenario]
    held += [optimize.mse_gradient(problem, design), optimize.fpa(problem), results["sweep"].study]
    held += [run.measurement.history, optimize.batch_mse(problem, [design.positions] * 9)]
    held += [loop, loop.flowgraph, *loop.flowgraph.blocks.values(), blocks.Gain(np.ones(500))]
    for text in map(repr, [*results.values(), *held, ofdmfas.Sites(np.ones((99, 2)).cumsum(0))]):
        assert (len(text) < 600, "\n" in text) == (True, False), text
    assert f"mse={run.mse:.6g}" in repr(run)
    assert "b=<complex128 array (5, 64)>" in repr(design)
    assert repr(blocks.RappAmplifier(4)) == "RappAmplifier(saturation=4)"
    assert repr(flows.Scenario(snr_db=3)) == "Scenario({'snr_db': 3})"


def test_a_users_own_repr_stays():
    @attrs.define
    class Mine(ofdmfas.Block):
        def __repr__(self):
            return "mine"

    assert repr(Mine()) == "mine"


@pytest.mark.parametrize("name", ["run", "optimum", "sum", "sweep"])
def test_a_result_shows_as_its_summary_with_a_picture(results, name):
    page = results[name]._repr_html_()
    cells = " ".join(re.findall("<td[^>]*>(.*?)</td>", page))
    assert re.findall(r"\d\.\d+", cells) == re.findall(r"\d\.\d+", str(results[name])) != []
    assert "R&D" not in page
    (png,) = re.findall('base64,(.*?)"', page)
    assert np.asarray(Image.open(io.BytesIO(base64.b64decode(png)))).std() > 5


def test_a_sweep_is_a_latex_table(results):
    lines = results["sweep"].to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{llllll}"
    assert lines[2] == r"snr\_db & scheme & trials & MSE & vs fpa & vs snr\_db=$-$5 \\"
    mean = results["sweep"].summary[1]["mse"]
    assert lines[5].startswith(rf"$-$5 & R\&D\_1, $w_n^2$ & 3 & {mean:#.4g} $\pm$ ")
    assert all(line[0] == "%" for line in lines[lines.index(r"\end{tabular}") + 1 :])


def test_eps_blends_bands_and_leaves_the_figure_as_it_was(results, tmp_path, caplog):
    figure = plots.study(results["sweep"], kind="cdf")
    before = figure._repr_png_()
    plots.save_figure(figure, tmp_path / "a.eps")
    text = (tmp_path / "a.eps").read_text("latin-1")
    assert text.startswith("%!PS-Adobe-3.0 EPSF")
    assert "colorimage" in text
    assert "transparency" not in caplog.text
    assert figure._repr_png_() == before


def test_in_eps_no_band_hides_another_and_lines_are_tinted(tmp_path):
    axes = (figure := Figure(figsize=(2, 2))).add_subplot()
    for colour in ("#ff0000", "#0000ff"):
        axes.fill_between([0, 1], 1, color=colour, alpha=0.2)
    axes.plot([0, 1], color="black", alpha=0.25)
    plots.save_figure(figure, tmp_path / "a.eps")
    text = (tmp_path / "a.eps").read_text("latin-1")
    assert re.search(r"(cca[34]d[67]){9}", text)  # white under red under blue
    assert re.search(r"0\.750* setgray", text)


def test_a_summary_does_not_say_how_curves_were_found():
    curves = {"measured": lambda problem: 1.0}
    alone, beside = (flows.Study(schemes=s, curves=curves, trials=2) for s in ([], ["fpa"]))
    assert "formula" not in str(flows.sweep(alone, jobs=1))
    assert "Means by formula, and as each curve gives them" in str(flows.sweep(beside, jobs=1))


def test_pgf_needs_no_latex_and_keeps_its_images_beside_it(results, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    plots.save_figure(plots.landscape(results["run"]), tmp_path / "a.pgf")
    text = (tmp_path / "a.pgf").read_text("utf-8")
    images = re.findall(r"\{(a-img\d+\.png)\}", text)
    assert {file.name for file in tmp_path.iterdir()} == {"a.pgf", *images} != {"a.pgf"}
    assert "fixed layout" in text


@pytest.mark.parametrize("name", [n for n, o in PUBLIC.items() if not n.endswith("Error")])
def test_help_shows_array_types_by_their_names(name):
    found = PUBLIC[name]
    for function in filter(
        callable, [found, *(methods(found).values() if isinstance(found, type) else ())]
    ):
        assert not re.search(r"_typing|numpy\.dtype\[", str(inspect.signature(function)))

"""Figures of stored studies show what the tables hold."""

import csv
import json
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import ROOT
from scipy import stats

from ofdmfas import InputError, flows
from ofdmfas.flows import plots
from ofdmfas.flows.cli import main
from ofdmfas.flows.plots.studies.panels import looks_of, scale_of
from ofdmfas.output.figures import render

SMALL = {"ofdm.subcarriers": 16, "channel.users": 2, "array.antennas": 2, "control.effort": 0.1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    metrics = {"twice": lambda trial: 2 * trial.mse}
    study = flows.Study(SMALL, grid={"snr_db": [0, 30]}, schemes=["fpa", "joint"], metrics=metrics)
    return flows.sweep(study, out=tmp_path_factory.mktemp("study"), trials=6, jobs=1).folder


def column(folder, snr, scheme="joint"):
    with (folder / "results.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["snr_db"], r["scheme"]) == (str(snr), scheme)]
    return np.array([float(row["mse"]) for row in rows])


def curve(figure, label="Joint"):
    [line] = [line for line in figure.axes[0].lines if line.get_label() == label]
    return np.array(line.get_data())


def test_each_kind_draws_the_tables_numbers(folder):
    low, high = column(folder, 0), column(folder, 30)
    means = np.array([[0, 30], [low.mean(), high.mean()]])
    assert curve(plots.study(folder)) == pytest.approx(means)
    assert curve(plots.study(folder, metric="twice"))[1] == pytest.approx(2 * means[1])
    gain = 10 * np.log10([column(folder, snr, "fpa").mean() for snr in (0, 30)] / means[1])
    assert curve(plots.study(folder, kind="gain"))[1] == pytest.approx(gain)
    at_zero = {"where": {"snr_db": 0.0}}
    x, share = curve(plots.study(folder, kind="cdf", **at_zero))[:, 1:]
    assert (x, share) == (
        pytest.approx(np.sort(low)),
        pytest.approx(stats.ecdf(low).cdf.evaluate(x)),
    )
    x, share = curve(plots.study(folder, kind="outage", **at_zero))[:, 1:]
    assert share == pytest.approx([(low > at).mean() for at in x])
    outage = plots.study(folder, kind="outage", threshold=np.sort(low)[3])
    assert curve(outage)[1] == pytest.approx([2 / 6, 0])
    kept = [json.loads(line) for line in (folder / "details.jsonl").read_text().splitlines()][6:12]
    steps = [[*zip(t["trace"]["iteration"], t["trace"]["mse"], strict=True)] for t in kept]
    x, best = curve(plots.study(folder, kind="convergence", **at_zero))
    assert best == pytest.approx(
        [np.mean([min(m for i, m in s if i < n) for s in steps]) for n in x]
    )
    assert best[-1] == pytest.approx(low.mean())


def test_it_draws_on_the_users_axes_in_their_colours(folder):
    ax = Figure().subplots()
    ax.plot([0, 30], [1, 1], label="bound")
    labels = {"joint": r"$\alpha$", "fpa": r"$\oops$", "snr_db": r"$\gamma$"}
    assert plots.study(folder, ax=ax, labels=labels, colours={"joint": "k"}) is ax.figure
    entries = {line.get_label(): line.get_color() for line in ax.get_legend().get_lines()}
    assert list(entries) == ["bound", r"\$\oops\$", r"$\alpha$"]
    assert entries[r"$\alpha$"] == "#000000" != entries[r"\$\oops\$"]
    assert ax.get_xlabel() == r"$\gamma$"
    assert render(ax.figure, "png")


def test_looks_never_collide():
    schemes = ["fpa", "joint", *map(str, range(60))]
    looks = looks_of(schemes, {}, {"0": "#d55e00"}, {"1": "s"}).values()
    assert len({look.colour for look in looks}) == len({look.marker for look in looks}) == 62


def written(folder, cells, failed=()):
    lines = [
        f"{snr},waveform,{scheme},0,{value},{'failed' if (snr, scheme) in failed else 'passed'},"
        for scheme in ("fpa", "joint")
        for snr, values in cells.items()
        for value in values
    ]
    header = "snr_db,method,scheme,trial,mse,check,error"
    (folder / "results.csv").write_text("\n".join([header, *lines]))
    return folder


def test_error_bars_stay_over_zero_inside_the_axes_and_apart(tmp_path):
    cells = {0: [1, 1.1, 0.9], 15: [0.01, 0.02, 0.05], 30: [1e-3, 1e-3, 3e-3]}
    [ax] = (figure := plots.study(written(tmp_path, cells))).axes
    render(figure, "png")
    first, second = (container.lines[2][0] for container in ax.containers)
    ends = np.array(first.get_segments())[..., 1]
    assert ax.get_ylim()[0] < ends.min() < ends.max() < ax.get_ylim()[1]
    low, high = stats.ttest_1samp(cells[15], 0).confidence_interval()
    assert low < 0
    assert np.log(ends[1] / np.mean(cells[15])) == pytest.approx(
        np.array([-1, 1]) * (high - low) / (high + low)
    )
    apart = second.get_transform().transform([0, 1]) - first.get_transform().transform([0, 1])
    assert apart * 72 / figure.dpi == pytest.approx([2.2, 0])
    assert ax.get_xlim()[0] < 0 < 30 < ax.get_xlim()[1]


def test_failed_checks_are_marked_and_a_cdf_has_wilsons_band(tmp_path):
    folder = written(tmp_path, {0: [1, 2, 3, 4], 10: [1, 1, 1, 2]}, failed=[(10, "joint")])
    figure = plots.study(folder)
    [ring] = [line for line in figure.axes[0].lines if line.get_markersize() == 8]
    assert ring.get_xydata().tolist() == [[10, 1.25]]
    assert "failed" in figure.legends[0].get_texts()[-1].get_text()
    [ax] = plots.study(folder, kind="cdf", where={"snr_db": 0}).axes
    x, y = ax.collections[0].get_paths()[0].vertices.T
    low, high = stats.binomtest(2, 4).proportion_ci(method="wilson")
    assert [y[x == 3].min(), y[x == 2].max()] == pytest.approx([low, high])


def test_rayleigh_stands_left_of_any_rician_factor():
    assert scale_of("channel.rician_k_db", [None, 0, 10, 20]).places[None] == -10


@pytest.mark.slow
def test_the_command_starts_from_the_studys_own_figure(tmp_path, monkeypatch):
    own = {"metric": "twice", "beside": "mse", "labels": {"twice": "Double", "fpa": "Still"}}
    metrics = {"twice": lambda trial: 2 * trial.mse}
    study = flows.Study(
        SMALL, grid={"snr_db": [0, 9]}, schemes=["fpa"], metrics=metrics, figure=own
    )
    flows.sweep(study, out=tmp_path, trials=2, jobs=1)
    drawn = {}
    monkeypatch.setattr(plots, "save_figure", lambda f, out, **_: drawn.update({out.name: f}))
    assert main(["plot", str(tmp_path)]) == main(["plot", str(tmp_path), "--kind", "cdf"]) == 0
    means = [2 * column(tmp_path, snr, "fpa").mean() for snr in (0, 9)]
    assert curve(drawn["twice-mean.png"], "Still")[1] == pytest.approx(means)
    assert drawn["twice-mean.png"].axes[0].get_ylabel() == "Double"
    assert drawn["mse-cdf.png"].legends[0].get_texts()[0].get_text() == "Still"
    (tmp_path / "figure-options.json").write_text("[1]")
    assert main(["plot", str(tmp_path)]) == 2


def test_the_command_draws_a_first_release_study_and_overwrites_nothing(tmp_path, capsys):
    old = str(shutil.copytree(ROOT / "tests/released/0.1.0/study", tmp_path / "old"))
    words = ["plot", old, "--kind", "cdf", "--where", "scheme=[fpa,joint]", "--label", "fpa=$x$"]
    assert [main(words), main(words), main([*words, "--overwrite"])] == [0, 2, 0]
    assert (tmp_path / "old" / "mse-cdf.png").read_bytes().startswith(b"\x89PNG")
    assert main(["plot", old, "--kind", "convergence"]) == 2
    assert "kept no trace" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "twise"}, "did you mean 'twice'"),
        ({"kind": "pdf"}, "kind cannot be"),
        ({"where": {"snr_db": 5}}, "it has 0, 30"),
        ({"where": {"snr": 0}}, "did you mean 'snr_db'"),
        ({"colours": {"joint": "ink"}}, "no colour"),
        ({"markers": {"jiont": "o"}}, "did you mean 'joint'"),
        ({"threshold": 1}, "belongs to the kind outage"),
    ],
)
def test_bad_requests_name_the_mend(folder, options, message):
    with pytest.raises(InputError, match=message):
        plots.study(folder, **options)

import runpy

import matplotlib
import numpy as np
import oracles
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.optimize import minimize

from ofdmfas import InputError, flows
from ofdmfas.flows import plots
from ofdmfas.optimize import design_at, fixed_layout, solve
from ofdmfas.output.figures import render

SMALL = flows.Scenario(
    ofdm={"subcarriers": 9, "guard": 2},
    channel={"users": 3, "max_delay": 3},
    array={"antennas": 2, "region": (2, 1)},
    control={"effort": 0.05},
    run={"symbols": 200},
)


@pytest.fixture(scope="module")
def result():
    return flows.run(SMALL)


def best_mse(problem, positions):
    """By a general-purpose minimizer over w, with each b at its best within the power limit."""
    h = oracles.response(problem.paths, positions, problem.numerology.subcarriers)
    rng = np.random.default_rng(0)

    def mse(parts, g):
        w = parts[::2] + 1j * parts[1::2]
        return (np.maximum(1 - abs(w.conj() @ g), 0) ** 2).sum() + parts @ parts

    return np.mean(
        [
            min(minimize(mse, 0.2 * rng.standard_normal(4), (g,)).fun for _ in range(4))
            for g in h[problem.numerology.active] * np.sqrt(problem.power)
        ]
    )


@pytest.mark.slow
def test_the_landscape_is_the_refitted_mse(result):
    ax = plots.landscape(result, antenna=1).axes[0]
    levels, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 1), (-0.5, 0.5))
    for row, column in [(0, 0), (3, 20), np.unravel_index(levels.argmin(), levels.shape)]:
        x = left + (column + 0.5) * (right - left) / levels.shape[1]
        y = bottom + (row + 0.5) * (top - bottom) / levels.shape[0]
        expected = best_mse(result.problem, [result.design.positions[0], (x, y)])
        assert levels[row, column] == pytest.approx(10 * np.log10(expected), abs=0.1)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), result.design.positions[1:])


def test_a_region_that_is_a_line_gives_a_curve():
    problem = flows.problem(SMALL.replace(array={"region": (0, 2)}))
    design = design_at(problem, [(0, -1), (0, 1)])
    ax = plots.landscape(problem, design).axes[0]
    assert ax.get_xlabel() == "y (wavelengths)"
    y, level = ax.lines[0].get_xydata()[0]
    assert (y, level) == pytest.approx((-1, 10 * np.log10(problem.mse(design))), abs=0.1)


def test_a_large_landscape_says_what_it_leaves_out():
    keys = {"ofdm.subcarriers": 256, "channel.users": 24, "array.antennas": 8, "array.region": 20}
    problem = flows.problem(flows.Scenario(keys))
    design = design_at(problem, fixed_layout(problem.region, 8), restarts=1)
    label = plots.landscape(problem, design).axes[0].get_xlabel()
    assert "of 256 subcarriers" in label
    assert "a point every" in label


def test_the_layout_shows_antennas_discs_and_the_fixed_array(result):
    ax = plots.layout(result).axes[0]
    fixed, fluid = (line.get_xydata() for line in ax.lines)
    np.testing.assert_array_equal(fluid, result.design.positions)
    np.testing.assert_array_equal(fixed, [(-1, 0), (1, 0)])
    assert [(*disc.center, disc.radius) for disc in ax.patches[1:]] == [(*r, 0.25) for r in fluid]


def test_mse_by_subcarrier_is_in_signed_order_without_guards(result):
    ax, n = plots.mse_by_subcarrier(result).axes[0], np.arange(-2, 3)
    measured, analytical = (line.get_xydata().T for line in ax.lines)
    np.testing.assert_array_equal(measured, [n, result.measurement.by_subcarrier[n]])
    np.testing.assert_array_equal(analytical, [n, result.prediction.by_subcarrier[n]])
    bars = np.ptp(np.array(ax.collections[0].get_segments())[..., 1], axis=1)
    np.testing.assert_allclose(bars, 4 * result.measurement.standard_error_by_subcarrier[n])
    assert len(plots.mse_by_subcarrier(result.measurement).axes[0].lines) == 1


def test_mse_over_time_has_a_gap_for_each_pilot(result):
    measured, analytical, fixed = (
        line.get_ydata() for line in plots.mse_over_time(result).axes[0].lines
    )
    assert np.isnan(measured).sum() == np.isnan(analytical).sum() / 2 == 200 - result.ticks["data"]
    assert np.nanmean(measured) == pytest.approx(result.measurement.mse)
    assert np.nanmean(analytical) == pytest.approx(result.prediction.mse)
    assert fixed[0] == result.baseline.mse_fixed


def test_convergence_ends_at_each_solution_and_keeps_names_as_text(result):
    solutions = {r"$\bad$": solve(result.problem, "fpa"), "_mine": solve(result.problem, "mm")}
    figure = plots.convergence(solutions)
    render(figure, "png")
    ax = figure.axes[0]
    assert [line.get_ydata()[-1] for line in ax.lines] == [s.mse for s in solutions.values()]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(solutions)


@pytest.mark.slow
def test_plots_leave_pyplot_alone_yet_show_in_jupyter(result):
    settings, numbers = dict(matplotlib.rcParams), pyplot.get_fignums()
    assert plots.overview(result)._repr_png_()[0].startswith(b"\x89PNG")
    layout = plots.layout(result)
    assert render(layout, "svg") == render(layout, "svg") == render(plots.layout(result), "svg")
    own = Figure()
    assert plots.landscape(result, ax=own.subfigures(1, 2)[0].subplots()) is own
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (settings, numbers)


def test_wrong_arguments_are_named(result):
    for message, plot in {
        "a Problem and its Design": lambda: plots.layout(result.problem),
        "antenna must be": lambda: plots.landscape(result, antenna=2),
        "design has 2 antennas": lambda: plots.layout(flows.problem(), result.design),
        "not a Design": lambda: plots.mse_over_time(result.design),
        "give a Solution": lambda: plots.convergence(result),
        "not a Problem": lambda: plots.overview(result.problem),
    }.items():
        with pytest.raises(InputError, match=message):
            plot()


@pytest.mark.slow
def test_the_example_draws_the_manuals_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(oracles.ROOT / "examples" / "pictures.py"), run_name="__main__")
    drawn = sorted(file.name for file in tmp_path.iterdir())
    assert drawn == ["field.png", "flowgraph.png", "gallery.png", "overview.png"]
    assert all((oracles.ROOT / "docs" / "figures" / name).exists() for name in drawn)

"""The MSE by subcarrier, over a run and over a search, and a whole run in one picture."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ofdmfas.dsp.measurement import History, Measurement
from ofdmfas.errors import InputError
from ofdmfas.flows.plots.antennas import landscape
from ofdmfas.flows.plots.style import PaperFigure, axes, finish, legend, plain_log_ticks
from ofdmfas.flows.result import Result
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize import Solution
from ofdmfas.output.figures import BLUE, COLOURS, GREY, INK, ORANGE, styled
from ofdmfas.theory.prediction import Prediction


def mse_by_subcarrier(result: Result | Measurement, *, ax: Axes | None = None) -> Figure:
    """Draw each active subcarrier's measured MSE on the analytical one.

    The bars are 2 standard errors.

    Args:
        result: A run's result, or a measurement alone.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> result = flows.run({"control.scheme": "fpa"}, symbols=100)
        >>> figure = flows.plots.mse_by_subcarrier(result)
    """
    measured, predicted = _parts(result)
    size = len(measured.by_subcarrier)
    order = np.fft.fftshift(np.arange(size))
    used = measured.by_subcarrier[order] > 0  # guards hold exact zeros
    used = used if used.any() else ~used
    n, shown = (np.arange(size) - size // 2)[used], order[used]
    mse, bar = measured.by_subcarrier[shown], 2 * measured.standard_error_by_subcarrier[shown]
    ax, dense = axes(ax), len(n) > 128
    points = ax.errorbar(
        n, mse, bar, fmt="o", ms=1.5 if dense else 3.2, mew=0, lw=0.4 if dense else 0.9, color=BLUE
    )
    entries: list[tuple[Artist, str]] = [(points.lines[0], "measured ± 2 standard errors")]
    if predicted:
        (line,) = ax.plot(n, predicted.by_subcarrier[shown], color=ORANGE, lw=1.4)
        line.set(marker="_" if len(n) == 1 else "", markersize=20, zorder=3 if dense else 1.9)
        entries.append((line, "analytical"))
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))
    _scale_errors(ax, mse)
    legend(ax, entries)
    return finish(ax, "Subcarrier", "MSE")


def mse_over_time(result: Result | Measurement, *, ax: Axes | None = None) -> Figure:
    """Draw the measured and the analytical MSE of each symbol, or in long runs of each bin of them.

    Both have gaps where nothing was scored, and a strip along the bottom marks those ticks.

    Args:
        result: A run's result, or a measurement alone.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> figure = flows.plots.mse_over_time(flows.run({"control.scheme": "fpa"}, symbols=100))
    """
    measured, predicted = _parts(result)
    ax, history = axes(ax), measured.history
    length = len(history.mse) * history.width
    size, alpha = (2.4, 0.45) if len(history.mse) > 300 else (3.6, 0.9)
    middles = history.ticks + history.width / 2
    (dots,) = ax.plot(middles, history.mse, "o", ms=size, mew=0, alpha=alpha, color=BLUE)
    entries: list[tuple[Artist, str]] = [(dots, "measured")]
    values = history.mse
    if predicted:
        steps = _steps(predicted.history, predicted.history.mse)
        (line,) = ax.plot(*steps, color=ORANGE, lw=1.6)
        if _travel(predicted.history) > 0.3 * _travel(history):  # it would hide the dots
            line.set(linewidth=0.6, zorder=1.9)
        entries.append((line, "analytical"))
    if isinstance(result, Result) and (baseline := result.baseline):
        level = [baseline.mse_fixed] * 2
        (line,) = ax.plot([0, baseline.symbols], level, color=GREY, lw=1.3, ls=(0, (3.5, 2)))
        if baseline.symbols < length:  # measured on the start of the run alone
            line.set(marker="|", markersize=7)
        entries.append((line, "fixed"))
        values = np.r_[values, level]
    unscored = 1 - history.symbols / history.width
    unscored[-1] *= history.width == 1  # the last bin may just be short
    if unscored.any():
        x, height = _steps(history, 0.04 * unscored)
        strip = ax.fill_between(x, height, color=GREY, lw=0.3, transform=ax.get_xaxis_transform())
        entries.append((strip, "unscored"))
    ax.set_xlim(0, length)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    _scale_errors(ax, values, from_zero=True)
    legend(ax, entries)
    binned = f" (means of {history.width:,})" if history.width > 1 else ""
    return finish(ax, f"OFDM symbol{binned}", "MSE")


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Axes | None = None) -> Figure:
    """Draw the best MSE so far over the time spent.

    Args:
        solutions: One solution, or several by name.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.optimize import solve
        >>> problem = flows.problem()
        >>> solutions = {name: solve(problem, name, effort=0.1) for name in ("mm", "joint")}
        >>> figure = flows.plots.convergence(solutions)
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if not named or not all(isinstance(solution, Solution) for solution in named.values()):
        raise InputError('give a Solution, or several by name, as in {"mm": solve(problem, "mm")}')
    ax, entries, values = axes(ax), list[tuple[Artist, str]](), []
    for (name, solution), colour in zip(named.items(), itertools.cycle(COLOURS)):
        seconds, mse = np.vstack([solution.trace, (solution.seconds, solution.mse)]).T
        (line,) = ax.step(np.maximum(seconds, 1e-6), mse, where="post", color=colour, lw=1.5)
        line.set(marker="o", markersize=5, markevery=[len(mse) - 1])
        entries.append((line, name))
        values.append(mse)
    ax.set_xscale("log")
    if np.divide(*ax.get_xlim()) > 0.1:  # a decade is sure to hold some ticks
        ax.set_xlim(left=ax.get_xlim()[1] / 10)
    plain_log_ticks(ax.xaxis)
    _scale_errors(ax, np.concatenate(values))
    if isinstance(solutions, Mapping):
        legend(ax, entries)
    return finish(ax, "Time (s)", "Best MSE so far")


def _parts(result: Result | Measurement) -> tuple[Measurement, Prediction | None]:
    if isinstance(result, Result):
        return result.measurement, result.prediction
    if not isinstance(result, Measurement):
        raise InputError(f"give a run's Result or a Measurement, not a {type(result).__name__}")
    if not result.symbols:
        raise InputError("the measurement holds no data symbols; run for longer")
    return result, None


def _scale_errors(ax: Axes, values: Real, *, from_zero: bool = False) -> None:
    """A linear y axis, or a logarithmic one where the values span over a decade."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if low > 0 and high > 10 * low:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    else:
        bottom, top = ax.get_ylim()
        ax.set_ylim(0 if from_zero else max(min(bottom, 0.9 * low), 0), max(top, 1.05 * high))


def _travel(history: History) -> float:
    """How far a curve goes up and down in all."""
    return float(abs(np.diff(history.mse[history.symbols > 0])).sum())


def _steps(history: History, values: Real) -> tuple[Real, Real]:
    """A level across each bin."""
    return np.add.outer(history.ticks, [0, history.width]).ravel(), values.repeat(2)


WIDTH, HEIGHT = 13.8, 4.5  # inches
PANELS = ((0.72, 3.1), (5.55, 3.35), (9.75, 3.75))  # the left edge and the width of each


def overview(result: Result) -> Figure:
    """Draw a run's landscape with its antennas, and its MSE by subcarrier and over time.

    Args:
        result: A run's result.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> figure = flows.plots.overview(flows.run({"control.scheme": "fpa"}, symbols=100))
    """
    if not isinstance(result, Result):
        raise InputError(f"give a run's Result, not a {type(result).__name__}")
    figure = PaperFigure(figsize=(WIDTH, HEIGHT))
    figure.set_layout_engine("none")
    plots: list[Callable[..., Figure]] = [landscape, mse_by_subcarrier, mse_over_time]
    for (left, width), plot, title in zip(PANELS, plots, _titles(result), strict=True):
        ax = figure.add_axes((left / WIDTH, 0.14, width / WIDTH, 0.69))
        plot(result, ax=styled(ax))
        figure.text(left / WIDTH, 0.94, title, size=12, weight="bold", color=INK)
    if "\n" in figure.axes[0].get_xlabel():  # a large problem's landscape adds small print
        figure.axes[0].xaxis.label.set_fontsize(7)
    return figure


def _titles(result: Result) -> tuple[str, str, str]:
    problem, baseline = result.problem, result.baseline
    counts = {"antenna": problem.antennas, "user": problem.channel.users} if problem else {}
    gain = baseline.gain_db if baseline else 0
    against = f"{abs(gain):.1f} dB {'below' if gain >= 0 else 'above'} fixed antennas"
    return (
        " for ".join(f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items()),
        f"MSE {result.measurement.mse:.3g}, analytical {result.prediction.mse:.3g}",
        against if baseline else "Symbol by symbol",
    )

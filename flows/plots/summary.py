"""A whole run in one wide picture."""

from collections.abc import Callable

from matplotlib.figure import Figure

from ofdmfas.errors import InputError
from ofdmfas.flows.plots.antennas import landscape
from ofdmfas.flows.plots.curves import mse_by_subcarrier, mse_over_time
from ofdmfas.flows.plots.style import PaperFigure
from ofdmfas.flows.result import Result
from ofdmfas.output.figures import INK, styled

WIDTH, HEIGHT = 13.8, 4.5  # inches
PANELS = ((0.72, 3.1), (5.55, 3.35), (9.75, 3.75))  # the left edge and the width of each


def overview(result: Result) -> Figure:
    """The landscape with the antennas on it, the MSE by subcarrier, and the MSE over time."""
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
    counts = {"antenna": problem.antennas, "user": problem.channel.users}
    gain = baseline.gain_db if baseline else 0
    against = f"{abs(gain):.1f} dB {'below' if gain >= 0 else 'above'} fixed antennas"
    return (
        " for ".join(f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items()),
        f"MSE {result.measurement.mse:.3g}, analytical {result.prediction.mse:.3g}",
        against if baseline else "Symbol by symbol",
    )

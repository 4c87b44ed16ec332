"""The channel over the region, as it is and as it was estimated."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError
from ofdmfas.estimate.estimates import users
from ofdmfas.flows.plots.antennas import X, Y, cells, scanned
from ofdmfas.flows.plots.style import PaperFigure, colour_bar, decibels, finish
from ofdmfas.flows.result import Result
from ofdmfas.model.channel import delay_response
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.output.figures import INK, ORANGE, styled
from ofdmfas.validation.checks import check_kind, check_whole

DENSITY, MOST_POINTS = 12, 96  # a wavelength, and a side
SUBCARRIERS = 32


def field(result: Result, *, user: int = 0) -> Figure:
    """One user's power over the region, as a mean across the band: the truth beside the estimate.

    The estimate is the one on which the last layout was chosen. Dots mark where it was sounded.
    A scan is drawn at its own points only.
    """
    check_kind("result", result, Result, "a run's Result")
    problem, design, sounding = result.problem, result.design, result.sounding
    if not (problem and design and sounding and result.simulated):
        raise InputError('this picture needs a simulated channel, and control.csi = "estimated"')
    check_whole("user", user, 0, problem.channel.users - 1)
    grid = problem.numerology
    corner = np.maximum(frame_of(problem.region, problem.antennas).corner, 0.25)
    x, y = (np.linspace(-c, c, min(round(2 * c * DENSITY) + 1, MOST_POINTS)) for c in corner)
    scan = scanned(problem)
    points = scan.points if scan else np.dstack(np.meshgrid(x, y)).reshape(-1, 2)
    batches = np.array_split(points, -(-len(points) // len(x)))
    indices = grid.indices[grid.active][:: max(grid.active.sum() // SUBCARRIERS, 1)]
    taps = Taps(uncoupled(problem.channel)[0] if scan else problem.channel)
    estimated, time = users(sounding.estimate)[user], float(grid.centre(sounding.tick))

    def power(gains: Callable[[Real], Complex], delay: Real) -> Real:
        spectra = delay_response(indices, delay, grid.subcarriers)
        rows = [(abs(gains(row) @ spectra.T) ** 2).mean(1) for row in batches]
        return decibels(np.concatenate(rows))

    maps = {
        f"True, user {user}": power(lambda r: taps.gains(r, (time,))[0, :, user], taps.delay[user]),
        f"Estimated as {'a field' if estimated.local else 'paths'}": power(
            lambda r: estimated.gains(r, sounding.tick), estimated.delay
        ),
    }
    truth = next(iter(maps.values()))
    high = truth.max()
    low = min(max(truth.min(), high - 25), high - 1)
    figure = PaperFigure(
        figsize=(8.2, 1.2 + 3.1 * np.clip(corner[1] / corner[0], 0.3, 1)), layout="constrained"
    )
    right, top = x[-1] + (x[1] - x[0]) / 2, y[-1] + (y[1] - y[0]) / 2
    for ax, (title, levels) in zip(figure.subplots(1, 2, sharey=True), maps.items(), strict=True):
        if scan:
            image = cells(styled(ax), scan, points, levels, cmap="YlGnBu_r")
        else:
            image = styled(ax).imshow(
                levels.reshape(len(y), len(x)),
                extent=(-right, right, -top, top),
                origin="lower",
                cmap="YlGnBu_r",
                interpolation="spline16",
            )
            ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        image.set_clim(low, high)
        (chosen,) = ax.plot(
            *design.positions.T,
            "o",
            ms=9,
            color=ORANGE,
            mec="white",
            clip_on=False,
            zorder=4,
        )
        ax.set_title(title, size=10, color=INK)
        ax.grid(False)
        finish(ax, X, Y if levels is truth else "")
    (sounded,) = ax.plot(
        *sounding.positions.T, "o", ms=4, color="white", mec=INK, mew=0.7, clip_on=False, zorder=3
    )
    colour_bar(ax, image, "Mean |h|² (dB)")
    labels = [f"{len(sounding.positions)} sounded points", "antennas"]
    figure.legend(
        [sounded, chosen], labels, loc="outside upper center", ncols=2, frameon=False, fontsize=9
    )
    return figure

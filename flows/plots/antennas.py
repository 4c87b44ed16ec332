"""Maps of the region: the antennas, the MSE landscape beneath them, and the channel's field."""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Rectangle

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError
from ofdmfas.estimate.estimates import users
from ofdmfas.flows.plots.style import (
    SQUARE,
    PaperFigure,
    axes,
    colour_bar,
    decibels,
    finish,
    legend,
)
from ofdmfas.flows.result import Result
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.channel import delay_response, held
from ofdmfas.model.layouts import drawn_layouts, fixed_layout, frame_of
from ofdmfas.model.ports import Ports, ScanPorts, ports_of
from ofdmfas.model.region import is_rectangle
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import Solution
from ofdmfas.optimize.search.field import FEW_PATHS, field_of
from ofdmfas.optimize.transceivers.sweeps import search
from ofdmfas.output.figures import BLUE, GREY, INK, ORANGE, styled
from ofdmfas.validation.checks import check_kind, check_whole

PIXELS = 480  # a side
SPARSEST = 4  # crossings of rows and columns to each point, up to which they make a grid


def paint(ax: Axes, points: Real, levels: Real, scan: ScanPorts | None, colours: str) -> AxesImage:
    """Draw ``levels`` (S,) at ``points`` (S, 2): a lattice row by row, or some of a scan's."""
    if scan:
        image, (right, top) = _cells(scan, points, levels)
        ax.patch.set(hatch="////", edgecolor="#c8c8c8")  # since the palest level is nearly white
    else:
        x, y = map(np.unique, points.T)
        image = levels.reshape(len(y), len(x))
        right, top = x[-1] + (x[1] - x[0]) / 2, y[-1] + (y[1] - y[0]) / 2
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    ax.grid(False)
    return ax.imshow(
        image,
        colours,
        extent=(-right, right, -top, top),
        origin="lower",
        aspect="equal" if 0.1 < top / right < 10 else "auto",
        interpolation="nearest" if scan else "spline16",
        interpolation_stage="data",
    )


def _cells(scan: ScanPorts, points: Real, levels: Real) -> tuple[Real, Real]:
    """An image with a cell about each point, and its corner.

    A grid's cells are its steps. Scattered points get squares, which neighbours cut short.
    """
    lines, step = [np.unique(along.round(6)) for along in scan.points.T], scan.step or 0.5
    size = np.array([np.median(np.diff(at)) if len(at) > 1 else step for at in lines])
    if len(lines[0]) * len(lines[1]) > SPARSEST * len(scan.points):
        size[:] = 1.5 * step
    corner = abs(scan.points).max(0) + size / 2
    pixels = _lattice(*np.outer(corner, np.linspace(-1, 1, 2 * PIXELS + 1)[1::2])) / size
    nearest = scipy.spatial.KDTree(points / size).query(pixels)[1]
    # Positions are printed with few digits, which must not open cracks between cells.
    blank = abs(pixels - (points / size)[nearest]).max(1) > 0.52
    return np.where(blank, np.nan, levels[nearest]).reshape(PIXELS, PIXELS), corner


def _lattice(x: Real, y: Real) -> Real:
    return np.dstack(np.meshgrid(x, y)).reshape(-1, 2)


DENSITY = 14  # points a wavelength
MOST_POINTS, FEWEST_POINTS = 128**2, 12**2
MOST_SUBCARRIERS, FEWEST_SUBCARRIERS = 64, 8
RESTARTS = 2
WORK = 1e9  # complex multiply-adds
BATCH = 2**14  # channel entries fitted at once, to stay in cache


def _plan(problem: Problem, scan: ScanPorts | None) -> tuple[Real, Integers, list[str]]:
    """A landscape's points (S, 2) and subcarriers, and in words what those leave out.

    A large problem gives up subcarriers first, then points.
    """
    grid, (users, paths) = problem.numerology, np.shape(problem.channel.delay)
    sweeps = (1 + RESTARTS) * (2 + 2 * min(users, 24))
    fits = WORK / int(users * (2 * sweeps * (problem.antennas + 2) + min(paths, FEW_PATHS)))
    corner = frame_of(problem.region, problem.antennas).corner
    sides = np.where(corner > 0, np.maximum(2 * corner * DENSITY, 12), 0)
    wanted = len(scan.points) if scan else float((sides + 1).prod())
    most = min(wanted, MOST_POINTS, max(fits / FEWEST_SUBCARRIERS, FEWEST_POINTS))
    order = np.argsort(grid.indices)
    active = order[grid.active[order]]
    count = min(len(active), MOST_SUBCARRIERS, max(int(fits / most), 2))
    notes = [f"mean of {count} of {len(active):,} subcarriers"] * (count < len(active))
    if scan:
        drawn = np.random.default_rng(0).permutation(len(scan.points))
        points = scan.points[np.sort(drawn[: max(int(fits / count), FEWEST_POINTS)])]
        notes += [f"{len(points):,} of {wanted:,} points"] * (len(points) < wanted)
    else:
        steps = np.ceil(sides * (most / wanted) ** (1 / max(int(np.count_nonzero(sides)), 1)))
        points = _lattice(*map(np.linspace, -corner, corner, steps.astype(int) + 1))
        step = (2 * corner / np.maximum(steps, 1)).max()
        notes += [f"a point every {step:.2g} wavelengths"] * bool(step > 0.15)
    return points, active[(2 * np.arange(count) + 1) * len(active) // (2 * count)], notes


def _mse_at(
    problem: Problem, positions: Real, antenna: int, points: Real, subcarriers: Integers
) -> Real:
    """Move one antenna to each point, and fit b and w afresh there."""
    rng = np.random.default_rng(0)
    with one_blas_thread():
        field = field_of(problem, subcarriers)
        still = field.channel(np.array(positions))
        start = search(still, None, RESTARTS, rng, field.target).a
        batch, mse = max(BATCH // still[0].size, math.ceil(32 / len(subcarriers))), []
        # A point's subcarriers are independent problems, so many points go in as one wide band.
        for some in np.split(points, range(batch, len(points), batch)):
            layouts = np.repeat(positions[None], len(some), axis=0)
            layouts[:, antenna] = some
            g = np.concatenate([field.channel(layout) for layout in layouts], axis=-1)
            fit = search(g, np.tile(start, len(some)), RESTARTS, rng, field.target)
            mse.append(fit.mse.reshape(len(some), -1).mean(1))
    return np.concatenate(mse)


NUMBERED = 16  # the most antennas that get their numbers
X, Y = "x (wavelengths)", "y (wavelengths)"


def layout(
    result: Result | Problem, design: Design | Solution | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw the antennas' positions, with the fixed layout for comparison.

    Each disc is as wide as the minimum spacing, so discs may touch but not overlap.

    Args:
        result: A run's result, or a problem.
        design: With a problem: its design or solution.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.optimize import solve
        >>> problem = flows.problem()
        >>> figure = flows.plots.layout(problem, solve(problem, "upa"))
    """
    problem, positions = _placed(result, design)
    region = frame_of(problem.region, problem.antennas)
    ax = axes(ax, _size(region))
    outline = Rectangle(tuple(-region.corner), region.width, region.height, zorder=0.4)
    ax.add_patch(outline).set(fc="#f3f6f9", ec=GREY)
    discs = [Circle((x, y), region.min_spacing / 2, fc=BLUE, alpha=0.16) for x, y in positions]
    for disc in discs:
        ax.add_artist(disc)
    fixed = _fixed(ax, problem, GREY)
    antennas = _antennas(ax, positions, np.arange(len(positions)), BLUE)
    spacing = [(discs[0], "spacing")] * bool(region.min_spacing)
    legend(ax, [(antennas, "antennas"), *spacing, *fixed, *_aperture(ax, problem)])
    reach = region.corner + max(region.min_spacing / 2, 0.2) + 0.03 * region.corner.max()
    reach = np.maximum(reach, reach.max() / 5)
    ax.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]), aspect="equal")
    return finish(ax, X, Y)


def landscape(
    result: Result | Problem,
    design: Design | Solution | None = None,
    *,
    antenna: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Draw the analytical MSE, in dB, with one antenna moved to each point and the others held.

    At each point b and w are fitted afresh to the true channel, for independent users.
    The mean is over at most 64 evenly spread subcarriers; large problems get fewer, and a coarser
    grid, as the label says. Veiled parts are too near another antenna. A region that is a line
    gives a curve. A scan is drawn at its own points only.

    Args:
        result: A run's result, or a problem.
        design: With a problem: its design or solution.
        antenna: The antenna that moves, counted from 0.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import Problem, Region, flows, random_paths
        >>> from ofdmfas.optimize import solve
        >>> problem = Problem(random_paths(0, users=2), antennas=2, region=Region(1))
        >>> figure = flows.plots.landscape(problem, solve(problem, "fpa"))
    """
    problem, positions = _placed(result, design)
    check_whole("antenna", antenna, 0, len(positions) - 1)
    scan = scanned(problem)
    region = scan or frame_of(problem.region, problem.antennas)
    points, subcarriers, notes = _plan(problem, scan)
    levels = decibels(_mse_at(problem, positions, antenna, points, subcarriers))
    others = np.delete(np.arange(len(positions)), antenna)
    label = f"MSE with antenna {antenna} here (dB)"
    placed: Callable[[Real], Real]
    if is_map := region.corner.all():
        ax, placed, labels = axes(ax, (5.5, max(_size(region)[1], 3.2))), np.asarray, (X, Y)
        image = paint(ax, points, levels, scan, "YlGnBu")
        image.set_clim(levels.min(), max(levels.max(), levels.min() + 0.1))
        for x, y in positions[others]:
            ax.add_artist(Circle((x, y), region.min_spacing, fc="#ffffff40", ec="white", lw=0.7))
        ax.spines[:].set_visible(True)
        colour_bar(ax, image, "MSE (dB)" if region.height < 0.7 * region.width else label)
    else:
        ax, labels = axes(ax), (Y if region.height else X, label)
        placed = _profile(ax, points, levels, region, positions[others])
    places = placed(positions)
    entries = [(_antennas(ax, places, np.array([antenna]), ORANGE), f"antenna {antenna}")]
    if len(others):
        entries.append((_antennas(ax, places, others, INK), "held"))
    entries += _fixed(ax, problem, "white") if is_map else []
    legend(ax, entries if scan else entries + _aperture(ax, problem, placed))  # cells are ports
    return finish(ax, "\n".join([labels[0], *notes]), labels[1])


def scanned(problem: Problem) -> ScanPorts | None:
    """The points at which the channel is a scan's, and that the problem may use."""
    if isinstance(region := problem.region, ScanPorts):
        return region
    scan = ports_of(problem.channel)
    return scan and attrs.evolve(scan, min_spacing=frame_of(region, problem.antennas).min_spacing)


def _placed(result: Result | Problem, design: Design | Solution | None) -> tuple[Problem, Real]:
    problem = result.problem if isinstance(result, Result) else result
    design = result.design if design is None and isinstance(result, Result) else design
    design = design.design if isinstance(design, Solution) else design
    if not isinstance(problem, Problem) or not isinstance(design, Design):
        raise InputError("give a run's Result, or a Problem and its Design or Solution")
    if len(design.positions) != problem.antennas:
        raise InputError(
            f"the design has {len(design.positions)} antennas, and the problem {problem.antennas}"
        )
    return attrs.evolve(problem, paths=held(problem.channel, design.variables)), design.positions


def _size(region: Region) -> tuple[float, float]:
    shape = (region.height + 0.6) / (region.width + 0.6)
    return SQUARE[0], SQUARE[1] - 3.0 * (1 - min(max(shape, 0.3), 1))


def _fixed(ax: Axes, problem: Problem, face: str) -> list[tuple[Artist, str]]:
    fixed = fixed_layout(problem.region, problem.antennas)
    size = 5.5 if len(fixed) <= NUMBERED else 3
    (dots,) = ax.plot(*fixed.T, "D", ms=size, mfc=face, mec=GREY, mew=0.8, clip_on=False, zorder=3)
    return [(dots, "fixed layout")]


def _aperture(
    ax: Axes, problem: Problem, placed: Callable[[Real], Real] = np.asarray
) -> list[tuple[Artist, str]]:
    """Ports, or a sample of the allowed places, each where it is ``placed`` on the axes."""
    region = problem.region
    if is_rectangle(region):
        return []
    if isinstance(region, Ports):
        places, name = region.points, "scan" if isinstance(region, ScanPorts) else "ports"
    else:
        layouts = drawn_layouts(region, problem.antennas)
        places, name = np.unique(np.concatenate(layouts), axis=0), "aperture"
    places = placed(places)
    size = float(np.clip(36 / np.sqrt(len(places)), 1.6, 4.5))
    (dots,) = ax.plot(*places.T, "s", ms=size, mfc=INK, mec="white", mew=size / 6, zorder=2.5)
    dots.set_clip_on(False)
    return [(dots, name)]


def _antennas(ax: Axes, places: Real, which: Integers, colour: str) -> Artist:
    numbered = len(places) <= NUMBERED
    (dots,) = ax.plot(*places[which].T, "o", color=colour, mec="white", clip_on=False, zorder=4)
    dots.set(markersize=13 if numbered else 6, markeredgewidth=1.1 if numbered else 0.6)
    for index in which if numbered else ():
        x, y = places[index]
        ax.text(x, y, str(index), ha="center", va="center_baseline", size=8, c="white", zorder=5)
    return dots


def _profile(
    ax: Axes, points: Real, levels: Real, region: Region, held: Real
) -> Callable[[Real], Real]:
    """Draw the curve along a region that is a line. Returns what puts positions on the curve."""
    axis, style = int(region.height > 0), "o" if isinstance(region, ScanPorts) else "-"
    ax.plot(along := points[:, axis], levels, style, color=BLUE, lw=1.5, ms=3.5)
    ax.set_xlim(ax.get_xlim())
    for at in held[:, axis]:
        ax.axvspan(at - region.min_spacing, at + region.min_spacing, color=GREY, alpha=0.12, lw=0)
    curve = np.sort(along), levels[np.argsort(along)]
    return lambda r: np.column_stack([r[:, axis], np.interp(r[:, axis], *curve)])


FIELD_DENSITY, FIELD_SIDE = 12, 96  # points a wavelength, and at most a side
FIELD_SUBCARRIERS = 32


def field(result: Result, *, user: int = 0) -> Figure:
    """Draw one user's power over the region: the truth beside the estimate.

    Both are means across the band.

    The estimate is the one on which the last layout was chosen. Dots mark where it was sounded.
    A scan is drawn at its own points only.

    Args:
        result: A run with estimated CSI.
        user: The user, counted from 0.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> figure = flows.plots.field(flows.run({"control.effort": 0.1}, symbols=500), user=1)
    """
    check_kind("result", result, Result, "a run's Result")
    problem, design, sounding = result.problem, result.design, result.sounding
    if not (problem and design and sounding and result.simulated):
        raise InputError('this picture needs a simulated channel, and control.csi = "estimated"')
    check_whole("user", user, 0, problem.channel.users - 1)
    grid = problem.numerology
    corner = np.maximum(frame_of(problem.region, problem.antennas).corner, 0.25)
    x, y = (np.linspace(-c, c, min(round(2 * c * FIELD_DENSITY) + 1, FIELD_SIDE)) for c in corner)
    scan = scanned(problem)
    points = scan.points if scan else _lattice(x, y)
    batches = np.array_split(points, -(-len(points) // len(x)))
    indices = grid.indices[grid.active][:: max(grid.active.sum() // FIELD_SUBCARRIERS, 1)]
    taps = Taps(uncoupled(problem.channel)[0] if scan else problem.channel)
    estimated, time = users(sounding.estimate)[user], float(grid.centre(sounding.tick))

    def power(gains: Callable[[Real], Complex], delay: Real) -> Real:
        spectra = delay_response(indices, delay, grid.subcarriers)
        rows = [(abs(gains(row) @ spectra.T) ** 2).mean(1) for row in batches]
        return decibels(np.concatenate(rows))

    truth = power(lambda r: taps.gains(r, (time,))[0, :, user], taps.delay[user])
    guess = power(lambda r: estimated.gains(r, sounding.tick), estimated.delay)
    titles = f"True, user {user}", f"Estimated as {'a field' if estimated.local else 'paths'}"
    high = truth.max()
    low = min(max(truth.min(), high - 25), high - 1)
    height = 1.2 + 3.1 * np.clip(corner[1] / corner[0], 0.3, 1)
    figure = PaperFigure(figsize=(8.2, height), layout="constrained")
    both = figure.subplots(1, 2, sharey=True)
    for ax, title, levels in zip(both, titles, (truth, guess), strict=True):
        image = paint(styled(ax), points, levels, scan, "YlGnBu_r")
        image.set_clim(low, high)
        (chosen,) = ax.plot(*design.positions.T, "o", ms=9, color=ORANGE, mec="white", zorder=4)
        chosen.set_clip_on(False)
        ax.set_title(title, size=10, color=INK)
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

"""Antennas over their region, and the MSE landscape beneath them."""

import math
from typing import Any

import attrs
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Rectangle

from ofdmfas.errors import InputError
from ofdmfas.flows.plots.style import SQUARE, axes, colour_bar, decibels, finish, legend
from ofdmfas.flows.result import Result
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.channel import held
from ofdmfas.model.layouts import drawn_layouts, fixed_layout, frame_of
from ofdmfas.model.ports import Ports, ScanPorts, ports_of
from ofdmfas.model.region import is_rectangle
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import Solution
from ofdmfas.optimize.search.landscape import FEW_PATHS, field_of
from ofdmfas.optimize.transceivers.sweeps import search
from ofdmfas.output.figures import BLUE, GREY, INK, ORANGE
from ofdmfas.validation.checks import check_whole

PIXELS = 480  # a side
SPARSEST = 4  # crossings of rows and columns to each point, up to which they make a grid


def cell_size(scan: ScanPorts) -> Real:
    """A grid's steps in x and y. Scattered points get squares, which neighbours cut short."""
    lines = [np.unique(along.round(6)) for along in scan.points.T]
    step = scan.step or 0.5
    if len(lines[0]) * len(lines[1]) > SPARSEST * len(scan.points):
        return np.full(2, 1.5 * step)
    return np.array([np.median(np.diff(at)) if len(at) > 1 else step for at in lines])


def cells(ax: Axes, scan: ScanPorts, points: Real, levels: Real, **style: Any) -> AxesImage:
    """``levels`` (S,) at ``points`` (S, 2), which are the scan's or some of them."""
    from scipy.spatial import KDTree  # slow to import

    size = cell_size(scan)
    right, top = (abs(scan.points).max(0) + size / 2).tolist()
    x, y = (edge * np.linspace(-1, 1, 2 * PIXELS + 1)[1::2] for edge in (right, top))
    pixels = np.dstack(np.meshgrid(x, y)) / size
    nearest = KDTree(points / size).query(pixels)[1]
    # Positions are printed with few digits, which must not open cracks between cells.
    blank = abs(pixels - (points / size)[nearest]).max(2) > 0.52
    image = ax.imshow(
        np.ma.masked_array(levels[nearest], blank),
        extent=(-right, right, -top, top),
        origin="lower",
        aspect="equal" if 0.1 < top / right < 10 else "auto",
        interpolation="nearest",
        **style,
    )
    # Hatched, since the palest level is nearly white.
    ax.patch.set(hatch="////", edgecolor="#c8c8c8")
    return image


DENSITY = 14  # points a wavelength
MOST_POINTS, FEWEST_POINTS = 128**2, 12**2
MOST_SUBCARRIERS, FEWEST_SUBCARRIERS = 64, 8
RESTARTS = 2
WORK = 1e9  # complex multiply-adds
BATCH = 2**14  # channel entries fitted at once, to stay in cache


@attrs.frozen(eq=False)
class MSEMap:
    """``mse`` (len(y), len(x)) is a mean over ``subcarriers``, given as places in FFT order."""

    x: Real
    y: Real
    mse: Real
    subcarriers: Integers


def map_mse(problem: Problem, positions: Real, antenna: int) -> MSEMap:
    """Move one antenna over the region, and fit b and w afresh at each point."""
    x, y, subcarriers = _plan(problem)
    mse = _mse_at(
        problem, positions, antenna, np.dstack(np.meshgrid(x, y)).reshape(-1, 2), subcarriers
    )
    return MSEMap(x, y, mse.reshape(len(y), len(x)), subcarriers)


def scan_mse(problem: Problem, scan: ScanPorts, positions: Real, antenna: int) -> MSEMap:
    """The same at a scan's own points, or as many as the work allows: x, y and mse are all (S,)."""
    *_, subcarriers = _plan(problem, len(scan.points))
    most = max(int(_fits(problem) / len(subcarriers)), FEWEST_POINTS)
    points = scan.points[np.sort(np.random.default_rng(0).permutation(len(scan.points))[:most])]
    mse = _mse_at(problem, positions, antenna, points, subcarriers)
    return MSEMap(points[:, 0], points[:, 1], mse, subcarriers)


def _mse_at(
    problem: Problem, positions: Real, antenna: int, points: Real, subcarriers: Integers
) -> Real:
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


def _fits(problem: Problem) -> float:
    """How many pairs of a point and a subcarrier the work allows."""
    users, paths = np.shape(problem.channel.delay)
    sweeps = (1 + RESTARTS) * (2 + 2 * min(users, 24))
    return WORK / int(users * (2 * sweeps * (problem.antennas + 2) + min(paths, FEW_PATHS)))


def _plan(problem: Problem, scanned: int = 0) -> tuple[Real, Real, Integers]:
    """The grid and the subcarriers. A large problem gives up subcarriers first, then points."""
    grid, fits = problem.numerology, _fits(problem)
    corner = frame_of(problem.region, problem.antennas).corner
    sides = np.where(corner > 0, np.maximum(2 * corner * DENSITY, 12), 0)
    wanted = scanned or float((sides + 1).prod())
    points = min(wanted, MOST_POINTS, max(fits / FEWEST_SUBCARRIERS, FEWEST_POINTS))
    sides *= (points / wanted) ** (1 / max(int(np.count_nonzero(sides)), 1))
    x, y = (np.linspace(-c, c, math.ceil(side) + 1) for c, side in zip(corner, sides, strict=True))
    order = np.argsort(grid.indices)
    active = order[grid.active[order]]
    count = min(len(active), MOST_SUBCARRIERS, max(int(fits / points), 2))
    return x, y, active[(2 * np.arange(count) + 1) * len(active) // (2 * count)]


NUMBERED = 16  # the most antennas that get their numbers
X, Y = "x (wavelengths)", "y (wavelengths)"


def layout(
    result: Result | Problem, design: Design | Solution | None = None, *, ax: Axes | None = None
) -> Figure:
    """A run's antennas, or a design's, with the fixed layout for comparison.

    Each disc is as wide as the minimum spacing, so discs may touch but not overlap.
    """
    problem, positions = _placed(result, design)
    region = frame_of(problem.region, problem.antennas)
    ax = axes(ax, _size(region))
    ax.add_patch(_outline(region, fc="#f3f6f9", ec=GREY, zorder=0.4))
    discs = [Circle((x, y), region.min_spacing / 2, fc=BLUE, alpha=0.16) for x, y in positions]
    for disc in discs:
        ax.add_artist(disc)
    fixed = _fixed(ax, problem, GREY)
    antennas = _antennas(ax, positions, np.arange(len(positions)), BLUE)
    legend(
        ax,
        [
            (antennas, "antennas"),
            *[(discs[0], "spacing")] * bool(region.min_spacing),
            (fixed, "fixed layout"),
            *_aperture(ax, problem, region),
        ],
    )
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
    """The analytical MSE, in dB, with ``antenna`` moved to each point and the others held.

    At each point b and w are fitted afresh to the true channel, for independent users.
    The mean is over at most 64 evenly spread subcarriers; large problems get fewer, and a coarser
    grid, as the label says. Veiled parts are too near another antenna. A region that is a line
    gives a curve. A scan is drawn at its own points only.
    """
    problem, positions = _placed(result, design)
    check_whole("antenna", antenna, 0, len(positions) - 1)
    scan, region = scanned(problem), frame_of(problem.region, problem.antennas)
    if scan:
        mse_map, region = scan_mse(problem, scan, positions, antenna), scan.frame
    else:
        mse_map = map_mse(problem, positions, antenna)
    is_map = region.width > 0 and region.height > 0
    ax = axes(ax, (5.5, max(_size(region)[1], 3.2))) if is_map else axes(ax)
    low = is_map and region.height < 0.7 * region.width  # too low for a long label
    label = "MSE (dB)" if low else f"MSE with antenna {antenna} here (dB)"
    others = np.delete(np.arange(len(positions)), antenna)
    if is_map:
        colour_bar(ax, _map(ax, mse_map, region, positions[others], scan), label)
        places, labels = positions, (X, Y)
    else:
        places = _profile(ax, mse_map, region, positions, positions[others], bool(scan))
        labels = (Y if region.height else X), label
    entries = [(_antennas(ax, places, np.array([antenna]), ORANGE), f"antenna {antenna}")]
    if len(others):
        entries.append((_antennas(ax, places, others, INK), "held"))
    if is_map:
        entries.append((_fixed(ax, problem, "white"), "fixed layout"))
    if not scan:  # whose cells are its ports
        entries += _aperture(ax, problem, region, None if is_map else mse_map)
    legend(ax, entries)
    return finish(ax, "\n".join([labels[0], *_shortcuts(mse_map, problem)]), labels[1])


def scanned(problem: Problem) -> ScanPorts | None:
    """The points at which the channel is a scan's, and that the problem may use."""
    if isinstance(region := problem.region, ScanPorts) or not (scan := ports_of(problem.channel)):
        return region if isinstance(region, ScanPorts) else None
    spacing = frame_of(region, problem.antennas).min_spacing
    return ScanPorts(scan.width, scan.height, min_spacing=spacing, places=scan.places)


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


def _outline(region: Region, **style: object) -> Rectangle:
    outline = Rectangle((-region.width / 2, -region.height / 2), region.width, region.height)
    outline.set(**style)
    return outline


def _fixed(ax: Axes, problem: Problem, face: str) -> Artist:
    fixed = fixed_layout(problem.region, problem.antennas)
    size = 5.5 if len(fixed) <= NUMBERED else 3
    return ax.plot(*fixed.T, "D", ms=size, mfc=face, mec=GREY, mew=0.8, clip_on=False, zorder=3)[0]


def _aperture(
    ax: Axes, problem: Problem, frame: Region, line: MSEMap | None = None
) -> list[tuple[Artist, str]]:
    """Ports, or a sample of the allowed places: on the map, or on the curve along a ``line``."""
    region = problem.region
    if is_rectangle(region):
        return []
    if isinstance(region, Ports):
        places, name = region.points, "scan" if isinstance(region, ScanPorts) else "ports"
    else:
        layouts = drawn_layouts(region, problem.antennas)
        places, name = np.unique(np.concatenate(layouts), axis=0), "aperture"
    places = places if line is None else _on_curve(line, frame, places)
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


def _map(
    ax: Axes, mse_map: MSEMap, region: Region, held: Real, scan: ScanPorts | None
) -> AxesImage:
    x, y, levels = mse_map.x, mse_map.y, decibels(mse_map.mse)
    if scan:
        image = cells(ax, scan, np.column_stack([x, y]), levels, cmap="YlGnBu")
    else:
        right, top = x[-1] + (x[1] - x[0]) / 2, y[-1] + (y[1] - y[0]) / 2
        image = ax.imshow(
            levels,
            extent=(-right, right, -top, top),
            origin="lower",
            aspect="equal" if 0.1 < region.height / region.width < 10 else "auto",
            cmap="YlGnBu",
            interpolation="spline16",
            interpolation_stage="data",
        )
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    image.set_clim(levels.min(), max(levels.max(), levels.min() + 0.1))
    for at_x, at_y in held:
        ax.add_artist(Circle((at_x, at_y), region.min_spacing, fc="#ffffff40", ec="white", lw=0.7))
    ax.grid(False)
    ax.spines[:].set_visible(True)
    return image


def _profile(
    ax: Axes, mse_map: MSEMap, region: Region, positions: Real, held: Real, dotted: bool
) -> Real:
    """Draw the curve along a region that is a line. Returns the antennas' places on the curve."""
    axis, levels = int(region.height > 0), decibels(mse_map.mse).ravel()
    along = (mse_map.x, mse_map.y)[axis]
    ax.plot(along, levels, "o" if dotted else "-", color=BLUE, lw=1.5, ms=3.5)
    limits = ax.get_xlim()
    for at in held[:, axis]:
        ax.axvspan(at - region.min_spacing, at + region.min_spacing, color=GREY, alpha=0.12, lw=0)
    ax.set_xlim(limits)
    return _on_curve(mse_map, region, positions)


def _on_curve(mse_map: MSEMap, region: Region, positions: Real) -> Real:
    axis, levels = int(region.height > 0), decibels(mse_map.mse).ravel()
    along = (mse_map.x, mse_map.y)[axis]
    at, order = positions[:, axis], np.argsort(along)
    return np.column_stack([at, np.interp(at, along[order], levels[order])])


def _shortcuts(mse_map: MSEMap, problem: Problem) -> list[str]:
    """What a large problem's landscape leaves out."""
    active, used = problem.numerology.active.sum(), len(mse_map.subcarriers)
    step = max(np.diff(along).max(initial=0) for along in (mse_map.x, mse_map.y))
    notes = [f"mean of {used} of {active:,} subcarriers"] if used < active else []
    if scan := scanned(problem):
        drawn, points = len(mse_map.x), len(scan.points)
        return notes + [f"{drawn:,} of {points:,} points"] * (drawn < points)
    return notes + [f"a point every {step:.2g} wavelengths"] * bool(step > 0.15)

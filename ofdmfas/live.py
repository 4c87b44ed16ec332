"""The picture of a running flowgraph, and where it is shown: a window, a notebook or a function."""

import importlib
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from ofdmfas.errors import InputError
from ofdmfas.model import Region
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.output.figures import BLUE, COLOURS, GREY, INK, ORANGE, Picture, render, styled

SAMPLES, POINTS = 2**13, 600  # the latest of each channel, and of the sums
BINS = 256  # of the MSE over time, which merge in pairs as they fill
TRAIL = 24  # layouts

SEGMENT = 256  # samples of one DFT
PANELS = {"samples": ["spectrum"], "estimate": ["sums", "mse"], "positions": ["antennas"]}

TITLE = "ofdmfas"


@attrs.frozen(eq=False)
class Frame:
    """One moment. What the view is not fed is None."""

    tick: int
    doing: str
    samples: Complex | None
    sums: Complex | None  # (2, points): estimated and true
    mse: Real  # (2, bins): ticks, and the MSE about them
    layouts: Real | None  # (recent, M, 2), the latest last


class DisplayBuffer:
    """Fed by the run's thread. Any thread may take a ``frame``."""

    def __init__(self) -> None:
        self._tick, self._doing = 0, ""
        self._samples: Complex | None = None
        self._sums: Complex | None = None
        self._errors = 4, np.zeros((2, BINS))  # a bin's ticks; its summed error and count
        self._trail: deque[Real] = deque(maxlen=TRAIL)
        self._layouts: Real | None = None

    def frame(self) -> Frame:
        width, (errors, counts) = self._errors
        used = np.flatnonzero(counts)
        mse = np.array([(used + 0.5) * width, errors[used] / counts[used]])
        return Frame(self._tick, self._doing, self._samples, self._sums, mse, self._layouts)

    def reach(self, tick: int, doing: str) -> None:
        self._tick, self._doing = tick, doing

    def hear(self, ticks: Complex) -> None:
        """(T, channels, samples)."""
        last = ticks[-math.ceil(SAMPLES / ticks.shape[2]) :].swapaxes(0, 1)
        self._samples = _latest(self._samples, last.reshape(len(last), -1), SAMPLES)

    def score(self, first: int, estimate: Complex, truth: Complex, scored: Mask) -> None:
        """(T, n) each, from that tick on."""
        if not scored.any():
            return
        ticks, estimate, truth = first + np.flatnonzero(scored), estimate[scored], truth[scored]
        pairs = np.array([estimate[-POINTS:].ravel(), truth[-POINTS:].ravel()])
        self._sums = _latest(self._sums, pairs, POINTS)
        width, bins = self._errors
        while ticks[-1] >= width * BINS:
            width, bins = 2 * width, np.pad(bins.reshape(2, -1, 2).sum(2), [(0, 0), (0, BINS // 2)])
        errors = (abs(estimate - truth) ** 2).mean(1)
        added = [np.bincount(ticks // width, weights, BINS) for weights in (errors, None)]
        self._errors = width, bins + added

    def follow(self, positions: Real) -> None:
        """(T, M, 2)."""
        moved = np.flatnonzero(np.r_[True, (positions[1:] != positions[:-1]).any((1, 2))])
        for layout in positions[moved[-TRAIL:]]:
            if not (self._trail and np.array_equal(layout, self._trail[-1])):
                self._trail.append(layout)
        self._layouts = np.array(self._trail)


def _latest(old: Complex | None, new: Complex, count: int) -> Complex:
    return (new if old is None else np.concatenate([old, new], axis=1))[:, -count:].copy()


class Board:
    """Lays out a panel for each thing that is fed, and then only moves what is in them."""

    def __init__(
        self, figure: Figure, fed: Collection[str], rate: float | None, region: Region | None
    ) -> None:
        names = [name for port, panels in PANELS.items() if port in fed for name in panels]
        self.figure, self._rate, self._region = figure, rate, region
        width = 2.7 * len(names)
        figure.set_size_inches(max(width, 3.4), 2.9)
        # Fixed margins, since an automatic layout would take most of each frame's time.
        row = figure.subplots(1, len(names), squeeze=False)[0]
        figure.subplots_adjust(
            left=0.65 / width, right=1 - 0.15 / width, bottom=0.17, top=0.77, wspace=0.36
        )
        self._axes: dict[str, Axes] = dict(zip(names, map(styled, row), strict=True))
        self._title = figure.text(0.65 / width, 0.94, "", color=INK, size=10)
        self._status = figure.text(0.65 / width, 0.875, "", color=GREY, size=8, parse_math=False)
        self._lines = {
            name: getattr(self, f"_set_up_{name}")(ax) for name, ax in self._axes.items()
        }
        self._ranges: dict[str, tuple[float, float]] = {}

    def show(self, frame: Frame, status: str = "") -> None:
        self._status.set_text(status)
        latest = f"    MSE {frame.mse[1, -8:].mean():.3g}" if frame.mse.size else ""
        self._title.set_text(f"symbol {frame.tick:,}    {frame.doing}{latest}")
        if frame.samples is not None and frame.samples.shape[1] >= 8:
            self._spectrum(frame.samples)
        if frame.sums is not None:
            self._sums(frame.sums)
            self._mse(frame)
        if frame.layouts is not None:
            self._antennas(frame.layouts)

    def _set_up_spectrum(self, ax: Axes) -> list[Line2D]:
        _name(ax, "Received spectrum", "MHz" if self._rate else "cycles a sample", "dB")
        ax.set_xlim(np.array([-0.5, 0.5]) * (self._rate / 1e6 if self._rate else 1))
        return [*ax.plot([], [], color=BLUE, lw=1)]

    def _set_up_sums(self, ax: Axes) -> list[Line2D]:
        _name(ax, "Estimate against true sum", "true sum", "estimate")
        ax.set(xlim=(-4, 4), ylim=(-4, 4))
        ax.axline((0, 0), slope=1, color=GREY, lw=0.7)
        return [*ax.plot([], [], ".", color=BLUE, ms=3, alpha=0.35, mew=0)]

    def _set_up_mse(self, ax: Axes) -> list[Line2D]:
        _name(ax, "MSE over time", "symbol", "dB")
        ax.set(xlim=(0, 256), ylim=(-20, 0))
        ax.locator_params("x", nbins=4)
        return [*ax.plot([], [], ".", color=ORANGE, ms=3)]

    def _set_up_antennas(self, ax: Axes) -> list[Line2D]:
        _name(ax, "Antennas", "x (wavelengths)", "y")
        ax.set_aspect("equal")
        if region := self._region:
            corner = (-region.width / 2, -region.height / 2)
            ax.add_patch(
                Rectangle(corner, region.width, region.height, fill=False, ec=GREY, zorder=1)
            )
        if isinstance(region, Ports):
            ax.plot(*region.points.T, "s", ms=1.5, color=GREY)
        return []

    def _spectrum(self, samples: Complex) -> None:
        size = min(SEGMENT, samples.shape[1])
        window = np.hanning(size + 1)[:-1]
        pieces = samples[:, samples.shape[1] % size :].reshape(-1, size) * window
        power = (abs(np.fft.fftshift(np.fft.fft(pieces), axes=1)) ** 2).mean(0) / (window @ window)
        decibels = 10 * np.log10(np.maximum(power, 1e-9 * power.max() or 1e-30))
        along = np.fft.fftshift(np.fft.fftfreq(size)) * (self._rate / 1e6 if self._rate else 1)
        self._lines["spectrum"][0].set_data(along, decibels)
        self._axes["spectrum"].set_ylim(self._steady("spectrum", decibels, 3))

    def _sums(self, sums: Complex) -> None:
        estimate, truth = np.concatenate([sums.real, sums.imag], axis=1)
        self._lines["sums"][0].set_data(truth, estimate)
        reach = self._steady("sums", np.r_[truth, -truth], 0.2 * abs(truth).max() or 1)
        self._axes["sums"].set(xlim=reach, ylim=reach)

    def _mse(self, frame: Frame) -> None:
        ticks, decibels = frame.mse[0], 10 * np.log10(np.maximum(frame.mse[1], 1e-30))
        self._lines["mse"][0].set_data(ticks, decibels)
        span = 2 ** np.ceil(np.log2(max(frame.tick, 256)))
        self._axes["mse"].set(xlim=(0, span), ylim=self._steady("mse", decibels, 2))

    def _antennas(self, layouts: Real) -> None:
        ax, lines = self._axes["antennas"], self._lines["antennas"]
        for m in range(len(lines) // 2, layouts.shape[1]):
            colour = COLOURS[m % len(COLOURS)]
            lines += ax.plot([], [], "-", color=colour, lw=0.8, alpha=0.3)
            lines += ax.plot([], [], "o", color=colour, ms=8, mec="white", zorder=3)
        for m, path in enumerate(layouts.swapaxes(0, 1)):
            lines[2 * m].set_data(*path.T)
            lines[2 * m + 1].set_data(*path[-1:].T)
        half = np.r_[abs(layouts).max(), self._region.corner if self._region else ()]
        reach = self._steady("antennas", np.r_[half, -half], 0.25)
        ax.set(xlim=reach, ylim=reach)

    def _steady(self, name: str, values: Real, margin: float) -> tuple[float, float]:
        """Limits that change only once the values leave them, or shrink to a part of them."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        bottom, top = self._ranges.get(name, (np.inf, -np.inf))
        if low < bottom or high > top or top - bottom > 4 * (high - low + 2 * margin):
            self._ranges[name] = low - margin, high + margin
        return self._ranges[name]


def _name(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, loc="left", size=9, color=GREY)
    ax.set_xlabel(x, size=9, color=INK)
    ax.set_ylabel(y, size=9, color=INK)


def open_screen(show: Callable[[Figure], Any] | None) -> "Screen":
    if show:
        return Screen(show)
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return Screen(_cell()) if hasattr(shell, "kernel") else Window()


class Screen:
    """Hands each frame to a function. ``closed`` says whether the user has closed it."""

    def __init__(self, show: Callable[[Figure], Any]) -> None:
        self.figure: Figure = Picture(dpi=100)
        self.closed, self._show = False, show

    def refresh(self) -> None:
        """Show the figure as it is now."""
        self._show(self.figure)

    def attend(self) -> None:
        """Answer the user, without drawing."""

    def close(self) -> None:
        """Take the figure away, if it has a window."""


def _cell() -> Callable[[Figure], Any]:
    """Shows figures in a notebook's cell. It replaces its own output, so it needs no widgets."""
    display: Any = importlib.import_module("IPython.display")
    handle = display.display({"text/plain": ""}, raw=True, display_id=True)
    return lambda figure: handle.update(display.Image(render(figure, "png", 100), format="png"))


class Window(Screen):
    """One of matplotlib's, which only the main thread may touch."""

    def __init__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            raise InputError("a window belongs to the main thread; start or launch the run there")
        from matplotlib import pyplot

        try:
            self.figure = pyplot.figure(dpi=100)
        except Exception as error:  # each toolkit has its own
            raise _no_window(f"matplotlib cannot open one: {error}") from None
        self._close, self.closed, canvas = pyplot.close, False, self.figure.canvas
        if not canvas.required_interactive_framework or canvas.manager is None:
            pyplot.close(self.figure)
            raise _no_window(f"matplotlib has only {pyplot.get_backend()}; pip install PyQt6")
        self._manager, self._shown = canvas.manager, False
        self._manager.set_window_title(TITLE)
        canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))

    def refresh(self) -> None:
        if not self._shown:
            self._manager.show()
            self._shown = True
        self.figure.canvas.draw_idle()
        self.attend()

    def attend(self) -> None:
        if not self.closed:
            self.figure.canvas.flush_events()

    def close(self) -> None:
        self._close(self.figure)
        self.closed = True


def _no_window(cause: str) -> InputError:
    headless = sys.platform == "linux" and not os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}
    cause = "there is no display" if headless else cause
    return InputError(
        f"the live view needs a window or a notebook, and {cause}; --out saves pictures instead"
    )

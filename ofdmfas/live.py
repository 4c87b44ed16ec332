"""The picture of a running flowgraph, and where it is shown: a window, a notebook or a function."""

import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ofdmfas.dsp.measurement import History
from ofdmfas.errors import InputError
from ofdmfas.model import Region
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.output.figures import BLUE, COLOURS, GREY, INK, ORANGE, Picture, render, styled
from ofdmfas.runtime import Spec
from ofdmfas.theory.rated import ratings_of

SAMPLES, POINTS = 2**13, 600  # the latest of each channel, and of the sums
BINS = 256  # of the MSE over time, which merge in pairs as they fill
TRAIL = 24  # layouts

SEGMENT = 256  # samples of one DFT
PANELS = {"samples": ["spectrum"], "estimate": ["sums", "mse"], "positions": ["antennas"]}
LABELS = {
    "spectrum": ("Received spectrum", "", "dB"),
    "sums": ("Estimate against true sum", "true sum", "estimate"),
    "mse": ("MSE over time", "symbol", "dB"),
    "antennas": ("Antennas", "x (wavelengths)", "y"),
}
TITLE = "ofdmfas"


class DisplayBuffer:
    """What is to be shown. The run's thread replaces each attribute whole, so any may read it.

    sums     (2, points): estimated and true
    layouts  (recent, M, 2), the latest last
    """

    def __init__(self) -> None:
        self.tick, self.doing = 0, ""
        self.samples: Complex | None = None
        self.sums: Complex | None = None
        self.layouts: list[Real] = []
        self._errors = 4, np.zeros((2, BINS))  # a bin's ticks; its summed error and count

    @property
    def mse(self) -> Real:
        """(2, bins): ticks, and the MSE about them."""
        width, (errors, counts) = self._errors
        used = np.flatnonzero(counts)
        return np.array([(used + 0.5) * width, errors[used] / counts[used]])

    def hear(self, ticks: Complex) -> None:
        """(T, channels, samples)."""
        last = ticks[-math.ceil(SAMPLES / ticks.shape[2]) :].swapaxes(0, 1)
        self.samples = _latest(self.samples, last.reshape(len(last), -1), SAMPLES)

    def score(self, first: int, estimate: Complex, truth: Complex, scored: Mask) -> None:
        """(T, n) each, from that tick on."""
        if not scored.any():
            return
        ticks, estimate, truth = first + np.flatnonzero(scored), estimate[scored], truth[scored]
        width, bins = self._errors
        while ticks[-1] >= width * BINS:
            width, bins = 2 * width, np.pad(bins.reshape(2, -1, 2).sum(2), [(0, 0), (0, BINS // 2)])
        errors = (abs(estimate - truth) ** 2).mean(1)
        added = [np.bincount(ticks // width, weights, BINS) for weights in (errors, None)]
        self._errors = width, bins + added
        pairs = np.array([estimate[-POINTS:].ravel(), truth[-POINTS:].ravel()])
        self.sums = _latest(self.sums, pairs, POINTS)

    def follow(self, positions: Real) -> None:
        """(T, M, 2)."""
        trail = np.array([*self.layouts, *positions])
        self.layouts = list(trail[np.r_[True, (trail[1:] != trail[:-1]).any((1, 2))]][-TRAIL:])


def _latest(old: Complex | None, new: Complex, count: int) -> Complex:
    return (new if old is None else np.concatenate([old, new], axis=1))[:, -count:].copy()


class Board:
    """Lays out a panel for each stream that is fed, below the lines of status."""

    def __init__(self, figure: Figure, fed: Mapping[str, Spec], region: Region | None) -> None:
        names = [name for port, panels in PANELS.items() if port in fed for name in panels]
        self._rate, self._region = fed["samples"].sample_rate if "samples" in fed else None, region
        lines = 3 if any(ratings_of(spec).radio for spec in fed.values()) else 1
        width, head = max(2.7 * len(names), 3.4), 0.55 + 0.16 * lines  # inches
        figure.set_size_inches(width, height := 2.25 + head)
        # Fixed margins, since an automatic layout would take most of each frame's time.
        row = figure.subplots(1, len(names), squeeze=False)[0]
        left, top = 0.65 / width, 1 - head / height
        figure.subplots_adjust(left, 0.5 / height, 1 - 0.15 / width, top, wspace=0.36)
        self._axes: dict[str, Axes] = dict(zip(names, map(styled, row), strict=True))
        self._title = figure.text(left, 1 - 0.2 / height, "", color=INK, size=10)
        self._status = figure.text(left, 1 - 0.29 / height, "", size=8, va="top", parse_math=False)
        self._ranges: dict[str, tuple[float, float]] = {}
        for name, ax in self._axes.items():
            self._set_up(name, ax)

    def show(self, seen: DisplayBuffer, status: str, analytical: History | None) -> None:
        """Bring the figure up to date."""
        mse = seen.mse
        latest = f"    MSE {mse[1, -8:].mean():.3g}" if mse.size else ""
        self._title.set_text(f"symbol {seen.tick:,}    {seen.doing}{latest}")
        self._status.set_text(status)
        if seen.samples is not None and seen.samples.shape[1] >= 8:
            self._spectrum(seen.samples)
        if seen.sums is not None and mse.size:
            self._sums(seen.sums)
            self._mse(seen.tick, mse, analytical)
        if seen.layouts:
            self._antennas(np.array(seen.layouts))

    def _set_up(self, name: str, ax: Axes) -> None:
        title, x, y = LABELS[name]
        ax.set_title(title, loc="left", size=9, color=GREY)
        ax.set_xlabel(x or ("MHz" if self._rate else "cycles a sample"), size=9, color=INK)
        ax.set_ylabel(y, size=9, color=INK)
        if name == "spectrum":
            ax.plot([], [], color=BLUE, lw=1)
        elif name == "sums":
            ax.set(xlim=(-1, 1), ylim=(-1, 1))
            ax.axline((0, 0), slope=1, color=GREY, lw=0.7)
            ax.plot([], [], ".", color=BLUE, ms=3, alpha=0.35, mew=0)
        elif name == "mse":
            ax.set(xlim=(0, 256), ylim=(-20, 0))
            ax.locator_params("x", nbins=4)
            ax.plot([], [], ".", color=BLUE, ms=3, label="measured")
            ax.plot([], [], color=ORANGE, lw=1.2, label="analytical")
        elif region := self._region:
            corner = -region.width / 2, -region.height / 2
            ax.add_patch(Rectangle(corner, region.width, region.height, fill=False, ec=GREY))
            if isinstance(region, Ports):
                ax.scatter(region.points[:, 0], region.points[:, 1], s=2, color=GREY, marker="s")

    def _spectrum(self, samples: Complex) -> None:
        size = min(SEGMENT, samples.shape[1])
        window = np.hanning(size + 1)[:-1]
        pieces = samples[:, samples.shape[1] % size :].reshape(-1, size) * window
        power = (abs(np.fft.fftshift(np.fft.fft(pieces), axes=1)) ** 2).mean(0) / (window @ window)
        decibels = 10 * np.log10(np.maximum(power, 1e-9 * power.max() or 1e-30))
        along = np.fft.fftshift(np.fft.fftfreq(size)) * (self._rate / 1e6 if self._rate else 1)
        self._axes["spectrum"].lines[0].set_data(along, decibels)
        self._axes["spectrum"].set(xlim=(along[0], -along[0]), ylim=self._steady("dB", decibels, 3))

    def _sums(self, sums: Complex) -> None:
        estimate, truth = np.concatenate([sums.real, sums.imag], axis=1)
        self._axes["sums"].lines[1].set_data(truth, estimate)
        reach = self._steady("sums", np.r_[truth, -truth], 0.2 * abs(truth).max() or 1)
        self._axes["sums"].set(xlim=reach, ylim=reach)

    def _mse(self, tick: int, measured: Real, analytical: History | None) -> None:
        ax, curves = self._axes["mse"], [measured]
        if analytical:
            curves.append(np.array([analytical.ticks, analytical.mse])[:, analytical.symbols > 0])
            ax.get_legend() or ax.legend(fontsize=7, ncols=2, loc="upper right", frameon=False)
        for line, (ticks, mse) in zip(ax.lines, curves, strict=False):
            line.set_data(ticks, 10 * np.log10(np.maximum(mse, 1e-30)))
        shown = np.concatenate([line.get_ydata() for line in ax.lines])
        ax.set(xlim=(0, 2 ** np.ceil(np.log2(max(tick, 256)))), ylim=self._steady("mse", shown, 2))

    def _antennas(self, layouts: Real) -> None:
        ax = self._axes["antennas"]
        lines = ax.lines
        for m in range(len(lines) // 2, layouts.shape[1]):
            colour = COLOURS[m % len(COLOURS)]
            ax.plot([], [], "-", color=colour, lw=0.8, alpha=0.3)
            ax.plot([], [], "o", color=colour, ms=8, mec="white", zorder=3)
        for m, path in enumerate(layouts.swapaxes(0, 1)):
            lines[2 * m].set_data(*path.T)
            lines[2 * m + 1].set_data(*path[-1:].T)
        half = np.r_[abs(layouts).max(), self._region.corner if self._region else ()]
        reach = self._steady("antennas", np.r_[half, -half], 0.25)
        ax.set(xlim=reach, ylim=reach, aspect="equal")

    def _steady(self, name: str, values: Real, margin: float) -> tuple[float, float]:
        """Limits that change only once the values leave them, or shrink to a part of them."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        bottom, top = self._ranges.get(name, (np.inf, -np.inf))
        if low < bottom or high > top or top - bottom > 4 * (high - low + 2 * margin):
            self._ranges[name] = low - margin, high + margin
        return self._ranges[name]


def open_screen(show: Callable[[Figure], Any] | None) -> "Screen":
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return Screen(show or _cell()) if show or hasattr(shell, "kernel") else Window()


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


def _cell() -> Callable[[Figure], Any]:
    """Shows figures in a notebook's cell. It replaces its own output, so it needs no widgets."""
    display: Any = importlib.import_module("IPython.display")
    handle = display.display({"text/plain": ""}, raw=True, display_id=True)
    return lambda figure: handle.update(display.Image(render(figure, "png", 100), format="png"))


class Window(Screen):
    """One of matplotlib's, which only the main thread may touch. It outlasts the run."""

    def __init__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            raise InputError("a window belongs to the main thread; start or launch the run there")
        from matplotlib import pyplot

        try:
            self.figure = pyplot.figure(dpi=100)
        except Exception as error:  # each toolkit has its own
            raise _no_window(f"matplotlib cannot open one: {error}") from None
        self.closed, canvas = False, self.figure.canvas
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


def _no_window(cause: str) -> InputError:
    headless = sys.platform == "linux" and not os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}
    cause = "there is no display" if headless else cause
    return InputError(
        f"the live view needs a window or a notebook, and {cause}; --out saves pictures instead"
    )

"""The look of the plots, set on each axes so that no global setting changes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.figures import GREY, INK, Picture, printable, styled

WIDE, SQUARE = (5.8, 3.6), (4.8, 4.4)  # inches
FONTS = ["STIXGeneral", "DejaVu Sans"]


class PaperFigure(Picture):
    """Set in a journal's serif type, whenever its texts are made."""

    def draw(self, renderer: RendererBase) -> None:
        for text in self.findobj(Text):  # further ticks copy the first
            text.set(fontfamily=FONTS, math_fontfamily="stix")
        super().draw(renderer)


def axes(ax: Axes | None, size: tuple[float, float] = WIDE) -> Axes:
    """The user's axes as they are, or new ones in a figure of their own."""
    if ax is None:
        return styled(PaperFigure(figsize=size, layout="constrained").add_subplot())
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return ax


def finish(ax: Axes, x: str, y: str) -> Figure:
    """Label the axes, and return their figure."""
    ax.set_xlabel(x, color=INK)
    ax.set_ylabel(y, color=INK)
    return figure_of(ax)


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure.figure  # the second step leaves a subfigure
    assert isinstance(figure, Figure)
    return figure


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """Above the axes, where it hides no data, in as few rows as fit their width."""
    labels = [printable(label, 60) for _, label in entries]
    needed = sum(0.065 * len(label) + 0.36 for label in labels) - 0.15  # inches
    rows = math.ceil(needed * ax.figure.dpi / ax.bbox.width)
    key = ax.legend(
        [artist for artist, _ in entries],
        [""] * len(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize=9,
        borderaxespad=0.55,
        borderpad=0.1,
        columnspacing=1.1,
        handlelength=1.4,
        handletextpad=0.5,
    )
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, color=INK)


def note(ax: Axes, text: str) -> None:
    """A line of small print above the axes."""
    ax.set_title(text, loc="left", size=9, color=GREY, parse_math=False)


def colour_bar(ax: Axes, image: AxesImage, label: str) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(label, color=INK)
    styled(bar.ax).grid(visible=False)


def plain_log_ticks(axis: Axis) -> None:
    """0.02 rather than 2 x 10^-2, at steps of 1, 2 and 5 where there is room."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def decibels(power: Any) -> Real:
    """With zero as 200 dB below the peak."""
    return np.asarray(10 * np.log10(np.maximum(power, 1e-20 * (np.max(power) or 1))))

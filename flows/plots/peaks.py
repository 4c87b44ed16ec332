"""What a stream of samples asks of an amplifier, and of the neighbouring channels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmfas.errors import InputError
from ofdmfas.flows.plots.streams import Source, opened
from ofdmfas.flows.plots.style import SQUARE, axes, finish, note
from ofdmfas.io.sigmf.extension import any_numerology
from ofdmfas.metrics import waveform
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.output.figures import BLUE

VALUES = 2**22  # read from the end of a stream, however long it is


def aclr_db(source: Source, *, channel: int | None = None) -> float:
    """The adjacent-channel leakage ratio: the power in the band over that in the worse neighbour.

    A neighbour is as wide as the band from oversampling 3 on, and half as wide at 2.
    """
    return waveform.aclr_db(*_samples(source, channel))


def papr_db(source: Source, *, channel: int | None = None) -> Real:
    """Each symbol's peak power over its channel's mean, for all symbols that are not silent."""
    return _peaks(*_samples(source, channel))


def papr(source: Source, *, channel: int | None = None, ax: Axes | None = None) -> Figure:
    """The share of symbols whose PAPR is above each level (the CCDF), with the ACLR in a note."""
    samples, grid = _samples(source, channel)
    levels = np.sort(_peaks(samples, grid))
    if not len(levels):
        raise InputError("the stream is silent, so it has no peaks")
    ax = axes(ax, SQUARE)
    ax.semilogy(
        levels, np.arange(len(levels), 0, -1) / len(levels), color=BLUE, drawstyle="steps-pre"
    )
    leak = f"; ACLR {waveform.aclr_db(samples, grid):.1f} dB" if grid.oversampling > 1 else ""
    note(ax, f"{len(levels):,} symbols{leak}")
    return finish(ax, "PAPR (dB)", "Share of symbols above it")


def _peaks(samples: Complex, grid: Numerology) -> Real:
    ticks = samples.reshape(-1, grid.symbol_samples, samples.shape[1]).swapaxes(1, 2)
    return waveform.papr_db(ticks)


def _samples(source: Source, channel: int | None) -> tuple[Complex, Numerology]:
    with opened(source, channel) as stream:
        grid = any_numerology(stream.spec)
        if (
            grid is None
            or stream.spec.domain != "time"
            or stream.spec.shape[-1] != grid.symbol_samples
        ):
            raise InputError(f"{stream.name} holds {stream.spec}, not the samples of OFDM symbols")
        ticks = stream.length // grid.symbol_samples
        kept = min(ticks, max(VALUES // (len(stream.channels) * grid.symbol_samples), 1))
        return stream.read((ticks - kept) * grid.symbol_samples, kept * grid.symbol_samples), grid

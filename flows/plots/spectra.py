"""A stream's power over frequency and time, its peaks, and its leakage."""

import math

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ofdmfas.dsp import peaks as waveform
from ofdmfas.errors import InputError
from ofdmfas.flows.plots.streams import Source, Stream, opened, spread
from ofdmfas.flows.plots.style import SQUARE, axes, colour_bar, decibels, finish, legend, note
from ofdmfas.io.sigmf.extension import any_numerology
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.output.figures import BLUE, COLOURS
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole

VALUES = 2**22  # read from a stream for one picture, however long it is
SEGMENTS = 4096
COLUMNS = 512  # of a spectrogram
LONGEST = 2**16  # segment


def spectrum(
    source: Source, *, channel: int | None = None, bins: int | None = None, ax: Axes | None = None
) -> Figure:
    """The power spectral density of samples, or the mean power on each subcarrier.

    Up to 8 channels get a line each, and more get their mean. Samples are cut into Hann
    segments of ``bins``: by default one to a subcarrier spacing, or else 512. A long stream is
    sampled evenly from end to end.
    """
    with opened(source, channel) as stream:
        frames = _frames(stream, bins)
        power = sum(map(frames.power, frames.starts)) / np.float64(len(frames.starts))
    names = stream.channels
    if len(names) > len(COLOURS):
        power, names = power.mean(1, keepdims=True), [f"mean of {len(names):,} channels"]
    ax, levels = axes(ax), decibels(power)
    marker = "." if len(levels) <= 64 else ""
    lines = [
        ax.plot(frames.frequencies, level, color=colour, lw=1, marker=marker, ms=4)[0]
        for level, colour in zip(levels.T, COLOURS, strict=False)
    ]
    if len(stream.channels) > 1 or channel is not None:
        legend(ax, list(zip(lines, names, strict=True)))
    ax.set_xmargin(0)
    ax.set_ylim(max(min(levels.min(), levels.max() - 15), levels.max() - 120) - 3, levels.max() + 3)
    return finish(ax, frames.frequency_label, frames.power_label)


def spectrogram(
    source: Source, *, channel: int | None = None, bins: int | None = None, ax: Axes | None = None
) -> Figure:
    """Like ``spectrum``, but over time, and as the mean of all channels unless one is chosen."""
    with opened(source, channel) as stream:
        frames = _frames(stream, bins)
        count = min(len(frames.starts), COLUMNS, VALUES // frames.size or 1)
        # Columns of equal length keep the time axis true.
        starts = frames.starts[spread(len(frames.starts), len(frames.starts) // count * count)]
        columns = [
            np.mean([frames.power(start).mean(1) for start in column], axis=0)
            for column in starts.reshape(count, -1)
        ]
    ax, levels, frequencies = axes(ax), decibels(np.transpose(columns)), frames.frequencies
    if stream.spec.domain == "frequency":
        per_unit, label = float(frames.size), "Tick"
    elif rate := stream.spec.sample_rate:
        scale, prefix = _engineering((stream.first + stream.length) / rate)
        per_unit, label = rate * scale, f"Time ({prefix}s)"
    else:
        per_unit, label = 1.0, "Sample"
    half = (frequencies[1] - frequencies[0]) / 2 if len(frequencies) > 1 else 0.5
    times = stream.first / per_unit, (stream.first + stream.length) / per_unit
    image = ax.imshow(
        levels,
        extent=(*times, frequencies[0] - half, frequencies[-1] + half),
        origin="lower",
        aspect="auto",
        cmap="magma",
        vmin=float(np.clip(np.percentile(levels, 2), levels.max() - 80, levels.max() - 10)),
        vmax=levels.max(),
    )
    ax.grid(False)
    colour_bar(ax, image, frames.power_label)
    if len(stream.channels) > 1:
        note(ax, f"mean of {len(stream.channels):,} channels")
    return finish(ax, label, frames.frequency_label)


@attrs.frozen(eq=False, kw_only=True)
class _Frames:
    """Pieces of a stream that each give one spectrum.

    window  scaled to give a density; None where the stream holds subcarriers already
    folded  2 for the bins of a real signal that stand for their mirror images too
    shown   which bins are drawn, by rising frequency
    """

    stream: Stream
    size: int
    starts: Integers
    window: Real | None
    folded: Real | float = 1.0
    shown: Integers
    frequencies: Real
    frequency_label: str
    power_label: str

    def power(self, start: int) -> Real:
        """(frequencies, channels)."""
        values = self.stream.read(int(start), self.size).astype(complex)
        if self.window is not None:
            values = np.fft.fft(values * self.window[:, None], axis=0)
        return np.asarray(self.folded * abs(values[self.shown]) ** 2)


def _frames(stream: Stream, bins: int | None) -> _Frames:
    if bins is None:
        grid = any_numerology(stream.spec)
        bins = min(max(grid.fft_size, 64), 4096) if grid else 512
    check_whole("bins", bins, 2, LONGEST)
    spec, last = stream.spec, ["sample", *stream.spec.axes][-1]
    if spec.domain == "frequency":
        return _symbols(stream)
    if spec.domain != "time" and not last.startswith(("sample", "axis")):
        raise InputError(f"{stream.name} holds {spec}; a spectrum needs samples or subcarriers")
    return _segments(stream, min(bins, stream.length))


def _starts(stream: Stream, size: int, hop: int) -> Integers:
    limits.check_elements(bins=size, channels=len(stream.channels))
    most = min(max(VALUES // (size * len(stream.channels)), 16), SEGMENTS)
    return hop * spread((stream.length - size) // hop + 1, most)


def _symbols(stream: Stream) -> _Frames:
    size, grid = math.prod(stream.spec.shape[-1:]), any_numerology(stream.spec)
    order = np.fft.fftshift(np.arange(size))
    active = grid.active[order] if grid and grid.subcarriers == size else slice(None)
    return _Frames(
        stream=stream,
        size=size,
        starts=_starts(stream, size, size),
        window=None,
        shown=order[active],
        frequencies=(np.arange(size, dtype=float) - size // 2)[active],
        frequency_label="Subcarrier",
        power_label="Power (dB)",
    )


def _segments(stream: Stream, size: int) -> _Frames:
    rate = stream.spec.sample_rate or 1.0
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    window /= math.sqrt(rate * (window**2).sum())
    shown, frequencies = np.fft.fftshift(np.arange(size)), (np.arange(size) - size // 2) / size
    folded: Real | float = 1.0
    if stream.spec.dtype.kind != "c":
        shown = np.arange(size // 2 + 1)
        frequencies, folded = shown / size, np.where(2 * shown % size, 2.0, 1.0)[:, None]
    label, power_label = "Frequency (cycles a sample)", "Power density (dB)"
    if stream.spec.sample_rate:
        scale, prefix = _engineering(rate / 2)
        around = f" from {EngFormatter('Hz')(stream.carrier)}" if stream.carrier else ""
        frequencies = frequencies * rate / scale
        label, power_label = f"Frequency{around} ({prefix}Hz)", "Power density (dB/Hz)"
    return _Frames(
        stream=stream,
        size=size,
        starts=_starts(stream, size, max(size // 2, 1)),
        window=window,
        folded=folded,
        shown=shown,
        frequencies=frequencies,
        frequency_label=label,
        power_label=power_label,
    )


def _engineering(value: float) -> tuple[float, str]:
    """The power of 1000 that suits a value, and its SI prefix."""
    exponent = min(max(3 * math.floor(math.log10(value) / 3), -12), 12)
    return 10.0**exponent, EngFormatter.ENG_PREFIXES[exponent]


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

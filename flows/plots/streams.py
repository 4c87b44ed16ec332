"""Pictures of whatever holds a stream: a probe, a vector sink or a capture."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from ofdmfas import blocks
from ofdmfas.blocks import Probe, VectorSink
from ofdmfas.dsp import measurement as waveform
from ofdmfas.errors import InputError
from ofdmfas.flows.plots.style import SQUARE, axes, colour_bar, decibels, finish, legend, note
from ofdmfas.io.sigmf.extension import any_numerology, channels_and_samples
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Integers, Mask, Real
from ofdmfas.output.figures import BLUE, COLOURS, GREY
from ofdmfas.output.files import PathLike
from ofdmfas.runtime import Flowgraph, Spec
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, finite_array

Tap: TypeAlias = Probe | VectorSink
Source: TypeAlias = Probe | VectorSink | Recording | PathLike


@attrs.define
class Stream:
    """``length`` values in all channels, or in the ``chosen`` one: a tick's last axis, in a row.

    carrier  in Hz, if known
    first    the number of the first value in the whole run
    """

    name: PathLike
    spec: Spec
    chosen: int | None
    length: int
    _read: Callable[[int, int], Array]
    carrier: float | None
    first: int = 0

    def __attrs_post_init__(self) -> None:
        if not (self.length and (count := channels_and_samples(self.spec)[0])):
            raise InputError(f"{self.name} holds no samples to plot")
        check_whole("channel", 0 if self.chosen is None else self.chosen, 0, count - 1)

    @property
    def channels(self) -> list[str]:
        """Their names."""
        axis = next(iter(self.spec.axes)) if len(self.spec.axes) == 2 else "channel"
        every = range(channels_and_samples(self.spec)[0])
        return [f"{axis} {index}" for index in every if self.chosen in (None, index)]

    def read(self, start: int, count: int) -> Array:
        """(count, channels), refused unless finite."""
        values = self._read(start, count)
        values = values if self.chosen is None else values[:, [self.chosen]]
        if not np.isfinite(values).all():
            at = self.first + start + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"{self.name} holds NaN or infinity at sample {at:,}")
        return values


@contextmanager
def opened(source: Source, channel: int | None) -> Iterator[Stream]:
    """All of the source's channels, or one."""
    if isinstance(source, Tap):
        yield _tapped(source, channel)
        return
    recording = capture(source)
    sizes, rate = {"channel": recording.channels, "sample": 1}, recording.sample_rate
    spec = recording.spec or Spec(sizes, domain="time", dtype=recording.dtype, sample_rate=rate)
    carrier = recording.captures[0].get("core:frequency") if recording.captures else None
    carrier = carrier if isinstance(carrier, int | float) else None
    with recording.reader() as read:
        yield Stream(recording.path, spec, channel, recording.samples, _forwards(read), carrier)


def capture(source: object) -> Recording:
    if not isinstance(source, Recording | str | os.PathLike):
        raise InputError(
            f"cannot plot a {type(source).__name__}; give a Probe, a VectorSink, a Recording or "
            "a capture's path"
        )
    return as_recording(source)


def kept(tap: Tap) -> tuple[Spec, Array, int]:
    """A tap's spec, its ticks, and the number of the first of them."""
    try:
        spec = tap.specs["input"]
    except RuntimeError:
        raise InputError(f"the {type(tap).__name__} is empty; connect it, and run first") from None
    return spec, tap.data, tap.first_tick if isinstance(tap, Probe) else 0


def data_ticks(marks: dict[str, Mask], count: int) -> Mask:
    """The ticks that carry data with the antennas at rest. Untagged streams are data."""
    untagged = np.full(count, "pilot" not in marks)
    return marks.get("data", untagged) & ~marks.get("moving", np.zeros(count, bool))


def spread(total: int, most: int) -> Integers:
    """Up to ``most`` of ``range(total)``, evenly spaced from its first to its last."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(np.int64)


def _forwards(read: Callable[[int, int], Array]) -> Callable[[int, int], Array]:
    """Serve overlaps from the last piece: a compressed archive starts over at each step back."""
    at, last = 0, read(0, 0)

    def read_on(start: int, count: int) -> Array:
        nonlocal at, last
        known = last[start - at :][:count] if start >= at else last[:0]
        at, last = start, np.vstack([known, read(start + len(known), count - len(known))])
        return last

    return read_on


def _tapped(tap: Tap, channel: int | None) -> Stream:
    spec, data, first = kept(tap)
    channels, size = channels_and_samples(spec)
    ticks = data.reshape(len(data), channels, size)

    def read(start: int, count: int) -> Array:
        piece = ticks[start // size : math.ceil((start + count) / size)]
        return piece.swapaxes(1, 2).reshape(-1, channels)[start % size :][:count]

    name, carrier = f"the {type(tap).__name__}", getattr(any_numerology(spec), "carrier_hz", None)
    return Stream(name, spec, channel, len(data) * size, read, carrier, first * size)


VALUES = 2**22  # read from a stream for one picture, however long it is
SEGMENTS = 4096
COLUMNS = 512  # of a spectrogram
LONGEST = 2**16  # segment


def spectrum(
    source: Source, *, channel: int | None = None, bins: int | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the power spectral density of samples, or the mean power on each subcarrier.

    Up to 8 channels get a line each, and more get their mean. A long stream is sampled evenly from
    end to end.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.
        bins: The length of the Hann segments, in samples; by default one bin to a subcarrier
            spacing, or else 512.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), probe)
        >>> _ = fg.run(50)
        >>> figure = flows.plots.spectrum(probe)
    """
    with opened(source, channel) as stream:
        frames = _Frames(stream, bins)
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
    """Draw a stream's spectrum over time, as the mean of all channels unless one is chosen.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.
        bins: The length of a segment, in samples, as in ``spectrum``.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), probe)
        >>> _ = fg.run(50)
        >>> figure = flows.plots.spectrogram(probe)
    """
    with opened(source, channel) as stream:
        frames = _Frames(stream, bins)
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


class _Frames:
    """Pieces of ``size`` values of a stream, from ``starts`` on, that each give one spectrum."""

    def __init__(self, stream: Stream, bins: int | None) -> None:
        spec, grid, channels = stream.spec, any_numerology(stream.spec), len(stream.channels)
        bins = (min(max(grid.fft_size, 64), 4096) if grid else 512) if bins is None else bins
        check_whole("bins", bins, 2, LONGEST)
        subcarriers, last = spec.domain == "frequency", ["sample", *spec.axes][-1]
        if not (subcarriers or spec.domain == "time" or last.startswith(("sample", "axis"))):
            raise InputError(f"{stream.name} holds {spec}; a spectrum needs samples or subcarriers")
        self.size = size = math.prod(spec.shape[-1:]) if subcarriers else min(bins, stream.length)
        limits.check_elements(bins=size, channels=channels)
        hop = size if subcarriers else max(size // 2, 1)
        most = min(max(VALUES // (size * channels), 16), SEGMENTS)
        self._stream, self.starts = stream, hop * spread((stream.length - size) // hop + 1, most)
        self._shown: Integers = np.arange(size) - size // 2  # bins, by rising frequency
        self._window: Real | None = None
        self._folded: Real | float = 1.0
        if not subcarriers:
            self._of_samples()
            return
        if grid and grid.subcarriers == size:
            self._shown = self._shown[grid.active[self._shown]]
        self.frequencies: Real = self._shown.astype(float)
        self.frequency_label, self.power_label = "Subcarrier", "Power (dB)"

    def _of_samples(self) -> None:
        size, spec, carrier = self.size, self._stream.spec, self._stream.carrier
        window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
        self._window = window / math.sqrt((spec.sample_rate or 1) * (window**2).sum())
        if spec.dtype.kind != "c":  # most bins of a real signal stand for their mirror images too
            self._shown = np.arange(size // 2 + 1)
            self._folded = np.where(2 * self._shown % size, 2.0, 1.0)[:, None]
        self.frequencies = self._shown / size
        self.frequency_label, self.power_label = "Frequency (cycles a sample)", "Power density (dB)"
        if spec.sample_rate:
            scale, prefix = _engineering(spec.sample_rate / 2)
            around = f" from {EngFormatter('Hz')(carrier)}" if carrier else ""
            self.frequencies = self.frequencies * spec.sample_rate / scale
            self.frequency_label = f"Frequency{around} ({prefix}Hz)"
            self.power_label = "Power density (dB/Hz)"

    def power(self, start: int) -> Real:
        """(frequencies, channels)."""
        values = self._stream.read(int(start), self.size).astype(complex)
        if self._window is not None:
            values = np.fft.fft(values * self._window[:, None], axis=0)
        return np.asarray(self._folded * abs(values[self._shown]) ** 2)


def _engineering(value: float) -> tuple[float, str]:
    """The power of 1000 that suits a value, and its SI prefix."""
    exponent = min(max(3 * math.floor(math.log10(value) / 3), -12), 12)
    return 10.0**exponent, EngFormatter.ENG_PREFIXES[exponent]


def aclr_db(source: Source, *, channel: int | None = None) -> float:
    """Measure the adjacent-channel leakage ratio.

    That is the power in the band over that in the worse neighbour.

    A neighbour is as wide as the band from oversampling 3 on, and half as wide at 2.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.

    Returns:
        The ratio, in dB.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), probe)
        >>> _ = fg.run(50)
        >>> flows.aclr_db(probe) > 15
        True
    """
    return waveform.aclr_db(*_samples(source, channel))


def papr_db(source: Source, *, channel: int | None = None) -> Real:
    """Measure each OFDM symbol's peak power over its channel's mean power.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.

    Returns:
        The ratios in dB, for all symbols that are not silent.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), probe)
        >>> _ = fg.run(50)
        >>> round(np.median(flows.papr_db(probe)))
        7
    """
    return _peaks(*_samples(source, channel))


def papr(source: Source, *, channel: int | None = None, ax: Axes | None = None) -> Figure:
    """Draw the share of symbols whose PAPR is above each level (the CCDF), with the ACLR in a note.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), probe)
        >>> _ = fg.run(50)
        >>> figure = flows.plots.papr(probe)
    """
    samples, grid = _samples(source, channel)
    levels = np.sort(_peaks(samples, grid))
    if not len(levels):
        raise InputError("the stream is silent, so it has no peaks")
    ax = axes(ax, SQUARE)
    shares = np.arange(len(levels), 0, -1) / len(levels)
    ax.semilogy(levels, shares, color=BLUE, drawstyle="steps-pre")
    leak = f"; ACLR {waveform.aclr_db(samples, grid):.1f} dB" if grid.oversampling > 1 else ""
    note(ax, f"{len(levels):,} symbols{leak}")
    return finish(ax, "PAPR (dB)", "Share of symbols above it")


def _peaks(samples: Complex, grid: Numerology) -> Real:
    ticks = samples.reshape(-1, grid.symbol_samples, samples.shape[1]).swapaxes(1, 2)
    return waveform.papr_db(ticks)


def _samples(source: Source, channel: int | None) -> tuple[Complex, Numerology]:
    with opened(source, channel) as stream:
        spec, grid = stream.spec, any_numerology(stream.spec)
        if not (grid and spec.domain == "time" and spec.shape[-1] == grid.symbol_samples):
            raise InputError(f"{stream.name} holds {spec}, not the samples of OFDM symbols")
        ticks = stream.length // grid.symbol_samples
        last = min(ticks, max(VALUES // (len(stream.channels) * grid.symbol_samples), 1))
        return stream.read((ticks - last) * grid.symbol_samples, last * grid.symbol_samples), grid


POINTS = 16_384  # in one picture
PIECES = 64  # of samples, spread over a stream


def constellation(source: Source, *, channel: int | None = None, ax: Axes | None = None) -> Figure:
    """Draw a stream's values in the complex plane, in a colour for each of up to 8 channels.

    Of subcarriers it shows the active ones on data ticks. Samples are shown as they are.

    Args:
        source: A ``Probe`` or ``VectorSink`` after a run, or a capture as a path or a
            ``Recording``.
        channel: The one user or antenna to take, counted from 0; by default all.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> fg, probe = Flowgraph(), blocks.Probe()
        >>> fg.connect(blocks.SymbolSource("16qam"), probe)
        >>> _ = fg.run(20)
        >>> figure = flows.plots.constellation(probe, channel=0)
    """
    with opened(source, channel) as stream:
        spec, most = stream.spec, max(POINTS // len(stream.channels), 1)
        if spec.dtype.kind != "c":
            raise InputError(f"{stream.name} holds real values; a constellation needs I and Q")
        if spec.domain == "frequency" and spec.axes and isinstance(source, Tap):
            size, active = spec.shape[-1], _active(spec)
            ticks = _scored(data_ticks(source.marks, stream.length // size), -(-most // size))
            values = np.vstack([stream.read(tick * size, size)[active] for tick in ticks])
        else:
            size = 1 + most // PIECES
            starts = size * spread(-(-stream.length // size), PIECES)
            values = np.vstack([stream.read(start, size) for start in starts.tolist()])
    ax, few = axes(ax, SQUARE), 1 < len(stream.channels) <= len(COLOURS)
    for cloud, colour in zip(values.T if few else [values.ravel()], COLOURS, strict=False):
        _cloud(ax, cloud.real, cloud.imag, colour)
    if few:
        dots = [Line2D([], [], marker="o", ms=4, ls="", color=colour) for colour in COLOURS]
        legend(ax, list(zip(dots, stream.channels, strict=False)))
    reach = 1.08 * (float(max(abs(values.real).max(), abs(values.imag).max())) or 1)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return finish(ax, "In-phase", "Quadrature")


def estimate_against_truth(
    estimate: Source | ArrayLike, truth: Tap | ArrayLike | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw each estimate over its true value, real and imaginary parts alike.

    Args:
        estimate: A ``Probe`` or ``VectorSink``, or an array; or a capture, whose first data symbols
            are combined as they were in the run.
        truth: A second such tap, whose user axis is summed, or an array of the same shape. A
            capture holds its own.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> figure = flows.plots.estimate_against_truth([1.1, 1.9, 3.0], [1, 2, 3])
    """
    if isinstance(estimate, Tap) and isinstance(truth, Tap):
        estimated, true = _paired(estimate, truth)
    elif truth is None and not isinstance(estimate, Tap | np.ndarray | list):
        estimated, true = _paired(*_replayed(capture(estimate)))
    elif truth is None or isinstance(estimate, Tap) or isinstance(truth, Tap):
        raise InputError("give the estimate and the truth as two taps or two arrays, or a capture")
    else:
        estimated, true = np.asarray(estimate), np.asarray(truth)
        if estimated.shape != true.shape or not true.size:
            raise InputError(
                f"estimate and truth need one shape, not empty: {estimated.shape} and {true.shape}"
            )
    shown = spread(true.size, POINTS)
    y = finite_array("estimate", estimated.flat[shown], complex)
    x = finite_array("truth", true.flat[shown], complex)
    ax, mse = axes(ax, SQUARE), np.mean(abs(y - x) ** 2)
    x, y = (np.r_[v.real, v.imag] if x.imag.any() or y.imag.any() else v.real for v in (x, y))
    _cloud(ax, x, y, BLUE)
    ax.axline((x[0], x[0]), slope=1, color=GREY, lw=0.8, zorder=1.9)
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    margin = 0.05 * (high - low) or 1
    ax.set(xlim=(low - margin, high + margin), ylim=(low - margin, high + margin), aspect="equal")
    note(ax, f"MSE {mse:.3g} over the {len(shown):,} values shown")
    return finish(ax, "Truth", "Estimate")


def _cloud(ax: Axes, x: Array, y: Array, colour: str) -> None:
    sparse = min(max(500 / len(x), 0.0), 1.0)
    size, alpha = 2.2 + 2.5 * sparse, 0.3 + 0.6 * sparse
    ax.plot(x, y, "o", ms=size, mew=0, alpha=alpha, color=colour, rasterized=True)


def _active(spec: Spec) -> Mask | slice:
    grid = any_numerology(spec)
    fits = grid and spec.domain == "frequency" and spec.shape[-1:] == (grid.subcarriers,)
    return grid.active if grid and fits else slice(None)


def _scored(data: Mask, most: int) -> Integers:
    if not data.any():
        raise InputError("none of the ticks at hand carries data; run for longer, or keep more")
    return np.flatnonzero(data)[spread(int(data.sum()), most)]


def _paired(estimate: Tap, truth: Tap) -> tuple[Array, Array]:
    """Estimates and true sums on the data ticks that both taps hold."""
    (spec, estimated, first), (true_spec, true, true_first) = kept(estimate), kept(truth)
    users = "user" in true_spec.axes and "user" not in spec.axes
    shape = [size for axis, size in true_spec.axes.items() if not (users and axis == "user")]
    if tuple(shape) != spec.shape:
        raise InputError(
            f"the estimate is {spec}, but the truth is {true_spec}; tap the combiner and the source"
        )
    at = first - true_first + np.arange(len(estimated))
    data = data_ticks(estimate.marks, len(at)) & (at >= 0) & (at < len(true))
    ticks = _scored(data, -(-POINTS // max(int(np.prod(shape)), 1)))
    sums = true[at[ticks]]
    sums = sums.sum(1 + list(true_spec.axes).index("user")) if users else sums
    return estimated[ticks][..., _active(spec)], sums[..., _active(spec)]


def _replayed(recording: Recording) -> tuple[Tap, Tap]:
    """Probes on the receiver's estimate and on the true sums, run until they hold data."""
    recording.side_file("sums")
    grid = recording.spec and any_numerology(recording.spec)
    w = next((update.values["w"] for update in recording.updates() if "w" in update.values), None)
    if w is None or not grid:
        raise InputError(f"{recording.path} does not record a combiner w, so it has no estimate")
    keep = max(POINTS // grid.subcarriers, 8)
    source, combiner = blocks.SigMFSource(recording), blocks.Combiner(w)
    estimate, truth = blocks.Probe(keep), blocks.Probe(keep)
    flowgraph = Flowgraph()
    flowgraph.connect(source, blocks.Demodulator(), combiner, estimate)
    flowgraph.connect(source.reference, truth)
    flowgraph.control(source, w=combiner)
    with flowgraph.start() as run:
        while run.advance(keep):
            if data_ticks(estimate.marks, len(estimate.data)).sum() >= keep / 16:
                break
    return estimate, truth

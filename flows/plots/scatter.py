"""Clouds of values: constellations, and estimates against the true sums."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofdmfas import blocks
from ofdmfas.errors import InputError
from ofdmfas.flows.plots.streams import Source, Tap, capture, data_ticks, kept, opened, spread
from ofdmfas.flows.plots.style import SQUARE, axes, finish, legend, note
from ofdmfas.io.sigmf.extension import any_numerology
from ofdmfas.io.sigmf.reader import Recording
from ofdmfas.numerics.arrays import Array, ArrayLike, Integers, Mask
from ofdmfas.output.figures import BLUE, COLOURS, GREY
from ofdmfas.runtime import Flowgraph, Spec
from ofdmfas.validation.checks import finite_array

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
        while (
            run.advance(keep) and data_ticks(estimate.marks, len(estimate.data)).sum() < keep / 16
        ):
            pass
    return estimate, truth

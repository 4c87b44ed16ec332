"""One view of whatever holds a stream: a probe, a vector sink or a capture."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import attrs
import numpy as np

from ofdmfas.blocks import Probe, VectorSink
from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.extension import any_numerology, channels_and_samples
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.numerics.arrays import Array, Integers, Mask
from ofdmfas.output.files import PathLike
from ofdmfas.runtime import Spec
from ofdmfas.validation.checks import check_whole

Tap: TypeAlias = Probe | VectorSink
Source: TypeAlias = Probe | VectorSink | Recording | PathLike


@attrs.frozen(kw_only=True)
class Stream:
    """``length`` values in each channel: a tick's last axis, tick after tick.

    read     (start, count) to (count, channels)
    first    the number of the first value in the whole run
    carrier  in Hz, if known
    """

    name: str
    spec: Spec
    channels: list[str]
    length: int
    read: Callable[[int, int], Array]
    first: int = 0
    carrier: float | None = None


@contextmanager
def opened(source: Source, channel: int | None) -> Iterator[Stream]:
    """All of the source's channels, or one."""
    if isinstance(source, Probe | VectorSink):
        yield _chosen(_tapped(source), channel)
        return
    recording = capture(source)
    spec = recording.spec or Spec(
        {"channel": recording.channels, "sample": 1},
        domain="time",
        dtype=recording.dtype,
        sample_rate=recording.sample_rate,
    )
    carrier = recording.captures[0].get("core:frequency") if recording.captures else None
    with recording.reader() as read:
        stream = Stream(
            name=str(recording.path),
            spec=spec,
            channels=_channel_names(spec),
            length=recording.samples,
            read=_forwards(read),
            carrier=carrier if isinstance(carrier, int | float) else None,
        )
        yield _chosen(stream, channel)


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


def _tapped(tap: Tap) -> Stream:
    spec, data, first = kept(tap)
    channels, size = channels_and_samples(spec)
    ticks = data.reshape(len(data), channels, size)

    def read(start: int, count: int) -> Array:
        piece = ticks[start // size : math.ceil((start + count) / size)]
        return piece.swapaxes(1, 2).reshape(-1, channels)[start % size :][:count]

    grid = any_numerology(spec)
    return Stream(
        name=f"the {type(tap).__name__}",
        spec=spec,
        channels=_channel_names(spec),
        length=len(data) * size,
        read=read,
        first=first * size,
        carrier=grid.carrier_hz if grid else None,
    )


def _channel_names(spec: Spec) -> list[str]:
    axis = next(iter(spec.axes)) if len(spec.axes) == 2 else "channel"
    return [f"{axis} {index}" for index in range(channels_and_samples(spec)[0])]


def _chosen(stream: Stream, channel: int | None) -> Stream:
    if not stream.length or not stream.channels:
        raise InputError(f"{stream.name} holds no samples to plot")
    if channel is not None:
        check_whole("channel", channel, 0, len(stream.channels) - 1)
    columns = slice(None) if channel is None else slice(channel, channel + 1)

    def read(start: int, count: int) -> Array:
        values = stream.read(start, count)[:, columns]
        if not np.isfinite(values).all():
            at = stream.first + start + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"{stream.name} holds NaN or infinity at sample {at:,}")
        return values

    return attrs.evolve(stream, channels=stream.channels[columns], read=read)

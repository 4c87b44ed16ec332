"""What several blocks read from their streams, and check on them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from ofdmfas.dsp.framing import bulk_delay
from ofdmfas.errors import InputError, WiringError, suggest
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, Mask
from ofdmfas.runtime import Block, Flowgraph, Spec
from ofdmfas.runtime.block import input_ports, is_running, output_ports
from ofdmfas.runtime.tags import Tags
from ofdmfas.theory.effects import Amplifies
from ofdmfas.theory.rated import RatedHardware, ratings_of, with_ratings
from ofdmfas.validation.checks import Validator, per_user

T = TypeVar("T")
CHANNEL_AXES = ("antenna", "user")  # what a recording's channels may stand for
MODES = ("data", "pilot", "idle", "listen", "downlink", "reply")


def numerology_of(spec: Spec) -> Numerology:
    """The stream's numerology, which its last axis must agree with."""
    grid = spec.numerology
    if not isinstance(grid, Numerology):
        raise WiringError(f"the stream {spec} has no numerology; give its source one")
    for axis, size in (("subcarrier", grid.subcarriers), ("sample", grid.symbol_samples)):
        if spec.axes.get(axis, size) != size:
            raise WiringError(f"the stream is {spec}, but its numerology has {axis}={size}")
    return grid


def in_time(chunk: Array) -> Array:
    """(samples, channels) from (ticks, ..., samples), or from one sample a tick."""
    ticks = chunk.reshape(len(chunk), -1, chunk.shape[-1] if chunk.ndim > 1 else 1)
    return ticks.swapaxes(1, 2).reshape(-1, ticks.shape[1])


def in_ticks(samples: Array, spec: Spec) -> Array:
    """The inverse of ``in_time``."""
    ticks = samples.reshape(-1, math.prod(spec.shape[-1:]), samples.shape[1])
    return ticks.swapaxes(1, 2).reshape(len(ticks), *spec.shape)


def noise_amplitude(spec: Spec) -> float:
    """The root of the noise variance declared upstream, by which to scale to unit noise."""
    return math.sqrt(max(spec.metadata.get("noise_variance", 1.0), 1e-12))


def rated_hardware(spec: Spec, hardware: str = "known") -> RatedHardware:
    """What the blocks upstream have declared of it, unless it is to be "ignored"."""
    return ratings_of(spec).hardware if hardware == "known" else RatedHardware()


def amplified_by(spec: Spec, gain: float) -> Spec:
    """The antennas' stream after a gain, with its noise and its ratings in the new units."""
    if "noise_variance" in spec.metadata:
        spec = spec.declare(noise_variance=spec.metadata["noise_variance"] * gain**2)
    spec = with_ratings(spec, hardware=rated_hardware(spec).after_gain(gain))
    return spec.declare(Amplifies(gain))


def side_of(spec: Spec) -> str | None:
    """Whose stream it is, "user" or "antenna", if anyone's."""
    return next((axis for axis in CHANNEL_AXES if axis in spec.axes), None)


def each_user(low: float = -math.inf) -> Validator:
    """A validator for one number of at least ``low``, or one a channel of the block's input."""

    def check(block: Block, field: Any, value: Any) -> None:
        users = block.specs["input"].shape[0] if is_running(block) else np.size(value)
        if (least := per_user(field.name, value, users).min(initial=math.inf)) < low:
            words = "must be positive" if low > 0 else "cannot be negative"
            raise InputError(f"{field.name} {words}, got {least:g}")

    return check


def scored_ticks(block: Block, warmup: int) -> Mask:
    """The chunk's ticks that carry data with the antennas at rest. Untagged streams are data."""
    tags = block.tags
    scored = tags["data"] & ~tags["moving"] if "data" in tags else ~tags["moving"]
    scored[: max(warmup - block.tick, 0)] = False
    return scored


def framed(spec: Spec, lag: int) -> Spec:
    """The stream once a frame search has cut it anew, that many ticks later."""
    return spec.replace(lag=spec.lag + lag, delay=bulk_delay(spec.numerology)).declare(framed=True)


def lagged_output(block: Block, take: Callable[[int, int], tuple[Array, ...]]) -> tuple[Array, ...]:
    """A lagging block's outputs: ``take(tick, stop)`` by their own ticks, or zeros before those."""
    tick = block.tick - (block.specs["output"].lag - block.specs["input"].lag)
    if tick >= 0:
        return take(tick, tick + block.ticks)
    specs = (block.specs[name] for name in output_ports(block))
    return tuple(np.zeros((block.ticks, *spec.shape), spec.dtype) for spec in specs)


def pass_on(block: Block, tags: Tags) -> None:
    """Set tags that came from a file or a link."""
    for name, marks in tags.marks.items():
        block.tag(name, marks, value=tags.values.get(name))


def nearest(blocks: Iterable[Block], wanted: type[T]) -> T | None:
    """The first of these blocks that is of this class."""
    return next((block for block in blocks if isinstance(block, wanted)), None)


def entry_to(fg: Flowgraph, path: Iterable[Block], side: str) -> Block | None:
    """The first block of an upstream path that takes the samples of this ``side``."""
    fed = [(block, feed) for block in path if input_ports(block) and (feed := fg.feed(block))]
    for (block, _), spec in zip(fed, fg.specs(feed for _, feed in fed), strict=True):
        if spec.domain == "time" and side_of(spec) == side:
            return block
    return None


def shared_out(
    options: Mapping[str, Any], parts: Sequence[tuple[type[Block], Block | None]]
) -> list[dict[str, Any]]:
    """A composite's options by the class of part that takes each, unless that part is given."""
    names = [{field.alias for field in attrs.fields(kind) if field.init} for kind, _ in parts]
    for name in options:
        takers = [part for part, own in zip(parts, names, strict=True) if name in own]
        if not takers:
            raise InputError(
                f"unknown option {name!r}; {suggest(name, sorted(set().union(*names)))}"
            )
        if all(given for _, given in takers):
            raise InputError(f"give {name} to your own {takers[0][0].__name__}, not beside it")
    return [{name: options[name] for name in own & options.keys()} for own in names]

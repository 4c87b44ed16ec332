"""Blocks that remember earlier samples. Time is a stream's last axis, and runs on across ticks."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.streams import in_ticks, in_time
from ofdmfas.errors import InputError, WiringError
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, ArrayLike
from ofdmfas.runtime import Block, Spec, stream
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.runtime.stock import Fifo
from ofdmfas.validation import limits
from ofdmfas.validation.checks import finite_array, whole

MOST_TAPS = 2**16
REACH = 4  # samples of the lower rate to each side of a default filter's centre


def _samples(spec: Spec) -> Spec:
    if spec.domain == "frequency":
        raise WiringError(f"it works along time, but the input is {spec}")
    return spec


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Delay(Block):
    """Delays samples, with zeros first. Tags stay where they were, and the delay is not declared.

    $$y_i = x_{i - D}$$

    Args:
        samples: D, in samples of the stream.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Delay(1), [[[1.0, 2.0, 3.0]]]).ravel().tolist()
        [0.0, 1.0, 2.0]
    """

    samples: int = attrs.field(validator=whole(0, limits.START_OFFSET * limits.OVERSAMPLING))
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return _samples(specs["input"])

    def start(self) -> None:
        self._fifo = Fifo(self.samples)

    def work(self, x: Array) -> Array:
        return in_ticks(self._fifo(in_time(x)), self.specs["input"])


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class _Filter(Block):
    inputs = outputs = stream()

    def _design(self) -> tuple[Array, int, int, int]:
        """The taps, the factors up and down, and the delay to declare, in samples of the taps."""
        raise NotImplementedError

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec, (taps, up, down, delay) = _samples(specs["input"]), self._design()
        dtype = np.result_type(spec.dtype, 1j if np.iscomplexobj(taps) else 1.0)
        spec = spec.replace(dtype=dtype, delay=(spec.delay * up + delay) // down)
        return spec if up == down else _at_new_rate(spec, up, down)

    def start(self) -> None:
        taps, self._up, self._down, _ = self._design()
        spec = self.specs["output"]
        self._taps = taps.astype(
            spec.dtype if np.iscomplexobj(taps) else np.finfo(spec.dtype).dtype
        )
        kept = math.ceil((len(taps) - 1) / self._up / self._down) * self._down
        self._past = np.zeros((kept, math.prod(spec.shape[:-1])), spec.dtype)

    def work(self, x: Array) -> Array:
        from scipy.signal import upfirdn  # slow to import

        both = np.concatenate([self._past, in_time(x)])
        first, stop = (count * self._up // self._down for count in (len(self._past), len(both)))
        self._past = both[len(both) - len(self._past) :]
        y = np.zeros((stop, both.shape[1]), both.dtype)  # taps fewer than the factor leave its end
        filtered = upfirdn(self._taps, both, self._up, self._down, axis=0)[:stop]
        y[: len(filtered)] = filtered
        return in_ticks(y[first:], self.specs["output"])


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FIRFilter(_Filter):
    r"""Filters each channel.

    $$y_i = \sum_j a_j \, x_{i - j}$$

    Args:
        taps: The impulse response a.
        delay: The samples of its delay to declare, for a demodulator to remove. The rest is part of
            the channel.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.FIRFilter([1, 1]), [[[1j, 2j, 3j]]]).imag.ravel().tolist()
        [1.0, 3.0, 5.0]
    """

    taps: ArrayLike = attrs.field(repr=False)
    delay: int = keyword(0, whole(0, MOST_TAPS))

    def _design(self) -> tuple[Array, int, int, int]:
        return _checked(self.taps), 1, 1, self.delay


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Interpolator(_Filter):
    r"""Raises the sample rate by a whole factor U. The stream's oversampling follows.

    $$y_i = \sum_j a_{i - U j} \, x_j$$

    Args:
        factor: The factor U.
        taps: The filter a; by default a low-pass that keeps amplitudes. Half its length is declared
            as delay.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Interpolator(2, [1, 1]), [[[1j, 2j]]]).imag.ravel().tolist()
        [1.0, 1.0, 2.0, 2.0]
    """

    factor: int = attrs.field(validator=whole(1, 1024))
    taps: ArrayLike | None = attrs.field(default=None, repr=False)

    def _design(self) -> tuple[Array, int, int, int]:
        taps = self.factor * _low_pass(self.factor) if self.taps is None else _checked(self.taps)
        return taps, self.factor, 1, (len(taps) - 1) // 2


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Decimator(_Filter):
    r"""Filters samples, and keeps one in every D.

    $$y_i = \sum_j a_j \, x_{D i - j}$$

    Args:
        factor: D, which must divide the samples of a tick.
        taps: The filter a; by default a low-pass that keeps amplitudes. Half its length is declared
            as delay.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Decimator(2, [1]), [[[1j, 2j, 3j, 4j]]]).imag.ravel().tolist()
        [1.0, 3.0]
    """

    factor: int = attrs.field(validator=whole(1, 1024))
    taps: ArrayLike | None = attrs.field(default=None, repr=False)

    def _design(self) -> tuple[Array, int, int, int]:
        taps = _low_pass(self.factor) if self.taps is None else _checked(self.taps)
        return taps, 1, self.factor, (len(taps) - 1) // 2


def _checked(taps: ArrayLike) -> Array:
    array = finite_array("taps", taps, complex if np.iscomplexobj(taps) else float)
    if array.ndim != 1 or not 0 < len(array) <= MOST_TAPS:
        raise InputError(f"taps must be a list of 1 to {MOST_TAPS:,} numbers")
    return array


def _low_pass(factor: int) -> Array:
    taps = np.sinc(np.arange(-REACH * factor, REACH * factor + 1) / factor)
    taps *= np.kaiser(len(taps), 6)
    return np.asarray(taps / taps.sum())


def _at_new_rate(spec: Spec, up: int, down: int) -> Spec:
    if not spec.axes or spec.shape[-1] % down:
        raise WiringError(f"a tick of {spec} must hold a whole number of samples at both rates")
    axis, grid = list(spec.axes)[-1], spec.numerology
    if isinstance(grid, Numerology):
        times, rest = divmod(grid.oversampling * up, down)
        fits = not rest and times <= limits.OVERSAMPLING
        grid = attrs.evolve(grid, oversampling=times) if fits else None
    rate = spec.sample_rate and spec.sample_rate * up / down
    axes = {**spec.axes, axis: spec.axes[axis] * up // down}
    return spec.replace(axes=axes, numerology=grid, sample_rate=rate)

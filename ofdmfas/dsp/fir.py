"""A streaming FIR filter from several inputs to several outputs."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.fft import plan, transform
from ofdmfas.dsp.lanes import (
    LANES,
    batch,
    filled,
    gather,
    load,
    load_rows,
    move,
    prefetch,
    rows,
    scatter,
    store,
    store_rows,
    times_j,
)
from ofdmfas.numerics.arrays import Complex, Integers, read_only
from ofdmfas.numerics.compiled import inner, kernel
from ofdmfas.validation import limits

GROUP = 4  # outputs that are summed at once, and so share each load


class FirBank:
    """y[m, i] = sum_k sum_j taps[m, k, j] x[k, i - j], with state from one chunk to the next.

    It works by overlap-save, on equal parts of each tick. So each sample is rounded the same way
    wherever the chunks break. ``load`` may replace the taps between chunks with others of the
    same shape.

    The FFT has 1 or 3 times a power of two points. A cyclic convolution of that size is one in
    two dimensions, with sample n at (n mod 3, n mod the power), so no twiddles join the two.
    """

    def __init__(self, taps: Complex, samples: int, dtype: DTypeLike) -> None:
        outputs, inputs, length = taps.shape
        odd, power, parts = _cheapest(length, samples)
        size, hop = odd * power, max(math.ceil(samples / parts), LANES)
        limits.check_elements(antennas=outputs, inputs=inputs, taps=size)
        self._input, self._output = (inputs, samples), (outputs, parts * hop)
        self._shape = odd, power
        self._twiddles, self._order = plan(power, dtype)
        n, backwards = np.arange(size), np.arange(hop, 0, -1) % size
        self._places = n % odd * power + n % power
        self._bins = np.add.outer(power * np.arange(odd), self._order).ravel()
        self._picks = self._bins[self._places[backwards]]  # so the forward DFT is the inverse
        # The line holds the past, and enough ticks to fill the lanes with their parts.
        tick, part = np.ogrid[: LANES if parts < 4 * LANES else 1, :parts]
        self._line = np.zeros((inputs, size + len(tick) * samples), dtype)
        # The parts end with their tick, so the first may begin a little before it.
        self._sources: Integers = (tick + 1) * samples - (parts - 1 - part) * hop
        self._targets = (tick * outputs * parts + part) * hop
        streams = inputs + GROUP * math.ceil(outputs / GROUP)
        self._work = rows(streams, size + 1, dtype=dtype)  # odd, against cache conflicts
        self.load(taps)

    def load(self, taps: Complex) -> None:
        """Use these taps, (outputs, inputs, length), from now on."""
        outputs, inputs, length = taps.shape
        spread = np.zeros((len(self._bins), inputs, len(self._work) - inputs), self._work.dtype)
        spread[self._places[:length], :, :outputs] = taps.T
        spectra = np.fft.fft2(spread.reshape(*self._shape, -1), axes=(0, 1), norm="forward")
        self._spectra = spectra.take(self._order, 1).reshape(spread.shape)

    def __call__(self, x: Complex) -> Complex:
        """Filter a chunk (ticks, inputs, samples) into (ticks, outputs, samples)."""
        if x.shape[1:] != self._input:
            raise ValueError(f"a tick must have shape {self._input}, got {x.shape[1:]}")
        y = np.empty((len(x), *self._output), x.dtype)
        _filter(
            read_only(x),
            self._line,
            self._sources,
            self._places,
            self._twiddles,
            self._spectra,
            self._bins,
            self._work,
            self._targets,
            self._picks,
            y,
        )
        return np.ascontiguousarray(y[..., -x.shape[2] :])


def _cheapest(length: int, samples: int) -> tuple[int, int, int]:
    """The two factors of the FFT's size, and into how many parts that cuts a tick."""
    least, options = 2 ** max(length, 32).bit_length(), []
    for odd, power in ((1, least), (3, least // 2), (1, 2 * least), (3, least), (1, 4 * least)):
        parts = math.ceil(samples / (odd * power - length + 1))
        options.append((parts * odd * power * math.log(odd * power), odd, power, parts))
    return min(options)[1:]


@kernel
def _filter(
    x: Complex,
    line: Complex,
    sources: Integers,
    places: Integers,
    twiddles: Complex,
    spectra: Complex,
    bins: Integers,
    work: Complex,
    targets: Integers,
    picks: Integers,
    y: Complex,
) -> None:
    """Where the parts of the line's ticks begin is in ``sources`` and ``targets``, (ticks, parts).

    Inputs and outputs share one loop, so that the FFT is compiled once.
    """
    (ticks, inputs, samples), (_, outputs, padded) = x.shape, y.shape
    size, power, width = len(places), len(twiddles), line.shape[1]
    for tick in range(0, ticks, len(sources)):
        held = min(len(sources), ticks - tick)
        for i in range(held * inputs):
            end = i % inputs * width + size + i // inputs * samples
            move(line, end, x, (tick * inputs + i) * samples, samples)
        next_x, next_y = (tick + held) * inputs * samples, (tick + held) * outputs * padded
        for first in range(0, held * sources.shape[1], LANES):
            starts, ends = batch(sources[:held], first), batch(targets[:held], first)
            for stream in range(inputs + outputs):
                row = stream * work.shape[1]
                if stream < inputs:
                    for i in range(0, size, LANES):
                        store_rows(work, row, places, i, gather(line, starts, stream * width + i))
                        prefetch(x, next_x + LANES * i)
                    next_x += LANES * len(picks)
                elif stream == inputs:
                    _mix(work, spectra, bins)
                if size > power:
                    _three(work, row, power)
                for third in range(row, row + size, power):
                    transform(work, third, power, twiddles)
                if stream >= inputs:
                    begin = (tick * outputs + stream - inputs) * padded
                    for step in range(0, len(picks), LANES):
                        i = min(step, len(picks) - LANES)  # the last overlaps the one before
                        scatter(y, ends, begin + i, load_rows(work, row, picks, i, None))
                        prefetch(y, next_y + LANES * i)
                    next_y += LANES * len(picks)
        for k in range(inputs):
            move(line, k * width, line, k * width + held * samples, size)


@inner
def _three(work: Complex, first: int, step: int) -> None:
    """DFTs of three rows each, ``step`` apart."""
    for i in range(first, first + step):
        a, b, c = load(work, i), load(work, i + step), load(work, i + 2 * step)
        middle, turned = a - (b + c) * filled(work, 0.5), times_j(b - c) * filled(work, 0.75**0.5)
        store(work, i, a + (b + c))
        store(work, i + step, middle - turned)
        store(work, i + 2 * step, middle + turned)


@inner
def _mix(work: Complex, spectra: Complex, bins: Integers) -> None:
    """The outputs' spectra from the inputs', which come first in ``work``."""
    (size, inputs, outputs), stride = spectra.shape, work.shape[1]
    for m in range(0, outputs, GROUP):
        for i in range(size):
            a = b = c = d = filled(work, 0)
            for k in range(inputs):
                x, h = load(work, k * stride + i), spectra[i, k]
                turned = times_j(x)
                a = a + x * h[m].real + turned * h[m].imag
                b = b + x * h[m + 1].real + turned * h[m + 1].imag
                c = c + x * h[m + 2].real + turned * h[m + 2].imag
                d = d + x * h[m + 3].real + turned * h[m + 3].imag
            row = (inputs + m) * stride + bins[i]
            store(work, row, a)
            store(work, row + stride, b)
            store(work, row + 2 * stride, c)
            store(work, row + 3 * stride, d)

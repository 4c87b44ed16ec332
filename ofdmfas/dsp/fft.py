"""Many small FFTs side by side, one in each vector lane, and a streaming FIR filter on them."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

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
from ofdmfas.numerics.arrays import Array, Complex, Integers, read_only
from ofdmfas.numerics.compiled import inner, kernel
from ofdmfas.validation import limits

RADICES = (13, 11, 7, 5, 3)


def plan(size: int, dtype: DTypeLike) -> tuple[Complex, Integers]:
    """The twiddles of a transform, and the row in which it leaves each bin."""
    odd, rest = _factors(size)
    order = np.zeros(1, np.intp)
    for radix in reversed([*odd, *[2] * (rest.bit_length() - 1)]):
        order = np.add.outer(order, len(order) * np.arange(radix)).ravel()
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(dtype), order


def _factors(size: int) -> tuple[list[int], int]:
    """Those among ``RADICES``, and what is left."""
    odd, rest = list[int](), int(size)
    for radix in RADICES:
        while rest % radix == 0:
            odd, rest = [*odd, radix], rest // radix
    return odd, rest


class Dft:
    """y[..., j] = weights[j] sum_i x[..., i] exp(-j 2 pi places[i] bins[j] / size).

    The sum is over the last ``len(places)`` values of each row of x, in the precision of
    ``weights``. NumPy serves the sizes that 8 does not divide, or with a prime factor over 13.
    """

    def __init__(self, size: int, places: Integers, bins: Integers, weights: Complex) -> None:
        self._size, self._places, self._bins, self._weights = size, places % size, bins, weights
        (odd, rest), self._lanes = _factors(size), None
        if min(rest, len(places), len(bins)) >= LANES and rest.bit_count() == 1:
            twiddles, order = plan(size, weights.dtype)
            work = rows(1, size + RADICES[0], dtype=weights.dtype)  # typed as the filter's is
            self._lanes = np.array(odd, np.intp), twiddles, work, order[bins]

    def __call__(self, x: Complex) -> Complex:
        x, places, width = x.astype(self._weights.dtype, copy=False), self._places, x.shape[-1]
        if width < len(places):
            raise ValueError(f"a symbol needs {len(places)} values, got {width}")
        if self._lanes is None:
            spread: Array = np.zeros((*x.shape[:-1], self._size), x.dtype)
            spread[..., places] = x[..., -len(places) :]
            return np.asarray(np.fft.fft(spread, out=spread).take(self._bins, -1) * self._weights)
        y = np.empty((*x.shape[:-1], len(self._bins)), x.dtype)
        sources = np.arange(width - len(places), x.size, width)
        targets = np.arange(0, y.size, y.shape[-1])
        _dft(read_only(x), sources, places, *self._lanes, self._weights, y, targets)
        return y


@kernel
def _dft(
    x: Complex,
    sources: Integers,
    places: Integers,
    radices: Integers,
    twiddles: Complex,
    work: Complex,
    picks: Integers,
    weights: Complex,
    y: Complex,
    targets: Integers,
) -> None:
    for first in range(0, len(sources), LANES):
        if len(places) < len(twiddles):
            for i in range(len(twiddles)):
                store(work, i, filled(work, 0))
        starts = batch(sources, first)
        for step in range(0, len(places), LANES):
            i = min(step, len(places) - LANES)  # the last overlaps the one before
            store_rows(work, 0, places, i, gather(x, starts, i))
        span = len(twiddles)
        for stage in range(len(radices)):
            _split(work, span, radices[stage], twiddles)
            span //= radices[stage]
        ahead, share = (first + LANES) / len(sources), LANES / len(sources)
        transform(work, np.intp(0), span, twiddles, (x, y, ahead, share))
        starts = batch(targets, first)
        for step in range(0, len(picks), LANES):
            j = min(step, len(picks) - LANES)
            scatter(y, starts, j, load_rows(work, 0, picks, j, weights))


@inner
def _split(work: Complex, span: int, radix: int, twiddles: Complex) -> None:
    """Turn each DFT of ``span`` rows into ``radix`` shorter ones, with the spare rows' help."""
    size, part = len(twiddles), span // radix
    for butterfly in range(size // radix):
        n = butterfly % part
        i = (butterfly - n) * radix + n
        for r in range(radix):
            store(work, size + r, load(work, i + r * part))
        for q in range(radix):
            total, turn, step = load(work, size), 0, q * (size // radix)
            for r in range(1, radix):
                turn += step - size * (turn + step >= size)
                total = total + load(work, size + r) * twiddles[turn]
            store(work, i + q * part, total * twiddles[q * n * (size // span)])


@inner
def transform(work: Complex, first: int | np.intp, span: int, twiddles: Complex, soon: Any) -> None:
    """The DFT of each ``span`` rows, a power of two, in place: radix-4 decimation in frequency.

    It takes as many rows from ``first`` on as there are twiddles. Meanwhile it has the cache fetch
    what is needed ``soon``: a ``share`` of the arrays x and y, from the share ``ahead`` on.
    Asking for a little with each butterfly hides the wait for memory; asking at once does not.
    """
    size, (x, y, ahead, share) = len(twiddles), soon
    in_x, in_y = int(ahead * x.size), int(ahead * y.size)
    pace = share / (size // 2 + size // 8)  # the butterflies of 64 or 128 rows; more run further
    x_pace, y_pace = math.ceil(pace * x.size), math.ceil(pace * y.size)
    while span > 8:
        quarter, step = span >> 2, size // span
        for butterfly in range(size >> 2):
            n = butterfly & (quarter - 1)
            i, turn = first + 4 * butterfly - 3 * n, np.uintp(n * step)
            prefetch(x, in_x := in_x + x_pace)
            prefetch(y, in_y := in_y + y_pace)
            a, b, c, d = _four(_load_four(work, i, quarter))
            store(work, i, a)
            store(work, i + quarter, b * twiddles[turn + turn])
            store(work, i + 2 * quarter, c * twiddles[turn])
            store(work, i + 3 * quarter, d * twiddles[turn + turn + turn])
        span = quarter
    eighth, three_eighths = twiddles[size >> 3], twiddles[3 * (size >> 3)]
    one = np.intp(1)  # a literal would get its own compiled version
    for block in range(size >> 3):
        i = first + 8 * block
        prefetch(x, in_x := in_x + x_pace)
        prefetch(y, in_y := in_y + y_pace)
        low, high = _load_four(work, i, one), _load_four(work, i + 4, one)
        if span == 8:
            (a, b, c, d), (e, f, g, h) = low, high
            low = a + e, b + f, c + g, d + h
            high = a - e, (b - f) * eighth, times_j(g - c), (d - h) * three_eighths
        _store_four(work, i, _four(low))
        _store_four(work, i + 4, _four(high))


@inner
def _four(values: Any) -> Any:
    """Bins 0, 2, 1 and 3 of the DFT of four values."""
    a, b, c, d = values
    even, odd, turned = a + c, b + d, times_j(b - d)
    return even + odd, even - odd, a - c - turned, a - c + turned


@inner
def _load_four(work: Complex, i: int | np.intp, step: int | np.intp) -> Any:
    return load(work, i), load(work, i + step), load(work, i + 2 * step), load(work, i + 3 * step)


@inner
def _store_four(work: Complex, i: int | np.intp, values: Any) -> None:
    for n in range(4):
        store(work, i + n, values[n])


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
        twiddles, self._order = plan(power, dtype)
        n, backwards = np.arange(size), np.arange(hop, 0, -1) % size
        self._places = n % odd * power + n % power
        bins = np.add.outer(power * np.arange(odd), self._order).ravel()
        picks = bins[self._places[backwards]]  # so the forward DFT is the inverse
        # The line holds the past, and enough ticks to fill the lanes with their parts.
        tick, part = np.ogrid[: LANES if parts < 4 * LANES else 1, :parts]
        line = np.zeros((inputs, size + len(tick) * samples), dtype)
        # The parts end with their tick, so the first may begin a little before it.
        sources = (tick + 1) * samples - (parts - 1 - part) * hop
        targets = (tick * outputs * parts + part) * hop
        streams = inputs + GROUP * math.ceil(outputs / GROUP)
        self._work = work = rows(streams, size + 1, dtype=dtype)  # odd, against cache conflicts
        self._tables: Any = line, sources, self._places, twiddles, bins, work, targets, picks
        self.load(taps)

    def load(self, taps: Complex) -> None:
        """Use these taps, (outputs, inputs, length), from now on."""
        outputs, inputs, length = taps.shape
        spread = np.zeros((len(self._places), inputs, len(self._work) - inputs), self._work.dtype)
        spread[self._places[:length], :, :outputs] = taps.T
        spectra = np.fft.fft2(spread.reshape(*self._shape, -1), axes=(0, 1), norm="forward")
        self._spectra = spectra.take(self._order, 1).reshape(spread.shape)

    def __call__(self, x: Complex) -> Complex:
        """Filter a chunk (ticks, inputs, samples) into (ticks, outputs, samples)."""
        if x.shape[1:] != self._input:
            raise ValueError(f"a tick must have shape {self._input}, got {x.shape[1:]}")
        y = np.empty((len(x), *self._output), x.dtype)
        _filter(read_only(x), y, self._spectra, *self._tables)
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
    y: Complex,
    spectra: Complex,
    line: Complex,
    sources: Integers,
    places: Integers,
    twiddles: Complex,
    bins: Integers,
    work: Complex,
    targets: Integers,
    picks: Integers,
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
        transforms = math.ceil(held * sources.shape[1] / LANES) * (inputs + outputs) * size / power
        ahead, share = (tick + held) / ticks, held / ticks / transforms
        for first in range(0, held * sources.shape[1], LANES):
            starts, ends = batch(sources[:held], first), batch(targets[:held], first)
            for stream in range(inputs + outputs):
                row = stream * work.shape[1]
                if stream < inputs:
                    for i in range(0, size, LANES):
                        store_rows(work, row, places, i, gather(line, starts, stream * width + i))
                elif stream == inputs:
                    _mix(work, spectra, bins)
                if size > power:
                    _three(work, row, power)
                for third in range(row, row + size, power):
                    transform(work, third, power, twiddles, (x, y, ahead, share))
                    ahead += share
                if stream >= inputs:
                    begin = (tick * outputs + stream - inputs) * padded
                    for step in range(0, len(picks), LANES):
                        i = min(step, len(picks) - LANES)  # the last overlaps the one before
                        scatter(y, ends, begin + i, load_rows(work, row, picks, i, None))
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

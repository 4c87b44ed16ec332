"""Where a scan's frequencies or subcarrier numbers lie about the carrier."""

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.source import Source
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Real

JUMP = 4  # times the power of a step between neighbours, beyond which it is the band's edge


def has_carrier(grid: Numerology) -> bool:
    """Whether the carrier was set, if only to what the default is."""
    return grid.carrier_hz is not attrs.fields(Numerology).carrier_hz.default


def of_frequencies(source: Source, hertz: Real) -> tuple[Real, float | None]:
    """Sorted frequencies in subcarrier spacings from the carrier, and that if they tell it."""
    grid = source.numerology
    spacing = grid.bandwidth_hz / grid.subcarriers
    if 0 < abs(hertz).max() < spacing / 10:
        raise InputError(
            f"{source}: no frequency is over {abs(hertz).max():g} Hz; check the unit in the "
            "column's name, such as frequency_ghz, or set ofdm.bandwidth_hz"
        )
    if hertz[0] <= grid.bandwidth_hz:
        if hertz[0] >= 0 and len(hertz) > 1:
            source.notes.append(
                "the frequencies are taken as offsets from the carrier, though none is negative; "
                "if they count from the band's edge, subtract their middle"
            )
        return hertz / spacing, None
    carrier = grid.carrier_hz
    if not (has_carrier(grid) and hertz[0] <= carrier <= hertz[-1]):
        # With an even number of them, as with subcarriers, one more lies below the carrier.
        carrier = float(hertz[np.searchsorted(hertz, (hertz[0] + hertz[-1]) / 2 - 1e-3)])
        if abs(carrier - (middle := float(hertz[0] + hertz[-1]) / 2)) > 0.51 * spacing:
            carrier = middle
        if carrier != grid.carrier_hz:
            source.notes.append(
                f"the carrier is taken as {carrier / 1e9:.9g} GHz, the middle of the frequencies"
                + "; ofdm.carrier_hz can choose another among them" * (len(hertz) > 1)
            )
    return (hertz - carrier) / spacing, carrier


def of_subcarriers(source: Source, numbers: Real, h: Complex) -> Real:
    """Signed numbers from sorted ones, which h (S, K, F) helps to tell the order of."""
    size, low, high = source.numerology.subcarriers, numbers[0], numbers[-1]
    if len(numbers) == 1:
        return np.zeros(1)
    if (numbers % 1).any() or high > (size if low >= 0 else size / 2) or low < -size / 2:
        raise InputError(
            f"{source}: the subcarriers run from {low:g} to {high:g}, and must be whole numbers "
            f"of the {size} in ofdm.subcarriers; set that and ofdm.bandwidth_hz, or give "
            "frequency_hz"
        )
    if low < 0:
        return numbers
    counted = numbers - (high == size and low > 0)  # from 1, as MATLAB does
    upper = int(np.searchsorted(counted, size / 2))
    if counted[0] <= 1 and counted[-1] == size - 1 and high - low < size:
        # In FFT order the last is next to the first, and the band's edges meet in the middle.
        around, across = ((abs(h[..., at] - h[..., at - 1]) ** 2).sum() for at in (0, upper))
        if around <= JUMP * across or counted[upper] - counted[upper - 1] > 2:
            source.notes.append(
                f"subcarriers {low:g} to {high:g} are taken in FFT order, with {numbers[upper]:g} "
                "and up below the carrier; if they rise across the band, number them with signs"
            )
            return np.asarray(counted - size * (counted >= size / 2))
    middle = np.ceil((low + high) / 2)
    source.notes.append(
        f"subcarriers {low:g} to {high:g} are taken to rise across the band, with {middle:g} at "
        "the carrier; if not, number them with signs"
    )
    return np.asarray(numbers - middle)

"""Numbers in a data table that are probably no data: markers, times and serial numbers."""

import numpy as np

from ofdmfas.io.tables.header import Body
from ofdmfas.numerics.arrays import Real

MARKERS = [-99.9, -99.99, -127, -200, -999.9, -32768, 32767, 65535]
MARKERS += [-99, -999, -9999, -99999, 999, 9999, 99999]
EPOCH = 6e8, 4.2e9  # seconds: the years 1989 to 2103
LOOKED_AT = 256  # columns


def odd_columns(body: Body, columns: list[int], numbers: Real) -> list[str]:
    """A note on each. None changes what is read."""
    notes, marked = [], dict[float, str]()
    least = float(np.nan_to_num(abs(numbers), nan=np.inf).min())
    for column, values in zip(columns[:LOOKED_AT], numbers.T, strict=False):
        values = values[~np.isnan(values)]
        for marker in np.intersect1d(values, MARKERS):
            if len(rest := values[values != marker]):
                apart = abs(rest - marker).min() > max(2 * np.ptp(rest), abs(marker) / 2)
                if apart or marker < 0 <= rest.min():
                    marked.setdefault(marker, body.name(column))
        if len(values) > 1 and (size := abs(values).min()) >= max(1e5, 100 * least):
            times = any(
                EPOCH[0] < size / 1e3**n <= values.max() / 1e3**n < EPOCH[1] for n in range(4)
            )
            serial = len(set(values[values % 1 == 0])) == len(values) and np.ptp(values) < size
            notes += [
                f"{body.name(column)} is taken for data, but looks like "
                f"{'times' if times else 'serial numbers'}; if so, pick the others with values="
            ] * bool(times or serial)
    return notes[:3] + [
        f"{marker:g} in {name} is taken for a value; if it marks a missing one, pass "
        f"missing={marker:g}"
        for marker, name in marked.items()
    ]

"""The weighted sum over antennas."""

from ofdmfas.numerics.arrays import Complex
from ofdmfas.numerics.compiled import kernel


@kernel
def combine(y: Complex, weights: Complex, s: Complex) -> None:
    """s[t, n] += sum_m weights[m, n] y[t, m, n]."""
    for tick in range(len(y)):
        for m in range(y.shape[1]):
            for n in range(y.shape[2]):
                s[tick, n] += weights[m, n] * y[tick, m, n]

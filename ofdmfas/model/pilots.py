"""The pilots."""

import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.model.numerology import Numerology


def pilot_symbols(power: Real, numerology: Numerology) -> Complex:
    """(K, N): a Rudin-Shapiro sequence at each user's full power, with zeros on guards.

    Its peaks are low, and unlike a chirp it does not turn a carrier offset into a delay.
    """
    rank = numerology.indices + numerology.subcarriers // 2
    signs = 1.0 - 2 * (np.bitwise_count(rank & (rank >> 1)) % 2)
    return np.outer(np.sqrt(power), signs * numerology.active).astype(complex)


def pilot_user(tick: int, users: int) -> int:
    """Who sounds on a pilot tick. Any K ticks in a row cover everyone."""
    return tick % users

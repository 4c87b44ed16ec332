"""The largest problems accepted. Anything larger is refused before memory is taken."""

import math

from ofdmfas.errors import InputError

USERS = 1024
ANTENNAS = 256
PORTS = 16_384
SUBCARRIERS = 32_768
PATHS = 4096  # of one user
OVERSAMPLING = 16
FILTER_TAPS = 256
DELAY = 65_536  # samples
START_OFFSET = 2**17  # samples
LAG = 2**20  # ticks
REGION = 100.0  # wavelengths a side
ELEMENTS = 2**26  # of one array


def check_elements(**sizes: int) -> None:
    """Refuse an array with these axis sizes if it would pass ``ELEMENTS``."""
    if math.prod(sizes.values()) > ELEMENTS:
        factors = " x ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise InputError(f"{factors} is over the limit of {ELEMENTS:,} values; reduce one of them")

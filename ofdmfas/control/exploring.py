"""How much more of a dense field to sound, and where."""

import math

import attrs
import numpy as np

from ofdmfas.control.sounding import BATCH
from ofdmfas.errors import InputError
from ofdmfas.estimate.estimates import Estimate, users
from ofdmfas.model import Region
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.packing import random_spots
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import is_rectangle
from ofdmfas.numerics.arrays import Real

MOST_POSITIONS = 64  # of one sounding sweep
WINDOW, LONGEST_SIDE = 16.0, 7.0  # square wavelengths, and wavelengths, that so many can map
KNOWN = 0.02  # the variance of a field, against its power, at which it is known well enough
SPOTS = 400  # among which the next positions are chosen
REACH = 0.35  # wavelengths, over which a pilot lowers the posterior variance


class SoundingSelector:
    """Chooses layouts of large posterior variance, over as much room as a sweep can map."""

    def __init__(self, aperture: Aperture, antennas: int, rng: np.random.Generator) -> None:
        self._aperture, self._antennas, self._rng = aperture, antennas, rng
        window = aperture
        if isinstance(aperture, Region) and (is_rectangle(aperture) or isinstance(aperture, Ports)):
            window = _window(aperture.frame, antennas)
        if isinstance(aperture, Ports) and isinstance(window, Region):
            inside = aperture.points[(abs(aperture.points) <= window.corner + 1e-9).all(1)]
            few = len(inside) < min(len(aperture.points), MOST_POSITIONS)
            spots = rng.permutation(aperture.points if few else inside)[:SPOTS]
        elif isinstance(window, Region) and is_rectangle(window):
            spots = random_spots(window, SPOTS, rng)
        else:
            spots = np.concatenate(
                [window.sample(antennas, rng) for _ in range(SPOTS // antennas + 1)]
            )
        self._spots = np.unique(spots, axis=0)

    def further(
        self, estimate: Estimate, tick: int, sounded: list[Real], *, reference_antenna: bool
    ) -> list[Real]:
        """The next batch of layouts after those ``sounded``: none if the field is known."""
        seen = np.unique(np.concatenate(sounded), axis=0)
        left = MOST_POSITIONS - len(sounded) * (self._antennas - reference_antenna)
        if left <= self._antennas // 2 or len(seen) >= len(self._spots):
            return []
        fields = [user for user in users(estimate) if user.local and user.power]
        variance = sum(user.variance(self._spots, tick) / user.power for user in fields)
        if np.mean(variance) <= KNOWN * len(fields):
            return []
        count = math.ceil(min(BATCH, left) / (self._antennas - reference_antenna))
        return self.layouts(count, np.asarray(variance), sounded[-1][: int(reference_antenna)])

    def layouts(self, count: int, variance: Real, reference_antenna: Real) -> list[Real]:
        """Each next position is the one of largest posterior variance, given those before it."""
        variance, layouts = variance * np.ones(len(self._spots)), []
        for _ in range(count):
            layout = reference_antenna
            for _ in range(self._antennas - len(reference_antenna)):
                trials = (np.vstack([layout, self._spots[i]]) for i in np.argsort(-variance))
                layout = next(filter(self._aperture.allows, trials), layout)
                distance = np.linalg.norm(self._spots - layout[-1], axis=1)
                variance *= -np.expm1(-((distance / REACH) ** 2))
            whole = len(layout) == self._antennas
            layouts.append(layout if whole else self._aperture.sample(self._antennas, self._rng))
        return layouts


def _window(region: Region, antennas: int) -> Region:
    """The middle of a region: all of it, unless it is too large to map."""
    width, height = min(region.width, LONGEST_SIDE), min(region.height, LONGEST_SIDE)
    while (width + 0.5) * (height + 0.5) > WINDOW:
        width, height = (0.95 * width, height) if width > height else (width, 0.95 * height)
    window = attrs.evolve(region, width=width, height=height)
    try:
        fixed_layout(window, 2 * antennas)
    except InputError:
        return region
    return window

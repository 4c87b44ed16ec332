"""How much more of a dense field to sound, and where."""

import math

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.control.sounding import BATCH
from ofdmfas.errors import InputError
from ofdmfas.estimate.estimates import Estimate, users
from ofdmfas.model import Region
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.layouts import fixed_layout, random_spots
from ofdmfas.model.ports import Ports

MOST_POSITIONS = 64  # of one tour
WINDOW, LONGEST_SIDE = 16.0, 7.0  # square wavelengths, and wavelengths, that so many can map
KNOWN = 0.02  # the variance of a field, against its power, at which it is known well enough
SPOTS = 400  # among which the next positions are chosen
TOLD = 0.35  # wavelengths, over which a pilot tells of its surroundings


class Explorer:
    """Chooses layouts where the estimate is least sure, over as much room as a tour can map."""

    def __init__(self, aperture: Aperture, antennas: int, rng: np.random.Generator) -> None:
        self._aperture, self._antennas, self._rng = aperture, antennas, rng
        window = _window(aperture.frame, antennas) if isinstance(aperture, Region) else aperture
        if isinstance(aperture, Ports) and isinstance(window, Region):
            inside = aperture.points[(abs(aperture.points) <= window.corner + 1e-9).all(1)]
            few = len(inside) < min(len(aperture.points), MOST_POSITIONS)
            spots = rng.permutation(aperture.points if few else inside)[:SPOTS]
        elif isinstance(window, Region):
            spots = random_spots(window, SPOTS, rng)
        else:
            spots = np.concatenate(
                [window.sample(antennas, rng) for _ in range(SPOTS // antennas + 1)]
            )
        self._spots = np.unique(spots, axis=0)

    def further(
        self, estimate: Estimate, tick: int, toured: list[Real], *, anchor: bool
    ) -> list[Real]:
        """The next batch of layouts after those ``toured``: none if the field is known."""
        seen = np.unique(np.concatenate(toured), axis=0)
        left = MOST_POSITIONS - len(toured) * (self._antennas - anchor)
        if left <= self._antennas // 2 or len(seen) >= len(self._spots):
            return []
        fields = [user for user in users(estimate) if user.local and user.power]
        doubt = sum(user.variance(self._spots, tick) / user.power for user in fields)
        if np.mean(doubt) <= KNOWN * len(fields):
            return []
        count = math.ceil(min(BATCH, left) / (self._antennas - anchor))
        return self.layouts(count, np.asarray(doubt), toured[-1][: int(anchor)])

    def layouts(self, count: int, doubt: Real, anchor: Real) -> list[Real]:
        """Each next position is the most doubtful, given those before it."""
        doubt, layouts = doubt * np.ones(len(self._spots)), []
        for _ in range(count):
            layout = anchor
            for _ in range(self._antennas - len(anchor)):
                trials = (np.vstack([layout, self._spots[i]]) for i in np.argsort(-doubt))
                layout = next(filter(self._aperture.allows, trials), layout)
                distance = np.linalg.norm(self._spots - layout[-1], axis=1)
                doubt *= -np.expm1(-((distance / TOLD) ** 2))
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

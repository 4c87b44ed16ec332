"""Where antennas should stand for pilots, so that those tell the most of the channel."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.estimate.estimates import Estimate, users
from ofdmfas.model import Region
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.paths import steering
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import is_rectangle, random_spots
from ofdmfas.model.travel import shortest_trip
from ofdmfas.numerics.arrays import Real

TRIES = 12
BATCH = 16  # positions sounded between two looks at the estimate
MOST_POSITIONS = 64  # of one sounding sweep
WINDOW, LONGEST_SIDE = 16.0, 7.0  # square wavelengths, and wavelengths, that so many can map
KNOWN = 0.02  # the variance of a field, against its power, at which it is known well enough
SPOTS = 400  # among which the next positions are chosen
REACH = 0.35  # wavelengths, over which a pilot lowers the posterior variance


def layout_count(asked: int | None, antennas: int) -> int:
    """How many layouts to visit first: by default 4, or enough for 16 positions."""
    return asked or max(4, math.ceil(BATCH / antennas))


def sounding_layouts(
    aperture: Aperture,
    antennas: int,
    count: int,
    rng: np.random.Generator,
    *,
    reference_antenna: bool = False,
) -> list[Real]:
    """Irregular layouts whose positions together confuse directions least, of a few tried.

    With a ``reference_antenna`` all share their first position, where there is room for that.
    """
    tried = [[aperture.sample(antennas, rng) for _ in range(count)] for _ in range(TRIES)]
    if reference_antenna:
        tried = [[_around(layouts[0][:1], r, aperture, rng) for r in layouts] for layouts in tried]
    return min(tried, key=_confusion)


def nearest_first(
    start: Real, layouts: list[Real], aperture: Aperture, *, reference_antenna: bool
) -> Iterator[Real]:
    """The layouts in an order, and with their antennas numbered, for short trips."""
    here, left = start, list(layouts)
    while left:
        options = [next_to(here, r, aperture, reference_antenna=reference_antenna) for r in left]
        nearest = int(np.linalg.norm(np.array(options) - here, axis=2).max(1).argmin())
        here = options[nearest]
        del left[nearest]
        yield here


def next_to(start: Real, layout: Real, aperture: Aperture, *, reference_antenna: bool) -> Real:
    """The layout numbered for the shortest trip. A reference antenna stays the first."""
    held = int(reference_antenna and np.array_equal(start[0], layout[0]))
    return layout[shortest_trip(start, layout, aperture, held)]


def with_one_moved(r: Real, turn: int, aperture: Aperture, rng: np.random.Generator) -> Real:
    """The layout with the antenna whose turn it is elsewhere, if there is room."""
    moved = r.copy()
    for _ in range(32):
        other = aperture.sample(len(r), rng)
        moved[turn % len(r)] = other[turn % len(r)]
        if aperture.allows(moved):
            return moved
    return other


def _around(reference: Real, layout: Real, aperture: Aperture, rng: np.random.Generator) -> Real:
    """The layout, or another, with the reference antenna in the place of the one nearest to it."""
    trial = layout
    for _ in range(20):
        others = np.delete(trial, np.linalg.norm(trial - reference, axis=1).argmin(), axis=0)
        if aperture.allows(moved := np.concatenate([reference, others])):
            return moved
        trial = aperture.sample(len(layout), rng)
    return layout


def _confusion(layouts: list[Real]) -> tuple[int, float]:
    """Sites left out, which is worst, then a soft peak sidelobe: the pattern's eighth moment."""
    positions = np.concatenate(layouts)
    axis = np.linspace(-2, 2, 41)
    along_x, along_y = (steering(positions, np.outer(axis, unit)) for unit in np.eye(2))
    pattern = abs(along_x.T @ along_y[:, 20:] / len(positions))
    return -len(np.unique(positions, axis=0)), float((pattern**8).sum())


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
            spots = np.vstack([window.sample(antennas, rng) for _ in range(SPOTS // antennas + 1)])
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

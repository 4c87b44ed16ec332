"""Where the antennas stand while the users sound the channel."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from ofdmfas.estimate import Estimate
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.paths import steering
from ofdmfas.model.travel import shortest_trip
from ofdmfas.numerics.arrays import Real

TRIES = 12
BATCH = 16  # positions sounded between two looks at the estimate


@attrs.frozen(eq=False)
class Sounding:
    """The ``estimate`` on which a layout was chosen at ``tick``, and the sounded ``positions``."""

    estimate: Estimate
    tick: int
    positions: Real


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
    return min(tried, key=lambda layouts: _rank(np.concatenate(layouts)))


def nearest_first(
    start: Real, layouts: list[Real], aperture: Aperture, *, reference_antenna: bool
) -> Iterator[Real]:
    """The layouts in an order, and with their antennas numbered, for short trips."""
    here, left = start, list(layouts)
    while left:
        options = [
            next_to(here, layout, aperture, reference_antenna=reference_antenna) for layout in left
        ]
        nearest = min(
            range(len(left)), key=lambda i: np.linalg.norm(options[i] - here, axis=1).max()
        )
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


def _rank(positions: Real) -> tuple[int, float]:
    """Among few sites, leaving one out is worse than any sidelobe."""
    return -len(np.unique(positions, axis=0)), _ambiguity(positions)


def _ambiguity(positions: Real) -> float:
    """The array pattern's eighth moment over differences of direction: a soft peak sidelobe."""
    axis = np.linspace(-2, 2, 41)
    along_x, along_y = (steering(positions, np.outer(axis, unit)) for unit in np.eye(2))
    return float((abs(along_x.T @ along_y[:, 20:] / len(positions)) ** 8).sum())

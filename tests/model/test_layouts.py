import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import InputError, Region
from ofdmfas.model.layouts import fixed_layout, random_layout
from ofdmfas.model.region import clear_of

TIGHT = [
    (Region(width=0.71), 5),  # staggered rows
    (Region(width=3), 49),  # a square grid with no slack
    (Region(width=3, height=0), 7),
    (Region(width=0, height=3), 7),
    (Region(width=3, height=0.44), 13),  # a zigzag
    (Region(width=0.49), 3),  # a tilted triangle, which only the numerical packing finds
    (Region(width=0), 1),
    (Region(width=0, min_spacing=0), 3),
]


def assert_feasible(positions, region, antennas):
    assert positions.shape == (antennas, 2)
    for x, y in positions:
        assert abs(x) <= region.width / 2 + 1e-10
        assert abs(y) <= region.height / 2 + 1e-10
    for one, other in itertools.combinations(positions, 2):
        assert math.dist(one, other) >= region.min_spacing - 1e-10


def test_the_default_is_the_papers_line():
    assert fixed_layout(Region(), 4).tolist() == [[-1.5, 0], [-0.5, 0], [0.5, 0], [1.5, 0]]


def test_a_second_row_opens_only_when_one_is_full():
    assert set(fixed_layout(Region(), 7)[:, 1]) == {0}
    assert set(fixed_layout(Region(), 8)[:, 1]) == {-1.5, 1.5}


def test_changing_a_layout_does_not_change_the_next():
    fixed_layout(Region(), 2)[:] = 9
    assert fixed_layout(Region(), 2).tolist() == [[-1.5, 0], [1.5, 0]]


@pytest.mark.parametrize(("region", "antennas"), TIGHT)
def test_tight_regions_are_filled(region, antennas):
    assert_feasible(fixed_layout(region, antennas), region, antennas)
    assert_feasible(random_layout(region, antennas, np.random.default_rng(0)), region, antennas)


@given(st.floats(0, 4), st.floats(0, 4), st.floats(0.1, 1), st.integers(0, 99))
def test_whatever_a_square_grid_holds_fits(width, height, share, seed):
    region = Region(width=width, height=height)
    antennas = math.ceil(share * (int(2 * width) + 1) * (int(2 * height) + 1))
    assert_feasible(fixed_layout(region, antennas), region, antennas)
    assert_feasible(random_layout(region, antennas, np.random.default_rng(seed)), region, antennas)


@pytest.mark.parametrize(
    ("region", "antennas", "cause"),
    [
        (Region(width=3, height=0), 8, "fewer than 8"),
        (Region(width=0.7), 5, "5 antennas do not fit 0.5 wavelengths apart"),
        (Region(), 53, "no packing was found"),
        (Region(width=1.4, height=0.3), 5, "a region of 1.4 by 0.3"),
        (Region(), 0, "antennas must be a whole number"),
    ],
)
def test_antennas_that_cannot_fit_are_refused(region, antennas, cause):
    with pytest.raises(InputError, match=cause):
        fixed_layout(region, antennas)


def test_random_layouts_cover_the_region_evenly():
    rng, region = np.random.default_rng(0), Region(width=6, height=2)
    points = np.concatenate([random_layout(region, 3, rng) for _ in range(200)])
    counts, *_ = np.histogram2d(*points.T, bins=(3, 2), range=[(-3, 3), (-1, 1)])
    assert abs(counts - 100).max() < 35


def test_a_crowded_random_layout_leaves_the_grid():
    positions = random_layout(Region(), 30, np.random.default_rng(0))
    assert len(set(positions[:, 0].round(6))) == 30


def test_clear_of_allows_touching():
    spots = np.array([[0.5, 0], [0.3, 0.3], [2, 2]])
    assert clear_of(spots, np.zeros((1, 2)), Region()).tolist() == [True, False, True]
    assert clear_of(spots, np.zeros((0, 2)), Region()).all()

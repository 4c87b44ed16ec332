"""Random channel models."""

import numpy as np

from ofdmfas.model.paths import Paths
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_number, check_whole


def random_paths(
    rng: np.random.Generator | int,
    *,
    users: int = 5,
    paths: int = 4,
    max_delay: float = 8.0,
    delay_spread: float | None = None,
    rician_k_db: float | None = None,
    doppler: float = 0.0,
) -> Paths:
    """Draw a channel with a mean power gain of 1 a user, from a generator or a seed.

    By default it is the paper's: angles uniform on [0, pi), gains CN(0, 1 / L), and delays
    uniform on [0, max_delay] samples.

    delay_spread  a path's mean power falls as exp(-delay / delay_spread), in samples
    rician_k_db   the earliest path has a fixed magnitude, with this power against the rest
    doppler       each path turns at doppler * cos(a) subcarrier spacings, a uniform (Clarke)

    >>> from ofdmfas import Numerology
    >>> random_paths(7, users=3).response([[0, 0], [0.5, 0]], Numerology()).shape  # (N, M, K)
    (64, 2, 3)
    """
    check_whole("users", users, 1, limits.USERS)
    check_whole("paths", paths, 1, limits.PATHS)
    check_number("max_delay", max_delay, 0, limits.DELAY)
    check_number("doppler", doppler, 0, 0.5)
    # A user's draws are consecutive, so adding users or options leaves the others' paths alone.
    draws = np.random.default_rng(rng).random((users, 6, paths))
    size, phase, delay, theta, phi, heading = draws.transpose(1, 0, 2)
    delay = delay * max_delay
    fading = -np.log1p(-size)
    power = np.ones_like(delay)
    if delay_spread is not None:
        check_number("delay_spread", delay_spread, 1e-3)
        power = np.exp(-np.minimum((delay - delay.min(1, keepdims=True)) / delay_spread, 600))
    if rician_k_db is not None:
        check_number("rician_k_db", rician_k_db, -100, 100)
        first = np.arange(paths) == delay.argmin(1)[:, None]
        scattered = np.where(first, 0, power).sum(1, keepdims=True) if paths > 1 else 1.0
        power = np.where(first, 10 ** (rician_k_db / 10), power / scattered)
        fading[first] = 1.0
    power /= power.sum(1, keepdims=True)
    return Paths.from_angles(
        gain=np.sqrt(power * fading) * np.exp(2j * np.pi * phase),
        delay=delay,
        theta=np.pi * theta,
        phi=np.pi * phi,
        doppler=doppler * np.cos(2 * np.pi * heading),
    )

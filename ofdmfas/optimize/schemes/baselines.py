"""Arrays placed without regard to the channel, with the best b and w or with a fixed rule."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, notify
from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.channel import held
from ofdmfas.model.interference import Whitening
from ofdmfas.model.layouts import fixed_layout, frame_of
from ofdmfas.model.ports import ScanPorts
from ofdmfas.model.power import is_built_in
from ofdmfas.model.problem import active_covariance, own_terms, subcarrier_mse
from ofdmfas.model.region import lattice
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.scheme import (
    OWN_MSE,
    OWN_TRANSCEIVERS,
    Solution,
    constrain_positions,
    stating,
)
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.validation.checks import check_number


def across_region(region: Aperture, antennas: int) -> Sites:
    """The paper's fixed array."""
    return Sites(fixed_layout(region, antennas))


@constrain_positions(across_region)
def fpa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to the fixed-position array of ``fixed_layout``, which is the paper's baseline.

    Args:
        problem: The channel, the limits and the objective.
        start: A design whose combiners to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import fpa
        >>> fpa(Problem(random_paths(0))).design.positions[:, 0].tolist()
        [-1.5, -0.5, 0.5, 1.5]
    """
    return standing(across_region, problem, start, effort, rng)


def standing(
    array: Callable[[Aperture, int], Sites],
    problem: Problem,
    start: Design | None,
    effort: float,
    rng: np.random.Generator | None,
) -> Solution:
    """Converged b and w for an array that cannot move."""
    attempt = Attempt(problem, start, effort, rng, array)
    attempt.fit(array(problem.region, problem.antennas).points, start)
    return attempt.finish()


def _rows(region: Aperture, antennas: int, rows: int) -> Sites:
    y, x = np.divmod(np.arange(antennas), math.ceil(antennas / rows))
    points = np.stack([x - x.max() / 2, y - y.max() / 2], axis=1) / 2
    return Sites(region.nearest(points) if isinstance(region, ScanPorts) else points)


def _line(region: Aperture, antennas: int) -> Sites:
    return _rows(region, antennas, 1)


def _panel(region: Aperture, antennas: int) -> Sites:
    rows = max(rows for rows in range(1, math.isqrt(antennas) + 1) if antennas % rows == 0)
    return _rows(region, antennas, rows if rows > 1 else math.isqrt(antennas + 1))


@constrain_positions(_line)
def ula(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to a uniform linear array along x.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import ula
        >>> ula(Problem(random_paths(0))).design.positions[:, 0].tolist()
        [-0.75, -0.25, 0.25, 0.75]
    """
    return standing(_line, problem, start, effort, rng)


@constrain_positions(_panel)
def upa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to the squarest uniform planar array.

    With a prime number of antennas its last row is short.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import upa
        >>> abs(upa(Problem(random_paths(0))).design.positions).max().item()
        0.25
    """
    return standing(_panel, problem, start, effort, rng)


def _far_apart(region: Aperture, antennas: int) -> Sites:
    frame = frame_of(region, antennas)
    spots = lattice(frame, 33, 33)
    taken = (frame.corner * np.array([[-1, -1], [1, 1], [1, -1], [-1, 1]]))[:antennas]
    while len(taken) < antennas:
        clearance = np.linalg.norm(spots[:, None] - taken, axis=2).min(1)
        taken = np.vstack([taken, spots[clearance.argmax()]])
    return Sites(region.nearest(taken) if isinstance(region, ScanPorts) else taken)


@constrain_positions(_far_apart)
def corners(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Put the antennas in the region's corners, and any others as far from the rest as can be.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution, with b and w converged.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import corners
        >>> abs(corners(Problem(random_paths(0))).design.positions).min().item()
        1.5
    """
    return standing(_far_apart, problem, start, effort, rng)


def random_positions(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """One random layout, or that of ``start``, with b and w converged."""
    attempt = Attempt(problem, start, effort, rng)
    drawn = problem.region.sample(problem.antennas, attempt.rng)
    attempt.fit(drawn if start is None else start.positions, start)
    return attempt.finish()


def _distortion(problem: Problem) -> float:
    """sum_k a_k^2 2^-R_k, with R_k = mean_n log2(1 + |b_k|^2 |h_nk|^2) / K bits for each value."""
    (positions, h, _), users = _share(problem), len(problem.power)
    h = Whitening(active_covariance(problem, positions)).channel(h)
    # A limit of the user's own may differ by subcarrier, so each turn of the hop must keep it.
    turns, rows = (1, users) if is_built_in(problem.limit) else (users, len(h))
    comb = np.eye(users, dtype=complex)
    combs = (comb[(np.arange(rows) + turn) % users] for turn in range(turns))
    power = problem.power / np.max([problem.limit.usage(comb) for comb in combs], axis=0)
    rate = np.log2(1 + power * (abs(h) ** 2).sum(1)).mean(0) / users
    return float(problem.weights**2 @ np.exp2(-rate))


@stating(OWN_MSE, _distortion)
@constrain_positions(across_region)
def orthogonal(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Design:
    """Send by OFDMA, without computing over the air.

    It has the antennas of ``fpa``, at the same power limit and in the same airtime.

    Each user hops over 1 / K of the subcarriers, at an even power, and is combined by maximum
    ratio. Its MSE is that of ideal codes on Gaussian values, so no real system does better. The
    design shows one symbol's share-out, and does not itself have that MSE.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The design. ``solve`` gives its MSE.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import orthogonal, solve
        >>> problem = Problem(random_paths(0))
        >>> solve(problem, orthogonal).mse > solve(problem, "fpa").mse
        True
    """
    if problem.symbol_covariance is not None or problem.uncertainty is not None:
        raise InputError("orthogonal has no formula for a covariance or an uncertainty")
    positions, h, b = _share(_without_own_terms("orthogonal", problem))
    heard = np.einsum("nmk,nk->nm", h, b)
    w = heard / (1 + (abs(heard) ** 2).sum(1, keepdims=True))
    return with_guards(positions, b.T, w, problem.numerology)


def _share(problem: Problem) -> tuple[Real, Complex, Complex]:
    """The positions, their channel (n, M, K), and b (n, K) as loud as the limit allows."""
    grid, users = problem.numerology, len(problem.power)
    positions = fixed_layout(problem.region, problem.antennas)
    h = problem.channel.response(positions, grid)[grid.active]
    comb = np.eye(users, dtype=complex)[np.arange(len(h)) % users]
    usage = problem.limit.usage(comb)
    return positions, h, comb * np.sqrt(problem.power / np.where(usage, usage, 1))


def _without_own_terms(scheme: str, problem: Problem) -> Problem:
    """A fixed rule minimizes none of them, and says so. It holds variables in the middle."""
    if terms := own_terms(attrs.evolve(problem, paths=held(problem.channel, {}))):
        message = f"{scheme} follows a fixed rule, so its design takes no notice of {terms}"
        notify(message, ModelWarning)
    return attrs.evolve(problem, covariance=None, uncertainty=None, penalty=None)


FORCING = 1e7  # the SNR of the weakest user, at which the least MSE inverts every user


@stating(OWN_TRANSCEIVERS, True)
@constrain_positions(across_region)
def zf(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Design:
    r"""Apply uniform forcing at the antennas of ``fpa``: every user is inverted exactly.

    Only noise is left, and w minimizes it on each subcarrier. A user whose channel is zero stays
    silent.

    $$\mathrm{MSE} = \frac{|\mathbf{w}|^2}{\min_k P_k |\mathbf{w}^H \mathbf{h}_k|^2}$$

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The design.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Paths, Problem
        >>> from ofdmfas.optimize import zf
        >>> paths = Paths(gain=[[1], [0.5]], delay=0, direction=np.zeros((2, 1, 2)))
        >>> problem = Problem(paths, antennas=1)
        >>> round(problem.mse(zf(problem)), 3)  # 1 / (10 x 0.5^2)
        0.4
    """
    problem, grid = _without_own_terms("zf", problem), problem.numerology
    positions = fixed_layout(problem.region, problem.antennas)
    h = problem.channel.response(positions, grid)[grid.active]
    white = Whitening(active_covariance(problem, positions)).channel(h)
    snr = problem.power * (abs(white) ** 2).sum(1)
    loud = attrs.evolve(problem, power=problem.power * FORCING / snr[snr > 0].min(initial=FORCING))
    w = fpa(loud, start=start, effort=effort, rng=rng).design.w[grid.active]
    gain = np.einsum("nm,nmk->nk", w.conj(), h) * np.sqrt(problem.power)
    b = np.divide(problem.weights, gain, out=np.zeros_like(gain), where=gain != 0)
    over = np.sqrt(problem.limit.usage(b).max()) or 1
    return with_guards(positions, (b / over * np.sqrt(problem.power)).T, w * over, grid)


CUTOFFS = np.r_[0, np.geomspace(1e-4, 4, 96)]


@stating(OWN_TRANSCEIVERS, True)
@constrain_positions(across_region)
def tci(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
    cutoff: float | None = None,
) -> Design:
    """Apply truncated channel inversion.

    Users invert their channels to one common amplitude, and are silent where they fade.

    The amplitude is the largest that the power limit allows. The paper has one antenna; here its
    place is taken by the beam of ``fpa`` on each subcarrier, so only the power control differs.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.
        cutoff: The gain, against the user's mean, under which it is silent; by default the best
            one.

    Returns:
        The design.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import fpa, tci
        >>> problem = Problem(random_paths(0))
        >>> problem.mse(tci(problem)) > fpa(problem).mse
        True
    """
    if cutoff is not None:
        check_number("cutoff", cutoff, 0)
    problem = _without_own_terms("tci", problem)
    grid, fixed = problem.numerology, fpa(problem, start=start, effort=effort, rng=rng).design
    h = problem.channel.response(fixed.positions, grid)[grid.active] * np.sqrt(problem.power)
    w = fixed.w[grid.active]
    beam = w / np.maximum(np.linalg.norm(w, axis=1, keepdims=True), 1e-150)
    gain = np.einsum("nm,nmk->nk", beam.conj(), h)
    power, tried = abs(gain) ** 2, []
    for least in CUTOFFS if cutoff is None else [cutoff]:
        sends = (power >= least * power.mean(0)) & (power > 1e-100)
        b = np.divide(problem.weights, gain, out=np.zeros_like(gain), where=sends)
        over = np.sqrt(problem.limit.usage(b).max())
        tried.append((b.T / (over or 1), beam * over * sends.any(1, keepdims=True)))
    noise = active_covariance(problem, fixed.positions)
    errors = [subcarrier_mse(h, b, w, noise, problem.weights).mean() for b, w in tried]
    b, w = tried[np.argmin(errors)]
    return with_guards(fixed.positions, b * np.sqrt(problem.power)[:, None], w, grid)

"""The best precoders and combiners for antennas that stay where they are."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.channel import as_positions, box_of
from ofdmfas.model.interference import Whitening, checked_covariance
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.problem import (
    active_covariance,
    checked_weights,
    penalty_of,
    symbol_covariance,
    variances,
)
from ofdmfas.model.variables import NO_VARIABLES
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.transceivers.sweeps import HEAT, restarted
from ofdmfas.optimize.transceivers.uplink import FINE, ROUGH, Pair, Spring, Uplink
from ofdmfas.validation.checks import check_whole, finite_array, non_negative_per_user

RESTARTS = 64


@one_blas_thread()
def fit_transceivers(
    h: ArrayLike,
    power: ArrayLike,
    *,
    uncertainty: ArrayLike = 0.0,
    start: ArrayLike | None = None,
    restarts: int = RESTARTS,
    rng: np.random.Generator | None = None,
    limit: str | PowerLimit = "subcarrier",
    weights: ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> tuple[Complex, Complex]:
    r"""Fit precoders and combiners to a channel that is given as an array.

    On each subcarrier they minimize this, where u is the ``uncertainty``:

    $$
    \sum_k |\mathbf{w}^H \mathbf{h}_k b_k - 1|^2 + |\mathbf{w}|^2 (1 + \sum_k u_k |b_k|^2), \quad
    |b_k|^2 \leq P_k
    $$

    Args:
        h: The channel (n, M, K), on n subcarriers.
        power: The limit P against unit noise, linear: one number, or one a user.
        uncertainty: The error variance of each entry of h: one number, or one a user.
        start: Combiners (n, M) to go on from; no subcarrier ends worse than with them.
        restarts: Random starts a subcarrier, against its local minima. If there are over 8 and they
            disagree, as among many users, the search goes on until it gains no more.
        rng: The random generator; None stands for a fixed seed.
        limit: "subcarrier", or "total": the limit, and "no worse", then hold for the mean over
            subcarriers.
        weights: (K,), in place of that 1 in each user's error.
        noise_covariance: (M, M) or (n, M, M), for w^H C w in place of |w|^2.
        covariance: R (K, K) of the symbols, for the MSE that ``Problem`` states.

    Returns:
        The precoders b (K, n) and the combiners w (n, M).

    Example:
        >>> import numpy as np
        >>> from ofdmfas.optimize import fit_transceivers
        >>> b, w = fit_transceivers(np.ones((1, 1, 1)), power=9)  # the Wiener filter is 3 / (9 + 1)
        >>> abs(b).round(3).item(), abs(w).round(3).item()
        (3.0, 0.3)
    """
    channel = finite_array("h", h, complex)
    if channel.ndim != 3 or not channel.size:
        raise InputError(f"h must be (subcarriers, antennas, users), got shape {channel.shape}")
    users = channel.shape[2]
    warm = None if start is None else finite_array("start", start, complex)
    if warm is not None and warm.shape != channel.shape[:2]:
        raise InputError(f"start must be combiners of shape {channel.shape[:2]}, got {warm.shape}")
    check_whole("restarts", restarts, 0)
    bound = non_negative_per_user("power", power, users)
    errors = non_negative_per_user("uncertainty", uncertainty, users)
    target, symbols = checked_weights(weights, users), symbol_covariance(covariance, users)
    noise = noise_covariance
    noise = None if noise is None else checked_covariance(noise, *channel.shape[:2])
    fit = Fit(channel, bound, power_limit(limit), target, noise, symbols, errors)
    return fit.best(warm, restarts, np.random.default_rng(0 if rng is None else rng))


def own_share(covariance: Complex | None) -> tuple[Complex | None, float, float]:
    """The symbols' correlation, its largest eigenvalue, and the share of each that is its own.

    Users who are all alike correlated have the best b and w of independent ones at that share of
    their power. For any others, those are a start.
    """
    if covariance is None:
        return None, 1.0, 1.0
    size = np.sqrt(variances(covariance) + np.array(1e-100))
    correlation = covariance / np.outer(size, size)
    np.fill_diagonal(correlation, 1)
    values = np.linalg.eigvalsh(correlation)
    if values[-1] < 1 + 1e-9:
        return None, 1.0, 1.0
    return correlation, values[-1], np.clip(values[(len(values) - 1) // 2], 1e-3, 1)


class Fit:
    """One channel (n, M, K), brought to unit power, unit symbols and white noise."""

    def __init__(
        self,
        h: Complex,
        power: Real,
        limit: PowerLimit,
        weights: Real,
        noise: Complex | None,
        covariance: Complex | None,
        uncertainty: Real | None,
    ) -> None:
        self.white, self.amplitude = Whitening(noise), np.sqrt(power)
        variance = variances(covariance)
        correlation, largest, self._share = own_share(covariance)
        g = self.white.channel(h) * np.sqrt(power * variance)
        u = power * variance * (0.0 if uncertainty is None else uncertainty)
        self.uplink = Uplink(limit, g, u, weights * np.sqrt(variance), 0.0, correlation, largest)

    def best(
        self, start: Complex | None, restarts: int, rng: np.random.Generator
    ) -> tuple[Complex, Complex]:
        """b (K, n) and w (n, M), as ``fit_transceivers`` gives them."""
        uplink, warm = self.uplink, None if start is None else self.white.combiner(start)
        b, w = self._independent(self._share, warm, restarts, rng)
        if uplink.correlation is None:
            return self.in_units(b, w)
        found = uplink.settle(b, ROUGH)
        if warm is not None:  # its own best precoders, which a stiff spring on w gives
            suited = uplink.settle(b, FINE, on_w=Spring(1e9 * (1 + abs(uplink.g).max() ** 2), warm))
            found = uplink.better(found, uplink.settle(suited.b, ROUGH))
        if restarts:
            found = uplink.better(
                found, uplink.settle(self._independent(1, w, HEAT, rng)[0], ROUGH)
            )
        return self.in_units(*uplink.search(found, restarts // HEAT, rng)[:2])

    @property
    def plain_power(self) -> float:
        """The share of their power at which independent, exactly known users behave much alike."""
        return float(self._share / (1 + self.uplink.u.sum()))

    def rating(self, plain: Complex, w: Complex, tolerance: float) -> float:
        """The mean MSE on another channel, given at ``plain_power``, from near its w there."""
        loud = np.sqrt(1 + self.uplink.u.sum())
        alone = self.uplink.independent(plain * loud)
        w, mse = alone.converge(w / loud, tolerance)
        if self.uplink.correlation is None:
            return mse
        together = attrs.evolve(self.uplink, g=alone.g / np.sqrt(self._share))
        return float(together.settle(alone.precoders(w), tolerance).mse.mean())

    def in_units(self, b: Complex, w: Complex) -> tuple[Complex, Complex]:
        return (b * self.amplitude).T, self.white.restored(w)

    def _independent(
        self, share: float, warm: Complex | None, restarts: int, rng: np.random.Generator
    ) -> tuple[Complex, Complex]:
        """b (n, K) and w, for independent symbols at that share of the power."""
        alone = self.uplink.independent(self.uplink.g * np.sqrt(share))
        if warm is None or restarts:
            w = restarted(alone.g, alone.u, alone.target, warm, restarts, rng)
            w, mse = alone.converge(w, 1e-6, restarts // 4, rng)
            if warm is None or alone.mse(warm) >= mse * (1 - 1e-9):
                return alone.precoders(w), w
        w = alone.converge(warm)[0]
        return alone.precoders(w), w


def with_guards(
    positions: Real,
    b: Complex,
    w: Complex,
    numerology: Numerology,
    variables: Mapping[str, ArrayLike] = NO_VARIABLES,
) -> Design:
    """The design whose active subcarriers carry b (K, n) and w (n, M), and whose guards are 0."""
    active = numerology.active
    full_b = np.zeros((len(b), len(active)), complex)
    full_w = np.zeros((len(active), len(positions)), complex)
    full_b[:, active], full_w[active] = b, w
    return Design(positions=positions, b=full_b, w=full_w, variables=variables)


@one_blas_thread()
def design_at(
    problem: Problem,
    positions: ArrayLike,
    *,
    variables: Mapping[str, ArrayLike] | None = None,
    start: Design | None = None,
    restarts: int = RESTARTS,
    rng: np.random.Generator | None = None,
) -> Design:
    """Fit the precoders and combiners for antennas at given positions.

    They minimize the problem's objective.

    Args:
        problem: The channel, the limits and the objective.
        positions: (M, 2), in wavelengths.
        variables: The values of the channel's variables; by default as in ``start``, or else in the
            middle of their ranges.
        start: A design to go on from.
        restarts: Random starts on each subcarrier, against local minima.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The design.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import design_at
        >>> design = design_at(Problem(random_paths(0), antennas=2), [[-1, 0], [1, 0]])
        >>> design.b.shape, design.w.shape
        ((5, 64), (64, 2))
    """
    grid, r = problem.numerology, as_positions(positions)
    rng = np.random.default_rng(0 if rng is None else rng)
    if start is not None and start.w.shape != (grid.subcarriers, len(r)):
        raise InputError(f"start must have {grid.subcarriers} subcarriers and {len(r)} antennas")
    check_whole("restarts", restarts, 0)
    values = box_of(problem.channel).filled(variables or (start.variables if start else {}))
    h = problem.channel.response(r, grid, **values)[grid.active]
    fit = fit_of(problem, h, active_covariance(problem, r))
    b, w = fit.best(start.w[grid.active] if start else None, restarts, rng)
    design = with_guards(r, b, w, grid, values)
    if minds_transceivers(problem, design):
        return _penalized(problem, fit, design, start, restarts // HEAT, rng)
    return design


def fit_of(problem: Problem, h: Complex, noise: Complex | None) -> Fit:
    """The problem's terms on this channel (n, M, K), in noise of that covariance."""
    terms = problem.symbol_covariance, problem.uncertainty
    return Fit(h, problem.power, problem.limit, problem.weights, noise, *terms)


MOST_ENTRIES = 2**14  # of b and w, each of which takes three calls of a penalty on them
MODELS = 40  # of such a penalty, in one fit
TURNS = np.exp(2j * np.pi * np.arange(3) / 3)


def minds_transceivers(problem: Problem, design: Design) -> bool:
    """Whether the penalty changes with b or w, near a design."""
    if problem.penalty is None:
        return False
    rng = np.random.default_rng(0)
    b, w = (z * (1 + 0.1 * rng.random(z.shape) * TURNS[1]) for z in (design.b, design.w))
    return penalty_of(problem, design) != penalty_of(problem, attrs.evolve(design, b=b, w=w))


def _penalized(
    problem: Problem,
    fit: Fit,
    design: Design,
    start: Design | None,
    restarts: int,
    rng: np.random.Generator,
) -> Design:
    """Levenberg-Marquardt: the penalty is modelled by springs, made stiffer where they mislead."""
    active, uplink, damping = problem.numerology.active, fit.uplink, 0.01
    amplitude = np.maximum(fit.amplitude, 1e-100)
    if (entries := design.b.size + design.w.size) > MOST_ENTRIES:
        raise InputError(
            f"a penalty on b or w is differentiated entry by entry, and {entries:,} entries are "
            f"over the limit of {MOST_ENTRIES:,}; use fewer subcarriers"
        )

    def designed(found: Pair, scale: float = 1.0) -> Design:
        pair = fit.in_units(scale * found.b, found.w)
        return with_guards(design.positions, *pair, problem.numerology, design.variables)

    starts, b = [design], design.b.T[active] / amplitude
    alike = start and start.b.shape == design.b.shape
    if start and alike and problem.limit.usage(start.b.T[active] / amplitude).max() < 1 + 1e-9:
        starts.append(attrs.evolve(design, b=start.b, w=start.w))
    if restarts or len(starts) < 2:  # lower limits and prices on power, which pass by any kink
        for scale in np.geomspace(0.9, 0.03, 20):
            starts.append(
                designed(attrs.evolve(uplink, g=scale * uplink.g).settle(b, ROUGH), scale)
            )
        prices = problem.mse(design) * np.geomspace(0.02, 200, 30) / len(amplitude)
        starts += [designed(uplink.settle(b, ROUGH, Spring(price, 0.0))) for price in prices]
    design, model = min(starts, key=problem.objective), None
    value = problem.objective(design)
    for _ in range(MODELS):
        b, w = design.b.T[active] / amplitude, fit.white.combiner(design.w[active])
        model, mse = model or _slopes(problem, fit, design), problem.mse(design)
        springs = [_spring(z, *its, damping, mse) for z, its in zip((b, w), model, strict=True)]
        new = designed(uplink.search(uplink.settle(b, ROUGH, *springs), restarts, rng, *springs))
        gain = value - problem.objective(new)
        if gain > 0:
            design, value, model = new, value - gain, None
        if abs(gain) < 1e-4 * mse:
            break
        damping, restarts = (damping / 2, restarts // 2) if gain > 0 else (damping * 4, 0)
    return design


def _slopes(problem: Problem, fit: Fit, design: Design) -> list[tuple[Complex, Real]]:
    """The penalty's d / d conj(z) and curvature, for b and w in ``fit``'s units, times n."""
    active, probe, found = problem.numerology.active, attrs.evolve(design), []
    here = penalty_of(problem, probe)
    for z in (probe.b, probe.w):
        z.flags.writeable, step = True, 1e-3 * abs(z).mean() + 1e-30
        rises = np.empty((z.size, 3))
        for i, value in enumerate(z.flatten()):
            for turn in range(3):
                z.flat[i] = value + step * TURNS[turn]
                rises[i, turn] = penalty_of(problem, probe) - here
            z.flat[i] = value
        rises = rises.reshape(*z.shape, 3) * active.sum() / 3
        found += [rises @ TURNS / step, np.maximum(rises.sum(2), 0) / step**2]
    spread = fit.white.channel(np.sqrt(found[3][active])[..., None] * np.eye(len(design.positions)))
    return [
        (found[0].T[active] * fit.amplitude, found[1].T[active] * fit.amplitude**2),
        (fit.white.channel(found[2][active, :, None])[..., 0], (abs(spread) ** 2).sum(2)),
    ]


def _spring(z: Complex, slope: Complex, curvature: Real, damping: float, mse: float) -> Spring:
    size = abs(z).mean() + 1e-100
    stiffness = curvature + damping * (curvature + (abs(slope) + mse / z.shape[1] / size) / size)
    return Spring(stiffness, z - slope / (stiffness + 1e-200))

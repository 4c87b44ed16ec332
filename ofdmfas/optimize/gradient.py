"""The slope of the MSE, of one design or of a batch, for optimizers and networks of your own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import (
    Channel,
    box_of,
    check_antennas,
    check_channel,
    checked_gains,
    delay_response,
    sum_paths,
)
from ofdmfas.model.design import (
    alignment,
    correlated,
    noise_power,
    subcarrier_mse,
    variances,
)
from ofdmfas.model.paths import is_plane
from ofdmfas.model.power import PerSubcarrier
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.transceivers.fitting import HEAT, fit_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole, finite_array

NUDGE = 1e-5  # wavelengths, or of a variable's range


@attrs.frozen(eq=False, kw_only=True)
class Gradient:
    """Shaped like a ``Design``. A complex entry holds d / d Re + j d / d Im."""

    positions: Real
    b: Complex
    w: Complex
    variables: Values = attrs.Factory(dict)


class Batch(NamedTuple):
    """The MSE (B,), its gradient, and b (B, K, N) and w (B, N, M), all with the batch first."""

    mse: Real
    gradient: Gradient
    b: Complex
    w: Complex


def mse_gradient(problem: Problem, design: Design) -> Gradient:
    """The gradient of ``problem.mse``, which leaves out the penalty.

    Where b and w are converged, as from ``design_at``, its ``positions`` and ``variables`` are
    also the slope of the best MSE that those can reach. Plane waves are differentiated exactly,
    and any other channel's gains, and the noise's covariance, by central differences.
    """
    check_kind("problem", problem, Problem, "a Problem")
    check_kind("design", design, Design, "a Design, such as solution.design")
    given = design.positions, design.b, design.w
    one = batch_mse(problem, *given, variables=design.variables).gradient
    values = {name: slope[0] for name, slope in one.variables.items()}
    return Gradient(positions=one.positions[0], b=one.b[0], w=one.w[0], variables=values)


@one_blas_thread()
def batch_mse(
    problem: Problem,
    positions: ArrayLike,
    b: ArrayLike | None = None,
    w: ArrayLike | None = None,
    *,
    channels: Sequence[Channel] | None = None,
    variables: Mapping[str, ArrayLike] = NO_VARIABLES,
    restarts: int = HEAT,
    rng: np.random.Generator | None = None,
) -> Batch:
    """``problem.mse`` and its gradient for B layouts, or channels, or both.

    Any argument may leave out the batch's axis, and then holds for all of it. No constraint is
    checked, and the penalty is left out.

    positions  (B, M, 2)
    b, w       (B, K, N) and (B, N, M). Without them they are converged, from so many ``restarts``
    channels   B of them, in place of the problem's and with its users and variables
    variables  by name, each (B, ...)

    >>> from ofdmfas import random_paths
    >>> draws = [random_paths(seed) for seed in range(3)]
    >>> batch = batch_mse(Problem(draws[0], antennas=2), [[-1, 0], [1, 0]], channels=draws)
    >>> batch.mse.shape, batch.gradient.positions.shape
    ((3,), (3, 2, 2))
    """
    check_kind("problem", problem, Problem, "a Problem")
    check_whole("restarts", restarts, 0)
    grid, box, users = problem.numerology, box_of(problem.channel), problem.channel.users
    r = finite_array("positions", positions)
    antennas, active = r.shape[-2] if r.ndim > 1 else problem.antennas, grid.active
    if (b is None) != (w is None):
        raise InputError("give both b and w, or neither")
    given = {"positions": (r, (antennas, 2))}
    if b is not None and w is not None:
        given[" b"] = finite_array("b", b, complex), (users, grid.subcarriers)
        given[" w"] = finite_array("w", w, complex), (grid.subcarriers, antennas)
    box.vector({name: value for name, value in variables.items() if name not in box.shapes})
    given |= {name: (finite_array(name, v), box.shapes[name]) for name, v in variables.items()}
    each = _checked(problem, channels, antennas)
    count = max(len(each), *(len(x) for x, shape in given.values() if x.ndim > len(shape)), 1)
    limits.check_elements(batch=count, subcarriers=grid.subcarriers, antennas=antennas, users=users)
    if len(each) not in (1, count):
        raise InputError(f"there are {len(each)} channels for a batch of {count}")
    for name, (x, shape) in given.items():
        if x.shape not in (shape, (count, *shape)):
            raise InputError(f"{name.strip()} must be {shape} or {(count, *shape)}, got {x.shape}")
    arrays = {name: np.broadcast_to(x, (count, *shape)) for name, (x, shape) in given.items()}
    spectra = [delay_response(grid.indices, np.asarray(c.delay), grid.subcarriers) for c in each]
    items = [
        _Item(
            each[i % len(each)],
            spectra[i % len(each)],
            arrays["positions"][i],
            box.vector({name: arrays[name][i] for name in variables}),
        )
        for i in range(count)
    ]
    # Subcarriers are problems of their own, so the batch lies along their axis.
    h = np.concatenate([sum_paths(one.spectra, one.gains(one.r, one.values)) for one in items])
    colours = [problem.covariance(one.r) for one in items if problem.noise_covariance is not None]
    noise = np.concatenate(np.array(colours)) if colours else None
    if b is None:
        rng = np.random.default_rng(0 if rng is None else rng)
        bs, ws = np.zeros((users, len(h)), complex), np.zeros(h.shape[:2], complex)
        rows = np.flatnonzero(np.tile(active, count))
        for some in np.split(rows, 1 if isinstance(problem.limit, PerSubcarrier) else count):
            fit = fit_of(problem, h[some], None if noise is None else noise[some])
            bs[:, some], ws[some] = fit.best(None, restarts, rng)
    else:
        bs, ws = np.hstack(list(arrays[" b"])), np.vstack(list(arrays[" w"]))
    return _differentiated(problem, items, h, noise, bs, ws)


def _checked(problem: Problem, channels: Any, antennas: int) -> Sequence[Channel]:
    check_kind("channels", () if channels is None else channels, Sequence, "a list of channels")
    for channel in channels or ():
        check_channel("each of channels", channel)
        if (channel.users, box_of(channel).shapes) != (
            len(problem.power),
            box_of(problem.channel).shapes,
        ):
            raise InputError("each of channels must have the problem's users and variables")
    each = [problem.channel] if channels is None else channels
    for channel in each:
        check_antennas(channel, antennas)
    return each


class _Item(NamedTuple):
    """One of a batch: a channel with its taps' spectra (N, K, D), positions, and variables."""

    channel: Channel
    spectra: Complex
    r: Real
    values: Real

    def gains(self, r: Real, values: Real) -> Complex:
        return checked_gains(self.channel, r, 0.0, box_of(self.channel).named(values))

    def slopes(self, w: Complex, pull: Complex) -> tuple[Real, Real]:
        """Of Re sum_nk pull[n, k] w_n^H h[n, :, k], in the positions and in the variables."""
        channel, r, box = self.channel, self.r, box_of(self.channel)
        by_gain = np.tensordot(w.conj(), pull[..., None] * self.spectra, (0, 0))
        if is_plane(channel):
            rates = 2 * np.pi * (by_gain * channel.gains(r)).imag
            return np.einsum("mkl,kla->ma", rates, channel.direction), self.values

        def value(r: Real, values: Real) -> Any:
            return (by_gain.ravel() @ self.gains(r, values).ravel()).real

        by_values = differences(lambda values: value(r, values), self.values, box.low, box.high)
        return differences(lambda r: value(r, self.values), r), by_values


def _differentiated(
    problem: Problem, items: list[_Item], h: Complex, noise: Complex | None, b: Complex, w: Complex
) -> Batch:
    """For h (B N, M, K), its noise, b (K, B N) and w (B N, M)."""
    active, covariance, count = problem.numerology.active, problem.symbol_covariance, len(items)
    share, errors = np.tile(active / active.sum(), count), problem.uncertainty
    mse = share * subcarrier_mse(h, b, w, noise, problem.weights, covariance, errors)
    miss = 2 * share[:, None] * correlated(alignment(h, b, w) - problem.weights, covariance)
    u = np.zeros(len(b)) if errors is None else errors * variances(covariance)
    pull, on_noise = miss.conj() * b.T, share * (1 + u @ abs(b) ** 2)
    by_b = (miss * np.einsum("nm,nmk->nk", w, h.conj())).T
    by_b += 2 * np.outer(u, share * noise_power(w, noise)) * b
    coloured = w if noise is None else (noise @ w[..., None])[..., 0]
    by_w = np.einsum("nmk,nk->nm", h, pull) + 2 * on_noise[:, None] * coloured
    mse, b, w, by_b, by_w, pull, on_noise = (
        x.reshape(count, -1, *x.shape[1:]) for x in (mse, b.T, w, by_b.T, by_w, pull, on_noise)
    )
    by_r, by_values = map(np.array, zip(*map(_Item.slopes, items, w, pull), strict=True))
    for i in range(0 if noise is None else count):
        by_r[i] += differences(
            lambda r: on_noise[i] @ noise_power(w[i], problem.covariance(r)),  # noqa: B023
            items[i].r,
        )
    named = box_of(problem.channel).named(by_values)
    gradient = Gradient(positions=by_r, b=by_b.swapaxes(1, 2), w=by_w, variables=named)
    return Batch(mse.sum(1), gradient, b.swapaxes(1, 2), w)


def differences(
    function: Callable[[Real], Any], x: Real, low: Real | None = None, high: Real | None = None
) -> Real:
    """A function's slope by central differences, which keep within any bounds."""
    ends = np.array([x - NUDGE, x + NUDGE])
    if low is not None and high is not None:
        ends = np.clip(
            [x - NUDGE * (high - low), x + NUDGE * (high - low)],
            np.minimum(low, x),
            np.maximum(high, x),
        )
    slope = np.zeros(x.shape)
    for i in zip(*np.nonzero(ends[0] < ends[1]), strict=True):
        behind, ahead = x.copy(), x.copy()
        behind[i], ahead[i] = ends[0][i], ends[1][i]
        slope[i] = (function(ahead) - function(behind)) / (ahead[i] - behind[i])
    return slope

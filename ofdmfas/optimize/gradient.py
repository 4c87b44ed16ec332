"""The slope of the MSE, of one design or of a batch, for optimizers and networks of your own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import Channel, box_of, check_channel, delay_response, sum_paths
from ofdmfas.model.paths import is_plane
from ofdmfas.model.power import PerSubcarrier
from ofdmfas.model.problem import active_covariance, alignment, correlated, noise_power, variances
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.transceivers.fitting import fit_of, with_guards
from ofdmfas.optimize.transceivers.sweeps import HEAT
from ofdmfas.output.display import Brief
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole

NUDGE = 1e-5  # wavelengths, or of a variable's range


@attrs.frozen(eq=False, kw_only=True)
class Gradient(Brief):
    """The gradient of the MSE, shaped like a ``Design``.

    A complex entry holds d / d Re + j d / d Im.

    Attributes:
        positions: (M, 2), per wavelength.
        b: (K, N).
        w: (N, M).
        variables: The slopes along the channel's variables, by name.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import design_at, mse_gradient
        >>> problem = Problem(random_paths(0), antennas=2)
        >>> mse_gradient(problem, design_at(problem, [[-1, 0], [1, 0]])).positions.shape
        (2, 2)
    """

    positions: Real
    b: Complex
    w: Complex
    variables: Values = attrs.Factory(dict)


class Batch(NamedTuple):
    """The MSE (B,), a gradient whose arrays have the batch's axis first, and the B designs."""

    mse: Real
    gradient: Gradient
    designs: list[Design]

    def __repr__(self) -> str:
        return Brief.__repr__(self)


@one_blas_thread()
def mse_gradient(problem: Problem, design: Design) -> Gradient:
    """Compute the gradient of ``problem.mse``, which leaves out the penalty.

    Where b and w are converged, as from ``design_at``, its ``positions`` and ``variables`` are
    also the slope of the best MSE that those can reach. Plane waves are differentiated exactly,
    and any other channel's gains, and the noise's covariance, by central differences.

    Args:
        problem: The channel, the limits and the objective.
        design: The point at which to take it.

    Returns:
        The slopes along the positions, b, w and any variables.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import design_at, mse_gradient
        >>> problem = Problem(random_paths(0), antennas=2)
        >>> design = design_at(problem, [[-1, 0], [1, 0]])
        >>> downhill = design.positions - 1e-3 * mse_gradient(problem, design).positions
        >>> problem.mse(design_at(problem, downhill, start=design)) < problem.mse(design)
        True
    """
    check_kind("problem", problem, Problem, "a Problem")
    problem.mse(design)  # refuses a design of another problem
    return gradient_of(problem, problem.channel, design)[1]


def gradient_of(
    problem: Problem, channel: Channel, design: Design, *, forward: bool = False
) -> tuple[float, Gradient]:
    """The MSE on that channel, and its gradient. ``forward`` differences take half the time."""
    grid, r, b, w, box = problem.numerology, design.positions, design.b, design.w, box_of(channel)
    values, share = box.vector(design.variables), (active := grid.active) / active.sum()
    spectra = delay_response(grid.indices, np.asarray(channel.delay), grid.subcarriers)
    gains = channel.gains(r, 0.0, **(named := box.named(values)))
    h, noise = sum_paths(spectra, gains), problem.covariance(r)
    covariance = problem.symbol_covariance
    errors = np.zeros(len(b)) if problem.uncertainty is None else problem.uncertainty
    u, slope = errors * variances(covariance), functools.partial(differences, forward=forward)
    d, added = alignment(h, b, w) - problem.weights, noise_power(w, noise)
    louder = share * (1 + u @ abs(b) ** 2)
    miss = 2 * share[:, None] * correlated(d, covariance)
    pull = miss.conj() * b.T
    by_gain = np.tensordot(w.conj(), pull[..., None] * spectra, (0, 0))

    def value(r: Real, named: Values) -> Any:
        return np.dot(by_gain.ravel(), np.ravel(channel.gains(r, 0.0, **named))).real

    if is_plane(channel):
        by_r = 2 * np.pi * np.einsum("mkl,kla->ma", (by_gain * gains).imag, channel.direction)
    else:
        by_r = slope(lambda r: value(r, named), r)
    if noise is not None:
        by_r += slope(lambda r: louder @ noise_power(w, problem.covariance(r)), r)
    by_values = slope(lambda v: value(r, box.named(v)), values, (box.low, box.high))
    coloured = w if noise is None else (noise @ w[..., None])[..., 0]
    return float(np.vdot(d, miss).real / 2 + louder @ added), Gradient(
        positions=by_r,
        b=(miss * np.einsum("nm,nmk->nk", w, h.conj())).T + 2 * np.outer(u, share * added) * b,
        w=np.einsum("nmk,nk->nm", h, pull) + 2 * louder[:, None] * coloured,
        variables=box.named(by_values),
    )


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
    """Compute ``problem.mse`` and its gradient for B layouts, or B channels, or both.

    Any argument may leave out the batch's axis, and then holds for all of it. No constraint is
    checked, and the penalty is left out.

    Args:
        problem: The channel, the limits and the objective.
        positions: (B, M, 2), in wavelengths.
        b: The precoders (B, K, N). Without ``b`` and ``w``, both are converged at each layout.
        w: The combiners (B, N, M).
        channels: B channels in place of the problem's, with its users and variables.
        variables: The channel's variables by name, each (B, ...).
        restarts: Random starts on each subcarrier, against local minima.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        A named tuple of the ``mse`` (B,), a ``gradient`` whose arrays have the batch's axis first,
        and the B ``designs``.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import batch_mse
        >>> draws = [random_paths(seed) for seed in range(3)]
        >>> batch = batch_mse(Problem(draws[0], antennas=2), [[-1, 0], [1, 0]], channels=draws)
        >>> batch.mse.shape, batch.gradient.positions.shape
        ((3,), (3, 2, 2))
    """
    check_kind("problem", problem, Problem, "a Problem")
    check_whole("restarts", restarts, 0)
    if (b is None) != (w is None):
        raise InputError("give both b and w, or neither")
    grid, box, users = problem.numerology, box_of(problem.channel), len(problem.power)
    each = [problem.channel] if channels is None else channels
    check_kind("channels", each, Sequence, "a list of channels")
    for channel in each:
        check_channel("each of channels", channel)
        if (channel.users, box_of(channel).shapes) != (users, box.shapes):
            raise InputError("each of channels must have the problem's users and variables")
    columns: list[Any] = [each, *(_batched(x, 2) for x in (positions, b, w))]
    columns += [_batched(x, len(box.shapes.get(name, ()))) for name, x in variables.items()]
    count = max(*(sizes := {len(column) for column in columns}), 1)
    if sizes - {1, count}:
        raise InputError(f"the arguments disagree on the size of the batch: {sorted(sizes)}")
    limits.check_elements(batch=count, entries=grid.subcarriers * problem.antennas * users)
    each, r, bs, ws, *rest = ([x[i % len(x)] for i in range(count)] for x in columns)
    rows = (dict(zip(variables, row, strict=True)) for _, *row in zip(r, *rest, strict=True))
    values, items = list(map(box.filled, rows)), range(count)
    if b is None:
        h = [each[i].response(r[i], grid, **values[i])[grid.active] for i in items]
        bs, ws = _fitted(problem, h, r, restarts, np.random.default_rng(0 if rng is None else rng))
        designs = [with_guards(r[i], bs[i], ws[i], grid, values[i]) for i in items]
    else:
        designs = [Design(positions=r[i], b=bs[i], w=ws[i], variables=values[i]) for i in items]
        problem.mse(designs[0])  # refuses other sizes
    mse, slopes = zip(*(gradient_of(problem, each[i], designs[i]) for i in items), strict=True)
    parts = {name: np.array([getattr(s, name) for s in slopes]) for name in ("positions", "b", "w")}
    named = {name: np.array([s.variables[name] for s in slopes]) for name in box.shapes}
    return Batch(np.array(mse), Gradient(**parts, variables=named), designs)


def _batched(value: Any, axes: int) -> Any:
    return np.asarray(value) if np.ndim(value) > axes else [value]


def _fitted(
    problem: Problem, h: list[Complex], layouts: list[Real], restarts: int, rng: np.random.Generator
) -> tuple[list[Complex], list[Complex]]:
    """b and w for each h. Where subcarriers are problems of their own, all make one band."""
    noise: Any = [active_covariance(problem, r) for r in layouts]
    size = len(h) if isinstance(problem.limit, PerSubcarrier) else 1
    bands = (slice(i, i + size) for i in range(0, len(h), size))
    fits = (
        fit_of(problem, np.vstack(h[i]), None if noise[0] is None else np.vstack(noise[i]))
        for i in bands
    )
    b, w = zip(*(fit.best(None, restarts, rng) for fit in fits), strict=True)
    return np.hsplit(np.hstack(b), len(h)), np.vsplit(np.vstack(w), len(h))


def differences(
    function: Callable[[Real], Any],
    x: Real,
    bounds: tuple[Real, Real] | None = None,
    *,
    forward: bool = False,
) -> Real:
    """A function's slope by central or ``forward`` differences, which keep within any bounds."""
    low, high = bounds or (x - 0.5, x + 0.5)
    nudge = NUDGE * (high - low)
    ends = np.clip([x - nudge, x + nudge], np.minimum(low, x), np.maximum(high, x))
    slope, here = np.zeros(x.shape), function(x) if forward else 0.0
    for i in zip(*np.nonzero(ends[0] < ends[1]), strict=True):
        behind, ahead = x.copy(), x.copy()
        behind[i], ahead[i] = ends[0][i], ends[1][i]
        if forward and ahead[i] > x[i]:
            slope[i] = (function(ahead) - here) / (ahead[i] - x[i])
        else:
            slope[i] = (function(ahead) - function(behind)) / (ahead[i] - behind[i])
    return slope

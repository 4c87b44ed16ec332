"""A user's channel everywhere, from its values at the places that were sounded."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ofdmfas.numerics.arrays import Complex, Integers, Real

FINEST = 1 / 16
RIM = 1.07  # a little beyond the unit disc, so that grazing waves have neighbours on all sides


class Directions:
    """A grid on the unit disc, fine enough for a field of this ``extent`` along x and y.

    grid  (U, 2)
    """

    def __init__(self, extent: Real) -> None:
        steps = np.maximum(1 / (2 * extent + 2), FINEST)
        counts = np.where(extent > 0, np.ceil(1 / steps), 0)
        self._x, self._y = (steps[i] * np.arange(-counts[i], counts[i] + 1) for i in (0, 1))
        self._i, self._j = np.nonzero(np.hypot(self._x[:, None], self._y) <= RIM)
        self.grid = np.column_stack([self._x[self._i], self._y[self._j]])

    def steering(self, positions: Real) -> Complex:
        """exp(-j 2 pi r . u) in single precision, (M, U), as a product along the two axes."""
        along_x, along_y = _waves(positions, self._x, self._y)
        return np.asarray(along_x.take(self._i, axis=1) * along_y.take(self._j, axis=1))

    def quadratic_form(self, matrix: Complex) -> Callable[[Real], Real]:
        """From positions to a G a^H for their steering a, given a Hermitian G (U, U).

        That depends only on the differences between directions, which are far fewer than the pairs.
        """
        x, y = (np.linspace(2 * u[0], 2 * u[-1], 2 * len(u) - 1) for u in (self._x, self._y))
        place = self._i * len(y) + self._j
        which = np.subtract.outer(place + len(x) * len(y) // 2, place).ravel()
        re, im = (
            np.bincount(which, part.ravel(), len(x) * len(y)) for part in (matrix.real, matrix.imag)
        )
        summed = (re + 1j * im).reshape(len(x), len(y)).astype(np.complex64)

        def at(positions: Real) -> Real:
            along_x, along_y = _waves(positions, x, y)
            return np.asarray(np.vecdot(along_y.conj(), along_x @ summed).real, float)

        return at


def _waves(positions: Real, *axes: Real) -> Iterator[Complex]:
    for r, u in zip(positions.T, axes, strict=True):
        phase = np.outer(r, -2 * np.pi * u).astype(np.float32)  # whose sines are vectorized
        yield np.cos(phase) + 1j * np.sin(phase)


ROUNDS, LATER_ROUNDS = 8, 3  # from no knowledge of the powers, and from the last sweep's
FRESH = 0.1  # of the power, that a later fit spreads evenly again, for paths that are new
SHARED = 0.3  # of each mode's power over directions, that takes the shape common to all
LEAST_MISFIT = 1e-3  # finer than a search needs, and it keeps single precision stable
SMOOTH = 0.01  # a nugget up to which it is only the grid's own misfit
WIDEST = 7.0  # wavelengths a side of what is estimated, about the origin
REACH = 1.0  # wavelengths beyond the sounded places, after which the mean fades out
MOST_POINTS, MOST_MODES = 160, 24


class Spread(NamedTuple):
    """The ``prior`` powers (Q, U) of the directions, the nugget, and the share that is even."""

    prior: Real
    nugget: float
    white: float


class Field:
    """The posterior of z(r) = sum_u s[u] exp(-j 2 pi r . direction[u]), for each frequency mode.

    The s are independent Gaussians on a grid of directions. Their powers are estimated from the
    data (sparse Bayesian learning), and so is the nugget: the share of z that is independent
    from point to point. Measured fields have one, and positioning errors, phase noise and Doppler
    look like one.
    """

    def __init__(self, points: Real, z: Complex, noise: Real, last: Self | None = None) -> None:
        """z (J, Q) at ``points`` (J, 2), each row with its variance ``noise`` (J,).

        Fading leaves the directions' powers as they were, so the fit goes on from that of the
        ``last`` sweep, if that was over the same points.
        """
        distance = abs(points).max(1)
        near = np.argsort(distance, kind="stable")[:MOST_POINTS]
        near = near[distance[near] <= max(WIDEST / 2, distance.min())]
        points, z, noise = points[near], z[near], noise[near]
        self.directions, self._edge = Directions(2 * abs(points).max(0)), abs(points).max(0) + REACH
        # Rays that share a direction are correlated across modes. This frame undoes that.
        seen, frame = (part[..., ::-1] for part in np.linalg.eigh(z.T @ z.conj() / len(z)))
        edge = noise.mean() * (1 + np.sqrt(z.shape[1] / len(z)))
        count = int(np.clip((seen > max(edge, LEAST_MISFIT * seen[0])).sum(), 1, MOST_MODES))
        frame = frame[:, :count]
        strength = np.maximum(seen[:count] - noise.mean(), 1e-6 * noise.mean())
        size, steering = np.sqrt(strength)[:, None], self.directions.steering(points)
        scaled = (z @ frame.conj()).T / size, noise / size**2
        self._places: Complex = points @ [1, 1j]
        known = last._spread if last and np.array_equal(last._places, self._places) else None
        waves, whitened, spread = _posterior(steering, *scaled, strength, known)
        self._spread: Spread = spread
        self._waves = ((waves * size).T @ frame.T).astype(np.complex64)  # s, (U, Q)
        self._unit = float(strength[0])
        whitened = np.concatenate(whitened * (size / size[0]).astype(np.float32)[..., None])
        self._explained = self.directions.quadratic_form(whitened.conj().T @ whitened)
        left_out = max(float((seen[count:] - noise.mean()).sum()), 0)
        self._power = float(strength @ spread.prior.sum(1)) + left_out
        self._nugget = max(spread.nugget - SMOOTH, 0) * float(strength.sum())
        # What the plane waves leave at a sounded point is that point's own, but for the noise.
        left = z - steering @ self._waves
        share = np.maximum(1 - noise.mean() / ((abs(left) ** 2).mean(0) + 1e-300), 0)
        self._own, self._own_variance = left * share, noise * z.shape[1]

    def mean(self, positions: Real) -> Complex:
        """z, (M, Q)."""
        z = self.directions.steering(positions) @ self._waves * self._fade(positions)[:, None]
        rows, points = self._sounded(positions)
        z[rows] += self._own[points]
        return np.asarray(z)

    def variance(self, positions: Real) -> Real:
        """Of z's error, summed over the modes, (M,)."""
        explained = self._unit * self._explained(positions) * self._fade(positions) ** 2
        variance = np.asarray(np.maximum(self._power - explained, 0) + self._nugget)
        rows, points = self._sounded(positions)
        variance[rows] = np.minimum(variance[rows], self._own_variance[points])
        return variance

    def _sounded(self, positions: Real) -> tuple[Integers, ...]:
        """The rows of ``positions`` that were sounded, and their places among the points."""
        return np.nonzero(np.equal.outer(positions @ [1, 1j], self._places))

    def _fade(self, positions: Real) -> Real:
        """The grid would repeat the field far away, where nothing was heard."""
        beyond = np.maximum(abs(positions) - self._edge, 0)
        return np.asarray(np.exp(-np.minimum((beyond**2).sum(1), 20)))


def _posterior(
    a: Complex, z: Complex, noise: Real, weight: Real, known: Spread | None
) -> tuple[Complex, Complex, Spread]:
    """For z = a s + noise, where each row of z (Q, J) has unit power, and a is (J, U).

    Returns the mean of s (Q, U); W (Q, J, U), with which a row b of the steering explains
    |W b^H|^2 of the variance; and what they were worked out under.
    """
    (modes, points), diagonal = z.shape, np.arange(z.shape[1])
    prior, misfit = np.full((modes, a.shape[1]), 1 / a.shape[1], np.float32), 0.01
    z, adjoint, white = z.astype(a.dtype), a.conj().T, 0.0
    if known:  # its modes were others, so only their common shape carries over
        shape = (known.prior / known.prior.sum(1, keepdims=True)).mean(0)
        prior, misfit, white = FRESH * prior + (1 - FRESH) * shape, known.nugget, known.white
    for left in range(LATER_ROUNDS if known else ROUNDS, -1, -1):
        weighted = (a * prior[:, None]).reshape(-1, a.shape[1])
        covariance = (weighted @ adjoint).reshape(modes, points, points)
        covariance[:, diagonal, diagonal] += noise + misfit
        roots = np.array([_inverse_root(matrix) for matrix in covariance])
        whitened = (roots.reshape(-1, points) @ a).reshape(modes, *a.shape)
        white_z = roots @ z[..., None]
        pull = (white_z.conj().swapaxes(1, 2) @ whitened)[:, 0].conj()
        if not left:
            break
        room = (whitened.real**2 + whitened.imag**2).sum(1)
        prior = prior * abs(pull) ** 2 / room + 1e-7
        totals = prior.sum(1, keepdims=True)
        prior = (1 - SHARED) * prior + SHARED * totals * (prior / totals).mean(0)
        if left == ROUNDS - 2:
            white = _white_share(weight @ (prior / totals) / weight.sum())
        prior = (1 - white) * prior + white * totals / prior.shape[1]
        unfit = (abs(roots.conj().swapaxes(1, 2) @ white_z) ** 2).sum((1, 2))
        spare = (abs(roots) ** 2).sum((1, 2))
        misfit = max(misfit * float(weight @ unfit / (weight @ spare)), LEAST_MISFIT)
    return prior * pull, np.asarray(whitened * prior[:, None]), Spread(prior, misfit, white)


def _white_share(spectrum: Real) -> float:
    """Of the power, to be spread evenly over the directions.

    A spectrum that three steps have not narrowed to a tenth of them has no clusters to find.
    Further steps would fit peaks to chance, and understate the error elsewhere tenfold.
    """
    breadth = 1 / (len(spectrum) * float(spectrum @ spectrum))
    return min(max(5 * (breadth - 0.1), 0.0), 0.7)


def _inverse_root(matrix: Complex) -> Complex:
    """L^-1, where matrix = L L^H."""
    return np.asarray(lapack.ctrtri(lapack.cpotrf(matrix, lower=True)[0], lower=True)[0])

"""A user's channel everywhere, from its values at the places that were sounded."""

import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.model.paths import steering

ROUNDS = 10
SHARED = 0.3  # of each mode's power over directions, that takes the shape common to all
WIDEST = 7.0  # wavelengths a side of what is learnt, about the origin
MOST_POINTS = 160
MOST_MODES = 24
REACH = 1.0  # wavelengths beyond the sounded places, after which the mean fades out


class Field:
    """The posterior of z(r) = sum_u s[u] exp(-j 2 pi r . direction[u]), for each frequency mode.

    The s are independent Gaussians on a grid of directions. Their powers are learnt from the
    data (sparse Bayesian learning), and so is the share of z that fits no plane wave: what
    positioning errors, phase noise and Doppler leave.
    """

    def __init__(self, points: Real, z: Complex, noise: Real, power: Real) -> None:
        """z (J, Q) at ``points`` (J, 2), with ``noise`` (J,) and the modes' mean ``power`` (Q,)."""
        distance = abs(points).max(1)
        near = np.argsort(distance, kind="stable")[:MOST_POINTS]
        near = near[distance[near] <= max(WIDEST / 2, distance.min())]
        points, z, noise = points[near], z[near], noise[near]
        self.directions, self._edge = _directions(points), abs(points).max(0) + REACH
        self._steering = steering(points, self.directions)
        self._total = float(power.sum())
        # Rays that share a direction are correlated across modes. This frame undoes that.
        seen, frame = np.linalg.eigh(z.T @ z.conj() / len(z))
        heard = seen[::-1] > noise.mean() * (1 + np.sqrt(z.shape[1] / len(z)))
        count = min(max(int(heard.sum()), 1), MOST_MODES)
        seen, frame = seen[::-1][:count], frame[:, ::-1][:, :count]
        self._learn(
            (z @ frame.conj()).T, noise, np.maximum(seen - noise.mean(), 1e-6 * noise.mean())
        )
        self.waves: Complex = self._mean.T @ frame.T  # s, (U, Q)
        self._left_out = max(self._total - float(self._prior.sum()), 0.0)

    def mean(self, positions: Real) -> Complex:
        """z, (M, Q)."""
        return np.asarray(
            self._fade(positions)[:, None] * steering(positions, self.directions) @ self.waves
        )

    def variance(self, positions: Real) -> Real:
        """Of z's error, summed over the modes, (M,)."""
        cross = steering(positions, self.directions) @ self._whitened
        explained = (cross.real**2 + cross.imag**2).sum(1) * self._fade(positions) ** 2
        return np.asarray(np.maximum(self._prior.sum() - explained, 0) + self._left_out)

    def _fade(self, positions: Real) -> Real:
        """The grid of directions repeats the field far away, where nothing was heard."""
        return np.asarray(np.exp(-(np.maximum(abs(positions) - self._edge, 0) ** 2).sum(1)))

    def _learn(self, z: Complex, noise: Real, power: Real) -> None:
        a, diagonal = self._steering, np.arange(len(noise))
        prior, misfit = np.outer(power, np.full(a.shape[1], 1 / a.shape[1])), 0.01
        for left in range(ROUNDS, -1, -1):
            covariance = ((a * prior[:, None]).reshape(-1, a.shape[1]) @ a.conj().T).reshape(
                len(z), len(a), -1
            )
            covariance[:, diagonal, diagonal] += noise + misfit * power[:, None]
            inverse = np.linalg.inv(covariance)
            weights = (inverse @ z[..., None])[..., 0]
            pull = weights @ a.conj()
            if not left:
                break
            solved = (inverse.reshape(-1, len(a)) @ a).reshape(len(z), *a.shape)
            room = np.einsum("ju,qju->qu", a.conj(), solved).real
            prior = prior * abs(pull) ** 2 / np.maximum(room, 1e-300) + 1e-12 * power[:, None]
            totals = prior.sum(1, keepdims=True)
            prior = (1 - SHARED) * prior + SHARED * totals * (prior / totals).mean(0)
            spare = power @ np.einsum("qjj->q", inverse).real
            misfit = max(misfit * float(power @ (abs(weights) ** 2).sum(1) / spare), 1e-9)
        self._prior, self._mean = prior, prior * pull
        roots = np.linalg.inv(np.linalg.cholesky(covariance))
        whitened = (roots @ a) * prior[:, None]
        self._whitened = whitened.reshape(-1, a.shape[1]).conj().T


def _directions(points: Real) -> Real:
    """A grid on the unit disc, fine enough for the extent of the points along each axis."""
    extent = 2 * abs(points).max(0)
    steps = 1 / (2 * extent + 2)
    axes = [
        step * np.arange(-(count := np.ceil(1 / step)), count + 1) if wide else np.zeros(1)
        for step, wide in zip(np.maximum(steps, 1 / 16), extent > 0, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return np.asarray(grid[np.hypot(*grid.T) <= 1.07])

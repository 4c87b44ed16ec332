"""One user's pilots as a function of its paths' parameters, and Gaussian beliefs about those.

    y[i, n] = sum_l (g_l F_l(r_i) + d[i, l]) exp(j (2 pi f_l t_i + phase_l)) exp(-j 2 pi n p_l / N)

Row i is one antenna during one pilot. Parameters form a real array with one column a path, and
the rows named below. Rows beyond those hold d, real parts then imaginary ones: how far each
antenna's gain departs from a plane wave, which absorbs positioning errors and merged paths.
"""

from typing import Self

import attrs
import numpy as np
from scipy.linalg import lapack

from ofdmfas.model.channel import delay_response
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Integers, Real

GAIN_RE, GAIN_IM, DELAY, U, V, FREQUENCY, PHASE, ROWS = range(8)


@attrs.frozen(eq=False)
class Observation:
    """Received pilots with the pilot sequence removed, scaled to unit noise.

    values     (rows, active subcarriers)
    positions  (rows, 2), as commanded
    times      (rows,) in 1 / subcarrier spacing, from the user's time origin
    indices    the active subcarriers' signed numbers, out of ``subcarriers``
    antennas   rows a pilot
    """

    values: Complex
    positions: Real
    times: Real
    indices: Integers
    subcarriers: int
    antennas: int

    @property
    def antenna(self) -> Integers:
        """Each row's antenna."""
        return np.arange(len(self.values)) % self.antennas

    @property
    def in_place(self) -> bool:
        """Whether all pilots came at one layout."""
        return bool((self.positions == self.positions[self.antenna]).all())


def gains(x: Real) -> Complex:
    """g, one a path."""
    return np.asarray(x[GAIN_RE] + 1j * x[GAIN_IM])


def departures(x: Real) -> Complex:
    """d, (antennas, paths), or no rows at all."""
    real, imaginary = x[ROWS:].reshape(2, (len(x) - ROWS) // 2, x.shape[1])
    return np.asarray(real + 1j * imaginary)


def strengths(x: Real) -> Real:
    """Each path's mean power at an antenna."""
    departure = departures(x)
    spread = (abs(departure) ** 2).sum(0) / max(len(departure), 1)
    return np.asarray(abs(gains(x)) ** 2 + spread + 1e-300)


class Signal:
    """The model at parameters ``x``, against one observation."""

    def __init__(self, x: Real, observation: Observation) -> None:
        self._x, self._observation = x, observation
        angle = 2 * np.pi * np.outer(observation.times, x[FREQUENCY]) + x[PHASE]
        self._turn = np.exp(1j * angle)
        self._field = self._turn * steering(observation.positions, x[U : V + 1].T)
        self._spatial = gains(x) * self._field
        if len(x) > ROWS:
            self._spatial += departures(x)[observation.antenna] * self._turn
        self.spectra = delay_response(observation.indices, x[DELAY], observation.subcarriers)
        self.residual = observation.values - self._spatial @ self.spectra.T
        self.cost = float(np.vdot(self.residual, self.residual).real)

    def linearized(self) -> tuple[Real, Real]:
        """The Gauss-Newton Hessian of ``cost`` and its negative gradient, over flattened x.

        Each derivative is a spatial vector times a spectral one, so the Jacobian is never formed.
        """
        observation, paths = self._observation, self._x.shape[1]
        plane_wave = -2j * np.pi * gains(self._x) * self._field
        spatial = [
            self._field,
            1j * self._field,
            self._spatial,
            observation.positions[:, :1] * plane_wave,
            observation.positions[:, 1:] * plane_wave,
            2j * np.pi * observation.times[:, None] * self._spatial,
            1j * self._spatial,
        ]
        if len(self._x) > ROWS:
            alone = np.eye(observation.antennas)[:, observation.antenna, None] * self._turn
            spatial += [*alone, *(1j * alone)]
        slope = -2j * np.pi / observation.subcarriers * observation.indices[:, None]
        a, b = np.hstack(spatial), np.hstack([self.spectra, slope * self.spectra])
        which = np.tile(np.arange(paths), len(self._x))
        which[DELAY * paths : (DELAY + 1) * paths] += paths
        hessian = 2 * ((a.conj().T @ a) * (b.conj().T @ b)[which][:, which]).real
        descent = 2 * (a.conj() * (self.residual @ b.conj())[:, which]).sum(0).real
        return hessian, descent


TOLERANCE = 0.02  # of the cost, in which one unit is the noise of one sample


@attrs.frozen(eq=False)
class Belief:
    """x = mean + root z with z ~ N(0, I). ``root`` has one row for each entry of ``mean``.

    A square root of the covariance stays well conditioned, and can hold parameters fixed or tied.
    """

    mean: Real
    root: Real

    def moved(self, z: Real) -> Real:
        """The parameters at z."""
        return np.asarray(self.mean + (self.root @ z).reshape(self.mean.shape))

    def rows(self, row: int) -> Real:
        """The part of ``root`` for one row of parameters, (paths, columns)."""
        paths = self.mean.shape[1]
        return self.root[row * paths : (row + 1) * paths]

    def widened(self, more: Real) -> Self:
        """With the covariance more @ more.T added."""
        root = np.hstack([self.root, more])
        if root.shape[1] > len(root):
            root = np.transpose(np.linalg.qr(root.T, mode="r"))
        return attrs.evolve(self, root=root)

    def resized(self, rows: int) -> Self:
        """With rows of parameters dropped, or added as exact zeros."""
        mean, kept = np.zeros((rows, self.mean.shape[1])), min(rows, len(self.mean))
        root = np.zeros((mean.size, self.root.shape[1]))
        mean[:kept] = self.mean[:kept]
        root[: mean[:kept].size] = self.root[: mean[:kept].size]
        return attrs.evolve(self, mean=mean, root=root)


@attrs.frozen(eq=False)
class Posterior:
    """A posterior belief, the model there, and the variance of that model's error a sample."""

    belief: Belief
    signal: Signal
    error: float


def fit(
    prior: Belief,
    observation: Observation,
    *,
    start: Real | None = None,
    steps: int = 30,
    noise: float = 1.0,
) -> Posterior:
    """Minimize cost / noise + |z|^2 / 2 by damped Gauss-Newton steps from z = ``start``."""
    root = prior.root
    z = np.zeros(root.shape[1]) if start is None else start
    signal, damping = Signal(prior.moved(z), observation), 1e-12
    for _ in range(steps):
        hessian, descent = signal.linearized()
        information, pull = root.T @ hessian @ root / noise, root.T @ descent / noise - z
        before = signal.cost / noise + z @ z / 2
        while damping < 1e4:
            step = lapack.dpotrs(_cholesky(information, damping), pull, lower=True)[0]
            trial = Signal(prior.moved(z + step), observation)
            if trial.cost / noise + (z + step) @ (z + step) / 2 <= before + 1e-9:
                z, signal, damping = z + step, trial, max(damping / 30, 1e-12)
                break
            damping = max(10 * damping, 1e-4)
        if before - signal.cost / noise - z @ z / 2 < TOLERANCE:
            break
    inverse = lapack.dtrtri(_cholesky(information, 1e-12), lower=True)[0]
    fitted = len(z) - (inverse**2).sum()  # how many parameters the data determine
    posterior = Belief(prior.moved(z), root @ inverse.T)
    return Posterior(posterior, signal, float(noise * fitted / 2 / observation.values.size))


def _cholesky(information: Real, damping: float) -> Real:
    matrix = information + np.diag(1 + damping * information.diagonal())
    return np.asarray(lapack.dpotrf(matrix, lower=True, clean=True)[0])

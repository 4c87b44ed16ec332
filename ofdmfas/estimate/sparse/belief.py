"""Gaussian beliefs about path parameters, and their update by nonlinear least squares."""

from typing import Self

import attrs
import numpy as np
from scipy.linalg import lapack

from ofdmfas.estimate.sparse.signal import Observation, Signal
from ofdmfas.numerics.arrays import Real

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

"""The error that the controller expects of a design, by its own estimate."""

import functools
from abc import ABC, abstractmethod

import attrs
import numpy as np

from ofdmfas.control.planner import Planner, Setting
from ofdmfas.control.staleness import csi_error_mse
from ofdmfas.estimate import Estimate
from ofdmfas.model import Design, Problem
from ofdmfas.model.design import alignment, noise_power, subcarrier_mse
from ofdmfas.model.interference import Whitening
from ofdmfas.model.problem import active_covariance
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.transceivers.backoff import BackedOff
from ofdmfas.theory.prediction import Errors


@attrs.frozen(eq=False, slots=False)
class Forecast(ABC):
    """A ``design`` as it is sent, and what is expected of it on the n active subcarriers."""

    design: Design

    @property
    @abstractmethod
    def link_error(self) -> LinkError:
        """The parts of the error, as a modem needs them."""

    @property
    @abstractmethod
    def snr(self) -> Real:
        """(n, K): each user's at full power, behind a combiner for it alone."""

    @abstractmethod
    def errors(self, c: Complex) -> Errors:
        """Those of the sums of these symbols (T, K, n)."""


@attrs.frozen(eq=False, slots=False)
class CoherentForecast(Forecast):
    """The forecast for a ``setting`` that was fitted to an ``estimate`` for that ``tick``.

    age         the ticks by which the estimate is old, on average, while it is used
    backed_off  what is sent on the rated hardware, if not the setting's b and w
    """

    planner: Planner
    setting: Setting
    estimate: Estimate
    tick: float
    age: float
    backed_off: BackedOff | None

    @functools.cached_property
    def problem(self) -> Problem:
        """The design problem on the estimate."""
        return self.planner.problem(self.estimate, self.tick)

    @functools.cached_property
    def parts(self) -> tuple[Real, Real]:
        """The misalignment and the noise, (n,) each."""
        if self.backed_off:
            return self.backed_off.misalignment, self.backed_off.noise
        planner, setting, expected = self.planner, self.setting, self.estimate.expected(self.age)
        h = expected.response(setting.r, self.tick)[planner.numerology.active]
        noise = noise_power(setting.w, planner.covariance(self.estimate, setting.r))
        csi_error = csi_error_mse(expected.uncertainty, setting.b, setting.w)
        return subcarrier_mse(h, setting.b, setting.w, 0, planner.targets) + csi_error, noise

    @functools.cached_property
    def _h(self) -> Complex:
        grid = self.planner.numerology
        return self.problem.channel.response(self.design.positions, grid)[grid.active]

    @property
    def link_error(self) -> LinkError:
        (misalignment, noise), active = self.parts, self.planner.numerology.active
        off = abs(alignment(self._h, self.design.b[:, active], self.design.w[active]) - 1)
        known = np.minimum(energy := (off**2).sum(1), misalignment)
        most = off.sum(1) * np.sqrt(known / (energy + 1e-300))
        return LinkError(noise, misalignment - known, most)

    @property
    def snr(self) -> Real:
        white = Whitening(active_covariance(self.problem, self.design.positions))
        return np.asarray((abs(white.channel(self._h)) ** 2).sum(1) * self.problem.power)

    def errors(self, c: Complex) -> Errors:
        """The misalignment counts as noise that follows the symbols' power."""
        (misalignment, noise), power = self.parts, (abs(c) ** 2).mean(1)
        power = power / max(np.mean(self.planner.targets**2), 1e-300)
        return Errors(0 * power, misalignment * power, noise + 0 * power)

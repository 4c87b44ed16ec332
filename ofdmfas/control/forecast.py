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
    def _expected(self) -> tuple[Complex, Real]:
        """The mean of h (n, M, K), and its uncertainty (K,)."""
        expected = self.estimate.held(self.setting.variables).expected(self.age)
        active = self.planner.numerology.active
        return expected.response(self.setting.r, self.tick)[active], expected.uncertainty

    @functools.cached_property
    def parts(self) -> tuple[Real, Real]:
        """The misalignment and the noise, (n,) each."""
        if self.backed_off:
            return self.backed_off.misalignment, self.backed_off.noise
        planner, setting, (h, uncertainty) = self.planner, self.setting, self._expected
        noise = noise_power(setting.w, planner.covariance(self.estimate, setting.r))
        csi_error = csi_error_mse(uncertainty, setting.b, setting.w)
        return subcarrier_mse(h, setting.b, setting.w, 0, planner.targets) + csi_error, noise

    @functools.cached_property
    def gains(self) -> Complex:
        """(n, K): at which each user's symbols should arrive, against what is wanted of them."""
        arrived, targets = (
            alignment(self._expected[0], self.setting.b, self.setting.w),
            self.planner.targets,
        )
        return np.asarray(arrived / np.where(targets, targets, np.inf))

    @property
    def unknown(self) -> Real:
        """(n,): the part of the misalignment that the ``gains`` leave out."""
        return np.maximum(self.parts[0] - abs(self.gains - 1) ** 2 @ self.planner.targets**2, 0)

    @property
    def link_error(self) -> LinkError:
        return LinkError(self.parts[1], self.unknown, abs(self.gains - 1).sum(1))

    @property
    def snr(self) -> Real:
        white = Whitening(self.planner.covariance(self.estimate, self.setting.r))
        return np.asarray((abs(white.channel(self._expected[0])) ** 2).sum(1) * self.planner.power)

    def errors(self, c: Complex) -> Errors:
        """What is not known of the misalignment counts as noise that follows the symbols' power."""
        power = (abs(c) ** 2).mean(1) / max(np.mean(self.planner.targets**2), 1e-300)
        bias = np.einsum("tkn,nk->tn", c, self.gains - 1)
        return Errors(bias, self.unknown * power, self.parts[1] + 0 * power)

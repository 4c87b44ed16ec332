"""Precoders and combiners for amplifiers that compress, and a receiver that distorts.

Given the hardware's gains, and the covariance of noise and distortion, whitening gives the linear
problem back. What that leaves out is that more power distorts more. So each user pays a price for
its power, and the price is moved to what a little more power would add to the MSE.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ofdmfas.model.interference import Whitening
from ofdmfas.model.power import PowerLimit
from ofdmfas.model.problem import alignment, subcarrier_mse
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.transceivers.uplink import Uplink
from ofdmfas.theory.hardware import Hardware, Response, quadratic_form
from ofdmfas.theory.signal import TINY, SymbolStatistics

ROUNDS = 24
SETTLED = 1e-3  # a change of the MSE, twice in a row, that ends them
LOUDER = 1.02  # in amplitude, for the derivative
GAUSSIAN = SymbolStatistics()


class BackedOff(NamedTuple):
    """b (K, n) and w (n, M), with the misalignment and the noise and distortion (n,) they leave.

    ``price`` (K,) is that of each user's |b|^2, or None if the hardware hardly matters.
    """

    b: Complex
    w: Complex
    misalignment: Real
    noise: Real
    price: Real | None

    @property
    def mse(self) -> float:
        return float((self.misalignment + self.noise).mean())


@attrs.frozen(eq=False)
class Backoff:
    """Designs for ``hardware`` on h (n, M, K), given each user's ``power`` and CSI error (K,)."""

    hardware: Hardware
    h: Complex
    power: Real
    limit: PowerLimit
    uncertainty: Real
    weights: Real | float = 1.0

    def fit(self, b: Complex, w: Complex) -> BackedOff:
        """From the design that ignores the hardware, to one that is no worse on it."""
        response = self._respond(b)
        ignoring = self._rated(response, b, w, self._covariance(response), None)
        added = ignoring.noise - self.hardware.noise * (abs(w) ** 2).sum(1)
        missed = abs(alignment(response.channel - self.h, b, w)) ** 2
        if abs(added).mean() + missed.sum(1).mean() < SETTLED * ignoring.mse:
            return ignoring
        return min(ignoring, self._descend(b, w, None, ROUNDS), key=lambda found: found.mse)

    def follow(self, last: BackedOff, b: Complex, w: Complex) -> BackedOff:
        """The same in one round, from the design of a channel that has changed little since."""
        return self.fit(b, w) if last.price is None else self._descend(last.b, w, last.price, 1)

    def _descend(self, b: Complex, w: Complex, price: Real | None, rounds: int) -> BackedOff:
        found: list[BackedOff] = []
        pace, last = np.full(len(b), 0.4), np.zeros(len(b))
        for left in range(rounds, -1, -1):
            response = self._respond(b)
            covariance = self._covariance(response)
            combiners = self._combiners(response, b, covariance)
            found.append(self._rated(response, b, combiners, covariance, price))
            recent = [one.mse for one in found[-3:]]
            if not left or (len(recent) > 2 and np.ptp(recent) < SETTLED * recent[-1]):
                break
            marginal = self._marginal(response, b, combiners)
            price = 0.3 * marginal if price is None else price
            step = np.log(marginal / price).clip(-4, 4)
            pace, last = (pace * np.where(step * last < 0, 0.5, 1.2)).clip(max=0.4), step
            price = price * np.exp(pace * step)
            b, w = self._whitened(response.channel, covariance, b, w, price)
        best = min(found, key=lambda one: one.mse)
        return best._replace(price=price if rounds == 1 or best.price is None else best.price)

    def _respond(self, b: Complex) -> Response:
        return self.hardware.respond(b, self.h, GAUSSIAN)

    def _covariance(self, response: Response) -> Complex:
        """No direction has less than the noise, whatever an approximation makes of it."""
        values, vectors = np.linalg.eigh(response.covariance())
        least = self.hardware.noise * np.abs(response.antenna_gain).min() ** 2
        values = np.maximum(values, np.maximum(least, 1e-12 * values[:, -1:]))
        return np.asarray(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2))

    def _rated(
        self, response: Response, b: Complex, w: Complex, covariance: Complex, price: Real | None
    ) -> BackedOff:
        csi_error = (abs(w) ** 2).sum(1) * (self.uncertainty @ abs(b) ** 2)
        misalignment = subcarrier_mse(response.channel, b, w, 0, self.weights) + csi_error
        return BackedOff(b, w, misalignment, quadratic_form(w.conj(), covariance), price)

    def _combiners(self, response: Response, b: Complex, covariance: Complex) -> Complex:
        """The LMMSE ones."""
        heard, white = response.channel * b.T[:, None], self.uncertainty @ abs(b) ** 2
        total = heard @ heard.conj().swapaxes(1, 2) + covariance
        total += white[:, None, None] * np.eye(heard.shape[1])
        return np.linalg.solve(total, (heard * self.weights).sum(2, keepdims=True))[..., 0]

    def _marginal(self, response: Response, b: Complex, w: Complex) -> Real:
        """What each user's mean |b|^2 adds to the distortion. The receiver's goes by level."""
        louder = self._respond(LOUDER * b)
        same = w * np.conj(response.antenna_gain / louder.antenna_gain)
        before, after = (
            sum(term.power.mean() for term in one.terms(its))
            for one, its in ((response, w), (louder, same))
        )
        own = louder.by_user(same) - response.by_user(w)
        heard = (abs(response.channel * b.T[:, None]) ** 2).sum((0, 1))
        added = own + (after - before - own.sum()) * heard / max(heard.sum(), TINY)
        growth = np.abs(LOUDER * louder.user_gain / response.user_gain) ** 2 - 1
        more = (growth * abs(b.T) ** 2).mean(0)
        immaterial = 1e-4 * before / max(float((abs(b) ** 2).mean(1).sum()), 1e-100)
        return np.asarray(np.maximum(added / np.maximum(more, 1e-100), immaterial + 1e-100))

    def _whitened(
        self, channel: Complex, covariance: Complex, b: Complex, w: Complex, price: Real
    ) -> tuple[Complex, Complex]:
        """The best b and w from near this w, if the distortion stayed as it is."""
        whitening, amplitude = Whitening(covariance), np.sqrt(self.power)
        g, white = whitening.channel(channel) * amplitude, whitening.combiner(w)
        noise = max(float((abs(white) ** 2).sum(1).mean()), 1e-100)
        u = self.uncertainty * self.power * (abs(w) ** 2).sum(1).mean() / noise
        # Alternation is slow to find the common scale, at which noise and prices balance.
        white *= max(price @ (abs(b) ** 2).mean(1) / noise, 1) ** 0.25
        uplink = Uplink(self.limit, g, u, self.weights, price * self.power)
        white = uplink.converge(white, 1e-4)[0]
        return (uplink.precoders(white) * amplitude).T, whitening.restored(white)

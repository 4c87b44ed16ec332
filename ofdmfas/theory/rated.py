"""The amplifiers, ADCs and DC offset as their data sheets and a calibration give them."""

import functools
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.model.numerology import Numerology
from ofdmfas.model.pilots import TDM, PilotPlan
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.devices import amplified, converter_gain, dc_offset, quantized, rapp_gain
from ofdmfas.theory.hardware import Hardware, Model
from ofdmfas.theory.signal import on_all_bins
from ofdmfas.validation.checks import per_user

LEAST_NOISE = 0.05  # the share of a measured noise that is taken to be no rounding
UNCLIPPINGS, DECLIPPINGS = 8, 32


@attrs.frozen(eq=False, kw_only=True)
class RatedHardware:
    """What those blocks declare. Amplitudes are in the units of the samples that they act on.

    noise  its variance before the ADCs
    """

    saturation: ArrayLike | None = None
    smoothness: float = 2.0
    dc: float = 0.0
    bits: int | None = None
    full_scale: float = 0.0
    noise: float = 1.0

    def __bool__(self) -> bool:
        return self.saturation is not None or bool(self.dc or self.bits)

    def in_units_of(self, noise: float, *, measured: bool) -> Self:
        """Against a noise of this amplitude. If ``measured``, that includes the rounding."""
        full_scale = self.full_scale / noise
        rounding = (full_scale / 2 ** (self.bits - 1)) ** 2 / 6 if self.bits and measured else 0.0
        return attrs.evolve(
            self,
            saturation=None if self.saturation is None else np.divide(self.saturation, noise),
            dc=self.dc / noise,
            full_scale=full_scale,
            noise=max(1 - rounding, LEAST_NOISE),
        )

    def models(self, numerology: Numerology) -> Hardware:
        transmitter: list[tuple[str, Model]] = []
        receiver: list[tuple[str, Model]] = []
        if self.saturation is not None:
            curve: dict[str, Any] = {"saturation": self.saturation, "smoothness": self.smoothness}
            transmitter.append(("amplifier", functools.partial(amplified, **curve)))
        if self.dc:
            receiver.append(("dc_offset", functools.partial(dc_offset, amplitude=self.dc)))
        if self.bits:
            adc = functools.partial(quantized, bits=self.bits, full_scale=self.full_scale)
            receiver.append(("adc", adc))
        return Hardware(
            numerology=numerology, transmitter=transmitter, receiver=receiver, noise=self.noise
        )

    def pilot_gains(self, plan: PilotPlan) -> tuple[Real, Complex]:
        """What the amplifiers do to the pilots: a gain (K,), and a ripple (K, N) of mean 1."""
        grid, sequences = plan.numerology, plan.sequences
        if self.saturation is None:
            return np.ones(plan.users), np.ones_like(sequences)
        x = np.fft.ifft(on_all_bins(sequences, grid.indices, grid.fft_size), norm="ortho")
        drive = abs(x) / per_user("saturation", self.saturation, plan.users)[:, None]
        sent = np.fft.fft(x * rapp_gain(drive, self.smoothness), norm="ortho")[:, grid.indices]
        ratio = np.divide(sent, sequences, out=np.ones_like(sent), where=sequences != 0)
        gain = ratio[:, grid.active].real.mean(1)
        return gain, ratio / gain[:, None]

    def declipped(self, y: Complex, grid: Numerology) -> Complex:
        """A symbol's subcarriers (M, N) as they were before the ADCs clipped its samples.

        Oversampling lets the peaks be restored: what clipping would take from the present guess
        is added to y, again and again, with Nesterov's momentum.
        """
        if not self._declips(grid):
            return y
        limit, guess, last = self.full_scale * (1 - 0.5 ** (self.bits or 0)), y, y
        for step in range(DECLIPPINGS):
            x = np.fft.ifft(on_all_bins(guess, grid.indices, grid.fft_size), norm="ortho")
            if not (lost := x.view(float) - x.view(float).clip(-limit, limit)).any():
                break
            new = y + np.fft.fft(lost.view(complex), norm="ortho")[:, grid.indices] * grid.active
            guess, last = new + step / (step + 3) * (new - last), new
        return last

    def _declips(self, grid: Numerology) -> bool:
        return (self.bits or 0) > 2 and grid.oversampling > 1

    def unclipped(self, h: Complex, plan: PilotPlan, unit: float) -> Complex:
        """h (n, M, K) before the ADCs, if pilots show it so; ``unit`` scales those to ours."""
        if not self.bits:
            return h
        heard = (abs(h) ** 2).sum(0) * (abs(plan.sequences).max(1) / unit) ** 2
        heard = heard if isinstance(plan, TDM) else heard.sum(1, keepdims=True)
        gain = np.ones_like(heard)
        more = 8 * self._declips(plan.numerology)  # the same steps, with no end to them
        for _ in range(UNCLIPPINGS):
            power = heard / plan.numerology.fft_size / gain**2 + self.noise + self.dc**2
            gain = converter_gain(
                power, bits=self.bits + more, full_scale=self.full_scale * 2**more
            )
        return np.asarray(h / gain)

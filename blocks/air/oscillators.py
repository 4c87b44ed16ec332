"""Each user's or antenna's oscillator: its frequency error and its phase noise."""

import math
from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex
from ofdmfas.checks import per_user
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.errors import WiringError
from ofdmfas.runtime import Block, Spec, Update, stream, time_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.streams import each_user, numerology_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class _Rotator(Block):
    heavy = True
    inputs = {"input": time_domain("* sample"), "earlier": stream("*", optional=True)}
    outputs = {"output": time_domain("* sample"), "rotation": stream("*")}

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if "earlier" in specs and specs["earlier"].shape != spec.shape[:1]:
            raise WiringError(f"earlier is {specs['earlier']}, but the input is {spec}")
        return spec, Spec(
            dict([next(iter(spec.axes.items()))]), dtype=complex, numerology=numerology_of(spec)
        )

    def work(self, x: Complex, earlier: Complex | None) -> tuple[Complex, Complex]:
        y, rotation = self._rotate(x)
        return y, rotation if earlier is None else rotation * earlier

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        raise NotImplementedError


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class CarrierOffset(_Rotator):
    """y[k](t) = x[k](t) exp(j 2 pi cfo[k] t), an impairment or a controller's correction of one.

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    cfo  tunable, in subcarrier spacings: one number, or one a channel. Each update restarts t at 0.
    """

    cfo: ArrayLike = tunable(default=0.0, validator=each_user())

    def start(self) -> None:
        self._retune()

    def on_update(self, update: Update) -> None:
        if "cfo" in update.values and update.values["cfo"] is self.cfo:
            self._retune()

    def _retune(self) -> None:
        spec = self.specs["input"]
        cfo = per_user("cfo", self.cfo, spec.shape[0])
        self._oscillator = Oscillator(cfo, spec.numerology, self.tick) if cfo.any() else None

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        if self._oscillator is None:
            return x, np.ones(x.shape[:2], complex)
        return self._oscillator.mix(x, self.tick), self._oscillator.mean(self.tick, len(x))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PhaseNoise(_Rotator):
    """y[k](t) = x[k](t) exp(j phi[k](t)), a Wiener process with variance 2 pi linewidth t.

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    linewidth  tunable, the full width at half power in subcarrier spacings: one, or one a channel
    """

    linewidth: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(0))

    def start(self) -> None:
        self._phase = np.zeros((1, self.specs["input"].shape[0]))

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        size = self.specs["input"].numerology.fft_size
        step = np.sqrt(2 * math.pi * np.reshape(self.linewidth, (-1, 1)) / size)
        within = np.cumsum(step * self.rng.standard_normal(x.shape), axis=2)
        starts = np.cumsum(np.concatenate([self._phase, within[..., -1]]), axis=0)
        self._phase = starts[-1:]
        phase = (starts[:-1, :, None] % (2 * np.pi) + within).astype(x.real.dtype)
        factor = np.empty_like(x)
        factor.real, factor.imag = np.cos(phase), np.sin(phase)
        return x * factor, factor[..., -size:].mean(2, dtype=complex)

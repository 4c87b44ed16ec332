"""Energy detection, which needs no phase."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.blocks.controller import schedule_of
from ofdmfas.control.power_control import PowerControlSchedule
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.link.detection import Detection
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import Medium, beside
from ofdmfas.link.realization import Realization
from ofdmfas.link.receiver import Receiver
from ofdmfas.link.theory import SHARING_TAPS, outruns_prefix
from ofdmfas.model.channel import sum_paths
from ofdmfas.model.problem import active_covariance
from ofdmfas.model.taps import Taps
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.runtime import Block, Spec, frequency_domain, stream
from ofdmfas.runtime.flowgraph import Node
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.energy import energy_moments, spread_by_oscillators

STILL = 0.01  # cycles of the fastest path, over which the channel is taken as it is


class Noncoherent(Detection):
    """The energy over the antennas, under slow power control, which adds the users' energies."""

    coherent = False

    def scenario(self, given: Scenario) -> Scenario:
        control = {"csi": "estimated", "pilots": "tdm", "cyclic_shifts": False, "listen": False}
        return given.replace(control=control | {"refit": True})

    def estimator(self, receiver: Receiver) -> list[Node]:
        return [blocks.PowerEstimator(name="estimator")]

    def detector(self) -> Block:
        return blocks.EnergyDetector()

    def formula(self, medium: Medium) -> Callable[..., Any]:
        return lambda *_: None

    def ideal(self, symbols: Complex) -> Array:
        return np.asarray((abs(symbols) ** 2).sum(1))

    def error_terms(self, loop: Loop, truth: Realization, medium: Medium) -> Block:
        fg = loop.flowgraph
        terms = _TrueTerms(loop, truth) if medium.simulated else _MeasuredTerms(loop)
        fg.connect(loop.reference, terms)
        fg.connect(beside(fg, loop.channel.positions, loop.received), terms.positions)
        return terms

    def caveats(self, truth: Realization) -> tuple[str, ...]:
        hardware = truth.stages(lambda _: True).hardware
        stages = [*hardware.transmitter, *hardware.antennas, *hardware.receiver]
        left_out = [name for name, _ in stages]
        left_out += ["short prefix"] * outruns_prefix(truth, SHARING_TAPS // 2)
        return tuple(f"the formula for energies has no term for the {name}" for name in left_out)

    def link_error(self, controller: blocks.Controller) -> LinkError:
        """Repeats lie on other subcarriers, so the fading counts as noise."""
        control = _schedule(controller).control
        return LinkError(control.fading + control.noise, 0 * control.noise, 0 * control.noise)

    def snr(self, controller: blocks.Controller) -> Real:
        found = _schedule(controller).found
        return np.asarray((abs(found.h) ** 2 / found.noise - 1).sum(1)).clip(0)


def _schedule(controller: blocks.Controller) -> PowerControlSchedule:
    return cast(PowerControlSchedule, schedule_of(controller))


@attrs.define(eq=False, slots=False)
class _MeasuredTerms(Block):
    """Like ``Formula.terms``, for energies, on the channel that the latest pilots showed."""

    loop: Loop = attrs.field(repr=False)
    inputs = {"input": frequency_domain("user subcarrier"), "positions": stream("antenna xy")}
    outputs = stream("term subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return Spec({"term": 3, "subcarrier": specs["input"].axes["subcarrier"]}, dtype=complex)

    def work(self, symbols: Complex, positions: Real) -> Complex:
        terms = np.zeros((len(symbols), *self.specs["output"].shape), complex)
        design, grid = self.loop.controller.design, self.loop.scenario.ofdm
        sent = np.flatnonzero(symbols.any((1, 2)))
        for rows in self._pieces(sent) if design and len(sent) else ():
            assert design is not None
            energy, cells = abs(symbols[rows][..., grid.active]) ** 2, np.ix_(rows, grid.active)
            power = energy * abs(design.b[:, grid.active]) ** 2
            mean, variance = self._moments(power, positions[rows[0]], self.tick + rows.mean())
            scale = abs(design.w).max() ** 2
            terms[:, 0][cells] = terms[:, 1][cells] = scale * mean - energy.sum(1)
            terms[:, 2][cells] = scale**2 * variance
        return terms

    def _pieces(self, rows: Array) -> list[Array]:
        return [rows]

    def _moments(self, power: Real, r: Real, tick: float) -> tuple[Real, Real]:
        found = _schedule(self.loop.controller).found
        noise = np.tile(np.eye(len(r), dtype=complex) * complex(found.noise), (len(found.h), 1, 1))
        h = found.h * np.sqrt(found.energy / (abs(found.h) ** 2).sum(1).mean(0))
        return energy_moments(h / np.sqrt(self.loop.scenario.power), noise, power)


@attrs.define(eq=False, slots=False)
class _TrueTerms(_MeasuredTerms):
    """The same on the true channel, with the oscillators' leakage and the interferers."""

    truth: Realization = attrs.field(repr=False)

    def start(self) -> None:
        channel, grid = cast(blocks.FluidChannel, self.loop.channel), self.loop.scenario.ofdm
        self._taps, self._effect = Taps(channel.paths), self.truth.stages(lambda _: True).effect
        self._spectra = Multipath(channel.paths, grid, channel.taps).spectra()[1, grid.active]

    def _pieces(self, rows: Array) -> list[Array]:
        grid = self.loop.scenario.ofdm
        cycles = self.truth.channel.max_doppler * grid.symbol_samples / grid.fft_size
        return np.array_split(rows, min(math.ceil(cycles * len(rows) / STILL) or 1, len(rows)))

    def _moments(self, power: Real, r: Real, tick: float) -> tuple[Real, Real]:
        grid, effect, controller = self.loop.scenario.ofdm, self._effect, self.loop.controller
        time = grid.centre(tick - self.specs["input"].lag)
        h = sum_paths(self._spectra, self._taps.gains(r, (float(time),))[0])
        noise = active_covariance(self.truth.problem, r)
        noise = np.tile(np.eye(len(r), dtype=complex), (len(h), 1, 1)) if noise is None else noise
        cfo = effect.cfo + _schedule(controller).corrected_carrier
        mean, variance = energy_moments(
            h, noise, *spread_by_oscillators(power, cfo, effect.linewidth, grid)
        )
        gain = 10 ** (effect.gain_db / 10)
        return gain * mean, gain**2 * variance

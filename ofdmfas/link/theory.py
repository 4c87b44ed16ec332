"""A scenario's theory: beside its running loop, or by formula alone."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.formula import Formula
from ofdmfas.blocks.impairments.stage import Impairment, Stage, declares_distortion
from ofdmfas.dsp.delay_filter import filter_extent
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.link.realization import Realization
from ofdmfas.link.stages import Stages
from ofdmfas.model import Design, Interference
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Update, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.theory.filters import Filters
from ofdmfas.theory.hardware import Hardware
from ofdmfas.theory.impaired import ImpairedTheory, Lags, Oscillators
from ofdmfas.theory.linear import LinearTheory, Moment
from ofdmfas.theory.prediction import Budget
from ofdmfas.theory.signal import SymbolStatistics, by_level
from ofdmfas.validation import limits
from ofdmfas.validation.checks import per_user

TAPS, SHARING_TAPS = 16, 12  # of the delay filter; fewer leave room for one at the transmitters


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class ImpairedFormula(Formula):
    """A ``Formula`` that knows every impairment, and hears the controller's corrections."""

    hardware: Hardware = attrs.field(repr=False)
    filters: Filters = attrs.field(repr=False)
    lags: Lags = attrs.field(repr=False)
    oscillators: Oscillators | None = attrs.field(repr=False)
    statistics: Mapping[int | None, SymbolStatistics] = attrs.field(repr=False)
    interference: Interference | None = attrs.field(default=None, repr=False)
    cfo: ArrayLike = tunable(default=0.0, logged=False, repr=False)
    clock_correction: Real | None = tunable("user part", logged=False, repr=False)

    def start(self) -> None:
        super().start()
        grid, taps = self.hardware.numerology, self.channel.taps
        self._aliased = grid.oversampling == 1 and taps >= SHARING_TAPS
        self._oscillators = self.oscillators and attrs.evolve(self.oscillators)
        self._statistics = dict(self.statistics)

    def on_update(self, update: Update) -> None:
        if now := self._oscillators:
            now.correction = per_user("cfo", self.cfo, len(now.cfo))
            if self.clock_correction is not None and self.clock_correction is not now.clock.values:
                now.clock = ClockCorrection(
                    self.clock_correction, update.tick, now.clock.numerology
                )

    def announce(self, c: Complex) -> None:
        """Hear of the symbols (T, K, N) that are about to be sent, for their statistics."""
        self._statistics.clear()
        self._statistics.update(by_level(c[..., self.hardware.numerology.active]).items())
        self._predictor.forget()

    def take_budget(self) -> Budget:
        """That of the ticks since it was last taken."""
        taken, self._predictor.budget = self._predictor.budget, Budget()
        return taken

    def _theory(self) -> LinearTheory:
        return ImpairedTheory(
            self.channel.paths,
            self._spectra(),
            hardware=self.hardware,
            filters=self.filters,
            lags=self.lags,
            oscillators=self._oscillators,
            symbols=self._statistics,
            aliased=self._aliased,
            interference=self.interference,
        )


def filters_of(
    truth: Realization, stages: Stages, taps: int, *, resampled: bool = False
) -> Filters:
    """Those of the simulated link."""
    scenario, offset = truth.scenario, stages.effect.delay
    length = filter_extent(Taps(truth.channel).delay, scenario.ofdm, taps)[1]
    limits.check_elements(subcarriers=scenario.ofdm.subcarriers, taps=length)
    return Filters.of(
        truth.channel,
        scenario.ofdm,
        taps=taps,
        power=scenario.power,
        timing_offset=offset if isinstance(offset, np.ndarray) else None,
        resampled=resampled,
    )


def outruns_prefix(truth: Realization, taps: int) -> bool:
    """Whether the channel's filter is longer than the prefix."""
    grid = truth.scenario.ofdm
    length = filter_extent(Taps(truth.channel).delay, grid, taps)[1]
    return length - 1 > (grid.cp - grid.window) * grid.oversampling


def acts_by_formula(stage: Stage) -> bool:
    """Whether its term needs no controller."""
    return isinstance(stage, Impairment) and declares_distortion(type(stage))


def terms_by_formula(truth: Realization, design: Design) -> Budget | None:
    """The budget of a design at time 0, if hardware, interference or the prefix adds a term."""
    scenario, stages = truth.scenario, truth.stages(acts_by_formula)
    taps, grid = scenario.channel.taps or TAPS, scenario.ofdm
    if not (stages.hardware or truth.interference or outruns_prefix(truth, taps)):
        return None
    filters = filters_of(truth, stages, taps)
    bulk = filters.channel.bulk
    theory = ImpairedTheory(
        truth.channel,
        Multipath(truth.channel, grid, taps).spectra(),
        hardware=stages.hardware,
        filters=filters,
        lags=Lags(0, bulk - filters.best_advance(bulk)),
        oscillators=None,
        symbols={None: SymbolStatistics.of_kind(scenario.run.source)},
        interference=truth.interference,
    )
    z = np.vander([-1.0 + 0j], theory.variation.terms, increasing=True)
    expected = theory.expect(design, 0, Moment(0, z.repeat(len(design.b), 0)))
    budget = Budget()
    budget.add(expected, 1, (abs(expected.a @ z[0] - truth.problem.weights) ** 2).sum(2))
    return budget

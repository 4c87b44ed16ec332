"""The analytical MSE."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.streams import numerology_of, scored_ticks
from ofdmfas.dsp.delay_filter import filter_extent
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.errors import InputError
from ofdmfas.model import Design
from ofdmfas.model.channel import delay_response
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Spec, frequency_domain, stream, tunable
from ofdmfas.runtime.block import LIVE, fixed_in_a_run
from ofdmfas.theory.linear import LinearTheory
from ofdmfas.theory.prediction import Prediction, Predictor
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, per_user, whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Formula(Block):
    """mean_n (sum_k |w_n^H h[n, :, k] b[k, n] - 1|^2 + noise |w_n|^2), on the true channel.

    It follows the b, w and positions in force on the ticks that an ``Aggregator`` scores, and
    sees no received sample. Feed it ``channel.positions``, and read ``prediction``. The optional
    ``rotation`` turns each user's channel, and ``timing_error`` delays it, in samples.

    With ``symbols`` the misalignment is that of the actual data, however correlated, and
    ``terms`` gives each value's expected error: its mean, that mean as the delay filter renders
    it, and its variance. Otherwise ``terms`` is empty.

    channel         whose paths and delay filter to use
    b, w            tunable, (K, N) and (N, M)
    noise_variance  on each subcarrier
    timing_offset   each user's, in samples, if a ``TimingOffset`` is in the chain
    gain            the receiver's, on signal and noise alike
    warmup          ticks at the start that are not scored
    """

    channel: FluidChannel = attrs.field(repr=False)
    b: Complex | None = tunable("user subcarrier", logged=False, repr=False)
    w: Complex | None = tunable("subcarrier antenna", logged=False, repr=False)
    noise_variance: float = attrs.field(default=1.0, validator=number(0), kw_only=True)
    timing_offset: ArrayLike = attrs.field(default=0.0, kw_only=True)
    gain: float = attrs.field(default=1.0, validator=number(0), kw_only=True)
    warmup: int = attrs.field(default=0, validator=whole(0), kw_only=True, on_setattr=LIVE)
    inputs = {
        "positions": stream("antenna xy"),
        "rotation": stream("user", optional=True),
        "symbols": frequency_domain("user subcarrier", optional=True),
        "timing_error": stream("user", optional=True),
    }
    outputs = {"terms": stream("term subcarrier")}

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        grid = numerology_of(specs["positions"])
        delay = Taps(self.channel.paths).delay
        length = filter_extent(delay, grid, self.channel.taps)[1]
        limits.check_elements(subcarriers=grid.subcarriers, paths=delay.size)
        limits.check_elements(subcarriers=grid.subcarriers, taps=length)
        axes = {"term": 3 if "symbols" in specs else 0, "subcarrier": grid.subcarriers}
        return Spec(axes, dtype=complex, numerology=grid)

    def start(self) -> None:
        per_user("timing_offset", self.timing_offset, self.channel.paths.users)
        self._made: Predictor | None = None
        self._in_force: tuple[object, object, Real] = (None, None, np.empty(0))

    @property
    def _predictor(self) -> Predictor:
        """Made on first use, since it is large, and the run may yet be refused."""
        self._made = self._made or Predictor(self._theory())
        return self._made

    def _theory(self) -> LinearTheory:
        grid = numerology_of(self.specs["positions"])
        return LinearTheory(self.channel.paths, self._spectra(), grid, self.noise_variance)

    def _spectra(self) -> Complex:
        grid, paths = numerology_of(self.specs["positions"]), self.channel.paths
        late = per_user("timing_offset", self.timing_offset, paths.users)[:, None]
        spectra = Multipath(paths, grid, self.channel.taps).spectra()
        return spectra * delay_response(grid.indices, late, grid.subcarriers)

    def work(
        self,
        positions: Real,
        rotation: Complex | None,
        symbols: Complex | None,
        timing_error: Real | None = None,
    ) -> Complex:
        if self.b is None or self.w is None:
            raise InputError("b and w are not both set; pass them in, or connect a controller")
        # Antennas set off only as a chunk begins, so all its scored ticks are like its last.
        b, w, r = self._in_force
        if b is not self.b or w is not self.w or (r != positions[-1]).any():
            self._in_force = (self.b, self.w, positions[-1])
            self._predictor.use(Design(positions=positions[-1], b=self.b, w=self.w * self.gain))
        scored = scored_ticks(self, self.warmup)
        if symbols is not None:
            return self._predictor.add_data(self.tick, scored, rotation, timing_error, symbols)
        self._predictor.add(self.tick, scored, rotation, timing_error)
        return np.empty((len(positions), *self.specs["terms"].shape), complex)

    @property
    def prediction(self) -> Prediction:
        """The analytical MSE so far: overall, in its parts, by subcarrier and over time."""
        self._require_run()
        return self._predictor.prediction()

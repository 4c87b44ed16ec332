"""Other transmitters, heard through the same antennas."""

import itertools
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.streams import numerology_of
from ofdmfas.dsp.ofdm import modulation
from ofdmfas.model.interference import Interference
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Spec, stream, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.runtime.lag import Fifo
from ofdmfas.validation.checks import kind


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Interferers(Block):
    """Adds OFDM symbols of Gaussian values from each source, where the antennas truly stand.

    They are in step with ours, and their delays are taken to fit the prefix.

    interference  the sources' channel, and their power on each active subcarrier
    """

    interference: Interference = attrs.field(
        validator=kind(Interference, "an Interference"), repr=False
    )
    heavy = True
    inputs = {"input": time_domain("antenna sample"), "positions": stream("antenna xy")}
    outputs = time_domain("antenna sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        numerology_of(specs["input"])
        return specs["input"]

    def start(self) -> None:
        spec = self.specs["input"]
        self._modulate = modulation(spec.numerology, spec.dtype)
        # Half a prefix late, so that a frame search may place the window either way.
        self._late = Fifo(spec.numerology.cp * spec.numerology.oversampling // 2)
        self._known: tuple[Real, Complex] = np.empty(0), np.empty(0, complex)

    def work(self, y: Complex, positions: Real) -> Complex:
        grid, sources = self.specs["input"].numerology, len(self.interference.power)
        sent = self.rng.standard_normal((len(y), grid.subcarriers, sources, 2)).view(complex)
        sent = sent[..., 0].transpose(2, 0, 1).astype(y.dtype, order="C")[:, :, None]
        heard = np.zeros((*y.shape[:2], grid.subcarriers), y.dtype)
        moves = np.flatnonzero((positions[1:] != positions[:-1]).any((1, 2))) + 1
        for first, stop in itertools.pairwise([0, *moves, len(y)]):
            for g, symbols in zip(self._channel(positions[first]), sent, strict=True):
                heard[first:stop] += g * symbols[first:stop]
        samples = self._modulate(heard)
        late = self._late(samples.swapaxes(1, 2).reshape(-1, y.shape[1]))
        return np.asarray(y + late.reshape(len(y), -1, y.shape[1]).swapaxes(1, 2))

    def _channel(self, r: Real) -> Complex:
        """(J, M, N), for symbols whose two parts have unit variance each."""
        if not np.array_equal(r, self._known[0]):
            grid, sources = self.specs["input"].numerology, self.interference
            g = sources.channel.response(r, grid) * np.sqrt(sources.power / 2)
            self._known = r, (g.T * grid.active).astype(self.specs["input"].dtype, order="C")
        return self._known[1]

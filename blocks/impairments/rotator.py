"""What the oscillators' blocks share: each hands the rotation so far on to the next."""

from collections.abc import Mapping

import attrs

from ofdmfas.blocks.streams import numerology_of
from ofdmfas.errors import WiringError
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, stream, time_domain
from ofdmfas.runtime.block import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Rotator(Block):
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

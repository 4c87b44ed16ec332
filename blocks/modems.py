"""A modem's two ends, one symbol a tick."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.modems import LinkError, ModemContext
from ofdmfas.modems.settings import AggregateKeys, as_modem
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Spec, frequency_domain, stream
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import number, whole
from ofdmfas.validation.settings import same_as


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Encoder(Block):
    """Each tick's values (K, V) as one symbol a user, with zeros on guards.

    modem       "analog", "energy", "digital" or a ``Modem`` of your own
    bits        of a digital modem, whose values are the integers under 2^bits
    mse         of the link, and the ``error_rate`` that it is to meet there
    """

    modem: Any = attrs.field(converter=as_modem)
    numerology: Numerology = attrs.field(factory=Numerology, kw_only=True)
    bits: int = attrs.field(default=8, validator=whole(1, 32), kw_only=True)
    mse: float = attrs.field(default=0.01, validator=number(0), kw_only=True)
    error_rate: float = same_as(AggregateKeys, "error_rate", kw_only=True)
    inputs = stream("user value")
    outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        users, length = self._sizes = specs["input"].shape
        symbols = len(self.modem.encode(np.zeros((users, length)), self.context(0)))
        if symbols > 1:
            raise InputError(f"{length} values take {symbols} symbols; give a tick fewer")
        axes = {"user": users, "subcarrier": self.numerology.subcarriers}
        return Spec(axes, domain="frequency", dtype=np.complex64, numerology=self.numerology)

    def context(self, tick: int) -> ModemContext:
        """That of a tick, which the decoder shares."""
        size = int(self.numerology.active.sum())
        return ModemContext(
            users=self._sizes[0],
            subcarriers=size,
            length=self._sizes[1],
            levels=2**self.bits,
            error_rate=self.error_rate,
            seed=(tick,),
            predict=lambda: LinkError(np.full(size, self.mse), np.zeros(size), np.zeros(size)),
        )

    def work(self, values: Real) -> Complex:
        if self.modem.integers and (values != np.rint(values).clip(0, 2**self.bits - 1)).any():
            raise InputError(f"the values must be whole numbers from 0 to {2**self.bits - 1}")
        symbols = np.zeros((len(values), *self.specs["output"].shape), np.complex64)
        for tick, (own, symbol) in enumerate(zip(values, symbols, strict=True), self.tick):
            encoded = self.modem.encode(own.astype(float), self.context(tick))
            symbol[:, self.numerology.active] = encoded[0]
        return symbols


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Decoder(Block):
    """The sums (V,) of what an ``encoder`` sent, from a ``Combiner`` or an ``EnergyDetector``."""

    encoder: Encoder = attrs.field(validator=attrs.validators.instance_of(Encoder), repr=False)
    inputs = frequency_domain("subcarrier")
    outputs = stream("value")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return Spec({"value": self.encoder.context(0).length}, dtype=float)

    def work(self, s: Complex) -> Real:
        encoder, first = self.encoder, self.tick - self.specs["input"].lag
        symbols = enumerate(s[:, None, encoder.numerology.active], first)
        return np.array([encoder.modem.decode(y, encoder.context(max(t, 0))) for t, y in symbols])

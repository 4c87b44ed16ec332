"""The users' symbols, at random or from a modem, and the sums decoded from them."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks.streams import MODES
from ofdmfas.dsp.drawing import KINDS, SymbolDrawer
from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.model.numerology import A_NUMEROLOGY
from ofdmfas.modems import LinkError, ModemContext
from ofdmfas.modems.settings import AggregateKeys, as_modem
from ofdmfas.numerics.arrays import Complex, DTypeLike, Real
from ofdmfas.runtime import Block, Spec, frequency_domain, stream, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.theory.effects import UNKNOWN_SYMBOLS, Statistics, Symbols
from ofdmfas.theory.signal import SymbolStatistics, by_level
from ofdmfas.validation import limits
from ofdmfas.validation.checks import (
    check_choice,
    check_whole,
    finite_array,
    kind,
    number,
    one_of,
    whole,
)
from ofdmfas.validation.settings import same_as

SAMPLED = 2**22  # values of an array of symbols, from which the formula takes their statistics


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SymbolSource(Block):
    """Makes the users' symbols c: independent ones of unit mean power, or your own.

    Guards are zero.

    Args:
        symbols: "qpsk", "16qam", "64qam", "256qam", "gaussian", or an array (ticks, K, N).
        users: K; by default 5, or what the array holds.
        numerology: The OFDM grid.
        dtype: "complex64" or "complex128", which the blocks downstream follow.
        mode: An array advances only while this is "data", so that pilots displace none of it.
            Tunable.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.SymbolSource("16qam", users=3), symbols=10).shape
        (10, 3, 64)
    """

    symbols: str | Complex = attrs.field(default="qpsk", repr=False)
    users: int | None = keyword(None)
    numerology: Numerology = keyword(attrs.Factory(Numerology), kind(Numerology, A_NUMEROLOGY))
    dtype: DTypeLike = keyword("complex64")
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    outputs = frequency_domain("user subcarrier")

    @property
    def endless(self) -> bool:
        return isinstance(self.symbols, str)

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        users, subcarriers = self.users, self.numerology.subcarriers
        if isinstance(self.symbols, str):
            check_choice("symbols", self.symbols, KINDS)
            users = 5 if users is None else users
        else:
            shape = np.shape(self.symbols)
            if len(shape) != 3 or shape[1:] != (users or shape[1], subcarriers):
                wanted = f"(ticks, {users or 'users'}, {subcarriers})"
                raise InputError(f"symbols must have shape {wanted}, got {shape}")
            users = shape[1]
        check_whole("users", users, 1, limits.USERS)
        axes = {"user": users, "subcarrier": subcarriers}
        if (dtype := np.dtype(self.dtype)) not in (np.complex64, np.complex128):
            raise InputError(f"the dtype must be complex64 or complex128, got {dtype}")
        spec = Spec(axes, domain="frequency", dtype=dtype, numerology=self.numerology)
        return spec.declare(Symbols(functools.cache(self._statistics)))

    def _statistics(self) -> Statistics:
        if isinstance(self.symbols, str):
            return {None: SymbolStatistics.of_kind(self.symbols)}
        some = np.asarray(self.symbols)[:: -(-np.size(self.symbols) // SAMPLED) or 1]
        return dict(by_level(some[..., self.numerology.active] + 0j).items())

    def start(self) -> None:
        spec = self.specs["output"]
        self._guards, self._sent = np.flatnonzero(~self.numerology.active), 0
        if isinstance(self.symbols, str):
            self._draw = SymbolDrawer(self.symbols, spec.shape, spec.dtype)

    def work(self) -> Complex:
        if isinstance(self.symbols, str):
            chunk = self._draw(self.ticks, self.rng)
        else:
            chunk = self._next_of(self.symbols)
        if len(self._guards):
            chunk[..., self._guards] = 0
        return chunk

    def _next_of(self, symbols: Complex) -> Complex:
        spec = self.specs["output"]
        if self._sent == len(symbols):
            return np.zeros((0, *spec.shape), spec.dtype)
        if self.mode != "data":
            return np.zeros((self.ticks, *spec.shape), spec.dtype)
        chunk = finite_array("symbols", symbols[self._sent : self._sent + self.ticks], spec.dtype)
        self._sent += len(chunk)
        return chunk.copy()


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Encoder(Block):
    """Encodes each tick's values (K, V) as one OFDM symbol for each user, with zeros on guards.

    Args:
        modem: "analog", "energy", "digital" or a ``Modem`` of your own.
        numerology: The OFDM grid.
        bits: For a digital modem, whose values are the integers under 2^bits.
        mse: The link's MSE, for which a digital modem chooses its code.
        error_rate: The share of a digital modem's sums that may be wrong at that MSE.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Encoder("analog"), np.ones((3, 5, 100))).shape
        (3, 5, 64)
    """

    modem: Any = attrs.field(converter=as_modem)
    numerology: Numerology = attrs.field(factory=Numerology, kw_only=True)
    bits: int = keyword(8, whole(1, 32))
    mse: float = keyword(0.01, number(0))
    error_rate: float = same_as(AggregateKeys, "error_rate", kw_only=True)
    inputs = stream("user value")
    outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        users, length = self._sizes = specs["input"].shape
        symbols = len(self.modem.encode(np.zeros((users, length)), self.context(0)))
        if symbols > 1:
            raise InputError(f"{length} values take {symbols} symbols; give a tick fewer")
        axes = {"user": users, "subcarrier": self.numerology.subcarriers}
        spec = Spec(axes, domain="frequency", dtype=np.complex64, numerology=self.numerology)
        return spec.declare(Symbols(lambda: UNKNOWN_SYMBOLS, self.modem.coherent))

    def context(self, tick: int) -> ModemContext:
        """The modem's context for a tick, which the decoder shares."""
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
    """Decodes the sums (V,) of what an ``Encoder`` sent.

    It follows a ``Combiner`` or an ``EnergyDetector``.

    Args:
        encoder: The block at the users' end.

    Example:
        >>> from ofdmfas import as_block, blocks, chain, frequency_domain, run_block
        >>> encoder = blocks.Encoder("analog")
        >>> add_users = as_block(lambda c: c.sum(1), outputs=frequency_domain("subcarrier"))
        >>> ideal = chain(encoder, add_users, blocks.Decoder(encoder))
        >>> run_block(ideal, [[[1.0, 2.0], [3.0, 4.0]]]).round(3).tolist()
        [[4.0, 6.0]]
    """

    encoder: Encoder = attrs.field(validator=attrs.validators.instance_of(Encoder), repr=False)
    inputs = frequency_domain("subcarrier")
    outputs = stream("value")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return Spec({"value": self.encoder.context(0).length}, dtype=float)

    def work(self, s: Complex) -> Real:
        encoder, first = self.encoder, self.tick
        symbols = enumerate(s[:, None, encoder.numerology.active], first)
        return np.array([encoder.modem.decode(y, encoder.context(t)) for t, y in symbols])

"""The users' symbols."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.blocks.streams import MODES, sample_dtype
from ofdmfas.dsp.symbols import KINDS, SymbolDrawer
from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.model.numerology import A_NUMEROLOGY
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice, check_whole, finite_array, kind, one_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SymbolSource(Block):
    """c[k, n]: independent symbols of unit mean power, or your own. Guards are zero.

    symbols  "qpsk", "16qam", "64qam", "256qam", "gaussian", or an array (ticks, K, N)
    users    K; by default 5, or what the array holds
    mode     tunable: an array advances only while this is "data", so pilots displace none of it
    """

    symbols: str | Complex = attrs.field(default="qpsk", repr=False)
    users: int | None = attrs.field(default=None, kw_only=True)
    numerology: Numerology = attrs.field(
        factory=Numerology, validator=kind(Numerology, A_NUMEROLOGY), kw_only=True
    )
    dtype: DTypeLike = attrs.field(default="complex64", kw_only=True)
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
        dtype = sample_dtype(self.dtype)
        return Spec(axes, domain="frequency", dtype=dtype, numerology=self.numerology)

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

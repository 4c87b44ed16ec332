"""What a user's precoders may spend."""

import functools
import inspect
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.validation.checks import check_choice


@runtime_checkable
class PowerLimit(Protocol):
    """The protocol for a limit on the precoders b (n, K), in units of each user's sqrt(P).

    Its rows are the active subcarriers in FFT order. Methods that take a keyword ``subcarriers``
    get the rows' signed numbers (n,) in it, and a search may then use a sample of them.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import PowerLimit
        >>> isinstance(Problem(random_paths(0), limit="total").limit, PowerLimit)
        True
    """

    def usage(self, b: Complex) -> Real:
        """The share of its limit that each user takes, (K,). It grows as |b|^2."""

    def precoders(self, gain: Complex, csi_error: Real | float = 0.0) -> Complex:
        """The allowed b that minimizes sum |gain b - 1|^2 + csi_error |b|^2; gain is w^H h."""


@attrs.frozen
class PerSubcarrier:
    """|b[n, k]|^2 <= P."""

    def usage(self, b: Complex) -> Real:
        return np.asarray((abs(b) ** 2).max(0))

    def precoders(self, gain: Complex, csi_error: Real | float = 0.0) -> Complex:
        size = abs(gain)
        return np.asarray(gain.conj() / np.maximum(np.maximum(size**2 + csi_error, size), 1e-150))


@attrs.frozen
class TotalBudget:
    """The mean over n of |b[n, k]|^2 is at most P."""

    def usage(self, b: Complex) -> Real:
        return np.asarray((abs(b) ** 2).mean(0))

    def precoders(self, gain: Complex, csi_error: Real | float = 0.0) -> Complex:
        """conj(gain) / (|gain|^2 + csi_error + price), with each user's least allowed price."""
        power = np.maximum(abs(gain) ** 2, 1e-100)
        price = np.zeros(gain.shape[1])
        # usage^(-1/2) is concave and nearly linear in the price, so Newton never overshoots.
        for _ in range(60):
            spread = power + csi_error + price
            spent = power / spread**2
            usage = spent.mean(0)
            if usage.max() < 1 + 1e-12:
                break
            price += np.maximum(np.sqrt(usage) - 1, 0) * usage / (spent / spread).mean(0)
        return np.asarray(gain.conj() / spread / np.sqrt(np.maximum(usage, 1)))


POWER_LIMITS: dict[str, PowerLimit] = {"subcarrier": PerSubcarrier(), "total": TotalBudget()}


@attrs.frozen(eq=False)
class OnSubcarriers:
    """A user's ``limit`` that is told which subcarriers its rows are."""

    limit: Any
    subcarriers: Integers = attrs.field(repr=False)

    def usage(self, b: Complex) -> Real:
        return np.asarray(self._call(self.limit.usage, b))

    def precoders(self, gain: Complex, csi_error: Real | float = 0.0) -> Complex:
        return np.asarray(self._call(self.limit.precoders, gain, csi_error))

    def _call(self, method: Any, *arguments: Any) -> Any:
        wanted = _takes_subcarriers(getattr(method, "__func__", method))
        return method(*arguments, **({"subcarriers": self.subcarriers} if wanted else {}))


def check_limit(name: str, limit: object) -> None:
    """Refuse anything but a ``PowerLimit`` or a built-in one's name."""
    if isinstance(limit, str):
        check_choice(name, limit, tuple(POWER_LIMITS))
    elif not isinstance(limit, PowerLimit):
        raise InputError(
            f"{name} must be {', '.join(POWER_LIMITS)}, or an object with usage(b) and "
            f"precoders(gain, csi_error); got {type(limit).__name__}"
        )


def power_limit(limit: str | PowerLimit, subcarriers: Integers | None = None) -> PowerLimit:
    """A limit from itself or its name, for rows that are these ``subcarriers``."""
    check_limit("limit", limit)
    if isinstance(limit, str):
        return POWER_LIMITS[limit]
    if subcarriers is None:
        return limit
    own = limit.limit if isinstance(limit, OnSubcarriers) else limit
    methods = (getattr(method, "__func__", method) for method in (own.usage, own.precoders))
    return OnSubcarriers(own, subcarriers) if any(map(_takes_subcarriers, methods)) else own


def is_built_in(limit: PowerLimit) -> bool:
    return type(limit) in (PerSubcarrier, TotalBudget)


@functools.lru_cache(maxsize=64)
def _takes_subcarriers(function: Any) -> bool:
    return "subcarriers" in inspect.signature(function).parameters

"""What the waveform, the formula and the optimizer need of a channel."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.variables import NO_VARIABLES, Box, Values
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.output.display import Brief
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_number, check_whole, finite_array

A_CHANNEL = "a Channel, such as the Paths from random_paths or ofdmfas.io.read_paths"
STRIDE = 64  # subcarriers
# An irregular layout at which to try a channel out.
PROBE = np.array([[0.13, -0.41], [0.74, 0.22], [-0.58, 0.67], [-0.21, -0.97]])


class Channel(Brief, ABC):
    r"""The base of every channel: D taps for each of K users, with gains by position and time.

    $$h_{n,m,k} = \sum_d g_{m,k,d}(\mathbf{r}, t) \, e^{-j 2 \pi n p_{k,d} / N}$$

    Here g is ``gains(r, t)`` and p is ``delay``.

    A subclass sets ``delay``, (K, D) in samples of 1 / bandwidth, and defines ``gains``. If they
    change with time, it sets ``max_doppler`` to their highest frequency, in subcarrier spacings.

    What else a design may choose, it declares in ``variables``: the arrays ``(low, high)`` by name.
    ``gains`` then takes each as a keyword.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Channel, Numerology
        >>> class Ripple(Channel):
        ...     delay = np.zeros((1, 1))
        ...     def gains(self, r, t=0.0):
        ...         return np.cos(np.pi * r[:, 0]).reshape(-1, 1, 1) + 0j
        >>> Ripple().response([[0, 0], [1, 0]], Numerology())[0].real.tolist()
        [[1.0], [-1.0]]
    """

    delay: Real
    max_doppler: float = 0.0
    variables: Mapping[str, tuple[ArrayLike, ArrayLike]] = NO_VARIABLES

    @abstractmethod
    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """The gains (M, K, D) at a layout (M, 2) in wavelengths, at a time in 1 / spacing."""

    @functools.cached_property
    def users(self) -> int:
        """The number of users K."""
        return len(self.delay)

    @one_blas_thread()
    def response(self, positions: ArrayLike, numerology: Numerology, **variables: Any) -> Complex:
        """Compute h, (N, M, K), at time zero and at positions (M, 2) in wavelengths.

        A variable that is not given stands in the middle of its bounds.
        """
        r, size = as_positions(positions), numerology.subcarriers
        check_antennas(self, len(r))
        users, taps = np.shape(self.delay)
        limits.check_elements(subcarriers=size, antennas=len(r), users=users)
        limits.check_elements(subcarriers=size, users=users, paths=taps)
        gains = checked_gains(self, r, 0.0, self._box.filled(variables))
        delay, step = np.asarray(self.delay), 2**19 // (size * taps) + 1
        each = (
            sum_paths(delay_response(numerology.indices, delay[some], size), gains[:, some])
            for some in (slice(k, k + step) for k in range(0, users, step))  # to save memory
        )
        return np.concatenate([*each], axis=2)

    def as_paths(self) -> Any:
        """The channel as ``Paths`` of plane waves, for what can work on nothing else."""
        raise InputError(f"{type(self).__name__} is not made of plane waves, so it has no paths")

    def redrawn(self, rng: np.random.Generator) -> "Channel":
        """The same geometry with its fading drawn anew. Define it for a ``Link`` to redraw."""
        raise InputError(f"{type(self).__name__} needs a method redrawn(rng) to redraw its fading")

    @functools.cached_property
    def _box(self) -> Box:
        return Box(self.variables)

    @functools.cached_property
    def _antennas(self) -> int | None:
        """The only number of them that ``gains`` takes, if a variable has an entry for each."""
        sizes = {n for shape in self._box.shapes.values() for n in shape}
        middle = self._box.filled({})

        def takes(count: int) -> bool:
            try:
                return len(self.gains(_padded(PROBE, count)[:count], 0.0, **middle)) == count
            except (ValueError, IndexError):
                return False

        few = sorted(size for size in sizes if size <= limits.ANTENNAS)
        return None if not few or takes(few[-1] + 1) else next(filter(takes, few), None)


class Wrapper(Channel):
    """An attrs class that changes an inner ``channel``, and passes on its variables and fading."""

    channel: Channel

    @property
    def variables(self) -> Mapping[str, tuple[ArrayLike, ArrayLike]]:  # type: ignore[override]
        """Those of the inner channel."""
        return self.channel.variables

    def redrawn(self, rng: np.random.Generator) -> Channel:
        """The same around the inner channel's new fading."""
        return attrs.evolve(self, channel=self.channel.redrawn(rng))  # type: ignore[misc]

    @property
    def _antennas(self) -> int | None:
        return self.channel._antennas


@attrs.define(eq=False, slots=False)
class _Held(Channel):
    channel: Channel
    values: Values

    def __attrs_post_init__(self) -> None:
        self.delay, self.max_doppler = self.channel.delay, self.channel.max_doppler

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        return checked_gains(self.channel, positions, time, self.values)


def held(channel: Channel, values: Mapping[str, ArrayLike]) -> Channel:
    """The channel with its variables fixed at these values, or else in the middle."""
    if isinstance(channel, Wrapper) and channel.variables:
        return attrs.evolve(channel, channel=held(channel.channel, values))  # type: ignore[misc]
    return _Held(channel, filled) if (filled := box_of(channel).filled(values)) else channel


def box_of(channel: Channel) -> Box:
    """A channel's variables, with their bounds checked."""
    return channel._box


def check_antennas(channel: Channel, antennas: int) -> None:
    """Refuse an array for which a channel's variables are not made."""
    if channel._antennas not in (None, antennas):
        raise InputError(
            f"the channel's variables ({', '.join(channel.variables)}) are for "
            f"{channel._antennas} antennas, not {antennas}"
        )


def check_channel(name: str, channel: Channel) -> None:
    """Refuse a channel that the waveform, the formula and the optimizer would not see alike."""
    check_kind(name, channel, Channel, A_CHANNEL)
    kind = type(channel).__name__
    ours = [base for base in type(channel).__mro__ if is_ours(base)]
    for method in ("response", "spectrum"):
        if hasattr(ours[0], method) and not is_ours(getattr(channel, method)):
            raise InputError(
                f"{kind} has its own {method}(), which no filter on samples can follow; define "
                "gains(positions, time) instead"
            )
    if is_ours(channel.gains):
        return
    delay = finite_array(f"{kind}.delay", getattr(channel, "delay", ()))
    if delay.ndim != 2 or abs(delay).max(initial=0) > limits.DELAY:
        raise InputError(f"{kind}.delay must be (users, taps), within {limits.DELAY} samples")
    check_whole("the number of users", delay.shape[0], 1, limits.USERS)
    check_whole("the number of taps a user", delay.shape[1], 1, limits.PATHS)
    check_number(f"{kind}.max_doppler", channel.max_doppler, 0, 1)
    try:
        inspect.signature(channel.gains).bind(PROBE, 0.0, **box_of(channel).shapes)
    except TypeError as error:
        raise InputError(
            f"{kind}.gains must take positions, time and each variable: {error}"
        ) from None
    # Over a hundredth of a cycle, what turns no faster than it says changes by some 6% at most.
    later = 0.01 / channel.max_doppler if channel.max_doppler else 12345.678
    now, then = (checked_gains(channel, PROBE, time) for time in (0.0, later))
    if np.linalg.norm(then - now) > (0.2 if channel.max_doppler else 1e-9) * np.linalg.norm(now):
        raise InputError(
            f"{kind}.gains changes faster than its max_doppler of {channel.max_doppler:g} says; "
            "set that to its highest frequency, and draw nothing at random in gains()"
        )


def is_ours(code: object) -> bool:
    return getattr(code, "__module__", "").startswith("ofdmfas.")


def a_channel(_: Any, field: Any, value: Any) -> None:
    """``check_channel`` as a validator."""
    check_channel(field.name, value)


def checked_gains(
    channel: Channel, positions: Real, time: float, values: Values | None = None
) -> Complex:
    """``gains``, refused unless finite and of the right shape; by default with middle values."""
    values = channel._box.filled({}) if values is None else values
    if (count := channel._antennas) and count != len(positions):  # a probe, and not a layout
        layouts = _padded(positions, count).reshape(-1, count, 2)
        each = [checked_gains(channel, layout, time, values) for layout in layouts]
        return np.concatenate(each)[: len(positions)]
    name, shape = f"{type(channel).__name__}.gains", (len(positions), *np.shape(channel.delay))
    gains = finite_array(name, channel.gains(positions, time, **values), complex)
    if gains.shape != shape:
        raise InputError(f"{name} must be (antennas, users, taps) = {shape}, got {gains.shape}")
    return gains


def _padded(positions: Real, count: int) -> Real:
    """With further antennas out of the way, up to a multiple of ``count``."""
    return np.vstack([positions, np.outer(np.arange(-len(positions) % count) + 7.0, [1, 1])])


def delay_response(indices: Array, delay: Array | float, subcarriers: int) -> Complex:
    """exp(-j 2 pi n p / N) for signed subcarrier numbers (n,) and delays (...): (n, ...)."""
    if np.size(delay) > 64:  # the rays of a cluster share their delay
        distinct, which = np.unique(delay, return_inverse=True)
        if len(distinct) < np.size(delay):
            return delay_response(indices, distinct, subcarriers)[:, which.reshape(np.shape(delay))]
    if np.ndim(indices) == 1 and len(indices) > 4 * STRIDE and indices.dtype.kind == "i":
        # Products cost less than exp.
        coarse, fine = np.divmod(indices, STRIDE)
        strides = STRIDE * np.arange(first := coarse.min(), coarse.max() + 1.0)
        response = delay_response(strides, delay, subcarriers).take(coarse - first, 0)
        response *= delay_response(np.arange(STRIDE), delay, subcarriers).take(fine, 0)
        return np.asarray(response)
    return np.exp(-2j * np.pi / subcarriers * np.multiply.outer(indices, delay))


def sum_paths(spectrum: Complex, field: Complex) -> Complex:
    """h (N, M, K) from the paths' spectra (N, K, L) and spatial factors (M, K, L)."""
    by_user = spectrum.transpose(1, 0, 2) @ field.transpose(1, 2, 0)
    return np.ascontiguousarray(by_user.transpose(1, 2, 0))


def as_positions(positions: ArrayLike) -> Real:
    """Checked antenna positions, (M, 2)."""
    array = finite_array("positions", positions)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"positions must have shape (antennas, 2), got {array.shape}")
    check_whole("the number of antennas", len(array), 1, limits.ANTENNAS)
    return array

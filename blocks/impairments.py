"""Amplifiers, converters and the receiver's gain, and the base of an impairment of your own."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from ofdmfas.blocks.filters import Delay
from ofdmfas.blocks.streams import amplified_by, each_user
from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import ArrayLike, Complex
from ofdmfas.runtime import Block, Spec, time_domain, tunable
from ofdmfas.runtime.block import LIVE, default_name, fixed_in_a_run, keyword
from ofdmfas.runtime.ports import Ports
from ofdmfas.theory.devices import amplified, dc_offset, quantized, rapp_gain
from ofdmfas.theory.effects import Distorts, StartsLate, Unmodelled
from ofdmfas.theory.rated import ratings_of, with_hardware, with_tolerance
from ofdmfas.theory.signal import Distortion, Signal
from ofdmfas.validation.checks import check_kind, finite_array, number, whole


@attrs.define(eq=False, slots=False)
class Impairment(Block):
    """A block that distorts the users' or the antennas' samples, and declares how to the formula.

    Subclass it, and write ``work`` and ``distortion``. Without the second, the check is not
    enforced. Set ``rated = True``, and the controller designs b and w for it too.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.abc import Distortion, Impairment
        >>> class Loss(Impairment):
        ...     def work(self, y):
        ...         return 0.9 * y
        ...     def distortion(self, signal):
        ...         return Distortion(gain=0.9)
        >>> loop = flows.build_loop({"control.scheme": "fpa", "run.symbols": 200})
        >>> loop.flowgraph.insert(Loss(), after=loop.received)
        >>> flows.run(loop).verdict
        'passed'
    """

    rated: ClassVar[bool] = False
    inputs: ClassVar[Ports] = time_domain()
    outputs = time_domain()

    @property
    def cause(self) -> str:
        """The name of its term in the MSE."""
        return self.name or default_name(self)

    def distortion(self, signal: Signal) -> Distortion:
        """Its gain and what it adds, in closed form, for an input with these statistics."""
        raise NotImplementedError

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec, term = specs["input"], Distorts(self.cause, self._checked_distortion)
        if type(self).distortion is Impairment.distortion:
            return spec.declare(undeclared(f"the block {self.cause}"))
        if self.rated:
            side = "transmitter" if "user" in spec.axes else "receiver"
            spec = with_hardware(spec, **{side: (*getattr(ratings_of(spec).hardware, side), term)})
        return spec.declare(term)

    @property
    def _author(self) -> object:
        return self

    def _checked_distortion(self, signal: Signal) -> Distortion:
        made, name = self.distortion(signal), f"{type(self._author).__name__}.distortion"
        check_kind(f"what {name} returns", made, Distortion, "an ofdmfas.abc.Distortion")
        each = signal.power.shape
        shapes = {"gain": each, "power": each}
        shapes |= {} if made.covariance is None else {"covariance": (each[0], *each)}
        fields: dict[str, Any] = {}
        for field, shape in shapes.items():
            kind = float if field == "power" else complex
            values = finite_array(f"the {field} of {name}", getattr(made, field), kind)
            try:
                fields[field] = np.broadcast_to(values, shape)
            except ValueError:
                raise InputError(
                    f"the {field} of {name} must broadcast to {shape}, got {values.shape}"
                ) from None
        if (fields["power"] < 0).any():
            raise InputError(f"the power of {name} cannot be negative")
        return attrs.evolve(made, **fields)


def undeclared(part: str) -> Unmodelled:
    return Unmodelled(f"{part} declares no distortion, so the formula leaves it out")


class _BuiltIn(Impairment):
    rated = heavy = True

    def _checked_distortion(self, signal: Signal) -> Distortion:
        return self.distortion(signal)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class RappAmplifier(_BuiltIn):
    r"""Compresses large amplitudes, by Rapp's model of a power amplifier.

    $$y = \frac{x}{(1 + (|x| / A)^{2p})^{1 / (2p)}}$$

    Args:
        saturation: A, the largest output amplitude, against unit noise: one number, or one a
            channel. Tunable.
        smoothness: The exponent p. The larger it is, the nearer the curve is to a hard limiter.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> y = run_block(blocks.RappAmplifier(saturation=2), [[[0.1j, 100j]]])
        >>> y.imag.round(3).ravel().tolist()
        [0.1, 2.0]
    """

    saturation: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(1e-300))
    smoothness: float = keyword(2.0, number(0.1, 100), on_setattr=LIVE)
    cause = "amplifier"
    inputs = outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = super().describe(specs)
        return with_hardware(spec, amplifier=self.work) if "user" in spec.axes else spec

    def distortion(self, signal: Signal) -> Distortion:
        return amplified(signal, saturation=self.saturation, smoothness=self.smoothness)

    def work(self, x: Complex) -> Complex:
        saturation = np.reshape(self.saturation, (-1, 1)).astype(x.real.dtype)
        return np.asarray(x * rapp_gain(abs(x) / saturation, float(self.smoothness)))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Quantizer(_BuiltIn):
    r"""Quantizes I and Q as an ADC does: in even steps, and clipped beyond full scale A.

    $$y = \Delta \, (\lfloor x / \Delta \rfloor + 1/2), \quad \Delta = 2 A / 2^B$$

    After a run, ``clipped`` is the share of I and Q values that lay outside that range.

    Args:
        bits: The resolution B, of I and of Q.
        full_scale: A, the largest I or Q value, as an amplitude against unit noise.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Quantizer(bits=2, full_scale=2), [[[0.1 + 9j]]]).item()
        (0.5+1.5j)
    """

    bits: int = attrs.field(validator=whole(1, 24), on_setattr=LIVE)
    full_scale: float = attrs.field(validator=number(1e-30), on_setattr=LIVE)
    cause = "adc"

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec, steps = super().describe(specs), {"bits": self.bits, "full_scale": self.full_scale}
        return with_hardware(spec, **steps) if "antenna" in spec.axes else spec

    def distortion(self, signal: Signal) -> Distortion:
        return quantized(signal, bits=self.bits, full_scale=self.full_scale)

    def start(self) -> None:
        self._outside = self._seen = 0

    def work(self, x: Complex) -> Complex:
        parts, half = x.view(x.real.dtype), 2 ** (self.bits - 1)
        step = float(self.full_scale) / half
        self._outside += int(np.count_nonzero(abs(parts) > self.full_scale))
        self._seen += parts.size
        levels = np.clip(np.floor(parts / step), -half, half - 1)
        return np.asarray((levels + 0.5) * step).view(x.dtype)

    @property
    def clipped(self) -> float:
        """The share of values clipped so far."""
        return self._outside / max(self._seen, 1)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class DCOffset(_BuiltIn):
    """Adds a constant, as when a direct-conversion receiver's own carrier leaks in.

    $$y = x + a$$

    Args:
        amplitude: The constant a, against unit noise.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.DCOffset(0.5), [[[1j]]]).item()
        (0.5+1j)
    """

    amplitude: float = tunable(default=attrs.NOTHING, validator=number())
    cause, heavy = "dc_offset", False

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = super().describe(specs)
        return with_hardware(spec, dc=self.amplitude) if "antenna" in spec.axes else spec

    def distortion(self, signal: Signal) -> Distortion:
        return dc_offset(signal, amplitude=self.amplitude)

    def work(self, x: Complex) -> Complex:
        return np.asarray(x + float(self.amplitude))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class ReceiverGain(Block):
    r"""Scales signal and noise alike, and with them the noise that the stream declares.

    $$y = 10^{G / 20} \, x$$

    Args:
        db: The gain G, in dB.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.ReceiverGain(20), [[[1j]]]).item()
        10j
    """

    db: float = tunable(default=attrs.NOTHING, validator=number(-200, 200))
    inputs = outputs = time_domain()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = amplified_by(specs["input"], 10 ** (float(self.db) / 20))
        return with_tolerance(spec, "rx_gain_db", self.db)

    def work(self, x: Complex) -> Complex:
        return np.asarray(x * 10 ** (float(self.db) / 20))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class StartOffset(Delay):
    """Starts the receiver D samples before the first symbol comes. Tags stay where they were.

    $$y_i = x_{i - D}$$

    Args:
        samples: D, in samples of the stream, oversampling included.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.StartOffset(1), [[[1j, 2j, 3j]]]).imag.ravel().tolist()
        [0.0, 1.0, 2.0]
    """

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = super().describe(specs).declare(StartsLate(self.samples))
        oversampling = getattr(spec.numerology, "oversampling", 1)
        return with_tolerance(spec, "start_offset", self.samples / oversampling)

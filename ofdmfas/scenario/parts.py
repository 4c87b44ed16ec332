"""The user's own parts as the values of keys: functions, classes, objects and impairments."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, ClassVar

import attrs
import numpy as np

from ofdmfas.blocks.impairments import Impairment, undeclared
from ofdmfas.errors import InputError, suggest
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, ArrayLike, Real
from ofdmfas.output.display import Brief
from ofdmfas.runtime import Block, Hierarchy, Spec, as_block, stream
from ofdmfas.runtime.block import default_name
from ofdmfas.runtime.flowgraph import Node
from ofdmfas.theory.rated import ratings_of
from ofdmfas.theory.signal import Distortion, Signal

LONGEST_NAME = 200
PLAIN = (type(None), str, int, float, Number, np.generic, np.ndarray, Mapping)


def is_part(value: Any) -> bool:
    """Whether a value is more than numbers and text."""
    if isinstance(value, (list, tuple)):
        return any(map(is_part, value))
    return not isinstance(value, PLAIN)


def instance_of(value: Any) -> Any:
    """A class stands for an instance with its defaults, which a command line cannot make."""
    if not isinstance(value, type):
        return value
    try:
        return value()
    except TypeError as error:
        raise InputError(f"cannot make a {value.__name__}: {error}; give an instance") from None


def part_name(part: Any) -> str:
    """A function's name, or an object with its fields if it shows them."""
    if callable(part) or inspect.getattr_static(part, "__repr__") is vars(object)["__repr__"]:
        return str(getattr(part, "__name__", type(part).__name__))
    return " ".join(repr(part).split())[:LONGEST_NAME]


def with_field(parts: tuple[Any, ...], name: str, value: Any) -> tuple[Any, ...]:
    """The parts, with that field set in each that has it."""
    known = sorted({field for part in parts for field in _fields(part)})
    if name not in known:
        hint = "give impairments.stages an attrs class or a dataclass that has one"
        raise InputError(
            f"no stage has a field {name!r}; {suggest(name, known) if known else hint}"
        )
    return tuple(_evolved(part, {name: value}) if name in _fields(part) else part for part in parts)


def _fields(part: Any) -> list[str]:
    if attrs.has(type(part)):
        return [field.alias for field in attrs.fields(type(part)) if field.init]
    listed = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    return [field.name for field in listed if field.init]


def _evolved(part: Any, changes: dict[str, Any]) -> Any:
    evolve: Any = attrs.evolve if attrs.has(type(part)) else dataclasses.replace
    try:
        return evolve(part, **changes)
    except (TypeError, ValueError) as error:
        raise InputError(f"{type(part).__name__}: {error}") from None


USERS_PLACES = ("transmitter", "oscillator")
PLACES = (*USERS_PLACES, "antenna", "receiver")


@attrs.frozen(eq=False, kw_only=True)
class StageContext(Brief):
    """What a ``Stage`` is told of the link, to set its block up.

    Powers are means a sample, against unit noise.

    Attributes:
        numerology: The OFDM grid.
        drawn: What the stage's ``draw`` gave for this trial.
        transmit_power: (K,): each user's power, with every active subcarrier at its limit.
        received_power: The power at an antenna, with all users at their limits and without the
            noise.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.abc import Stage
        >>> class Tell(Stage):
        ...     def block(self, context):
        ...         print(context.transmit_power.shape, context.numerology.subcarriers)
        ...         return lambda y: y
        >>> _ = flows.build_loop({"impairments.stages": Tell})
        (5,) 64
    """

    numerology: Numerology
    drawn: Any
    transmit_power: Real
    received_power: float


class Stage:
    """One impairment of the link. Give a subclass, or an instance, to ``impairments.stages``.

    It acts on samples (ticks, users or antennas, samples), at its ``place``:

        modulator, "transmitter", "oscillator", channel, "antenna", noise, "receiver", demodulator

    If it is an attrs class or a dataclass, the scenario key ``stage.NAME`` sets its field NAME.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.abc import Stage
        >>> class Limiter(Stage):
        ...     place = "transmitter"
        ...     def block(self, context):
        ...         most = 2 * context.transmit_power[:, None] ** 0.5
        ...         return lambda x: x / (abs(x) / most).clip(1)
        >>> "limiter" in flows.build_loop({"impairments.stages": Limiter}).flowgraph.blocks
        True
    """

    place: ClassVar[str] = "receiver"

    def draw(self, rng: np.random.Generator, size: int) -> ArrayLike | None:
        """Draw what is random, once a trial: a row for each of ``size`` users or antennas."""
        return None

    def block(self, context: StageContext) -> Block | Callable[[Array], Array]:
        """A new block, or a function of chunks."""
        raise NotImplementedError

    def distortion(self, context: StageContext, signal: Signal) -> Distortion:
        """Its term in the analytical MSE, in closed form. Without one the check is not enforced."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def name_of(stage: Stage) -> str:
    """Its class in snake case, such as "iq_imbalance"."""
    return default_name(stage).removesuffix("_stage")


def block_of(stage: Stage, context: StageContext) -> Node:
    """A new block that acts as the stage does."""
    made: Any = stage.block(context)
    if isinstance(made, Block | Hierarchy):
        return made
    if not callable(made) or isinstance(made, type):
        raise InputError(
            f"{type(stage).__name__}.block must return a block or a function of chunks, got "
            f"{made!r:.80}"
        )
    return as_block(made, name=name_of(stage))


@attrs.define(eq=False, slots=False)
class StageTerm(Impairment):
    """Follows a stage's block, and declares the stage's term in place of what that block does.

    ``before`` is the block's own input.
    """

    stage: Stage
    context: StageContext = attrs.field(repr=False)
    inputs = {"input": stream(), "before": stream()}

    @property
    def _author(self) -> object:
        return self.stage

    @property
    def cause(self) -> str:
        return name_of(self.stage)

    def distortion(self, signal: Signal) -> Distortion:
        return self.stage.distortion(self.context, signal)

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        spec = spec.replace(declarations=specs["before"].declarations).declare(ratings_of(spec))
        if type(self.stage).distortion is Stage.distortion:
            return spec.declare(undeclared(f"the stage {type(self.stage).__name__}"))
        return super().describe({"input": spec})

    def work(self, x: Array, _: Array) -> Array:
        return x

"""An impairment as a scenario knows it: its keys, its random draw and its block."""

import re
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, Real
from ofdmfas.runtime import Block
from ofdmfas.theory.signal import Distortion, Signal

USERS_PLACES = ("transmitter", "oscillator")
PLACES = (*USERS_PLACES, "antenna", "receiver")


@attrs.frozen(eq=False, kw_only=True)
class StageContext:
    """What a stage sets its block up for. Powers are means a sample, against unit noise.

    drawn           what its ``draw`` gave
    transmit_power  (K,): each user's, with every active subcarrier at its limit
    received_power  at an antenna, with all users at their limits and without the noise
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

    >>> from ofdmfas import flows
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
        """What is left to chance once a trial: a row for each of ``size`` users or antennas."""
        return None

    def block(self, context: StageContext) -> Block | Callable[[Array], Array]:
        """A new block, or a function of chunks."""
        raise NotImplementedError

    def distortion(self, context: StageContext, signal: Signal) -> Distortion:
        """Its term in the analytical MSE, in closed form. Without one the check is not enforced."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@attrs.frozen(eq=False, kw_only=True)
class LinearEffect:
    """What the analytical MSE and perfect CSI can follow of a stage.

    cfo, delay  each user's, in subcarrier spacings and in samples of 1 / bandwidth
    ppm         each user's clock error; what it does to the carrier is in ``cfo``
    linewidth   of the phase noise, in subcarrier spacings
    gain_db     on signal and noise alike
    start       the samples of the stream by which all of it comes late
    """

    cfo: Real | float = 0.0
    delay: Real | float = 0.0
    ppm: Real | float = 0.0
    linewidth: float = 0.0
    gain_db: float = 0.0
    start: int = 0

    def __add__(self, other: "LinearEffect") -> "LinearEffect":
        names = attrs.fields_dict(LinearEffect)
        return LinearEffect(**{name: getattr(self, name) + getattr(other, name) for name in names})


@attrs.frozen(kw_only=True)
class Impairment(Stage):
    """A built-in stage. Its fields are the keys ``impairments.*``, and the first switches it on.

    It states either its ``distortion`` or its linear ``effect``.

    undone_by_perfect_csi  whether a receiver that knew it would remove it without a trace
    random_stream          the name that seeds its draw, if not its own
    """

    undone_by_perfect_csi: ClassVar[bool] = False
    random_stream: ClassVar[str | None] = None

    @property
    def switch(self) -> str | None:
        """The key that has switched it on, if it is."""
        first = attrs.fields(type(self))[0]
        return None if getattr(self, first.name) == first.default else str(first.name)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect()


def declares_distortion(kind: type[Stage]) -> bool:
    return kind.distortion is not Stage.distortion


def name_of(stage: Stage) -> str:
    """Its class in snake case, such as "iq_imbalance"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(stage).__name__)
    return words.lower().removesuffix("_stage")

"""A link's stages together: their draws, their blocks by place, and their joint effect."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ofdmfas.blocks.impairments.stage import (
    USERS_PLACES,
    Impairment,
    LinearEffect,
    Stage,
    StageContext,
    declares_distortion,
    name_of,
)
from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Real
from ofdmfas.runtime import Block, Hierarchy, as_block
from ofdmfas.runtime.flowgraph import Node
from ofdmfas.theory.hardware import Hardware, Model
from ofdmfas.theory.signal import Distortion, Signal
from ofdmfas.validation.checks import check_kind, finite_array


class DrawnStage(NamedTuple):
    """A stage, and what it drew for this trial."""

    stage: Stage
    drawn: Any

    def of_users(self, users: list[int]) -> Self:
        per_user = self.stage.place in USERS_PLACES and self.drawn is not None
        return self._replace(drawn=self.drawn[users]) if per_user else self


def draw_stages(
    stages: Iterable[Stage],
    generator: Callable[[str], np.random.Generator],
    *,
    users: int,
    antennas: int,
) -> tuple[DrawnStage, ...]:
    """Each has a random stream of its own, so adding one changes no other's draw."""
    drawn, seen = [], Counter[str]()
    for stage in stages:
        seen[name := name_of(stage)] += 1
        stream = stage.random_stream if isinstance(stage, Impairment) else None
        size = users if stage.place in USERS_PLACES else antennas
        values = stage.draw(generator(stream or f"stages/{name}/{seen[name]}"), size)
        if values is not None and np.shape(values)[:1] != (size,):
            raise InputError(
                f"{type(stage).__name__}.draw must give {size} rows, got shape {np.shape(values)}"
            )
        drawn.append(DrawnStage(stage, None if values is None else np.asarray(values)))
    return tuple(drawn)


class Stages:
    """``sent`` (K,) and ``received`` are the mean powers a sample that they are set up for."""

    def __init__(
        self, drawn: Sequence[DrawnStage], numerology: Numerology, sent: Real, received: float
    ) -> None:
        levels: dict[str, Any] = {"transmit_power": sent, "received_power": received}
        self._numerology = numerology
        self._contexts = [
            (stage, StageContext(numerology=numerology, drawn=values, **levels))
            for stage, values in drawn
        ]

    def blocks(self, place: str) -> list[Node]:
        """New ones, in the order of the signal."""
        return [_block(stage, context) for stage, context in self._contexts if stage.place == place]

    @property
    def effect(self) -> LinearEffect:
        """Of the built-in ones together."""
        each = (s.effect(context) for s, context in self._contexts if isinstance(s, Impairment))
        return sum(each, LinearEffect())

    @property
    def hardware(self) -> Hardware:
        """Those that declare a distortion."""

        def at(*places: str) -> list[tuple[str, Model]]:
            return [
                (name_of(stage), functools.partial(_distortion, stage, context))
                for place in places
                for stage, context in self._contexts
                if stage.place == place and declares_distortion(type(stage))
            ]

        return Hardware(
            numerology=self._numerology,
            transmitter=at(*USERS_PLACES),
            antennas=at("antenna"),
            receiver=at("receiver"),
        )


def _distortion(stage: Stage, context: StageContext, signal: Signal) -> Distortion:
    made = stage.distortion(context, signal)
    if isinstance(stage, Impairment):
        return made
    name, (channels, bins) = f"{type(stage).__name__}.distortion", signal.power.shape
    check_kind(f"what {name} returns", made, Distortion, "an ofdmfas.abc.Distortion")
    shapes: dict[str, tuple[int, ...]] = {"gain": (channels, bins), "power": (channels, bins)}
    shapes |= {} if made.covariance is None else {"covariance": (channels, channels, bins)}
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


def _block(stage: Stage, context: StageContext) -> Node:
    made: Any = stage.block(context)
    if isinstance(made, Block | Hierarchy):
        return made
    if not callable(made) or isinstance(made, type):
        raise InputError(
            f"{type(stage).__name__}.block must return a block or a function of chunks, got "
            f"{made!r:.80}"
        )
    return as_block(made, name=name_of(stage))

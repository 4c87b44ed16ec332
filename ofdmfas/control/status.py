"""What the controller tells of itself: its state, and the events that contradicted it."""

import enum
from collections.abc import Mapping
from typing import Self

import attrs


class State(enum.StrEnum):
    """What the controller is doing. Only the last two carry data."""

    ACQUIRING = "acquiring"  # the users' timing and frequency
    SOUNDING = "sounding"  # the channel, for a new estimate
    COMPARING = "comparing"  # layouts by measurement, where no estimate predicts them
    SETTLING = "settling"  # at the chosen layout
    TRACKING = "tracking"
    HOLDING = "holding"  # one design for good


@attrs.frozen
class Status:
    """The controller's ``state`` at a ``tick``.

    interference  whether it has noticed any, and so measures it on silent symbols
    ticks         that it has spent in each state before then
    """

    state: State
    tick: int = 0
    interference: bool = False
    ticks: Mapping[str, int] = attrs.Factory(dict)

    def at(self, tick: int) -> Self:
        """Return the status at a later tick, if the state lasts until then."""
        spent = self.ticks.get(self.state, 0) + tick - self.tick
        ticks = {**self.ticks, self.state.value: spent} if spent else self.ticks
        return attrs.evolve(self, tick=tick, ticks=ticks)

    def __str__(self) -> str:
        return f"{self.state}{' among interferers' * self.interference}"


@attrs.frozen
class Event:
    """Something that the controller did because pilots contradicted its prediction.

    kind  "widened its model", "went back", "estimated in place", "sounded again",
          "gave up ranging", "lost a user" or "saw motion"; and from a radio "underflow",
          "overflow", "lost burst" or "lost lock"
    """

    tick: int
    kind: str
    cause: str

    def __str__(self) -> str:
        return f"at tick {self.tick:,} the controller {self.kind}: {self.cause}"

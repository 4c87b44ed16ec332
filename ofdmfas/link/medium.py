"""All between the users' DACs and the receiver's ADCs, and what is truly known of it."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

from ofdmfas import blocks
from ofdmfas.blocks.formula import Formula
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import InputError
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.loop import Loop
from ofdmfas.link.realization import Realization
from ofdmfas.link.stages import Stages
from ofdmfas.model import Problem
from ofdmfas.runtime import Block, Flowgraph, Spec
from ofdmfas.runtime.block import output_ports
from ofdmfas.runtime.flowgraph import Node, Terminal
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.prediction import Prediction


class Chain(NamedTuple):
    """A connected flowgraph's blocks, from the source to the demodulator's input."""

    source: Block
    transmitter: list[Node]
    air: list[Node]


class Medium(ABC):
    """Builds its part of a loop, and afterwards says what the loop should have measured.

    simulated       whether the channel is known, and the same can be had again for a baseline
    finds_frames    whether its blocks cut the samples into symbols, which takes preambles
    follows_clocks  whether they undo the users' crystals too, so that the receiver need not
    """

    simulated: bool
    finds_frames: bool
    follows_clocks = False

    @abstractmethod
    def check(self, scenario: Scenario, paths: PathsLike) -> None:
        """Before anything is drawn: refuse, or warn of, what it cannot serve."""

    def check_receiver(self, key: str) -> None:  # noqa: B027
        """Refuse, if need be, a receiver that this key gives the channel or the timing."""

    @abstractmethod
    def blocks(self, truth: Realization, stages: Stages, sent: Spec, *, framed: bool) -> list[Node]:
        """From the users' samples to the antennas'. The first takes the positions ``r``.

        ``framed`` says that a frame search follows, and will place the DFT window.
        """

    @abstractmethod
    def formula(
        self, fg: Flowgraph, truth: Realization, stages: Stages, chain: Chain, symbols: Block | None
    ) -> Formula | None:
        """The analytical MSE, connected to all that it needs but b and w, if the truth is known."""

    @abstractmethod
    def error_terms(self, loop: Loop) -> Terminal:
        """A stream of each received sum's expected error, like ``Formula.terms``."""

    @abstractmethod
    def prediction(self, loop: Loop, measurement: Measurement) -> tuple[Problem, Prediction]:
        """The problem and the analytical MSE of a loop that has run."""

    @abstractmethod
    def caveats(self, loop: Loop) -> tuple[str, ...]:
        """Why that need not agree with the measurement."""

    @abstractmethod
    def cause_of_failure(self, loop: Loop) -> str | None:
        """The likeliest reason for a useless result, if there is one to name."""

    def has_warned(self, loop: Loop) -> bool:
        """Whether a warning of its own already explains any poor result."""
        return False


def drive_of(scenario: Scenario) -> dict[str, Any]:
    """The keywords by which a channel block knows its antennas, and what moves them."""
    array, speed = scenario.array, scenario.impairments.antenna_speed
    if array.ports is None:
        return {"antennas": array.antennas, "speed": speed}
    if speed:
        raise InputError("ports switch in array.switch_ticks; leave out impairments.antenna_speed")
    return {"antennas": array.antennas, "switch_ticks": array.switch_ticks}


def beside(fg: Flowgraph, feed: Any, received: Node) -> Any:
    """``feed``, made to lag as much as the received samples do."""
    if by := fg.spec(received).lag - fg.spec(feed).lag:
        fg.connect(feed, lag := blocks.Lag(by))
        return lag
    return feed


def outputs_of(node: Node) -> Collection[str]:
    return output_ports(node) if isinstance(node, Block) else node.outputs

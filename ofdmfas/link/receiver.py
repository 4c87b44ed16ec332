"""Synchronization and CSI: estimated from the samples, or perfect."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ofdmfas import blocks
from ofdmfas.blocks.impairments.stage import Impairment, Stage
from ofdmfas.control.policy import Policy
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.link.medium import Medium
from ofdmfas.link.realization import Realization
from ofdmfas.link.tolerances import Tolerances, cfo_range, tolerances_of
from ofdmfas.model import Interference, Numerology
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import Channel
from ofdmfas.model.synchronization import OPENINGS
from ofdmfas.runtime import Block
from ofdmfas.runtime.block import tunables
from ofdmfas.runtime.flowgraph import Node
from ofdmfas.scenario.keys import ControlKeys


@attrs.frozen(eq=False, kw_only=True)
class Receiver:
    """The blocks on the array's side, and those at the users that it steers."""

    control: ControlKeys

    @property
    def cfo_range(self) -> tuple[float, str]:
        """The largest CFO that it can acquire, and by what means."""
        return float("inf"), ""

    def suffers(self, stage: Stage) -> bool:
        """Whether the stage is in the chain at all."""
        return True

    def steered(self, oscillators: list[Node]) -> list[Node]:
        """The users' oscillators, with those that apply its corrections."""
        return [*[blocks.CarrierOffset(name="correction")] * self.control.tracking, *oscillators]

    def synchronizer(self) -> list[Node]:
        """What comes before the demodulator."""
        return []

    def estimator(self) -> list[Node]:
        """What comes between the demodulator and the controller."""
        return []

    def controller(self, region: Aperture, symbols: int, **known: Any) -> blocks.Controller:
        policy = attrs.asdict(Policy.of(self.control), recurse=False)
        return blocks.Controller(
            limit=self.control.power, region=region, symbols=symbols, **policy, **known
        )

    def corrections(
        self, pilots: Block, oscillators: list[Node], channel: Node, estimator: list[Node]
    ) -> dict[str, Sequence[Node]]:
        """The blocks that take each of the controller's corrections."""
        return {"cfo": oscillators[: self.control.tracking]}


@attrs.frozen(eq=False, kw_only=True)
class PerfectCSI(Receiver):
    """Knows the ``channel`` with the users' offsets, and has undone their clocks and its gain."""

    channel: Channel
    interference: Interference | None

    def suffers(self, stage: Stage) -> bool:
        return _left_by_perfect_csi(stage)

    def controller(self, region: Aperture, symbols: int, **known: Any) -> blocks.Controller:
        return super().controller(
            region, symbols, paths=self.channel, interference=self.interference, **known
        )


@attrs.frozen(eq=False, kw_only=True)
class EstimatedCSI(Receiver):
    """Has only pilots. These fields are all that it is built from.

    coupling  the array's, as its calibration gave it
    listens   whether it expects interference, of which it knows nothing else
    """

    numerology: Numerology
    users: int
    coupling: str | Callable[..., Any] | None
    listens: bool

    @property
    def cfo_range(self) -> tuple[float, str]:
        return cfo_range(self.numerology) / self.users, f"the pilots of {self.users} users"

    def estimator(self) -> list[Node]:
        method, hardware = self.control.estimator, self.control.hardware
        return [
            blocks.Estimator(
                method=method, coupling=self.coupling, hardware=hardware, listen=self.listens
            )
        ]


@attrs.frozen(eq=False, kw_only=True)
class Synchronizing(EstimatedCSI):
    """Also has preambles and ranging symbols, by which it corrects the users' clocks.

    search_range  of its frame search, in samples; None if the medium finds the frames
    steers        false if the medium follows the clocks, too
    """

    search_range: int | None
    steers: bool

    @property
    def cfo_range(self) -> tuple[float, str]:
        return cfo_range(self.numerology), "ranging symbols"

    def steered(self, oscillators: list[Node]) -> list[Node]:
        ideal = [] if _clocks(oscillators) or self.search_range is None else [blocks.Crystal()]
        return super().steered([*oscillators, *ideal])

    def synchronizer(self) -> list[Node]:
        return (
            []
            if self.search_range is None
            else [blocks.FrameSearch(attempts=OPENINGS, max_delay=self.search_range)]
        )

    def corrections(
        self, pilots: Block, oscillators: list[Node], channel: Node, estimator: list[Node]
    ) -> dict[str, Sequence[Node]]:
        others = super().corrections(pilots, oscillators, channel, estimator) | {"sync": [pilots]}
        clocks = _clocks(oscillators) or [channel]
        return others | {"clock_correction": [*clocks, *estimator] * self.steers}


def choose_receiver(truth: Realization, medium: Medium) -> Receiver:
    """Perfect CSI is handed the truth here. Every other receiver gets keys alone."""
    scenario, control = truth.scenario, truth.scenario.control
    if control.csi == "perfect":
        medium.check_receiver("control.csi")
        offsets = truth.stages(_left_by_perfect_csi).effect
        return PerfectCSI(
            control=control, channel=truth.known_channel(offsets), interference=truth.interference
        )
    if truth.has_csi_error:
        raise InputError(
            "control.angle_error and control.gain_error spoil paths that are given, and this loop "
            "estimates its own; set control.csi=perfect"
        )
    return _estimating(
        control,
        tolerances_of(scenario),
        medium,
        numerology=scenario.ofdm,
        users=scenario.channel.users,
        coupling=scenario.array.coupling,
        listens=bool(scenario.interference.sources) if control.listen is None else control.listen,
    )


def _estimating(control: ControlKeys, rated: Tolerances, medium: Medium, **built: Any) -> Receiver:
    grid, sync = built["numerology"], control.sync
    if sync is None:
        sync = medium.finds_frames or rated.need_sync(built["users"], grid)
    if not sync:
        medium.check_receiver("control.sync")
        return EstimatedCSI(control=control, **built)
    if built["listens"]:
        message = "preambles and ranging fail where interference is stronger than the users"
        warnings.warn(message, ModelWarning, stacklevel=5)
    search_range = None if medium.finds_frames else rated.search_range(grid)
    steers = not medium.follows_clocks
    return Synchronizing(control=control, search_range=search_range, steers=steers, **built)


def _left_by_perfect_csi(stage: Stage) -> bool:
    return not (isinstance(stage, Impairment) and stage.undone_by_perfect_csi)


def _clocks(oscillators: list[Node]) -> list[Node]:
    return [b for b in oscillators if isinstance(b, Block) and "clock_correction" in tunables(b)]

"""What a link talks through: a fading draw, and those of its users that are served."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.radio import AnyRadio
from ofdmfas.link.channels import PathsLike, as_channel, is_model
from ofdmfas.link.detection import Detection
from ofdmfas.link.realization import Realization, realize
from ofdmfas.link.shared_radio import SharedRadio
from ofdmfas.link.transport import Transport
from ofdmfas.link.wiring import medium_for
from ofdmfas.numerics.arrays import Real
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation.checks import check_whole


class Air:
    """Keeps a transport running for as long as the draw and the served users stay the same."""

    def __init__(
        self, scenario: Scenario, paths: PathsLike, radio: AnyRadio | None, detection: Detection
    ) -> None:
        if scenario.weights is not None:
            raise InputError("an aggregation takes its own weights (--weights), not the scenario's")
        self._scenario, self._medium = detection.scenario(scenario), medium_for(radio)
        self._detection = detection
        self._radio = None if radio is None else SharedRadio(radio)
        self.transport: Transport | None = None
        self._use(paths)
        self._users: int | None = None
        self._truth: Realization | None = None
        self._served: tuple[int, ...] = ()
        self._draws = self._transports = self._ticks = 0

    def redraw(self, paths: PathsLike) -> None:
        if paths is None and self._given:
            raise InputError("this link was given its channel; give redraw the next one as paths")
        if paths is not None:
            self._use(paths, self._users)
        self._stop()
        self._truth, self._draws, self._ticks = None, self._draws + 1, 0

    def transport_for(self, spread: Real, users: Sequence[int] | None) -> Transport:
        """For data whose rows have this rms: one a user, or one for each of ``users``."""
        rows = len(spread)
        count = (
            self._users or self._given or (rows if users is None else self._scenario.channel.users)
        )
        if users is None and rows != count:
            whose = "the paths are for" if self._given else "this link joins"
            raise InputError(
                f"the data has {rows} rows, but {whose} {count} users; give one row a user, or say "
                "in users= whose rows they are"
            )
        served = tuple(range(count)) if users is None else _checked(users, rows, count)
        if self.transport is None or served != self._served:
            truth = self._truth or self._draw(count)
            ticks = self._ticks + (self.transport.run.symbols if self.transport else 0)
            transport = self._start(truth, served, ticks, spread)
            self._stop()
            self.transport, self._truth, self._served, self._users = transport, truth, served, count
            self._transports, self._ticks = self._transports + 1, ticks
        return self.transport

    def close(self) -> None:
        try:
            self._stop()
        finally:
            if self._radio:
                self._radio.close()

    def _stop(self) -> None:
        if self.transport:
            self.transport.run.close()
        self.transport = None

    def _use(self, paths: PathsLike, users: int | None = None) -> None:
        self._medium.check(self._scenario, paths)
        channel = (
            None if is_model(paths) else as_channel(paths, self._scenario.ofdm, self._scenario.file)
        )
        if channel and users not in (None, channel.users):
            raise InputError(
                f"the paths are for {channel.users} users, and this link joins {users}"
            )
        self._paths, self._given = channel or paths, channel.users if channel else 0

    def _draw(self, users: int) -> Realization:
        scenario = self._scenario.replace(channel={"users": users})
        first = realize(scenario, self._paths)
        if not self._draws:
            return first
        # The users keep their oscillators.
        again = realize(scenario.replace(trial=self._trial("draw", self._draws)), self._paths)
        return attrs.evolve(first, incident=again.incident)

    def _start(
        self, truth: Realization, served: tuple[int, ...], ticks: int, spread: Real
    ) -> Transport:
        """With noise that no earlier transport had."""
        part = truth.of_users(served, ticks)
        scenario = part.scenario.replace(trial=self._trial("noise", self._transports))
        radio = self._radio.for_loop(served, truth.incident.users) if self._radio else None
        return Transport(
            attrs.evolve(part, scenario=scenario), medium_for(radio), self._detection, spread
        )

    def _trial(self, what: str, count: int) -> int:
        """The scenario's at first, and then numbers that no other trial's link has."""
        seed, trial = self._scenario.seed, self._scenario.trial
        return (
            int(generator(seed, trial, f"link/{what}/{count}").integers(2**31)) if count else trial
        )


def _checked(users: Sequence[int], rows: int, count: int) -> tuple[int, ...]:
    if np.ndim(users) != 1 or len(users) != rows:
        raise InputError(f"users must list {rows} users by number, one for each row of the data")
    for user in users:
        check_whole(
            f"each of users (the link joins {count}; see channel.users)", user, 0, count - 1
        )
    if len(set(users)) < rows:
        raise InputError("users lists a user twice")
    return tuple(map(int, users))

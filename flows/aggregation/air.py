"""What a link talks through: a fading draw, and those of its users that are served."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.checks import check_whole
from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.modem import Modem
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.simulation.channels import PathsLike, as_channel, is_model
from ofdmfas.flows.simulation.realization import Realization, realize
from ofdmfas.model.taps import excerpt
from ofdmfas.runtime.context import generator


class Air:
    """Keeps a modem running for as long as the draw and the served users stay the same."""

    def __init__(self, scenario: Scenario, paths: PathsLike) -> None:
        self._scenario = scenario
        self.modem: Modem | None = None
        self._use(paths)
        self._users: int | None = None
        self._truth: Realization | None = None
        self._served: tuple[int, ...] = ()
        self._draws = self._modems = self._ticks = 0

    def redraw(self, paths: PathsLike) -> None:
        if paths is None and self._given:
            raise InputError("this link was given its channel; give redraw the next one as paths")
        if paths is not None:
            self._use(paths, self._users)
        self.close()
        self._truth, self._draws, self._ticks = None, self._draws + 1, 0

    def modem_for(self, rows: int, users: Sequence[int] | None) -> Modem:
        """For data of that many rows: one a user, or one for each of ``users``."""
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
        if self.modem is None or served != self._served:
            truth = self._truth or self._draw(count)
            ticks = self._ticks + (self.modem.run.symbols if self.modem else 0)
            modem = Modem(self._part(truth, served, ticks))
            self.close()
            self.modem, self._truth, self._served, self._users = modem, truth, served, count
            self._modems, self._ticks = self._modems + 1, ticks
        return self.modem

    def close(self) -> None:
        if self.modem:
            self.modem.run.close()
        self.modem = None

    def _use(self, paths: PathsLike, users: int | None = None) -> None:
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

    def _part(self, truth: Realization, served: tuple[int, ...], ticks: int) -> Realization:
        scenario, picked = truth.scenario, list(served)
        keys: dict[str, object] = {
            "channel.users": len(served),
            "trial": self._trial("noise", self._modems),
        }
        for key, value in (
            ("snr_db", scenario.snr_db),
            ("channel.path_loss_db", scenario.channel.path_loss_db),
        ):
            keys[key] = np.array(value)[picked].tolist() if np.ndim(value) else value
        time = ticks * scenario.ofdm.tick_length / scenario.ofdm.subcarriers
        whole = picked == list(range(truth.channel.users)) and not time
        return Realization(
            scenario.replace(keys),
            truth.incident if whole else excerpt(truth.incident, served, time),
            truth.cfo[picked],
            truth.timing_offset[picked],
            truth.crystal_ppm[picked],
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

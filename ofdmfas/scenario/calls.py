"""What one call warned of, and which of its scenario's keys it never came to read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ofdmfas.errors import ModelWarning, gathering, notify
from ofdmfas.output.files import guarding_inputs
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation.settings import noting_reads


class Call:
    """Watches the work that is done for a scenario. A key counts as used once it has been read.

    So code reads a key only where that key takes effect.

    unread    the keys off their defaults that nothing has read so far, with their values
    warnings  all that were given, shown or not, each once
    """

    def __init__(self, scenario: Scenario | None, only: Callable[[str], bool] = bool) -> None:
        stated = scenario.stated() if scenario else {}
        self.unread = {key: value for key, value in stated.items() if only(key)}
        self._said: list[str] = []
        self._inputs: set[str] = set()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._said))

    @contextmanager
    def watching(self) -> Iterator["Call"]:
        """Within it, reads and warnings count, and no file that is read can be an output."""
        with noting_reads(self.unread), gathering(self._said), guarding_inputs(self._inputs):
            yield self

    def name_unread(self, who: str) -> None:
        """Warn of the keys that were not read, as ``who`` takes no notice of them."""
        if self.unread:
            warn_of_ignored(who, sorted(self.unread))


def warn_of_ignored(who: str, keys: list[str]) -> None:
    notify(f"{who} takes no notice of {', '.join(keys)}", ModelWarning)

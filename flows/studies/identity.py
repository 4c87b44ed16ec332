"""What names a trial in a journal: all that decides its numbers, and nothing else."""

from collections.abc import Iterable
from typing import Any

from ofdmfas.compat import stored_name
from ofdmfas.flows.studies.fingerprint import Fingerprints, digest_of
from ofdmfas.flows.studies.trial import Case
from ofdmfas.scenario.scenario import Scenario

# What a function became by running, such as with a cache filled, and what it was before.
_FORMERLY: dict[str, str] = {}


class Identities:
    """The digests of one study's parts. Each is taken once, before any trial runs."""

    def __init__(self) -> None:
        self._fingerprints = Fingerprints()
        self._parts: dict[int, tuple[Any, str]] = {}

    @property
    def modules(self) -> frozenset[str]:
        """The user's own that the parts reach."""
        return frozenset(self._fingerprints.modules)

    def of(self, part: Any) -> Any:
        """A function's or a channel's digest. A name, or None, stands for itself."""
        if isinstance(part, str | None):
            return part
        if id(part) not in self._parts:
            digest = self._fingerprints(part)
            self._parts[id(part)] = part, _FORMERLY.get(digest, digest)
        return self._parts[id(part)][1]

    def of_case(self, case: Case) -> str:
        """Labels, the order of the points, metrics and given channels are no part of it."""
        code = {key: self.of(part) for key, part in case.scenario.code().items()}
        keys = sorted((settings_of(case.scenario) | code).items())
        method = f"{case.method} through a radio" if case.radio else case.method
        return digest_of(keys, "curve" if case.curve else method, self.of(case.curve or case.hook))

    def meet(self, metrics: Iterable[Any], cases: Iterable[Case]) -> None:
        """Take the digests of the metrics and the channels."""
        lists = {id(case.channels): case.channels for case in cases}.values()
        for part in [*metrics, *(channel for channels in lists for channel in channels)]:
            self.of(part)

    def settle(self) -> None:
        """What checks and trials in this process changed in the parts was no edit."""
        for part, before in self._parts.values():
            if (after := self._fingerprints(part)) != before:
                _FORMERLY[after] = before


def settings_of(scenario: Scenario) -> dict[str, Any]:
    """The keys off their defaults as JSON holds them, so that a new key changes no digest."""
    changes = scenario.changes() | dict.fromkeys(scenario.code(), "a function")
    return {key: _plain(value) for key, value in changes.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return stored_name(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value

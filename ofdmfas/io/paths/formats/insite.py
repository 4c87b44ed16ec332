"""Wireless InSite's paths, .p2m. Its transmitter has the array, and its receivers are the users."""

from collections.abc import Iterator

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.source import Format, Found, Source
from ofdmfas.io.tables.table import MAX_BYTES
from ofdmfas.io.text import read_text


class _Lines:
    """The lines of numbers, one by one."""

    def __init__(self, source: Source) -> None:
        self._source, self._number = source, 0
        self._lines = self._numeric(read_text(source.path, MAX_BYTES))

    def take(self, what: str, *widths: int) -> list[float]:
        cells = next(self._lines, None)
        try:
            if cells is not None and len(cells) in widths:
                return [float(cell.lower().replace("d", "e")) for cell in cells]
        except ValueError:
            pass
        fault = "ends before" if cells is None else f"at line {self._number} does not have"
        raise InputError(f"{self._source} {fault} {what}; give a whole .paths. file of InSite's")

    def count(self, what: str, value: float) -> int:
        if not (value >= 0 and float(value).is_integer()):
            raise InputError(f"{self._source}, line {self._number}: {value:g} is no {what}")
        return int(value)

    def finish(self) -> None:
        if next(self._lines, None):
            raise InputError(
                f"{self._source} goes on at line {self._number}, past its last receiver"
            )

    def _numeric(self, text: str) -> Iterator[list[str]]:
        for line in text.split("\n"):
            self._number += 1
            if (cells := line.split()) and not cells[0].lower().startswith(("#", "tx")):
                yield cells


def _read(source: Source) -> Found:
    lines, users, owner, rows = _Lines(source), [], [], list[list[float]]()
    for user in range(lines.count("number of receivers", *lines.take("a number of receivers", 1))):
        index, paths = lines.take("a receiver's index and number of paths", 2)
        users.append(str(lines.count("index", index)))
        if lines.count("number of paths", paths):
            lines.take("a receiver's power, mean delay and spread", 3)
        for _ in range(int(paths)):
            row = lines.take("a path", *([len(rows[0])] if rows else [8, 9]))
            for _ in range(lines.count("number of interactions", row[1]) + 2):
                lines.take("a point's x, y and z", 3)
            owner.append(user)
            rows.append(row)
    lines.finish()
    table = np.array(rows).reshape(len(rows), -1 if rows else 9)
    dbm, (seconds, _, _, zenith, azimuth) = table[:, 2], table[:, -5:].T
    if not (phased := table.shape[1] == 9):
        source.notes.append("it gives no phases, so they are taken from the delays and the carrier")
    gain = source.gain_of(dbm, 0) * np.exp(1j * np.radians(table[:, 3]) * phased)
    gain = source.at_baseband(gain, seconds, usually=phased)
    owners = np.array(owner, int)
    return source.traced(users, owners, gain=gain, seconds=seconds, zenith=zenith, azimuth=azimuth)


FORMAT = Format("Wireless InSite", lambda source: source.suffix == ".p2m", _read)

"""A file of paths as its readers see it, and what they find in it."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.array_files import ARRAY_SUFFIXES, read_arrays
from ofdmfas.io.paths.options import Reading
from ofdmfas.io.tables.table import Table, read_table
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real


@attrs.frozen(eq=False)
class Found:
    """One entry a path in each array, in samples, radians, subcarrier spacings and wavelengths.

    users   all that the file names, with paths or without
    owner   each path's place in ``users``
    values  gain, delay, and zenith and azimuth or theta and phi; perhaps doppler and distance
    """

    users: Sequence[str]
    owner: Integers
    values: dict[str, Array]


@attrs.define(eq=False, slots=False)
class Source:
    """Its content is loaded once, however many readers look at it.

    notes  what was assumed or left out, for the user to see
    used   the options that a reader has heeded
    """

    path: Path
    reading: Reading
    numerology: Numerology
    notes: list[str] = attrs.Factory(list)
    used: set[str] = attrs.Factory(set)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """By name; none unless it is a .npz or .mat file."""
        return read_arrays(self.path) if self.suffix in ARRAY_SUFFIXES else {}

    @functools.cached_property
    def table(self) -> Table:
        return read_table(self.path)

    def node(self) -> str | None:
        self.used.add("node")
        return None if self.reading.node is None else str(self.reading.node).casefold()

    def step(self, count: int) -> int:
        """Which of so many time steps to take."""
        self.used.add("step")
        if (step := self.reading.step) is None and count > 1:
            self.notes.append(f"the first of {count:,} time steps is taken; choose with file.step")
        if (step or 0) >= max(count, 1):
            raise InputError(f"{self} has {count:,} time steps, counted from 0, so no step {step}")
        return step or 0

    def gain_of(self, dbm: Real, usual: float) -> Real:
        """Amplitudes, from powers received."""
        self.used.add("tx_power_dbm")
        if (sent := self.reading.tx_power_dbm) is None:
            self.notes.append(f"{usual:g} dBm is taken as sent; if not, set file.tx_power_dbm")
        return amplitude(dbm - (usual if sent is None else sent))

    def at_baseband(self, gain: Complex, seconds: Real, *, usually: bool) -> Complex:
        """The gains, turned by exp(-j 2 pi carrier delay) unless they have been."""
        self.used.add("baseband")
        if usually if self.reading.baseband is None else self.reading.baseband:
            return gain
        carrier = self.numerology.carrier_hz
        if carrier is attrs.fields(Numerology).carrier_hz.default:  # and not just equal to it
            self.notes.append(
                f"the phases are turned for the default carrier of {carrier / 1e9:g} GHz, and are "
                "wrong unless the scene had that too (Sionna's default is 3.5); set ofdm.carrier_hz"
            )
        return np.asarray(gain * np.exp(-2j * np.pi * carrier * seconds))

    def padding(self, arrays: Sequence[Array]) -> Mask:
        """Where all are 0, as if a path of 0 dB came from straight up in no time."""
        zero = np.all([array == 0 for array in arrays], axis=0)
        if zero.any():
            self.notes.append(f"where all is 0 ({zero.sum():,} times), it is taken for padding")
        return np.asarray(zero)

    def traced(self, users: Sequence[str], owner: Integers, **values: Array) -> Found:
        """From gain, seconds, and zenith and azimuth in degrees, which must all be finite."""
        for name, array in values.items():
            if not np.isfinite(array).all():
                user = users[owner[np.isfinite(array).argmin()]]
                raise InputError(f"{self}: a path of user {user} has no finite {name}")
        if like_radians(np.r_[values["zenith"], values["azimuth"]]):
            self.notes.append(
                "no angle is over 6.3, as with radians, but they are taken as degrees"
            )
        angles = {name: np.radians(values[name]) for name in ("zenith", "azimuth")}
        delay = values["seconds"] * self.numerology.bandwidth_hz
        return Found(users, owner, {"gain": values["gain"], "delay": delay, **angles})


@attrs.frozen
class Format:
    """A kind of file: whether a source is of it, and how to read one."""

    name: str
    claims: Callable[[Source], bool]
    read: Callable[[Source], Found]


def like_radians(angles: Real) -> bool:
    return bool(abs(angles).max(initial=0) <= 6.3 and len(np.unique(angles[angles % 1 != 0])) >= 4)


def amplitude(decibels: Real) -> Real:
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (np.asarray(decibels, float) / 20))

"""A file of paths as its readers see it, what they find in it, and the channel that this makes."""

import functools
import itertools
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.near_field import NearField
from ofdmfas.channel.scattering import Arrivals
from ofdmfas.errors import InputError, listed, refusing
from ofdmfas.io import text
from ofdmfas.io.tables.cells import NameKey, even_step, name_key
from ofdmfas.io.tables.table import Table, read_table, suffix_of
from ofdmfas.io.text import check_expanded, library, read_bytes, unzipped
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import Keyed, setting

MAT_SECONDS = 120


def _labels(users: Any) -> Any:
    several = isinstance(users, list | tuple | range | np.ndarray)
    if several and not 0 < len(users) <= limits.USERS:
        raise InputError(f"users must list 1 to {limits.USERS:,} of the file's users")
    return (
        users if users is None else tuple(np.array(users if several else [users], object).tolist())
    )


def _label(_: Any, field: Any, value: Any) -> None:
    for item in value if field.name == "users" else [value]:
        if isinstance(item, bool) or not isinstance(item, str | int | np.integer):
            raise InputError(f"{field.name} must be given by number or by name, got {item!r}")


def _extent(value: Any) -> Any:
    return {True: "user", False: None}[value] if isinstance(value, bool) else value


@attrs.frozen(kw_only=True)
class Reading(Keyed):
    """The keywords of ``read_paths``, and a scenario's ``file`` section."""

    prefix = "file."
    node: int | str | None = setting(
        None, _label, "Which node of a [path file](tables.md#picking-and-adjusting) has the array"
    )
    users: tuple[int | str, ...] | None = setting(
        None,
        _label,
        "Those to take, in this order, as the file names them: `[3, 7]` or `10-19`",
        converter=_labels,
    )
    step: int | None = setting(None, whole(0), "The time step, counted from 0")
    facing: float | None = setting(
        None, number(-360, 360), "The azimuth in degrees that the array faces, in place of 90"
    )
    remove_delay: str | None = setting(
        None,
        one_of("user", "common"),
        "`user` starts each user's delays at 0, and `common` takes the same off all",
        converter=_extent,
    )
    normalize: str | None = setting(
        None,
        one_of("user", "common"),
        "`user` gives each user a power gain of 1, and `common` their mean",
        converter=_extent,
    )
    tx_power_dbm: float | None = setting(
        None, number(-200, 200), "What was sent, where a file gives the power received"
    )
    baseband: bool | None = setting(
        None, flag, "Whether the phases already hold the carrier's turn over each delay"
    )


def read_arrays(file: Path) -> dict[str, Array]:
    """Read a .npz or .mat file's arrays by name. Those in a struct are called "struct.field"."""
    data, suffix, arrays = read_bytes(file), file.suffix.lower(), {}
    # On a damaged file, the loaders raise a dozen kinds.
    with refusing(f"{file} is damaged or not a {suffix} file", "save it again", Exception):
        archive = unzipped(file, data if suffix == ".npz" else _mat_to_npz(file, data))
        for member in archive.namelist():
            try:
                array = np.lib.format.read_array(archive.open(member), allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                array = np.array(None)  # an error only if the name is one that is needed
            arrays[member.removesuffix(".npy")] = array
    if not arrays:
        raise InputError(f"{file} holds no arrays")
    return arrays


def _mat_to_npz(file: Path, data: bytes) -> bytes:
    """One wrong bit can crash the libraries' readers, so those run in a process of their own."""
    if data.startswith((b"# Created by Octave", b"\x89HDF")):
        raise InputError(f"{file} is in a format of Octave's own; save it with -v7")
    if data[124:128] == b"\0\2IM":  # version 7.3
        library("h5py", "matlab", file)
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat_to_npz.py"))]
    places = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    env = os.environ | places | {"MAX_BYTES": str(text.MAX_BYTES)}
    done = subprocess.run(command, input=data, capture_output=True, timeout=MAT_SECONDS, env=env)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        check_expanded(file, int(said) if said.isdecimal() else 0)
        raise ValueError(said[:200] or "its reader crashed on it")
    return done.stdout


def without_structs(arrays: dict[str, Array]) -> dict[str, Array]:
    """By their own names in lower case, without the struct that they may stand in."""
    return {name.rpartition(".")[2].lower(): array for name, array in arrays.items()}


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
    """A file, with the user's picks. Its content is loaded once, however many readers look at it.

    notes    what was assumed or left out, for the user to see
    used     the options that a reader has heeded
    users    the names of those that were picked
    carrier  in Hz, if the file states it
    """

    path: Path
    reading: Reading = attrs.Factory(Reading)
    numerology: Numerology = attrs.Factory(Numerology)
    notes: list[str] = attrs.Factory(list)
    used: set[str] = attrs.Factory(set)
    users: list[str] = attrs.Factory(list)
    carrier: float | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        return suffix_of(self.path)

    @property
    def has_carrier(self) -> bool:
        """Whether the carrier was set, if only to what the default is."""
        return self.numerology.carrier_hz is not attrs.fields(Numerology).carrier_hz.default

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """By name; none unless it is a .npz or .mat file."""
        return read_arrays(self.path) if self.suffix in (".npz", ".mat") else {}

    @functools.cached_property
    def table(self) -> Table:
        return read_table(self.path)

    @functools.cached_property
    def headings(self) -> list[list[str]]:
        """The arrays' names, or each row that may be the table's header."""
        names = [key.rpartition(".")[2] for key in self.arrays]
        return [names] if names else [row.cells[:1000] for row in self.table.top]

    def option(self, name: str) -> Any:
        """Give one of the user's picks, which thereby counts as heeded."""
        self.used.add(name)
        return getattr(self.reading, name)

    def node(self, nodes: Sequence[object], usual: Sequence[object] = ()) -> int:
        """Find the node with the array: the one that the user names, or the only ``usual`` one."""
        wanted = usual if (given := self.option("node")) is None else [given]
        keys = [name_key(str(node)) for node in nodes]
        if len(wanted) != 1 or name_key(str(wanted[0])) not in keys:
            raise InputError(
                f"{self} has the nodes {listed(nodes)}; name the one with the array in file.node "
                "(in Python, node=)"
            )
        return keys.index(name_key(str(wanted[0])))

    def step(self, count: int) -> int:
        """Choose one of so many time steps."""
        if (step := self.option("step")) is None and count > 1:
            self.notes.append(f"the first of {count:,} time steps is taken; choose with file.step")
        if (step or 0) >= max(count, 1):
            raise InputError(f"{self} has {count:,} time steps, counted from 0, so no step {step}")
        return int(step or 0)

    def gain_of(self, dbm: Real, usual: float) -> Real:
        """Convert powers received to amplitudes."""
        if (sent := self.option("tx_power_dbm")) is None:
            self.notes.append(f"{usual:g} dBm is taken as sent; if not, set file.tx_power_dbm")
        return amplitude(dbm - (usual if sent is None else sent))

    def state_carrier(self, middle: float, low: float, high: float) -> None:
        """Take the carrier from the file's frequencies, unless one is set among them."""
        grid = self.numerology
        if self.has_carrier and not low * (1 - 1e-6) <= grid.carrier_hz <= high * (1 + 1e-6):
            raise InputError(f"{self} {carrier_conflict(middle, grid.carrier_hz)}")
        if not self.has_carrier and middle != grid.carrier_hz:
            others = ", the middle of its frequencies; ofdm.carrier_hz can choose another of them"
            self.notes.append(
                f"the carrier is taken as {middle / 1e9:.9g} GHz{others * (low < high)}"
            )
        self.carrier = grid.carrier_hz if self.has_carrier else middle
        self.numerology = attrs.evolve(grid, carrier_hz=self.carrier)

    def note_default_carrier(self, use: str) -> None:
        """Say what the carrier is used for, if neither the user nor the file gave it."""
        if not self.has_carrier:
            self.notes.append(
                f"{use} at the default carrier of {self.numerology.carrier_hz / 1e9:g} GHz, which "
                "is wrong unless the file is of that too; set ofdm.carrier_hz"
            )

    def at_baseband(self, gain: Complex, seconds: Real, *, usually: bool = True) -> Complex:
        """Turn the gains by exp(-j 2 pi carrier delay), unless they have been."""
        if usually if (given := self.option("baseband")) is None else given:
            return gain
        self.note_default_carrier("the delays turn the phases")
        return np.asarray(gain * np.exp(-2j * np.pi * self.numerology.carrier_hz * seconds))

    def padding(self, arrays: Sequence[Array]) -> Mask:
        """Find where all are 0, as if a path of 0 dB came from straight up in no time."""
        zero = np.all([array == 0 for array in arrays], axis=0)
        if zero.any():
            self.notes.append(f"where all is 0 ({zero.sum():,} times), it is taken for padding")
        return np.asarray(zero)

    def traced(
        self, users: Iterable[object], owner: Integers, rays: Sequence[Array], baseband: bool = True
    ) -> Found:
        """Convert amplitudes, phases in radians, seconds, and zeniths and azimuths in degrees."""
        names, (size, phase, seconds, zenith, azimuth) = [*map(str, users)], rays
        if not (finite := np.isfinite(rays).all(0)).all():
            raise InputError(
                f"{self}: a path of user {names[owner[finite.argmin()]]} lacks a value"
            )
        if like_radians(np.r_[zenith, azimuth]):
            self.notes.append("no angle is over 6.3, as with radians, but all are taken as degrees")
        gain = self.at_baseband(size * np.exp(1j * phase), seconds, usually=baseband)
        values = {"gain": gain, "delay": seconds * self.numerology.bandwidth_hz}
        return Found(
            names, owner, values | {"zenith": np.radians(zenith), "azimuth": np.radians(azimuth)}
        )

    def pick(self, users: Sequence[str], heard: Integers | None = None) -> Integers:
        """Give each of the file's users its place among those that are picked, or -1."""
        picked = list(range(len(users)))
        if self.reading.users is not None:
            places, picked = {name_key(name): k for k, name in enumerate(users)}, []
            names = (name for item in self.reading.users for name in _spelt_out(str(item), places))
            for name in itertools.islice(names, limits.USERS + 1):
                if name_key(name) not in places:
                    raise InputError(f"{self} has no user {name!r}; it has {listed(users)}")
                picked.append(places[name_key(name)])
        if not 0 < len(set(picked)) == len(picked) <= limits.USERS:
            some = [users[k] for k in np.unique(range(len(users)) if heard is None else heard)[:10]]
            span = f"{some[0]}-{some[-1]}" if even_step(some) == 1 else f"[{','.join(some)}]"
            raise InputError(
                f"{self} has {len(users):,} users, and 1 to {limits.USERS:,} users can be taken, "
                f"each once; pick some with file.users (in Python, users=), such as {span}"
            )
        self.users, number = [users[k] for k in picked], np.full(len(users), -1)
        number[picked] = range(len(picked))
        return number

    def note_silent(self, heard: Any) -> None:
        """Name the picked users that are not heard."""
        if silent := [name for name, some in zip(self.users, heard, strict=True) if not some]:
            self.notes.append(
                f"no path comes from user {listed(silent)}, and each such user adds 1 to the MSE; "
                "pick the others with file.users"
            )

    def normalized(self, gain: Complex, power_of: Callable[[Complex], Real]) -> Complex:
        """Scale gains (..., K, L) as ``file.normalize`` asks, by a measure of each user's power."""
        if not (self.reading.normalize and gain.any()):
            return gain
        power = power_of(gain := gain / abs(gain).max())[:, None]
        power = power if self.reading.normalize == "user" else power[power > 0].mean()
        return np.asarray(gain / np.sqrt(np.where(power > 0, power, 1)))


def carrier_conflict(stated: float, key: float) -> str:
    """Word the end of the message about a file's carrier that a key contradicts."""
    return (
        f"was taken at {stated / 1e9:.9g} GHz, but ofdm.carrier_hz, or its preset, says "
        f"{key / 1e9:.9g}; set ofdm.carrier_hz={stated:.12g}"
    )


def like_radians(angles: Real) -> bool:
    known = angles[~np.isnan(angles)]
    return bool(abs(known).max(initial=0) <= 6.3 and len(np.unique(known[known % 1 != 0])) >= 4)


def amplitude(decibels: Real) -> Real:
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (np.asarray(decibels, float) / 20))


def _spelt_out(item: str, known: dict[NameKey, int]) -> Iterator[str]:
    span = re.fullmatch(r"(\d{1,9})\s*-\s*(\d{1,9})", item)
    if span and name_key(item) not in known:
        return map(str, range(int(span[1]), int(span[2]) + 1))
    return iter([item])


def paths_of(source: Source, found: Found) -> Paths:
    """Make the channel of the picked users, adjusted as the user asks."""
    rays, extent = _padded(found, source), source.reading.remove_delay
    heard = rays["gain"] != 0
    source.note_silent(heard.any(1))
    if "azimuth" in rays and (facing := source.option("facing")) is not None:
        rays["azimuth"] = rays["azimuth"] - np.radians(facing - 90)
    if extent:
        first = rays["delay"].min(1, keepdims=True, where=heard, initial=np.inf)
        rays["delay"] = np.where(
            heard, rays["delay"] - (first if extent == "user" else first.min()), 0
        )
    rays["gain"] = source.normalized(rays["gain"], lambda gain: (abs(gain) ** 2).sum(1))
    if abs(rays["delay"]).max() > limits.DELAY:
        raise InputError(
            f"{source}: a delay is over the limit of {limits.DELAY:,} samples; check its unit, or "
            "set file.remove_delay"
        )
    distance = rays.pop("distance", None)
    paths = Arrivals.traced(**rays) if "zenith" in rays else Paths.from_angles(**rays)
    return (
        paths if distance is None else NearField.of(paths, np.where(distance > 0, distance, np.inf))
    )


def _padded(found: Found, source: Source) -> dict[str, Array]:
    """Make (K, L) arrays, filled up with zeros. Each user's paths keep their order."""
    user = source.pick(found.users, found.owner)[found.owner]
    if np.bincount(user[user >= 0], minlength=1).max() > limits.PATHS:
        user[found.values["gain"] == 0] = -1  # the file's own padding
    order = np.argsort(user, kind="stable")[(user < 0).sum() :]
    counts = np.bincount(user[order], minlength=len(source.users))
    if counts.max() > limits.PATHS:
        raise InputError(
            f"{source}: user {source.users[counts.argmax()]} is over the limit of "
            f"{limits.PATHS:,} paths; keep the strongest"
        )
    filled, rays = np.arange(max(counts.max(), 1)) < counts[:, None], {}
    for name, values in found.values.items():
        rays[name] = np.zeros(filled.shape, np.result_type(values, float))
        rays[name][filled] = values[order]
    return rays

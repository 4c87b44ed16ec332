"""A file of paths as its readers see it, what they find in it, and the channel that this makes."""

import functools
import io
import itertools
import os
import re
import struct
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.near_field import NearField
from ofdmfas.channel.scattering import Arrivals
from ofdmfas.errors import InputError, listed, refusing
from ofdmfas.io.tables.cells import NameKey, even_step, name_key
from ofdmfas.io.tables.table import Table, read_table
from ofdmfas.io.text import MIB, read_bytes
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.output.files import PathLike
from ofdmfas.validation import limits
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import Keyed, setting

ARRAY_SUFFIXES = (".npz", ".mat")
MAT_SECONDS = 120
MAX_BYTES = 256 * MIB  # on disk, and expanded

_MAT_HEADER = 128
_MAT_COMPRESSED = 15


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


def read_arrays(file: PathLike) -> dict[str, Array]:
    """The file's arrays by name. Those in a MATLAB struct are called "struct.field"."""
    data = read_bytes(file, MAX_BYTES)
    suffix = Path(file).suffix.lower()
    # On a damaged file, the loaders raise a dozen kinds.
    with refusing(f"{file} is damaged or not a {suffix} file", "save it again", Exception):
        return _read_npz(file, data) if suffix == ".npz" else _read_mat(file, data)


def without_structs(arrays: dict[str, Array]) -> dict[str, Array]:
    """By their own names in lower case, without the struct that they may stand in."""
    return {name.rpartition(".")[2].lower(): array for name, array in arrays.items()}


def _check_expanded(file: PathLike, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{file} expands past the limit of {MAX_BYTES // MIB} MiB; save only the paths in it"
        )


def _read_npz(file: PathLike, data: bytes) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_expanded(file, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            with archive.open(member) as stream:
                try:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    array = np.array(None)  # an error only if the name is one that is needed
            arrays[member.removesuffix(".npy")] = array
    return arrays


def _read_mat(file: PathLike, data: bytes) -> dict[str, Array]:
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave", b"\x89HDF")):
        raise InputError(f"{file} is in a format that SciPy does not read; save it with -v7")
    _check_mat_size(file, data)
    # One wrong bit can crash SciPy's reader, so that runs in a process of its own.
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat_to_npz.py"))]
    places = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, input=data, capture_output=True, timeout=MAT_SECONDS, env=os.environ | places
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said[:200] or "SciPy's reader crashed on it")
    return _read_npz(file, done.stdout)


def _check_mat_size(file: PathLike, data: bytes) -> None:
    """Inflate each variable and drop the result, since the format does not record its size."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    offset, total = _MAT_HEADER, 0
    while order and offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        start, offset = offset + 8, offset + 8 + size
        if kind == _MAT_COMPRESSED:
            inflater, end = zlib.decompressobj(), min(offset, len(data))
            for piece in range(start, end, 4096):
                total += len(inflater.decompress(data[piece : min(piece + 4096, end)]))
                _check_expanded(file, total)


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

    @property
    def has_carrier(self) -> bool:
        """Whether the carrier was set, if only to what the default is."""
        return self.numerology.carrier_hz is not attrs.fields(Numerology).carrier_hz.default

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
        if not self.has_carrier:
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


def like_radians(angles: Real) -> bool:
    return bool(abs(angles).max(initial=0) <= 6.3 and len(np.unique(angles[angles % 1 != 0])) >= 4)


def amplitude(decibels: Real) -> Real:
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (np.asarray(decibels, float) / 20))


def assemble(found: Found, source: Source) -> tuple[Paths, list[str]]:
    """The channel, and its users' names."""
    for name in ("node", "step", "tx_power_dbm", "baseband"):
        if getattr(source.reading, name) not in (None, 0) and name not in source.used:
            raise InputError(f"{source} has nothing that file.{name} applies to; leave that out")
    picked = picked_users(found.users, source, found.owner)
    names, rays = [found.users[k] for k in picked], _padded(found, picked, source)
    heard = rays["gain"] != 0
    if silent := [name for name, some in zip(names, heard.any(1), strict=True) if not some]:
        source.notes.append(
            f"no path comes from user {listed(silent)}, and each such user adds 1 to the MSE; "
            "pick the others with file.users"
        )
    _adjust(rays, source)
    if abs(rays["delay"]).max() > limits.DELAY:
        raise InputError(
            f"{source}: a delay is over the limit of {limits.DELAY:,} samples; check its unit, or "
            "set file.remove_delay"
        )
    distance = rays.pop("distance", None)
    paths = Arrivals.traced(**rays) if "zenith" in rays else Paths.from_angles(**rays)
    if distance is not None:
        paths = NearField.of(paths, np.where(distance > 0, distance, np.inf))
    return paths, names


def picked_users(users: Sequence[str], source: Source, heard: Integers | None = None) -> list[int]:
    if (wanted := source.reading.users) is None:
        if not 0 < len(users) <= limits.USERS:
            some = [users[k] for k in np.unique(range(len(users)) if heard is None else heard)[:10]]
            span = f"{some[0]}-{some[-1]}" if even_step(some) == 1 else f"[{','.join(some)}]"
            raise InputError(
                f"{source} has {len(users):,} users, and 1 to {limits.USERS:,} users can be taken; "
                f"pick some with file.users (in Python, users=), such as {span}"
            )
        return list(range(len(users)))
    places, picked = {name_key(name): k for k, name in enumerate(users)}, []
    names = (name for item in wanted for name in _spelt_out(str(item), places))
    for name in itertools.islice(names, limits.USERS + 1):
        if name_key(name) not in places:
            raise InputError(f"{source} has no user {name!r}; it has {listed(users)}")
        picked.append(places[name_key(name)])
    if not 0 < len(set(picked)) == len(picked) <= limits.USERS:
        raise InputError(f"file.users must name 1 to {limits.USERS:,} users, each once")
    return picked


def _spelt_out(item: str, known: dict[NameKey, int]) -> Iterator[str]:
    span = re.fullmatch(r"(\d{1,9})\s*-\s*(\d{1,9})", item)
    if span and name_key(item) not in known:
        return map(str, range(int(span[1]), int(span[2]) + 1))
    return iter([item])


def _padded(found: Found, picked: list[int], source: Source) -> dict[str, Array]:
    """(K, L) arrays, filled up with zeros. Each user's paths keep their order."""
    row = np.full(len(found.users), -1)
    row[picked] = range(len(picked))
    kept = row[found.owner] >= 0
    if np.bincount(found.owner[kept], minlength=1).max() > limits.PATHS:
        kept &= found.values["gain"] != 0  # the file's own padding
    user: Integers = row[found.owner[kept]]
    counts = np.bincount(user, minlength=len(picked))
    if counts.max() > limits.PATHS:
        raise InputError(
            f"{source}: user {found.users[picked[counts.argmax()]]} is over the limit of "
            f"{limits.PATHS:,} paths; keep the strongest"
        )
    order = np.argsort(user, kind="stable")
    slot = np.arange(len(user)) - (np.cumsum(counts) - counts)[user[order]]
    rays = {}
    for name, values in found.values.items():
        rays[name] = np.zeros((len(picked), max(counts.max(), 1)), np.result_type(values, float))
        rays[name][user[order], slot] = values[kept][order]
    return rays


def _adjust(rays: dict[str, Array], source: Source) -> None:
    reading, heard = source.reading, rays["gain"] != 0
    if reading.facing is not None:
        if "azimuth" not in rays:
            raise InputError(
                f"{source} has theta and phi, which no azimuth in file.facing can turn"
            )
        rays["azimuth"] = rays["azimuth"] - np.radians(reading.facing - 90)
    if reading.remove_delay:
        first = rays["delay"].min(1, keepdims=True, where=heard, initial=np.inf)
        first = first if reading.remove_delay == "user" else first.min()
        rays["delay"] = np.where(heard, rays["delay"] - first, 0.0)
    if reading.normalize and heard.any():
        gain = rays["gain"] / abs(rays["gain"]).max()
        power = (abs(gain) ** 2).sum(1, keepdims=True)
        power = power if reading.normalize == "user" else power[power > 0].mean()
        rays["gain"] = gain / np.sqrt(np.where(power > 0, power, 1))

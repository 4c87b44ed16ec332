"""A file of paths as its readers see it, what they find in it, and the channel that this makes."""

import functools
import os
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.scattering import Arrivals, NearField
from ofdmfas.errors import InputError, listed, refusing
from ofdmfas.io import text
from ofdmfas.io.tables.cells import even_step, name_key
from ofdmfas.io.tables.table import Table, read_table, suffix_of
from ofdmfas.io.text import check_expanded, library, read_bytes, unzipped
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import Keyed, setting

MAT_SECONDS = 120


def _labels(users: Any) -> Any:
    if isinstance(users, list | tuple | range | np.ndarray) and not 0 < len(users) <= limits.USERS:
        raise InputError(f"users must list 1 to {limits.USERS:,} of the file's users")
    return None if users is None else tuple(np.array(users, object, ndmin=1).tolist())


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
        "The users to take, in this order, as the file names them: `[3, 7]` or `10-19`",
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
    mend = "save it again" + ", in Octave with -v7" * (suffix == ".mat")
    # On a damaged file, the loaders raise a dozen kinds.
    with refusing(f"{file} is damaged or not a {suffix} file", mend, Exception):
        archive = unzipped(file, data if suffix == ".npz" else _mat_to_npz(file, data))
        for member in archive.namelist():
            arrays[name := member.removesuffix(".npy").lstrip(".")] = np.array(None)
            with suppress(ValueError):  # objects are an error only under a name that is needed
                arrays[name] = np.lib.format.read_array(archive.open(member), allow_pickle=False)
    return arrays or {"": np.array(None)}


def _mat_to_npz(file: Path, data: bytes) -> bytes:
    """One wrong bit can crash the libraries' readers, so those run in a process of their own."""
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

    @property
    def named(self) -> dict[str, Any]:
        """The arrays by their own names in lower case, without any struct that they stand in."""
        return {name.rpartition(".")[2].lower(): array for name, array in self.arrays.items()}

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

    def state_carrier(self, carrier: float, span: Sequence[float] = ()) -> None:
        """Take the file's carrier, unless one is set: that must be within its frequencies' span."""
        key, (low, high) = self.numerology.carrier_hz, span or (carrier, carrier)
        if self.has_carrier and not low * (1 - 1e-6) <= key <= high * (1 + 1e-6):
            raise InputError(f"{self} {carrier_conflict(carrier, key)}")
        if not self.has_carrier and carrier != key:
            mend = "; ofdm.carrier_hz can choose another of its frequencies" * (low < high)
            self.notes.append(f"the carrier is taken as {carrier / 1e9:.9g} GHz{mend}")
        self.carrier = key if self.has_carrier else carrier
        self.numerology = attrs.evolve(self.numerology, carrier_hz=self.carrier)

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

    def pick(self, users: Sequence[str], heard: Integers | None = None) -> Integers:
        """Give each of the file's users its place among those that are picked, or -1."""
        picked = list(range(len(users)))
        if self.reading.users is not None:
            places, picked = {name_key(name): k for k, name in enumerate(users)}, []
            for item in map(str, self.reading.users):
                ends = re.fullmatch(r"(\d{1,9})\s*-\s*(\d{1,9})", item)
                ends = None if name_key(item) in places else ends
                for name in range(int(ends[1]), int(ends[2]) + 1) if ends else [item]:
                    if (key := name_key(str(name))) not in places:
                        raise InputError(f"{self} has no user '{name}'; it has {listed(users)}")
                    picked.append(places[key])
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

    def normalized(self, gain: Complex, power_of: Callable[[Complex], Real]) -> Complex:
        """Scale gains (..., K, L) as ``file.normalize`` asks, and name the users who have none."""
        heard = gain.any(-1).reshape(-1, len(self.users)).any(0)
        if silent := listed(self.users[k] for k in np.flatnonzero(~heard)):
            self.notes.append(
                f"no path comes from user {silent}, and each such user adds 1 to the MSE; pick the "
                "others with file.users"
            )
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


def paths_of(source: Source, users: Sequence[str], owner: Integers, **values: Array) -> Paths:
    """Make the channel of the picked users, adjusted as the user asks.

    ``users`` are all that the file names, and ``owner`` is each path's place among them. ``values``
    are each path's gain, delay, and zenith and azimuth or theta and phi, with perhaps doppler and
    distance, in the model's units.
    """
    user = source.pick(users, owner)[owner]
    if np.bincount(user[user >= 0], minlength=1).max() > limits.PATHS:
        user[values["gain"] == 0] = -1  # the file's own padding
    order = np.argsort(user, kind="stable")[(user < 0).sum() :]
    counts = np.bincount(user[order], minlength=len(source.users))
    if counts.max() > limits.PATHS:
        fault = f"is over the limit of {limits.PATHS:,} paths; keep the strongest"
        raise InputError(f"{source}: user {source.users[counts.argmax()]} {fault}")
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    rays = {name: np.zeros(filled.shape, np.result_type(v, float)) for name, v in values.items()}
    for name, own in values.items():
        rays[name][filled] = own[order]
    if "azimuth" in rays and (facing := source.option("facing")) is not None:
        rays["azimuth"] -= np.radians(facing - 90)
    if extent := source.reading.remove_delay:
        first = rays["delay"].min(1, keepdims=True, where=rays["gain"] != 0, initial=np.inf)
        rays["delay"] -= first if extent == "user" else first.min()
        rays["delay"][rays["gain"] == 0] = 0
    rays["gain"] = source.normalized(rays["gain"], lambda gain: (abs(gain) ** 2).sum(1))
    if abs(rays["delay"]).max() > limits.DELAY:
        fault = f"over the limit of {limits.DELAY:,} samples"
        raise InputError(f"{source}: a delay is {fault}; check its unit, or set file.remove_delay")
    far = rays.pop("distance", None)
    paths = Arrivals.traced(**rays) if "zenith" in rays else Paths.from_angles(**rays)
    return paths if far is None else NearField.of(paths, np.where(far > 0, far, np.inf))

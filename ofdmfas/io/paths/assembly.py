"""From the paths that a reader found to the channel that the user asked for."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ofdmfas.channel.near_field import NearField
from ofdmfas.channel.scattering import Arrivals
from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.source import Found, Source
from ofdmfas.io.tables.cells import NameKey, even_step, name_key
from ofdmfas.model import Paths
from ofdmfas.numerics.arrays import Array, Integers
from ofdmfas.validation import limits


def assemble(found: Found, source: Source) -> tuple[Paths, list[str]]:
    """The channel, and its users' names."""
    _refuse_unheeded(source)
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


def _refuse_unheeded(source: Source) -> None:
    for name in ("node", "step", "tx_power_dbm", "baseband"):
        if getattr(source.reading, name) not in (None, 0) and name not in source.used:
            raise InputError(f"{source} has nothing that file.{name} applies to; leave that out")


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

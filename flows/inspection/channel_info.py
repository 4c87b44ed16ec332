"""What a file of paths or a scan holds, and the settings that would suit it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ofdmfas.channel.delay_fit import band_power
from ofdmfas.channel.isotropic import FILTER_SPAN
from ofdmfas.channel.scan import Scan
from ofdmfas.io.paths.formats.deepmimo import is_scenario
from ofdmfas.io.paths.reader import SUFFIXES, understand
from ofdmfas.io.sigmf.storage import META
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.scenario import Scenario

HEARD_DB = 10  # at one antenna, as in the default scenario


def is_channel_file(file: PathLike) -> bool:
    """Whether it is meant as one, and not as a capture."""
    path = Path(file)
    described = any(Path(f"{name}{META}").exists() for name in (path, path.parent / path.stem))
    named = path.suffix.lower() in {*SUFFIXES} - {".dat"}
    return is_scenario(path) or (named and not described and not path.is_dir())


def describe_channel(file: PathLike, scenario: Scenario) -> dict[str, Any]:
    """In plain values, with one entry a user in each list. A user with no path has None there."""
    grid = scenario.ofdm
    found = understand(file, scenario.file, grid)
    channel, delay = found.channel, found.channel.delay
    if isinstance(channel, Scan):
        # Taps closer than a sample interfere, so their powers do not add up to the band's.
        power = (abs(channel.taps) ** 2).mean(0)
        total = np.where(power.any(1), power.sum(1), 1)
        power *= (band_power(channel.taps, delay, grid) / total)[:, None]
    else:
        power = abs(channel.gain) ** 2
    users = [(own[own > 0], late[own > 0]) for own, late in zip(power, delay, strict=True)]
    nanoseconds, notes = 1e9 / grid.bandwidth_hz, list(found.notes)

    def each(figure: Any) -> list[float | None]:
        return [round(float(figure(*user)), 3) if len(user[0]) else None for user in users]

    gains = each(lambda power, _: 10 * np.log10(power.sum()))
    heard = [gain for gain in gains if gain is not None]
    last = max((late.max() for _, late in users if len(late)), default=0.0)
    longest = max((np.ptp(late) for _, late in users if len(late)), default=0.0)
    cp, aligned = (math.ceil(samples) + FILTER_SPAN for samples in (last, longest))
    if cp > grid.cp and aligned < cp:
        notes.append(
            f"with file.remove_delay=user, as timing advance does, a prefix of {aligned} suits"
        )
    if heard and max(heard) - min(heard) > 30:
        notes.append("the users' gains differ by over 30 dB; file.normalize=user evens them")
    return {
        "format": found.format,
        "users": len(users),
        "names": found.users,
        **(_geometry(channel) if isinstance(channel, Scan) else {}),
        "taps" if isinstance(channel, Scan) else "paths": [len(own) for own, _ in users],
        "gain_db": gains,
        "first_delay_ns": each(lambda _, late: late.min() * nanoseconds),
        "delay_spread_ns": each(
            lambda own, late: np.cov(late, aweights=own, ddof=0) ** 0.5 * nanoseconds
        ),
        "suggested_snr_db": round(HEARD_DB - min(heard)) if heard else None,
        "suggested_cp": cp,
        "notes": notes,
    }


def _geometry(scan: Scan) -> dict[str, Any]:
    return {
        "points": len(scan.points),
        "extent_wavelengths": (2 * scan.ports.corner).round(4).tolist(),
        "centre_wavelengths": scan.centre.round(4).tolist(),
        "step_wavelengths": round(scan.ports.step, 4) or None,
    }

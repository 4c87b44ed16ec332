"""What a file holds: paths, a scan, a data table or a capture."""

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.scan import Scan, band_power
from ofdmfas.channel.scattering import FILTER_SPAN
from ofdmfas.errors import InputError
from ofdmfas.io import DataTable, read_data
from ofdmfas.io.paths.columns import LABELS, count_known, meaning_of
from ofdmfas.io.paths.reader import SUFFIXES, format_of, understand
from ofdmfas.io.paths.simulators import is_scenario
from ofdmfas.io.paths.source import Reading, Source
from ofdmfas.io.sigmf.extension import channels_and_samples
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.io.sigmf.storage import META
from ofdmfas.model import Numerology
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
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


TELLING = 3  # headings of a path's quantities, with which a table is meant as one of paths


def is_data_file(file: PathLike) -> bool:
    """Whether it is an array, or a table that is neither of paths nor a scan."""
    source = Source(Path(file), Reading(), Numerology())
    if not is_channel_file(file) or format_of(source) != "table":
        return source.suffix in (".npy", ".xlsm")
    rows = (row.cells[:1000] for row in source.table.top)
    headings = ({c for c in row if (meaning_of(c) or [""])[0] not in LABELS} for row in rows)
    return max(count_known([*row]) for row in headings) < TELLING


def describe_data(table: DataTable) -> dict[str, Any]:
    users, values = table.values.shape
    return {
        "format": "data",
        "read": table.summary,
        "users": users,
        "names": list(table.users or ()),
        "values": values,
        "columns": list(table.columns or ()),
        "missing": int(np.isnan(table.values).sum()) if table.gaps else 0,
        "notes": [note for note in table.notes if note != table.summary],
    }


def info(
    capture: PathLike | Recording | DataTable,
    *,
    scenario: ScenarioLike = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Describe any capture, file of paths or data table in plain values. What is unknown is None.

    ``samples`` counts one channel's, and ``mean_power`` is the mean of |x|^2 over all channels.
    A file of paths is read as the ``scenario`` would read it.
    """
    if isinstance(capture, DataTable):
        return describe_data(capture)
    if not isinstance(capture, Recording) and is_data_file(capture):
        with warnings.catch_warnings(action="ignore"):  # they are among its notes
            return describe_data(read_data(capture))
    if not isinstance(capture, Recording) and is_channel_file(capture):
        return describe_channel(capture, as_scenario(scenario))
    recording = as_recording(capture)
    spec, rate, notes = recording.spec, recording.sample_rate, list(recording.notes)
    powers = _channel_powers(recording, progress)
    if recording.samples and None in powers:
        notes.append("some samples are NaN or infinite; is the datatype right?")
    for kind in recording.side_files:
        try:
            recording.side_file(kind)
        except InputError as error:
            notes.append(str(error))
    frequency = recording.captures[0].get("core:frequency")
    known = isinstance(frequency, int | float) and abs(frequency) < 1e300
    description = recording.metadata.get("core:description")
    ports, coupling = (recording.metadata.get(f"ofdmfas:{key}") for key in ("ports", "coupling"))
    labels = Counter(str(a["core:label"]) for a in recording.annotations if "core:label" in a)
    return {
        "datatype": recording.datatype,
        "channels": recording.channels,
        "samples": recording.samples,
        "sample_rate": rate,
        "mean_power": None if None in powers else sum(p / len(powers) for p in powers if p) + 0.0,
        "channel_powers": powers,
        "seconds": _finite(recording.samples / rate) if rate else None,
        "frequency": frequency if known else None,
        "description": None if description is None else str(description),
        "captures": len(recording.captures),
        "annotations": len(recording.annotations),
        "labels": dict(labels),
        "ticks": recording.samples // channels_and_samples(spec)[1] if spec else None,
        "numerology": attrs.asdict(spec.numerology) if spec and spec.numerology else None,
        "ports": len(ports) if isinstance(ports, list) else None,
        "coupling": str(coupling.get("model")) if isinstance(coupling, dict) else None,
        "side_files": list(recording.side_files),
        "notes": list(dict.fromkeys(notes)),
    }


def _channel_powers(recording: Recording, progress: bool) -> list[float | None]:
    energy = np.zeros(recording.channels)
    with (
        np.errstate(all="ignore"),
        progress_bar(recording.samples, "samples", shown=progress) as bar,
    ):
        for block in recording.blocks():
            parts = block.view(block.real.dtype).astype(float)
            energy += np.einsum("tc,tc->c", parts, parts).reshape(len(energy), -1).sum(axis=1)
            bar.update(len(block))
        return [_finite(power) for power in (energy / recording.samples).tolist()]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None

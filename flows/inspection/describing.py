"""What a capture holds."""

import math
import warnings
from collections import Counter
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.inspection.channel_info import describe_channel, is_channel_file
from ofdmfas.flows.inspection.data_info import describe_data, is_data_file
from ofdmfas.io import DataTable, read_data
from ofdmfas.io.sigmf.extension import channels_and_samples
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.scenario.loading import ScenarioLike, as_scenario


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

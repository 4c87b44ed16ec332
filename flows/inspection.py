"""Describing, analyzing and replaying what is stored."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks import Aggregator, Combiner, Demodulator, SigMFSource
from ofdmfas.channel.scan import Scan, band_power
from ofdmfas.channel.scattering import FILTER_SPAN
from ofdmfas.dsp.detection import Detector, Found
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.dsp.ofdm import demodulation
from ofdmfas.errors import BlockError, InputError, gathering, quietly
from ofdmfas.estimate.rounds import ReceivedPilot, separate
from ofdmfas.estimate.timing import offsets_of
from ofdmfas.flows.result import finite, pairs
from ofdmfas.io import DataTable, patterns, read_data
from ofdmfas.io.migrations import current_name
from ofdmfas.io.paths.reader import SUFFIXES, channel_in, format_of, is_whole
from ofdmfas.io.paths.source import Source
from ofdmfas.io.paths.tables import PATHS
from ofdmfas.io.sigmf.extension import channels_and_samples
from ofdmfas.io.sigmf.metadata import whole
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.io.sigmf.storage import META
from ofdmfas.io.tables.columns import LABELS
from ofdmfas.io.tables.table import read_table
from ofdmfas.model.pilots import pilot_plan
from ofdmfas.model.synchronization import BURST, LENGTH, Preamble
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.output.display import Rows, Summary
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.runtime import Block, Flowgraph, Hierarchy, as_block, frequency_domain
from ofdmfas.runtime.block import tunables
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Scenario, pilots_of
from ofdmfas.validation.checks import finite_array
from ofdmfas.version import __version__

HEARD_DB = 10  # at one antenna, as in the default scenario

TELLING = 3  # headings of a path's quantities, with which a table is meant as one of paths

FORMAT_VERSION = 1
STRETCH = 2**16  # samples searched at a time


def info(
    capture: PathLike | Recording | DataTable,
    *,
    scenario: ScenarioLike = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Describe a capture, a channel's file, a pattern or a data table. What is unknown is None.

    Args:
        capture: A path, a ``Recording`` or a ``DataTable``.
        scenario: A file of paths is read as this scenario would read it.
        progress: Whether to show a progress bar.

    Returns:
        A dict that is ready for JSON. ``samples`` counts one channel's, and ``mean_power`` is the
        mean of |x|^2 over all channels.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, flows, run_block
        >>> run_block(blocks.SigMFSink("rx", overwrite=True), np.full((3, 4, 160), 0.5j))
        >>> flows.info("rx")["mean_power"]
        0.25
    """
    if isinstance(capture, DataTable):
        return _describe_data(capture)
    if not isinstance(capture, Recording) and (kind := kind_of(capture)) != "capture":
        if kind == "data":
            with quietly():  # its warnings are among its notes
                return _describe_data(read_data(capture))
        if kind == "pattern":
            return _describe_pattern(capture)
        return _describe_channel(capture, as_scenario(scenario))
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
        "seconds": finite(recording.samples / rate) if rate else None,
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


def kind_of(file: PathLike) -> str:
    """Say what a file is meant as: a "capture", a "channel", a "pattern" or "data"."""
    source = Source(path := Path(file))
    described = any(Path(f"{name}{META}").exists() for name in (path, path.parent / path.stem))
    named = source.suffix in {*SUFFIXES, *patterns.SUFFIXES} - {".dat"}
    if not (is_whole(path) or (named and not described and not path.is_dir())):
        return "data" if source.suffix == ".npy" else "capture"
    if format_of(source) != "table":
        return "channel"
    found = [PATHS.quantities(names) for names in source.headings]
    if not any({"user", "delay"} & {*own} for own in found) and patterns.is_pattern(source.table):
        return "pattern"
    telling = max(sum(quantity not in LABELS for quantity in own) for own in found)
    return "data" if telling < TELLING else "channel"


def _describe_pattern(file: PathLike) -> dict[str, Any]:
    """With one entry a frequency in each list."""
    with quietly(), gathering(notes := list[str]()):
        tables = patterns.patterns_in(read_table(file), notes)
    return {
        "format": "pattern",
        "frequency_hz": [table.hertz for table in tables if table.hertz],
        **{name: [table.facts[name] for table in tables] for name in tables[0].facts},
        "notes": list(dict.fromkeys(notes)),
    }


def _describe_channel(file: PathLike, scenario: Scenario) -> dict[str, Any]:
    """In plain values, with one entry a user in each list. A user with no path has None there."""
    grid = scenario.ofdm
    channel = channel_in(found := Source(Path(file), scenario.file, grid))
    delay = channel.delay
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
    cp, advanced = (math.ceil(samples) + FILTER_SPAN for samples in (last, longest))
    if cp > grid.cp and advanced < cp:
        notes.append(
            f"with file.remove_delay=user, as timing advance does, a prefix of {advanced} suits"
        )
    if heard and max(heard) - min(heard) > 30:
        notes.append("the users' gains differ by over 30 dB; file.normalize=user evens them")
    return {
        "format": format_of(found),
        "carrier_hz": found.carrier,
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


def _describe_data(table: DataTable) -> dict[str, Any]:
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


def _channel_powers(recording: Recording, progress: bool) -> list[float | None]:
    energy = np.zeros(recording.channels)
    bar = progress_bar(recording.samples, "samples", shown=progress)
    with bar, np.errstate(all="ignore"):
        for block in recording.blocks():
            parts = block.view(block.real.dtype).astype(float)
            energy += np.einsum("tc,tc->c", parts, parts).reshape(len(energy), -1).sum(axis=1)
            bar.update(len(block))
        return [finite(power) for power in (energy / recording.samples).tolist()]


@attrs.frozen(eq=False, kw_only=True)
class Analysis(Summary):
    """What ``analyze`` measured on a recording's first frame. ``print`` it for a summary.

    Attributes:
        start: The sample at which the preamble's first tick is best taken to begin.
        noise: The noise variance on a subcarrier, in the recording's units.
        h: The channel (N, M, K) in those units, at the layout of that time, with delays from
            ``start``.
        snr_db: (K,): the SNR in dB that each user reaches on a subcarrier and antenna, at its full
            power.
        frequency: (K,): the carrier offsets, in subcarrier spacings. It is NaN for a user that was
            not heard, and for all if the recording missed the opening, whose ranging symbols alone
            tell it.
        scenario: The keys by which the recording was read.

    Example:
        >>> from ofdmfas import blocks, flows
        >>> loop = flows.build_loop({"control.scheme": "fpa", "impairments.start_offset": 100})
        >>> loop.flowgraph.connect(loop.received, blocks.SigMFSink("rx", overwrite=True))
        >>> _ = loop.flowgraph.run(100)
        >>> flows.analyze("rx").h.shape
        (64, 4, 5)
    """

    start: int
    noise: float
    h: Complex
    snr_db: Real
    frequency: Real
    scenario: Scenario = attrs.field(repr=False)

    @property
    def frequency_hz(self) -> Real:
        """The users' carrier offsets, in Hz."""
        return self.frequency * self.scenario.ofdm.bandwidth_hz / self.scenario.ofdm.subcarriers

    def as_dict(self) -> dict[str, Any]:
        """Return it as a dict, ready for JSON, with None for what is not known."""
        names = ("snr_db", "frequency", "frequency_hz")
        each = {name: [*map(finite, getattr(self, name).tolist())] for name in names}
        versions = {"format_version": FORMAT_VERSION, "version": __version__}
        return {**versions, "start": self.start, "noise": self.noise, **each, "h": pairs(self.h)}

    def _tables(self) -> list[Rows]:
        rows = [
            ("frame start", f"sample {self.start:,}"),
            ("noise", f"{self.noise:.4g} a subcarrier"),
        ]
        for user, (snr, hertz) in enumerate(zip(self.snr_db, self.frequency_hz, strict=True)):
            offset = "not known" if math.isnan(hertz) else f"{hertz:+,.0f} Hz"
            rows.append((f"user {user}", f"SNR {snr:.1f} dB, carrier offset {offset}"))
        return [rows]


def analyze(capture: PathLike | Recording, scenario: ScenarioLike = None) -> Analysis:
    """Find the first frame in a recording of the antennas, of any start and gain, and measure it.

    Args:
        capture: A path, or a ``Recording``.
        scenario: Gives the numerology, the number of users, their power and the pilot plan.

    Returns:
        The frame's start, the noise, and each user's channel, SNR and carrier offset.

    Example:
        >>> from ofdmfas import blocks, flows
        >>> loop = flows.build_loop({"control.scheme": "fpa", "impairments.start_offset": 100})
        >>> loop.flowgraph.connect(loop.received, blocks.SigMFSink("rx", overwrite=True))
        >>> _ = loop.flowgraph.run(100)
        >>> flows.analyze("rx").snr_db.shape
        (5,)
    """
    recording, scenario = as_recording(capture), as_scenario(scenario)
    grid, power = scenario.ofdm, scenario.power
    if not math.isclose(recording.sample_rate or grid.sample_rate, grid.sample_rate, rel_tol=1e-4):
        raise InputError(
            f"{recording.path} has {recording.sample_rate:g} samples a second, and the scenario "
            f"{grid.sample_rate:g}; set ofdm.bandwidth_hz and ofdm.oversampling to match"
        )
    preamble = Preamble(len(power), grid)
    found = _first_frame(recording, preamble)
    count = preamble.opening_ticks if found.opening else LENGTH + preamble.users
    if found.start + (count - 0.25) * grid.symbol_samples > recording.samples:
        raise InputError(
            f"{recording.path} ends within its first frame, which starts at sample {found.start:,}"
        )
    raw = _read(recording, found.start, count * grid.symbol_samples)
    ticks = np.ascontiguousarray(raw.reshape(len(raw), count, -1).swapaxes(0, 1))
    weights = grid.active.astype(complex)
    y = demodulation(grid, weights)(ticks)
    noise = float((abs(y[BURST:LENGTH, :, grid.active]) ** 2).mean())
    if found.opening:
        offsets = offsets_of(y[LENGTH:], y[BURST:LENGTH], preamble, bulk=0)
        # Each user's own offset comes off its samples, or it would leak between the subcarriers.
        ranging = ticks[LENGTH:].reshape(preamble.users, preamble.repeats, *ticks.shape[1:])
        times = np.arange(ranging[0, :, 0].size).reshape(preamble.repeats, 1, -1) / grid.fft_size
        still = ranging * np.exp(-2j * np.pi * np.multiply.outer(offsets.frequency, times))
        h = demodulation(grid, weights * preamble.ranging.conj())(still.mean(1))
        h = h / np.sqrt(power)[:, None, None]
        frequency = np.where(offsets.heard, offsets.frequency, np.nan)
        variance = 1 / power / preamble.repeats
    else:
        name = current_name(recording.metadata.get("ofdmfas:pilot_plan", pilots_of(scenario)))
        plan, frequency = pilot_plan(name, power, grid), np.full(len(power), np.nan)
        heard = [ReceivedPilot(row, np.zeros(0), LENGTH + i) for i, row in enumerate(y[LENGTH:])]
        pilots = separate(heard, plan, np.zeros(len(power))).values()
        h, variance = np.array([p.h for p in pilots]), np.array([p.variance for p in pilots])
    gain = np.maximum((abs(h[..., grid.active]) ** 2).mean((1, 2)) - variance * noise, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr_db = 10 * np.log10(power * gain / noise)
    return Analysis(
        start=found.start, noise=noise, h=h.T, snr_db=snr_db, frequency=frequency, scenario=scenario
    )


def _first_frame(recording: Recording, preamble: Preamble) -> Found:
    detector, lead = Detector(preamble, recording.channels), preamble.numerology.symbol_samples
    stretch = max(STRETCH, 4 * detector.reach)
    for first in range(-lead, recording.samples, stretch):
        raw = _read(recording, first - lead, lead + stretch + detector.reach)
        stop = lead + min(stretch, recording.samples - first - (LENGTH - 1) * lead)
        if found := detector.find(raw, lead, stop):
            return found._replace(start=found.start + first - lead)
    raise InputError(
        f"no signal: {recording.path} holds no preamble of this numerology; the ready loop sends "
        "them with control.sync=true"
    )


def _read(recording: Recording, first: int, count: int) -> Complex:
    """(M, count), with zeros outside the recording."""
    raw, start = np.zeros((recording.channels, count), complex), max(first, 0)
    samples = recording.read(start, first + count - start).T
    if not np.isfinite(samples).all():
        raise InputError(f"{recording.path} holds samples that are NaN or infinite")
    raw[:, start - first : start - first + samples.shape[1]] = samples
    return raw


def replay(
    capture: PathLike | Recording,
    *,
    combiner: ArrayLike | Block | Hierarchy | Callable[[Complex], Complex] | None = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Measurement:
    """Demodulate a capture's samples, combine them, and score them against its true sums.

    By default each recorded w applies from the tick at which it did in the run.

    Args:
        capture: A path, or a ``Recording``.
        combiner: In place of the recorded w: an array (N, M), or a function, block or hierarchy
            from chunks (T, M, N) to (T, N). Its tunables other than ``w`` get the recorded updates
            of their names.
        chunk: The ticks to process at a time.
        progress: Whether to show a progress bar.

    Returns:
        The measured MSE.

    Example:
        >>> from ofdmfas import blocks, flows
        >>> from ofdmfas.flows import replay
        >>> loop = flows.build_loop({"control.scheme": "fpa", "run.symbols": 100})
        >>> sink = blocks.SigMFSink("rx", overwrite=True)
        >>> loop.flowgraph.connect(loop.received, sink)
        >>> loop.flowgraph.connect(loop.reference, sink.reference)
        >>> round(flows.run(loop).mse / replay("rx").mse, 4)
        1.0
    """
    recording = as_recording(capture)
    for kind in ("tags", "sums"):
        recording.side_file(kind)
    if recording.spec is None or "antenna" not in recording.spec.axes:
        raise InputError(f"{recording.path} holds {recording.spec}, not the antennas' samples")
    source = SigMFSource(recording)
    aggregator = Aggregator(warmup=whole(recording.metadata, "ofdmfas:warmup", 0))
    receiver: Block | Hierarchy
    if combiner is None:
        receiver = _recorded_combiner(recording)
    elif isinstance(combiner, Block | Hierarchy):
        receiver = combiner
    elif callable(combiner):
        receiver = as_block(combiner, outputs=frequency_domain("subcarrier"))
    else:
        receiver = Combiner(finite_array("combiner", combiner, complex))
    parts = receiver.flowgraph.blocks.values() if isinstance(receiver, Hierarchy) else [receiver]
    own = {name for block in parts for name in tunables(block)} - {"w", "latency"}
    followed = {"w"} if combiner is None else own
    flowgraph = Flowgraph()
    flowgraph.connect(source, Demodulator(), receiver, aggregator)
    flowgraph.connect(source.reference, aggregator.reference)
    if followed:
        flowgraph.control(source, latency=0, **dict.fromkeys(followed, receiver))
    try:
        ticks = recording.samples // recording.spec.shape[-1]
        with progress_bar(ticks, "symbols", shown=progress) as bar:
            flowgraph.run(chunk=chunk, progress=bar.update)
    except BlockError as error:
        if isinstance(error.__cause__, InputError):
            raise InputError(f"{recording.path}: {error.__cause__}") from error
        raise
    measurement = aggregator.measurement
    if not measurement.symbols:
        raise InputError(f"{recording.path} holds no data symbols to score; record a longer run")
    return measurement


def _recorded_combiner(recording: Recording) -> Combiner:
    first = next((update for update in recording.updates() if "w" in update.values), None)
    tags = recording.tags()
    unknown = slice(None if first is None else first.tick)
    data = tags["data"][unknown].any() if "data" in tags else first is None or first.tick > 0
    if first is None or data:
        raise InputError(
            f"{recording.path} does not record the combiner w for all its data, as no controller "
            "set it; pass your own, as in replay(capture, combiner=w)"
        )
    return Combiner(first.values["w"])  # it stands in on the unscored ticks before it

"""Synchronization and channel estimation on a recording, given only its scenario."""

import math
from typing import Any

import attrs
import numpy as np

from ofdmfas.dsp.detection import Detector, Found
from ofdmfas.dsp.ofdm import demodulation
from ofdmfas.errors import InputError
from ofdmfas.estimate.rounds import ReceivedPilot, separate
from ofdmfas.estimate.timing import offsets_of
from ofdmfas.flows.result import aligned, pairs
from ofdmfas.io.migrations import current_name
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.model.pilots import pilot_plan
from ofdmfas.model.synchronization import BURST, LENGTH, Preamble
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Scenario, pilots_of
from ofdmfas.version import __version__

FORMAT_VERSION = 1
STRETCH = 2**16  # samples searched at a time


@attrs.frozen(eq=False, kw_only=True)
class Analysis:
    """A recording's first frame. ``print`` it for a summary.

    start      the sample at which the preamble's first tick is best taken to begin
    noise      its variance on a subcarrier, in the recording's units
    h          (N, M, K) in those units, at the layout of that time, with delays from ``start``
    snr_db     (K,): what each user reaches on a subcarrier and antenna, at its full power
    frequency  (K,) in subcarrier spacings. It is NaN for a user that was not heard, and for all
               if the recording missed the opening, whose ranging symbols alone tell it
    """

    start: int
    noise: float
    h: Complex
    snr_db: Real
    frequency: Real
    scenario: Scenario = attrs.field(repr=False)

    @property
    def frequency_hz(self) -> Real:
        """The same in Hz."""
        return self.frequency * self.scenario.ofdm.bandwidth_hz / self.scenario.ofdm.subcarriers

    def as_dict(self) -> dict[str, Any]:
        """All of it, ready for JSON, with None for what is not known."""
        each = {
            name: [x if math.isfinite(x) else None for x in getattr(self, name).tolist()]
            for name in ("snr_db", "frequency", "frequency_hz")
        }
        versions = {"format_version": FORMAT_VERSION, "version": __version__}
        return {**versions, "start": self.start, "noise": self.noise, **each, "h": pairs(self.h)}

    def __str__(self) -> str:
        rows = [
            ("frame start", f"sample {self.start:,}"),
            ("noise", f"{self.noise:.4g} a subcarrier"),
        ]
        for user, (snr, hertz) in enumerate(zip(self.snr_db, self.frequency_hz, strict=True)):
            offset = "not known" if math.isnan(hertz) else f"{hertz:+,.0f} Hz"
            rows.append((f"user {user}", f"SNR {snr:.1f} dB, carrier offset {offset}"))
        return aligned(rows)


def analyze(capture: PathLike | Recording, scenario: ScenarioLike = None) -> Analysis:
    """Find the first frame in a recording of the antennas, of any start and gain, and measure it.

    The scenario gives the numerology, the number of users, their power and the pilot plan.
    """
    recording, scenario = as_recording(capture), as_scenario(scenario)
    grid, power = scenario.ofdm, scenario.power
    if recording.sample_rate and not math.isclose(
        recording.sample_rate, grid.sample_rate, rel_tol=1e-4
    ):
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
        times = (
            np.arange(preamble.repeats * grid.symbol_samples).reshape(-1, 1, grid.symbol_samples)
            / grid.fft_size
        )
        still = ranging * np.exp(-2j * np.pi * np.multiply.outer(offsets.frequency, times))
        h = (
            demodulation(grid, weights * preamble.ranging.conj())(still.mean(1))
            / np.sqrt(power)[:, None, None]
        )
        frequency, variance = (
            np.where(offsets.heard, offsets.frequency, np.nan),
            1 / power / preamble.repeats,
        )
    else:
        name = current_name(recording.metadata.get("ofdmfas:pilot_plan", pilots_of(scenario)))
        plan, frequency = (
            pilot_plan(name, power, grid),
            np.full(len(power), np.nan),
        )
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

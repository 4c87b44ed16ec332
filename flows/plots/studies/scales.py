"""How a swept key looks along a figure's x axis."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from ofdmfas.flows.plots.studies.looks import typeset
from ofdmfas.flows.studies.study import text_of

MOST_TICKS = 9
NONE_IS_LEAST = ("impairments.dc_offset_db", "channel.rician_k_db")
LABELS = {
    "scheme": "Scheme",
    "snr_db": r"$P/\sigma^2$ (dB)",
    "ofdm.subcarriers": "Subcarriers $N$",
    "ofdm.cp": "Cyclic prefix (samples)",
    "ofdm.bandwidth_hz": "Bandwidth (Hz)",
    "ofdm.carrier_hz": "Carrier frequency (Hz)",
    "array.antennas": "Antennas $M$",
    "array.region": "Side of the region (wavelengths)",
    "array.min_spacing": "Minimum spacing (wavelengths)",
    "array.ports": "Ports a side",
    "array.coupling": "Coupling",
    "channel.pattern": "Element pattern",
    "channel.distance": "Scatterers' distance (wavelengths)",
    "channel.model": "Channel model",
    "channel.delay_spread_ns": "Delay spread (ns)",
    "channel.path_loss_db": "Path loss (dB)",
    "channel.users": "Users $K$",
    "channel.paths": "Paths per user $L$",
    "channel.max_delay": "Largest delay (samples)",
    "channel.delay_spread": "Delay spread (samples)",
    "channel.rician_k_db": "Rician factor (dB)",
    "control.power": "Power limit",
    "control.angle_error": "Angle error (rad)",
    "control.gain_error": "Relative gain error",
    "control.effort": "Optimizer effort",
    "control.latency": "Control latency (symbols)",
    "control.layouts": "Sounding layouts (pilots per user)",
    "control.pilot_share": "Largest share of pilots",
    "run.symbols": "Length of the run (symbols)",
    "impairments.cfo": "Carrier offset (subcarrier spacings)",
    "impairments.timing_offset": "Timing offset (samples)",
    "impairments.phase_noise": "Linewidth (subcarrier spacings)",
    "impairments.pa_backoff_db": "Amplifier back-off (dB)",
    "impairments.doppler": "Doppler (subcarrier spacings)",
    "impairments.adc_bits": "ADC resolution (bits)",
    "impairments.adc_headroom_db": "ADC headroom (dB)",
    "impairments.antenna_speed": "Antenna speed (wavelengths/symbol)",
    "impairments.crystal_ppm": "Crystal error (ppm)",
    "impairments.start_offset": "Start offset (samples)",
    "impairments.rx_gain_db": "Receiver gain (dB)",
    "impairments.dc_offset_db": "DC offset (dB)",
    "impairments.position_error": "Position error (wavelengths)",
}


@attrs.frozen
class Scale:
    """Where each value stands. ``apart`` are those off the scale: none, and 0 on a log axis."""

    key: str
    places: dict[Any, float]
    log: bool = False
    numeric: bool = False
    apart: tuple[Any, ...] = ()

    def apply(self, axes: Axes, labels: Mapping[str, str]) -> None:
        usual = LABELS.get(self.key, self.key.removeprefix("scheme.").removeprefix("hook."))
        axes.set_xlabel(typeset(labels.get(self.key, usual)))
        if self.log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        if not self.numeric:
            axes.set_xlim(-0.5, len(self.places) - 0.5)
        scaled = [value for value in self.places if value not in self.apart]
        stride = -(-len(scaled) // MOST_TICKS) if self.numeric else 1
        ticks = [*self.apart, *self._spaced(scaled[::stride])]
        axes.set_xticks([self.places[value] for value in ticks], map(self._tick, ticks))
        for value in self.apart:
            here = self.places[value]
            nearest = min(scaled, key=lambda other: abs(other - here))
            border = np.sqrt(here * nearest) if self.log else (here + nearest) / 2
            axes.axvline(border, color="0.5", linewidth=0.6, linestyle=":")

    def _spaced(self, values: list[Any]) -> list[Any]:
        """Without those whose label would run into the one before."""
        if not self.numeric:
            return values
        along = {v: np.log(self.places[v]) if self.log else self.places[v] for v in values}
        room, kept = np.ptp(list(along.values())) / (MOST_TICKS + 2), [min(values)]
        for value in sorted(values):
            if along[value] - along[kept[-1]] >= room:
                kept.append(value)
        return kept

    def _tick(self, value: Any) -> str:
        if not _is_number(value):
            return typeset(text_of(value))
        extreme = self.log and any(other and not 0.01 <= other < 1e4 for other in self.places)
        if extreme and value > 0 and not 0.1 <= value <= 10:
            digits, power = f"{value:.2e}".split("e")
            factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\cdot}}"
            return f"${factor}10^{{{int(power)}}}$"
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")


def scale_of(key: str, values: Sequence[Any]) -> Scale:
    """Logarithmic if the values are spaced that way, linear if not, and in order if no numbers."""
    numbers = sorted(value for value in values if _is_number(value))
    if len(numbers) < 2 or len(numbers) + (None in values) < len(values):
        return Scale(key, {value: index for index, value in enumerate(values)})
    log = numbers[0] >= 0 and not key.endswith("_db") and _geometric([n for n in numbers if n])
    apart = [value for value in values if value is None or (log and value == 0)]
    places = {number: float(number) for number in numbers if number not in apart}
    low, high = np.log([min(places), max(places)]) if log else (min(places), max(places))
    step = (high - low) / min(len(places) - 1, MOST_TICKS)
    for value in apart:
        # Larger is nearer to none for most keys that have it: no limit on bits, speed or back-off.
        place = high + step if value is None and key not in NONE_IS_LEAST else low - step
        places[value] = float(np.exp(place) if log else place)
    return Scale(key, places, log, numeric=True, apart=tuple(apart))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _geometric(numbers: list[float]) -> bool:
    if len(numbers) < 3 or numbers[-1] < 10 * numbers[0]:
        return False
    return bool(_unevenness(np.log(numbers)) < _unevenness(numbers))


def _unevenness(places: Any) -> float:
    gaps = np.diff(places)
    return float(gaps.std() / gaps.mean())

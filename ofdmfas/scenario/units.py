"""Keys in the units of a link budget, and the numerologies of standards."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation.checks import number, whole
from ofdmfas.validation.settings import setting

NOISE_DBM_HZ = 10 * np.log10(1.380649e-23 * 290 * 1e3)
_FIELDS = ("subcarriers", "cp", "guard", "nulls", "bandwidth_hz", "carrier_hz")
PRESETS: dict[str, dict[str, Any]] = {
    name: dict(zip(_FIELDS, values, strict=True))
    for name, values in {
        "wifi-20": (64, 16, 5, (-27, 0), 20e6, 2.412e9),
        "lte-20": (2048, 144, 424, None, 30.72e6, 1.95e9),
        "nr-20": (1024, 72, 206, None, 30.72e6, 3.5e9),
        "nr-100": (4096, 288, 410, None, 122.88e6, 3.5e9),
    }.items()
}


@attrs.frozen(kw_only=True)
class LinkKeys:
    tx_power_dbm: float | None = setting(
        None,
        number(-100, 100),
        "Each user's, over all active subcarriers; with the next it "
        "[replaces](deployments.md#real-units) `snr_db`",
        label="Transmit power",
        unit="dBm",
    )
    noise_figure_db: float | None = setting(
        None, number(0, 100), "The receiver's, at 290 K", label="Noise figure", unit="dB"
    )
    cell_radius_m: float | None = setting(
        None,
        number(1, 1e6),
        "Users are dropped evenly over a cell, and each has the path loss of its distance",
        label="Cell radius",
        unit="m",
    )
    path_loss_exponent: float = setting(
        3.0, number(1, 8), "Beyond the first metre, which is free space", label="Path loss exponent"
    )
    shadowing_db: float = setting(
        0.0, number(0, 30), "The deviation of that loss", label="Shadowing", unit="dB"
    )

    def __attrs_post_init__(self) -> None:
        if (self.tx_power_dbm is None) != (self.noise_figure_db is None):
            raise InputError("tx_power_dbm and link.noise_figure_db go together; give both")
        if self.cell_radius_m is None and (self.shadowing_db or self.path_loss_exponent != 3):
            raise InputError("cell_radius_m must be given for a path loss exponent or shadowing")

    def snr_db(self, grid: Numerology) -> float | None:
        """P / sigma^2 on a subcarrier, before any path loss."""
        if self.tx_power_dbm is None or self.noise_figure_db is None:
            return None
        band = grid.active.sum() * grid.bandwidth_hz / grid.subcarriers
        return float(self.tx_power_dbm - NOISE_DBM_HZ - self.noise_figure_db - 10 * np.log10(band))

    def losses_db(self, rng: np.random.Generator, users: int, grid: Numerology) -> Real:
        """Of users in the cell, none nearer than a tenth of its radius."""
        if self.cell_radius_m is None:
            return np.zeros(users)
        distance = np.maximum(self.cell_radius_m * np.sqrt(rng.uniform(0.01, 1, users)), 1)
        first_metre = 20 * np.log10(4 * np.pi / grid.wavelength)
        law = first_metre + 10 * self.path_loss_exponent * np.log10(distance)
        return np.asarray(law + self.shadowing_db * rng.standard_normal(users))


@attrs.frozen(kw_only=True)
class InterferenceKeys:
    sources: int = setting(
        0,
        whole(0, 64),
        "[Interferers](deployments.md#interference), with channels drawn from `channel.model`",
        label="Interferers",
    )
    inr_db: float = setting(
        20.0,
        number(-100, 80),
        "Each one's power against the noise, on a subcarrier",
        label="Interference to noise",
        unit="dB",
    )

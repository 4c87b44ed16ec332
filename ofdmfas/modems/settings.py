"""The keys of an aggregation."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.modems.modem import AnalogModem, DigitalModem, EnergyModem, Modem
from ofdmfas.validation.checks import check_choice, check_kind, finite_array, number, whole
from ofdmfas.validation.settings import Keyed, setting

MODEMS: dict[str, Modem] = {
    "analog": AnalogModem(),
    "energy": EnergyModem(),
    "digital": DigitalModem(),
}
MOST_REPEATS = 8192


def as_modem(modem: Any) -> Modem:
    """From itself, its class or its name. None is the analog one."""
    if isinstance(modem, str | None):
        check_choice("modem", modem or "analog", tuple(MODEMS))
        return MODEMS[modem or "analog"]
    made: Modem = modem() if isinstance(modem, type) and issubclass(modem, Modem) else modem
    check_kind("modem", made, Modem, f"{', '.join(MODEMS)}, or a subclass of ofdmfas.abc.Modem")
    return made


def name_of(modem: Modem) -> str:
    return next((name for name, ours in MODEMS.items() if ours == modem), type(modem).__name__)


def _as_range(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = finite_array("range", given)
    if ends.shape != (2,) or not ends[0] < ends[1] or np.abs(ends).max() > 1e300:
        raise InputError(f"range must be [low, high] with low under high, got {given!r:.60}")
    return float(ends[0]), float(ends[1])


@attrs.frozen(kw_only=True)
class AggregateKeys(Keyed):
    prefix = "aggregate."
    modem: Any = setting(
        None,
        lambda *_: None,  # checked with the other keys, below
        "`analog`, `energy`, `digital` or [your own](modems.md); in a study, each waveform trial "
        "is then an aggregation",
        label="Modem",
        code=True,
    )
    bits: int | None = setting(
        None,
        whole(1, 32),
        "The bits of a digital value or a quantile, by default 8; 2^bits bins, by default 16",
        label="Bits a value",
    )
    range: tuple[float, float] | None = setting(
        None,
        lambda *_: None,
        "`[low, high]` of all values, known beforehand",
        converter=_as_range,
    )
    error_rate: float = setting(
        1e-4, number(1e-15, 0.5), "Share of exact results that may err", label="Stated error rate"
    )
    repeats: int | None = setting(
        None,
        whole(1, MOST_REPEATS),
        "Sendings of each value; by default as many as make a count exact, or "
        "[a sum of use](aggregation.md#repeats)",
        label="Repeats",
    )
    airtime: float | None = setting(
        None,
        number(0.5, 128),
        "The subcarriers that any modem spends on a value, in place of the last two keys",
        label="Airtime (subcarriers a value)",
    )

    def __attrs_post_init__(self) -> None:
        modem = as_modem(self.modem)
        if self.repeats and (self.airtime or modem.integers):
            raise InputError(
                "repeats cannot go with airtime, nor with a digital modem, which sets its own"
            )
        if self.airtime and self.airtime < (modem.airtime or 0):
            raise InputError(f"airtime must be at least {modem.airtime:g} for this modem")
